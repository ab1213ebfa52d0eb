"""The outer rule of the method of multipliers, for a run that has left the hot loop.

It measures the point. Then it gives the run a status, changes its multipliers or its penalty, or
sends it back to the last good point. What is measured does not depend on the penalty. The size of
the penalty only says when there is nothing left to try.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import eps, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import optimality, updates
from bssm_jax._engine.lagrangian import Augmentation
from bssm_jax._engine.optimality import Optimality
from bssm_jax._engine.sizes import SLACK
from bssm_jax._engine.state import DONE, FLOOR, PAUSED, UPDATE, Anchor, Check, Outer, Run, Task
from bssm_jax._engine.updates import FUNNEL, INEXACT, SHARPER
from bssm_jax.results import Status

_FIRST_PENALTY = 1.5  # It has no units, and lets φ pull x off a row by most of the row's size.
_STIFFER = 10.0  # The penalty grows by this after a failure, and falls by its square if too stiff.
_ROUGH = 0.03  # A descent is roughly solved once its gradient is this share of its terms.
_MOST_DECISIONS = 200


class _Findings(NamedTuple):
    """What the check and the measurement say of a point."""

    ended: Array  # Its descent is over, and the check found nothing lower.
    solved: Array  # Its descent has gone far enough to say something about the penalty.
    solution: Array  # It has ended, it fits its multipliers, and the Lagrangian is stationary.
    unbounded: Array  # φ has run out of range at a feasible point.
    strayed: Array  # The penalty was too soft to hold the descent.
    feasible: Array
    infeasible: Array  # Its violation is well above the tolerance, and φ no longer counts there.
    rows_met: Array  # They are feasible, and those with a multiplier are at their bounds.
    kinks_met: Array
    held_by_kinks: Array  # The kinks are still as written, and they are what stops the run.


def decide(task: Task, before: Run, check: Check) -> Run:
    """Take up a run whose descent is over. `before` is that run as it was before its check."""
    run, x = check.run, check.run.point.x
    checked = before.running & (run.phase == DONE)
    certified = checked & (run.status == int(Status.CONVERGED))
    ended = certified | (checked & (run.status == int(Status.STALLED)))
    go = ended | (run.phase == UPDATE)
    if task.rows is not None:  # When the scales of x change, the sizes of the rows are stale too.
        go |= (before.phase == PAUSED) & run.running & check.rescaled
    elif task.checks_curvature and task.objective.given is None:
        # Where φ as written is smooth, the check has said all that there is to say.
        go &= ~(certified & check.smooth & (run.outer.sharpness == 0) & ~run.point.parts.tied)

    largest = jnp.maximum(run.outer.largest, jnp.abs(x))
    reach = jnp.where(~run.outer.started & (x == 0), largest / FLOOR, largest)
    measured = optimality.measure(task, run, jnp.where(ended, check.newton, 0), reach, go)
    found = _findings(task, check, measured, ended, certified)
    onward = _onward(task, run._replace(outer=run.outer._replace(largest=largest)), measured, found)
    after = select(found.strayed, _gone_back(task, run), onward)
    after = after.end_if(after.running & (run.nit >= task.max_steps), Status.MAX_STEPS)

    parts = run.point.parts._replace(multipliers=measured.multipliers)
    solution = run.point._replace(gradient=measured.gradient, parts=parts)
    after = after._replace(point=select(found.solution, solution, after.point))
    after = after.end_if(found.unbounded, Status.UNBOUNDED).end_if(found.solution, Status.CONVERGED)
    return select(go, after._replace(nfev=run.nfev + optimality.EVALUATIONS), run)


def _findings(
    task: Task, check: Check, measured: Optimality, ended: Array, certified: Array
) -> _Findings:
    run, outer, parts = check.run, check.run.outer, check.run.point.parts
    aim, accept = (updates.tolerances(task, run, a) for a in (~updates.falls_short(run), False))
    rows_met, kinks_met = measured.row_error <= aim.rows, measured.kink_error <= aim.kinks
    stationary = measured.stationarity <= aim.gradient
    if task.method.takes_kinks():  # Its check combines nearby gradients, as no single one is small.
        stationary = certified & (outer.stiffness < 1 / INEXACT)
    held = updates.is_held_by_kinks(run) | (ended & (~stationary | parts.tied))
    held &= (outer.sharpness == 0) & (task.lagrangian.kink_count > 0)

    feasible, drifted = measured.violation <= accept.rows, updates.has_drifted(task, run, ended)
    lost = ~run.point.finite | run.sizes.unbounded(run.point)
    anchored = outer.anchor.point.objective
    unbounded = lost & run.point.finite & feasible & (parts.fun < anchored - jnp.abs(anchored))
    # A run that falls to where a row is flat is far from it beside the terms that are left there.
    # One that runs off is far from it beside the terms that it had at the anchor.
    solved = ended | ((run.phase == UPDATE) & (measured.stationarity < _ROUGH))
    strayed = solved & ~_is_within_funnel(outer, measured)
    ran_off = updates.has_run_off(run, ended | (run.phase == UPDATE))
    strayed |= ran_off & (measured.violation > _ROUGH)
    strayed = (lost | drifted | (strayed & ~_is_stiffest(outer))) & outer.started & ~unbounded
    violated = measured.violation > SLACK * accept.rows
    return _Findings(
        ended=ended,
        solved=solved,
        solution=ended & rows_met & kinks_met & stationary & check.has_digits & ~held & ~strayed,
        unbounded=unbounded,
        strayed=strayed,
        feasible=feasible,
        infeasible=violated & (measured.pull <= accept.gradient * measured.force),
        rows_met=rows_met,
        kinks_met=kinks_met,
        held_by_kinks=held,
    )


def _is_within_funnel(outer: Outer, measured: Optimality) -> Array:
    """Whether the point is near enough to its rows to be the next anchor."""
    return ~outer.started | (measured.row_error <= jnp.maximum(FUNNEL, outer.anchor.row_error))


def _is_stiffest(outer: Outer) -> Array:
    """Whether φ is lost in the rounding of the penalty."""
    return outer.stiffness * eps(outer.stiffness) > 1


def _onward(task: Task, run: Run, measured: Optimality, found: _Findings) -> Run:
    """The run with its next multipliers and penalties, or with the failure that it has come to."""
    outer, parts, begins = run.outer, run.point.parts, found.held_by_kinks
    met, short = found.rows_met & found.kinks_met, updates.falls_short(run)
    judged = found.solved & outer.started & ~begins
    # A point that fits its multipliers and is not stationary cannot slide along so stiff a penalty.
    softens = judged & found.ended & met
    # Multipliers from an update that failed would grow without bound, so the old ones are kept.
    stiffens = judged & ~found.rows_met & short & parts.rows_dominate
    takes = judged & ~met & ~stiffens
    sharpens = takes & short & ~found.kinks_met

    softer = jnp.where(softens, _STIFFER**-2, jnp.ones_like(outer.stiffness))
    stiffness = outer.stiffness * jnp.where(stiffens, _STIFFER, softer)
    sharpness = outer.sharpness * jnp.where(sharpens, SHARPER, softer)
    taken = task.lagrangian.spread(takes, takes | begins)
    changed = outer._replace(
        stiffness=jnp.where(outer.started, stiffness, _FIRST_PENALTY),
        sharpness=jnp.where(begins, _FIRST_PENALTY, sharpness),
        decisions=outer.decisions + 1,
        was_feasible=outer.was_feasible | found.feasible,
    )
    multipliers = jnp.where(taken, parts.multipliers, outer.augmentation.multipliers)
    changed = _penalised(task, run._replace(outer=changed), measured, multipliers, begins | softens)
    changed = changed._replace(last_worth=jnp.where(judged & ~softens, changed.last_worth, jnp.inf))
    again = run._replace(outer=changed, pause=jnp.where(begins, 0, run.pause)).afresh()

    exhausted = jnp.maximum(stiffness / _STIFFER**2, sharpness / SHARPER) * eps(stiffness) > 1
    exhausted |= changed.decisions > _MOST_DECISIONS
    # Multipliers can be very large in a feasible problem, so the stiffest penalty is tried first.
    infeasible = judged & found.infeasible & _is_stiffest(outer) & ~changed.was_feasible
    return again.end_if(exhausted, Status.STALLED).end_if(infeasible, Status.INFEASIBLE)


def _penalised(
    task: Task, run: Run, measured: Optimality, multipliers: Array, fresh: Array
) -> Outer:
    """The state with these multipliers, a softness in the measured units, and x for its anchor.

    Row i gets the penalty s·P/Tᵢ², where P is the size of φ and Tᵢ that of the row. A kink gets
    s/Tᵢ. So s has no units, and rescaling a variable, a row or φ changes nothing. The kinks keep
    their units unless they are `fresh`. A point that is far from its rows changes neither their
    units nor the anchor.
    """
    lagrangian, outer, parts = task.lagrangian, run.outer, run.point.parts
    good = _is_within_funnel(outer, measured)
    units = jnp.where(lagrangian.spread(good, fresh), measured.units, outer.units)
    pull = jnp.maximum(measured.pull, outer.pull)
    pull = jnp.where(pull > 0, pull, 1)
    row_units, kink_units = lagrangian.split(units)
    stiffness = outer.stiffness
    if task.rows is not None:  # New units must not add to a penalty that failures have raised.
        shrunk = jnp.exp(2 * jnp.mean(jnp.log(row_units / lagrangian.split(outer.units)[0])))
        kept = stiffness * shrunk * outer.pull / pull
        stiffness = jnp.clip(kept, jnp.minimum(stiffness, _FIRST_PENALTY), stiffness)
    row_softness = row_units / (stiffness * pull) * row_units
    kink_softness = jnp.where(measured.convex, ratio(kink_units, outer.sharpness), 0)
    softness = lagrangian.spread(row_softness, kink_softness)

    # The next update is compared with this one, as if that had been made with the new penalty.
    old = outer.augmentation
    shift = lagrangian.split((parts.multipliers - old.multipliers) * old.softness)[0]
    worth = jnp.sum(shift * ratio(shift, row_softness)) + parts.kink_worth
    # Without rows, the anchor is the lowest point since the smoothing began.
    if task.rows is None:
        good = (old.softness == 0).all() | (parts.fun <= outer.anchor.point.objective)
    augmentation = Augmentation(multipliers, softness, measured.sizes)
    anchor = Anchor.of(run, augmentation, measured.row_error, measured.reach)
    return outer._replace(
        augmentation=augmentation,
        started=jnp.array(True),
        units=units,
        first_units=jnp.where(outer.started, outer.first_units, measured.units),
        pull=pull,
        stiffness=stiffness,
        last_worth=worth,
        retreats=jnp.zeros_like(outer.retreats),
        anchor=select(good, anchor, outer.anchor),
    )


def _gone_back(task: Task, run: Run) -> Run:
    """Drop a descent that has strayed, and try again from the anchor with a larger penalty.

    Too soft a penalty lets a concave φ run off, or lets x fall to where a row is flat, or smooths
    away the basin that x was in.
    """
    outer, anchor = run.outer, run.outer.anchor
    sharpness = _STIFFER * jnp.where(anchor.sharpness > 0, anchor.sharpness, outer.sharpness)
    factors = jnp.ones_like(sharpness) / _STIFFER, ratio(outer.sharpness, sharpness)
    softness = outer.augmentation.softness * task.lagrangian.spread(*factors)
    stiffer = outer._replace(
        augmentation=anchor.augmentation._replace(softness=softness),
        stiffness=_STIFFER * outer.stiffness,
        sharpness=sharpness,
        last_worth=jnp.full_like(outer.last_worth, jnp.inf),
        anchor=anchor._replace(sharpness=sharpness),
    )
    back = run._replace(outer=stiffer, point=anchor.point, scales=anchor.scales, sizes=anchor.sizes)
    back = back._replace(pause=anchor.pause)
    return back.afresh().end_if(_is_stiffest(outer), Status.STALLED)
