"""The review of a run with multipliers, after the check of its augmented Lagrangian.

It measures the conditions of optimality, which are the evidence for a status. Should the run go
on, it tells the outer rule how the descent came out, and renews the scales of the blocks.
"""

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot, eps, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import kkt, multipliers, outer
from bssm_jax._engine.kkt import Residuals
from bssm_jax._engine.multipliers import FUNNEL, PATIENCE
from bssm_jax._engine.outer import FIRST_PENALTY, LEAP, Duals, Outcome
from bssm_jax._engine.state import DESCENDING, PAUSED, UPDATE, Accepted, Check, Run
from bssm_jax._engine.task import FINER, Task
from bssm_jax._engine.terminate import Evidence

_ROUGH = 0.03  # A descent is roughly solved once its gradient is this share of its terms.
_MOST_DECISIONS = 200


def revise(task: Task, before: Run, check: Check) -> tuple[Run, Evidence]:
    """The run, ready to go on, and the evidence. `before` is that run before its check."""
    run, go = check.run, _needs_measuring(task, before, check)
    newton = None if check.newton is None else jnp.where(check.ended, check.newton, 0)
    measured = kkt.measure(task, run, newton, go)
    run = run._replace(nfev=run.nfev + kkt.EVALUATIONS)
    seen = _evidence(task, before, check, measured)

    # The kinks are taken as written for as long as they do not stop the run.
    held = check.ended & ((seen.stationarity > 1) | run.point.parts.tied)
    begins = ~run.outer.begun & (held | multipliers.is_held_by_kinks(run) | bool(task.model.rows))
    outcome = _outcome(task, before, check, measured, seen)
    onward = _onward(task, run, measured, outcome, begins, begins | check.rescaled)
    after = select(outcome.strayed, _gone_back(run, outcome), onward)
    decisions = run.outer.decisions + (before.phase != PAUSED).astype(jnp.int32)
    stuck = (after.outer.duals.penalty * eps(run.point.x) > LEAP**2) | (decisions > _MOST_DECISIONS)
    stuck |= check.ended & run.outer.duals.restoring & ~outcome.feasible & (outcome.ascent == 0)
    seen = seen._replace(lower_point=seen.lower_point | begins | outcome.strayed, stuck=stuck)

    # A solution is reported with the multipliers by which it was judged.
    parts = run.point.parts._replace(multipliers=measured.multipliers)
    solution = run.point._replace(gradient=measured.gradient, parts=parts)
    point = select(outcome.strayed | seen.lower_point, after.point, solution)
    after = after._replace(point=select(seen.out_of_range & outcome.feasible, run.point, point))
    return select(go, (after.with_outer(decisions=decisions), seen), (check.run, check.evidence))


def _needs_measuring(task: Task, before: Run, check: Check) -> Array:
    """Where φ as written is smooth, the check has said all that there is to say."""
    begun = before.outer.begun
    plain = (check.evidence.stationarity <= 1) & check.smooth & ~before.point.parts.tied
    stale = begun & (check.rescaled | (check.promise < jnp.inf))
    paused = (before.phase == PAUSED) & (stale | (~begun & bool(task.model.rows)))
    return (check.ended & (begun | ~plain)) | paused | (before.phase == UPDATE)


def _evidence(task: Task, before: Run, check: Check, measured: Residuals) -> Evidence:
    run, duals = check.run, check.run.outer.duals
    wanted, accepted = multipliers.wanted_errors(task, run), multipliers.accepted_errors(task, run)
    stationarity = measured.stationarity / wanted.gradient
    if not task.scheme.has_derivative:  # Its check combines gradients, as no single one is small.
        stationarity = jnp.where(duals.penalty < LEAP**3, check.evidence.stationarity, jnp.inf)
    # A long run need not come to rest, if all that is left to gain is within its tolerance.
    negligible = check.promise <= FINER * accepted.gap * measured.units.objective
    at_rest = check.ended | ((run.nit >= PATIENCE) & negligible)
    level = run.outer.accepted.point.objective
    fell = run.point.finite & (run.point.objective < level - jnp.abs(level))
    return Evidence(
        stationarity=jnp.where(check.has_digits & ~duals.restoring, stationarity, jnp.inf),
        complementarity=jnp.maximum(measured.row_error / wanted.rows, measured.gap / wanted.gap),
        violation=measured.violation / accepted.rows,
        lower_point=~at_rest,
        least_violation=duals.restoring & check.ended & (measured.farkas < _ROUGH),
        out_of_range=before.sizes.unbounded(run.point) & fell & ~duals.restoring,
        out_of_steps=check.evidence.out_of_steps,
    )


