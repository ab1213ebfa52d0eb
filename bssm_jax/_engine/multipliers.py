"""The method of multipliers inside the hot loop.

The outer rule is applied here for as long as the units of the blocks can be trusted, so that the
method keeps what it has learned. Otherwise the run leaves the loop for `review.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import eps, length, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import outer
from bssm_jax._engine.state import STOPPED, UPDATE, Run
from bssm_jax._engine.stopping import Step
from bssm_jax._engine.task import FINER, Task

FUNNEL = 0.3  # A descent that ends with a larger relative error in a row has strayed.
PATIENCE = 1000  # After so many iterations, a run settles for errors that it can accept.
INEXACT = 1e-3  # A descent has done enough once a step gains this share of the dual ascent.
_RETREAT, _MOST_RETREATS = 4, 48  # Backtracking outweighs advancing so much only on kinks.


class Tolerances(NamedTuple):
    rows: Array
    gap: Array
    gradient: Array


def accepted_errors(task: Task, run: Run) -> Tolerances:
    """The errors that a solution may have. A tolerance of the user's loosens them."""
    given = jnp.zeros_like(run.point.fun)
    if task.rtol is not None or task.atol is not None:
        reach = length(run.outer.units.variables)
        given = ratio(run.sizes.tolerance(task.rtol, task.atol), reach)
    rows, gap, gradient = (5e-5, 5e-4, 1e-3) if given.dtype == jnp.float32 else (5e-9, 5e-7, 1e-6)
    return Tolerances(*map(jnp.maximum, (rows, gap, gradient), (given, given, jnp.sqrt(given))))


def wanted_errors(task: Task, run: Run) -> Tolerances:
    """The errors to aim for, which are smaller for as long as that is cheap."""
    duals, accepted = run.outer.duals, accepted_errors(task, run)
    if task.rtol is not None or task.atol is not None:
        return accepted
    progress = outer.is_progress(duals, run.point.parts.ascent)
    # A larger penalty keeps closing the gap, but it magnifies rounding and slows the descents.
    early = (run.nit < PATIENCE) & (duals.penalty < eps(run.point.x) ** -0.5)
    return accepted._replace(
        rows=jnp.where(progress, FINER * accepted.rows, accepted.rows),
        gap=jnp.where(progress | early, FINER * accepted.gap, accepted.gap),
    )


def is_enough(run: Run, gain: Array | float) -> Array:
    """Whether a descent with so much left to gain has finished.

    An update may fall short only because its descent was cut short, so that goes on for a while.
    """
    ascent = run.point.parts.ascent
    share = jnp.where(outer.is_progress(run.outer.duals, ascent), INEXACT, INEXACT * FINER)
    return (ascent > 0) & (gain <= share.astype(ascent.dtype) * ascent)


def is_held_by_kinks(run: Run) -> Array:
    """Whether the kinks are still as written, and the searches keep backtracking from them."""
    return ~run.outer.begun & (run.outer.retreats > _MOST_RETREATS)


def has_run_off(run: Run, at_rest: Array) -> Array:
    """Whether the rows are far worse than when last accepted, or x has gone far for no gain."""
    state, point = run.outer, run.point
    funnel = jnp.maximum(FUNNEL, 2 * state.accepted.row_error)
    far = FUNNEL * length(point.x) > length(state.units.variables)
    drifted = far & (point.objective > state.best.objective) & (point.parts.row_error == 0)
    # A descent that is still under way gets more room.
    outside = point.parts.row_error > jnp.where(at_rest, funnel, outer.LEAP * FUNNEL)
    return state.begun & ~state.duals.restoring & (outside | drifted)


def renew(task: Task, run: Run, step: Step, slope: Array) -> tuple[Run, Array]:
    """After a trip, whose line had this slope: the run, and whether its multipliers are new."""
    state, parts, wanted = run.outer, run.point.parts, wanted_errors(task, run)
    searched, stopped = step.searched & (run.phase <= STOPPED), run.phase == STOPPED
    unmet = (parts.row_error > wanted.rows) | (parts.gap > wanted.gap)
    # Where Newton steps do better, the slope of a step says little about what is left to gain.
    due = searched & unmet & is_enough(run, jnp.where(stopped, 0, -slope)) & ~state.newton.leads
    duals = outer.update(state.duals, outer.Outcome(parts.multipliers, parts.ascent))

    pace = state.newton.pace + jnp.where(searched, (-slope / 2 - state.newton.pace) / outer.LEAP, 0)
    run = run.with_outer(newton=state.newton._replace(pace=pace))
    leaves = due & (duals.penalty > outer.LEAP**2 * state.accepted.duals.penalty)
    leaves |= searched & has_run_off(run, due)
    if task.model.rows:
        leaves |= run.running & ~state.begun
    else:
        change = _RETREAT * step.retreated.astype(jnp.int32) - step.searched.astype(jnp.int32)
        run = run.with_outer(retreats=jnp.maximum(state.retreats + change, 0))
        leaves |= searched & is_held_by_kinks(run)
    # A run that has stopped is checked first, since it may only need new scales.
    kept, renews = run.enter_if(leaves & ~stopped, UPDATE), due & ~leaves
    return select(renews, run.with_outer(duals=duals).afresh(run.point.x), kept), renews
