"""What a run carries from one descent to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.kernels import computed_once
from bssm_jax._base.numerics import length
from bssm_jax._engine.outer import Duals
from bssm_jax._engine.sizes import Sizes
from bssm_jax._engine.terminate import Evidence, terminate
from bssm_jax._objective.point import Point
from bssm_jax.constraints.base import Face
from bssm_jax.results import History

# The phases of a run: its descent is under way, has paused to be measured, has stopped at a small
# step, or waits for the outer rule. Or all is over.
DESCENDING, PAUSED, STOPPED, UPDATE, DONE = range(5)


class Units(NamedTuple):
    """The sizes of the terms of a problem, which free ρ and the tolerances of its units."""

    largest: Array  # Each variable has been at most this large.
    guessed: Array  # It started at zero, which says nothing of its size.
    reach: Array  # This is the length of x, with each variable at its size.
    objective: Array  # The terms of φ have this size.
    typical: Array  # Most of them have this one, which is less where a few are huge.
    blocks: Array  # So have those of each entry of a block, with the variables at their largest.
    errors: Array  # The error of each entry is judged beside this size.


class Accepted(NamedTuple):
    """The last iterate that was measured and accepted, to which a run can go back."""

    point: Point
    scales: Array | None
    sizes: Sizes
    duals: Duals
    row_error: Array


class Newton(NamedTuple):
    """How Newton steps fare beside the descent, which decides how often a long run takes one."""

    pace: Array  # A step of the descent has lately gained so much.
    wait: Array  # So many of those lie between two Newton steps.
    damping: Array  # This is the size of x over the longest step that is trusted.
    leads: Array  # The last one gained more than the descent does for the same work.


class Outer(NamedTuple):
    """The state of the method of multipliers."""

    duals: Duals
    units: Units
    accepted: Accepted
    best: Accepted  # This is the lowest feasible one. Until there is one, its φ is infinite.
    newton: Newton
    recession: Array  # φ fell for ever in this direction when last measured. It is 0 if in none.
    start: Array  # The run goes back to this x, once, when it has found such a direction.
    has_restarted: Array
    retreats: Array  # The searches have lately backtracked so much more than they have advanced.
    updated: Array  # The function last changed at this iteration.
    decisions: Array  # So many descents have been reviewed.

    @property
    def begun(self) -> Array:
        return self.duals.penalty[0] > 0

    @property
    def has_units(self) -> Array:
        """Whether a review has measured them."""
        return self.units.reach > 0


class Warm(NamedTuple):
    """What a run with a warm start needs to drop it."""

    x: Array  # This is the start, in its set.
    face: Face
    fun: Array  # The run that it comes from ended at this value.
    is_used: Array  # The run began from what another has kept, and has not dropped that.
    spent: Array  # It had made so many evaluations when it dropped that.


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
    start: tuple[Array, Array] | None = None  # Rounding can lead uphill from this x and gradient.
    warm: Warm | None = None

    @property
    def is_warm(self) -> Array:
        return jnp.array(False) if self.warm is None else self.warm.is_used

    @property
    def is_as_kept(self) -> Array:
        """Whether φ is as the last run left it, so that this is most likely its solution again."""
        assert self.warm is not None
        return self.is_warm & (jnp.abs(self.point.objective - self.warm.fun) <= self.point.noise)

    @property
    def running(self) -> Array:
        return self.phase != DONE

    def length(self, v: Array) -> Array:
        return length(v if self.scales is None else v / self.scales)

    def enter_if(self, condition: Array, phase: int) -> "Run":
        return self._replace(phase=jnp.where(condition, phase, self.phase))

    def with_outer(self, **fields: object) -> "Run":
        return self._replace(outer=self.outer._replace(**fields))  # type: ignore[arg-type]

    def afresh(self, x: Array) -> "Run":
        """The function has changed, so a descent begins at x and the old values are void."""
        void = jnp.full_like(self.lowest, jnp.finfo(self.lowest.dtype).max)
        return self._replace(trial=x, last_stop=void, lowest=void, phase=jnp.int32(DESCENDING))

    def judged(self, seen: Evidence) -> "Run":
        """The run, ended if this evidence ends it."""
        over, status = terminate(seen)
        over = computed_once(over)
        return self._replace(status=jnp.where(over, status, self.status)).enter_if(over, DONE)


class Check(NamedTuple):
    """What the check of a point has found."""

    run: Run  # It is ready for its next descent, should the evidence not end it.
    evidence: Evidence
    ended: Array  # The descent has stopped, and another of the same function would not help.
    has_digits: Array | bool = True  # φ is more than the rounding error of g − h.
    smooth: Array | bool = False  # The Hessian explains the gradients nearby, so there is no kink.
    rescaled: Array | bool = False  # The scales of the variables have changed.
    newton: Array | None = None  # The descent has left this step undone.
    promise: Array | float = jnp.inf  # That step should gain so much, if it was sought.
