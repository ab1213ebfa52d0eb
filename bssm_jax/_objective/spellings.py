"""The ways in which a kink may be spelled in a jaxpr, each restated as a support function."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from bssm_jax._objective.supports import Ball, Capped, Interval, Support

Atom = Any  # a variable or a literal of a jaxpr
Equation = Any
Reader = Callable[[Atom], Array]
Formula = Callable[[Reader], Any]
"""An array, computed from the values of the jaxpr's variables."""

_RESHAPES = "broadcast_in_dim", "reshape", "squeeze"
_COPIES = "convert_element_type", "copy"
_GUARD = 1e-7  # A smaller number under a root only guards its gradient, and leaves a kink.


class Kink(NamedTuple):
    """An equation whose output is base + factor·σ(argument), with σ along the last axis.

    Where the argument holds several kinks for each entry of the output, they are summed.
    """

    support: Support
    argument: Formula
    inputs: tuple[Atom, ...]  # what the argument is made of
    factor: Formula | float = 1.0
    base: Atom | None = None


class Graph:
    """A flat jaxpr, with the equation that makes each variable and the variables that x moves."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self._makers = {v: eqn for eqn in jaxpr.eqns for v in eqn.outvars}
        self._moving = {jaxpr.invars[-1]}
        for eqn in jaxpr.eqns:
            if eqn.primitive.name != "stop_gradient" and any(map(self.moves, eqn.invars)):
                self._moving.update(v for v in eqn.outvars if is_inexact(v))

    def moves(self, atom: Atom) -> bool:
        return isinstance(atom, core.Var) and atom in self._moving

    def maker(self, atom: Atom) -> tuple[str, Any]:
        """The name of the operation that makes this atom, and its equation."""
        eqn = self._makers.get(atom) if isinstance(atom, core.Var) else None
        return ("", None) if eqn is None else (eqn.primitive.name, eqn)

    def source(self, atom: Atom) -> Atom:
        """The atom of which this one is a copy, or a broadcast of a single number."""
        name, eqn = self.maker(atom)
        spread = name == "broadcast_in_dim" and not eqn.invars[0].aval.shape
        return self.source(eqn.invars[0]) if name in _COPIES or spread else atom

    def number(self, atom: Atom) -> float | None:
        """The atom's value, if that is one real number written in the code."""
        atom = self.source(atom)
        is_real = not atom.aval.shape and getattr(atom.aval.dtype, "kind", "") in tuple("fiu")
        return float(np.asarray(atom.val)) if is_real and isinstance(atom, core.Literal) else None

    def same(self, a: Atom, b: Atom) -> bool:
        known = self.number(a)
        return self.source(a) is self.source(b) or (known is not None and known == self.number(b))


def is_inexact(atom: Atom) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def recognise(graph: Graph, eqn: Equation) -> Kink | None:
    """The kink that this equation completes, if it is one that we know."""
    name = "hypot" if is_named(eqn, "hypot") else eqn.primitive.name
    return _RULES[name](graph, eqn) if name in _RULES else None


def is_named(eqn: Equation, *names: str) -> bool:
    """Whether this is a call of a jitted function, or of a custom rule, with such a name."""
    if eqn.primitive.name == "custom_jvp_call":
        return eqn.params["call_jaxpr"].jaxpr.debug_info.func_name in names
    return eqn.primitive.name == "jit" and eqn.params["name"] in names


def _is_positive(graph: Graph, atom: Atom) -> bool:
    """Whether this is a sum of exponentials, of which `logsumexp` may take the absolute value."""
    name, eqn = graph.maker(graph.source(atom))
    is_sum = name in ("reduce_sum", "broadcast_in_dim", "add")
    return name == "exp" or (is_sum and all(_is_positive(graph, v) for v in eqn.invars))


def _absolute(graph: Graph, eqn: Equation) -> Kink | None:
    (r,) = eqn.invars
    if r.aval.dtype.kind == "c":
        return Kink(Ball(), lambda read: _parts(read(r)), (r,))
    if _is_positive(graph, r):
        return None
    return Kink(Interval(-1.0), lambda read: jnp.asarray(read(r))[..., None], (r,))


def _parts(z: Array) -> Array:
    return jnp.stack([jnp.real(z), jnp.imag(z)], -1)


def _hypot(graph: Graph, eqn: Equation) -> Kink | None:
    sides = tuple(eqn.invars)
    if len(sides) != 2 or len(eqn.outvars) != 1 or not all(map(graph.moves, sides)):
        return None
    return Kink(Ball(), lambda read: jnp.stack(jnp.broadcast_arrays(*map(read, sides)), -1), sides)


