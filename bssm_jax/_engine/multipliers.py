"""The method of multipliers inside the hot loop.

The outer rule is applied here for as long as the units of the blocks can be trusted, so that the
method keeps what it has learned. Otherwise the run leaves the loop for `review.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.kernels import computed_once
from bssm_jax._base.numerics import eps, length, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import newton, outer
from bssm_jax._engine.sizes import FINER
from bssm_jax._engine.state import PAUSED, STOPPED, UPDATE, Run
from bssm_jax._engine.stopping import Step
from bssm_jax._engine.task import Task

FUNNEL = 0.3  # A descent that ends with a larger relative error in a row has strayed.
PATIENCE = 1000  # After so many iterations, a run settles for errors that it can accept.
INEXACT = 1e-3  # A descent has done enough once a step gains this share of the dual ascent.
STIFF = outer.LEAP**2  # A ρ that has grown by so much is no longer a matter of tuning.
_STAGNANT = 0.8  # Updates that leave this share of the squared shift have met rounding.
_RETREAT, _MOST_RETREATS = 4, 48  # Backtracking outweighs advancing so much only on kinks.


class Tolerances(NamedTuple):
    rows: Array
    gap: Array
    gradient: Array


def accepted_errors(task: Task, run: Run) -> Tolerances:
    """The errors that a solution may have. A tolerance of the user's loosens them."""
    given = jnp.zeros_like(run.point.fun)
    if task.rtol is not None or task.atol is not None:
        given = ratio(run.sizes.tolerance(task.rtol, task.atol), run.outer.units.reach)
    rows, gap, gradient = (5e-5, 5e-4, 1e-3) if given.dtype == jnp.float32 else (5e-9, 5e-7, 1e-6)
    return Tolerances(*map(jnp.maximum, (rows, gap, gradient), (given, given, jnp.sqrt(given))))


def wanted_errors(task: Task, run: Run) -> Tolerances:
    """The errors to aim for, which are smaller for as long as that is cheap."""
    duals, accepted = run.outer.duals, accepted_errors(task, run)
    if task.rtol is not None or task.atol is not None:
        return accepted
    # Nothing is gained where rounding keeps one descent after another from taking a step.
    moves = (run.nit > run.outer.updated) | (run.outer.decisions < int(outer.LEAP))
    progress = moves & ~jnp.any(outer.lags(duals, run.point.parts.ascent, _STAGNANT))
    # A larger penalty keeps closing the gap, but it magnifies rounding and slows the descents.
    may_stiffen = moves & (duals.penalty[1] < eps(run.point.x) ** -0.5)
    is_cheap = (run.nit < PATIENCE) & (progress | may_stiffen)
    # A gradient that a large penalty has left is worth a few descents with a smaller one.
    stiff = (duals.penalty[0] > STIFF) & (run.outer.decisions < int(outer.LEAP))
    # An offset of x counts among the terms of a row, so a run is slow to accept the whole error.
    share = jnp.where(progress, FINER, jnp.where(moves & (run.nit < PATIENCE), 1 / outer.LEAP, 1))
    # Under a huge penalty, the pursuit of more digits would lose those that the run has.
    is_huge = duals.penalty[0] * eps(run.point.x) > 1
    wanted = Tolerances(
        rows=jnp.where(is_huge, accepted.rows, share * accepted.rows),
        gap=jnp.where(is_cheap, FINER * accepted.gap, accepted.gap),
        gradient=jnp.where(stiff, accepted.gradient / outer.LEAP, accepted.gradient),
    )
    # The run that gave a warm start has already settled for what it could reach at this point.
    return wanted if run.warm is None else select(run.is_warm & (run.nit == 0), accepted, wanted)


def are_met(task: Task, run: Run, rows: Array, gap: Array) -> Array:
    """For the rows and the kinks, whether their errors leave nothing to wish. Rows hold kinks."""
    accepted = accepted_errors(task, run)
    of_rows, of_kinks = rows <= FINER * accepted.rows, gap <= FINER * accepted.gap
    nested = task.model.in_objective.stop < task.model.size
    return jnp.stack([of_rows, of_kinks & of_rows if nested else of_kinks])


