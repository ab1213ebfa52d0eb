"""Polynomials in the arrays of a jaxpr, entry by entry, with division by one another."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from bssm_jax._objective.reading.folding import Unknown

_MOST_TERMS = 48


class Symbol(NamedTuple):
    """An array. Symbols are ordered, and those that x moves come last."""

    moves: bool
    position: int  # of the array in the order of evaluation
    axes: tuple[int, ...]
    side: tuple[int, ...]  # of a switch, if the array is taken as it is there


Monomial = tuple[tuple[Symbol, int], ...]  # symbols and their powers, the last symbol first


def _product(first: Monomial, second: Monomial, sign: int = 1) -> Monomial:
    powers = dict(first)
    for symbol, power in second:
        powers[symbol] = powers.get(symbol, 0) + sign * power
    return tuple(sorted(((s, p) for s, p in powers.items() if p), reverse=True))


class Polynomial:
    """A sum of monomials. Coefficients that cancel to within the relative `rounding` give 0."""

    def __init__(self, terms: dict[Monomial, float], rounding: float) -> None:
        if len(terms) > _MOST_TERMS or not all(map(math.isfinite, terms.values())):
            raise Unknown
        self.terms, self.rounding = {m: c for m, c in terms.items() if c}, rounding

    @property
    def symbols(self) -> set[Symbol]:
        return {symbol for monomial in self.terms for symbol, _ in monomial}

    @property
    def divisors(self) -> set[Symbol]:
        return {symbol for monomial in self.terms for symbol, power in monomial if power < 0}

    @property
    def number(self) -> float | None:
        return None if self.symbols else self.terms.get((), 0.0)

    def like(self, other: "Polynomial | float") -> "Polynomial":
        return other if isinstance(other, Polynomial) else Polynomial({(): other}, self.rounding)

    def __add__(self, other: "Polynomial | float") -> "Polynomial":
        terms = dict(self.terms)
        for monomial, c in self.like(other).terms.items():
            total = terms.get(monomial, 0) + c
            terms[monomial] = total if abs(total) > self.rounding * abs(c) else 0
        return Polynomial(terms, self.rounding)

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        total = self.like(0.0)
        for theirs, factor in self.like(other).terms.items():
            terms = {_product(ours, theirs): c * factor for ours, c in self.terms.items()}
            total += Polynomial(terms, self.rounding)
        return total

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __sub__(self, other: "Polynomial | float") -> "Polynomial":
        return self + -other

    def __rsub__(self, other: float) -> "Polynomial":
        return -self + other

    def __truediv__(self, other: "Polynomial | float") -> "Polynomial":
        return self * self.like(other) ** -1

    def __rtruediv__(self, other: float) -> "Polynomial":
        return self**-1 * other

    def __pow__(self, power: int) -> "Polynomial":
        if power >= 0:
            return math.prod([self] * power, start=self.like(1.0))  # type: ignore[arg-type,return-value]
        if len(self.terms) != 1:
            raise Unknown
        ((monomial, c),) = self.terms.items()
        return Polynomial({_product((), monomial, -1): 1 / c}, self.rounding) ** -power

    def __divmod__(self, other: "Polynomial") -> tuple["Polynomial", "Polynomial"]:
        """The quotient divides by no symbol that neither polynomial divides by already."""
        if not other.terms:
            raise Unknown
        lead, allowed = max(other.terms), self.divisors | other.divisors
        rest, quotient, remainder = self, self.like(0.0), self.like(0.0)
        for _ in range(_MOST_TERMS):
            if not rest.terms:
                return quotient, remainder
            top = max(rest.terms)
            ratio = {_product(top, lead, -1): rest.terms[top] / other.terms[lead]}
            if (step := Polynomial(ratio, self.rounding)).divisors <= allowed:
                quotient, rest = quotient + step, rest - step * other
            else:
                step = Polynomial({top: rest.terms[top]}, self.rounding)
                remainder, rest = remainder + step, rest - step
        raise Unknown

    def replaced(self, symbol: Symbol, value: "Polynomial") -> "Polynomial":
        def each(own: Symbol) -> Polynomial:
            return value if own == symbol else Polynomial({((own, 1),): 1.0}, self.rounding)

        return self.like(self.at(each)) if symbol in self.symbols else self

    def at(self, value: Callable[[Symbol], Any]) -> Any:
        """The polynomial with an array, a number or a polynomial in place of each symbol."""
        values, total = {symbol: value(symbol) for symbol in sorted(self.symbols)}, 0.0
        for monomial, term in self.terms.items():
            for symbol, power in monomial:
                term = term * (values[symbol] if power == 1 else values[symbol] ** power)
            total = total + term
        return total
