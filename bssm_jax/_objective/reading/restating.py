"""A pass that sets plainer operations beside those of the user's that the rules cannot read.

The user's equation stays, and gives the value as written. A marker joins the two results.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from bssm_jax._base import jaxprs, numerics
from bssm_jax._objective.reading import indexing, likeness, spectra
from bssm_jax._objective.reading.folding import Unknown
from bssm_jax._objective.reading.graph import Graph
from bssm_jax._objective.reading.operations import (
    CALLS,
    TOTAL,
    Atom,
    Equation,
    operation,
    restated_p,
)

Restatement = tuple[Callable[..., Sequence[Array]], Sequence[Atom]]
"""A function that gives the outputs of an equation, and its operands."""

# The rule of each is the derivative of its body, but for its choice of a slope at a kink.
_TRUSTED = (jax.nn.relu, 1), (jax.nn.relu6, 1), (numerics.sqrt, 1), (jnp.hypot, 2)


def flat(function: Any) -> core.Jaxpr:
    """A jaxpr, closed or not, with its calls inlined and each of its values computed once."""
    inlined = jaxprs.inlined(function, lambda eqn: eqn.primitive.name in CALLS)
    return jaxprs.pruned(jaxprs.shared(inlined))[0]


def restated(graph: Graph) -> core.Jaxpr:
    """The graph's jaxpr, which is that very object if nothing in it needs restating."""
    eqns: list[Equation] = []
    for eqn in graph.jaxpr.eqns:
        found = _restatement(graph, eqn) if any(map(graph.moves, eqn.outvars)) else None
        eqns += [eqn] if found is None else _side_by_side(eqn, *found)
    if len(eqns) == len(graph.jaxpr.eqns):
        return graph.jaxpr
    return flat(graph.jaxpr.replace(eqns=eqns))


def _restatement(graph: Graph, eqn: Equation) -> Restatement | None:
    name = operation(eqn)
    if name == "custom_jvp_call" and any(likeness.layouts(f, n, eqn) for f, n in _TRUSTED):
        return core.jaxpr_as_fun(jaxprs.body_of(eqn)), eqn.invars
    if name == "clamp":
        return lambda lower, r, upper: [jnp.minimum(jnp.maximum(r, lower), upper)], eqn.invars
    if name == "cond" and graph.jumps(eqn.invars[0]) and _has_harmless_branches(eqn):
        return _as_select(eqn.params["branches"]), eqn.invars
    if name == "select_n" and (conditions := _first_true_of(graph, eqn)):
        return _as_nested, [*conditions, *eqn.invars[1:]]
    if name in ("dynamic_slice", "gather") and any(map(graph.jumps, eqn.invars[1:])):
        with contextlib.suppress(Unknown):
            function, key = indexing.by_order(graph, eqn)
            return lambda key: [function(key).astype(eqn.outvars[0].aval.dtype)], [key]
    return spectra.restatement(graph, eqn)


def _first_true_of(graph: Graph, select: Equation) -> list[Atom]:
    """The conditions, if the first that holds decides the case, as in `jnp.select`."""
    name, first = graph.maker(graph.source(select.invars[0]))
    if name != "argmax" or not graph.jumps(select.invars[0]):
        return []
    name, stack = graph.maker(first.invars[0])
    if name != "stack" or tuple(first.params["axes"]) != (stack.params["axis"],):
        return []
    fits = stack.outvars[0].aval.dtype == bool and len(stack.invars) == len(select.invars) - 1
    return stack.invars if fits and graph.number(stack.invars[0]) == 0 else []


def _as_nested(*operands: Array) -> list[Array]:
    conditions, (result, *cases) = operands[1 : len(operands) // 2], operands[len(operands) // 2 :]
    for condition, case in zip(conditions[::-1], cases[::-1], strict=True):
        result = lax.select(condition, case, result)
    return [result]


def _has_harmless_branches(cond: Equation) -> bool:
    """Whether it costs little and can make no NaN to run every branch."""

    def is_harmless(eqn: Equation) -> bool:
        name = eqn.primitive.name
        if name == "div":
            return isinstance(eqn.invars[1], core.Literal)
        if name == "integer_pow":
            return eqn.params["y"] > 0
        return name in TOTAL and name != "dot_general"

    return all(is_harmless(eqn) for branch in cond.params["branches"] for eqn in flat(branch).eqns)


def _as_select(branches: Sequence[Any]) -> Callable[..., Sequence[Array]]:
    def selected(index: Array, *operands: Array) -> list[Array]:
        results = [core.jaxpr_as_fun(branch)(*operands) for branch in branches]
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    return selected


def _side_by_side(eqn: Equation, function: Callable[..., Any], inputs: Sequence[Atom]) -> list[Any]:
    """The equation, a call of its restatement, and a marker for each of their outputs."""
    with eqn.ctx.manager, jax.disable_jit(False):
        traced = jax.make_jaxpr(function)(*(v.aval for v in inputs))
    plainer, results = jaxprs.spliced(traced, inputs, lambda e: e.primitive.name in CALLS)
    written = [core.Var(v.aval) for v in eqn.outvars]
    eqns = [eqn.replace(outvars=written)]
    eqns += [inner.replace(source_info=eqn.source_info) for inner in plainer]
    for output, pair in zip(eqn.outvars, zip(written, results, strict=True), strict=True):
        marker = {"primitive": restated_p, "params": {}, "effects": core.no_effects}
        eqns.append(eqn.replace(invars=list(pair), outvars=[output], **marker))
    return eqns
