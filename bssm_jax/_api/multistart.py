"""`multistart`: many runs, and the best of them."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from bssm_jax._api import outcome, switches, warm
from bssm_jax._api.request import DEFAULT_METHOD, Pose, Request, delivered, flatten
from bssm_jax._base import inputs, lifetimes, meshes
from bssm_jax._base.pytree import Layout, Packed, PyTree, Scalar, is_traced, take
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine.task import Task
from bssm_jax._engine.warm import Kept
from bssm_jax._objective.objective import Function
from bssm_jax._objective.tracing import traces
from bssm_jax._schedules import choose
from bssm_jax._schedules import devices as _devices
from bssm_jax._schedules import progress as _progress
from bssm_jax._schedules import rounds as _rounds
from bssm_jax.constraints.penalties import Penalty
from bssm_jax.methods.base import Method
from bssm_jax.results import MultiResult, Result


def multistart(
    g: Function | None,
    h: Function | None,
    starts: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: Method = DEFAULT_METHOD,
    constraints: Any = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_steps: int | None = None,
    history: bool | Literal["iterates"] = False,
    progress: bool = False,
    derivative: Literal["implicit", "unrolled"] = "implicit",
    phi: Function | None = None,
    subgradient: Function | None = None,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    rounds: int = 0,
    perturb: Callable[[Array, PyTree], PyTree] | None = None,
    key: PRNGKey | None = None,
    penalty: Penalty | None = None,
    has_aux: bool = False,
    warm_start: Result | bool | None = None,
) -> MultiResult:
    """Run `minimize` from many starts, and pick the best run.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. On a CPU, call it outside `jit` if you
    can: only there does it use every core.

    >>> starts = jnp.linspace(-2, 2, 9)
    >>> many = bssm.multistart(lambda x: x**4, lambda x: 2 * x**2 + x, starts)
    >>> print(many.best.x.round(3), many.runs.x.shape)
    1.107 (9,)

    Args:
        starts: Like `x0`, with one more leading axis on each array. If they are sharded, so is
            the work.
        batch_size: How many runs advance together on a device. A lane that finishes takes the
            next start. None runs them one by one on each core of a CPU, and elsewhere takes as
            many as fit in memory, up to 8,192.
        devices: JAX devices over which to shard the starts. They may span several hosts.
        rounds: How many times to perturb the best points, solve again from as many starts, and
            keep what improves.
        perturb: A function `(key, x)` that returns a new start. The default adds noise to a
            stretch of coordinates, mirrors it, or takes it from another run.
        key: A JAX random key, which `rounds` needs.
        warm_start: As for `minimize`. One `Result` serves every start, and the `runs` of an earlier
            call give each start its own. The later rounds begin cold.

    The other arguments are those of `minimize`.
    """
    options: Any = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "history": history}
    options |= {"derivative": derivative, "phi": phi, "subgradient": subgradient}
    options |= {"penalty": penalty, "has_aux": has_aux}
    request = Request.checked(g, h, args, method=method, constraints=constraints, **options)
    starts, kept = inputs.starts(starts), warm.checked(warm_start)
    request = request if kept is None else request._replace(keeps_warm=True)
    with switches.aside(starts, args):
        plan = _Plan.checked(progress, batch_size, devices, rounds, perturb, key)
        problem = request, Packed.of(perturb) if plan.rounds else None
        best, runs = lifetimes.call(partial(_best_and_all, plan), problem, starts, kept)
    switches.blame(request, runs.x, runs.status)
    return MultiResult(delivered(best), delivered(runs))


class _Plan(NamedTuple):
    """The options that `multistart` has beyond those of a single run."""

    progress: bool
    batch_size: int | None
    devices: tuple[jax.Device, ...] | None
    rounds: int
    key: Array | None

    @classmethod
    def checked(
        cls, progress: Any, batch_size: Any, devices: Any, rounds: Any, perturb: Any, key: Any
    ) -> "_Plan":
        inputs.choice("progress", progress, (False, True))
        inputs.function("perturb", perturb, optional=True)
        rounds = inputs.count("rounds", rounds, 0)
        return cls(
            progress,
            None if batch_size is None else inputs.count("batch_size", batch_size),
            None if devices is None else inputs.devices(devices),
            rounds,
            inputs.key(key) if rounds else None,
        )


def _best_and_all(
    plan: _Plan, problem: tuple[Request, Packed], starts: PyTree, kept: Kept | None
) -> tuple[Result, Result]:
    """The best run and all the runs, with their derivatives if anything is being traced."""
    request = problem[0]
    task, flat, layouts, clash = _prepare(request, starts, kept)
    if clash is not None and not is_traced(clash) and clash:
        raise ValueError(
            "The models in `starts` differ in an integer array or a key that the objective "
            "reads, and all runs share one objective. Give them the same one, or use "
            "`jax.vmap` over `minimize`."
        )
    if plan.devices:
        mesh: _devices.AnyMesh | None = _devices.of_list(plan.devices, flat, starts)
    else:
        mesh = _devices.of_starts(starts, task)
    tally = _progress.Tally(len(flat) * (plan.rounds + 1), plan.progress)
    traced = is_traced((task, flat))
    frozen, x0 = _solve.freeze(task, flat) if traced else (task, flat)
    try:
        runs = _search(problem, frozen, x0, choose.Schedule(plan.batch_size, mesh), tally, plan)
    finally:
        tally.close()
    if traced:
        x0 = flat if kept is None else flat[:, : task.objective.layout.size]
        return outcome.differentiable(task, layouts, x0, runs, plan.batch_size)
    return outcome.plain(task.objective if request.has_aux else None, layouts, runs)


@lifetimes.jit()
def _prepare(
    request: Request, starts: PyTree, kept: Kept | None
) -> tuple[Task, Array, Layout, Array | None]:
    """The task, the flat starts, the layout of each, and whether those call for different tasks."""
    starts = meshes.replicated(starts)
    task, _ = request.begin(take(starts, 0), runs=len(jax.tree.leaves(starts)[0]))
    layout = task.objective.layout
    flat = warm.starts(task, jax.vmap(lambda x0: flatten(layout, x0))(starts), kept)
    layouts = dataclasses.replace(layout, carried=Layout.of(starts).carried)
    read = {id(const) for trace in traces(task) for const in trace.consts}
    pairs = zip(jax.tree.leaves(layout), jax.tree.leaves(layouts), strict=True)
    differ = [jnp.any(every != first[None]) for first, every in pairs if id(first) in read]
    if not differ:
        return task, flat, layouts, None
    clash = jnp.any(jnp.stack(differ))
    return task, jnp.where(clash, jnp.nan, flat), layouts, clash


def _search(
    problem: tuple[Request, Packed],
    task: Task,
    starts: Array,
    schedule: choose.Schedule,
    tally: _progress.Tally,
    plan: _Plan,
) -> Result:
    """The flat runs after all the rounds."""
    (request, perturb), layout = problem, task.objective.layout
    pose = Pose(request, layout)
    runs = choose.run(task, pose, starts, schedule, tally)
    if not plan.rounds or (key := plan.key) is None:
        return runs

    def next_round(index: Any, runs: Result) -> Result:
        children = _rounds.offspring(layout, perturb, key, index, starts, runs)
        return _rounds.survivors(runs, choose.run(task, pose, children, schedule, tally))

    if is_traced((runs, key, perturb)):
        return lax.fori_loop(0, plan.rounds, next_round, runs)
    for index in range(plan.rounds):
        runs = next_round(index, runs)
    return runs
