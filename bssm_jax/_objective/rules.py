"""A pass over a jaxpr that gives its custom derivative rules all that they use, as operands.

JAX traces the rule of a `custom_jvp` or `custom_vjp` only when it is differentiated. By then
the trace of any value that the rule closes over has ended, and so has the context that set the
precision of its products. Here such a rule is traced at once, and its call is rebuilt around it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from bssm_jax._base.jaxprs import bind, scan_counts
from bssm_jax._base.numerics import full_precision
from bssm_jax._objective.reading.operations import CALLS

Values = dict[Any, Any]  # by the variable of a jaxpr, or by the id of a tracer that has none

_CUSTOM = "custom_jvp_call", "custom_vjp_call"
_PRODUCTS = "dot_general", "conv_general_dilated"


class _Rule(NamedTuple):
    """A custom call's rule, in its floating operands other than those that its body closes over."""

    forward: Any  # (operands, tangents) to (outputs, tangents), or operands to (outputs, residuals)
    backward: Any | None  # (residuals, cotangents) to cotangents, for a `custom_vjp`

    @property
    def captured(self) -> list[Any]:
        consts = [c for part in self if part is not None for c in part.consts]
        return list({id(c): c for c in consts if isinstance(c, jax.core.Tracer)}.values())


def closed(traced: Any) -> Any:
    """The same function, in which no rule that needs this is left to be traced later."""
    if not any(map(_needs_rebuilding, traced.eqns)):
        return traced
    return jax.make_jaxpr(partial(_evaluate, traced, {}))(*traced.in_avals)


def forward_rule(eqn: core.JaxprEqn) -> Any | None:
    """The traced rule of a `custom_jvp`, if it has one that closes over no traced value."""
    rule = _rule(eqn)
    return None if rule is None or rule.captured else rule.forward


