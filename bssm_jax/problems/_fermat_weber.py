"""The Fermat-Weber location problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, eps, norm, ratio, sqrt
from bssm_jax._base.pytree import Layout
from bssm_jax._objective.reading.operations import as_written
from bssm_jax.constraints.base import Constraints, Region
from bssm_jax.constraints.box import Box
from bssm_jax.constraints.polyhedron import Polyhedron
from bssm_jax.problems._shared import data, robust
from bssm_jax.problems._shared.splits import rounded_root, weighted_squares
from bssm_jax.problems.base import Problem, own_work
from bssm_jax.results import Result


@own_work
def fermat_weber(
    sites: Any, weights: Any = None, squared: bool = False, *, dim: int | None = None
) -> "FermatWeber":
    """Minimise Σᵢ wᵢ d(x, Cᵢ), or with `squared` the paper's Σᵢ wᵢ d(x, Cᵢ)².

    `sites` is a matrix with a point in each row, or a list of points and sets (`Box`, `Simplex`,
    `Polyhedron`, `ConvexSet`). Give `dim` if no site shows the dimension.

    The two forms have different minimisers. The plain one is convex, with h = 0. Its kinks are
    rounded off within a tiny radius of each site, and `minimize` and `multistart` return a
    point site exactly when it is the answer.

    >>> problem = bssm.problems.fermat_weber([[0, 0], [1, 0], [0, 1]], weights=[2, 1, 1])
    >>> problem.minimize().x.tolist()
    [0.0, 0.0]
    """
    inputs.choice("squared", squared, (False, True))
    is_set = [isinstance(s, Constraints) for s in sites] if isinstance(sites, (list, tuple)) else []
    sets = [site for site, flag in zip(sites, is_set, strict=False) if flag] if is_set else []
    if not sets:
        points = data.finite("sites", sites, 2)
    elif not all(is_set):
        points = data.finite("sites", [s for s in sites if not isinstance(s, Constraints)], 2)
    else:
        points = jnp.zeros((0, _dimension(sets) if dim is None else inputs.count("dim", dim)))
    if dim is not None and dim != points.shape[1]:
        raise ValueError(f"`dim` is {dim}, but the `sites` have {points.shape[1]} coordinates.")
    weights = data.weights(weights, "sites", len(points) + len(sets), points.dtype)
    if sets:
        weights = weights[np.argsort(is_set, kind="stable")]
    weights = data.on_device(weights)
    origin = jnp.zeros(points.shape[1], points.dtype)
    regions = tuple(site.bind(Layout.of(origin)) for site in sets)

    args = points, regions, weights, *_middle_and_size(points, regions, weights)
    if squared:
        return FermatWeber(_g_squared, _h_squared, args, phi=_phi_squared, sampler=_sample)
    return FermatWeber(_g_plain, _h_plain, args, phi=_phi_plain, sampler=_sample)


def _dimension(sets: list[Constraints]) -> int:
    for site in sets:
        if isinstance(site, (Box, Polyhedron)):
            for leaf in jax.tree.leaves(site):
                if leaf.ndim == 2 or (leaf.ndim == 1 and isinstance(site, Box)):
                    return leaf.shape[-1]
    raise ValueError("No site shows the dimension. Give it as `dim`.")


def _nearest(x: Array, points: Array, regions: tuple[Region, ...]) -> Array:
    """The point of each site that is nearest to x."""
    x = x.astype(points.dtype)
    return jnp.vstack([points, *(region.project(x, region.no_face(x))[0] for region in regions)])


@jax.jit
def _middle_and_size(points: Array, regions: Any, weights: Array) -> tuple[Array, Array]:
    """The weighted medians of the sites, and of their distances from there."""
    points, regions, weights = lax.stop_gradient((points, regions, weights))
    x = jnp.zeros(points.shape[1], points.dtype)
    if regions and len(points):
        own = weights[: len(points)]
        x = jnp.where(jnp.any(own > 0), robust.middle(points, own), x)
    middle = robust.middle(_nearest(x, points, regions), weights)
    distances = _lengths(_offsets(middle, points, regions))
    weights = jnp.where(distances > 0, weights, 0)
    return middle, jnp.where(jnp.any(weights > 0), robust.median(distances, weights), 1)


def _offsets(x: Array, points: Array, regions: tuple[Region, ...]) -> Array:
    return x[None] - _nearest(x, points, regions)


def _lengths(offsets: Array, weights: Array | float = 1.0, radius: Array | None = None) -> Array:
    """The weighted lengths of the rows, rounded within `radius` if that is given."""
    offsets, units = robust.shrunk(offsets)
    squares = jnp.sum(offsets**2, axis=1)
    roots = sqrt(squares) if radius is None else rounded_root(squares, radius)
    return weights * units * roots


@as_written
def _phi_squared(x: Array, points: Array, regions: Any, weights: Array, *_: Array) -> Array:
    return jnp.sum(weighted_squares(weights, _offsets(x, points, regions)))


def _g_squared(x: Array, points: Array, regions: Any, weights: Array, *_: Array) -> Array:
    return jnp.sum(weights) * jnp.sum(x**2)


def _h_squared(x: Array, points: Array, regions: Any, weights: Array, *_: Array) -> Array:
    nearest = _nearest(x, points, regions)
    return jnp.sum(weights[:, None] * nearest * (2 * x[None] - nearest))


def _radius(middle: Array, size: Array) -> Array:
    """Within which a kink is rounded: as small as the precision lets the solver work with."""
    return (1e-4 if size.dtype == jnp.float32 else 1e-7) * size + 8 * eps(size) * norm(middle)


@as_written
def _g_plain(x: Array, points: Array, regions: Any, weights: Array, *frame: Array) -> Array:
    return jnp.sum(_lengths(_offsets(x, points, regions), weights, _radius(*frame)))


def _h_plain(x: Array, *_: Any) -> Array:
    return jnp.zeros((), x.dtype)


def _phi_plain(x: Array, points: Array, regions: Any, weights: Array, *_: Array) -> Array:
    return jnp.sum(_lengths(_offsets(x, points, regions), weights))


def _sample(key: Array, points: Array, regions: Any, weights: Array, *frame: Array) -> Array:
    middle, size = frame
    return middle + size * random.normal(key, middle.shape, middle.dtype)


class FermatWeber(Problem):
    @own_work
    def distances(self, x: Any) -> Array:
        """The distance from x to each point site, and then to each set."""
        return _lengths(_offsets(self._point("x", x), *self.args[:2]))

    def _shape(self) -> tuple[int, ...]:
        return self.args[0].shape[1:]

    def _options(self) -> dict[str, Any]:
        return super()._options() | ({"phi": None} if self.g is _g_plain else {})

    def _start(self) -> Array:
        return self.args[3]  # the middle, which a far site cannot drag away as it does a centroid

    def _polish(self, result: Result) -> Result:
        if self.g is not _g_plain:
            return result
        x, fun = _unround(self.args, result.x, result.fun)
        return result._replace(x=x, fun=fun)


@jax.jit
def _unround(args: tuple[Any, ...], x: Array, fun: Array) -> tuple[Array, Array]:
    """Put x on the site that it has all but reached, if that is better, and give the true φ."""
    if x.ndim > 1:
        return lax.map(lambda pair: _unround(args, *pair), (x, fun))
    points, regions, weights, *frame = args
    if len(points):
        apart = jnp.where(weights[: len(points)] > 0, _lengths(x[None] - points), jnp.inf)
        site = points[jnp.argmin(apart)].astype(x.dtype)
        offsets = lax.stop_gradient(_offsets(site, points, regions))
        distances = _lengths(offsets)
        # A site is the minimiser when its weight can hold against the pull of all the others.
        pull = norm(dot(ratio(weights, distances), offsets))
        holds = pull <= jnp.sum(jnp.where(distances == 0, weights, 0)) * (1 + 8 * eps(x))
        x = jnp.where(holds & (norm(x - site) < 4 * _radius(*frame)), site, x)
    exact = lax.stop_gradient(_phi_plain(x, *args)).astype(fun.dtype)
    return x, exact + (fun - lax.stop_gradient(fun))
