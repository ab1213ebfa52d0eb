"""Middles and sizes of data, which neither far rows nor rows of weight 0 can upset."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import lifetimes
from bssm_jax._base.numerics import dot, ratio, sqrt
from bssm_jax._schedules.blocks import Blocks, by_platform

_SAMPLE = 1024  # rows that are enough to measure a size
_UNROLL = 8
_SAFE_TO_SQUARE = 2.0**40  # in float32, with room for a sum of many such squares


def median(values: Array, weights: Array) -> Array:
    """The lower weighted median of a vector."""
    values, weights = lax.sort((values, weights), num_keys=1)
    total = jnp.cumsum(weights)
    return values[jnp.argmax((total >= total[-1] / 2) & (weights > 0))]


def middle(points: Array, weights: Array) -> Array:
    """The weighted median of each column."""
    return jax.vmap(median, (1, None))(points, weights)


def counted(points: Array, weights: Array) -> Array:
    """The points, with the heaviest in place of each that has no weight."""
    return jnp.where(weights[:, None] > 0, points, points[jnp.argmax(weights)])


def evenly(odds: Array, count: int, offsets: Array | float = 0.5) -> Array:
    """Indices drawn in proportion to the odds, one from each of `count` equal strata."""
    total = jnp.cumsum(odds)
    targets = (jnp.arange(count, dtype=odds.dtype) + offsets) / count * total[-1]
    return jnp.minimum(jnp.searchsorted(total, targets, side="right"), len(odds) - 1)


def capped(squares: Array) -> Array:
    """Squares that may have overflowed, cut down so that their weighted means are finite."""
    return jnp.fmin(squares, float(jnp.finfo(squares.dtype).max) / 16)


def shrunk(offsets: Array) -> tuple[Array, Array]:
    """Vectors along the last axis, each divided by a unit that is 1 unless its square overflows."""
    units = jnp.maximum(jnp.max(jnp.abs(lax.stop_gradient(offsets)), axis=-1) / _SAFE_TO_SQUARE, 1)
    return offsets / units[..., None], units


def typical(squares: Array, weights: Array) -> Array:
    """The weighted geometric mean of those that are positive, or 0 if none is."""
    weights = jnp.where(squares > 0, weights, 0)
    logs = jnp.log(jnp.where(squares > 0, capped(squares), 1))
    return jnp.where(jnp.any(weights > 0), jnp.exp(dot(ratio(weights, jnp.sum(weights)), logs)), 0)


def sample_size(k: int) -> int:
    """The rows on which `cluster_radius` measures."""
    return max(_SAMPLE, 2 * k)


@lifetimes.jit(2)
def cluster_radius(points: Array, weights: Array, k: int) -> Array:
    """The typical distance to the nearest of k centres, each put as far as can be from the rest.

    The spread of all the points says nothing of that if some of them lie far away.
    """
    size = sample_size(k)
    if len(points) > size:
        rows = evenly(weights, size)
        points, weights = points[rows], jnp.sign(weights[rows])
    points = counted(points, weights)

    def add(nearest: Array, _: None) -> tuple[Array, None]:
        farthest = lax.dynamic_index_in_dim(points, lax.argmax(nearest, 0, jnp.uint32))
        return jnp.minimum(nearest, jnp.sum((points - farthest) ** 2, axis=1)), None

    def spread(blocks: Blocks) -> Array:
        # An accelerator launches a kernel to count each trip of a loop.
        unroll = 1 if blocks.on_cpu else _UNROLL
        return lax.scan(add, jnp.full_like(weights, jnp.inf), length=k, unroll=unroll)[0]

    return sqrt(typical(by_platform(spread), weights))
