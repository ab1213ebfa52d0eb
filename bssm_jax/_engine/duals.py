"""The augmented Lagrangian of the `Nonlinear` constraints, and the numbers that define it.

With multipliers λ and weights ρᵢ, it adds Σ sᵢ(λᵢ + ρᵢsᵢ/2) to φ. The shift sᵢ is the excess of
row i over the bound that it leans on, or −λᵢ/ρᵢ if that is larger. Its gradient is then that of
the ordinary Lagrangian at λ + ρs, which are the next multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot, length, magnitude, ratio
from bssm_jax._objective.point import Parts, Point
from bssm_jax.constraints.rows import NonlinearRows


class Duals(NamedTuple):
    multipliers: Array
    norms: Array  # of the rows' gradients, which turn their values into distances
    finest: Array  # the shifts below which another update is not worth its steps
    stiffness: Array  # ρᵢ·normᵢ², a curvature; 0 until φ has been seen
    anchor: Array  # x at the last update
    distance: Array  # the length of the shift there
    gain: Array  # about what a step of the descent still gains
    failures: Array  # updates in a row that fell short
    hopeless: Array  # those of them at which the violation was stationary

    @classmethod
    def blank(cls, conditions: NonlinearRows, x: Array) -> "Duals":
        zeros, zero, none = jnp.zeros_like(conditions.lower), jnp.zeros((), x.dtype), jnp.int32(0)
        return cls(zeros, zeros + 1, zeros, zero, x, zero + jnp.inf, zero, none, none)

    @property
    def weights(self) -> Array:
        return self.stiffness / self.norms**2

    def shift(self, conditions: NonlinearRows, values: Array) -> tuple[Array, Array]:
        """s, and the next multipliers."""
        slack = -self.multipliers * self.norms * (self.norms * ratio(1, self.stiffness))
        shift = conditions.excess(values, slack)
        active = (slack < values - conditions.upper) | (slack >= values - conditions.lower)
        return shift, jnp.where(active, self.multipliers + self.weights * shift, 0)

    def reach(self, shift: Array) -> Array:
        """About how far x is from meeting the constraints."""
        return magnitude(shift / self.norms)

    def augment(self, conditions: NonlinearRows, point: Point) -> Point:
        values, pullback = jax.vjp(conditions.values, point.x)
        shift, multipliers = self.shift(conditions, values)
        gradient = point.gradient + pullback(multipliers)[0]
        fun = point.fun + dot(shift, self.multipliers + self.weights * shift / 2)
        # The values are rounded, and so is the x that they come from.
        sizes = jnp.abs(values) + self.norms * (length(point.x) / point.x.size**0.5)
        whole = Point.of(point.x, fun, gradient, dot(jnp.abs(multipliers), sizes) + jnp.abs(fun))
        return whole._replace(noise=whole.noise + point.noise, parts=Parts(point.fun, values))
