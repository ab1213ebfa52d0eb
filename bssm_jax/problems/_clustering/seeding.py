"""Where to put cluster centres: k-means++ for the starts, and swaps for the rounds."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from bssm_jax._base.numerics import dot, eps, ratio
from bssm_jax._schedules.blocks import Blocks, by_platform
from bssm_jax.problems._clustering import nearest as _nearest
from bssm_jax.problems._shared import robust
from bssm_jax.problems._shared.splits import is_least

_MORE_TRIALS = 3
_SWAP_CANDIDATES = 16
_NEIGHBOURS = 4  # of a centre, that are shaken with it
_SAMPLE, _SAMPLE_PER_CENTRE = 2048, 32  # the least rows of a sample that stands for the data
_FOR_A_MIDDLE = 31  # rows whose median is central enough
_SHELLS = 32  # of distance from the middle, each twice as far as the last
_MARGIN = 1e3  # by which a cost must exceed the rounding of expanded squares


def seeds(keys: Array, points: Array, weights: Array, k: int) -> Array:
    """For each key, k centres by greedy k-means++ (Arthur and Vassilvitskii, 2007)."""
    summarise = _summariser(points, weights, k)
    # In many dimensions the points of a cluster lie far from its seed too, and draw most trials.
    is_wide = points.shape[1] > _nearest.FEW_DIMENSIONS
    trials = (2 + int(math.log(k))) * (_MORE_TRIALS if is_wide else 1)

    def seed(key: Array) -> Array:
        keys = random.split(key)
        sample = summarise(keys[0])
        mass = sample.mass

        def add(nearest: Array, uniform: Array) -> tuple[Array, Array]:
            # While there is no centre, or none can gain, the weights alone decide.
            gains = jnp.where(jnp.isfinite(nearest), mass * nearest, 0)
            candidates = _choose(jnp.where(jnp.any(gains > 0), gains, mass), uniform)
            after = jnp.minimum(nearest[None], sample.squares(sample.points[candidates], nearest))
            best = jnp.where(jnp.isfinite(nearest[0]), jnp.argmin(dot(after, mass)), 0)
            return after[best], candidates[best]

        uniforms = random.uniform(keys[1], (k, trials), points.dtype)
        return sample.points[lax.scan(add, jnp.full_like(mass, jnp.inf), uniforms)[1]]

    # Seedings that advance together share their products and their launches.
    width = trials * min(len(points), sample_size(k))
    return by_platform(lambda blocks: blocks.map(jax.vmap(seed), (keys,), width))


def swap(key: Array, x: Array, points: Array, weights: Array) -> Array:
    """Move a centre that is little missed to where one is lacking, or shake a few neighbours."""
    keys, k = random.split(key, 6), len(x)
    sample = _summariser(points, weights, k)(keys[0])
    mass = sample.mass
    old = sample.squares(x.astype(points.dtype), jnp.full_like(mass, jnp.inf))
    nearest = jnp.min(old, axis=0)
    own = is_least(old)
    second = jnp.min(jnp.where(own, jnp.max(old), old), axis=0)

    candidates = _choose(mass * nearest, random.uniform(keys[1], (_SWAP_CANDIDATES,), mass.dtype))
    new = sample.squares(sample.points[candidates], nearest)
    # The cost right after each swap of a candidate for a centre, before any centre moves.
    added = jnp.minimum(nearest[None], new)
    missed = dot(mass[None] * (jnp.minimum(second[None], new) - added), own.T.astype(mass.dtype))
    cost = missed + dot(added, mass)[:, None]
    # That cost is a rough guide, so noise in proportion to one cluster's cost varies the choice.
    heat = dot(nearest, mass) / k * 10 ** random.uniform(keys[2], (), mass.dtype, -1.0, 0.3)
    pair = jnp.argmin(cost - heat * random.gumbel(keys[3], cost.shape, mass.dtype))
    swapped = x.at[pair % k].set(sample.points[candidates[pair // k]].astype(x.dtype))

    # Swaps settle which regions get a centre. The finer choices need a shake of its neighbours.
    apart = jnp.sum((x - x[pair % k, None]) ** 2, axis=1, keepdims=True)
    near = apart <= jnp.sort(apart.ravel())[min(k - 1, _NEIGHBOURS)]
    spread = jnp.sqrt(dot(nearest, mass) / x.shape[1]).astype(x.dtype)
    shaken = x + jnp.where(near, 1.5 * spread * random.normal(keys[4], x.shape, x.dtype), 0)
    return jnp.where(random.bernoulli(keys[5], 0.4), shaken, swapped)


class _Sample:
    """Points that stand for the data, with masses that sum to 1."""

    def __init__(self, points: Array, mass: Array, middle: Array) -> None:
        self.points, self.mass, self.middle = points, mass / jnp.sum(mass), middle
        offsets = points - middle[None]
        self.lengths, self.unit = jnp.sum(offsets**2, axis=1), jnp.max(jnp.abs(offsets))
        self.columns = self._narrow(offsets).T

    def _narrow(self, offsets: Array) -> Array:
        """Seeds need few digits, and products are twice as fast in float32."""
        return ratio(offsets, self.unit).astype(jnp.float32)

    def squares(self, centres: Array, nearest: Array) -> Array:
        """Squared distances from new centres, a row each, given the least from the old ones."""

        def exact(centres: Array) -> Array:
            return robust.capped(_nearest.square_differences(centres, self.points))

        if centres.shape[1] <= _nearest.FEW_DIMENSIONS:
            return exact(centres)
        offsets = centres - self.middle[None]
        own = jnp.sum(offsets**2, axis=1, keepdims=True)
        products = dot(self._narrow(offsets), self.columns).astype(own.dtype) * self.unit**2
        rough = jnp.maximum(own + self.lengths[None] - 2 * products, 0)
        cost = dot(jnp.minimum(nearest, jnp.min(rough, axis=0)), self.mass)
        safe = cost > _MARGIN * eps(self.columns) * dot(self.lengths, self.mass)
        return _nearest.redone(~safe, exact, centres, robust.capped(rough))


def sample_size(k: int) -> int:
    return max(_SAMPLE, _SAMPLE_PER_CENTRE * k)


def _summariser(points: Array, weights: Array, k: int) -> Callable[[Array], _Sample]:
    """A function from a key to a weighted sample, as in Bachem, Lucic and Krause (2018)."""
    points, size = robust.counted(points, weights), sample_size(k)
    middle = jnp.median(points[robust.evenly(weights, _FOR_A_MIDDLE)], axis=0)
    if len(points) <= size:
        whole = _Sample(points, weights, middle)
        return lambda key: whole
    odds = _importance(jnp.sum((points - middle[None]) ** 2, axis=1), weights)

    def sample(key: Array) -> _Sample:
        chosen = robust.evenly(odds, size, random.uniform(key, (size,), odds.dtype))
        return _Sample(points[chosen], ratio(weights[chosen], odds[chosen]), middle)

    return sample


def _importance(squares: Array, weights: Array) -> Array:
    """Mostly by weight. The rest goes evenly to shells of distance, so each scale is seen."""
    share = weights / jnp.sum(weights)
    remoteness = jnp.log2(ratio(squares, robust.typical(squares, share))) / 2
    shells = jnp.clip(remoteness, 0, _SHELLS - 1).astype(jnp.int32)

    def by_shell(blocks: Blocks) -> Array:
        if blocks.on_cpu:
            return jax.ops.segment_sum(share, shells, _SHELLS)
        # An accelerator scatters in no fixed order, so the same key could draw other seeds.
        is_in = shells[None] == jnp.arange(_SHELLS, dtype=jnp.int32)[:, None]
        return jnp.sum(jnp.where(is_in, share[None], 0), 1)

    mass = by_platform(by_shell)
    return share + ratio(share, mass[shells]) / _SHELLS


def _choose(odds: Array, uniform: Array) -> Array:
    """Indices drawn in proportion to the odds. Two levels make the cumulative sums short."""
    width = math.isqrt(len(odds) - 1) + 1
    table = jnp.pad(odds, (0, width**2 - len(odds))).reshape(width, width)
    upto = jnp.triu(jnp.ones((width, width), odds.dtype))
    rows = dot(jnp.sum(table, axis=1), upto)
    target = uniform * rows[-1]
    row = jnp.minimum(jnp.sum(rows[None] <= target[:, None], axis=1), width - 1)
    target -= jnp.where(row > 0, rows[row - 1], 0)
    column = jnp.sum(dot(table[row], upto) <= target[:, None], axis=1)
    return jnp.minimum(row * width + jnp.minimum(column, width - 1), len(odds) - 1)
