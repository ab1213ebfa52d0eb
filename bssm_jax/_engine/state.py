"""What defines a run, what it carries from one descent to the next, and what it returns."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import eps, length, magnitude, ratio
from bssm_jax._base.pytree import STATIC, Module
from bssm_jax._engine.lagrangian import Augmentation, Lagrangian
from bssm_jax._engine.scale import Scale
from bssm_jax._objective.objective import Objective
from bssm_jax._objective.point import Parts, Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.constraints.rows import NonlinearRows
from bssm_jax.methods.base import Method, Setting
from bssm_jax.results import History, Result, Status

# The phases of a run: its descent is under way, has paused to have the scales of the variables
# measured, has stopped at a small step, or waits for an update of its penalty. Or all is over.
DESCENDING, PAUSED, STOPPED, UPDATE, DONE = range(5)

FLOOR = 0.01
"""The share of its largest size that still counts for a variable that has fallen to zero."""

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
    rows: NonlinearRows | None = None
    # Whether φ has convex kinks for which this method keeps no multipliers.
    has_plain_kinks: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def lagrangian(self) -> Lagrangian:
        return Lagrangian(self.objective, self.rows)

    @property
    def has_multipliers(self) -> bool:
        return self.rows is not None or self.lagrangian.kink_count > 0

    @property
    def refinement(self) -> float:
        """The share of the usual tolerance down to which a descent goes on.

        A penalty magnifies the error of x in the multipliers, so they need finer steps.
        """
        return 0.01 if self.has_multipliers else 1

    def with_kinks(self) -> "Task":
        """The same task, with multipliers for its convex kinks."""
        rows = None if self.rows is None else self.rows.with_kinks()
        return self._replace(objective=self.objective.with_kinks(), rows=rows)

    @property
    def trusts_steps(self) -> bool:
        """Whether the user's tolerances say what a small step is."""
        return self.rtol is not None or self.atol is not None

    @property
    def checks_curvature(self) -> bool:
        return self.method.checks_curvature() and not self.trusts_steps

    @property
    def learns_scales(self) -> bool:
        """Whether the method steps by the D that the check measures."""
        return self.checks_curvature and self.method.takes_scales() and not self.objective.curved

    @property
    def setting(self) -> Setting:
        return Setting(self.objective, self.region, partial(self.solve, self))

    def evaluate(self, run: "Run", x: Array) -> Point:
        """The function that a run descends. r is in its value, and not in its gradient."""
        if run.outer is not None:
            point = self.lagrangian.evaluate(x, run.outer.augmentation)
        elif self.unrolled:
            point = self.objective.evaluate_safely(x, run.point.x)
        else:
            point = self.objective.evaluate(x)
        return point.plus(self.region.penalty(x)) if self.region.penalised else point


class Anchor(NamedTuple):
    """The last point at which the rows were measured and found good, to which a run can go back."""

    point: Point
    scales: Array | None
    scale: Scale
    multipliers: Array
    row_error: Array
    reach: Array  # the length of x, with each variable at its largest


class Outer(NamedTuple):
    """The state of the method of multipliers."""

    augmentation: Augmentation
    started: Array  # whether the sizes below have been measured
    largest: Array  # the most that each variable has been
    units: Array  # the size of each row and kink, from which its softness is made
    first_units: Array
    pull: Array  # the size of φ
    stiffness: Array  # the penalty on the rows, with no units
    sharpness: Array  # the same for the kinks, or 0 while they are taken as written
    last_worth: Array  # of the last update
    gain: Array  # about what a step of the descent still gains
    retreats: Array  # by how much the searches have lately backtracked more than advanced
    softenings: Array
    decisions: Array
    was_feasible: Array
    anchor: Anchor

    @classmethod
    def at_start(cls, multipliers: Array, run: "Run") -> "Outer":
        x, zero, none = run.point.x, jnp.zeros_like(run.point.fun), jnp.int32(0)
        # A variable that starts at zero is guessed to be like the others.
        typical = ratio(jnp.sum(jnp.abs(x)), jnp.sum(x != 0, dtype=x.dtype), 1)
        return cls(
            augmentation=Augmentation(multipliers, multipliers, multipliers, zero),
            started=jnp.array(False),
            largest=jnp.where(x == 0, FLOOR * typical, jnp.abs(x)),
            units=jnp.ones_like(multipliers),
            first_units=jnp.ones_like(multipliers),
            pull=zero,
            stiffness=zero,
            sharpness=zero,
            last_worth=zero,
            gain=zero,
            retreats=none,
            softenings=none,
            decisions=none,
            was_feasible=jnp.array(False),
            anchor=Anchor(run.point, run.scales, run.scale, multipliers, zero, zero),
        )