def _of_two(a: Atom, b: Atom, sign: float) -> Kink:
    """max(a, b) is b + max(a − b, 0), and min(a, b) is b − max(b − a, 0)."""

    def argument(read: Reader) -> Array:
        return sign * jnp.subtract(read(a), read(b))[..., None]

    return Kink(Interval(0.0), argument, (a, b), sign, b)


def _along(t: Array, axes: Sequence[int]) -> Array:
    """t with these axes merged into a last one."""
    t = jnp.moveaxis(t, axes, range(-len(axes), 0))
    kept = t.ndim - len(axes)
    return t.reshape(*t.shape[:kept], math.prod(t.shape[kept:]))


def _extreme(eqn: Equation, sign: float) -> Kink | None:
    (r,), axes = eqn.invars, eqn.params["axes"]
    if r.aval.size <= eqn.outvars[0].aval.size:
        return None
    return Kink(Capped(1), lambda read: sign * _along(read(r), axes), (r,), sign)


def _multiple(graph: Graph, atom: Atom) -> tuple[Atom, Formula]:
    """r and c such that the atom is c·r, where x does not move c."""
    name, eqn = graph.maker(atom)
    if name == "neg":
        r, inner = _multiple(graph, eqn.invars[0])
        return r, lambda read: -inner(read)
    if name in ("mul", "div"):
        a, b = eqn.invars if name == "div" or graph.moves(eqn.invars[0]) else eqn.invars[::-1]
        if not graph.moves(b):
            r, inner = _multiple(graph, a)
            scale = jnp.multiply if name == "mul" else jnp.divide
            return r, lambda read: scale(inner(read), read(b))
    return graph.source(atom), lambda read: 1.0


def _branches(graph: Graph, eqn: Equation) -> Kink | None:
    """`where(p > q, a, b)`, if a and b are p and q, or multiples of a p that is compared with 0."""
    name, test = graph.maker(eqn.invars[0])
    if name not in ("gt", "ge", "lt", "le"):
        return None
    (p, q), (b, a) = test.invars if name[0] == "g" else test.invars[::-1], eqn.invars[1:]
    if graph.same(a, p) and graph.same(b, q):
        return _of_two(a, b, 1.0)
    if graph.same(a, q) and graph.same(b, p):
        return _of_two(a, b, -1.0)
    if graph.number(p) == 0:
        p, q, a, b = q, p, b, a
    r, of_p = _multiple(graph, p)
    zero: tuple[Atom, Formula] = r, lambda read: 0.0
    (r_a, of_a), (r_b, of_b) = (
        zero if graph.number(v) == 0 else _multiple(graph, v) for v in (a, b)
    )
    if graph.number(q) != 0 or r_a is not r or r_b is not r:
        return None

    def factor(read: Reader) -> Array:
        return (of_a(read) - of_b(read)) / jnp.where(of_p(read) == 0, 1, of_p(read))

    return Kink(Interval(0.0), lambda read: read(p)[..., None], (p,), factor, b)


def _top_sum(graph: Graph, eqn: Equation) -> Kink | None:
    """The sum of `top_k`, or of one end of a `sort`, where each term may have the same factor."""
    terms, factor = _multiple(graph, eqn.invars[0])
    found = _top(graph, terms)
    if found is None or found[1] not in eqn.params["axes"] or not _is_even(graph, eqn):
        return None
    r, axis, sign = found
    others = [a for a in eqn.params["axes"] if a != axis]

    def argument(read: Reader) -> Array:
        return sign * _stacked(read(r), others, axis)

    plain = terms is eqn.invars[0]
    scale = sign if plain else lambda read: sign * factor(read)
    return Kink(Capped(terms.aval.shape[axis]), argument, (r,), scale)


def _stacked(t: Array, others: Sequence[int], axis: int) -> Array:
    """t with one axis for the kinks that are summed, and a last one for the entries of each."""
    merged = _along(t, (*others, axis))
    return merged.reshape(*merged.shape[:-1], -1, t.shape[axis])


def _is_even(graph: Graph, eqn: Equation) -> bool:
    """Whether the factors between this equation and its terms are all single numbers."""
    name, inner = graph.maker(next(filter(graph.moves, eqn.invars)))
    if name not in ("neg", "mul", "div"):
        return True
    return all(graph.moves(v) or not v.aval.shape for v in inner.invars) and _is_even(graph, inner)