def _equations(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    yield eqn
    for jaxpr in core.jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield from _equations(inner)


def _needs_rebuilding(outer: core.JaxprEqn) -> bool:
    for eqn in _equations(outer):
        if eqn.primitive.name in _CUSTOM and (rule := _rule(eqn)) is not None:
            eqns = [e for part in rule if part is not None for e in part.eqns]
            names = {inner.primitive.name for e in eqns for inner in _equations(e)}
            if rule.captured or not names.isdisjoint(_PRODUCTS):
                return True
    return False


def _floating(atoms: Sequence[Any]) -> list[int]:
    return [i for i, v in enumerate(atoms) if jnp.issubdtype(v.aval.dtype, jnp.inexact)]


def _moving(eqn: core.JaxprEqn) -> list[int]:
    return [i for i in _floating(eqn.invars) if i >= eqn.params["num_consts"]]


def _pick(items: Sequence[Any], places: list[int]) -> list[Any]:
    return [items[i] for i in places]


def _put(items: Sequence[Any], places: list[int], new: Sequence[Any]) -> list[Any]:
    swapped = dict(zip(places, new, strict=True))
    return [swapped.get(i, item) for i, item in enumerate(items)]


def _rule(eqn: core.JaxprEqn) -> _Rule | None:
    """None if JAX cannot differentiate the call. It says why, if it ever has to."""
    moving, results = _moving(eqn), _floating(eqn.outvars)
    pullbacks: list[Any] = []

    def call(operands: list[Array], *values: Array) -> tuple[list[Array], list[Array]]:
        outputs = bind(eqn, _put(operands, moving, values))
        return _pick(outputs, results), outputs

    def push(operands: list[Array], tangents: list[Array]) -> Any:
        at = _pick(operands, moving)
        _, changes, outputs = jax.jvp(partial(call, operands), at, tangents, has_aux=True)
        return outputs, changes

    def forward(operands: list[Array]) -> Any:
        _, pull, outputs = jax.vjp(partial(call, operands), *_pick(operands, moving), has_aux=True)
        residuals, pullback = jax.tree.flatten(pull)
        pullbacks.append(pullback)
        return outputs, residuals

    def backward(residuals: list[Array], cotangents: list[Array]) -> Any:
        return pullbacks[0].unflatten(residuals)(cotangents)

    avals = [v.aval for v in eqn.invars]
    try:
        with full_precision(), eqn.ctx.manager:
            if eqn.primitive.name == "custom_jvp_call":
                return _Rule(jax.make_jaxpr(push)(avals, _pick(avals, moving)), None)
            first = jax.make_jaxpr(forward)(avals)
            outputs, residuals = _cut(first.out_avals, len(eqn.outvars))
            return _Rule(first, jax.make_jaxpr(backward)(residuals, _pick(outputs, results)))
    except Exception:
        return None


def _cut(items: Sequence[Any], first: int) -> tuple[list[Any], list[Any]]:
    return list(items[:first]), list(items[first:])


def _key(tracer: Any) -> Any:
    source = getattr(tracer, "val", None)
    return source if isinstance(source, core.Var) else id(tracer)


def _current(value: Any, values: Values) -> Any:
    """What stands for a closed-over value in this evaluation."""
    if not isinstance(value, jax.core.Tracer):
        return value
    source = getattr(value, "val", None)
    return values.get(_key(value), source.val if isinstance(source, core.Literal) else value)


def _evaluate(traced: Any, outer: Values, *operands: Any) -> list[Any]:
    """`eval_jaxpr`, where each inner jaxpr can see the variables of those around it."""
    jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    arguments = *(_current(c, outer) for c in consts), *operands
    values = outer | dict(zip((*jaxpr.constvars, *jaxpr.invars), arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

    for eqn in jaxpr.eqns:
        inputs = read(eqn.invars)
        outputs = _rebuild(values, eqn, inputs) if _needs_rebuilding(eqn) else bind(eqn, inputs)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _rebuild(values: Values, eqn: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Make the call again through JAX's interface, which finds what its body closes over."""
    name, params = eqn.primitive.name, eqn.params
    if name in _CUSTOM and (rule := _rule(eqn)) is not None:
        return _custom(values, eqn, rule, list(operands))
    if name == "cond":
        branches = [partial(_evaluate, branch, values) for branch in params["branches"]]
        if params.get("branches_platforms") is None:
            return lax.switch(operands[0], branches, *operands[1:])
    if name in CALLS:
        body: Any = partial(_evaluate, params.get("jaxpr") or params["call_jaxpr"], values)
        if "policy" in params:
            body = jax.checkpoint(body, prevent_cse=params["prevent_cse"], policy=params["policy"])
        return body(*operands)
    if name == "scan":
        fixed, carried = scan_counts(eqn)
        consts, rest = _cut(operands, fixed)

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            return _cut(_evaluate(params["jaxpr"], values, *consts, *carry, *row), carried)

        options = {key: params[key] for key in ("length", "reverse", "unroll")}
        carry, rows = lax.scan(step, *_cut(rest, carried), **options)
        return [*carry, *rows]
    return bind(eqn, operands)


def _custom(values: Values, eqn: core.JaxprEqn, rule: _Rule, operands: list[Any]) -> list[Any]:
    moving, results, count = _moving(eqn), _floating(eqn.outvars), len(eqn.outvars)
    keys = list(map(_key, rule.captured))

    def run(traced: Any, captured: list[Array], *arguments: Array) -> list[Array]:
        return _evaluate(traced, dict(zip(keys, captured, strict=True)), *arguments)

    def body(captured: list[Array], operands: list[Array]) -> list[Array]:
        return list(core.jaxpr_as_fun(eqn.params["call_jaxpr"])(*operands))

    def push(primals: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
        outputs = run(rule.forward, primals[0], *primals[1], *_pick(tangents[1], moving))
        none = [np.zeros(a.shape, jax.dtypes.float0) for a in outputs[:count]]
        return outputs[:count], _put(none, results, outputs[count:])

    def forward(captured: list[Array], operands: list[Array]) -> tuple[list[Array], Any]:
        outputs, residuals = _cut(run(rule.forward, captured, *operands), count)
        return outputs, (captured, residuals)

    def backward(saved: Any, cotangents: list[Array]) -> Any:
        changes = run(rule.backward, saved[0], *saved[1], *_pick(cotangents, results))
        return None, _put([None] * len(eqn.invars), moving, changes)

    call: Any
    if rule.backward is None:
        (call := jax.custom_jvp(body)).defjvp(push)
    else:
        (call := jax.custom_vjp(body)).defvjp(forward, backward)
    captured = [_current(c, values) for c in rule.captured]
    outputs = call(captured, operands)
    if eqn.params["num_consts"]:
        zeros = _through_closure(partial(body, []), eqn, operands)
        outputs = _put(outputs, results, list(map(lax.add, _pick(outputs, results), zeros)))
    return outputs


def _through_closure(
    body: Callable[[list[Array]], list[Array]], eqn: core.JaxprEqn, operands: list[Any]
) -> list[Array]:
    """Zeros that have the body's derivative in what it closes over. No rule speaks for that."""
    results = _floating(eqn.outvars)
    avals: list[Any] = [v.aval for v in _pick(eqn.outvars, results)]

    def zeros(operands: list[Array]) -> list[Array]:
        return [jnp.zeros(a.shape, a.dtype) for a in avals]

    def push(primals: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
        (operands,), (changes,) = primals, tangents
        closure = _floating(eqn.invars[: eqn.params["num_consts"]])
        places = [i for i in closure if not isinstance(changes[i], SymbolicZero)]
        if not places:
            return zeros(operands), [SymbolicZero(a.to_tangent_aval()) for a in avals]

        def moved(*values: Array) -> list[Array]:
            return _pick(body(_put(operands, places, values)), results)

        return zeros(operands), jax.jvp(moved, _pick(operands, places), _pick(changes, places))[1]

    call = jax.custom_jvp(zeros)
    call.defjvp(push, symbolic_zeros=True)
    return call(operands)
