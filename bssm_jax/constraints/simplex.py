"""The simplex."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import inputs
from bssm_jax._base.numerics import eps, length, ratio
from bssm_jax._base.pytree import Layout, Scalar
from bssm_jax.constraints.active import Active, holds
from bssm_jax.constraints.base import Constraints, Region


class Simplex(Constraints, Region):
    """The set x ≥ 0 with Σ x = total, the sum being over every entry of x.

    >>> g = lambda x: jnp.sum((x - jnp.array([2.0, 0.0])) ** 2)
    >>> bssm.minimize(g, None, [0.5, 0.5], constraints=bssm.Simplex()).x.tolist()
    [1.0, 0.0]
    """

    total: Scalar = 1.0

    polyhedral: ClassVar[bool] = True
    rescalable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(total=inputs.number("total", self.total, -jnp.inf))

    def bind(self, layout: Layout) -> Region:
        layout.require_real("Simplex")
        return self._replace(total=jnp.asarray(self.total, layout.dtype))

    def no_face(self, x: Array) -> Array:
        """A face marks the coordinates that may be positive."""
        return jnp.ones(x.shape, bool)

    def project(self, z: Array, face: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """y = max(z − τ/weights, 0), with τ from Newton's method on Σ y = total.

        A few passes over z find the support exactly. `optax.projections.projection_simplex`
        sorts instead, which is slower on a CPU, and it takes no weights.
        """
        inverse_weights = jnp.ones_like(z) if weights is None else 1 / weights
        level = z / inverse_weights
        # No entry of y exceeds the total, which bounds τ from below. Measuring from the entry that
        # gives the best bound makes a distant z cancel exactly, and rules most of it out at once.
        room = jnp.abs(self.total) / inverse_weights
        best = jnp.argmax(level - room)
        level -= lax.stop_gradient(level[best])

        def threshold(support: Array) -> Array:
            share = jnp.where(support, inverse_weights, 0)
            return (jnp.sum(share * level) - self.total) / jnp.sum(share)

        def shrink(state: tuple[Array, Array]) -> tuple[Array, Array]:
            support, _ = state
            smaller = support & (level >= jnp.minimum(threshold(support), jnp.max(level)))
            return smaller, jnp.any(smaller != support)

        candidates = level >= -room[best]
        support, _ = lax.while_loop(lambda state: state[1], shrink, (candidates, jnp.array(True)))
        y = self.repair(jnp.where(support, inverse_weights * (level - threshold(support)), 0))
        return jnp.where(self.total >= 0, y, jnp.nan), support

    def tangent(self, face: Array, v: Array, inverse_weights: Array | None = None) -> Array:
        v = jnp.where(face, v, 0)
        return v - jnp.sum(v) * _shares(face, v, inverse_weights)

    def reduced(self, face: Array, gradient: Array, inverse_weights: Array | None = None) -> Array:
        gradient = jnp.where(face, gradient, 0)
        return jnp.where(
            face, gradient - jnp.sum(gradient * _shares(face, gradient, inverse_weights)), 0
        )

    def working_set(self, face: Array) -> Array:
        return face

    def active(self, x: Array, gradient: Array, working_set: Array) -> Active:
        free = ~holds(x, working_set, x)
        return Active(free, jnp.zeros_like(x), jnp.ones_like(x)[None], jnp.reshape(self.total, 1))

    def rounding(self, x: Array) -> Array:
        return 2 * eps(x) * length(x)

    def repair(self, x: Array) -> Array:
        x = jnp.where(x < 0, 0, x)
        return x * ratio(self.total, jnp.sum(x), 1)

    def slacks(self, x: Array) -> Array:
        return x


def _shares(face: Array, like: Array, inverse_weights: Array | None) -> Array:
    """How the entries of the face share out a change of their sum."""
    shares = jnp.where(face, jnp.ones_like(like) if inverse_weights is None else inverse_weights, 0)
    return shares / jnp.sum(shares)
