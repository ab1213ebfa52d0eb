"""What defines a run, and what it carries from one descent to the next."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import eps, length, ratio
from bssm_jax._base.pytree import STATIC, Module
from bssm_jax._engine.lagrangian import Augmentation, Lagrangian
from bssm_jax._engine.sizes import Sizes
from bssm_jax._objective.objective import Objective
from bssm_jax._objective.point import Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.constraints.rows import NonlinearRows
from bssm_jax.methods.base import Method, Setting
from bssm_jax.results import History, Result, Status

# The phases of a run: its descent is under way, has paused to have the scales of the variables
# measured, has stopped at a small step, or waits for an update of its penalty. Or all is over.
DESCENDING, PAUSED, STOPPED, UPDATE, DONE = range(5)

FLOOR = 0.01
"""The share of its largest size that still counts for a variable that has fallen to zero."""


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
    # This solves the subproblems of DCA by the same engine, so every rule here applies to them too.
    solve: Callable[..., Result] = dataclasses.field(metadata=STATIC)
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

    def refinement(self, run: "Run") -> Array | float:
        """The share of the usual tolerance down to which a descent goes on.

        A penalty magnifies the error of x in the multipliers, so they need finer steps. Kinks that
        are still taken as written have no penalty.
        """
        if not self.has_multipliers:
            return 1
        penalised = (run.outer.sharpness > 0) | (self.rows is not None)
        return jnp.where(penalised, 0.01, jnp.ones_like(run.outer.sharpness))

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
        """The function that a run descends. r is in its value, and not in its gradient.

        With multipliers it is the augmented Lagrangian, and φ itself is `Point.objective`.
        """
        if run.outer is not None:
            point = self.lagrangian.evaluate(x, run.outer.augmentation)
        elif self.unrolled:
            point = self.objective.evaluate_safely(x, run.point.x)
        else:
            point = self.objective.evaluate(x)
        return point.plus(self.region.penalty(x)) if self.region.penalised else point


class Anchor(NamedTuple):
    """The last point that was measured and found good, to which a run can go back."""

    point: Point
    scales: Array | None
    sizes: Sizes
    pause: Array
    augmentation: Augmentation
    sharpness: Array
    row_error: Array
    reach: Array  # This is the length of x, with each variable at its largest.

    @classmethod
    def of(cls, run: "Run", given: Augmentation, row_error: Array, reach: Array) -> "Anchor":
        sharpness = jnp.zeros_like(reach) if run.outer is None else run.outer.sharpness
        kept = run.point, run.scales, run.sizes, run.pause
        return cls(*kept, given, sharpness, row_error, reach)


class Outer(NamedTuple):
    """The state of the method of multipliers.

    The worth of an update is about what it adds to the dual function: ρ times the squared shift.
    """

    augmentation: Augmentation
    started: Array  # The sizes below have been measured.
    largest: Array  # Each variable has been at most this large.
    units: Array  # The softness of each row and kink is made from this size of its terms.
    first_units: Array
    pull: Array  # This is the size of the terms of φ.
    stiffness: Array  # This is the penalty on the rows, with no units.
    sharpness: Array  # This is the same for the kinks, or 0 while they are taken as written.
    last_worth: Array
    retreats: Array  # The searches have lately backtracked so much more than they have advanced.
    decisions: Array  # The outer rule has acted so many times.
    was_feasible: Array
    anchor: Anchor

    @classmethod
    def at_start(cls, multipliers: Array, run: "Run") -> "Outer":
        x, zero, none = run.point.x, jnp.zeros_like(run.point.fun), jnp.int32(0)
        # A variable that starts at zero is guessed to be like the others.
        typical = ratio(jnp.sum(jnp.abs(x)), jnp.sum(x != 0, dtype=x.dtype), 1)
        blank = Augmentation(multipliers, multipliers, multipliers)
        return cls(
            augmentation=blank,
            started=jnp.array(False),
            largest=jnp.where(x == 0, FLOOR * typical, jnp.abs(x)),
            units=jnp.ones_like(multipliers),
            first_units=jnp.ones_like(multipliers),
            pull=zero,
            stiffness=zero,
            sharpness=zero,
            last_worth=zero,
            retreats=none,
            decisions=none,
            was_feasible=jnp.array(False),
            anchor=Anchor.of(run, blank, zero, zero),
        )


class Run(NamedTuple):
    """The state of a run, less the memory of its method."""

    point: Point
    trial: Array  # This is evaluated next. A descent takes its first one as it is.
    face: Face
    scales: Array | None  # This is D, the scale of each variable, whose least entry is 1.
    sizes: Sizes
    last_stop: Array  # This is φ where the run last stopped and went on again.
    lowest: Array  # `hull.py` has found φ this low. To find that again is noise, and never ends.
    pause: Array  # D is measured again at this iteration.
    phase: Array
    status: Array  # It is MAX_STEPS until the run finds a better reason to end.
    nit: Array
    nfev: Array
    history: History | None
    outer: Outer = None  # type: ignore[assignment]  # It is there only if the task has multipliers.
    solved: Array | None = None  # For DCA on kinks, a solved subproblem is the only test.

    @property
    def running(self) -> Array:
        return self.phase != DONE

    def length(self, v: Array) -> Array:
        return length(v if self.scales is None else v / self.scales)

    def nudged(self, task: Task, v: Array) -> tuple[Array, Array]:
        """x + tv and t, for a finite difference."""
        t = ratio(eps(v) ** 0.5 * self.sizes.size, self.length(v), 1)
        return task.region.repair(self.point.x + t * v), t

    def enter_if(self, condition: Array, phase: int) -> "Run":
        return self._replace(phase=jnp.where(condition, phase, self.phase))

    def afresh(self) -> "Run":
        """The function has changed, so x is evaluated again and the old values of it are void."""
        void = jnp.full_like(self.lowest, jnp.finfo(self.lowest.dtype).max)
        again = self._replace(trial=self.point.x, last_stop=void, lowest=void)
        return again._replace(phase=jnp.int32(DESCENDING), status=jnp.int32(Status.MAX_STEPS))

    def end_if(self, condition: Any, status: Any) -> "Run":
        """The last call whose condition holds decides the status."""
        return self._replace(
            phase=jnp.where(condition, DONE, self.phase),
            status=jnp.where(condition, jnp.int32(status), self.status),
        )


class Check(NamedTuple):
    """A run after its check, and what the method of multipliers needs to know of that."""

    run: Run
    newton: Array  # The descent has left this step undone.
    rescaled: Array  # The scales of the variables have changed.
    smooth: Array  # The gradient has no jump nearby.
    has_digits: Array  # φ is more than the rounding error of g − h.
