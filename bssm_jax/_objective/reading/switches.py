"""The comparisons and signs by which x switches a value, and that value on each side of one."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

from bssm_jax._objective.reading import folding
from bssm_jax._objective.reading.algebra import Algebra, arithmetic
from bssm_jax._objective.reading.graph import Axes, Graph, long_axes, operands
from bssm_jax._objective.reading.operations import (
    ELEMENTWISE,
    SWITCHES,
    Atom,
    Equation,
    is_real,
    operation,
)
from bssm_jax._objective.reading.polynomials import Polynomial

Switch = tuple[Equation, Axes]
Leaf = Callable[[Atom, Axes], Any]
"""What stands for an atom that is the same on every side: an array, or a polynomial."""

_REACH = 12  # A switch is followed through so many operations.
_UNFOLDING = 3  # |t| is looked for so many operations deep in a piece.
_OF_SLOPES: dict[str, Callable[[Any], Any]] = {"abs": abs, "stop_gradient": lax.stop_gradient}
_CARRIERS = ELEMENTWISE | {"broadcast_in_dim", "reshape", "squeeze", "transpose"}


def is_switch(graph: Graph, eqn: Equation) -> bool:
    if eqn.primitive.name not in SWITCHES or not operation(eqn):
        return False
    compares_reals = is_real(eqn.invars[0]) and not graph.tests_validity(eqn)
    return compares_reals and any(graph.moves(graph.attached(v)) for v in eqn.invars)


class Switched:
    """The variables that a switch reaches entry by entry, and that may therefore have a jump."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._distances: dict[Atom, int] = {}

    def __contains__(self, atom: Atom) -> bool:
        return isinstance(atom, core.Var) and atom in self._distances

    def follow(self, eqn: Equation) -> bool:
        """Take in the next equation, and say whether its output is switched."""
        near = [self._distances[v] for v in eqn.invars if v in self]
        if is_switch(self.graph, eqn):
            self._distances[eqn.outvars[0]] = 0
        elif near and min(near) < _REACH and operation(eqn) in _CARRIERS:
            self._distances[eqn.outvars[0]] = min(near) + 1
        return any(v in self for v in eqn.outvars)

    def remove(self, atom: Atom) -> None:
        del self._distances[atom]

    def switches(self, atom: Atom, axes: Axes) -> Iterator[Switch]:
        """The switches behind this atom, the nearest first."""
        queue = [(atom, axes)]
        for atom, axes in queue:
            atom, axes = self.graph.viewed(atom, axes)
            name, eqn = self.graph.maker(atom)
            if atom in self and is_switch(self.graph, eqn):
                yield eqn, axes
            elif atom in self and name in ELEMENTWISE:
                queue.extend(v for v in operands(eqn, axes) if v[0] in self and v not in queue)


