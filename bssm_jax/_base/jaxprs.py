"""Passes that tidy a jaxpr: inlining its calls, merging its repeats and dropping its dead code."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core, source_info_util

_FRAMES = 8
_LIBRARIES = f"{Path(__file__).parents[1]}{os.sep}", f"{Path(jax.__file__).parents[1]}{os.sep}"


def bind(eqn: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Evaluate one equation."""
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def body_of(eqn: core.JaxprEqn) -> Any:
    """The function that a plain or a custom call runs."""
    return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]


def scan_counts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """How many operands of a `scan` are the same on every trip, and how many are carried."""
    if "ft_in" not in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    fixed, carried, _ = map(len, eqn.params["ft_in"].unpack())
    return fixed, carried


def line_of(eqn: core.JaxprEqn) -> str:
    """The equation's innermost line of source that is in no library, or an empty string."""
    lines = source_info_util.summarize(eqn.source_info, _FRAMES).splitlines()
    return next((line for line in reversed(lines) if not line.startswith(_LIBRARIES)), "")


def inlined(function: Any, wanted: Callable[[core.JaxprEqn], bool]) -> core.Jaxpr:
    """A jaxpr, closed or not, with the body of each wanted call in its place.

    An array that it or such a body closed over becomes a literal.
    """
    jaxpr = getattr(function, "jaxpr", function)
    eqns, outputs = spliced(function, jaxpr.invars, wanted)
    return core.Jaxpr([], jaxpr.invars, outputs, eqns, jaxpr.effects, jaxpr.debug_info)


def spliced(
    function: Any, operands: Sequence[Any], wanted: Callable[[core.JaxprEqn], bool]
) -> tuple[list[core.JaxprEqn], list[Any]]:
    """The equations that apply a jaxpr to these atoms, as `inlined` has them, and its outputs."""
    body, consts = getattr(function, "jaxpr", function), getattr(function, "consts", ())
    literals = [core.Literal(c, v.aval) for v, c in zip(body.constvars, consts, strict=True)]
    names = dict(zip((*body.constvars, *body.invars), (*literals, *operands), strict=True))

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [a if isinstance(a, core.Literal) else names[a] for a in atoms]

    eqns = []
    for eqn in body.eqns:
        if wanted(eqn):
            inner, outputs = spliced(body_of(eqn), renamed(eqn.invars), wanted)
            # The source of an equation goes back only as far as the call that holds it.
            eqns += [e if line_of(e) else e.replace(source_info=eqn.source_info) for e in inner]
        else:  # A body may be called twice, so each copy needs variables of its own.
            outputs = [type(v)(v.aval) for v in eqn.outvars]
            eqns.append(eqn.replace(invars=renamed(eqn.invars), outvars=outputs))
        names.update(zip(eqn.outvars, outputs, strict=True))
    return eqns, renamed(body.outvars)


def hoisted(closed: Any) -> Any:
    """A closed jaxpr, which holds as its own the arrays that the jitted calls in it closed over.

    JAX's caches never let go of a call that they have transformed, nor of the arrays in it.
    """

    def holds_arrays(eqn: core.JaxprEqn) -> bool:
        body = eqn.params["jaxpr"] if eqn.primitive is core.primitives.jit_p else None
        return body is not None and (bool(body.consts) or any(map(holds_arrays, body.eqns)))

    if not any(map(holds_arrays, closed.eqns)):
        return closed
    holders = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    flat = inlined(closed.jaxpr.replace(constvars=[], invars=holders), holds_arrays)
    return jax.make_jaxpr(partial(jax.core.eval_jaxpr, flat, [], *closed.consts))(*closed.in_avals)


def shared(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Compute each repeated expression once.

    g and h tend to be built from the same terms. XLA would merge their values too, but by then
    autodiff has made a backward pass for each.
    """
    known: dict[Any, Any] = {}
    alias: dict[Any, Any] = {}

    def renamed(atoms: Any) -> list[Any]:
        return [a if isinstance(a, core.Literal) else alias.get(a, a) for a in atoms]

    eqns = []
    for eqn in jaxpr.eqns:
        eqn = eqn.replace(invars=renamed(eqn.invars))
        inputs = [_literal_key(a) if isinstance(a, core.Literal) else a for a in eqn.invars]
        used = tuple(not isinstance(v, core.DropVar) for v in eqn.outvars)
        try:
            first = known.setdefault((eqn.primitive, *inputs, *eqn.params.items(), used), eqn)
        except TypeError:  # One of its parameters cannot be hashed.
            first = eqn
        if first is eqn or eqn.effects:
            eqns.append(eqn)
        else:
            alias.update(zip(eqn.outvars, first.outvars, strict=True))
    return jaxpr.replace(eqns=eqns, outvars=renamed(jaxpr.outvars))


def _literal_key(literal: core.Literal) -> tuple[Any, Any]:
    is_small = not isinstance(literal.val, jax.Array) and np.size(literal.val) == 1
    return np.asarray(literal.val).tobytes() if is_small else id(literal.val), literal.aval


def pruned(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, set[core.Var]]:
    """Drop what no output needs, which autodiff would visit. Also the variables still in use."""
    eqns, used = [], {v for v in jaxpr.outvars if isinstance(v, core.Var)}
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not used.isdisjoint(eqn.outvars):
            eqns.append(eqn)
            used.update(v for v in eqn.invars if isinstance(v, core.Var))
    return jaxpr.replace(eqns=eqns[::-1]), used


def uses(value: object, primitive: str) -> bool:
    """Whether a jaxpr, or any that it calls, has this primitive."""
    if isinstance(value, tuple):
        return any(uses(item, primitive) for item in value)
    return any(
        eqn.primitive.name == primitive or uses(tuple(eqn.params.values()), primitive)
        for eqn in getattr(value, "eqns", ())
    )
