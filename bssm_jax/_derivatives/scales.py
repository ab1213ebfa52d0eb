"""Scales for the unknowns of the linear system, from products with its matrix."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.forward import row_sizes
from bssm_jax._base.numerics import norm, ratio, scatter_like
from bssm_jax.constraints.base import Linear

_UNEVEN, _EVEN = 8, 2.5  # Scaling begins and ends at rows that differ by so much from the mean.
_GLANCE, _LOOK = 2, 6  # The first round takes so many products, and so does each later one.
_MOST_ROUNDS = 10  # Each halves the logarithm of the spread, at the least.
_SHARE = 0.01  # An equation adds this share of its own stiffness to that of its variables.


class _Ruiz(NamedTuple):
    scales: Array
    seen: Array  # These rows are not zero.
    moved: Array
    going: Array
    rounds: Array


def equilibrated(H: Linear, like: Array) -> tuple[Array, Array]:
    """S such that the rows of SHS have a length of about 1, and which rows are not zero.

    This is Ruiz's iteration, with random products for the lengths. Variables that are about
    equally stiff get one scale, so that the least norm stays the Euclidean one.
    """

    def step(s: _Ruiz) -> _Ruiz:
        def add(index: Array, total: Array) -> Array:
            probe = s.scales * scatter_like(like, _LOOK * s.rounds + index)
            return jnp.hypot(total, s.scales * H(probe))

        count = jnp.where(s.rounds == 0, jnp.int32(_GLANCE), jnp.int32(_LOOK))
        samples = count.astype(like.dtype)
        sizes = lax.fori_loop(jnp.int32(0), count, add, jnp.zeros_like(like)) / jnp.sqrt(samples)
        seen = sizes > 0
        logs = jnp.log(jnp.where(seen, sizes, 1))
        mean = ratio(jnp.sum(logs), jnp.sum(seen, dtype=like.dtype))
        apart = jnp.where(seen, logs - mean, 0)
        # Among many rows, the terms of some always cancel by chance.
        spread = jnp.max(jnp.maximum(apart, -apart - math.log(like.size) / samples))
        uneven = (spread > math.log(_UNEVEN)) | (s.moved & (spread > math.log(_EVEN)))
        moved = uneven & (s.rounds > 0)
        scales = s.scales * jnp.exp(-(mean + jnp.where(moved, apart, 0)) / 2)
        return _Ruiz(scales, seen, moved, uneven & (s.rounds < _MOST_ROUNDS), s.rounds + 1)

    start = _Ruiz(jnp.ones_like(like), like != 0, jnp.array(False), jnp.array(True), jnp.int32(0))
    return lax.while_loop(lambda s: s.going, step, start)[:2]


def of_equations(normals: Array, x: Array, gradient: Array) -> Array:
    """A slight stiffness for the variables of linear equations, in case they have no other."""
    columns = norm(normals, axis=0)
    shares = ratio(columns, jnp.max(columns * jnp.abs(x)))
    return _SHARE * jnp.max(jnp.abs(gradient * x)) * shares**2


def of_multipliers(K: Linear, primal: Array, curved: Array) -> Array:
    """The scale of each multiplier, beside the `primal` scales of x. It is 0 for a zero row.

    `curved` marks the multipliers that have entries on the diagonal of K.
    """
    probes = jnp.stack([primal, curved.astype(primal.dtype)])
    across, own = row_sizes(K, primal, probes)
    return ratio(1, jnp.hypot(across, jnp.sqrt(jnp.where(curved, own, 0))))


def proximal_step(H: Linear, gradient: Array, size: Array) -> Array:
    """A step t that moves the typical variable by no more than its size, nor past its minimum."""
    (curvatures,) = row_sizes(H, gradient, jnp.ones_like(gradient)[None])
    stiffness = curvatures + jnp.abs(gradient) / jnp.where(size > 0, size, 1)
    logs = jnp.log(jnp.where(stiffness > 0, stiffness, 1))
    return jnp.exp(-ratio(jnp.sum(logs), jnp.sum(stiffness > 0, dtype=logs.dtype)))
