"""Minimum sum-of-squares clustering."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import STATIC
from bssm_jax._objective.objective import Curved
from bssm_jax.methods import beta, boost, scaling
from bssm_jax.methods.bssm import BSSM
from bssm_jax.problems import _data, _seeding
from bssm_jax.problems._splits import all_but_least
from bssm_jax.problems.base import Problem

Totals = tuple[Array, Array, Array]  # squares by coordinate; residuals and weights by cluster

_FEW_DIMENSIONS = 6  # up to which plain differences beat a matrix product
_MANY_POINTS = 50_000
_BLOCK = 2**16  # entries of a block's largest array, so that it stays in the cache

# β = 1 is Lloyd's step, and any β up to 2 lowers φ too. So a boost has little left to gain, and
# old pairs go stale as points change clusters.
_METHOD = BSSM(beta=beta.BB1(1, 2), scaling=scaling.LBFGS(2), boost=boost.Off())


def clustering(points: Any, k: int, weights: Any = None) -> "Clustering":
    """Minimise Σᵢ wᵢ minⱼ ‖aᵢ − cⱼ‖² over k centres, the rows of x.

    Starts come from greedy k-means++, and a round swaps one centre or shakes a few.
    Time and memory are linear in the number of points. To keep them so, a run on over 50,000
    points stops at a step of 1% of their standard deviation, unless you pass `atol=None`.

    >>> problem = bssm.problems.clustering([[0, 0], [0, 1], [9, 0], [9, 1]], k=2)
    >>> best = problem.multistart(jax.random.key(0), 4).best
    >>> print(best.fun, jnp.bincount(problem.labels(best.x)))
    1.0 [2 2]
    """
    points = _data.finite("points", points, 2)
    weights = _data.weights(weights, "points", len(points), points.dtype)
    k = _data.groups(k, "points", len(points))
    return Clustering(_g, _h, (points, weights), phi=_phi, perturb=_seeding.swap, k=k)


class Clustering(Problem):
    _: dataclasses.KW_ONLY
    k: int = dataclasses.field(metadata=STATIC)

    def labels(self, x: Any, points: Any = None) -> Array:
        """The index of the nearest centre, for the problem's points or for new ones."""
        x = self._point("x", x)
        points = self.args[0] if points is None else _data.finite("points", points, 2)
        if points.shape[1] != x.shape[1]:
            raise ValueError(f"`points` has shape {points.shape}, but needs {x.shape[1]} columns.")
        return _labels(x, points)

    def _shape(self) -> tuple[int, ...]:
        return self.k, self.args[0].shape[1]

    def _options(self) -> dict[str, Any]:
        options = super()._options() | {"phi": _curved, "method": _METHOD}
        if len(self.args[0]) > _MANY_POINTS:
            options["atol"] = _coarse_tolerance(self.args[0])
        return options

    def _draw(self, keys: Array) -> Array:
        return _seeding.seeds(keys, self.args[0], self.args[1], self.k)


@jax.jit
def _coarse_tolerance(points: Array) -> Array:
    """The more points there are, the longer the last few go on changing sides, for no gain."""
    return 1e-2 * jnp.sqrt(jnp.mean(jnp.var(lax.stop_gradient(points), axis=0)))


def _squares(x: Array, points: Array) -> Array:
    return jnp.sum((x[:, None] - points) ** 2, axis=-1)


def _g(x: Array, points: Array, weights: Array) -> Array:
    return dot(weights, jnp.sum(_squares(x, points), axis=0))


def _h(x: Array, points: Array, weights: Array) -> Array:
    return dot(weights, all_but_least(_squares(x, points)))


def _phi(x: Array, points: Array, weights: Array) -> Array:
    return _curved(x, points, weights).value


