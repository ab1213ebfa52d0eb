"""Sums of squares: what is squared, followed through each operation that sums or scales it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._base import jaxprs
from bssm_jax._objective.reading.algebra import exponent
from bssm_jax._objective.reading.folding import entries
from bssm_jax._objective.reading.graph import RISING, Graph, Reader, merged
from bssm_jax._objective.reading.operations import COPIES, MOVES, Atom, Equation, is_real

GUARD = 1e-7  # A smaller number under a root only guards its gradient, and leaves a kink.
_DENSE = 2**16  # A sum over groups is read as a product with a matrix of up to so many entries.


class Squares(NamedTuple):
    """An array, as ‖t‖² + rest with the norm along one more axis.

    The rest is made of the terms whose weights turn out not to be positive. It is None if all the
    weights are known. It keeps the sum exact, and gives a weight of 0 its derivative.
    """

    t: Array
    rest: Array | None = None

    def spread(self, shape: Sequence[int]) -> "Squares":
        rest = None if self.rest is None else jnp.broadcast_to(self.rest, shape)
        return Squares(jnp.broadcast_to(self.t, (*shape, self.t.shape[-1])), rest)

    def summed(self, axes: Sequence[int]) -> "Squares":
        rest = None if self.rest is None else jnp.sum(self.rest, tuple(axes))
        return Squares(merged(self.t, (*axes, self.t.ndim - 1)), rest)

    def weighted(self, weights: Array, are_known: bool) -> "Squares":
        rank = max(weights.ndim, self.t.ndim - 1)
        t, weights = lax.broadcast_to_rank(self.t, rank + 1), lax.broadcast_to_rank(weights, rank)
        rest = None if self.rest is None else weights * self.rest
        if are_known:
            return Squares(jnp.sqrt(weights)[..., None] * t, rest)
        positive = weights > 0
        roots = jnp.where(positive, jnp.sqrt(jnp.where(positive, weights, 1)), 0)
        others = jnp.where(positive, 0, weights) * jnp.sum(t * t, -1)
        return Squares(roots[..., None] * t, others if rest is None else rest + others)


class _Step(NamedTuple):
    """How one atom's `Squares` follow from those of others."""

    build: Callable[..., Squares]  # from the reader, and the `Squares` of each term
    terms: Sequence[Atom] = ()
    inputs: Sequence[Atom] = ()  # what it reads


def parts(z: Array) -> Array:
    """The real numbers in each entry, along one more axis."""
    return jnp.stack([jnp.real(z), jnp.imag(z)], -1) if jnp.iscomplexobj(z) else z[..., None]


def sum_of_squares(
    graph: Graph, atom: Atom
) -> tuple[Callable[[Reader], Squares], list[Atom]] | None:
    """A formula for the atom's `Squares`, if it is such a sum, and what that formula reads."""
    steps: dict[int, _Step] = {}
    pending = [atom]
    while pending:
        if (position := graph.position(term := pending.pop())) not in steps:
            if (step := _step(graph, term)) is None:
                return None
            steps[position] = step
            pending += step.terms

    def formula(read: Reader) -> Squares:
        found: dict[int, Squares] = {}
        for position in sorted(steps, key=lambda p: (bool(steps[p].terms), p)):
            step = steps[position]
            built = step.build(read, *(found[graph.position(v)] for v in step.terms))
            found[position] = built.spread(graph.atom(position).aval.shape)
        return found[graph.position(atom)]

    return formula, [v for step in steps.values() for v in step.inputs]


def _step(graph: Graph, atom: Atom) -> _Step | None:
    name, eqn = graph.maker(atom)
    if not is_real(atom):
        return None
    if not graph.moves(atom):
        return _constant(graph, atom)
    if not name:
        return None
    if exponent(graph, eqn) == 2:
        return _square(graph, eqn.invars[0])
    if name in MOVES:
        return _moved(eqn, entries(eqn))
    if name in COPIES:
        return _Step(lambda _, s: jax.tree.map(lambda a: a.astype(atom.aval.dtype), s), eqn.invars)
    return _STEPS[name](graph, eqn) if name in _STEPS else None


def _constant(graph: Graph, atom: Atom) -> _Step | None:
    """0, a guard, or the NaN that stands in for a sum that is not defined."""
    c = graph.number(atom)
    if c is None or c < 0 or c >= GUARD:
        return None
    return _Step(lambda _: Squares(jnp.full(int(c != 0), math.sqrt(c), atom.aval.dtype)))


