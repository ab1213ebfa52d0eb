"""The context of a solve, in which errors speak of the user's code and not of the solver's."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._api.request import Request
from bssm_jax._base import debugging, foreign
from bssm_jax._base.pytree import PyTree, unwrapped
from bssm_jax.results import Status


class _Explained(contextlib.AbstractContextManager[None]):
    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is not None:
            foreign.explain(error)


explained = _Explained()
"""A context that adds the fix to an error which the user's function raises while it is traced."""


def aside(*data: Any) -> contextlib.AbstractContextManager[None]:
    """The context of the solver's own work. A transfer guard still sees the arrays in `data`."""
    return _switched_off(data) if debugging.any_is_on() else explained


@contextlib.contextmanager
def _switched_off(data: Any) -> Iterator[None]:
    _receive(
        [a for a in jax.tree.leaves(data) if isinstance(a, np.ndarray) and a.dtype.kind == "f"]
    )
    with debugging.switched_off(), explained:
        yield


_receive = jax.jit(lambda arrays: None, keep_unused=True)


def blame(request: Request, x: PyTree, status: Array) -> None:
    """Under `debug_nans`, let the user's own code raise where a run has ended `NON_FINITE`."""
    if not debugging.checks_values():
        return
    if isinstance(status, jax.core.Tracer):  # JAX runs a program again, eagerly, if it gives NaN
        return
    failed = np.argwhere(jax.device_get(status) == Status.NON_FINITE)
    if not len(failed):
        return
    with aside():
        x = jax.tree.map(lambda a: a[tuple(failed[0])] if isinstance(a, jax.Array) else a, x)
    g, h, args, phi, subgradient = request.functions.unpack()
    treedef: Any
    leaves, treedef = jax.tree.flatten(unwrapped(x))
    moving = {
        i: a
        for i, a in enumerate(leaves)
        if isinstance(a, jax.Array) and jnp.issubdtype(a.dtype, jnp.inexact)
    }

    def value(moving: dict[int, Array], function: Any) -> Array:
        output = function(treedef.unflatten(moving.get(*pair) for pair in enumerate(leaves)), *args)
        return jnp.asarray(output[0] if isinstance(output, (tuple, list)) else output, float)

    for function in filter(None, (g, h) if phi is None else (phi,)):
        value(moving, function)
        if function is not h or subgradient is None:
            jax.grad(value)(moving, function)
    raise FloatingPointError(
        "A run met a NaN or an infinity and ended with the status NON_FINITE. Solve with JAX's "
        "debugging switches off, and read `result.message`."
    )