def _curved(x: Array, points: Array, weights: Array) -> Curved:
    """φ as its exact expansion about the frozen centres, from one pass over the points.

    Autodiff then has no second pass to make, and every derivative is still right.
    """
    centres = lax.stop_gradient(x).astype(points.dtype)

    def add_block(totals: Totals, block: Array, w: Array) -> Totals:
        labels = _nearest(centres, lax.stop_gradient(block))
        residuals = centres.at[labels].get(mode="promise_in_bounds") - block
        weighted = w[:, None] * residuals
        return (
            totals[0] + dot(w, residuals**2),
            totals[1].at[labels].add(weighted, mode="promise_in_bounds"),
            totals[2].at[labels].add(w, mode="promise_in_bounds"),
        )

    size = _block_size(x, points)
    blocks, rest = divmod(len(points), size)

    def add_next(totals: Totals, start: Array) -> tuple[Totals, None]:
        parts = (lax.dynamic_slice_in_dim(a, start, size) for a in (points, weights))
        return add_block(totals, *parts), None

    totals = (jnp.zeros_like(centres[0]), jnp.zeros_like(centres), jnp.zeros_like(centres[:, 0]))
    totals = lax.scan(add_next, totals, size * jnp.arange(blocks))[0]
    if rest:
        totals = add_block(totals, points[-rest:], weights[-rest:])
    squares, pull, mass = totals
    shift = x.astype(points.dtype) - centres
    value = jnp.sum(squares) + jnp.sum((2 * pull + mass[:, None] * shift) * shift)
    # With this diagonal the plain step is Lloyd's. An empty cluster has no gradient to scale.
    mass = jnp.where(mass > 0, mass, jnp.max(mass))
    return Curved(value, jnp.broadcast_to(2 * mass[:, None], x.shape))


def _block_size(x: Array, points: Array) -> int:
    k, d = x.shape
    return min(len(points), max(256, _BLOCK // (4 if d <= _FEW_DIMENSIONS else max(k, d))))


def _nearest(centres: Array, points: Array) -> Array:
    """`argmin` of the distances. On a CPU either way here is many times faster than that."""
    k, d = centres.shape
    if d > _FEW_DIMENSIONS:
        middle = jnp.mean(centres, axis=0)  # about which the expanded square does not cancel
        offsets = centres - middle
        constants = jnp.sum(offsets * (offsets / 2 + middle), axis=1, keepdims=True)
        scores = constants - dot(offsets, points.T)
        index = jnp.arange(k, dtype=jnp.int32)[:, None]
        return jnp.min(jnp.where(scores == jnp.min(scores, axis=0), index, k - 1), axis=0)

    # Positive floats sort as their bits do. With a centre's index in place of the last bits of
    # its distance, one running minimum finds it. Only a near tie can go the other way.
    bits = (k - 1).bit_length()
    integer = jnp.int32 if points.dtype == jnp.float32 else jnp.int64
    columns = list(points.T)

    def closer(j: Array, best: Array) -> Array:
        square = sum((column - centres[j, i]) ** 2 for i, column in enumerate(columns))
        return jnp.minimum(
            best, lax.bitcast_convert_type(square, integer) >> bits << bits | j.astype(integer)
        )

    best = jnp.full(len(points), jnp.iinfo(integer).max, integer)
    # At least two whole trips, or XLA drops the loop and repeats its work in every consumer.
    unroll = min(8, -(-k // 2))
    order = jnp.minimum(jnp.arange(k + -k % unroll), k - 1)
    best = lax.scan(lambda best, j: (closer(j, best), None), best, order, unroll=unroll)[0]
    return (best & (2**bits - 1)).astype(jnp.int32)


@jax.jit
def _labels(x: Array, points: Array) -> Array:
    size = _block_size(x, points)
    padded = jnp.pad(points, ((0, -len(points) % size), (0, 0)), mode="edge")
    blocks = padded.reshape(-1, size, points.shape[1])
    return lax.map(lambda block: _nearest(x.astype(points.dtype), block), blocks).ravel()[
        : len(points)
    ]
