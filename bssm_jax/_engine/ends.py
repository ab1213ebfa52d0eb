"""The two ends of a run: its state before the first evaluation, and its result."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import magnitude
from bssm_jax._base.pytree import select
from bssm_jax._base.reductions import largest
from bssm_jax._engine import growth, warm
from bssm_jax._engine.examine import by_subproblem
from bssm_jax._engine.model import Model
from bssm_jax._engine.outer import Duals
from bssm_jax._engine.sizes import SLACK, Sizes, shares
from bssm_jax._engine.state import DESCENDING, Accepted, Newton, Outer, Run, Units
from bssm_jax._engine.task import Task
from bssm_jax._engine.terminate import Evidence
from bssm_jax._objective.point import Parts, Point
from bssm_jax.constraints.base import Face
from bssm_jax.results import History, Result, Status

_FIRST_PAUSE = 64  # A well-scaled run has mostly ended after so many iterations.


def init(task: Task, x0: Array) -> Run:
    """The state before the first evaluation. An infeasible start is projected."""
    x0, kept = warm.split(task, x0) if task.keeps_warm else (x0, None)
    finite = _is_finite(x0)
    x, face = task.region.project(x0, task.region.no_face(x0))
    usable = finite & _is_finite(x)
    grown = growth.grown(task, x) if task.model.rows else x
    run = _cold(task, jnp.where(usable, grown, x0), face, usable)
    if task.model.rows:
        usable &= task.model.rows.bounds.consistent
        guessed = run.outer.units.guessed | growth.is_outgrown(x, grown)
        run = run.with_outer(units=run.outer.units._replace(guessed=guessed))
    run = run if kept is None else warm.resumed(task, run, kept)
    return run.judged(Evidence(empty=~usable, non_finite=~finite))


def without_warm_start(task: Task, run: Run) -> Run:
    """The run back at its start, as if that had been cold. Its counts and its history go on."""
    assert run.warm is not None
    cold = _cold(task, run.warm.x, run.warm.face, jnp.array(True))
    dropped = run.warm._replace(is_used=jnp.array(False), spent=run.nfev)
    return cold._replace(nit=run.nit, pause=run.nit + cold.pause, history=run.history, warm=dropped)


def from_the_start(task: Task, run: Run) -> Run:
    """The run back at its start, to seek a feasible point in sizes that are not inflated.

    It keeps its direction of recession, and its counts go on.
    """
    old = run.outer
    sizes = run.sizes._replace(noise_estimate=jnp.zeros_like(run.lowest))
    back = run._replace(point=run.point._replace(x=old.start), sizes=sizes)
    new = _with_multipliers(task.model, back, jnp.array(True)).outer
    new = new._replace(recession=old.recession, has_restarted=jnp.array(True), newton=old.newton)
    new = new._replace(decisions=old.decisions, updated=run.nit)
    return run._replace(outer=new, sizes=sizes).afresh(old.start)


def _cold(task: Task, x: Array, face: Face, usable: Array) -> Run:
    zero, ones, count = jnp.zeros((), x.dtype), jnp.ones_like(x), jnp.int32(0)
    fun = jnp.where(usable, zero, jnp.nan)
    history = None
    if task.history:
        column = jnp.full(task.max_steps + 1, jnp.nan, x.dtype)
        iterates = column[:, None] * ones[None] if task.history == "iterates" else None
        history = History(column, column, column, column, iterates)
    run = Run(
        point=Point(x, fun, jnp.zeros_like(x), fun, zero, ones if task.objective.curved else None),
        trial=x,
        face=face,
        scales=task.region.units(x) if task.scheme.learns_scales else None,
        sizes=Sizes(*[zero] * len(Sizes._fields)),
        last_stop=zero + jnp.finfo(x.dtype).max,
        lowest=zero + jnp.finfo(x.dtype).max,
        pause=jnp.int32(_FIRST_PAUSE),
        phase=jnp.int32(DESCENDING),
        status=jnp.int32(Status.MAX_STEPS),
        nit=count,
        nfev=count,
        history=history,
        solved=jnp.array(False) if task.scheme.judge is by_subproblem else None,
    )
    if task.has_multipliers:
        usable &= task.model.rows.bounds.consistent if task.model.rows else True
        run = _with_multipliers(task.model, run, usable)
    elif task.scheme.search.descends and not task.unrolled:
        run = run._replace(start=(x, run.point.gradient))
    return run


def _with_multipliers(model: Model, run: Run, usable: Array) -> Run:
    x, zero, no, none = run.point.x, jnp.zeros_like(run.lowest), jnp.array(False), jnp.int32(0)
    unknown, zeros = jnp.where(usable, zero, jnp.nan), jnp.zeros(model.size, x.dtype)
    pair = jnp.zeros(2, x.dtype)
    parts = Parts(unknown, jnp.full(model.row_count, unknown), zeros, pair, zero, zero, no)
    point = run.point._replace(parts=parts)
    duals = Duals(zeros, zeros, pair, pair + jnp.inf, no)
    guessed = jnp.abs(x) <= SLACK * shares(x).rtol * jnp.mean(jnp.abs(x))
    accepted = Accepted(point, run.scales, run.sizes, duals, zero)
    outer = Outer(
        duals=duals,
        units=Units(jnp.abs(x), guessed, zero, zero, zero, zeros + 1, zeros),
        accepted=accepted,
        best=accepted._replace(point=point._replace(parts=parts._replace(fun=zero + jnp.inf))),
        newton=Newton(zero, run.pause, zero + 1, no),
        recession=jnp.zeros_like(x),
        start=x,
        has_restarted=no,
        retreats=none,
        updated=none,
        decisions=none,
    )
    return run._replace(point=point, outer=outer)


def _is_finite(x: Array) -> Array:
    return largest(jnp.where(jnp.isfinite(x), 0, jnp.ones_like(x))) == 0


class FlatResult(Result):
    """A result whose x is still flat, with what its derivative needs to know of the run."""

    kinks: Array | None = None  # These are their multipliers.
    rows: Array | None = None  # These are the flat multipliers of the rows, if any are matrices.
    mu: Array | None = None  # This is μ for each row and kink at ρ = 1, or 0 if it has none.
    working_set: Face = None

    def public(self) -> Result:
        return Result(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Result)})  # type: ignore[arg-type]


def result(task: Task, run: Run) -> FlatResult:
    point = run.point
    failed = (run.status == int(Status.MAX_STEPS)) | (run.status == int(Status.STALLED))
    best = run.outer.best.point if task.has_multipliers else point
    if run.start is not None:
        best = Point.of(run.start[0], run.sizes.first_fun, run.start[1], point.fun)
        best = best._replace(scales=point.scales)
    # A run that fails returns no higher point than a feasible one that it knew.
    point = select(failed & ~run.running & (best.objective < point.objective), best, point)
    x, v, face, region = lax.stop_gradient((point.x, point.gradient, run.face, task.region))
    if region.constrained:
        v = x - region.proximal(x - v, face, jnp.ones((), x.dtype))[0]
    steepest = None if region.constrained or task.has_multipliers else point.steepest
    criticality = jnp.where(point.finite, magnitude(v, steepest), jnp.nan)
    done = FlatResult(
        point.x, point.objective, run.status, run.nit, run.nfev, criticality, run.history
    )._replace(working_set=region.working_set(face))
    if run.warm is not None:
        done = done._replace(warm=warm.kept(task, run), nfev=run.nfev + run.warm.spent)
    if task.empty_rows:
        none = tuple(jnp.zeros(shape, x.dtype) for shape in task.empty_rows)
        done = done._replace(violation=jnp.zeros((), x.dtype), multipliers=none)
    if not task.has_multipliers:
        return done
    rows, count, multipliers = task.model.rows, task.model.row_count, point.parts.multipliers
    kinks = multipliers[count:] if task.model.has_kinks else None
    done = done._replace(kinks=kinks, mu=run.outer.duals.scales)
    if rows is None:
        return done
    values = point.parts.values
    excess = jnp.where(jnp.isnan(values), values, rows.bounds.violation(values))
    violation = jnp.max(jnp.abs(excess), initial=0)
    done = done._replace(rows=multipliers[:count]) if any(rows.cones) else done
    return done._replace(violation=violation, multipliers=rows.split(multipliers[:count]))
