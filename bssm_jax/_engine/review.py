"""The review of a run with multipliers, after the check of its augmented Lagrangian.

It measures the conditions of optimality, which are the evidence for a status. Should the run go
on, it tells the outer rule how the descent came out, and renews the scales of the blocks.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import kkt, multipliers, outer
from bssm_jax._engine.kkt import Residuals
from bssm_jax._engine.multipliers import FUNNEL, INEXACT, PATIENCE
from bssm_jax._engine.outer import FIRST_PENALTY, LEAP, Duals, Outcome
from bssm_jax._engine.state import PAUSED, UPDATE, Accepted, Check, Run
from bssm_jax._engine.task import FINER, Task
from bssm_jax._engine.terminate import Evidence

_ROUGH = 0.03  # A residual under this share of its terms is roughly zero.
_MOST_DECISIONS = 200


def revise(task: Task, before: Run, check: Check) -> tuple[Run, Evidence]:
    """The run, ready to go on, and the evidence. `before` is that run before its check."""
    run, go = check.run, _needs_measuring(task, before, check)
    newton = None if check.newton is None else jnp.where(check.ended, check.newton, 0)
    measured = lax.optimization_barrier(kkt.measure(task, run, newton, go))
    seen = _evidence(task, before, check, measured)
    outcome = _outcome(task, before, check, measured, seen)

    # Kinks alone are taken as written for as long as they do not stop the run.
    held = check.ended & ((seen.stationarity > 1) | run.point.parts.tied)
    begins = ~run.outer.begun & (held | multipliers.is_held_by_kinks(run) | bool(task.model.rows))
    run, seen, outcome, begins, go = lax.optimization_barrier((run, seen, outcome, begins, go))
    if newton is not None:  # Values cannot tell of so small a gain, so the step is taken on trust.
        trusted = check.ended & (jnp.abs(dot(run.point.gradient, newton)) <= LEAP * run.point.noise)
        trusted &= run.length(newton) < FINER * run.sizes.size
        stepped = task.region.repair(run.point.x + newton)
        run = run._replace(trial=jnp.where(trusted, stepped, run.trial))
        outcome = select(trusted, outcome._replace(multipliers=measured.multipliers), outcome)
    onward = _onward(task, run, measured, outcome, begins)
    after = select(outcome.strayed, _gone_back(run, outcome), onward)

    decisions = run.outer.decisions + (before.phase != PAUSED).astype(jnp.int32)
    rho, tiny = after.outer.duals.penalty, eps(run.point.x)
    stuck = jnp.any((rho * tiny > LEAP**2) | (rho < tiny)) | (decisions > _MOST_DECISIONS)
    seen = seen._replace(lower_point=seen.lower_point | begins | outcome.strayed, stuck=stuck)

    # A solution is reported with the multipliers by which it was judged.
    parts = run.point.parts._replace(multipliers=measured.multipliers)
    solution = run.point._replace(gradient=measured.gradient, parts=parts)
    point = select(outcome.strayed & ~seen.is_unbounded, after.point, solution)
    after = after._replace(point=point, nfev=run.nfev + measured.nfev)
    return select(
        go, (after.with_outer(decisions=decisions, updated=run.nit), seen), (run, check.evidence)
    )


def _needs_measuring(task: Task, before: Run, check: Check) -> Array:
    begun = before.outer.begun
    # Where φ as written is smooth, the check has said all that there is to say.
    plain = (check.evidence.stationarity <= 1) & check.smooth & ~before.point.parts.tied
    news = check.rescaled | (check.promise < jnp.inf) | multipliers.has_run_off(before, False)
    paused = (before.phase == PAUSED) & begun & news
    return (check.ended & (begun | ~plain)) | paused | (before.phase == UPDATE)


def _evidence(task: Task, before: Run, check: Check, measured: Residuals) -> Evidence:
    run, duals = check.run, check.run.outer.duals
    wanted, accepted = multipliers.wanted_errors(task, run), multipliers.accepted_errors(task, run)
    stationarity = jnp.maximum(measured.stationarity, FINER * measured.dual_gap) / wanted.gradient
    if not task.scheme.has_derivative:  # Its check combines gradients, as no single one is small.
        stationarity = jnp.where(duals.penalty[0] < LEAP**3, check.evidence.stationarity, jnp.inf)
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
        least_violation=duals.restoring
        & check.ended
        & (_ROUGH * measured.farkas < wanted.gradient),
        out_of_range=before.sizes.unbounded(run.point) & fell & ~duals.restoring,
        out_of_steps=check.evidence.out_of_steps,
    )


def _outcome(task: Task, before: Run, check: Check, measured: Residuals, seen: Evidence) -> Outcome:
    run, state, parts = check.run, check.run.outer, check.run.point.parts
    restoring, is_long = state.duals.restoring, check.promise < jnp.inf
    met, error = seen.complementarity <= 1, jnp.maximum(measured.row_error, measured.gap)
    due = jnp.where(is_long, check.promise <= FINER * jnp.sum(parts.ascent), before.phase == UPDATE)
    finished = state.begun & (check.ended | (due & ~met))

    lost = ~run.point.finite | before.sizes.unbounded(run.point)
    strayed = state.begun & (lost | (~restoring & _has_strayed(task, run, measured, finished)))
    crawls = is_long & ~finished & ~state.newton.leads & (error < INEXACT * measured.stationarity)
    jammed = state.begun & ~restoring & ((check.ended & met) | crawls)
    futile = (
        finished
        & (measured.pull < _ROUGH * jnp.clip(1 / measured.farkas, INEXACT, 1))
        & jnp.isinf(state.best.point.objective)
        & ~strayed
    )
    futile = jnp.where(restoring, ~check.ended & (measured.farkas < LEAP**3), futile)
    return Outcome(parts.multipliers, parts.ascent, finished, strayed, jammed, futile)


def _has_strayed(task: Task, run: Run, measured: Residuals, finished: Array) -> Array:
    """Whether too small a penalty has let the descent go where a larger one would not have."""
    state, count = run.outer, task.model.row_count
    # At a feasible point the augmented Lagrangian is at most φ, whatever the multipliers. So a
    # descent that ends above that is in a higher basin.
    terms = dot(jnp.abs(state.best.point.parts.multipliers[:count]), measured.units.errors[:count])
    margin = multipliers.accepted_errors(task, run).gap * (measured.units.objective + terms)
    higher = run.point.fun > state.best.point.objective + margin + LEAP * run.point.noise
    strayed = (finished & higher) | multipliers.has_drifted(run)
    if task.model.rows is None:
        return strayed
    # A run that falls to where a row is flat is far from it beside the terms that are left there.
    # One that runs off is far from it beside the terms that it had when it was last accepted.
    now, then = (
        task.model.rows.bounds.excess(values)
        for values in (measured.values, state.accepted.point.parts.values)
    )
    own, former = (task.model.row_error(abs(now), u.errors) for u in (measured.units, state.units))
    solved = finished & (measured.stationarity < _ROUGH)
    far = jnp.where(solved, jnp.maximum(own, former) > FUNNEL, (former > 1) & (own > _ROUGH))
    weights = ratio(1, state.duals.scales[:count])
    worse = dot(now, weights * now) > (1 + eps(now) ** 0.5) * dot(then, weights * then)
    return strayed | (far & worse)


def _onward(task: Task, run: Run, measured: Residuals, outcome: Outcome, begins: Array) -> Run:
    """The run with its next multipliers and scales, and with its point accepted."""
    state, duals = run.outer, run.outer.duals
    first = duals._replace(multipliers=outcome.multipliers, penalty=duals.penalty + FIRST_PENALTY)
    # A descent that could take no step at all says nothing against the penalty.
    duals = duals._replace(shift=jnp.where(run.nit > state.updated, duals.shift, jnp.inf))
    duals = select(begins, first, outer.update(duals, outcome))
    duals = _rescaled(task, duals, measured)
    changes = outcome.finished | outcome.jammed | (outcome.futile != state.duals.restoring)
    changes |= jnp.any(duals.scales != state.duals.scales)
    accepted = Accepted(run.point, run.scales, run.sizes, duals, measured.row_error)
    feasible = measured.violation <= multipliers.accepted_errors(task, run).rows
    best = select(
        feasible & (run.point.objective < state.best.point.objective), accepted, state.best
    )
    run = run.with_outer(duals=duals, units=measured.units, accepted=accepted, best=best)
    run = run._replace(pause=jnp.where(begins & task.model.has_kinks, 0, run.pause))
    return select(changes, run.afresh(run.trial), run)


def _rescaled(task: Task, duals: Duals, measured: Residuals) -> Duals:
    """Row i gets the penalty ρP/Tᵢ², where P is the size of φ and Tᵢ that of the row.

    A kink gets ρ/Tᵢ, if it is convex here. So rescaling a variable, a row or φ changes nothing.
    """
    sizes, is_row = measured.units.blocks, task.model.is_row
    scales = jnp.where(
        is_row, sizes / measured.units.objective, jnp.where(measured.convex, 1, 0 * sizes)
    )
    scales *= sizes
    both = jnp.stack([is_row, ~is_row]) & ((scales > 0) & (duals.scales > 0))[None]
    logs = jnp.where(both, jnp.log(ratio(scales, duals.scales, 1))[None], 0)
    count = jnp.sum(both, 1, dtype=logs.dtype)
    # A new scale undoes what the descent has gained, so small differences are let be.
    stale = ratio(jnp.sum(logs**4, 1), count) > math.log(LEAP) ** 4
    scales = jnp.where(jnp.where(is_row, *stale) | ~both.any(0), scales, duals.scales)
    change = jnp.exp(jnp.where(stale, ratio(jnp.sum(logs, 1), count), 0))
    # New scales must not add to a penalty that failures have raised.
    rho = duals.penalty
    rho = jnp.clip(change * rho, jnp.minimum(rho, FIRST_PENALTY), rho)
    return duals._replace(scales=scales, penalty=rho, shift=duals.shift / change)


def _gone_back(run: Run, outcome: Outcome) -> Run:
    """Drop a descent that has strayed, and try again from the last point that was accepted.

    From a basin above the best feasible point, the run goes back to that one.
    """
    state = run.outer
    higher = run.point.finite & (run.point.fun > state.best.point.objective)
    last = select(higher, state.best, state.accepted)
    # Where φ fell by far more than the penalty charged for it, one leap would not be enough.
    fall, charge = last.point.objective - run.point.objective, run.point.fun - run.point.objective
    duals = outer.update(last.duals, outcome)
    duals = select((charge > 0) & (fall > LEAP * charge), outer.update(duals, outcome), duals)
    last = last._replace(duals=duals)
    best = select(last.point.objective == state.best.point.objective, last, state.best)
    back = run._replace(point=last.point, scales=last.scales, sizes=last.sizes)
    return back.with_outer(duals=last.duals, accepted=last, best=best).afresh(last.point.x)