class Sides:
    """An output on each side of one switch. A side is the sign of t, which is `sign`·(p − q).

    If it `unfolds`, |t| is taken as t or −t, as the side has it.
    """

    def __init__(
        self, switched: Switched, algebra: Algebra, output: Atom, switch: Switch, sign: float
    ) -> None:
        self.switched, self.algebra, self.graph = switched, algebra, algebra.graph
        self.output, self.compared, self.sign = output, self._tested(*switch), sign
        self.unfolds = False
        self.t = self.argument(algebra.of)
        self._lines: dict[Any, tuple[float, float] | None] = {}

    def argument(self, leaf: Leaf) -> Any:
        t = _difference(self.compared, leaf)
        return t if self.sign > 0 else -t

    def piece(self, side: int, leaf: Leaf) -> Any:
        return self.value(self.output, long_axes(self.output), side, leaf)

    def value(self, atom: Atom, axes: Axes, side: int, leaf: Leaf, depth: int = 0) -> Any:
        """The atom on this side, as a number or as made of what `leaf` gives."""
        if (number := self._constant(atom, axes, side, False)) is not None:
            return number
        inner, inner_axes = self.graph.viewed(atom, axes)
        name, eqn = self.graph.maker(inner)
        depth += not self._is_switched(inner)
        if name not in ELEMENTWISE or depth > _UNFOLDING * self.unfolds:
            return leaf(atom, axes)
        parts = operands(eqn, inner_axes)
        if name == "select_n" and (index := self._constant(*parts[0], side, False)) is not None:
            return self.value(*parts[1 + int(index)], side, leaf, depth)
        is_fixed = is_real(parts[0][0]) and not self.graph.moves(parts[0][0])
        if name in _OF_SLOPES and self._is_switched(inner) and is_fixed:
            return self._slope(eqn, inner_axes, side, leaf)
        if name == "abs" and self.unfolds and is_real(parts[0][0]):
            sign = self._sign_of(eqn, inner_axes, side, False)
            return leaf(atom, axes) if sign is None else sign * leaf(*parts[0])
        is_read = inner is not self.output and inner in self.algebra.opaque
        if is_read or (function := arithmetic(self.graph, eqn)) is None:
            return leaf(atom, axes)
        return function([self.value(*part, side, leaf, depth) for part in parts])

    def settled(self, atom: Atom, axes: Axes, side: int) -> Polynomial | None:
        """The case that a `where` takes all over this side, though it tests some αt + β."""
        name, eqn = self.graph.maker(atom)
        if name != "select_n":
            return None
        which, *cases = operands(eqn, axes)
        index = self._constant(*which, side, True)
        return None if index is None else self.algebra.of(*cases[int(index)])

    def _tested(self, eqn: Equation, axes: Axes) -> list[tuple[Atom, Axes]]:
        parts = operands(eqn, axes)
        is_test = eqn.primitive.name in SWITCHES
        return [(self.graph.attached(v), own) for v, own in parts] if is_test else parts

    def _is_switched(self, atom: Atom) -> bool:
        return atom is self.output or atom in self.switched

    def _slope(self, eqn: Equation, axes: Axes, side: int, leaf: Leaf) -> Any:
        """A function of a slope that is not known, as |τ − (t < 0)| is."""
        inner = self.value(*operands(eqn, axes)[0], side, leaf)
        if isinstance(inner, Polynomial):
            return self.algebra.symbol(eqn.outvars[0], axes, side)
        return _OF_SLOPES[eqn.primitive.name](inner)

    def _constant(self, atom: Atom, axes: Axes, side: int, implied: bool) -> float | None:
        """The atom's value on this side, if that is a known number."""
        atom, axes = self.graph.viewed(atom, axes)
        name, eqn = self.graph.maker(atom)
        if not self._is_switched(atom) or name not in ELEMENTWISE:
            return self.graph.number(atom)
        if is_switch(self.graph, eqn):
            sign = self._sign_of(eqn, axes, side, implied)
            is_sign = sign is None or name == "sign"
            return sign if is_sign else float(getattr(operator, name)(sign, 0))
        values, parts = [], operands(eqn, axes)
        for part in parts:
            if (value := self._constant(*part, side, implied)) is None:
                return None
            if name == "select_n":
                return self._constant(*parts[1 + int(value)], side, implied)
            values.append(value)
        return float(folding.entrywise(eqn, values))

    def _sign_of(self, eqn: Equation, axes: Axes, side: int, implied: bool) -> float | None:
        """The sign of what the equation tests, if that is αt, or with `implied` αt + β."""
        if (key := (eqn.outvars[0], axes)) not in self._lines:
            self._lines[key] = None
            with contextlib.suppress(folding.Unknown):
                tested = _difference(self._tested(eqn, axes), self.algebra.of)
                self._lines[key] = self.algebra.line(tested, self.t)
        if (line := self._lines[key]) is None:
            return None
        slope, offset = float(np.sign(line[0] * side)), float(np.sign(line[1]))
        return slope if not offset else offset if implied and slope != -offset else None


def _difference(compared: list[tuple[Atom, Axes]], leaf: Leaf) -> Any:
    first, *second = (leaf(*operand) for operand in compared)
    return first - second[0] if second else first
