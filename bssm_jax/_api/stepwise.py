"""`Solver` and `State`: the loop, one update at a time."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array, lax

from bssm_jax._api import switches
from bssm_jax._api.request import DEFAULT_METHOD, NO_LIMIT, Request, delivered, unflatten, with_aux
from bssm_jax._base import debugging, inputs, meshes
from bssm_jax._base.pytree import Layout, Module, PyTree, Scalar, when
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine import descend, ends, loop
from bssm_jax._engine.state import Run
from bssm_jax._objective.objective import Function
from bssm_jax.constraints.penalties import Penalty
from bssm_jax.methods.base import Method
from bssm_jax.results import Result


class State(Module):
    """A run between two steps. It is a pytree of arrays, to be read through its properties."""

    _descent: descend.Descent
    _layout: Layout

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
        return self._run.nit

    @property
    def done(self) -> Array:
        """Whether the run has converged or failed. Further steps then change nothing."""
        return ~self._run.running

    def _summary(self) -> str:
        return f"State(fun={self.fun}, nit={self.nit})"


class Solver(Module):
    """`minimize` for a loop of your own, with your own logging or stopping rule.

    The arguments are those of `minimize`. Each method is compiled, and works under `jax.jit`
    and `jax.vmap`.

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
        g: Function,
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

    def init(self, x0: PyTree) -> State:
        """The state at x0, projected and evaluated."""
        return self._advanced(_init, inputs.point("x0", x0))

    def step(self, state: State) -> State:
        """The state after one more update of x, or after the run has ended."""
        inputs.instance("state", state, State, "solver.init(x0)")
        return self._advanced(_step, state)

    def result(self, state: State) -> Result:
        """The `Result` so far, with implicit derivatives. It is `MAX_STEPS` until `state.done`."""
        inputs.instance("state", state, State, "solver.init(x0)")
        with switches.aside():
            return delivered(_result(self._current(), state))

    def _current(self) -> Request:
        """The request, with any object in `args` as it is at this moment."""
        return self._request._replace(functions=self._request.functions.refreshed())

    def _leaves(self) -> tuple[Request]:
        """What JAX sees of a solver that is an argument of the user's own `jit`."""
        return (self._current(),)

    def _advanced(self, update: Callable[[Request, Any], State], start: Any) -> State:
        with switches.aside(start):
            state = update(self._current(), start)
        if debugging.checks_values():
            switches.blame(self._current(), state.x, state._run.status)
        return state


@jax.jit
def _init(request: Request, x0: PyTree) -> State:
    task, x = _solve.freeze(*request.begin(x0))
    descent, layout = descend.begin(task, ends.init(task, x)), task.objective.layout
    descent = when(descent.going, partial(descend.trip, task), descent)
    return State(meshes.retyped(descent, layout.varying), layout)


@jax.jit
def _step(request: Request, state: State) -> State:
    task, descent = lax.stop_gradient((request.pose(state._layout), state._descent))
    descent = loop.iterate(task, meshes.retyped(descent))
    return state._replace(_descent=meshes.retyped(descent, task.objective.layout.varying))


@jax.jit
def _result(request: Request, state: State) -> Result:
    task, run = request.pose(state._layout), meshes.retyped(state._run)
    result = _solve.attach(task, run.sizes.first_norm[None], ends.result(task, run))
    return unflatten(task.objective.layout, with_aux(task.objective, result))