def _top(graph: Graph, atom: Atom) -> tuple[Atom, int, float] | None:
    """r, an axis and a sign, if the atom holds the largest (+1) or least (−1) entries of r."""
    name, eqn = graph.maker(atom)
    if name == "top_k":
        return eqn.invars[0], eqn.params.get("axis", atom.aval.ndim - 1), 1.0
    if name != "slice" or any(step != 1 for step in eqn.params["strides"] or ()):
        return None
    whole, turned = eqn.invars[0], ()
    if (inner := graph.maker(whole))[0] == "rev":
        whole, turned = inner[1].invars[0], inner[1].params["dimensions"]
    name, sort = graph.maker(whole)
    if name != "sort" or len(sort.invars) != 1:
        return None
    axis, shape = sort.params["dimension"], whole.aval.shape
    cut = [i for i, size in enumerate(atom.aval.shape) if size != shape[i]]
    first, last = eqn.params["start_indices"][axis] == 0, eqn.params["limit_indices"][axis]
    if cut != [axis] or set(turned) - {axis} or not (first or last == shape[axis]):
        return None
    return sort.invars[0], axis, 1.0 if first == bool(turned) else -1.0


def squared(graph: Graph, eqn: Equation) -> Atom | None:
    """r, if this equation gives r² entry by entry."""
    name, operands = eqn.primitive.name, eqn.invars
    power = graph.number(operands[1]) if name == "pow" else eqn.params.get("y")
    is_product = name == "mul" and operands[0] is operands[1]
    is_square = name == "square" or is_product or (name in ("pow", "integer_pow") and power == 2)
    return operands[0] if is_square else None


def _squares(graph: Graph, atom: Atom) -> tuple[Formula, tuple[Atom, ...]] | None:
    """A t with one more axis, along which its squares sum to the atom, and what t is made of."""
    name, eqn = graph.maker(atom)
    if not graph.moves(atom) or eqn is None:
        return None
    if (r := squared(graph, eqn)) is not None:
        return lambda read: read(r)[..., None], (r,)
    if name == "real" and (product := graph.maker(eqn.invars[0]))[0] == "mul":
        z, (other, conjugate) = product[1].invars[0], graph.maker(product[1].invars[1])
        if other == "conj" and conjugate.invars[0] is z:
            return lambda read: _parts(read(z)), (z,)
    if name == "dot_general" and eqn.invars[0] is eqn.invars[1] and not atom.aval.shape:
        (left, right), _ = eqn.params["dimension_numbers"]
        if tuple(left) == tuple(right):
            return lambda read: read(eqn.invars[0]).ravel(), (eqn.invars[0],)
    return _combined_squares(graph, eqn)


def _combined_squares(graph: Graph, eqn: Equation) -> tuple[Formula, tuple[Atom, ...]] | None:
    """`_squares` of a sum, a positive multiple or a reshaping of such atoms."""
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    moving = list(filter(graph.moves, eqn.invars))
    parts = [found for v in moving if (found := _squares(graph, v)) is not None]
    if len(parts) < len(moving):
        return None
    inner, inputs = parts[0][0], tuple(v for part in parts for v in part[1])

    def joined(read: Reader) -> Array:
        terms = [formula(read) for formula, _ in parts]
        return jnp.concatenate([jnp.broadcast_to(t, (*shape, t.shape[-1])) for t in terms], -1)

    numbers = [graph.number(v) for v in eqn.invars if not graph.moves(v)]
    if name == "add" and all(c == 0 for c in numbers):
        return joined, inputs
    if name == "add" and all(c is not None and 0 < c < _GUARD for c in numbers):
        widths, side = [*[(0, 0)] * len(shape), (0, 1)], math.sqrt(numbers[0] or 0)
        return lambda read: jnp.pad(joined(read), widths, constant_values=side), inputs
    if name == "reduce_sum":
        axes = (*eqn.params["axes"], moving[0].aval.ndim)
        return lambda read: _along(inner(read), axes), inputs
    if name in _RESHAPES + _COPIES and moving[0].aval.size == math.prod(shape):
        return lambda read: inner(read).reshape(*shape, -1), inputs
    scales = name == "mul" or (name == "div" and graph.moves(eqn.invars[0]))
    if scales and numbers and (c := numbers[0] or 0) > 0:
        return lambda read: joined(read) * c ** (0.5 if name == "mul" else -0.5), inputs
    return None


def _root(graph: Graph, eqn: Equation) -> Kink | None:
    is_root = eqn.primitive.name == "sqrt" or graph.number(eqn.invars[1]) == 0.5
    found = _squares(graph, eqn.invars[0]) if is_root else None
    return None if found is None else Kink(Ball(), *found)


_RULES: dict[str, Callable[[Graph, Equation], Kink | None]] = {
    "abs": _absolute,
    "hypot": _hypot,
    "max": lambda graph, eqn: _of_two(eqn.invars[0], eqn.invars[1], 1.0),
    "min": lambda graph, eqn: _of_two(eqn.invars[0], eqn.invars[1], -1.0),
    "pow": _root,
    "reduce_max": lambda graph, eqn: _extreme(eqn, 1.0),
    "reduce_min": lambda graph, eqn: _extreme(eqn, -1.0),
    "reduce_sum": _top_sum,
    "select_n": _branches,
    "sqrt": _root,
}
