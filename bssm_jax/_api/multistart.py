"""`multistart`: many runs, and the best of them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import jax
from chex import PRNGKey
from jax import Array, lax

from bssm_jax._api.request import DEFAULT_METHOD, Request, unflatten
from bssm_jax._base import inputs
from bssm_jax._base.pytree import Layout, Packed, PyTree, Scalar, is_traced, take
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine.state import Task
from bssm_jax._objective.objective import Function
from bssm_jax._schedules import choose
from bssm_jax._schedules import progress as _progress
from bssm_jax._schedules import rounds as _rounds
from bssm_jax.constraints.penalties import Penalty
from bssm_jax.methods.base import Method
from bssm_jax.results import MultiResult, Result


def multistart(
    g: Function,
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
) -> MultiResult:
    """Run `minimize` from many starts, and pick the best run.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. On a CPU, call it outside `jit` if you
    can: only there does it use every core.

    >>> starts = jnp.linspace(-2, 2, 9)
    >>> many = bssm.multistart(lambda x: x**4, lambda x: 2 * x**2 + x, starts)
    >>> print(many.best.x.round(3), many.runs.x.shape)
    1.107 (9,)

    Args:
        starts: Like `x0`, with one more leading axis.
        batch_size: How many runs advance together on a device. A lane that finishes takes the
            next start. None runs them one by one on each core of a CPU, and elsewhere takes as
            many as fit in memory, up to 8,192.
        devices: JAX devices over which to shard the starts. They may span several hosts.
        rounds: How many times to perturb the best points, solve again from as many starts, and
            keep what improves.
        perturb: A function `(key, x)` that returns a new start. The default adds noise to a
            stretch of coordinates, mirrors it, or takes it from another run.
        key: A JAX random key, which `rounds` needs.

    The other arguments are those of `minimize`.
    """
    request = Request.checked(
        g,
        h,
        args,
        method=method,
        constraints=constraints,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        history=history,
        derivative=derivative,
        phi=phi,
        subgradient=subgradient,
        penalty=penalty,
    )
    inputs.choice("progress", progress, (False, True))
    inputs.function("perturb", perturb, optional=True)
    if inputs.count("rounds", rounds, 0):
        key = inputs.key(key)
    schedule = choose.Schedule(
        None if batch_size is None else inputs.count("batch_size", batch_size),
        None if devices is None else inputs.devices(devices),
    )
    task, flat = _prepare(request, inputs.starts(starts))
    layout = task.objective.layout
    frozen, x0 = _solve.freeze(task, flat) if is_traced((task, flat)) else (task, flat)
    tally = _progress.Tally(len(flat) * (rounds + 1), progress)
    packed = Packed.of(perturb)

    def solve(starts: Array) -> Result:
        runs = choose.run(frozen, starts, schedule, tally)
        if progress and is_traced(runs):
            jax.debug.callback(tally.add, lax.stop_gradient(runs.fun), runs.success)
        return runs

    def next_round(index: Any, runs: Result) -> Result:
        return _rounds.survivors(
            runs, solve(_rounds.offspring(layout, packed, key, index, x0, runs))
        )

    runs = solve(x0)
    if rounds and is_traced((runs, key, packed)):
        runs = lax.fori_loop(0, rounds, next_round, runs)
    else:
        for index in range(rounds):
            runs = next_round(index, runs)

    if not is_traced(task):
        return _outcome(layout, runs)
    # Apart, so that the gradient of the best run costs one linear solve and not one for each run.
    return MultiResult(_best(task, flat, runs), _each(task, flat, runs))


@jax.jit
def _prepare(request: Request, starts: PyTree) -> tuple[Task, Array]:
    layout = Layout.of(take(starts, 0))
    return request.task(layout), jax.vmap(layout.ravel)(starts)


@partial(jax.jit, static_argnums=0)
def _outcome(layout: Layout, runs: Result) -> MultiResult:
    runs = unflatten(layout, runs)
    return MultiResult(take(runs, _rounds.scores(runs).argmin()), runs)


@jax.jit
def _best(task: Task, starts: Array, runs: Result) -> Result:
    best = _solve.attach(task, *take((starts, runs), _rounds.scores(runs).argmin()))
    return unflatten(task.objective.layout, best)


@jax.jit
def _each(task: Task, starts: Array, runs: Result) -> Result:
    attach = jax.checkpoint(partial(_solve.attach, task))
    runs = lax.map(lambda pair: attach(*pair), (starts, runs))
    return unflatten(task.objective.layout, runs)
