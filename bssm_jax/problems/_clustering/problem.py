"""Minimum sum-of-squares clustering."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from bssm_jax._base import lifetimes
from bssm_jax._base.numerics import dot, eps
from bssm_jax._objective.objective import Curved
from bssm_jax._schedules.blocks import Blocks, by_platform
from bssm_jax.methods import beta, boost, scaling
from bssm_jax.methods.bssm import BSSM
from bssm_jax.problems._clustering import nearest as _nearest
from bssm_jax.problems._clustering import seeding as _seeding
from bssm_jax.problems._shared import data, padding, robust
from bssm_jax.problems._shared.partition import Partition
from bssm_jax.problems._shared.splits import all_but_least, weighted_squares
from bssm_jax.problems.base import own_work

Totals = tuple[Array, Array, Array]  # squares by coordinate; residuals and weights by cluster

# The more points there are, the longer the last few go on changing sides, for no gain.
_MANY_POINTS = 50_000
_COARSE = 3e-3  # the step at which a run on that many stops, as a share of a cluster's radius
_FINE, _ROUNDINGS = 1e-10, 64  # the same for fewer points, unless that is less than so many eps
_SETTLED = 0.6  # eps of a coordinate: just over half of the gap to the next float
_EFFORT, _EFFORT_ON_MANY = (8, 12), (4, 2)  # the starts and rounds of `minimize()`

# β = 1 is Lloyd's step, and any β below 2 lowers φ too. So a boost has little left to gain, and
# old pairs go stale as points change clusters.
_METHOD = BSSM(beta=beta.BB1(1, 1.9), scaling=scaling.LBFGS(2), boost=boost.Off())


@own_work
def clustering(points: Any, k: int, weights: Any = None) -> "Clustering":
    """Minimise Σᵢ wᵢ minⱼ ‖aᵢ − cⱼ‖² over k centres, the rows of x.

    Starts come from greedy k-means++, and a round swaps one centre or shakes a few.
    A centre that ends with no points is moved to where it gains most. Time and memory are linear
    in the number of points. To keep them so, a run on over 50,000 points stops at a step of 0.3%
    of a cluster's radius, unless you pass `atol` or `rtol`.

    >>> problem = bssm.problems.clustering([[0, 0], [0, 1], [9, 0], [9, 1]], k=2)
    >>> best = problem.minimize()
    >>> print(best.fun, jnp.bincount(problem.labels(best.x)))
    1.0 [2 2]
    """
    points = data.finite("points", points, 2)
    weights = data.weights(weights, "points", len(points), points.dtype)
    args = points, data.on_device(weights)
    k = data.groups(k, "points", len(points))
    return Clustering(_g, _h, args, phi=_phi, perturb=_seeding.swap, k=k)


class Clustering(Partition):
    @own_work
    def labels(self, x: Any, points: Any = None) -> Array:
        """The index of the nearest centre, for the problem's points or for new ones."""
        x = self._point("x", x)
        points = self.args[0] if points is None else data.finite("points", points, 2)
        if points.shape[1] != x.shape[1]:
            raise ValueError(f"`points` has shape {points.shape}, but needs {x.shape[1]} columns.")
        if not padding.suits_a_copy(x, points):
            return _labels(x, points)
        rows = self._rows(len(points))
        return _labels(x, padding.padded(points, rows, repeat=True))[: len(points)]

    def _rows(self, count: int) -> int:
        """The padded count of points. It crosses no count at which the recipe changes."""
        limits = robust.sample_size(self.k), _seeding.sample_size(self.k), _MANY_POINTS
        width = self.k + 3 * self.args[0].shape[1]
        return min([padding.size(count, width), *(limit for limit in limits if limit >= count)])

    def _padded(self) -> tuple[Array, ...]:
        points, weights = self.args
        rows = self._rows(len(points))
        return padding.padded(points, rows, repeat=True), padding.padded(weights, rows)

    def _shape(self) -> tuple[int, ...]:
        return self.k, self.args[0].shape[1]

    def _options(self) -> dict[str, Any]:
        return super()._options() | {
            "phi": Partial(_curved, _ball(self.args[0])),
            "method": _METHOD,
        }

    def _tolerances(self, own_start: bool) -> dict[str, Any]:
        points, weights = lax.stop_gradient(self.args)
        share = _COARSE if len(points) > _MANY_POINTS else max(_FINE, _ROUNDINGS * eps(points))
        return {"atol": share * robust.cluster_radius(points, weights, self.k), "rtol": 0.0}

    def _effort(self) -> tuple[int, int]:
        return _EFFORT_ON_MANY if len(self.args[0]) > _MANY_POINTS else _EFFORT

    def _draw(self, keys: Array) -> Array:
        return _seeding.seeds(keys, self.args[0], self.args[1], self.k)

    def _assign(self, x: Array) -> tuple[Array, Array]:
        points, weights = self.args
        centres = x.astype(points.dtype)

        def label(blocks: Blocks) -> Array:
            find = _nearest.finder(blocks, centres)
            return blocks.map(find, (points,), _nearest.width(blocks, centres))

        labels = by_platform(label)
        busy = jax.ops.segment_max(weights, labels, self.k) > 0
        return busy, self._costs(centres[labels])

    def _costs(self, model: Array) -> Array:
        points, weights = self.args
        return weighted_squares(weights, jnp.broadcast_to(model, points.shape) - points)

    def _through(self, row: Array, costs: Array) -> Array:
        return self.args[0][row]