class Run(NamedTuple):
    """The state of a run, less the memory of its method."""

    point: Point
    trial: Array  # the next point to evaluate; a descent takes its first one as it is
    face: Face
    scales: Array | None  # the D of the last check; its least entry is 1
    scale: Scale
    last_stop: Array  # φ where the run last stopped and went on again
    lowest: Array  # φ at the best point that a check has found; to find it again is noise
    pause: Array  # the iteration at which to check D
    phase: Array
    status: Array  # MAX_STEPS until the run finds a better reason to end
    nit: Array
    nfev: Array
    history: History | None
    outer: Outer = None  # type: ignore[assignment]  # It is there only if the task has multipliers.
    solved: Array | None = None  # whether the last subproblem was solved, if that is the only test

    @property
    def running(self) -> Array:
        return self.phase != DONE

    def length(self, v: Array) -> Array:
        return length(v if self.scales is None else v / self.scales)

    def nudged(self, task: Task, v: Array) -> tuple[Array, Array]:
        """x + tv and t, for a finite difference."""
        t = ratio(eps(v) ** 0.5 * self.scale.size, self.length(v), 1)
        return task.region.repair(self.point.x + t * v), t

    def entered(self, condition: Array, phase: int) -> "Run":
        return self._replace(phase=jnp.where(condition, phase, self.phase))

    def afresh(self) -> "Run":
        """The function has changed, so x is evaluated again and the old values of it are void."""
        void = jnp.full_like(self.lowest, jnp.finfo(self.lowest.dtype).max)
        again = self._replace(trial=self.point.x, last_stop=void, lowest=void)
        return again._replace(phase=jnp.int32(DESCENDING), status=jnp.int32(Status.MAX_STEPS))

    def ended(self, condition: Any, status: Any) -> "Run":
        return self._replace(
            phase=jnp.where(condition, DONE, self.phase),
            status=jnp.where(condition, jnp.int32(status), self.status),
        )


class Check(NamedTuple):
    """A run after its check, and what the method of multipliers needs to know of that."""

    run: Run
    newton: Array  # the step that the descent has left undone
    rescaled: Array  # whether the scales of the variables have changed
    smooth: Array  # whether the gradient has no jump nearby
    has_digits: Array  # whether φ is more than the rounding error of g − h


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
        scales=ones if task.learns_scales else None,
        scale=Scale(*[zero] * len(Scale._fields)),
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
        lagrangian, unknown = task.lagrangian, jnp.where(usable, zero, jnp.nan)
        values, multipliers = jnp.full(lagrangian.row_count, unknown), lagrangian.spread(zero, zero)
        parts = Parts(unknown, values, multipliers, zero, zero, zero, zero, jnp.array(False))
        run = run._replace(point=run.point._replace(parts=parts))
        run = run._replace(outer=Outer.at_start(multipliers, run))
    return run.ended(~usable, Status.INFEASIBLE).ended(~finite, Status.NON_FINITE)


class FlatResult(Result):
    """A result whose x is still flat, with what its derivative needs to know of the kinks."""

    kinks: tuple[Array, Array] | None = None  # their multipliers, and a softness for each

    def public(self) -> Result:
        return Result(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Result)})  # type: ignore[arg-type]


def result(task: Task, run: Run) -> FlatResult:
    point = run.point
    x, v, face, region = lax.stop_gradient((point.x, point.gradient, run.face, task.region))
    if region.constrained:
        v = x - region.proximal(x - v, face, jnp.ones((), x.dtype))[0]
    criticality = jnp.where(point.finite, magnitude(v), jnp.nan)
    done = FlatResult(
        point.x, point.objective, run.status, run.nit, run.nfev, criticality, run.history
    )
    if run.outer is None or point.parts is None:
        return done
    lagrangian, values = task.lagrangian, point.parts.values
    row_multipliers, kink_multipliers = lagrangian.split(point.parts.multipliers)
    if lagrangian.kink_count:
        softness, units = (
            lagrangian.split(a)[1] for a in (run.outer.augmentation[1], run.outer.units)
        )
        done = done._replace(kinks=(kink_multipliers, jnp.where(softness > 0, units, 0)))
    if task.rows is None:
        return done
    excess = jnp.where(jnp.isnan(values), values, task.rows.excess(values))
    violation = jnp.max(jnp.abs(excess), initial=0)
    return done._replace(violation=violation, multipliers=task.rows.split(row_multipliers))
