"""Where to put cluster centres: k-means++ for the starts, and swaps for the rounds."""

import math

import jax.numpy as jnp
from jax import Array, lax, random

from bssm_jax._base.numerics import dot, ratio
from bssm_jax.problems._splits import is_least, squares

_SWAP_CANDIDATES = 16
_NEIGHBOURS = 4  # of a centre, that are shaken with it


def seeds(keys: Array, points: Array, weights: Array, k: int) -> Array:
    """For each key, k centres by greedy k-means++ (Arthur and Vassilvitskii, 2007)."""
    odds = _importance(points, weights)
    trials = 2 + int(math.log(k))

    def seed(key: Array) -> Array:
        keys = random.split(key)
        sample, mass = _summary(keys[0], points, weights, odds, k)
        squares_to = _Distances(sample)

        def add(nearest: Array, uniform: Array) -> tuple[Array, Array]:
            # While there is no centre, or none can gain, the weights alone decide.
            gains = jnp.where(jnp.isfinite(nearest), mass * nearest, 0)
            candidates = _choose(jnp.where(jnp.any(gains > 0), gains, mass), uniform)
            after = jnp.minimum(nearest, squares_to(sample[candidates]))
            best = jnp.where(jnp.isfinite(nearest[0]), jnp.argmin(dot(after, mass)), 0)
            return after[best], candidates[best]

        uniforms = random.uniform(keys[1], (k, trials), points.dtype)
        return sample[lax.scan(add, jnp.full_like(mass, jnp.inf), uniforms)[1]]

    return lax.map(seed, keys)


def swap(key: Array, x: Array, points: Array, weights: Array) -> Array:
    """Move a centre that is little missed to where one is lacking, or shake a few neighbours."""
    keys, k = random.split(key, 6), len(x)
    sample, mass = _summary(keys[0], points, weights, _importance(points, weights), k)
    squares_to = _Distances(sample)
    old = squares_to(x.astype(points.dtype))
    nearest = jnp.min(old, axis=0)
    own = is_least(old)
    second = jnp.min(jnp.where(own, jnp.max(old), old), axis=0)

    candidates = _choose(mass * nearest, random.uniform(keys[1], (_SWAP_CANDIDATES,), mass.dtype))
    new = squares_to(sample[candidates])
    # The cost right after each swap of a candidate for a centre, before any centre moves.
    added = jnp.minimum(nearest, new)
    missed = dot(mass * (jnp.minimum(second, new) - added), own.T.astype(mass.dtype))
    cost = missed + dot(added, mass)[:, None]
    # That cost is a rough guide, so noise in proportion to one cluster's cost varies the choice.
    heat = dot(nearest, mass) / k * 10 ** random.uniform(keys[2], (), mass.dtype, -1.0, 0.3)
    pair = jnp.argmin(cost - heat * random.gumbel(keys[3], cost.shape, mass.dtype))
    swapped = x.at[pair % k].set(sample[candidates[pair // k]].astype(x.dtype))

    # Swaps settle which regions get a centre. The finer choices need a shake of its neighbours.
    apart = jnp.sum((x - x[pair % k]) ** 2, axis=1, keepdims=True)
    near = apart <= jnp.sort(apart.ravel())[min(k - 1, _NEIGHBOURS)]
    spread = jnp.sqrt(dot(nearest, mass) / jnp.sum(mass) / x.shape[1]).astype(x.dtype)
    shaken = x + jnp.where(near, 1.5 * spread * random.normal(keys[4], x.shape, x.dtype), 0)
    return jnp.where(random.bernoulli(keys[5], 0.4), shaken, swapped)


class _Distances:
    """Squared distances from some centres, a row each, to fixed points."""

    def __init__(self, points: Array) -> None:
        self.middle = jnp.mean(points, axis=0)
        self.columns = (points - self.middle).T
        self.squares = jnp.sum(self.columns**2, axis=0)

    def __call__(self, centres: Array) -> Array:
        centres = centres - self.middle
        if len(self.columns) <= 4:
            return squares(centres, self.columns.T)
        own = jnp.sum(centres**2, axis=1, keepdims=True)
        return jnp.maximum(own + self.squares - 2 * dot(centres, self.columns), 0)


def _choose(odds: Array, uniform: Array) -> Array:
    """Indices drawn in proportion to the odds. Two levels make the cumulative sums short."""
    width = math.isqrt(len(odds) - 1) + 1
    table = jnp.pad(odds, (0, width**2 - len(odds))).reshape(width, width)
    upto = jnp.triu(jnp.ones((width, width), odds.dtype))
    rows = dot(jnp.sum(table, axis=1), upto)
    target = uniform * rows[-1]
    row = jnp.minimum(jnp.sum(rows <= target[:, None], axis=1), width - 1)
    target -= jnp.where(row > 0, rows[row - 1], 0)
    column = jnp.sum(dot(table[row], upto) <= target[:, None], axis=1)
    return jnp.minimum(row * width + jnp.minimum(column, width - 1), len(odds) - 1)


def _importance(points: Array, weights: Array) -> Array:
    """Half by weight and half by distance from the mean, so that remote points are seen."""
    share = weights / jnp.sum(weights)
    far = share * jnp.sum((points - dot(share, points)) ** 2, axis=1)
    return share + far * ratio(1, jnp.sum(far))


def _summary(key: Array, points: Array, weights: Array, odds: Array, k: int) -> tuple[Array, Array]:
    """A weighted sample that stands for many points, as in Bachem, Lucic and Krause (2018)."""
    size = max(2048, 32 * k)
    if len(points) <= size:
        return points, weights
    strata = (jnp.arange(size, dtype=odds.dtype) + random.uniform(key, (size,), odds.dtype)) / size
    total = jnp.cumsum(odds)
    chosen = jnp.minimum(jnp.searchsorted(total, strata * total[-1], side="right"), len(odds) - 1)
    return points[chosen], ratio(weights[chosen], odds[chosen])
