"""A run: descend, then examine, until the second finds nothing."""

import jax
from jax import lax

from bssm_jax._base.batching import in_any_lane
from bssm_jax._base.pytree import select, when
from bssm_jax._engine.descend import Descent, begin, descend, trip
from bssm_jax._engine.examine import examine
from bssm_jax._engine.hull import examine_by_hull
from bssm_jax._engine.outer import decide
from bssm_jax._engine.state import Run, Task


@jax.named_scope("examine")
def review(task: Task, run: Run) -> Run:
    """End a run whose descent is over, or send it down again."""
    check = (examine_by_hull if task.method.takes_kinks() else examine)(task, run)
    return decide(task, run, check) if task.has_multipliers else check.run


def finish(task: Task, run: Run) -> Run:
    return lax.while_loop(
        lambda run: in_any_lane(run.running), lambda run: review(task, descend(task, run)), run
    )


def advance(task: Task, descent: Descent) -> Descent:
    """One trip, and the examination that it may call for. `finish` in small pieces."""

    def examined(descent: Descent) -> Descent:
        return select(descent.going, descent, begin(task, review(task, descent.run)))

    descent = when(in_any_lane(descent.going), lambda descent: trip(task, descent), descent)
    return when(in_any_lane(descent.run.running & ~descent.going), examined, descent)


def iterate(task: Task, descent: Descent) -> Descent:
    """Go on until x has been updated once more, or the run has ended."""
    nit = descent.run.nit
    return lax.while_loop(
        lambda d: d.run.running & (d.run.nit == nit), lambda d: advance(task, d), descent
    )
