"""Pieces of DC splits that several problems share."""

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._autodiff import sqrt


def first_least(costs: Array) -> Array:
    """`argmin` along the first axis, as two plain minima, which a CPU does many times faster.

    A tie goes to the first alone. Sharing it, as the gradient of `min` does, would keep two
    equal centres together for ever.
    """
    costs, index = lax.stop_gradient(costs), jnp.arange(len(costs))[:, None]
    return jnp.min(jnp.where(costs == jnp.min(costs, axis=0), index, len(costs) - 1), axis=0)


def is_least(costs: Array) -> Array:
    """A mask with one entry in each column: its least."""
    return jnp.arange(len(costs))[:, None] == first_least(costs)


def all_but_least(costs: Array) -> Array:
    """The largest sum that leaves out one entry of each column.

    It is convex if they are, and min_j c_j = Σ_j c_j − all_but_least(c).
    """
    return jnp.sum(jnp.where(is_least(costs), 0, costs), axis=0)


def rounded_root(square: Array, radius: Array) -> Array:
    """√square, with the tip inside `radius` replaced by a parabola, so that a norm is smooth."""
    return jnp.where(square > radius**2, sqrt(square), (square / radius + radius) / 2)