def is_held_by_kinks(run: Run) -> Array:
    """Whether the kinks are still as written, and the searches keep backtracking from them."""
    return ~run.outer.begun & (run.outer.retreats > _MOST_RETREATS)


def has_drifted(run: Run) -> Array:
    """Whether smoothing has led x far away for no gain."""
    state, point = run.outer, run.point
    size = run.length(state.units.largest) + state.accepted.sizes.size
    far = FUNNEL * run.length(point.x) > size
    # New scales may hide a drift, which then shows in the variables whose start gave them a size.
    sized = jnp.where(state.units.guessed, 0, point.x)
    far |= FUNNEL**2 * length(sized) > length(state.units.largest)
    return far & (point.objective > state.best.point.objective) & (point.parts.row_error == 0)


def has_run_off(run: Run, at_rest: Array | bool) -> Array:
    """Whether the point may have strayed. A descent that is under way gets more room."""
    state, error = run.outer, run.point.parts.row_error
    funnel = jnp.maximum(FUNNEL, 2 * state.accepted.row_error)
    outside = error > jnp.where(at_rest, funnel, outer.LEAP * funnel)
    return state.begun & ~state.duals.restoring & (outside | has_drifted(run))


def renew(task: Task, run: Run, step: Step, slope: Array) -> tuple[Run, Array]:
    """After a trip, whose line had this slope: the run, and whether its multipliers are new."""
    state, parts, wanted = run.outer, run.point.parts, wanted_errors(task, run)
    searched, stopped = step.searched & (run.phase <= STOPPED), run.phase == STOPPED
    unmet = (parts.row_error > wanted.rows) | (parts.gap > wanted.gap)
    # A descent that stops without a step must be checked, or its update would be made twice.
    # An update may lag only because its descent was cut short, so that goes on for a while.
    ascent, lags = jnp.sum(parts.ascent), outer.lags(state.duals, parts.ascent)
    enough = -slope <= INEXACT * jnp.where(lags[0], FINER * ascent, ascent)
    # Where Newton steps do better, the slope of a step says little about what is left to gain.
    due = computed_once(
        searched
        & unmet
        & (ascent > 0)
        & jnp.where(stopped, run.nit > state.updated, enough)
        & ~state.newton.leads
    )
    met = are_met(task, run, parts.row_error, parts.gap)
    outcome = outer.Outcome(parts.multipliers, parts.ascent, met, restores=state.duals.restoring)
    duals = outer.update(state.duals, outcome)

    run = newton.paced(run, searched, -slope / 2)
    # A ρ that has grown so far casts doubt on the scales of the rows, or is near its end.
    leaves = duals.penalty[0] > STIFF * state.accepted.duals.penalty[0]
    leaves = due & (leaves | (duals.penalty[1] * eps(slope) > 1))
    leaves |= due & has_run_off(run, True)
    run = run.enter_if(searched & ~stopped & has_run_off(run, False), PAUSED)
    if task.model.begins_at_once:
        leaves |= run.running & ~state.begun
    else:
        change = _RETREAT * step.retreated.astype(jnp.int32) - step.searched.astype(jnp.int32)
        run = run.with_outer(retreats=jnp.maximum(state.retreats + change, 0))
        leaves |= searched & is_held_by_kinks(run)
    # A run that has stopped is checked first, since it may only need new scales.
    leaves = computed_once(leaves)
    kept, renews = run.enter_if(leaves & ~stopped, UPDATE), due & ~leaves
    if run.warm is not None:  # The ρ of a warm start stays only for the check of the same problem.
        relaxes = step.first & run.is_warm & ~run.is_as_kept
        relaxed = state.duals._replace(penalty=outer.relaxed(state.duals.penalty))
        renews |= relaxes & state.begun
        duals = select(relaxes, relaxed, duals)
    renewed = run.with_outer(duals=duals, updated=run.nit).afresh(run.point.x)
    return select(renews, renewed, kept), renews
