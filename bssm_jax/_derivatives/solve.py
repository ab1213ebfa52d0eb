"""A run of a `Task`, with the derivative that it asks for."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.pytree import Layout
from bssm_jax._derivatives import implicit, unrolled
from bssm_jax._engine import loop, state
from bssm_jax._engine.state import Task
from bssm_jax._objective.objective import Objective
from bssm_jax.methods.bssm import BSSM
from bssm_jax.results import Result

_SMOOTH_SOLVER = BSSM(probe=False)


def prepared(task: Task) -> Task:
    """The task, with multipliers for its convex kinks if its method can use them."""
    if task.unrolled or not task.method.search()[1]:
        return task
    return task if task.method.takes_kinks() else task.with_kinks()


def freeze(task: Task, x0: Array) -> tuple[Task, Array]:
    """Hide the loop from autodiff, unless it is to be unrolled."""
    return (task, x0) if task.unrolled else lax.stop_gradient((task, x0))


def run(task: Task, x0: Array) -> Result:
    """One run from a flat start. Call `freeze` before it and `attach` after."""

    finish = unrolled.finish if task.unrolled else loop.finish
    run = finish(task, state.init(task, x0))
    if task.report is not None:
        task.report(run._replace(phase=jnp.int32(state.DONE)))
    return state.result(task, run)


def attach(task: Task, x0: Array, result: Result) -> Result:
    return result if task.unrolled else implicit.attach(task, x0, result)


def solve(task: Task, x0: Array) -> Result:
    return attach(task, x0, run(*freeze(task, x0)))


def subproblem(task: Task, f: Callable[[Array], Array], x: Array) -> Result:
    """Minimise a smooth function over the region of a task, for the DCA family."""
    inner = task._replace(
        objective=Objective.trace(Layout.of(x), f),
        method=_SMOOTH_SOLVER,
        # At the outer tolerance itself, the error of y could keep the outer steps above it.
        rtol=None if task.rtol is None else task.rtol / 100,
        atol=None if task.atol is None else task.atol / 100,
        max_steps=10_000,
        history=False,
        unrolled=False,
        report=None,
    )
    return solve(prepared(inner), x)
