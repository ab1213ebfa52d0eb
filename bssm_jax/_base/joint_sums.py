"""Long reductions that do not depend on each other, made as one.

A GPU reduces a long vector in two stages. XLA merges the first stages of independent reductions,
but launches a kernel for each second stage. One reduction with several operands has only one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from bssm_jax._base import jaxprs
from bssm_jax._base.pytree import T
from bssm_jax._base.reductions import is_plain

_LONG = 2**16  # A shorter vector is reduced in one stage.


class _Reduction(NamedTuple):
    """A reduction of `terms` over their last axis."""

    terms: Array
    combine: Callable[[Array, Array], Array]
    first: float


def joined(update: Callable[[T], T], state: T) -> T:
    """`update(state)` for a jitted function, with its independent long reductions made together."""
    leaves, treedef = jax.tree.flatten(state)
    if all(np.size(leaf) < _LONG for leaf in leaves):
        return update(state)
    closed = jax.make_jaxpr(update)(state)
    if closed.effects:  # They must keep their order.
        return update(state)
    (call,) = closed.eqns
    values = _arguments(closed, leaves)
    outputs = _evaluated(jaxprs.body_of(call), [_read(values, v) for v in call.invars])
    values.update(zip(call.outvars, outputs, strict=True))
    return jax.tree.unflatten(treedef, [_read(values, v) for v in closed.jaxpr.outvars])


def _arguments(closed: core.ClosedJaxpr, operands: list[Any]) -> dict[Any, Any]:
    names = *closed.jaxpr.constvars, *closed.jaxpr.invars
    return dict(zip(names, [*closed.consts, *operands], strict=True))


def _evaluated(closed: core.ClosedJaxpr, operands: list[Any]) -> list[Any]:
    # XLA could not drop a dead or repeated operand from a joint reduction.
    jaxpr = jaxprs.pruned(jaxprs.shared(closed.jaxpr))[0]
    values, waiting = _arguments(closed, operands), jaxpr.eqns
    while waiting:
        waiting = _sweep(waiting, values)
    return [_read(values, v) for v in jaxpr.outvars]


def _sweep(equations: list[core.JaxprEqn], values: dict[Any, Any]) -> list[core.JaxprEqn]:
    """Evaluate all that is ready, and the long reductions last. Return what waits for those."""
    waiting = []
    groups: dict[Any, dict[Any, _Reduction]] = {}
    for eqn in equations:
        if not all(isinstance(v, core.Literal) or v in values for v in eqn.invars):
            waiting.append(eqn)
            continue
        operands = [_read(values, v) for v in eqn.invars]
        if _is_long(eqn):
            reduction = _as_reduction(eqn.primitive.name, *operands)
            kind = reduction.terms.shape, reduction.terms.dtype
            groups.setdefault(kind, {})[eqn.outvars[0]] = reduction
        else:
            values.update(zip(eqn.outvars, jaxprs.bind(eqn, operands), strict=True))
    for group in groups.values():
        values.update(zip(group, _together(list(group.values())), strict=True))
    return waiting


def _read(values: dict[Any, Any], v: Any) -> Any:
    return v.val if isinstance(v, core.Literal) else values[v]


def _is_long(eqn: core.JaxprEqn) -> bool:
    """Whether this is a sum, a maximum or a product with a vector, over a long last axis."""
    name = eqn.primitive.name
    if name not in ("reduce_sum", "reduce_max", "dot_general"):
        return False
    avals: list[Any] = [v.aval for v in (*eqn.invars, *eqn.outvars)]
    first, last = avals[0], (avals[0].ndim - 1,)
    if name == "dot_general":
        fits = avals[1].ndim == 1 and eqn.params["dimension_numbers"] == ((last, (0,)), ((), ()))
    else:
        fits = first.ndim > 0 and tuple(eqn.params["axes"]) == last
    alike = all(a.dtype == first.dtype for a in avals) and is_plain(first)
    return fits and alike and first.shape[-1] >= _LONG


def _as_reduction(name: str, a: Array, b: Array | None = None) -> _Reduction:
    if name == "reduce_max":
        return _Reduction(a, lax.max, -np.inf)
    return _Reduction(a if b is None else a * lax.broadcast(b, a.shape[:-1]), lax.add, 0)


def _together(reductions: list[_Reduction]) -> list[Array]:
    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [r.combine(a, b) for r, a, b in zip(reductions, left, right, strict=True)]

    terms = [r.terms for r in reductions]
    firsts = [np.asarray(r.first, r.terms.dtype) for r in reductions]
    return lax.reduce(terms, firsts, combine, (terms[0].ndim - 1,))
