"""From the argument `warm_start` to the flat starts of the engine."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._api.request import Request
from bssm_jax._base import lifetimes, meshes
from bssm_jax._base.pytree import Layout, PyTree
from bssm_jax._engine import warm
from bssm_jax._engine.task import Task
from bssm_jax._engine.warm import Kept
from bssm_jax.results import MultiResult, Result


def checked(warm_start: Any) -> Kept | None:
    """What the argument has kept. That is None without one, and empty for a cold start."""
    if warm_start is None or warm_start is False:
        return None
    if warm_start is True:
        return {}
    if isinstance(warm_start, MultiResult):
        raise TypeError(
            "`warm_start` must be True or a `Result`. Pass the `best` of this `MultiResult`, or "
            "its `runs` to give each start its own."
        )
    if not isinstance(warm_start, Result):
        raise TypeError(
            f"`warm_start` must be True or a `Result`, but it is of type "
            f"{type(warm_start).__name__}. The point to start from is given apart from it."
        )
    return dict(warm_start.warm or {})


def filled(request: Request, x0: PyTree, kept: Kept | None) -> Kept | None:
    """Zeros in place of an empty one, so that a first solve compiles the program of the next."""
    return lifetimes.call(_blank, request, x0) if kept == {} else kept


@lifetimes.jit()
def _blank(request: Request, x0: PyTree) -> Kept:
    return warm.blank(request.pose(Layout.of(x0)))


def starts(task: Task, x: Array, kept: Kept | None) -> Array:
    """x, or each row of it, followed by what was kept for it."""
    if kept is None:
        return x
    blank = warm.blank(task)
    kept = meshes.retyped(meshes.replicated(kept)) or blank
    wanted, given = ({k: jnp.shape(a) for k, a in tree.items()} for tree in (blank, kept))
    if given == wanted:
        return warm.joined(x, kept) if x.ndim == 1 else jax.vmap(warm.joined, (0, None))(x, kept)
    if given == {name: x.shape[:-1] + shape for name, shape in wanted.items()}:
        return jax.vmap(warm.joined)(x, kept)
    raise ValueError(
        f"`warm_start` is from {_described(given)}, but this call has "
        f"{_described(wanted, x.shape[:-1])}. Pass the result of a problem with the same shapes "
        "and method, or `warm_start=True`."
    )


def _described(shapes: dict[str, tuple[int, ...]], runs: tuple[int, ...] = ()) -> str:
    *batch, variables = shapes.get("variable_scales") or (0,)
    multipliers = (shapes.get("multipliers") or (0,))[-1]
    count = " × ".join(map(str, runs or batch))
    return (
        f"{f'{count} runs' if count else 'one run'} with {variables} variables and {multipliers} "
        "multipliers of rows and kinks"
    )