def _square(graph: Graph, r: Atom) -> _Step:
    name, eqn = graph.maker(graph.source(r))
    inner = eqn.invars[0] if name == "abs" else r
    return _Step(lambda read: Squares(parts(read(inner)).astype(r.aval.dtype)), inputs=[inner])


def _sum(graph: Graph, eqn: Equation) -> _Step:
    def build(read: Reader, *terms: Squares) -> Squares:
        ts, rests = zip(*(term.spread(eqn.outvars[0].aval.shape) for term in terms), strict=True)
        rests = tuple(rest for rest in rests if rest is not None)
        return Squares(jnp.concatenate(ts, -1), sum(rests[1:], rests[0]) if rests else None)

    return _Step(build, eqn.invars)


def _reduced(graph: Graph, eqn: Equation) -> _Step:
    return _Step(lambda _, term: term.summed(eqn.params["axes"]), eqn.invars)


def _moved(eqn: Equation, terms: Sequence[Atom]) -> _Step | None:
    """An operation that only picks entries, which is then done for each entry of t."""
    is_term = [any(v is term for term in terms) for v in eqn.invars]
    fill = eqn.params.get("fill_value")
    if len(eqn.outvars) > 1 or (fill is not None and fill != 0 and not np.isnan(fill)):
        return None
    others = [v for v, own in zip(eqn.invars, is_term, strict=True) if not own]

    def build(read: Reader, *squares: Squares) -> Squares:
        def picked(*arrays: Array) -> Array:
            given = iter(arrays)
            pairs = zip(eqn.invars, is_term, strict=True)
            return jaxprs.bind(eqn, [next(given) if own else read(v) for v, own in pairs])[0]

        width = max(1, *(s.t.shape[-1] for s in squares))
        t = jax.vmap(picked, -1, -1)(*(_widened(s.t, width) for s in squares))
        if all(s.rest is None for s in squares):
            return Squares(t)
        zeros = (jnp.zeros(s.t.shape[:-1], s.t.dtype) for s in squares)
        rests = (z if s.rest is None else s.rest for s, z in zip(squares, zeros, strict=True))
        return Squares(t, picked(*rests))

    return _Step(build, terms, others)


def _widened(t: Array, width: int) -> Array:
    return jnp.pad(t, [*[(0, 0)] * (t.ndim - 1), (0, width - t.shape[-1])])


def _selected(graph: Graph, eqn: Equation) -> _Step | None:
    which, *cases = eqn.invars
    if (index := graph.number(which)) is not None:
        return _Step(lambda _, term: term, [cases[int(index)]])
    return None if graph.varies(which) else _moved(eqn, cases)


def _multiple(graph: Graph, atom: Atom) -> tuple[Atom, list[tuple[Atom, int]]]:
    """r, and the factors and their powers by which the atom is a multiple of r."""
    name, eqn = graph.maker(atom := graph.source(atom))
    if name not in ("div", "mul") or sum(map(graph.moves, eqn.invars)) != 1:
        return atom, []
    r, factor = eqn.invars if name == "div" or graph.moves(eqn.invars[0]) else eqn.invars[::-1]
    return (atom, []) if graph.moves(factor) else (r, [(factor, -1 if name == "div" else 1)])


def _scaled(graph: Graph, factors: list[tuple[Atom, int]], step: _Step) -> _Step | None:
    known = [graph.known(v) is not None for v, _ in factors]
    if any(k and graph.signs(v) != RISING for k, (v, _) in zip(known, factors, strict=True)):
        return None

    def build(read: Reader, *terms: Squares) -> Squares:
        squares = step.build(read, *terms)
        for is_known, (v, power) in zip(known, factors, strict=True):
            weights = read(v).astype(squares.t.dtype)
            squares = squares.weighted(weights if power > 0 else 1 / weights, is_known)
        return squares

    return _Step(build, step.terms, [*step.inputs, *(v for v, _ in factors)])


def _product(graph: Graph, eqn: Equation) -> _Step | None:
    """A multiple of a sum of squares, or the product of two multiples of one array."""
    term, factors = _multiple(graph, eqn.outvars[0])
    if factors:
        return _scaled(graph, factors, _Step(lambda _, squares: squares, [term]))
    return _with_itself(graph, *eqn.invars) if eqn.primitive.name == "mul" else None


