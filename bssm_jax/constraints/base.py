"""What the solver needs from a feasible set or a penalty."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import length, magnitude, ratio
from bssm_jax._base.pytree import Layout, Module
from bssm_jax.constraints.active import Active

Face = Any
"""A region's record of which constraints held the last projection. It warm-starts the next."""

Linear = Callable[[Array], Array]

INWARD = 0.01
"""The share of a probe that may leave the face, to see the kinks of h that lie on the boundary."""


class Region(Module, abc.ABC):
    """A closed convex set of flat vectors, and a convex penalty r on it.

    A set defines its projection and its faces, which are the first four methods. A penalty also
    defines the next three. The rest follow from those, and are there to be overridden by a region
    that has a cheaper or a more exact way.
    """

    constrained: ClassVar[bool] = True  # Only the whole space has no faces.
    opaque: ClassVar[bool] = False  # The faces are hidden, so that each point counts as one.
    polyhedral: ClassVar[bool] = False  # The faces are flat, and `project` takes weights.
    rescalable: ClassVar[bool] = False  # It costs a few passes over x, whatever the weights.
    separable: ClassVar[bool] = False  # Each variable is projected on its own.

    # The set.

    def no_face(self, x: Array) -> Face:
        """The face to begin with, in which no inequality is active."""
        return None

    @abc.abstractmethod
    def project(self, z: Array, face: Face, weights: Array | None = None) -> tuple[Array, Face]:
        """The point that minimises Σ weightsᵢ (yᵢ − zᵢ)², and its face. NaN if the set is empty."""

    @abc.abstractmethod
    def tangent(self, face: Face, v: Array, inverse_weights: Array | None = None) -> Array:
        """The part of a step that keeps to the face. The weights are those of `project`."""

    def slacks(self, x: Array) -> Array:
        """bᵢ − ⟨aᵢ, x⟩ for each linear inequality."""
        return x[:0]

    # The penalty.

    def penalty(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def proximal(
        self, z: Array, face: Face, step: Array, weights: Array | None = None
    ) -> tuple[Array, Face]:
        """`project`, with 2·step·r(y) added to what it minimises."""
        return self.project(z, face, weights)

    def penalty_gradient(self, face: Face, x: Array) -> Array:
        """The slope of r on the way from x to the face."""
        return jnp.zeros_like(x)

    # The derivative of a solution.

    def working_set(self, face: Face) -> Any:
        """What `active` must know of the last face of a run. It should be small."""
        return None

    def active(self, x: Array, gradient: Array, working_set: Any) -> Active | None:
        """What holds the solution x. With None, the derivative goes by the proximal point."""
        return None if self.constrained else Active.at_zero(jnp.ones(x.shape, bool), x)

    # What follows from them.

    @property
    def penalised(self) -> bool:
        return type(self).penalty is not Region.penalty

    def reduced(self, face: Face, gradient: Array, inverse_weights: Array | None = None) -> Array:
        """A gradient less its multipliers, which is the transpose of `tangent`."""
        return self.tangent(face, gradient)

    def repair(self, x: Array) -> Array:
        """Remove the rounding errors of a point that is feasible in exact arithmetic."""
        return self.project(x, self.no_face(x))[0]

    def rounding(self, x: Array) -> Array:
        """The length up to which a step from x may be no more than the projection's error."""
        return jnp.zeros((), x.dtype)

    def slack_rounding(self, x: Array) -> Array:
        """The same for the slack of each inequality."""
        return self.rounding(x)

    def cost_of_rounding(self, face: Face, x: Array, gradient: Array) -> Array | float:
        """The change in φ that the multipliers make of terms that cancel in the face's rows."""
        return 0

    def units(self, x: Array) -> Array:
        """The scales of the variables that the set suggests. The least is 1."""
        return jnp.ones_like(x)

    def metric(self, scales: Array) -> Array | None:
        """The scales, no larger than these, in whose norm to project. None is the Euclidean one."""
        return scales if self.rescalable else None

    def inverse_weights(self, face: Face, asked: Array | None) -> Array | None:
        """Those by which `tangent` goes, if it is given these."""
        return asked

    def presses(self, x: Array, gradient: Array) -> Array:
        """Whether each entry of a gradient presses x against a bound."""
        z = x - gradient * ratio(jnp.maximum(length(x), 1), magnitude(gradient))
        return (self.repair(z) == x) & (z != x)

    def unblocked(self, x: Array, gradient: Array) -> Array:
        """A gradient less the entries that press x against a bound, if any is left.

        Those may be of any size, and so must not set the length of a step.
        """
        free = jnp.where(self.presses(x, gradient), 0, gradient)
        return jnp.where(jnp.any(free != 0), free, gradient)

    def proximal_step(
        self, x: Array, gradient: Array, step: Array, face: Face, scales: Array | None = None
    ) -> Array:
        """From x to the proximal point of x − step·gradient. `face` is that of a like step.

        With scales, that is in the variables of `metric`.
        """
        metric = None if scales is None else self.metric(scales)
        v, weights = -step * gradient, None if metric is None else metric**-2
        v = v if weights is None else v / weights
        return self.proximal(x + v, face, step, weights)[0] - x if self.constrained else v

    def steady(self, x: Array, y: Array, face: Face) -> Array:
        """The projection y, less any rounding error by which it differs from x across the face."""
        return y

    def advance(self, x: Array, v: Array, face: Face, inverse_weights: Array | None) -> Array:
        """A feasible point that is x + v if that is feasible. v is tangent to the face."""
        weights = None if inverse_weights is None else 1 / inverse_weights
        return self.project(x + v, face, weights)[0]

    def settle(self, x: Array, v: Array, scales: Array) -> Array:
        """The same for any step v, and variables of these scales."""
        return self.project(x + v, self.no_face(x), scales**-2 if self.rescalable else None)[0]

    def inward(self, face: Face, v: Array) -> Array:
        """A step near v that keeps almost, but not quite, to the face."""
        along = self.tangent(face, v)
        return along + INWARD * (v - along)

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        """Step 4 of Algorithm 2: the cap ε on the boost from y, and 0 unless I(y) ⊆ I(x).

        Only rows that d = y − x approaches can block. The paper's formula counts the rows that
        d leaves behind too, and `as_printed` does the same.
        """
        before, rates = slacks_and_rates(self, x, y - x)
        rates = jnp.where(before > 0, jnp.abs(rates) if as_printed else rates, 0)
        return reach(_clear_slacks(self, y), rates)


class Whole(Region):
    """The whole space, with no penalty."""

    constrained: ClassVar[bool] = False
    polyhedral: ClassVar[bool] = True
    rescalable: ClassVar[bool] = True

    def project(self, z: Array, face: Face, weights: Array | None = None) -> tuple[Array, Face]:
        return z, face

    def tangent(self, face: Face, v: Array, inverse_weights: Array | None = None) -> Array:
        return v


def slacks_and_rates(region: Region, x: Array, d: Array) -> tuple[Array, Array]:
    """The slacks at x, and how fast d uses each up."""
    return _clear_slacks(region, x), jax.jvp(region.slacks, (x,), (-d,))[1]


def _clear_slacks(region: Region, x: Array) -> Array:
    """The slacks at x, with those that are only rounding as zero."""
    slacks = region.slacks(x)
    return jnp.where(
        slacks > 4 * jnp.broadcast_to(region.slack_rounding(x), slacks.shape), slacks, 0
    )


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
