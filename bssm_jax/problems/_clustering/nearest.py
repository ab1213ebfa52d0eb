"""The nearest centre of each point: fast where that is safe, and right where it is not."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, length, ratio
from bssm_jax._schedules.blocks import Blocks
from bssm_jax.problems._shared.splits import squares

Finder = Callable[[Array], Array]  # from points to labels

FEW_DIMENSIONS = 6  # up to which plain differences beat a matrix product
_RUNNING_WIDTH = 4  # the arrays that a running minimum keeps, whatever the number of centres
_UNROLL = 16  # centres in a trip of the running minimum


def width(blocks: Blocks, centres: Array) -> int:
    """The entries that a pass needs for each point: its scores, and three copies of it."""
    k, d = centres.shape
    return _RUNNING_WIDTH if blocks.on_cpu and d <= FEW_DIMENSIONS else k + 3 * d


class Ball(NamedTuple):
    """One that holds all the points."""

    centre: Array
    radius: Array

    @classmethod
    def around(cls, points: Array) -> "Ball":
        return cls(points[0], jnp.sqrt(jnp.max(jnp.sum((points - points[:1]) ** 2, axis=1))))


def finder(blocks: Blocks, centres: Array, ball: Ball | None = None) -> Finder:
    """The fastest for these centres. Only a near tie can go the wrong way."""
    if centres.shape[1] > FEW_DIMENSIONS:
        return _by_products(blocks, centres, ball)
    if blocks.on_cpu:
        return lambda points: _by_running_minimum(centres, points)
    return lambda points: _argmin(squares(centres, points))


def refined(centres: Array, points: Array, labels: Array) -> Array:
    """The labels with near ties settled, by each centre's gain on the one that was chosen.

    The difference of two squares keeps its digits even for a point that is far from both.
    """
    own, points = centres[labels][None], points[None]
    gains = jnp.sum((own - centres[:, None]) * (own / 2 + centres[:, None] / 2 - points), axis=-1)
    return lax.argmax(jnp.where(jnp.isnan(gains), -jnp.inf, gains), 0, jnp.int32)


def square_differences(centres: Array, points: Array) -> Array:
    """‖cⱼ − aᵢ‖², a row for each centre, with no cancellation."""
    if centres.shape[1] <= FEW_DIMENSIONS:
        return squares(centres, points)
    return jnp.sum((centres[:, None] - points[None]) ** 2, axis=-1)


def redone(needed: Array, function: Callable[[Array], Array], x: Array, value: Array) -> Array:
    """`function(x)` if needed, else `value`. Unlike `cond`, it is free under `vmap` if unneeded."""

    def redo(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The work depends on the state, or XLA would hoist it out of the loop.
        return jnp.zeros_like(needed), function(jnp.where(state[0], x, 0))

    return lax.while_loop(lambda state: state[0], redo, (needed, value))[1]


def _by_products(blocks: Blocks, centres: Array, ball: Ball | None) -> Finder:
    """Expand the squares about a middle, and fall back on differences if they would cancel.

    A point is in doubt only if it is at least half way from its centre to the next. So the
    expansion is safe if no centre's gap to the next is tiny beside its distance from the middle.
    """
    # One of the centres, since a far one drags their mean away from all the others.
    apart = jnp.sum((centres - jnp.mean(centres, axis=0, keepdims=True)) ** 2, axis=1)
    middle = centres[jnp.argmin(apart), None]
    offsets = centres - middle
    halves = jnp.sum(offsets**2, axis=1, keepdims=True) / 2
    gaps = halves + halves.T - dot(offsets, offsets.T)
    safe = jnp.all((gaps > eps(centres) ** 0.5 * halves) | jnp.eye(len(centres), dtype=bool))
    least = _first_least if blocks.on_cpu else _argmin

    def find(points: Array) -> Array:
        labels = least(halves - dot(offsets, (points - middle).T))
        return redone(~safe, lambda c: least(square_differences(c, points)), centres, labels)

    if ball is None or not blocks.on_cpu or centres.dtype != jnp.float64:
        return find
    return _screened(find, middle, offsets, ball)


def _screened(find: Finder, middle: Array, offsets: Array, ball: Ball) -> Finder:
    """Take the products in float32, at twice the speed, and call `find` if they leave a doubt."""
    (k, d), lengths = offsets.shape, jnp.sum(offsets**2, axis=1, keepdims=True)
    longest, reach = jnp.sqrt(jnp.max(lengths)), ball.radius + length(middle[0] - ball.centre)
    # In these units the factors are at most 1 long, which bounds the rounding of their products.
    units = ratio(offsets, longest).astype(jnp.float32)
    halves = ratio(lengths / 2, longest * reach).astype(jnp.float32)
    margin = 2 * (d + 4) ** 0.5 * eps(units) * (1 + jnp.max(halves))
    codes = k + jnp.arange(k, dtype=jnp.int32)[:, None]

    def screen(points: Array) -> Array:
        scores = halves - dot(units, ((points - middle) * ratio(1, reach)).astype(units.dtype).T)
        # The sum is a label only if exactly one centre comes close to the least score.
        close = scores <= jnp.min(scores, axis=0, keepdims=True) + margin
        labels = jnp.sum(jnp.where(close, codes, 0), axis=0, dtype=jnp.int32) - k
        return redone(jnp.any((labels < 0) | (labels >= k)), find, points, labels)

    return screen


def _argmin(scores: Array) -> Array:
    return lax.argmin(scores, 0, jnp.int32)


def _first_least(scores: Array) -> Array:
    """`argmin` down the columns, which on a CPU is many times slower than this."""
    index = jnp.arange(len(scores), dtype=jnp.int32)[:, None]
    least = scores == jnp.min(scores, axis=0, keepdims=True)
    return jnp.min(jnp.where(least, index, len(scores) - 1), axis=0)


def _by_running_minimum(centres: Array, points: Array) -> Array:
    """One pass over the centres, with the least square and its index packed into one array.

    XLA's CPU compiler would make a pass for each, if they were two.
    """
    k, columns = len(centres), list(points.T)
    # At least two trips, or XLA drops the loop and repeats its work in every consumer.
    trips = max(2, -(-k // _UNROLL))
    groups = jnp.minimum(jnp.arange(k + -k % trips, dtype=jnp.int32), k - 1).reshape(trips, -1)

    def square(j: Array) -> Array:
        return reduce(jnp.add, ((column - centres[j, i]) ** 2 for i, column in enumerate(columns)))

    if points.dtype == jnp.float32:
        # Positive floats sort as their bits do, so the index can take the place of the last few.
        bits = (k - 1).bit_length()

        def in_bits(best: Array, group: Array) -> tuple[Array, None]:
            marked = (
                lax.bitcast_convert_type(square(j), jnp.int32) >> bits << bits | j for j in group
            )
            return reduce(jnp.minimum, marked, best), None

        none = jnp.full(len(points), jnp.iinfo(jnp.int32).max, jnp.int32)
        return lax.scan(in_bits, none, groups)[0] & (2**bits - 1)

    def in_complex(best: Array, group: Array) -> tuple[Array, None]:
        least, index = best.real, best.imag
        for j in group:
            new = square(j)
            index = jnp.where(new < least, j.astype(index.dtype), index)
            least = jnp.where(new < least, new, least)
        return lax.complex(least, index), None

    zeros = jnp.zeros_like(columns[0])
    return lax.scan(in_complex, lax.complex(zeros + jnp.inf, zeros), groups)[0].imag.astype(
        jnp.int32
    )