def _with_itself(graph: Graph, a: Atom, b: Atom) -> _Step | None:
    for left, before in (graph.source(a), []), _multiple(graph, a):
        for right, after in (graph.source(b), []), _multiple(graph, b):
            if left is right and is_real(left):
                return _scaled(graph, before + after, _square(graph, left))
    return None


def _with_conjugate(graph: Graph, a: Atom, b: Atom) -> _Step | None:
    for z, other in (a, b), (b, a):
        name, eqn = graph.maker(other)
        if name == "conj" and eqn.invars[0] is z:
            return _Step(lambda read, z=z: Squares(parts(read(z))), inputs=[z])
    return None


def _real_part(graph: Graph, eqn: Equation) -> _Step | None:
    name, product = graph.maker(eqn.invars[0])
    step = _with_conjugate(graph, *product.invars) if name in ("dot_general", "mul") else None
    return _contracted(product, step) if name == "dot_general" else step


def _contracted(eqn: Equation, products: _Step | None) -> _Step | None:
    """A `dot_general` that pairs each entry with the like entry of the other operand."""
    (summed, theirs), (batch, their_batch) = eqn.params["dimension_numbers"]
    order, shape = (*batch, *summed), eqn.invars[0].aval.shape
    if products is None or order != (*their_batch, *theirs) or len(order) != len(shape):
        return None

    def build(read: Reader) -> Squares:
        t, rest = products.build(read).spread(shape)
        turned = Squares(t.transpose(*order, -1), None if rest is None else rest.transpose(order))
        return turned.summed(range(len(batch), len(order)))

    return _Step(build, inputs=products.inputs)


def _dot(graph: Graph, eqn: Equation) -> _Step | None:
    """The product of an array with itself, or of a sum of squares with weights."""
    if all(map(graph.moves, eqn.invars)):
        return _contracted(eqn, _with_itself(graph, *eqn.invars))
    own = int(graph.moves(eqn.invars[1]))
    weights, is_known = eqn.invars[1 - own], graph.known(eqn.invars[1 - own]) is not None
    if is_known and graph.signs(weights) != RISING:
        return None
    rank = len(eqn.outvars[0].aval.shape)

    def build(read: Reader, squares: Squares) -> Squares:
        aligned = partial(_aligned, eqn, own)
        rest = None if squares.rest is None else aligned(squares.rest)
        t = jax.vmap(aligned, -1, -1)(squares.t)
        w = _aligned(eqn, 1 - own, read(weights).astype(t.dtype))
        return Squares(t, rest).weighted(w, is_known).summed(range(rank, w.ndim))

    return _Step(build, [eqn.invars[own]], [weights])


def _aligned(eqn: Equation, side: int, a: Array) -> Array:
    """An operand of a `dot_general`, with the axes of the output and then those that are summed."""
    summed, batch = (pair[side] for pair in eqn.params["dimension_numbers"])
    free = [axis for axis in range(a.ndim) if axis not in (*batch, *summed)]
    missing = len(eqn.outvars[0].aval.shape) - len(batch) - len(free)
    first = len(batch) + (0 if side else len(free))
    return jnp.expand_dims(a.transpose([*batch, *free, *summed]), range(first, first + missing))


def _grouped(graph: Graph, eqn: Equation) -> _Step | None:
    """`cumsum`, or a `segment_sum`, as the product with its matrix of zeros and ones."""
    *others, term = eqn.invars
    shape, dtype, size = eqn.outvars[0].aval.shape, term.aval.dtype, term.aval.size
    if size * max(size, math.prod(shape)) > _DENSE or (others and graph.number(others[0]) != 0):
        return None

    def build(read: Reader, squares: Squares) -> Squares:
        def linear(a: Array) -> Array:
            return jaxprs.bind(eqn, [*map(read, others), a.reshape(term.aval.shape)])[0]

        matrix = jax.vmap(linear, 0, -1)(jnp.eye(size, dtype=dtype))
        t = matrix[..., None] * squares.t.reshape(*[1] * len(shape), size, -1)
        return Squares(merged(t, (-2, -1)), None if squares.rest is None else linear(squares.rest))

    return _Step(build, [term], others)


_STEPS: dict[str, Callable[[Graph, Any], _Step | None]] = {
    "add": _sum,
    "add_any": _sum,
    "cumsum": _grouped,
    "div": _product,
    "dot_general": _dot,
    "mul": _product,
    "real": _real_part,
    "reduce_sum": _reduced,
    "scatter-add": _grouped,
    "select_n": _selected,
}
