"""From the user's arguments to a `Task`, and from a `Task` to a differentiable `Result`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax import _implicit, _inputs, _loop, _progress, _unrolled
from bssm_jax._loop import Run, Task
from bssm_jax._objective import Function, Objective
from bssm_jax._pytree import STATIC, Layout, Module, Packed, Scalar
from bssm_jax.constraints.base import Constraints, Region
from bssm_jax.constraints.convert import as_constraints
from bssm_jax.methods.base import Method
from bssm_jax.methods.bssm import BSSM
from bssm_jax.results import Result

DEFAULT_METHOD = BSSM()
NO_LIMIT = 2**31 - 1
_SMOOTH_SOLVER = BSSM(probe=False)


class Request(Module):
    """The user's problem and options, checked, in a form that `jax.jit` takes."""

    functions: Packed  # g, h, args, phi, subgradient
    method: Method
    constraints: Constraints | None
    rtol: Scalar | None
    atol: Scalar | None
    max_steps: int = dataclasses.field(metadata=STATIC)
    history: bool | str = dataclasses.field(metadata=STATIC)
    unrolled: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def checked(
        cls,
        g: Function,
        h: Function | None,
        args: tuple[Any, ...],
        *,
        method: Method = DEFAULT_METHOD,
        constraints: Any = None,
        rtol: Scalar | None = None,
        atol: Scalar | None = None,
        phi: Function | None = None,
        subgradient: Function | None = None,
        max_steps: int | None = None,
        history: bool | str = False,
        derivative: str = "implicit",
    ) -> "Request":
        _inputs.function("g", g)
        for name, function in (("h", h), ("phi", phi), ("subgradient", subgradient)):
            _inputs.function(name, function, optional=True)
        if subgradient is not None and (h is None or phi is not None):
            raise ValueError("`subgradient` is that of `h`, so it needs `h` and excludes `phi`.")
        _inputs.instance("method", method, Method, "bssm.BSSM()")
        _inputs.choice("history", history, (False, True, "iterates"))
        _inputs.choice("derivative", derivative, ("implicit", "unrolled"))
        unrolled = derivative == "unrolled"
        if max_steps is None:
            max_steps = 100 if unrolled else 10_000
        return cls(
            Packed.of((g, h, _inputs.args(args), phi, subgradient)),
            method,
            as_constraints(constraints),
            None if rtol is None else _inputs.number("rtol", rtol, closed=True),
            None if atol is None else _inputs.number("atol", atol, closed=True),
            _inputs.count("max_steps", max_steps, 0),
            history,
            unrolled,
        )

    def task(self, layout: Layout) -> Task:
        """Trace the user's functions for an x of this layout."""
        region = Region() if self.constraints is None else self.constraints.bind(layout)
        self.method.check(region)
        g, h, args, phi, subgradient = self.functions.unpack()
        split, curved = self.method.needs_split(), self.method.takes_diagonal(region)
        objective = Objective.trace(
            layout, g, h, args, phi, subgradient, split=split, curved=curved
        )

        def cast(value: Any) -> Any:
            floating = jnp.issubdtype(jnp.result_type(value), jnp.floating)
            return jnp.asarray(value, layout.dtype) if floating else value

        method, rtol, atol = jax.tree.map(cast, (self.method, self.rtol, self.atol))
        options = self.max_steps, self.history, self.unrolled
        return Task(objective, region, method, rtol, atol, *options, _solve_subproblem)


def freeze(task: Task, x0: Array) -> tuple[Task, Array]:
    """Hide the loop from autodiff, unless it is to be unrolled."""
    return (task, x0) if task.unrolled else lax.stop_gradient((task, x0))


def run(task: Task, x0: Array, progress: bool = False) -> Result:
    """One run from a flat start. Call `freeze` before it and `attach` after."""

    def report(state: Run) -> None:
        draw = partial(_progress.draw, "steps", task.max_steps)
        jax.debug.callback(draw, state.nit, lax.stop_gradient(state.point.fun), ~state.running)

    finish = _unrolled.finish if task.unrolled else _loop.finish
    state = finish(task._replace(report=report) if progress else task, _loop.init(task, x0))
    return _loop.result(task, state)


def attach(task: Task, x0: Array, result: Result) -> Result:
    return result if task.unrolled else _implicit.attach(task.objective, task.region, x0, result)


def solve(task: Task, x0: Array, progress: bool = False) -> Result:
    return attach(task, x0, run(*freeze(task, x0), progress))


def unflatten(layout: Layout, result: Result) -> Result:
    """Give the points of a result the structure of x0."""
    history = result.history
    if history is not None and history.x is not None:
        history = history._replace(x=layout.unravel(history.x))
    return result._replace(x=layout.unravel(result.x), history=history)


def _solve_subproblem(task: Task, f: Callable[[Array], Array], x: Array) -> Result:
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
    return solve(inner, x)
