"""The outer rule of the method of multipliers, after Algencan (Birgin and Martínez, 2014).

φ is the objective, a row is a constraint, and a kink is a nonsmooth term of either. Unlike that of
Algencan, this rule does not clip the multipliers, may lower ρ, and may restore feasibility.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import ratio
from bssm_jax._base.pytree import select

FIRST_PENALTY = 1.5  # It lets φ pull x off a row by most of the row's size.
LEAP = 10.0  # ρ grows by this factor after a descent that strayed, and falls by it after a jam.
_GROWTH = 3.0  # It grows by this one after an update that made too little progress.
_PROGRESS = 0.25  # An update must cut the squared shift to this share. Algencan's τ is its root.


class Duals(NamedTuple):
    """What defines the augmented Lagrangian. A pair has one entry for rows and one for kinks."""

    multipliers: Array
    scales: Array  # An entry has μ = scale/ρ. With 0, a row is left out and a kink is as written.
    penalty: Array  # This is the pair of ρ, with no units. They are 0 until the method has begun.
    squared_shift: Array  # The last update had this pair of Algencan's ‖V‖², or dual ascent over ρ.
    restoring: Array  # φ is left out, so that the descent minimises the violation alone.


class Outcome(NamedTuple):
    """How a descent of the augmented Lagrangian came out."""

    multipliers: Array  # These are the projections of λ + t/μ, for its last residuals t.
    ascent: Array  # Taking them adds about this pair of amounts to the dual function.
    met: Array | bool = False  # This pair says whether the errors are as small as can be.
    finished: Array | bool = True  # It came near enough to a minimum.
    strayed: Array | bool = False  # It left the region in which the penalty can hold it.
    jammed: Array | bool = False  # It keeps to its rows and kinks, and cannot slide along them.
    futile: Array | bool = False  # Its violation stays, although φ has ceased to count.


def lags(duals: Duals, ascent: Array, share: float = _PROGRESS) -> Array:
    """For the rows and the kinks, whether their shift matters and has not fallen enough."""
    return _matters(ascent) & (ratio(ascent, duals.penalty) > share * duals.squared_shift)


def _matters(ascent: Array) -> Array:
    """Whether each of the pair holds a tenth of the dual ascent or more. A NaN counts as more."""
    return ~(LEAP * ascent < jnp.sum(ascent))


def relaxed(penalty: Array) -> Array:
    """ρ for the next problem of a sequence. It must fall, or it would only ever grow."""
    return jnp.maximum(penalty / _GROWTH, FIRST_PENALTY / LEAP**2)


def update(duals: Duals, descent: Outcome) -> Duals:
    """The multipliers and the penalty parameters for the next descent."""
    rho, ascent = duals.penalty, descent.ascent

    # Only a descent that has finished says anything about the multipliers.
    accepted = descent.finished & jnp.logical_not(descent.strayed)
    multipliers = jnp.where(accepted, descent.multipliers, duals.multipliers)
    shift = jnp.where(accepted, ratio(ascent, rho), duals.squared_shift)

    # What is already met can neither lag nor outweigh the other of the pair.
    slow = accepted & lags(duals, jnp.where(descent.met, 0, ascent))
    penalty = jnp.where(slow, _GROWTH * rho, rho)
    penalty = jnp.where(descent.jammed & _matters(ascent), rho / LEAP, penalty)
    penalty = jnp.where(descent.strayed & _matters(ascent), LEAP * rho, penalty)
    # A restoration leaves no multipliers. The ρ that was futile is far more than is now needed.
    restored = duals.restoring & jnp.logical_not(descent.futile)
    multipliers, penalty = select(
        restored, (0 * multipliers, jnp.sqrt(rho)), (multipliers, penalty)
    )

    # After a failure, or a change of phase, there is no last update to compare with.
    afresh = descent.strayed | descent.jammed | (descent.futile != duals.restoring)
    shift = jnp.where(afresh, jnp.inf, shift)
    return Duals(multipliers, duals.scales, penalty, shift, restoring=jnp.asarray(descent.futile))
