"""Pieces of DC splits that several problems share."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import sqrt


def squares(a: Array, b: Array) -> Array:
    """‖aᵢ − bⱼ‖² for each pair of rows, a coordinate at a time, which suits few dimensions."""
    return reduce(jnp.add, ((u[:, None] - v[None]) ** 2 for u, v in zip(a.T, b.T, strict=True)))


def weighted_squares(weights: Array, offsets: Array) -> Array:
    """wᵢ‖vᵢ‖² for the rows vᵢ of the last two axes. It is 0 if wᵢ is, however long vᵢ may be."""
    return jnp.sum(jnp.broadcast_to(weights[:, None], offsets.shape) * offsets * offsets, axis=-1)


def is_least(costs: Array) -> Array:
    """A mask with one entry in each column: its least."""
    return jnp.arange(len(costs))[:, None] == jnp.argmin(costs, axis=0)[None]


def all_but_least(costs: Array) -> Array:
    """The largest sum that leaves out one entry of each column.

    It is convex if they are, and min_j c_j = Σ_j c_j − all_but_least(c).
    """
    return jnp.sum(jnp.where(is_least(costs), 0, costs), axis=0)


def rounded_root(square: Array, radius: Array) -> Array:
    """√square, with the tip inside `radius` replaced by a parabola, so that a norm is smooth."""
    return jnp.where(square > radius**2, sqrt(square), (square / radius + radius) / 2)
