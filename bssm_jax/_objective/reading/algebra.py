"""The arithmetic of a graph as polynomials, which are expanded only as far as a question needs."""

import operator
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import jax.numpy as jnp

from bssm_jax._objective.reading.folding import Unknown
from bssm_jax._objective.reading.graph import Axes, Graph, operands
from bssm_jax._objective.reading.operations import Atom, Equation, is_real, operation
from bssm_jax._objective.reading.polynomials import Polynomial, Symbol

Expander = Callable[[Atom, Axes], Any]
"""An atom as a number or a polynomial in other atoms, or None if it is to stay as it is."""

_MOST_STEPS = 24
_HIGHEST_POWER = 4
_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "div": operator.truediv,
    "mul": operator.mul,
    "neg": operator.neg,
    "sub": operator.sub,
}


def exponent(graph: Graph, eqn: Equation) -> float | None:
    """p, if the equation raises its first operand to a known power p."""
    name = operation(eqn)
    if name == "pow":
        return graph.number(eqn.invars[1])
    return eqn.params["y"] if name == "integer_pow" else {"sqrt": 0.5, "square": 2}.get(name)


def arithmetic(graph: Graph, eqn: Equation) -> Callable[[Sequence[Any]], Any] | None:
    """The equation as a function of numbers, arrays or polynomials, if it is a polynomial in x."""
    name, power = operation(eqn), exponent(graph, eqn)
    if not is_real(eqn.outvars[0]) or (name == "div" and graph.moves(eqn.invars[1])):
        return None
    if power is not None and power in range(1, _HIGHEST_POWER + 1):
        return lambda values: values[0] ** int(power)
    return (lambda values: _OPERATORS[name](*values)) if name in _OPERATORS else None


class Algebra:
    """Polynomials in the atoms of a graph, of which those in `opaque` are never expanded."""

    def __init__(self, graph: Graph, opaque: Container[Atom], dtype: Any) -> None:
        self.graph, self.opaque = graph, opaque
        self.zero = Polynomial({}, 4 * float(jnp.finfo(dtype).eps))

    def symbol(self, atom: Atom, axes: Axes, side: int | None = None) -> Polynomial:
        sides = () if side is None else (side,)
        symbol = Symbol(self.graph.moves(atom), self.graph.position(atom), axes, sides)
        return Polynomial({((symbol, 1),): 1.0}, self.zero.rounding)

    def of(self, atom: Atom, axes: Axes) -> Polynomial:
        number = self.graph.number(atom)
        return self.symbol(*self.graph.viewed(atom, axes)) if number is None else self.zero + number

    def quotient(
        self, p: Polynomial, t: Polynomial, more: Expander | None = None
    ) -> tuple[Polynomial, Polynomial]:
        """k such that p = k·t, and t in the same symbols as k."""
        for top, bottom in self._expansions(p, t, more):
            k, remainder = divmod(top, bottom)
            if not remainder.terms:
                return k, bottom
        raise Unknown

    def line(self, p: Polynomial, t: Polynomial) -> tuple[float, float]:
        """Numbers α and β such that p = αt + β."""
        for top, bottom in self._expansions(p, t, None):
            slope, offset = (part.number for part in divmod(top, bottom))
            if slope is not None and offset is not None:
                return slope, offset
        raise Unknown

    def _expansions(
        self, p: Polynomial, t: Polynomial, more: Expander | None
    ) -> Iterator[tuple[Polynomial, Polynomial]]:
        """The two, each time with the last of their symbols replaced by what it is made of."""
        for _ in range(_MOST_STEPS):
            yield p, t
            for symbol in sorted((p.symbols | t.symbols) - p.divisors - t.divisors, reverse=True):
                if (value := self._expanded(symbol, more)) is not None:
                    p, t = p.replaced(symbol, value), t.replaced(symbol, value)
                    break
            else:
                return

    def _expanded(self, symbol: Symbol, more: Expander | None) -> Polynomial | None:
        atom = self.graph.atom(symbol.position)
        eqn = self.graph.maker(atom)[1]
        if eqn is None or symbol.side:
            return None
        if more is not None and (value := more(atom, symbol.axes)) is not None:
            return value
        if atom in self.opaque or (function := arithmetic(self.graph, eqn)) is None:
            return None
        try:
            return function([self.of(*operand) for operand in operands(eqn, symbol.axes)])
        except Unknown:
            return None
