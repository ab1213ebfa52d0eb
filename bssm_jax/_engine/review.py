"""The review of a run with multipliers, after the check of its augmented Lagrangian.

It measures the conditions of optimality, which are the evidence for a status, and finds how the
descent came out, which is what the outer rule goes by.
"""

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.kernels import computed_once
from bssm_jax._base.numerics import dot, eps, length, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import kkt, multipliers, resume
from bssm_jax._engine.kkt import Residuals
from bssm_jax._engine.multipliers import FUNNEL, INEXACT, PATIENCE, STIFF
from bssm_jax._engine.newton import LONG
from bssm_jax._engine.outer import LEAP, Outcome
from bssm_jax._engine.sizes import FINER, SLACK
from bssm_jax._engine.state import PAUSED, UPDATE, Check, Run
from bssm_jax._engine.task import Task
from bssm_jax._engine.terminate import Evidence

_ROUGH = 0.03  # A residual under this share of its terms is roughly zero.


def revise(task: Task, before: Run, check: Check) -> tuple[Run, Evidence]:
    """The run, ready to go on, and the evidence. `before` is that run before its check."""
    run, is_due = check.run, _needs_measuring(task, before, check)
    # A long run may be creeping into kinks as written. It is measured only to see if that is so.
    may_creep = (before.phase == PAUSED) & ~before.outer.begun & (run.nit >= LONG)
    go = computed_once(is_due | may_creep)
    newton = None if check.newton is None else jnp.where(check.ended, check.newton, 0)
    # Without the barriers, XLA copies these formulas into the kernel of every scalar of the state,
    # and takes twice as long to compile.
    measured = lax.optimization_barrier(kkt.measure(task, run, newton, go))
    seen = _evidence(task, before, check, measured)
    outcome = _outcome(task, before, check, measured, seen)
    begins = _begins(task, check, seen, may_creep & (measured.stationarity > _ROUGH))
    go &= is_due | begins
    run, seen, outcome, begins, go = lax.optimization_barrier((run, seen, outcome, begins, go))

    onward = resume.onward(task, run, measured, outcome, begins, newton)
    # The variable that has run off would hide the others from the search for a feasible point.
    goes_back = outcome.strayed | (measured.recedes & ~run.outer.duals.restoring)
    after = select(goes_back, resume.gone_back(task, run, measured, outcome), onward)
    decisions = run.outer.decisions + (before.phase != PAUSED).astype(jnp.int32)
    rho, tiny = after.outer.duals.penalty, eps(run.point.x)
    stuck = jnp.any((rho * tiny > STIFF) | (rho < tiny)) | (decisions > LONG)
    seen = seen._replace(lower_point=seen.lower_point | begins | outcome.strayed, stuck=stuck)

    # A solution is reported with the multipliers by which it was judged.
    parts = run.point.parts._replace(multipliers=measured.multipliers)
    solution = run.point._replace(gradient=measured.gradient, parts=parts)
    point = select(goes_back & ~seen.is_unbounded, after.point, solution)
    after = after._replace(point=point, nfev=run.nfev + measured.nfev)
    after = after.with_outer(decisions=decisions, updated=run.nit, recession=measured.recession)
    # A long run that meets its blocks may pass the tests well before it comes to rest.
    is_nearly_done = (run.nit >= PATIENCE) & (seen.complementarity <= 1)
    soon = jnp.minimum(after.pause, run.nit + LONG)
    after = after._replace(pause=jnp.where(is_nearly_done, soon, after.pause))
    if run.warm is not None:
        # A warm start has failed if its first descent strays, or if the units are far from its own.
        unfit = resume.is_unfit(task, run, measured) & (measured.error > _ROUGH)
        unfit |= measured.row_error > FUNNEL
        unfit = outcome.strayed | (unfit & ~run.outer.has_units & ~seen.is_optimal)
        after = after._replace(warm=run.warm._replace(is_used=run.is_warm & ~unfit))
    run = run._replace(nfev=jnp.where(may_creep, after.nfev, run.nfev))
    return select(go, (after, seen), (run, check.evidence))


