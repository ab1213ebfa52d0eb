"""Metric multidimensional scaling."""

import dataclasses
import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from bssm_jax._base import inputs
from bssm_jax._base.batching import in_any_lane
from bssm_jax._base.numerics import eps, ratio, sqrt
from bssm_jax._base.pytree import STATIC
from bssm_jax._objective.objective import Curved
from bssm_jax._schedules.blocks import ACCELERATOR, Blocks, by_platform
from bssm_jax.problems._mds.classical import classical_scaling
from bssm_jax.problems._shared import data, sparse
from bssm_jax.problems._shared.gaps import exact_gaps
from bssm_jax.problems._shared.splits import squares
from bssm_jax.problems.base import Problem, own_work

_ASYMMETRY = 1e-5  # of the largest entry, that may be put down to rounding
_ACCURACY = 1e-5  # of the stress, short of which a slower and more exact sum is worth its time
_FEW_PAIRS = 2**14  # up to which one block and plain sums suit every platform


@own_work
def mds(dissimilarities: Any, dim: int = 2, weights: Any = None) -> "MDS":
    """Minimise the stress Σ_{i<j} wᵢⱼ (‖xᵢ − xⱼ‖ − δᵢⱼ)² over the rows of x, of shape (n, dim).

    `dissimilarities` and `weights` are symmetric matrices, or condensed vectors as from
    `scipy.spatial.distance.pdist`. A NaN dissimilarity is a missing one. Whatever stands on the
    diagonal, or for a pair that is missing or has weight 0, is ignored.

    Sparse `dissimilarities` are a graph, such as one of nearest neighbours. A pair is missing
    unless it is stored, on either side of the diagonal, and a stored 0 is a distance of 0.

    >>> problem = bssm.problems.mds([3, 4, 5])
    >>> best = problem.minimize()
    >>> print(problem.distances(best.x)[0].round(3))
    [0. 3. 4.]
    """
    if sparse.is_sparse(dissimilarities):
        delta = _of_graph(dissimilarities)
    else:
        delta = _square("dissimilarities", dissimilarities)
    w = np.ones(delta.shape, delta.dtype) if weights is None else _square("weights", weights)
    if w.shape != delta.shape:
        raise ValueError(
            f"`weights` is for {w.shape} pairs and `dissimilarities` for {delta.shape}. Match them."
        )
    delta, w = _pairs(delta, w)
    rule = "Give a missing pair the weight 0, as also a pair at distance 0 under `1 / D`."
    inputs.entries("weights", w, np.isfinite, rule)
    inputs.entries(
        "dissimilarities", delta, np.isfinite, "Use NaN on both sides for a missing pair."
    )
    _check("weights", w)
    _check("dissimilarities", delta)
    delta, w = data.in_range("dissimilarities", delta), data.in_range("weights", w)
    args = _symmetric(data.on_device(delta), data.on_device(w))
    return MDS(_g, _h, args, phi=_phi, perturb=_perturb, dim=inputs.count("dim", dim))


def _square(name: str, value: Any) -> Any:
    value = inputs.floats(name, value)
    n = (1 + math.isqrt(1 + 8 * value.size)) // 2
    if value.ndim == 1 and value.size and n * (n - 1) == 2 * value.size:
        places = np.zeros((n, n), np.int32)
        places[np.triu_indices(n, 1)] = np.arange(value.size)
        value = value[places + places.T]
    if value.ndim != 2 or value.shape[0] != value.shape[1] or len(value) < 2:
        raise ValueError(
            f"`{name}` has shape {value.shape}. Give a square matrix of two rows or more, or its "
            "n(n − 1)/2 entries above the diagonal."
        )
    return value


def _of_graph(graph: Any) -> Any:
    """The dissimilarities, with NaN for each pair that has no edge in either direction."""
    delta = _square("dissimilarities", sparse.with_gaps("dissimilarities", graph))
    xp = delta.__array_namespace__()
    return xp.where(xp.isnan(delta), delta.T, delta)


def _pairs(delta: Any, w: Any) -> tuple[Any, Any]:
    """Both matrices, with zeros for what is ignored. NumPy's stay on the host to be checked."""
    xp: Any = jnp if isinstance(delta, jax.Array) or isinstance(w, jax.Array) else np
    missing = xp.isnan(delta)
    # A NaN on one side only stays, so that it is refused.
    ignored = (missing & missing.T) | xp.eye(len(delta), dtype=bool)
    # Where the weight is 0 a usable value stays too, for the derivative in that weight.
    usable = (delta >= 0) & (delta <= np.finfo(np.float32).max)
    ignored |= (w == 0) & (w.T == 0) & ~(usable & usable.T)
    return xp.where(ignored, 0, delta), xp.where(ignored, 0, w)


def _check(name: str, value: Any) -> None:
    data.nonnegative(name, value)
    rule = "Its mirror image differs. Pass `(D + D.T) / 2`."
    inputs.entries(name, value, lambda a: np.abs(a - a.T) <= _ASYMMETRY * a.max(), rule)


@jax.jit
def _symmetric(delta: Array, w: Array) -> tuple[Array, Array]:
    return delta / 2 + delta.T / 2, (w / 2 + w.T / 2).astype(delta.dtype)


