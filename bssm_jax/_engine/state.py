"""What defines a run, what it carries from one descent to the next, and what it returns."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import eps, length, magnitude, ratio
from bssm_jax._base.pytree import STATIC, Module
from bssm_jax._engine.duals import Duals
from bssm_jax._engine.scale import Scale
from bssm_jax._objective.objective import Objective
from bssm_jax._objective.point import Parts, Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.constraints.rows import NonlinearRows
from bssm_jax.methods.base import Method, Setting
from bssm_jax.results import History, Result, Status

# A descent is under way; has stopped at a small step; has paused to have D checked, or to have its
# constraints tightened. Or all is over.
DESCENDING, STOPPED, PAUSED, LOOSE, DONE = range(5)

_FIRST_PAUSE = 64  # iterations; a well-scaled run has mostly ended by then


class Task(Module):
    """All that defines a run, but for its start."""

    objective: Objective
    region: Region
    method: Method
    rtol: Array | None
    atol: Array | None
    max_steps: int = dataclasses.field(metadata=STATIC)
    history: bool | str = dataclasses.field(metadata=STATIC)
    unrolled: bool = dataclasses.field(metadata=STATIC)
    solve: Callable[..., Result] = dataclasses.field(metadata=STATIC)  # (task, f, x) for DCA
    report: Callable[["Run"], None] | None = dataclasses.field(default=None, metadata=STATIC)
    conditions: NonlinearRows | None = None

    @property
    def trusts_steps(self) -> bool:
        """Whether the user's tolerances say what a small step is."""
        return self.rtol is not None or self.atol is not None

    @property
    def checks_curvature(self) -> bool:
        return self.method.checks_curvature() and not self.trusts_steps

    @property
    def learns_sizes(self) -> bool:
        """Whether the method steps by the D that the check measures."""
        return self.checks_curvature and self.method.takes_sizes() and not self.objective.curved

    @property
    def setting(self) -> Setting:
        return Setting(self.objective, self.region, partial(self.solve, self))

    def evaluate(self, run: "Run", x: Array) -> Point:
        """The function that a run descends. r is in its value, and not in its gradient."""
        if self.unrolled:
            point = self.objective.evaluate_safely(x, run.point.x)
        else:
            point = self.objective.evaluate(x)
        if self.region.penalised:
            point = point.plus(self.region.penalty(x))
        if self.conditions is None or run.duals is None:
            return point
        return run.duals.augment(self.conditions, point)


class Run(NamedTuple):
    """The state of a run, less the memory of its method."""

    point: Point
    trial: Array  # the next point to evaluate; a descent takes its first one as it is
    face: Face
    sizes: Array | None  # the D of the last check; its least entry is 1
    scale: Scale
    last_stop: Array  # φ where the run last stopped and went on again
    lowest: Array  # φ at the best point that a check has found; to find it again is noise
    pause: Array  # the iteration at which to check D
    phase: Array
    status: Array  # MAX_STEPS until the run finds a better reason to end
    nit: Array
    nfev: Array
    history: History | None
    duals: Duals | None = None

    @property
    def running(self) -> Array:
        return self.phase != DONE

    def length(self, v: Array) -> Array:
        return length(v if self.sizes is None else v / self.sizes)

    def nudged(self, task: Task, v: Array) -> tuple[Array, Array]:
        """x + tv and t, for a finite difference."""
        t = ratio(eps(v) ** 0.5 * self.scale.size, self.length(v), 1)
        return task.region.repair(self.point.x + t * v), t

    def entered(self, condition: Array, phase: int) -> "Run":
        return self._replace(phase=jnp.where(condition, phase, self.phase))

    def ended(self, condition: Any, status: Any) -> "Run":
        return self._replace(
            phase=jnp.where(condition, DONE, self.phase),
            status=jnp.where(condition, jnp.int32(status), self.status),
        )


def init(task: Task, x0: Array) -> Run:
    """The state before the first evaluation. An infeasible start is projected."""
    finite = jnp.all(jnp.isfinite(x0))
    x, face = task.region.project(x0, task.region.no_face(x0))
    usable = finite & jnp.all(jnp.isfinite(x))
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
        sizes=ones if task.learns_sizes else None,
        scale=Scale(*[zero] * len(Scale._fields)),
        last_stop=zero + jnp.finfo(x.dtype).max,
        lowest=zero + jnp.finfo(x.dtype).max,
        pause=jnp.int32(_FIRST_PAUSE),
        phase=jnp.int32(DESCENDING),
        status=jnp.int32(Status.MAX_STEPS),
        nit=count,
        nfev=count,
        history=history,
    )
    if task.conditions is not None:
        duals, usable = Duals.blank(task.conditions, x), usable & task.conditions.consistent
        parts = Parts(jnp.where(usable, zero, jnp.nan), jnp.where(usable, duals.norms, jnp.nan))
        run = run._replace(duals=duals, point=run.point._replace(parts=parts))
    return run.ended(~usable, Status.INFEASIBLE).ended(~finite, Status.NON_FINITE)


def result(task: Task, run: Run) -> Result:
    """The outcome, with x still flat."""
    point = run.point
    x, v, face, region = lax.stop_gradient((point.x, point.gradient, run.face, task.region))
    if region.constrained:
        v = x - region.proximal(x - v, face, jnp.ones((), x.dtype))[0]
    criticality = jnp.where(point.finite, magnitude(v), jnp.nan)
    done = Result(point.x, point.objective, run.status, run.nit, run.nfev, criticality, run.history)
    if task.conditions is None or run.duals is None or point.parts is None:
        return done
    values = point.parts.values
    excess = jnp.where(jnp.isnan(values), values, task.conditions.excess(values))
    multipliers = task.conditions.split(run.duals.shift(task.conditions, values)[1])
    return done._replace(violation=jnp.max(jnp.abs(excess), initial=0), multipliers=multipliers)