def _g(x: Array, points: Array, weights: Array) -> Array:
    return jnp.sum(weighted_squares(weights, x[:, None] - points[None]))


def _h(x: Array, points: Array, weights: Array) -> Array:
    return jnp.sum(all_but_least(weighted_squares(weights, x[:, None] - points[None])))


def _phi(x: Array, points: Array, weights: Array) -> Array:
    return _curved(None, x, points, weights).value


@lifetimes.jit()
def _ball(points: Array) -> _nearest.Ball:
    return _nearest.Ball.around(lax.stop_gradient(points))


def _curved(ball: _nearest.Ball | None, x: Array, points: Array, weights: Array) -> Curved:
    """φ as its exact expansion about the frozen centres, from one pass over the points.

    Autodiff then has no second pass to make, and every derivative is still right.
    """
    centres = lax.stop_gradient(x).astype(points.dtype)
    squares, pull, mass = by_platform(_totals, centres, points, weights, ball)
    # A mean half way between two floats would send its centre back and forth for ever.
    settled = jnp.abs(pull) <= _SETTLED * eps(centres) * jnp.abs(centres) * mass[:, None]
    pull -= lax.stop_gradient(jnp.where(settled, pull, 0))
    shift = x.astype(points.dtype) - centres
    value = jnp.sum(squares) + jnp.sum((2 * pull + mass[:, None] * shift) * shift)
    # With this diagonal the plain step is Lloyd's. An empty cluster has no gradient to scale.
    mass = jnp.where(mass > 0, mass, jnp.max(mass))
    return Curved(value, jnp.broadcast_to(2 * mass[:, None], x.shape))


def _totals(
    blocks: Blocks, centres: Array, points: Array, weights: Array, ball: _nearest.Ball | None
) -> Totals:
    find, k = _nearest.finder(blocks, centres, ball), len(centres)

    def of_block(points: Array, weights: Array) -> Totals:
        labels = find(lax.stop_gradient(points))
        residuals = centres.at[labels].get(mode="promise_in_bounds") - points
        if blocks.on_cpu:  # or XLA stores the gathered centres, and subtracts for each use
            residuals = lax.optimization_barrier(residuals)
        weighted = weights[:, None] * residuals  # first, so that a weight of 0 stops an overflow

        def by_cluster(values: Array) -> Array:
            if blocks.on_cpu:
                return jax.ops.segment_sum(values, labels, k, mode="promise_in_bounds")
            # A scatter there queues for a few addresses, and adds in no fixed order.
            return dot(jax.nn.one_hot(labels, k, dtype=values.dtype, axis=0), values)

        squares = dot(jnp.ones_like(weights), weighted * residuals)
        return squares, by_cluster(weighted), by_cluster(weights)

    return blocks.sum(of_block, (points, weights), _nearest.width(blocks, centres))


@lifetimes.jit()
def _labels(x: Array, points: Array) -> Array:
    centres, points = lax.stop_gradient((x.astype(points.dtype), points))

    def label(blocks: Blocks) -> Array:
        find = _nearest.finder(blocks, centres)
        return blocks.map(lambda a: _nearest.refined(centres, a, find(a)), (points,), centres.size)

    return by_platform(label)
