"""The method of multipliers around the descent, for the rows of constraints and for kinks.

While the updates make progress, `renew` takes the new multipliers inside the hot loop, so that the
method keeps what it has learned. Otherwise the run leaves that loop, and `decide` measures the
point and then ends the run, changes the penalty, or goes back to the last good point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import eps, length, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import optimality
from bssm_jax._engine.lagrangian import Augmentation
from bssm_jax._engine.optimality import Optimality
from bssm_jax._engine.state import (
    DESCENDING,
    DONE,
    FLOOR,
    PAUSED,
    STOPPED,
    UPDATE,
    Anchor,
    Outer,
    Run,
    Task,
)
from bssm_jax._engine.stopping import Step
from bssm_jax.results import Status

_FIRST = 3.0  # The first penalty lets φ pull x off a row by a third of that row's size.
_PROGRESS = 0.25  # An update must cut its worth to this share, which halves the shift.
_INEXACT = 1e-3  # A descent has done enough once a step gains this share of an update's worth.
_FADING = 0.03  # This share of a step's gain is remembered, so that one timid step ends nothing.
_STIFFER = 10.0  # The penalty on the rows grows by this after an update that fell short.
_SHARPER = 2.0  # That on the kinks grows more gently, as their multipliers are always taken.
_FUNNEL = 0.3  # A descent that ends with more than this relative violation may have strayed.
_FAR = (
    3.0  # One whose violation is so many times the size of a row at the anchor may be running off.
)
_MOST_RETREATS = 12  # Searches that backtrack so much more than they advance have met kinks.
_MOST_SOFTENINGS = 6
_MOST_DECISIONS = 200


class _Tolerances(NamedTuple):
    """The errors to accept once progress ends. Until then a run aims for `_AIM` of them."""

    rows: Array | float
    kinks: Array | float
    gradient: Array | float


_AIM = 0.01


def _tolerances(task: Task, run: Run, aiming: Array) -> _Tolerances:
    single = run.point.x.dtype == jnp.float32
    rows, kinks, gradient = (5e-5, 5e-4, 1e-3) if single else (5e-9, 5e-7, 1e-6)
    share = jnp.where(aiming, _AIM, 1).astype(run.point.x.dtype)
    if not task.trusts_steps:
        return _Tolerances(share * rows, share * kinks, gradient)
    assert run.outer is not None
    given = ratio(run.scale.tolerance(task.rtol, task.atol), run.outer.augmentation.extent)
    errors = (jnp.maximum(share * own, given) for own in (rows, kinks))
    return _Tolerances(*errors, jnp.maximum(gradient, jnp.sqrt(given)))  # type: ignore[call-arg]


def renew(task: Task, run: Run, step: Step, slope: Array) -> tuple[Run, Array]:
    """After a trip, whose line had this slope: the run, and whether its multipliers are new."""
    outer, parts = run.outer, run.point.parts
    assert outer is not None and parts is not None
    searched, stopped = step.searched & (run.phase <= STOPPED), run.phase == STOPPED
    gain = jnp.where(searched, jnp.maximum(-slope, _FADING * outer.gain), outer.gain)
    worth = parts.row_worth + parts.kink_worth
    short = worth > _PROGRESS * outer.last_worth
    allowed = _tolerances(task, run, ~short)
    unmet = parts.row_error > allowed.rows
    due = searched & (stopped | (gain <= _INEXACT * worth))
    due &= (worth > 0) & (unmet | (parts.kink_error > allowed.kinks))
    fails = short & unmet & (parts.row_worth >= parts.kink_worth)
    # An update may fall short only because its descent was cut short. So that goes on for a while,
    # and is checked if it stops.
    leaves = due & fails & ~stopped & (gain <= _INEXACT**2 * worth)
    funnel = jnp.where(due & ~fails, jnp.maximum(_FUNNEL, outer.anchor.violation), _FAR)
    leaves |= searched & (parts.row_error > funnel)
    leaves |= run.running & ~outer.started & (task.rows is not None)
    renews, outer = due & ~fails, outer._replace(gain=gain)

    new = outer.augmentation._replace(multipliers=parts.multipliers)
    renewed = outer._replace(augmentation=new, last_worth=worth, gain=worth)
    if task.lagrangian.kink_count:
        retreats = jnp.maximum(outer.retreats + 4 * step.retreated - step.searched, 0)
        outer = outer._replace(retreats=retreats)
        leaves |= run.running & (outer.sharpness == 0) & (retreats > 4 * _MOST_RETREATS)
        leaves |= renews & (outer.sharpness * eps(worth) > 1)
        factor = jnp.where(short, _SHARPER, 1).astype(worth.dtype)
        softness = new.softness / task.lagrangian.spread(jnp.ones_like(factor), factor)
        renewed = renewed._replace(
            augmentation=new._replace(softness=softness), sharpness=factor * outer.sharpness
        )
    renews &= ~leaves
    kept = run._replace(outer=outer).entered(leaves, UPDATE)
    return select(renews, _afresh(run._replace(outer=renewed)), kept), renews


def _afresh(run: Run) -> Run:
    """The function has changed, so x is evaluated again and the old values of it are void."""
    void = jnp.full_like(run.lowest, jnp.finfo(run.lowest.dtype).max)
    phase, status = jnp.int32(DESCENDING), jnp.int32(Status.MAX_STEPS)
    return run._replace(trial=run.point.x, last_stop=void, lowest=void, phase=phase, status=status)


class _Findings(NamedTuple):
    """What the measurement says of a point."""

    ended: Array  # Its descent is over, and the check found nothing lower.
    lost: Array  # Its descent ran out of range.
    short: Array  # Its update falls short of the progress that is asked.
    feasible: Array
    rows_met: Array  # They are feasible, and those with a multiplier are at their bounds.
    kinks_met: Array
    stationary: Array
    wants_smoothing: Array  # The kinks are still as written, and they are what stops the run.


def decide(task: Task, before: Run, run: Run, newton: Array) -> Run:
    """Take up a run whose descent is over. `before` is that run as it was before its check."""
    outer, parts = run.outer, run.point.parts
    assert outer is not None and parts is not None
    certified = before.running & (run.phase == DONE) & (run.status == int(Status.CONVERGED))
    ended = certified | (before.running & (run.phase == DONE) & (run.status == int(Status.STALLED)))
    go = ended | (run.phase == UPDATE)
    if task.rows is not None:  # A long descent may have left the sizes of the rows behind.
        go |= (before.phase == PAUSED) & run.running
    elif task.checks_curvature:  # That check is enough for a smooth point of φ as written.
        go &= ~(certified & (outer.sharpness == 0) & ~parts.tied)

    largest = jnp.maximum(outer.largest, jnp.abs(run.point.x))
    guessed = ~outer.started & (run.point.x == 0)
    reach, newton = jnp.where(guessed, largest / FLOOR, largest), jnp.where(ended, newton, 0)
    measured = optimality.measure(task, run, newton, reach, go)
    found = _findings(task, run, measured, ended, certified)
    after = _next(task, run._replace(outer=outer._replace(largest=largest)), measured, found)
    strayed = measured.violation > jnp.maximum(_FUNNEL, outer.anchor.violation)
    strayed |= (parts.row_error > _FAR) & (measured.violation > _FUNNEL / _STIFFER)
    strayed = found.lost | (strayed & outer.started & ~_is_stiffest(outer))
    unbounded = found.lost & run.point.finite & found.feasible
    after = select(strayed & ~unbounded, _gone_back(task, run), after)
    after = after.ended(unbounded, Status.UNBOUNDED)
    after = after._replace(nfev=run.nfev + optimality.PRODUCTS + 1)
    return select(
        go, after.ended(after.running & (run.nit >= task.max_steps), Status.MAX_STEPS), run
    )


def _findings(
    task: Task, run: Run, measured: Optimality, ended: Array, certified: Array
) -> _Findings:
    outer, parts = run.outer, run.point.parts
    assert outer is not None and parts is not None
    short = parts.row_worth + parts.kink_worth >= _PROGRESS * outer.last_worth
    allowed = _tolerances(task, run, ~short)
    stationary = measured.stationarity <= allowed.gradient
    if task.method.takes_kinks():  # Its check combines nearby gradients, as no single one is small.
        stationary = certified & (outer.stiffness < 1 / _INEXACT)
    stuck = (outer.retreats > 4 * _MOST_RETREATS) | (ended & (~stationary | parts.tied))
    return _Findings(
        ended=ended,
        lost=~run.point.finite | run.scale.unbounded(run.point),
        short=short,
        feasible=measured.violation <= _tolerances(task, run, jnp.array(False)).rows,
        rows_met=measured.row_error <= allowed.rows,
        kinks_met=measured.kink_error <= allowed.kinks,
        stationary=stationary,
        wants_smoothing=stuck & (outer.sharpness == 0) & (task.lagrangian.kink_count > 0),
    )


def _is_stiffest(outer: Outer) -> Array:
    """Whether φ is lost in the rounding of the penalty on the rows."""
    return outer.stiffness * eps(outer.stiffness) > 1


def _next(task: Task, run: Run, measured: Optimality, found: _Findings) -> Run:
    """The run with its next multipliers and penalties, or with its status."""
    outer, parts = run.outer, run.point.parts
    assert outer is not None and parts is not None
    met = found.rows_met & found.kinks_met
    judged = (found.ended | (run.phase == UPDATE)) & outer.started & ~found.wants_smoothing
    # A point that fits its multipliers and is not stationary cannot slide along so stiff a penalty.
    softens = judged & found.ended & met & ~found.stationary
    stiffens = judged & ~found.rows_met & found.short & (parts.row_worth >= parts.kink_worth)
    takes = judged & ~met & ~stiffens
    sharpens = takes & found.short & ~found.kinks_met

    stiffness = outer.stiffness * jnp.where(stiffens, _STIFFER, jnp.where(softens, _STIFFER**-2, 1))
    sharpness = outer.sharpness * jnp.where(sharpens, _SHARPER, jnp.where(softens, _STIFFER**-2, 1))
    begins = found.wants_smoothing
    takes_each = task.lagrangian.spread(takes, takes | begins)
    multipliers = jnp.where(takes_each, parts.multipliers, outer.augmentation.multipliers)
    outer = outer._replace(
        stiffness=stiffness,
        sharpness=jnp.where(begins, _FIRST, sharpness),
        softenings=outer.softenings + softens,
        decisions=outer.decisions + 1,
        was_feasible=outer.was_feasible | found.feasible,
    )
    outer = _penalised(task, run, outer, measured, multipliers, fresh=begins | softens)
    again = _afresh(run._replace(outer=outer, pause=jnp.where(begins, 0, run.pause)))

    hopeless = stiffens & _is_stiffest(run.outer)  # type: ignore[arg-type]
    clear = measured.violation > _STIFFER * _tolerances(task, run, jnp.array(False)).rows
    spent = (outer.softenings > _MOST_SOFTENINGS) | (outer.decisions > _MOST_DECISIONS)
    spent |= sharpness * eps(sharpness) > _SHARPER
    again = again.ended(hopeless | spent, Status.STALLED)
    again = again.ended(hopeless & clear & ~outer.was_feasible, Status.INFEASIBLE)
    succeeds = found.ended & met & found.stationary & ~begins
    parts = parts._replace(multipliers=measured.multipliers)
    solution = run.point._replace(gradient=measured.gradient, parts=parts)
    done = run._replace(point=solution).ended(True, Status.CONVERGED)
    return select(succeeds, done, again)


def _penalised(
    task: Task, run: Run, outer: Outer, measured: Optimality, multipliers: Array, fresh: Array
) -> Outer:
    """The state with these multipliers, a softness in the measured units, and x for its anchor.

    Row i gets the penalty s·P/Tᵢ², where P is the size of φ and Tᵢ that of the row. A kink gets
    s/Tᵢ. So s has no units, and rescaling a variable, a row or φ changes nothing.
    """
    lagrangian, parts, old = task.lagrangian, run.point.parts, outer.augmentation
    assert parts is not None
    units = jnp.where(lagrangian.spread(jnp.array(True), fresh), measured.units, outer.units)
    pull = jnp.maximum(
        measured.pull, outer.pull / jnp.where(measured.row_error < _FUNNEL, _SHARPER, 1)
    )
    pull = jnp.where(outer.started, pull, jnp.where(measured.pull > 0, measured.pull, 1))
    row_units, kink_units = lagrangian.split(units)
    row_softness = row_units / (outer.stiffness * pull) * row_units
    kink_softness = jnp.where(measured.convex, ratio(kink_units, outer.sharpness), 0)
    softness = lagrangian.spread(row_softness, kink_softness)

    # The next update is compared with this one, as if that had been made with the new penalty.
    steps = lagrangian.split(parts.multipliers - old.multipliers)[0]
    shift = steps * lagrangian.split(old.softness)[0]
    worth = jnp.sum(shift * ratio(shift, row_softness)) + parts.kink_worth
    judged = outer.started & ~fresh & (run.phase != DESCENDING)
    return outer._replace(
        augmentation=Augmentation(multipliers, softness, measured.sizes, length(run.point.x)),
        started=jnp.array(True),
        units=units,
        first_units=jnp.where(outer.started, outer.first_units, measured.units),
        pull=pull,
        last_worth=jnp.where(judged, worth, jnp.inf),
        gain=jnp.maximum(worth, pull),
        retreats=jnp.zeros_like(outer.retreats),
        anchor=Anchor(run.point, run.sizes, run.scale, multipliers, measured.violation),
    )


def _gone_back(task: Task, run: Run) -> Run:
    """Drop a descent that has strayed, and try again from the anchor with a larger penalty.

    Too soft a penalty lets a concave φ run off, or lets x fall to where a row is flat.
    """
    outer = run.outer
    assert outer is not None
    factor = jnp.full_like(outer.stiffness, _STIFFER)
    softness = outer.augmentation.softness / task.lagrangian.spread(factor, jnp.ones_like(factor))
    stiffer = outer._replace(
        augmentation=outer.augmentation._replace(
            multipliers=outer.anchor.multipliers, softness=softness
        ),
        stiffness=_STIFFER * outer.stiffness,
        last_worth=jnp.full_like(outer.last_worth, jnp.inf),
        gain=outer.pull,
    )
    point, sizes, scale, *_ = outer.anchor
    back = _afresh(run._replace(outer=stiffer, point=point, sizes=sizes, scale=scale))
    return back.ended(_is_stiffest(outer), Status.STALLED)
