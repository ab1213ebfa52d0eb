"""Where a run with multipliers goes on from after its review, and with what function."""

import math

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot, geometric_mean, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import multipliers, outer
from bssm_jax._engine import newton as newton_steps
from bssm_jax._engine.kkt import Residuals
from bssm_jax._engine.multipliers import STIFF
from bssm_jax._engine.outer import FIRST_PENALTY, LEAP, Duals, Outcome
from bssm_jax._engine.sizes import FINER, SLACK
from bssm_jax._engine.state import Accepted, Run
from bssm_jax._engine.task import Task
from bssm_jax._engine.units import FLOOR


def onward(
    task: Task, run: Run, measured: Residuals, outcome: Outcome, begins: Array, newton: Array | None
) -> Run:
    """The run with its point accepted, and with its next multipliers and scales."""
    state, old = run.outer, run.outer.duals
    if newton is not None:
        run, outcome = _refined(task, run, measured, outcome, newton)
    # A descent that rounding has kept from any step says nothing against the penalty.
    allowed = multipliers.accepted_errors(task, run)
    frozen = (run.nit == state.updated) & (measured.error < allowed.gradient)
    old = old._replace(squared_shift=jnp.where(frozen, jnp.inf, old.squared_shift))
    first = old._replace(multipliers=outcome.multipliers, penalty=old.penalty + FIRST_PENALTY)
    duals = select(begins, first, outer.update(old, outcome))
    # A long descent must be let finish. New scales would have it chase a moving target.
    may_change = begins | outcome.finished | (run.nit < 2 * newton_steps.LONG)
    duals = select(may_change, _rescaled(task, duals, measured), duals)
    changes = outcome.finished | outcome.jammed | (outcome.restores != old.restoring)
    changes |= jnp.any(duals.scales != old.scales)

    accepted = Accepted(run.point, run.scales, run.sizes, duals, measured.row_error)
    feasible = measured.violation <= allowed.rows
    is_best = feasible & (run.point.objective < state.best.point.objective)
    best = select(is_best, accepted, state.best)
    run = run.with_outer(duals=duals, units=measured.units, accepted=accepted, best=best)
    run = run._replace(pause=jnp.where(begins & task.model.has_kinks, 0, run.pause))
    if task.model.rows:
        run = run._replace(trial=_off_flat_rows(task, run, measured, outcome, old))
    return select(changes, run.afresh(run.trial), run)


def _off_flat_rows(
    task: Task, run: Run, measured: Residuals, outcome: Outcome, duals: Duals
) -> Array:
    """The next trial. If the rows stay violated, it leaves the places where they may be flat.

    The row t ≤ L² is flat at L = 0, so no penalty pulls L from there once φ has driven it to 0.
    """
    region, x, reach = task.region, run.point.x, measured.reach
    moves = outcome.restores & ~duals.restoring
    step = jnp.where(moves & (jnp.abs(x) < FLOOR * reach), jnp.sign(measured.slopes) * reach, 0)
    if region.constrained and region.polyhedral:
        # From a little inside the bounds that hold x, a descent can tell whether they should.
        is_far = outcome.finished & (measured.violation > FINER) & (duals.penalty[0] > STIFF)
        moves |= is_far & ~duals.restoring
        v = jnp.where(region.repair(x + reach) > x, reach, -reach)
        step += region.inward(run.face, v) - region.tangent(run.face, v)
    return jnp.where(moves, region.settle(x, step, jnp.ones_like(x)), run.trial)


def _refined(
    task: Task, run: Run, measured: Residuals, outcome: Outcome, newton: Array
) -> tuple[Run, Outcome]:
    """Take on trust a short Newton step whose gain is too small for values to show."""
    point, size = run.point, run.length(newton)
    trusted = jnp.abs(dot(point.gradient, newton)) <= SLACK * point.noise
    trusted &= (size > 0) & (size < FINER * run.sizes.size)
    scales = jnp.ones_like(newton) if run.scales is None else run.scales
    refined = (
        run._replace(trial=task.region.settle(point.x, newton, scales)),
        outcome._replace(multipliers=measured.multipliers),
    )
    return select(trusted, refined, (run, outcome))


def _scales(task: Task, measured: Residuals) -> Array:
    """Row i gets the penalty ρP/Tᵢ², where P is the size of φ and Tᵢ that of the row.

    A kink gets ρ/Tᵢ, if it is convex here. So rescaling a variable, a row or φ changes nothing.
    """
    sizes = task.model.widened(measured.units.blocks)
    convex = measured.convex.astype(sizes.dtype)
    return sizes * jnp.where(task.model.is_row, sizes / measured.units.objective, convex)


def is_unfit(task: Task, run: Run, measured: Residuals) -> Array:
    """Whether the scales that the run has gone by are far from those that were measured."""
    change = ratio(_scales(task, measured), run.outer.duals.scales)
    logs = jnp.log(jnp.where(change > 0, change, 1))
    return jnp.mean(logs**2, where=change > 0) > math.log(STIFF) ** 2


def _rescaled(task: Task, duals: Duals, measured: Residuals) -> Duals:
    scales, is_row = _scales(task, measured), task.model.is_row
    known = (scales > 0) & (duals.scales > 0)
    kinds = jnp.stack([known & is_row, known & ~is_row]).astype(scales.dtype)
    logs, counts = jnp.log(jnp.where(known, ratio(scales, duals.scales), 1)), jnp.sum(kinds, 1)
    # New scales undo what the descent has gained, so those that are not far off are kept.
    stale = ratio(dot(kinds, logs**4), counts) > math.log(LEAP) ** 4
    scales = jnp.where(known & ~jnp.where(is_row, stale[0], stale[1]), duals.scales, scales)
    # They must not add to a penalty that failures have raised.
    change, rho = jnp.exp(jnp.where(stale, ratio(dot(kinds, logs), counts), 0)), duals.penalty
    rho = jnp.clip(change * rho, jnp.minimum(rho, FIRST_PENALTY), rho)
    return duals._replace(scales=scales, penalty=rho, squared_shift=duals.squared_shift / change)


def gone_back(task: Task, run: Run, measured: Residuals, outcome: Outcome) -> Run:
    """Drop a descent that has strayed, and try again from the last point that was accepted.

    From a basin above the best feasible point, the run goes back to that one.
    """
    state, point = run.outer, run.point
    higher = point.finite & (point.fun > state.best.point.objective)
    last = select(higher, state.best, state.accepted)
    # Where φ fell by far more than the penalty charged for it, one leap would not be enough.
    fall, charge = last.point.objective - point.objective, point.fun - point.objective
    duals = outer.update(last.duals, outcome)
    duals = select((charge > 0) & (fall > LEAP * charge), outer.update(duals, outcome), duals)
    # A start near zero understates the size of x, and then the descent has shown better scales.
    rescaled = _rescaled(task, duals, measured)
    change = ratio(task.model.mu(rescaled), task.model.mu(duals))[: task.model.row_count]
    has_grown = point.finite & (run.length(point.x) > LEAP * run.length(last.point.x))
    duals = select(has_grown & (geometric_mean(change, 1) < 1), rescaled, duals)
    last = last._replace(duals=duals)
    best = select(last.point.objective == state.best.point.objective, last, state.best)
    back = run._replace(point=last.point, scales=last.scales, sizes=last.sizes)
    return back.with_outer(duals=duals, accepted=last, best=best).afresh(last.point.x)
