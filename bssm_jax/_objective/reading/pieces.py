"""The rule for continuous pieces.

Let a value be A where t > 0 and B where t < 0. If A − B = k·t, it is B + k·max(t, 0). A `where`, a
comparison that is used as a number and a `sign` all switch between pieces, and arithmetic on their
results is carried out on each piece. Whether t divides A − B is settled on polynomials.
"""

import contextlib
import itertools
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from bssm_jax._objective.reading.algebra import Algebra
from bssm_jax._objective.reading.folding import Unknown
from bssm_jax._objective.reading.graph import (
    EITHER,
    RISING,
    Axes,
    Graph,
    Reader,
    Reading,
    Signs,
    long_axes,
    placed,
)
from bssm_jax._objective.reading.operations import TOTAL, Atom, Equation, is_real, operation
from bssm_jax._objective.reading.polynomials import Polynomial, Symbol
from bssm_jax._objective.reading.switches import Sides, Switched
from bssm_jax._objective.smoother import Smoother

_MOST_SWITCHES = 3  # So many of those behind one value are tried.


def readings(graph: Graph) -> dict[Atom, Reading]:
    """The graph's piecewise values, each read at the first equation whose output is continuous."""
    found: dict[Atom, Reading] = {}
    switched = Switched(graph)
    for eqn in graph.jaxpr.eqns:
        if switched.follow(eqn) and _could_join(switched, eqn):
            output: Atom = eqn.outvars[0]
            if reading := _read(switched, Algebra(graph, found, output.aval.dtype), output):
                found[output] = reading
                switched.remove(output)
    return found


def _could_join(switched: Switched, eqn: Equation) -> bool:
    """Whether this equation could be continuous though an operand is not."""
    name, graph = operation(eqn), switched.graph
    if not (is_real(eqn.outvars[0]) and graph.moves(eqn.outvars[0])):
        return False
    if name in ("add", "sub"):
        return all(v in switched for v in eqn.invars)
    return name == "select_n" or (name in ("div", "mul") and all(map(graph.varies, eqn.invars)))


def _read(switched: Switched, algebra: Algebra, output: Atom) -> Reading | None:
    nearest = itertools.islice(switched.switches(output, long_axes(output)), _MOST_SWITCHES)
    for switch in nearest:
        # An inequality holds on the positive side, so that a NaN counts as negative.
        sign = -1.0 if operation(switch[0]) in ("le", "lt") else 1.0
        attempts = (_joined, sign), (_unfolded, sign), (_one_sided, sign), (_one_sided, -sign)
        for attempt, turn in attempts:
            with contextlib.suppress(Unknown, ArithmeticError):
                return attempt(Sides(switched, algebra, output, switch, turn))
    return None


def _piece(sides: Sides, side: int) -> Polynomial:
    def leaf(atom: Atom, axes: Axes) -> Polynomial:
        if atom is sides.output:  # This switch does not decide it.
            raise Unknown
        return sides.algebra.of(atom, axes)

    return sides.algebra.zero + sides.piece(side, leaf)


def _joined(sides: Sides) -> Reading:
    """A − B = k·t for all x, and the value at t = 0 is theirs."""
    above, below, on = (_piece(sides, side) for side in (1, -1, 0))
    sides.algebra.quotient(on - below, sides.t)
    k, t = sides.algebra.quotient(above - below, sides.t)
    is_hinge = 0 in (above.number, below.number)
    return _reading(sides, k, _factors(sides.algebra, k, t), is_hinge, False)


def _unfolded(sides: Sides) -> Reading:
    """The same, for pieces that are written with |t|."""
    sides.unfolds = True
    return _joined(sides)


def _one_sided(sides: Sides) -> Reading:
    """A − B = k·t only for t ≥ 0, where the switches of other pieces are settled."""
    above, below, on = (_piece(sides, side) for side in (1, -1, 0))
    sides.algebra.quotient(on - below, sides.t, partial(sides.settled, side=0))
    k, t = sides.algebra.quotient(above - below, sides.t, partial(sides.settled, side=1))
    return _reading(sides, k, _factors(sides.algebra, k, t), False, True)


def _factors(algebra: Algebra, k: Polynomial, t: Polynomial) -> Signs:
    """The signs that k may have. There are none if it is 0 where t is, as the slopes then meet."""
    if k.number is not None:
        return frozenset({1.0 if k.number > 0 else -1.0} if k.number else ())
    with contextlib.suppress(Unknown):
        algebra.quotient(k, t)
        return frozenset()
    # Smoothing uses each piece beyond its side, where a factor such as log t has no value.
    others = (algebra.graph.atom(symbol.position) for symbol in k.symbols - t.symbols)
    if not _are_defined_everywhere(algebra.graph, others):
        raise Unknown
    return EITHER


def _are_defined_everywhere(graph: Graph, atoms: Iterable[Atom]) -> bool:
    def is_total(eqn: Equation) -> bool:
        is_scaling = eqn.primitive.name == "div" and not graph.moves(eqn.invars[1])
        return is_scaling or eqn.primitive.name in TOTAL

    return all(map(is_total, graph.behind(atoms, graph.moves)))


def _reading(sides: Sides, k: Polynomial, factors: Signs, is_hinge: bool, extends: bool) -> Reading:
    """If it `extends`, the piece above is taken to be B + k·t on both sides."""
    shape, dtype = sides.output.aval.shape, sides.output.aval.dtype

    def formula(read: Reader, smoother: Smoother) -> Array:
        def leaf(atom: Atom, axes: Axes) -> Array:
            return placed(read(atom).astype(dtype), axes, len(shape))

        def array(symbol: Symbol) -> Any:
            atom, axes, side = sides.graph.atom(symbol.position), symbol.axes, symbol.side
            return sides.value(atom, axes, side[0], leaf) if side else leaf(atom, axes)

        t, factor = jnp.broadcast_to(sides.argument(leaf), shape), k.at(array)
        below = sides.piece(-1, leaf)
        above = below + factor * t if extends else sides.piece(1, leaf)
        return smoother.either(above, below, t, factor)

    inputs = _inputs(sides, extends)
    return Reading(formula, inputs, factors, is_hinge, switches=True)


def _inputs(sides: Sides, extends: bool) -> list[tuple[Atom, Signs]]:
    name, eqn = sides.graph.maker(sides.output)
    cases = eqn.invars[1:] if name == "select_n" and not sides.unfolds else []
    are_plain = cases and not any(v in sides.switched for v in cases)
    inputs = [(atom, EITHER) for atom, _ in sides.compared] if extends else []

    def leaf(atom: Atom, axes: Axes) -> Polynomial:
        inputs.append((atom, RISING if are_plain else EITHER))
        return sides.algebra.of(atom, axes)

    for side in (-1,) if extends else (-1, 1):
        sides.piece(side, leaf)
    return inputs