def _needs_measuring(task: Task, before: Run, check: Check) -> Array:
    begun = before.outer.begun
    # Where φ as written is smooth, the check has said all that there is to say.
    plain = (check.evidence.stationarity <= 1) & check.smooth & ~before.point.parts.tied
    news = check.rescaled | (check.promise < jnp.inf) | multipliers.has_run_off(before, False)
    news = news if before.warm is None else news | (before.is_warm & ~before.outer.has_units)
    paused = (before.phase == PAUSED) & begun & news
    return (check.ended & (begun | ~plain)) | paused | (before.phase == UPDATE)


def _begins(task: Task, check: Check, seen: Evidence, creeps: Array) -> Array:
    """Most kinks stay as written until they stop the run, or keep its gradient from falling."""
    run, unsolved = check.run, (seen.stationarity > 1) | (seen.complementarity > 1)
    held = multipliers.is_held_by_kinks(run) | (check.ended & (unsolved | run.point.parts.tied))
    return ~run.outer.begun & (held | creeps | task.model.begins_at_once)


def _evidence(task: Task, before: Run, check: Check, measured: Residuals) -> Evidence:
    run, duals = check.run, check.run.outer.duals
    wanted, accepted = multipliers.wanted_errors(task, run), multipliers.accepted_errors(task, run)
    allowed = _ROUGH * jnp.sqrt(accepted.gap)
    stationarity = jnp.maximum(measured.stationarity / wanted.gradient, measured.dual_gap / allowed)
    rows = measured.row_error / wanted.rows
    if task.model.rows and task.rtol is None and task.atol is None:
        # Where the terms of a row cancel, an error that is small beside them may be much of φ.
        finest = measured.row_error / (FINER * accepted.rows)
        rows = jnp.maximum(rows, jnp.minimum(measured.row_gap / allowed, finest))
    if task.scheme.is_nonsmooth:  # Its check combines gradients, as no single one is small.
        is_soft = INEXACT * duals.penalty[0] < 1
        stationarity = jnp.where(is_soft, check.evidence.stationarity, jnp.inf)
    # A long run need not come to rest, if all that is left to gain is within its tolerance.
    negligible = check.promise <= FINER * accepted.gap * measured.units.objective
    at_rest = check.ended | (
        negligible & ((run.nit >= PATIENCE) | (check.promise <= run.point.noise))
    )
    level = run.outer.accepted.point.objective
    fell = run.point.finite & (run.point.objective < level - jnp.abs(level) - run.point.noise)
    # A variable that runs off inflates the usual sizes.
    fell &= (measured.bare_violation < _ROUGH) & ~duals.restoring
    certified = check.ended & (_ROUGH * measured.farkas < accepted.gradient)
    certified &= measured.stationarity < _ROUGH  # The sum may overlook variables that are still 0.
    return Evidence(
        stationarity=jnp.where(check.has_digits & ~duals.restoring, stationarity, jnp.inf),
        complementarity=jnp.maximum(rows, measured.gap / wanted.gap),
        violation=measured.violation / accepted.rows,
        lower_point=~at_rest,
        least_violation=duals.restoring & certified,
        out_of_range=_recedes(task, run, measured) | (before.sizes.unbounded(run.point) & fell),
        out_of_steps=check.evidence.out_of_steps,
    )


def _recedes(task: Task, run: Run, measured: Residuals) -> Array:
    """Whether there is a direction of recession, and no inflated size could hide a violation."""
    if task.model.rows is None:
        return measured.recedes
    # The sizes are those of the start, which may be far larger than the variables that stay behind.
    rest = length(jnp.where(measured.recession == 0, run.point.x, 0))
    share = jnp.clip(ratio(LEAP * rest, measured.units.reach), FINER, 1)
    is_met = measured.violation <= share * multipliers.accepted_errors(task, run).rows
    return (
        measured.recedes & run.outer.has_restarted & (is_met | (measured.bare_violation < _ROUGH))
    )


