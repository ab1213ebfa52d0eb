"""A run of a `Task`, with the derivative that it asks for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.higher import with_rule
from bssm_jax._base.pytree import Layout
from bssm_jax._derivatives import implicit, unrolled
from bssm_jax._engine import ends, loop
from bssm_jax._engine.model import Model
from bssm_jax._engine.schemes import assembled
from bssm_jax._engine.state import DONE
from bssm_jax._engine.task import Task
from bssm_jax._objective.objective import Objective
from bssm_jax.methods.bssm import BSSM
from bssm_jax.results import Result


def freeze(task: Task, x0: Array) -> tuple[Task, Array]:
    """Hide the loop from autodiff, unless it is to be unrolled."""
    return (task, x0) if task.unrolled else lax.stop_gradient((task, x0))


def run(task: Task, x0: Array) -> Result:
    """One run from a flat start. Call `freeze` before it and `attach` after."""

    finish = unrolled.finish if task.unrolled else loop.finish
    run = finish(task, ends.init(task, x0))
    if task.report is not None:
        task.report(run._replace(phase=jnp.int32(DONE)))
    return ends.result(task, run)


def attach(task: Task, x0: Array, result: Result) -> Result:
    if task.scheme.has_plain_kinks:
        x, fun = _as_by_default(task._replace(report=None), lax.stop_gradient(result))
        return result._replace(x=x, fun=fun)
    return result if task.unrolled else implicit.attach(task, x0, result)


@jax.custom_jvp
def _as_by_default(task: Task, result: Result) -> tuple[Array, Array]:
    """x and φ, for a method that has no multipliers for the kinks of φ.

    Their derivatives need those, so the default method finds them, starting from the solution.
    """
    return result.x, result.fun


@partial(_as_by_default.defjvp, symbolic_zeros=True)
def _as_by_default_jvp(primals: Any, tangents: Any) -> Any:
    task, result = primals
    moving, changes, rebuild = implicit.perturbed(task, tangents[0])

    def solved_again(values: list[Array]) -> tuple[Array, Array]:
        inner = _by_default(rebuild(values))
        again = run(*freeze(inner, result.x))
        again = again._replace(status=jnp.where(result.success, again.status, result.status))
        again = attach(inner, result.x, again)
        return again.x, again.fun

    tangent = jax.jvp(solved_again, (moving,), (changes,))[1]
    return with_rule(_as_by_default, task, result), tangent


def solve(task: Task, x0: Array) -> Result:
    return attach(task, x0, run(*freeze(task, x0)))


def subproblem(task: Task, f: Callable[[Array], Array], x: Array) -> Result:
    """Minimise a convex function over the region of a task, for the DCA family."""
    inner = task._replace(
        model=Model(Objective.trace(Layout.of(x), f)),
        # At the outer tolerance itself, the error of y could keep the outer steps above it.
        rtol=None if task.rtol is None else task.rtol / 100,
        atol=None if task.atol is None else task.atol / 100,
    )
    return solve(_by_default(inner), x)


def _by_default(task: Task) -> Task:
    """The same problem for an inner solve, which keeps to its basin and records nothing."""
    options = {"max_steps": 10_000, "history": False, "unrolled": False, "report": None}
    return assembled(task._replace(method=BSSM(probe=False), keeps_warm=False, **options))
