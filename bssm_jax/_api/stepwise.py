"""`Solver` and `State`: the loop, one update at a time."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._api import changes, switches, warm
from bssm_jax._api.request import DEFAULT_METHOD, NO_LIMIT, Request, delivered, unflatten, with_aux
from bssm_jax._base import debugging, inputs, lifetimes, meshes
from bssm_jax._base.batching import in_any_lane
from bssm_jax._base.pytree import Layout, Module, PyTree, Scalar, T, select, when
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine import descend, ends, loop
from bssm_jax._engine.state import Run
from bssm_jax._engine.task import Task
from bssm_jax._engine.warm import Kept
from bssm_jax._objective.objective import Function
from bssm_jax.constraints.penalties import Penalty
from bssm_jax.methods.base import Method
from bssm_jax.results import Result, Status


class State(Module):
    """A run between two steps. It is a pytree of arrays, to be read through its properties."""

    _descent: descend.Descent
    _layout: Layout
    _checksum: Array  # of the problem that the run is for
    _samples: changes.Samples  # of that problem, once the run has ended
    _earlier: tuple[Array, Array]  # Runs on other data took so many updates and evaluations.

    @property
    def _run(self) -> Run:
        return self._descent.run

    @property
    def x(self) -> PyTree:
        return self._layout.unravel(self._run.point.x)

    @property
    def fun(self) -> Array:
        return self._run.point.objective

    @property
    def nit(self) -> Array:
        return self._run.nit + self._earlier[0]

    @property
    def done(self) -> Array:
        """Whether the run has converged or failed. Steps on the same data then change nothing."""
        return ~self._run.running

    def _summary(self) -> str:
        return f"State(fun={self.fun}, nit={self.nit})"


class Solver(Module):
    """`minimize` for a loop of your own, with your own logging or stopping rule.

    The arguments are those of `minimize`. Each method is compiled, and works under `jax.jit`
    and `jax.vmap`. Given a state that was made with other data or functions, `step` goes on from
    its x to the new answer.

    >>> solver = bssm.Solver(lambda x: x**4, lambda x: x**2 + x)
    >>> state = solver.init(1.0)
    >>> while not state.done:
    ...     state = solver.step(state)
    >>> print(solver.result(state).x.round(4))
    0.8846
    """

    _request: Request = dataclasses.field(init=False)

    def __init__(
        self,
        g: Function | None,
        h: Function | None,
        args: tuple[Any, ...] = (),
        *,
        method: Method = DEFAULT_METHOD,
        constraints: Any = None,
        rtol: Scalar | None = None,
        atol: Scalar | None = None,
        phi: Function | None = None,
        subgradient: Function | None = None,
        penalty: Penalty | None = None,
        has_aux: bool = False,
    ) -> None:
        options: Any = {"rtol": rtol, "atol": atol, "phi": phi, "subgradient": subgradient}
        options |= {"penalty": penalty, "has_aux": has_aux, "max_steps": NO_LIMIT}
        request = Request.checked(g, h, args, method=method, constraints=constraints, **options)
        self._set(_request=request)

    def init(self, x0: PyTree, *, warm_start: Result | bool | None = None) -> State:
        """The state at x0, projected and evaluated. `warm_start` is as for `minimize`."""
        return self._advanced(_init, inputs.point("x0", x0), warm.checked(warm_start))

    def step(self, state: State) -> State:
        """The state after one more update of x, or after the run has ended."""
        inputs.instance("state", state, State, "solver.init(x0)")
        return self._advanced(_step, state)

    def result(self, state: State) -> Result:
        """The `Result` so far, with implicit derivatives.

        It is `MAX_STEPS` until `state.done`, and for a state that was made with other data.
        """
        inputs.instance("state", state, State, "solver.init(x0)")
        with switches.aside():
            return delivered(lifetimes.call(_result, self._current(), state))

    def _current(self) -> Request:
        """The request, with any object in `args` as it is at this moment."""
        return self._request._replace(functions=self._request.functions.refreshed())

    def _leaves(self) -> tuple[Request]:
        """What JAX sees of a solver that is an argument of the user's own `jit`."""
        return (self._current(),)

    def _advanced(self, update: Callable[..., State], *start: Any) -> State:
        with switches.aside(start[0]):
            state = lifetimes.call(update, self._current(), *start)
        if debugging.checks_values():
            switches.blame(self._current(), state.x, state._run.status)
        return state