def _outcome(task: Task, before: Run, check: Check, measured: Residuals, seen: Evidence) -> Outcome:
    run, state, parts = check.run, check.run.outer, check.run.point.parts
    restoring, met = state.duals.restoring, seen.complementarity <= 1

    # In a long run, the Newton step says what the descent has left to gain.
    is_long = check.promise < jnp.inf
    due = jnp.where(is_long, check.promise <= FINER * jnp.sum(parts.ascent), before.phase == UPDATE)
    finished = state.begun & (check.ended | (due & ~met))

    # A restoration that has met its rows has arrived, however far it has come.
    has_arrived = restoring & (seen.violation <= 1) & (measured.bare_violation < _ROUGH)
    lost = ~run.point.finite | (before.sizes.unbounded(run.point) & ~has_arrived)
    strayed = state.begun & (lost | (~restoring & _has_strayed(task, run, measured, finished)))

    # The penalty is too large if the blocks are met far better than the gradient vanishes. Where
    # little is left to gain, it is enough that they are met better, and nearly.
    has_slowed = check.promise < FINER * measured.units.objective
    balanced = jnp.minimum(jnp.where(has_slowed, 1, INEXACT) * measured.stationarity, INEXACT)
    crawls = is_long & ~state.newton.leads & (measured.error < balanced)
    is_held = check.ended & (met | (measured.error < FINER * measured.stationarity))
    jammed = state.begun & ~restoring & (seen.stationarity > 1) & (is_held | crawls)

    # φ has ceased to count. It must be the smaller, the less the violation looks like a minimum.
    negligible = measured.objective < _ROUGH * jnp.clip(1 / measured.farkas, INEXACT, 1)
    restores = finished & negligible & jnp.isinf(state.best.point.objective) & ~strayed
    restores = jnp.where(restoring, ~check.ended & (INEXACT * measured.farkas < 1), restores)
    # Where φ recedes, all that is left to find is a feasible point.
    restores, strayed = restores | measured.recedes, strayed & ~measured.recedes
    each = multipliers.are_met(task, run, measured.row_error, measured.gap)
    finished |= jammed
    return Outcome(parts.multipliers, parts.ascent, each, finished, strayed, jammed, restores)


def _has_strayed(task: Task, run: Run, measured: Residuals, finished: Array) -> Array:
    """Whether too small a penalty has let the descent go where a larger one would not have."""
    state, count = run.outer, task.model.row_count
    duals, best = state.duals, state.best.point
    # At a feasible point the augmented Lagrangian is at most φ, whatever the multipliers. So a
    # descent that ends above that is in a higher basin.
    terms = dot(jnp.abs(best.parts.multipliers[:count]), measured.units.errors[:count])
    margin = multipliers.accepted_errors(task, run).gap * (measured.units.objective + terms)
    if task.model.rows:  # That point is feasible only to a tolerance, and is charged for the rest.
        left, mu = jnp.abs(task.model.rows.bounds.excess(best.parts.values)), task.model.mu(duals)
        margin += dot(left, jnp.abs(duals.multipliers[:count]) + ratio(left, mu[:count]))
    higher = run.point.fun > best.objective + margin + SLACK * run.point.noise
    strayed = (finished & higher) | multipliers.has_drifted(run)
    if task.model.rows is None:
        return strayed
    # A run that falls to where a row is flat is far from it beside the terms that are left there.
    # One that runs off is far from it beside the terms that it had when it was last accepted.
    excess = task.model.rows.bounds.excess
    now, then = excess(measured.values), excess(state.accepted.point.parts.values)
    solved = finished & (measured.stationarity < _ROUGH)
    # A start of zeros has no terms, so from there a descent has the room that ρ was sized for.
    has_room = jnp.all(state.units.guessed) & ~solved
    room = jnp.maximum(state.units.errors, jnp.where(has_room, state.units.blocks, 0))
    own, former = (task.model.row_error(abs(now), a) for a in (measured.units.errors, room))
    far = jnp.where(solved, jnp.maximum(own, former) > FUNNEL, (former > 1) & (own > _ROUGH))
    weights = ratio(1, duals.scales[:count])
    worse = dot(now, weights * now) > (1 + eps(now) ** 0.5) * dot(then, weights * then)
    # Too large a multiplier can also push x off all its rows, and on to a plateau of φ.
    pushed = jnp.abs(duals.multipliers * task.model.mu(duals))
    overshot = task.model.row_error(pushed, measured.units.errors) > _ROUGH
    overshot &= jnp.all(measured.multipliers[:count] == 0) | (measured.row_error > FUNNEL)
    overshot &= solved & (own == 0)
    return strayed | (far & worse) | overshot