def _outcome(task: Task, before: Run, check: Check, measured: Residuals, seen: Evidence) -> Outcome:
    run, state, parts = check.run, check.run.outer, check.run.point.parts
    due = jnp.where(check.promise < jnp.inf, multipliers.is_enough(run, check.promise), False)
    due |= (before.phase == UPDATE) & ~(check.promise < jnp.inf)
    finished = state.begun & (check.ended | (due & (seen.complementarity > 1)))
    solved = check.ended | (measured.stationarity < _ROUGH)

    # A run that falls to where a row is flat is far from it beside the terms that are left there.
    # One that runs off is far from it beside the terms that it had when it was last accepted.
    strayed = (solved & ~_is_within_funnel(run, measured)) | multipliers.has_run_off(run, finished)
    strayed &= (measured.violation > _ROUGH) | (parts.row_error == 0)
    strayed |= _is_above_best(task, run, measured) & (check.ended | (solved & finished))
    strayed &= ~state.duals.restoring
    lost = ~run.point.finite | before.sizes.unbounded(run.point)
    futile = finished & solved & (measured.farkas < _ROUGH) & jnp.isinf(state.best.objective)
    return Outcome(
        parts.multipliers,
        parts.ascent,
        finished,
        strayed=state.begun & (lost | (strayed & ~futile)),
        jammed=state.begun & check.ended & (seen.complementarity <= 1) & ~state.duals.restoring,
        futile=futile,
        feasible=jnp.asarray(seen.violation <= 1),
    )


def _is_within_funnel(run: Run, measured: Residuals) -> Array:
    """Whether the point is near enough to its rows to be accepted."""
    widest = jnp.maximum(FUNNEL, run.outer.accepted.row_error)
    return ~run.outer.begun | (measured.row_error <= widest)


def _is_above_best(task: Task, run: Run, measured: Residuals) -> Array:
    """Whether the descent is in a higher basin than a feasible point that is known.

    At a feasible point the augmented Lagrangian is at most φ, whatever the multipliers.
    """
    accepted, count, units = (
        multipliers.accepted_errors(task, run),
        task.model.row_count,
        measured.units,
    )
    terms = dot(jnp.abs(run.outer.best.parts.multipliers[:count]), units.errors[:count])
    margin = accepted.gap * (units.objective + terms) + LEAP * run.point.noise
    return run.point.fun > run.outer.best.objective + margin


def _onward(
    task: Task, run: Run, measured: Residuals, outcome: Outcome, begins: Array, stale: Array
) -> Run:
    """The run with its next multipliers and scales. A point far from its rows changes no scale."""
    state, good = run.outer, _is_within_funnel(run, measured)
    first = state.duals._replace(
        multipliers=outcome.multipliers, penalty=FIRST_PENALTY + 0 * outcome.ascent
    )
    duals = select(begins, first, outer.update(state.duals, outcome))
    changes = outcome.finished | stale | jnp.any(measured.convex != (duals.scales > 0))
    units = measured.units._replace(
        blocks=jnp.where(good, measured.units.blocks, state.units.blocks)
    )
    measured = measured._replace(units=units)
    duals = select(changes, _rescaled(task, duals, measured), duals)
    accepted = Accepted(run.point, run.scales, run.sizes, duals, measured.row_error)
    accepted = select(good, accepted, state.accepted._replace(duals=duals))
    is_best = outcome.feasible & (run.point.objective < state.best.objective)
    best = select(is_best, run.point, state.best)
    run = run.with_outer(duals=duals, units=units, accepted=accepted, best=best)
    run = run._replace(pause=jnp.where(begins & task.model.has_kinks, 0, run.pause))
    return select(changes, run.afresh(run.trial), run._replace(phase=jnp.int32(DESCENDING)))


def _rescaled(task: Task, duals: Duals, measured: Residuals) -> Duals:
    """Row i gets the penalty ρP/Tᵢ², where P is the size of φ and Tᵢ that of the row.

    A kink gets ρ/Tᵢ, if it is convex here. So rescaling a variable, a row or φ changes nothing.
    """
    sizes, objective = measured.units.blocks, measured.units.objective
    scales = sizes * jnp.where(
        task.model.is_row, sizes / objective, measured.convex.astype(sizes.dtype)
    )
    both = (scales > 0) & (duals.scales > 0)
    logs = jnp.log(jnp.where(both, ratio(scales, duals.scales), 1))
    change = jnp.exp(ratio(jnp.sum(logs), jnp.sum(both, dtype=logs.dtype)))
    # New scales must not add to a penalty that failures have raised.
    penalty = jnp.clip(
        change * duals.penalty, jnp.minimum(duals.penalty, FIRST_PENALTY), duals.penalty
    )
    return duals._replace(scales=scales, penalty=penalty, shift=duals.shift / change)


def _gone_back(run: Run, outcome: Outcome) -> Run:
    """Drop a descent that has strayed, and try again with a larger penalty.

    Too small a penalty lets a concave φ run off, or lets x fall to where a row is flat, or smooths
    away the basin that x was in.
    """
    state, accepted = run.outer, run.outer.accepted
    higher = run.point.finite & (run.point.fun > state.best.objective)
    point = select(higher, state.best, accepted.point)
    duals = outer.update(accepted.duals, outcome)
    back = run._replace(point=point, scales=accepted.scales, sizes=accepted.sizes)
    accepted = accepted._replace(point=point, duals=duals)
    return back.with_outer(duals=duals, accepted=accepted).afresh(point.x)