class MDS(Problem):
    _: dataclasses.KW_ONLY
    dim: int = dataclasses.field(metadata=STATIC)

    @own_work
    def distances(self, x: Any) -> Array:
        """The fitted distances, as a square matrix."""
        x = self._point("x", x)
        return sqrt(squares(x, x))

    @own_work
    def stress(self, x: Any) -> Array:
        """The normalised stress, φ(x) / Σ_{i<j} wᵢⱼ δᵢⱼ²."""
        delta, w = self.args
        return 2 * self.value(x) / jnp.sum(w * delta * delta)

    def _shape(self) -> tuple[int, ...]:
        return len(self.args[0]), self.dim

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"phi": Partial(_curved, _diagonal(self))}

    def _start(self) -> Array:
        return _classical(self)

    def _draw(self, keys: Array) -> Array:
        delta, w = self.args
        scale = jnp.sqrt(ratio(jnp.sum(w * delta * delta), 2 * self.dim * jnp.sum(w), 1))
        return scale * jax.vmap(lambda key: random.normal(key, self._shape(), delta.dtype))(keys)


@jax.jit
def _classical(problem: MDS) -> Array:
    delta, w = lax.stop_gradient(problem.args)
    return classical_scaling(delta, w > 0, problem.dim)


def _g(x: Array, delta: Array, w: Array) -> Array:
    return jnp.sum(w * squares(x, x) + w * delta * delta) / 2


def _h(x: Array, delta: Array, w: Array) -> Array:
    return jnp.sum(w * delta * sqrt(squares(x, x)))


@jax.jit
def _diagonal(problem: MDS) -> Array:
    """That of g's Hessian. With equal weights, it makes the plain step SMACOF's."""
    mass = jnp.sum(lax.stop_gradient(problem.args[1]), axis=1, keepdims=True)
    return jnp.broadcast_to(2 * jnp.where(mass > 0, mass, 1), problem._shape())


def _curved(diagonal: Array, x: Array, delta: Array, w: Array) -> Curved:
    return Curved(_phi(x, delta, w), diagonal)


@jax.custom_jvp
def _phi(x: Array, delta: Array, w: Array) -> Array:
    return _stress_and_gradient(x, delta, w)[0]


def _phi_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The gradient in x comes from the same pass as the value, and uses the symmetry."""
    (x, delta, w), (dx, d_delta, dw) = primals, tangents
    value, gradient = _stress_and_gradient(x, delta, w)
    change = jnp.zeros_like(value)
    if not isinstance(dx, SymbolicZero):
        change += jnp.sum(gradient * dx.astype(gradient.dtype))
    if not isinstance(d_delta, SymbolicZero):
        change -= jnp.sum(w * (sqrt(squares(x, x)) - delta) * d_delta)
    if not isinstance(dw, SymbolicZero):
        change += jnp.sum((errors := sqrt(squares(x, x)) - delta) * dw * errors) / 2
    return value, change


_phi.defjvp(_phi_jvp, symbolic_zeros=True)


def _stress_and_gradient(x: Array, delta: Array, w: Array) -> tuple[Array, Array]:
    x = x.astype(delta.dtype)
    if delta.size > _FEW_PAIRS:
        return by_platform(_in_blocks, x, delta, w)
    value, gradient = _in_blocks(ACCELERATOR, x, delta, w)
    # Among few pairs, the rounding of one far point's distances can show in the stress.
    frozen = lax.stop_gradient((x, delta, w, value))
    exact = _exact_if_needed(*frozen) if x.dtype == jnp.float32 else frozen[-1]
    return exact + jnp.where(jnp.isfinite(value), value - frozen[-1], 0), gradient


def _exact_if_needed(x: Array, delta: Array, w: Array, value: Array) -> Array:
    def exact() -> Array:
        gaps = exact_gaps(x.T[:, :, None], x.T[:, None], sqrt(squares(x, x)), delta)
        return jnp.sum(w * gaps * gaps) / 2

    far = jnp.argmax(jnp.sum((x - jnp.mean(x, axis=0, keepdims=True)) ** 2, axis=1))
    doubtful = (eps(x) / _ACCURACY) ** 2 * jnp.max(w[far] * delta[far] * delta[far]) > value
    return jnp.where(doubtful, lax.cond(in_any_lane(doubtful), exact, lambda: value), value)


def _in_blocks(blocks: Blocks, x: Array, delta: Array, w: Array) -> tuple[Array, Array]:
    columns = x.T

    def rows(points: Array, delta: Array, w: Array) -> tuple[Array, Array]:
        offsets = [a[:, None] - b[None] for a, b in zip(points.T, columns, strict=True)]
        distance = sqrt(reduce(jnp.add, (offset**2 for offset in offsets)))
        gaps = distance - delta
        weighted = w * gaps  # first, so that a weight of 0 stops an overflow
        pull = ratio(weighted, distance, w)  # the limit for copies, which gives their curvature
        gradient = jnp.stack([blocks.row_sums(pull * offset) for offset in offsets], axis=1)
        return blocks.row_sums(weighted * gaps) / 2, 2 * gradient

    values, gradient = blocks.map(rows, (x, delta, w), 4 * len(x))  # δ, w, the distances, a term
    return jnp.sum(values), gradient


def _perturb(key: Array, x: Array, delta: Array, w: Array) -> Array:
    """Throw a few points anywhere. A point caught on the wrong side of the rest cannot cross."""
    keys = random.split(key, 3)
    share = len(x) ** random.uniform(keys[0], (), x.dtype, -1, -0.25)
    draws = random.uniform(keys[1], (len(x), 1), x.dtype)
    noise = random.normal(keys[2], x.shape, x.dtype)
    anywhere = jnp.mean(x, axis=0, keepdims=True) + 1.5 * jnp.std(x) * noise
    return jnp.where(draws <= jnp.maximum(share, jnp.min(draws)), anywhere, x)
