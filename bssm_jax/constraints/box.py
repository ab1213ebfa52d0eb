"""Lower and upper bounds."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.pytree import Layout, PyTree
from bssm_jax.constraints.active import Active
from bssm_jax.constraints.base import Constraints, Region
from bssm_jax.constraints.broadcast import Broadcasting, spread


class Box(Constraints, Broadcasting):
    """The set lower ≤ x ≤ upper. g and h are never evaluated outside it.

    Each bound is a number, an array that broadcasts to x, or a pytree like x. None or an
    infinite entry means no bound. Where x is a list or a tuple of arrays, a list of the same
    length holds a bound for each of them.

    >>> g = lambda x: jnp.sum((x - 2) ** 2)
    >>> bssm.minimize(g, None, [0.0, 0.0], constraints=bssm.Box(0, [1, 1.5])).x.tolist()
    [1.0, 1.5]
    """

    lower: PyTree = None
    upper: PyTree = None

    def __post_init__(self) -> None:
        self._store("lower", -jnp.inf)
        self._store("upper", jnp.inf)

    def bind(self, layout: Layout) -> "Bounds":
        return Bounds.of(self, layout)


class Bounds(Region):
    """A box of flat vectors. Its face marks the coordinates that are free."""

    lower: Array
    upper: Array

    polyhedral: ClassVar[bool] = True
    rescalable: ClassVar[bool] = True
    separable: ClassVar[bool] = True

    @classmethod
    def of(cls, stated: Broadcasting, layout: Layout) -> "Bounds":
        """The flat bounds of a set that has the fields `lower` and `upper`."""
        return cls(*(spread(name, stated._given(name), layout) for name in ("lower", "upper")))

    def no_face(self, x: Array) -> Array:
        return self.lower < self.upper

    def project(self, z: Array, face: Array, weights: Array | None = None) -> tuple[Array, Array]:
        # The box is separable, so weights don't move the projection.
        y = self.repair(z)
        valid = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return jnp.where(valid, y, jnp.nan), (y == z) & self.no_face(z)

    def tangent(self, face: Array, v: Array, inverse_weights: Array | None = None) -> Array:
        return jnp.where(face, v, 0)

    def working_set(self, face: Array) -> Array:
        return face

    def active(self, x: Array, gradient: Array, working_set: Array) -> Active:
        return Active.at_bounds(x, gradient, working_set, self.lower, self.upper)

    def repair(self, x: Array) -> Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def slacks(self, x: Array) -> Array:
        return jnp.stack([x - self.lower, self.upper - x])
