"""The search of a jaxpr for the kinks that may be convex in φ, which are given multipliers."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from bssm_jax._base import jaxprs, meshes
from bssm_jax._objective.spellings import Atom, Graph, Kink, is_named, recognise, squared
from bssm_jax._objective.supports import Capped, Interval

Signs = frozenset[float]
"""The signs that the derivative of φ in some variable may have."""

RISING, FALLING = frozenset({1.0}), frozenset({-1.0})
EITHER = RISING | FALLING

# These operations never fall as an operand rises.
_MONOTONE = """
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice exp
    expm1 gather log log1p logistic max min pad reduce_max reduce_min reduce_sum reshape rev
    select_n slice split sqrt squeeze stack tanh transpose unstack
""".split()  # noqa: SIM905
# These may hold a kink, so one that no rule has recognised leaves the search incomplete.
_SUSPECT = """
    abs clamp cummax cummin eigh eig max min reduce_max reduce_min reduce_window_max select_n
    sign sort sqrt svd top_k
""".split()  # noqa: SIM905


class Site(NamedTuple):
    """A kink, and where its multipliers lie in the flat vector of them all."""

    kink: Kink
    shape: tuple[int, ...]  # of its argument
    span: slice


@dataclasses.dataclass(frozen=True, eq=False)
class Kinks:
    """A function with its calls inlined, and its sites by the variable that each one makes."""

    jaxpr: core.Jaxpr
    sites: dict[core.Var, Site]
    size: int  # the number of multipliers
    complete: bool  # whether nothing else in the function could hold a kink


def as_written(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, hidden from the search. Its kinks must be concave, or rounded off already."""

    @functools.wraps(function)
    def hidden(*args: Any) -> Any:
        def as_written() -> Any:
            return function(*args)

        return jax.jit(as_written)()

    return hidden


def find(jaxpr: core.Jaxpr, output: int, signs: Signs) -> Kinks:
    """The kinks behind this output, which enters φ with these signs."""
    jaxpr = jaxprs.pruned(jaxprs.shared(jaxprs.inlined(jaxpr, _is_transparent)))[0]
    graph, found, complete = Graph(jaxpr), {}, True
    reached: dict[Atom, Signs] = {}
    unsquared: set[Atom] = set()

    def reach(atom: Atom, signs: Signs, is_squared: bool = False) -> None:
        if graph.moves(atom):
            reached[atom] = reached.get(atom, frozenset()) | signs
            unsquared.update(() if is_squared else (atom,))

    reach(jaxpr.outvars[output], signs)
    for eqn in reversed(jaxpr.eqns):
        signs = frozenset().union(*(reached.get(v, ()) for v in eqn.outvars))
        if not signs:
            continue
        kink = recognise(graph, eqn) if _is_plain(eqn) else None
        if kink is None:
            complete &= not _is_suspect(graph, eqn)
        elif _may_be_convex(kink, signs) and (eqn.outvars[0] in unsquared or _stays(graph, kink)):
            found[eqn.outvars[0]] = kink
        if kink is None or eqn.primitive.name in ("max", "min", "reduce_max", "reduce_min"):
            for atom, sign in zip(eqn.invars, _slopes(graph, eqn), strict=True):
                reach(atom, _times(signs, sign), atom is squared(graph, eqn))
        else:
            for operand in (*kink.inputs, kink.base):
                reach(operand, EITHER)
    return _laid_out(jaxpr, found, complete)


def _is_transparent(eqn: core.JaxprEqn) -> bool:
    """Whether to look inside this call. A custom rule is respected, but for JAX's and our own."""
    if eqn.primitive.name in ("jit", "closed_call", "remat2", "checkpoint"):
        return not is_named(eqn, "hypot", "as_written")
    if is_named(eqn, "relu", "relu6", "sqrt"):
        source = jaxprs.body_of(eqn).jaxpr.debug_info.func_src_info
        return "jax" in source
    return False


def _is_plain(eqn: core.JaxprEqn) -> bool:
    """Whether it makes real numbers from arrays that lie whole on each device."""
    avals: list[Any] = [v.aval for v in (*eqn.outvars, *eqn.invars)]
    if not all(hasattr(a, "sharding") and a.size for a in avals):
        return False
    split = any(meshes.is_foreign(a) or any(a.sharding.spec) for a in avals)
    return jnp.issubdtype(avals[0].dtype, jnp.floating) and not split


def _is_suspect(graph: Graph, eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    is_call = "callback" in name or any(True for _ in core.jaxprs_in_params(eqn.params))
    is_root = name == "pow" and not (graph.number(eqn.invars[1]) or 0) >= 1
    return is_call or is_root or name in _SUSPECT


def _may_be_convex(kink: Kink, signs: Signs) -> bool:
    return callable(kink.factor) or kink.factor in signs


def _stays(graph: Graph, kink: Kink) -> bool:
    """Whether the square of this kink is one still. That of a norm or of a hinge is smooth."""
    if kink.support == Interval(0.0):
        return all(graph.number(atom) != 0 for atom in kink.inputs)
    return isinstance(kink.support, Capped)


def _slopes(graph: Graph, eqn: core.JaxprEqn) -> list[Signs]:
    """The signs that the equation's derivative in each operand may have."""
    name, count = eqn.primitive.name, len(eqn.invars)
    if name in _MONOTONE:
        return [RISING] * count
    if name in ("neg", "sub"):
        return [RISING, FALLING][-count:]
    if name in ("mul", "div"):
        left, right = (graph.number(v) for v in eqn.invars)
        return [_sign(right), _sign(left) if name == "mul" else EITHER]
    return [EITHER] * count


def _sign(number: float | None) -> Signs:
    return EITHER if number is None else RISING if number > 0 else FALLING


def _times(first: Signs, second: Signs) -> Signs:
    return frozenset(a * b for a in first for b in second)


def _laid_out(jaxpr: core.Jaxpr, found: dict[core.Var, Kink], complete: bool) -> Kinks:
    sites, size = {}, 0
    for variable, kink in reversed(found.items()):
        shape = _argument_shape(kink)
        count = math.prod(shape)
        sites[variable] = Site(kink, shape, slice(size, size + count))
        size += count
    return Kinks(jaxpr, sites, size, complete)


def _argument_shape(kink: Kink) -> tuple[int, ...]:
    def blank(atom: Atom) -> jax.Array:
        return jnp.zeros(atom.aval.shape, atom.aval.dtype)

    return jax.eval_shape(lambda: kink.argument(blank)).shape
