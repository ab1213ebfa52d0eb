"""What the solver needs from a feasible set or a penalty."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import ratio
from bssm_jax._base.pytree import Layout, Module

Face = Any
"""A region's record of which constraints held the last projection. It warm-starts the next."""

Linear = Callable[[Array], Array]

INWARD = 0.01
"""The share of a probe that may leave the face, to see the kinks of h that lie on the boundary."""


class Region(Module):
    """A closed convex set of flat vectors, and a convex penalty r on it.

    This base class is the whole space, with r = 0.
    """

    constrained: ClassVar[bool] = False  # whether it has faces
    penalised: ClassVar[bool] = False
    opaque: ClassVar[bool] = False  # whether its faces are hidden
    weighted: ClassVar[bool] = True  # whether `project` takes weights
    rescalable: ClassVar[bool] = True  # whether that stays cheap and exact, whatever the weights
    costly: ClassVar[bool] = False  # whether `project` costs more than a few passes over x
    polyhedral: ClassVar[bool] = True  # whether the Jacobian of `project` is a projector

    def no_face(self, x: Array) -> Face:
        """The face to begin with, in which no inequality is active."""
        return None

    def project(self, z: Array, face: Face, weights: Array | None = None) -> tuple[Array, Face]:
        """The point that minimises Σ weightsᵢ (yᵢ − zᵢ)², and its face. NaN if the set is empty."""
        return z, face

    def proximal(
        self, z: Array, face: Face, step: Array, weights: Array | None = None
    ) -> tuple[Array, Face]:
        """`project`, with 2·step·r(y) added to what it minimises."""
        return self.project(z, face, weights)

    def penalty(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def penalty_gradient(self, face: Face, x: Array) -> Array:
        """The slope of r on the way from x to the face."""
        return jnp.zeros_like(x)

    def full_gradient(self, face: Face, x: Array, gradient: Array) -> Array:
        """A gradient at x, with the slope of r added."""
        return gradient + self.penalty_gradient(face, x) if self.penalised else gradient

    def change(self, face: Face, x: Array, s: Array, u: Array) -> Array:
        """u, with the change in the slope of r on the step s to x added."""
        if not self.penalised:
            return u
        return u + self.tangent(
            face, self.penalty_gradient(face, x) - self.penalty_gradient(face, x - s)
        )

    def tangent(self, face: Face, v: Array, inverse_weights: Array | None = None) -> Array:
        """The part of a step that keeps to the face. The weights are those of `project`."""
        return v

    def reduced(self, face: Face, gradient: Array, inverse_weights: Array | None = None) -> Array:
        """A gradient less its multipliers: the transpose of `tangent`."""
        return self.tangent(face, gradient)

    def repair(self, x: Array) -> Array:
        """Remove the rounding errors of a point that is feasible in exact arithmetic."""
        return x

    def rounding(self, x: Array) -> Array:
        """The length up to which a step from x may be no more than the projection's error."""
        return jnp.zeros((), x.dtype)

    def steady(self, x: Array, y: Array, face: Face) -> Array:
        """The projection y, less any rounding error by which it differs from x across the face."""
        return y

    def advance(
        self, x: Array, v: Array, face: Face, inverse_weights: Array | None = None
    ) -> Array:
        """A feasible point that is x + v if that is feasible. v is tangent to the face."""
        return self.project(x + v, face, None if inverse_weights is None else 1 / inverse_weights)[
            0
        ]

    def inward(self, face: Face, v: Array) -> Array:
        """A step near v that keeps almost, but not quite, to the face."""
        along = self.tangent(face, v)
        return along + INWARD * (v - along)

    def settle(self, x: Array, v: Array, scales: Array) -> Array:
        """A feasible point that a step v from x leads to, for variables of these scales."""
        return self.project(x + v, self.no_face(x), scales**-2 if self.rescalable else None)[0]

    def preconditioner(self, face: Face, scales: Array) -> Linear:
        """From a gradient to the step within the face that it asks of variables of these scales."""
        inverse_weights = scales**2
        return lambda gradient: self.tangent(
            face, inverse_weights * self.reduced(face, gradient, inverse_weights), inverse_weights
        )

    def restrict(
        self, face: Face, x: Array, gradient: Array, H: Linear, scales: Array, distance: Array
    ) -> tuple[Linear, Linear, Array]:
        """The Hessian, the preconditioner and the gradient on the flat part of the set around x."""

        def reduced(v: Array) -> Array:
            return self.reduced(face, v, scales**2)

        def product(v: Array) -> Array:
            return reduced(
                jax.jvp(lambda x, u: self.full_gradient(face, x, u), (x, v), (v, H(v)))[1]
            )

        return (
            product,
            self.preconditioner(face, scales),
            reduced(self.full_gradient(face, x, gradient)),
        )

    def proximal_step(self, x: Array, gradient: Array, step: Array, face: Face) -> Array:
        """From x to the proximal point of x − step·gradient. `face` is that of a like step."""
        v = -step * gradient
        return self.proximal(x + v, face, step)[0] - x if self.constrained else v

    def slide(self, x: Array, v: Array, face: Face) -> Array:
        """What the set leaves of the step v from x."""
        return self.project(x + v, face)[0] - x if self.constrained else v

    def extent(self, x: Array) -> tuple[Array, Array]:
        """The centre and the rough size of the set, for drawing starts."""
        return jnp.zeros_like(x), jnp.ones_like(x)

    def slacks(self, x: Array) -> Array:
        """bᵢ − ⟨aᵢ, x⟩ for each inequality, and exactly zero where it is active."""
        return x[:0]

    def rates(self, d: Array) -> Array:
        """⟨aᵢ, d⟩ for each inequality."""
        return d[:0]

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        """Step 4 of Algorithm 2: the cap ε on the boost from y, and 0 unless I(y) ⊆ I(x).

        Only rows that d = y − x approaches can block. The paper's formula counts the rows that
        d leaves behind too, and `as_printed` does the same.
        """
        rates = self.rates(y - x)
        rates = jnp.where(self.slacks(x) > 0, jnp.abs(rates) if as_printed else rates, 0)
        return reach(self.slacks(y), rates)


def reach(slacks: Array, rates: Array) -> Array:
    """The largest t with t·rates ≤ slacks."""
    rates = jnp.where(jnp.isfinite(slacks), rates, 0)
    slacks = jnp.where(rates > 0, slacks, 0)
    return jnp.min(ratio(slacks, rates, jnp.inf), initial=jnp.inf)


class Constraints(Module, abc.ABC):
    """A feasible set as the user states it."""

    @abc.abstractmethod
    def bind(self, layout: Layout) -> Region:
        """Check the set against the shape of x, and restate it for the flat vector."""