@lifetimes.jit()
def _init(request: Request, x0: PyTree, kept: Kept | None) -> State:
    task, x = _solve.freeze(*request._replace(keeps_warm=kept is not None).begin(x0))
    state = _fresh(task, x, changes.checksum(request, task), kept)
    descent = when(state._descent.going, partial(descend.trip, task), state._descent)
    return _typed(state._replace(_descent=descent), task.objective.layout.varying)


@lifetimes.jit()
def _step(request: Request, state: State) -> State:
    task = lax.stop_gradient(_posed(request, state))
    checksum = changes.checksum(request, task)
    state = _fitted(task, lax.stop_gradient(_typed(state)), checksum)

    def stage(index: Array, carried: tuple[State, Array]) -> tuple[State, Array]:
        """The problem is sampled before the update or after it, by one copy of that code."""
        state, has_ended = carried
        is_new = state._checksum != checksum
        samples = _sampled_if(has_ended | (is_new & state.done), task, state)
        is_new &= ~state.done | changes.differ(state._samples, samples)
        state = state._replace(_samples=select(has_ended, samples, state._samples))
        state = _if_any(is_new, partial(_restarted, task, checksum), state)
        descent = when(index == 0, partial(loop.iterate, task), state._descent)
        return state._replace(_descent=descent), ~state.done & ~descent.run.running

    state = lax.fori_loop(0, 2, stage, (state, jnp.array(False)))[0]
    return _typed(state, task.objective.layout.varying)


@lifetimes.jit()
def _result(request: Request, state: State) -> Result:
    task = _posed(request, state)
    frozen, checksum = lax.stop_gradient(task), changes.checksum(request, task)
    state = _fitted(frozen, lax.stop_gradient(_typed(state)), checksum)
    run, (nit, nfev) = state._run, state._earlier
    doubted = (state._checksum != checksum) & (run.status == int(Status.CONVERGED))
    is_stale = doubted & changes.differ(state._samples, _sampled_if(doubted, frozen, state))
    status = jnp.where(is_stale, jnp.int32(Status.MAX_STEPS), run.status)
    flat = ends.result(task, run._replace(status=status))
    flat = flat._replace(nit=run.nit + nit, nfev=flat.nfev + nfev)
    result = _solve.attach(task, run.sizes.first_norm[None], flat)
    return unflatten(task.objective.layout, with_aux(task.objective, result))


def _posed(request: Request, state: State) -> Task:
    return request._replace(keeps_warm=state._run.warm is not None).pose(state._layout)


def _typed(state: State, axes: meshes.Axes = frozenset()) -> State:
    return meshes.retyped(state._replace(_layout=None), axes)._replace(_layout=state._layout)


def _fresh(task: Task, x: Array, checksum: Array, kept: Kept | None) -> State:
    """The state before x is evaluated."""
    run = ends.init(task, warm.starts(task, x, kept))
    descent, none = descend.begin(task, run), jnp.int32(0)
    samples = changes.blank(task, x)
    return State(descent, task.objective.layout, checksum, samples, (none, none))


def _restarted(task: Task, checksum: Array, state: State) -> State:
    earlier = state.nit, state._run.nfev + state._earlier[1]
    fresh = _fresh(task, state._run.point.x, checksum, {} if task.keeps_warm else None)
    return fresh._replace(_layout=state._layout, _earlier=earlier)


def _fitted(task: Task, state: State, checksum: Array) -> State:
    """The state, begun again if this problem has other parts or another number of rows."""

    def shapes(state: State) -> Any:
        return jax.tree.structure(state), list(map(jnp.shape, jax.tree.leaves(state)))

    restart = partial(_restarted, task, checksum)
    if shapes(jax.eval_shape(restart, state)) == shapes(state):
        return state
    state = restart(state)
    return state._replace(_descent=descend.trip(task, state._descent))


def _sampled_if(due: Array, task: Task, state: State) -> changes.Samples:
    return _if_any(due, lambda _: changes.sampled(task, state._run), state._samples)


def _if_any(due: Array, update: Callable[[T], T], tree: T) -> T:
    """`when`, which stays a branch under `vmap`."""
    return when(in_any_lane(due), lambda tree: select(due, update(tree), tree), tree)
