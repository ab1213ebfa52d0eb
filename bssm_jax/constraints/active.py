"""The constraints that hold a solution, in the form that its derivative needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import eps, length

_ROUNDINGS = 1024


class Active(NamedTuple):
    """x = point where it is not free, and normals · x = offsets. The penalty is smooth there.

    All but `free` have derivatives in the data of the region. The rows that are not zero are
    independent on the free variables.
    """

    free: Array
    point: Array
    normals: Array
    offsets: Array

    @classmethod
    def at_zero(cls, free: Array, x: Array) -> "Active":
        """No equation, and the variables that are not free stay at zero."""
        return cls(free, jnp.zeros_like(x), jnp.zeros_like(x, shape=(0, x.size)), x[:0])

    @classmethod
    def at_bounds(
        cls, x: Array, gradient: Array, loose: Array, lower: Array, upper: Array
    ) -> "Active":
        """Of two equal bounds, the one that x is pushed against is the one that moves it."""
        below = jnp.where(lower == upper, gradient > 0, x - lower < upper - x)
        free = ~holds(jnp.minimum(x - lower, upper - x), loose, x)
        return cls.at_zero(free, x)._replace(point=jnp.where(below, lower, upper))


def reaches(slacks: Array, x: Array) -> Array:
    """Whether x lies on a constraint of the last face. The last step may only have aimed for it."""
    return slacks <= _ROUNDINGS * eps(x) * length(x)


def holds(slacks: Array, loose: Array, x: Array) -> Array:
    """Whether bounds hold x. A run may end a few roundings off those that its face has."""
    return (slacks <= 0) | (~loose & reaches(slacks, x))
