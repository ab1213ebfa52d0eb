"""Recognition of an elementwise function, such as `relu` or `hypot`, by the operations in it.

The function is traced on scalars by the JAX at hand, and compared with the graph operation by
operation. Broadcasts and transposes are looked through, so it is found under any `vmap` too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from bssm_jax._base import jaxprs
from bssm_jax._objective import rules
from bssm_jax._objective.reading.graph import Axes, Graph, long_axes, operands
from bssm_jax._objective.reading.operations import (
    CALLS,
    ELEMENTWISE,
    Atom,
    Equation,
    is_real,
    operation,
    settings,
)

Function = Callable[..., Any]
Arguments = list[tuple[Atom, Axes]]


def arguments(function: Function, count: int, graph: Graph, atom: Atom) -> Arguments | None:
    """The `count` arrays of which the atom is this function, with their axes in the atom."""
    pattern = _pattern(function, count, atom.aval.dtype)
    return _matched(pattern, pattern.jaxpr.outvars[0], graph, atom)


def layouts(function: Function, count: int, eqn: Equation) -> list[tuple[Axes, ...]] | None:
    """The axes of the operands in each output, if this is the function's own `custom_jvp`.

    It must have both the body and the rule of that one.
    """
    if operation(eqn) != "custom_jvp_call" or len(eqn.invars) != count:
        return None
    if not all(map(is_real, (*eqn.invars, *eqn.outvars))):
        return None
    known = _custom_pattern(function, count, eqn.outvars[0].aval.dtype)
    found = None if known is None else _alike(known[0], _flat(jaxprs.body_of(eqn)))
    rule = rules.forward_rule(eqn) if found else None
    return found if rule is not None and _alike(known[1], _flat(rule)) else None


def _flat(function: Any) -> Graph:
    def wanted(eqn: Equation) -> bool:
        return eqn.primitive.name in CALLS or eqn.primitive.name == "custom_jvp_call"

    return Graph(jaxprs.inlined(function, wanted))


def _traced(function: Function, count: int, dtype: Any) -> Any:
    with jax.disable_jit(False):
        return jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((), dtype)] * count)


def _cached(build: Callable[..., Any]) -> Callable[..., Any]:
    """A trace holds only for the precision and the mesh under which it was made."""
    keyed = functools.lru_cache(64)(lambda _, *args: build(*args))
    return lambda *args: keyed((jax.enable_x64.value, jax.sharding.get_abstract_mesh()), *args)


@_cached
def _pattern(function: Function, count: int, dtype: Any) -> Graph:
    return _flat(_traced(function, count, dtype))


@_cached
def _custom_pattern(function: Function, count: int, dtype: Any) -> tuple[Graph, Graph] | None:
    jaxpr = jaxprs.inlined(_traced(function, count, dtype), lambda e: e.primitive.name in CALLS)
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "custom_jvp_call" and (rule := rules.forward_rule(eqn)):
            return _flat(jaxprs.body_of(eqn)), _flat(rule)
    return None


def _alike(pattern: Graph, graph: Graph) -> list[tuple[Axes, ...]] | None:
    """The axes of the inputs in each output, if both functions make their outputs the same way."""
    ours, theirs, axes = pattern.jaxpr, graph.jaxpr, []
    if (len(ours.invars), len(ours.outvars)) != (len(theirs.invars), len(theirs.outvars)):
        return None
    for wanted, atom in zip(ours.outvars, theirs.outvars, strict=True):
        if (found := _matched(pattern, wanted, graph, atom)) is None:
            return None
        pairs = zip(found, theirs.invars, strict=True)
        if any(a is not None and a is not v for (a, _), v in pairs):
            return None
        axes.append(tuple(own for _, own in found))
    return axes


def _matched(pattern: Graph, wanted: Atom, graph: Graph, atom: Atom) -> Arguments | None:
    """What stands for each input of the pattern, or None in place of one that is not used."""
    bound: dict[Atom, tuple[Atom, Axes]] = {}
    pending, seen = [(wanted, atom, long_axes(atom))], set()
    while pending:
        wanted, atom, axes = pending.pop()
        wanted, (atom, axes) = pattern.viewed(wanted, ())[0], graph.viewed(atom, axes)
        if (key := (id(wanted), id(atom), axes)) in seen:
            continue
        seen.add(key)
        (name, model), (other, eqn) = pattern.maker(wanted), graph.maker(atom)
        if (number := pattern.number(wanted)) is not None:
            alike = _is_same(number, graph.number(atom))
        elif model is None:
            first = bound.setdefault(wanted, (atom, axes))
            alike = first[1] == axes and _is_same_atom(graph, first[0], atom)
        elif alike := name in ELEMENTWISE and name == other and _has_same_form(model, eqn):
            pending += [(w, *v) for w, v in zip(model.invars, operands(eqn, axes), strict=True)]
        if not alike:
            return None
    return [bound.get(v, (None, ())) for v in pattern.jaxpr.invars]


def _has_same_form(model: core.JaxprEqn, eqn: core.JaxprEqn) -> bool:
    return len(model.invars) == len(eqn.invars) and settings(model) == settings(eqn)


def _is_same_atom(graph: Graph, a: Atom, b: Atom) -> bool:
    return a is b or ((number := graph.number(a)) is not None and number == graph.number(b))


def _is_same(number: float, other: float | None) -> bool:
    return other is not None and (number == other or (math.isnan(number) and math.isnan(other)))
