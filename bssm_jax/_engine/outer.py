"""The outer rule of the method of multipliers, after Algencan (Birgin and Martínez, 2014)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import ratio

FIRST_PENALTY = 1.5  # It lets φ pull x off a row by most of the row's size.
LEAP = 10.0  # ρ grows by this after a failure, and falls by its square if it is too large.
_GROWTH = 3.0  # ρ grows by this after an update that made too little progress.
_PROGRESS = 0.25  # An update must cut the squared shift to this share.


class Duals(NamedTuple):
    """What defines the augmented Lagrangian. Vectors have an entry for each multiplier."""

    multipliers: Array
    scales: Array  # An entry's own penalty parameter is ρ over its scale.
    penalty: Array  # This is ρ, which has no units. It is 0 until the method has begun.
    restoring: Array  # φ is left out, so that the descent minimises the violation alone.
    shift: Array  # The last update had this squared shift: its dual ascent over ρ.

    @property
    def mu(self) -> Array:
        """1/ρ for each entry. Where it is 0, a row is left out and a kink is taken as written."""
        return ratio(self.scales, self.penalty)


class Outcome(NamedTuple):
    """How a descent of the augmented Lagrangian came out."""

    multipliers: Array  # These are the projections of λ + ρt at its last point.
    ascent: Array  # Taking them adds about this much to the dual function.
    finished: Array | bool = True  # It came near enough to a minimum.
    strayed: Array | bool = False  # It left the region in which the penalty can hold it.
    jammed: Array | bool = False  # It met its rows and kinks, and could not slide along them.
    futile: Array | bool = False  # Its violation stays, although φ has ceased to count.
    feasible: Array | bool = False


def is_progress(duals: Duals, ascent: Array) -> Array:
    return ratio(ascent, duals.penalty) < _PROGRESS * duals.shift


def update(duals: Duals, descent: Outcome) -> Duals:
    """The multipliers and the penalty parameter for the next descent."""
    # Only a descent that has finished says anything about the multipliers.
    accepted = descent.finished & jnp.logical_not(descent.strayed)
    multipliers = jnp.where(accepted, descent.multipliers, duals.multipliers)
    shift = jnp.where(accepted, ratio(descent.ascent, duals.penalty), duals.shift)

    # ρ stays as it is while the shift keeps halving.
    penalty = duals.penalty
    penalty = jnp.where(accepted & ~is_progress(duals, descent.ascent), _GROWTH * penalty, penalty)
    penalty = jnp.where(descent.jammed, duals.penalty / LEAP**2, penalty)
    penalty = jnp.where(descent.strayed, LEAP * duals.penalty, penalty)

    # A futile descent begins a phase of restoration, and a feasible point ends it.
    restoring = (duals.restoring | descent.futile) & jnp.logical_not(descent.feasible)
    afresh = descent.strayed | descent.jammed | (restoring != duals.restoring)
    return Duals(multipliers, duals.scales, penalty, restoring, jnp.where(afresh, jnp.inf, shift))
