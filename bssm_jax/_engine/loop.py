"""A run: descend, then examine, until the second finds nothing."""

import jax
import jax.numpy as jnp
from jax import lax

from bssm_jax._base.batching import in_any_lane
from bssm_jax._base.kernels import outside_one_kernel
from bssm_jax._base.pytree import select, when
from bssm_jax._engine import ends
from bssm_jax._engine.descend import Descent, begin, descend, trip
from bssm_jax._engine.review import revise
from bssm_jax._engine.state import DESCENDING, Run
from bssm_jax._engine.task import Task
from bssm_jax.results import Status


@jax.named_scope("examine")
def review(task: Task, run: Run) -> Run:
    """End a run whose descent is over, or send it down again. Leave any other as it is."""
    check = task.scheme.check(task, run)
    after, seen = revise(task, run, check) if task.has_multipliers else (check.run, check.evidence)
    after = after.judged(seen)
    if task.model.rows:
        is_due = jnp.any(after.outer.recession != 0) & ~after.outer.has_restarted & after.running
        after = select(is_due, ends.from_the_start(task, after), after)
    if task.keeps_warm:  # No failure is reported that a warm start may have caused.
        failed = ~after.running & ~(after.status == int(Status.CONVERGED))
        drops = run.is_warm & (failed | ~after.is_warm) & (run.nit < task.max_steps)
        after = select(drops, ends.without_warm_start(task, after), after)
    return select(run.running & (run.phase != DESCENDING), after, run)


def finish(task: Task, run: Run) -> Run:
    def descend_and_review(run: Run) -> Run:
        run = review(task, descend(task, run))
        return run._replace(nit=outside_one_kernel(run.nit)) if task.compiles_apart else run

    return lax.while_loop(lambda run: in_any_lane(run.running), descend_and_review, run)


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
