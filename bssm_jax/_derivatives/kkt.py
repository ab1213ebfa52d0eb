"""The function that is stationary at a solution: φ, or the Lagrangian of its rows and kinks.

`at` is the solution itself, which fixes the rows that are active.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.forward import row_sizes
from bssm_jax._base.numerics import dot, full_precision, length, magnitude, ratio, scatter_like
from bssm_jax._base.pytree import Module
from bssm_jax._engine.model import Model
from bssm_jax._objective.objective import Objective
from bssm_jax._objective.smoothing import Smoothing
from bssm_jax.constraints.base import Linear, Region
from bssm_jax.constraints.rows import NonlinearRows


class Plain(Module):
    objective: Objective
    region: Region

    def value(self, x: Array, at: Array) -> Array:
        return self.objective.value(x)

    def gradient(self, x: Array, at: Array) -> Array:
        return self.objective.evaluate(x).gradient

    def penalty(self, x: Array) -> Array:
        return self.region.penalty(x)

    def proximal(self, z: Array, step: Array) -> Array:
        return self.region.proximal(z, self.region.no_face(z), step)[0]

    def balance(self, H: Linear, gradient: Array, at: Array, size: Array) -> tuple[Array, Array]:
        """A step γ, and units U for the unknowns, such that γUHU has a norm of about 1."""
        v = scatter_like(gradient)
        return _step(magnitude(H(v)) / length(v), magnitude(gradient), size), jnp.ones_like(v)


class Saddle(Plain):
    """Its unknowns are x and then the multipliers.

    An active row adds λ(c − bound). A kink keeps its augmented term, which is stationary in λ just
    where λ is its own next multiplier. Any μ then gives the same solution.
    """

    rows: NonlinearRows | None
    mu: Array

    @property
    def _n(self) -> int:
        return self.objective.layout.size

    def value(self, x: Array, at: Array) -> Array:
        model, n = Model(self.objective, self.rows), self._n
        y, count = x[n : n + model.row_count], model.row_count
        mu = jnp.concatenate([jnp.ones_like(y), self.mu])
        found = model.lagrangian(x[:n], Smoothing(x[n:], mu, 0 * mu))[1]
        if self.rows is None:
            return found.smooth_fun
        lower, upper, sign = self.rows.lower, self.rows.upper, at[n : n + count]
        # Of equal bounds, the one that the multiplier leans on is the one that moves the solution.
        excess = found.blocks.arguments[:count] - jnp.where(sign < 0, lower, upper)
        return found.smooth_fun + dot(y, jnp.where((sign != 0) | (lower == upper), excess, 0))

    def gradient(self, x: Array, at: Array) -> Array:
        with full_precision():
            return jax.grad(self.value)(x, at)

    def penalty(self, x: Array) -> Array:
        return super().penalty(x[: self._n])

    def proximal(self, z: Array, step: Array) -> Array:
        return jnp.concatenate([super().proximal(z[: self._n], step), z[self._n :]])

    def balance(self, H: Linear, gradient: Array, at: Array, size: Array) -> tuple[Array, Array]:
        n, primal = self._n, (jnp.arange(at.size) < self._n).astype(at.dtype)
        (sizes,) = row_sizes(H, at, primal[None])
        norms = sizes[n:]
        force = magnitude(gradient[:n]) + magnitude(at[n:] * norms)
        gamma = _step(magnitude(sizes[:n]) / n**0.5, force, size)
        return gamma, jnp.concatenate([jnp.ones(n, at.dtype), ratio(1 / gamma, norms, 1)])


def _step(curvature: Array, force: Array, size: Array) -> Array:
    """About 1/‖H‖, but not so large that the gradient step outgrows x."""
    return ratio(1, jnp.maximum(curvature, force / jnp.where(size > 0, size, 1)), 1)
