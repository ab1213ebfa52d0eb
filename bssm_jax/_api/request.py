"""From the user's arguments to a `Task` on the flat vector, and from its result back."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._api import limits
from bssm_jax._base import inputs, meshes
from bssm_jax._base.pytree import STATIC, Layout, Module, Packed, PyTree, Scalar, unwrapped, wrapped
from bssm_jax._derivatives import solve as _solve
from bssm_jax._derivatives.implicit import NO_DERIVATIVE
from bssm_jax._engine.ends import FlatResult
from bssm_jax._engine.model import Model
from bssm_jax._engine.schemes import assembled
from bssm_jax._engine.task import Task
from bssm_jax._objective.objective import Function, Objective
from bssm_jax._objective.tracing import traces
from bssm_jax.constraints.base import Constraints, Whole
from bssm_jax.constraints.convert import separate
from bssm_jax.constraints.penalties import Penalty
from bssm_jax.constraints.rows import Item, NonlinearRows
from bssm_jax.methods.base import Method
from bssm_jax.methods.bssm import BSSM
from bssm_jax.results import Result

DEFAULT_METHOD = BSSM()
NO_LIMIT = 2**31 - 1


def zero(x: PyTree, *args: Any) -> Array:
    return jnp.zeros(())


class Request(Module):
    """The user's problem and options, checked, in a form that `jax.jit` takes."""

    functions: Packed  # g, h, args, phi, subgradient
    method: Method
    constraints: Constraints | None
    nonlinear: tuple[Item, ...]
    penalty: Penalty | None
    rtol: Scalar | None
    atol: Scalar | None
    max_steps: int = dataclasses.field(metadata=STATIC)
    history: bool | str = dataclasses.field(metadata=STATIC)
    unrolled: bool = dataclasses.field(metadata=STATIC)
    has_aux: bool = dataclasses.field(metadata=STATIC)
    smooths: bool = dataclasses.field(default=True, metadata=STATIC)  # kinks, where the method can
    keeps_warm: bool = dataclasses.field(default=False, metadata=STATIC)

    @classmethod
    def checked(
        cls,
        g: Function | None,
        h: Function | None,
        args: tuple[Any, ...],
        *,
        method: Method = DEFAULT_METHOD,
        constraints: Any = None,
        penalty: Penalty | None = None,
        rtol: Scalar | None = None,
        atol: Scalar | None = None,
        phi: Function | None = None,
        subgradient: Function | None = None,
        max_steps: int | None = None,
        history: bool | str = False,
        derivative: str = "implicit",
        has_aux: bool = False,
    ) -> "Request":
        inputs.objective(g, h, phi, has_aux)
        inputs.function("subgradient", subgradient, optional=True)
        if subgradient is not None and (h is None or phi is not None):
            raise ValueError("`subgradient` is that of `h`, so it needs `h` and excludes `phi`.")
        inputs.instance("method", method, Method, "bssm.BSSM()")
        if penalty is not None:
            inputs.instance("penalty", penalty, Penalty, "bssm.L1(0.1)")
        inputs.choice("history", history, (False, True, "iterates"))
        inputs.choice("derivative", derivative, ("implicit", "unrolled"))
        unrolled = derivative == "unrolled"
        if max_steps is None:
            max_steps = 100 if unrolled else 10_000
        region, nonlinear = separate(constraints)
        if nonlinear and not method.traits.backtracks:
            raise ValueError(
                "`Nonlinear` constraints need a `method` that backtracks, such as `bssm.BSSM()`. "
                "DCA, BDCA, PLM and `BSSM.paper` take only convex sets."
            )
        if unrolled and method.traits.is_nonsmooth:
            raise ValueError(NO_DERIVATIVE)
        if nonlinear and unrolled:
            raise ValueError('`Nonlinear` constraints need `derivative="implicit"`.')
        return cls(
            Packed.of((zero if g is None else g, h, inputs.args(args), phi, subgradient)),
            method,
            region,
            nonlinear,
            penalty,
            None if rtol is None else inputs.number("rtol", rtol, closed=True),
            None if atol is None else inputs.number("atol", atol, closed=True),
            inputs.count("max_steps", max_steps, 0),
            history,
            unrolled,
            has_aux,
        )

    def begin(self, x0: PyTree, runs: int = 1) -> tuple[Task, Array]:
        """The task and its flat start, if so many runs of it are within the limits."""
        task = self.pose(Layout.of(x0))
        limits.of_solve(task, runs)
        return task, flatten(task.objective.layout, x0)

    def pose(self, layout: Layout) -> Task:
        """`task`, also inside a `shard_map`, where its layout says along which axes it varies."""
        if not meshes.in_shard_map():
            return self.task(layout)
        options = self._replace(functions=None)
        layout = dataclasses.replace(layout, varying=layout.varying | meshes.varying(options))
        options = meshes.admitted(options, layout.varying)
        task = options._replace(functions=self.functions).task(layout)
        found = layout.varying.union(*(trace.varying for trace in traces(task)))
        if found == layout.varying:
            return task
        return self.pose(dataclasses.replace(layout, varying=found))

    def task(self, layout: Layout) -> Task:
        """Trace the user's functions for an x of this layout."""
        region = Whole() if self.constraints is None else self.constraints.bind(layout)
        g, h, args, phi, subgradient = self.functions.unpack()
        if self.penalty is not None:
            region = self.penalty.bind(layout, args, region)
        self.method.check(region)
        split = self.method.traits.needs_split
        curved = self.method.traits.takes_scales and region.rescalable and not self.nonlinear
        objective = Objective.trace(
            layout, g, h, args, phi, subgradient, split=split, curved=curved, has_aux=self.has_aux
        )

        def cast(value: Any) -> Any:
            floating = jnp.issubdtype(jnp.result_type(value), jnp.floating)
            return jnp.asarray(value, layout.dtype) if floating else value

        method, rtol, atol = jax.tree.map(cast, (self.method, self.rtol, self.atol))
        options = self.max_steps, self.history, self.unrolled
        rows = NonlinearRows.of(self.nonlinear, layout, args) if self.nonlinear else None
        task = Task(Model(objective, rows), region, method, rtol, atol, *options, _solve.subproblem)
        if rows is not None and rows.lower.size == 0:
            task = task._replace(model=Model(objective), empty_rows=rows.shapes)
        return assembled(task._replace(keeps_warm=self.keeps_warm), self.smooths)


class Pose(Module):
    """A pytree that traces the task anew. A trace is tied to the mesh under which it was made."""

    request: Request
    layout: Layout

    def __call__(self) -> Task:
        return self.request.pose(self.layout)


def flatten(layout: Layout, x0: PyTree) -> Array:
    return layout.ravel(meshes.admitted(x0, layout.varying))


def with_aux(objective: Objective, result: Result) -> Result:
    if objective.aux is None:
        return result
    return result._replace(aux=jax.tree.map(jnp.asarray, objective.aux(result.x)))


def unflatten(layout: Layout, result: Result) -> Result:
    """Give the points of a result the structure of x0, in a form that `jit` can return."""
    result = result.public() if isinstance(result, FlatResult) else result
    result = meshes.retyped(result, layout.varying) if layout.varying else result
    history = result.history
    if history is not None and history.x is not None:
        history = history._replace(x=wrapped(layout.unravel(history.x)))
    return result._replace(x=wrapped(layout.unravel(result.x)), history=history)


def delivered(result: Result) -> Result:
    """What `unflatten` gave, outside `jit`: with the leaves that are no arrays put back."""
    plain = result.aux is None and isinstance(result.x, jax.Array)
    return result if plain else unwrapped(result)
