"""The outer rule of the method of multipliers, after Algencan (Birgin and Martínez, 2014).

φ is the objective, a row is a constraint, a kink is a nonsmooth term of either, and a descent is
an inner solve. The shift is Algencan's V, which measures infeasibility and complementarity. Unlike
Algencan's rule, this one does not clip the multipliers, may lower ρ, and may restore feasibility.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import ratio
from bssm_jax._base.pytree import select

FIRST_PENALTY = 1.5  # This first ρ is weak: φ can violate a row by most of the size of its terms.
LEAP = 10.0  # ρ grows by this factor after a descent that strayed, and falls by it after a jam.
_GROWTH = 3.0  # ρ grows by this factor after an update that made too little progress.
_PROGRESS = 0.25  # An update must cut the squared shift to this share. Algencan's τ is its root.


class Duals(NamedTuple):
    """What defines the augmented Lagrangian. A pair has one entry for rows and one for kinks."""

    multipliers: Array
    scales: Array  # scale/ρ is the inverse penalty μ. With 0, a row is out and a kink is exact.
    penalty: Array  # This is the pair of ρ, with no units. They are 0 until the method has begun.
    squared_shift: Array  # This pair is ‖V‖² = ascent/ρ at the last update, or ∞ if there was none.
    restoring: Array  # φ is left out, so that the descent minimises the violation alone.


class Outcome(NamedTuple):
    """How a descent of the augmented Lagrangian came out."""

    multipliers: Array  # These are the first-order estimates: λ + t/μ, projected on the dual sets.
    ascent: Array  # Taking them adds about this pair of amounts to the dual function.
    met: Array | bool = False  # This pair says whether the errors are as small as can be.
    finished: Array | bool = True  # It came near enough to a minimum.
    strayed: Array | bool = False  # It left the region in which the penalty can hold it.
    jammed: Array | bool = False  # ρ is so large that it cannot slide along its rows and kinks.
    restores: Array | bool = False  # No ρ would make it feasible, so the next leaves φ out.


def lags(duals: Duals, ascent: Array, share: float = _PROGRESS) -> Array:
    """For the rows and the kinks, whether their shift matters and has not fallen enough."""
    return _matters(ascent) & (ratio(ascent, duals.penalty) > share * duals.squared_shift)


def _matters(ascent: Array) -> Array:
    """Whether each of the pair holds a tenth of the dual ascent or more. A NaN counts as more."""
    return ~(LEAP * ascent < jnp.sum(ascent))


def relaxed(penalty: Array) -> Array:
    """ρ for a warm start. It is lowered, so that its increases do not add up over many solves."""
    return jnp.maximum(penalty / _GROWTH, FIRST_PENALTY / LEAP**2)


def update(duals: Duals, descent: Outcome) -> Duals:
    """The multipliers and the penalty parameters for the next descent.

    The first of these that applies sets ρ: a restoration has ended, the descent strayed, it jammed,
    or the shift fell too slowly. Otherwise ρ stays.
    """
    rho, ascent = duals.penalty, descent.ascent

    # Only a descent that has finished says anything about the multipliers.
    accepted = descent.finished & jnp.logical_not(descent.strayed)
    multipliers = jnp.where(accepted, descent.multipliers, duals.multipliers)
    squared_shift = jnp.where(accepted, ratio(ascent, rho), duals.squared_shift)

    # What is already met can neither lag nor outweigh the other of the pair.
    slow = accepted & lags(duals, jnp.where(descent.met, 0, ascent))
    penalty = jnp.where(slow, _GROWTH * rho, rho)
    penalty = jnp.where(descent.jammed & _matters(ascent), rho / LEAP, penalty)
    penalty = jnp.where(descent.strayed & _matters(ascent), LEAP * rho, penalty)
    # The multipliers of a restoration know nothing of φ, and the ρ that led to it is far too large.
    restored = duals.restoring & jnp.logical_not(descent.restores)
    multipliers, penalty = select(
        restored, (0 * multipliers, jnp.sqrt(rho)), (multipliers, penalty)
    )

    # After a leap of ρ, or at either end of a restoration, there is no shift to compare with.
    afresh = descent.strayed | descent.jammed | (descent.restores != duals.restoring)
    squared_shift = jnp.where(afresh, jnp.inf, squared_shift)
    return Duals(multipliers, duals.scales, penalty, squared_shift, jnp.asarray(descent.restores))
