"""The conditions F(u) = 0 that a solution keeps as its data change. F has a symmetric Jacobian.

The unknowns u are x, the multipliers y of the model, and the multipliers ν of the region. What
holds the solution is read once, from the run, and a `Pattern` keeps it fixed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot, full_precision, ratio, valued
from bssm_jax._base.pytree import Module
from bssm_jax._engine.model import Model
from bssm_jax._objective.smoothing import Smoothing
from bssm_jax.constraints.active import Active
from bssm_jax.constraints.base import Region
from bssm_jax.constraints.cones import WithCones


class Pattern(NamedTuple):
    """The solution, as a constant. It decides which constraints are active."""

    x: Array
    y: Array
    mu: Array
    working_set: Any
    gradient: Array  # Of two equal bounds, its sign picks the one that holds x.
    step: Array  # This is the step t of the proximal point, for a region that hides its faces.
    nudges: Array | None = None  # These two are as in `Smoothing`, and move kinks off their apexes.
    offsets: Array | None = None


class Conditions(Module):
    """All the data of a problem. F is the gradient of a Lagrangian in which every block is active
    or has its multiplier fixed.

    An active row adds y·c + c²/2μ for its excess c. A kink or a cone keeps its augmented term,
    which is stationary in y just where y is its own next multiplier. The solution is the same for
    any μ. With that of the run, a variable without curvature gets a scale from its blocks.
    """

    model: Model
    region: Region

    def active(self, at: Pattern) -> Active | None:
        return self.region.active(at.x, at.gradient, at.working_set)

    @property
    def in_cones(self) -> Array | bool:
        bounds = self.model.rows and self.model.rows.bounds
        return bounds.in_cones if isinstance(bounds, WithCones) else False

    def active_rows(self, at: Pattern) -> Array:
        rows, y = self.model.rows, at.y[: self.model.row_count]
        return y != 0 if rows is None else (y != 0) | (rows.lower == rows.upper) | self.in_cones

    def lagrangian(self, x: Array, y: Array, at: Pattern) -> Array:
        """The Lagrangian of the model, without the region."""
        model, count = self.model, self.model.row_count
        if not model.size:
            return model.objective.value(x)
        nudges = jnp.zeros_like(at.mu) if at.nudges is None else at.nudges
        found = model.lagrangian(x, Smoothing(y, at.mu, nudges, at.offsets))[1]
        if model.rows is None:
            return found.smooth_fun
        t, bounds = found.blocks.arguments[:count], model.rows.bounds
        bound = jnp.where(at.y[:count] < 0, model.rows.lower, model.rows.upper)
        excess = jnp.where(self.active_rows(at) > self.in_cones, t - bound, 0)
        value = found.smooth_fun + dot(y[:count] + ratio(excess, 2 * at.mu[:count]), excess)
        if isinstance(bounds, WithCones):
            value += bounds.augmented(t, y[:count], at.mu[:count])
        return value

    def next_multipliers(self, x: Array, y: Array, mu: Array) -> Array:
        """The projection of y + t/μ on the set of each block, which is y at a solution."""
        with full_precision():
            _, found = self.model.lagrangian(x, Smoothing(y, mu, jnp.zeros_like(mu)))
        return found.blocks.multipliers

    def gradients(self, x: Array, y: Array, at: Pattern) -> tuple[Array, Array]:
        """Its gradients in x and in y."""
        if not self.model.size:
            return self.model.objective.evaluate(x).gradient, y
        with full_precision():
            return jax.grad(self.lagrangian, (0, 1))(x, y, at)

    def on_face(self, x: Array, y: Array, at: Pattern) -> tuple[Array, Array, Array]:
        """x with its held entries moved by the data, and the gradients there, r included."""
        active = self.active(at)
        assert active is not None
        # A run may end just off a bound, because the slope on the bound itself is infinite.
        x = jnp.where(active.free, x, valued(active.point, at.x))
        in_x, in_y = self.gradients(x, y, at)
        return x, in_x + jax.grad(self.region.penalty)(x), in_y

    def residual(self, u: Array, at: Pattern) -> Array:
        """F(u). It neither reads the held entries of x nor has equations for them."""
        (x, y, nu), active = split(u, at), self.active(at)
        if active is None:
            # These are the gradients of the Moreau envelope of r at x + tν, less t‖ν‖²/2.
            in_x, in_y = self.gradients(x, y, at)
            off = x - self._proximal(x, nu, at)
            return jnp.concatenate([in_x + nu + off / at.step, in_y, off])
        x, in_x, in_y = self.on_face(x, y, at)
        in_x = jnp.where(active.free, in_x + dot(nu, active.normals), 0)
        return jnp.concatenate([in_x, in_y, dot(active.normals, x) - active.offsets])

    def carried(self, u: Array, at: Pattern) -> Array:
        """x, as a function of the data of the region that holds it."""
        (x, _, nu), active = split(u, at), self.active(at)
        if active is None:
            return self._proximal(x, nu, at)
        return jnp.where(active.free, x, active.point)

    def value(self, u: Array, at: Pattern) -> Array:
        """The whole Lagrangian, which is φ at the solution."""
        (x, y, nu), active = split(u, at), self.active(at)
        value = self.lagrangian(x, y, at) + self.region.penalty(x)
        return value if active is None else value + dot(nu, dot(active.normals, x) - active.offsets)

    def slope(self, u: Array, at: Pattern) -> Array:
        """Its gradient in x, which is zero but for what the region resists."""
        (x, y, nu), active = split(u, at), self.active(at)
        slope = self.gradients(x, y, at)[0] + jax.grad(self.region.penalty)(x)
        return slope if active is None else slope + dot(nu, active.normals)

    def _proximal(self, x: Array, nu: Array, at: Pattern) -> Array:
        return self.region.proximal(x + at.step * nu, self.region.no_face(x), at.step)[0]


def split(u: Array, at: Pattern) -> list[Array]:
    return jnp.split(u, [at.x.size, at.x.size + at.y.size])
