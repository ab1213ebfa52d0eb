"""The two ends of a run: its state before the first evaluation, and its result."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import magnitude
from bssm_jax._base.reductions import largest
from bssm_jax._engine.lagrangian import Lagrangian
from bssm_jax._engine.sizes import Sizes
from bssm_jax._engine.state import DESCENDING, Outer, Run, Task
from bssm_jax._objective.point import Parts, Point
from bssm_jax.results import History, Result, Status

_FIRST_PAUSE = 64  # A well-scaled run has mostly ended after so many iterations.


def init(task: Task, x0: Array) -> Run:
    """The state before the first evaluation. An infeasible start is projected."""
    finite = _is_finite(x0)
    x, face = task.region.project(x0, task.region.no_face(x0))
    usable = finite & _is_finite(x)
    x = jnp.where(usable, x, x0)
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
        scales=ones if task.learns_scales else None,
        sizes=Sizes(*[zero] * len(Sizes._fields)),
        last_stop=zero + jnp.finfo(x.dtype).max,
        lowest=zero + jnp.finfo(x.dtype).max,
        pause=jnp.int32(_FIRST_PAUSE),
        phase=jnp.int32(DESCENDING),
        status=jnp.int32(Status.MAX_STEPS),
        nit=count,
        nfev=count,
        history=history,
        solved=jnp.array(False)
        if task.has_plain_kinks and task.method.solves_subproblems()
        else None,
    )
    if task.has_multipliers:
        usable &= True if task.rows is None else task.rows.consistent
        run = _with_multipliers(task.lagrangian, run, usable)
    return run.end_if(~usable, Status.INFEASIBLE).end_if(~finite, Status.NON_FINITE)


def _with_multipliers(lagrangian: Lagrangian, run: Run, usable: Array) -> Run:
    zero = jnp.zeros_like(run.point.fun)
    unknown, multipliers = jnp.where(usable, zero, jnp.nan), lagrangian.spread(zero, zero)
    values = jnp.full(lagrangian.row_count, unknown)
    parts = Parts(unknown, values, multipliers, zero, zero, zero, zero, jnp.array(False))
    run = run._replace(point=run.point._replace(parts=parts))
    return run._replace(outer=Outer.at_start(multipliers, run))


def _is_finite(x: Array) -> Array:
    return largest(jnp.where(jnp.isfinite(x), 0, jnp.ones_like(x))) == 0


class FlatResult(Result):
    """A result whose x is still flat, with what its derivative needs to know of the kinks."""

    kinks: tuple[Array, Array] | None = None  # They have a multiplier and a softness each.

    def public(self) -> Result:
        return Result(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Result)})  # type: ignore[arg-type]


def result(task: Task, run: Run) -> FlatResult:
    point = run.point
    x, v, face, region = lax.stop_gradient((point.x, point.gradient, run.face, task.region))
    if region.constrained:
        v = x - region.proximal(x - v, face, jnp.ones((), x.dtype))[0]
    steepest = None if region.constrained or task.has_multipliers else point.steepest
    criticality = jnp.where(point.finite, magnitude(v, steepest), jnp.nan)
    done = FlatResult(
        point.x, point.objective, run.status, run.nit, run.nfev, criticality, run.history
    )
    if run.outer is None or point.parts is None:
        return done
    lagrangian, values = task.lagrangian, point.parts.values
    row_multipliers, kink_multipliers = lagrangian.split(point.parts.multipliers)
    if lagrangian.kink_count:
        softness, units = (
            lagrangian.split(a)[1] for a in (run.outer.augmentation.softness, run.outer.units)
        )
        done = done._replace(kinks=(kink_multipliers, jnp.where(softness > 0, units, 0)))
    if task.rows is None:
        return done
    excess = jnp.where(jnp.isnan(values), values, task.rows.excess(values))
    violation = jnp.max(jnp.abs(excess), initial=0)
    return done._replace(violation=violation, multipliers=task.rows.split(row_multipliers))
