"""From the flat runs of a multi-start to the best run and all the runs, as the user gets them.

`layouts` holds what each start carried.
"""

from functools import partial

import jax
from jax import Array

from bssm_jax._api.request import unflatten, with_aux
from bssm_jax._base import lifetimes
from bssm_jax._base.pytree import Layout, take
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine.task import Task
from bssm_jax._objective.objective import Objective
from bssm_jax._schedules import batches
from bssm_jax._schedules.footprint import operations, size_of
from bssm_jax._schedules.rounds import scores
from bssm_jax.results import Result

_EVALUATIONS = 4  # the memory of an implicit derivative, in evaluations of φ and projections


def differentiable(
    task: Task, layouts: Layout, starts: Array, runs: Result, width: int | None
) -> tuple[Result, Result]:
    # Apart, so that the gradient of the best run costs one linear solve and not one for each run.
    return _best(task, layouts, starts, runs), _each(task, layouts, starts, runs, width)


@lifetimes.jit()
def plain(objective: Objective | None, layouts: Layout, runs: Result) -> tuple[Result, Result]:
    """`objective` is needed only for its aux."""
    runs = _presented(objective, layouts, runs)
    return take(runs, scores(runs).argmin()), runs


@lifetimes.jit()
def _best(task: Task, layouts: Layout, starts: Array, runs: Result) -> Result:
    layout, start, run = take((layouts, starts, runs), scores(runs).argmin())
    return unflatten(layout, with_aux(task.objective, _solve.attach(task, start, run)))


@lifetimes.jit(4)
def _each(task: Task, layouts: Layout, starts: Array, runs: Result, width: int | None) -> Result:
    def visit(x: Array) -> Array:
        region = task.region
        return task.objective.evaluate(region.project(x, region.no_face(x))[0]).gradient

    def attach(pair: tuple[Array, Result]) -> Result:
        return _solve.attach(task, *pair)

    if not task.unrolled:
        # In reverse, each run of a batch has a cotangent of its own for all the data.
        fitting = batches.width(visit, starts, _EVALUATIONS, size_of(task))
        if "custom_vjp_call" in operations(task):  # JAX cannot batch the tangent of one
            fitting = 1
        runs = batches.mapped(
            jax.checkpoint(attach), (starts, runs), min(width or fitting, fitting)
        )
    return _presented(task.objective, layouts, runs)


def _presented(objective: Objective | None, layouts: Layout, runs: Result) -> Result:
    if objective is not None and objective.aux is not None:
        add = partial(with_aux, objective)
        runs = batches.mapped(add, runs, batches.width(add, runs))
    return jax.vmap(unflatten)(layouts, runs)
