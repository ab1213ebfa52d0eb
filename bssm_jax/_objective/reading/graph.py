"""A flat jaxpr as the rules see it, and the form in which they give their answer."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from bssm_jax._objective.reading import folding
from bssm_jax._objective.reading.operations import (
    COPIES,
    SWITCHES,
    Atom,
    Equation,
    is_inexact,
    is_real,
    operation,
    references,
)
from bssm_jax._objective.smoother import Smoother

Signs = frozenset[float]
"""The signs that one quantity's derivative in another may have."""

RISING, FALLING = frozenset({1.0}), frozenset({-1.0})
EITHER = RISING | FALLING

Reader = Callable[[Atom], Array]

Axes = tuple[int, ...]
"""For each axis of an array that is longer than 1, the axis of some result along which it runs."""


def times(first: Signs, second: Signs) -> Signs:
    return frozenset(a * b for a in first for b in second)


class Reading(NamedTuple):
    """What a rule makes of an equation's `main_output`."""

    formula: Callable[[Reader, Smoother], Array] | None  # the output, from its kinks if it has any
    inputs: Sequence[tuple[Atom, Signs]]  # what it is made of, and its slope in each
    factors: Signs = frozenset()  # its slope in its kinks
    has_smooth_square: bool = False  # as an absolute value has, and a hinge
    switches: bool = False  # whether the equation as written rests on a comparison
    is_complete: bool = True  # whether it can have no kink but those of the formula


class Graph:
    """The equation that makes each variable, and what is known of it before the function runs.

    A variable *moves* if it has a derivative in x. It *jumps* if x changes it in some other way,
    as it does a comparison or an index.
    """

    def __init__(
        self, jaxpr: core.Jaxpr, moving: Iterable[Atom] = (), jumping: Iterable[Atom] = ()
    ) -> None:
        self.jaxpr = jaxpr
        self.uses = Counter(v for eqn in jaxpr.eqns for v in eqn.invars if isinstance(v, core.Var))
        self.uses.update(v for v in jaxpr.outvars if isinstance(v, core.Var))
        self._makers = {v: eqn for eqn in jaxpr.eqns for v in eqn.outvars}
        self._moving, self._jumping = set(moving), set(jumping)
        self._known: dict[Atom, np.ndarray] = {}
        self._atoms: list[Atom] = [*jaxpr.invars, *self._makers]
        self._positions: dict[Any, int] = {v: i for i, v in enumerate(self._atoms)}
        for eqn in jaxpr.eqns:
            self._fold(eqn)
            self._follow(eqn)

    def _fold(self, eqn: Equation) -> None:
        operands: list[Any] = list(map(self.known, eqn.invars))
        if all(a is not None for a in operands) and eqn.outvars:
            with contextlib.suppress(folding.Unknown):
                self._known.update(zip(eqn.outvars, folding.folded(eqn, operands), strict=True))

    def _follow(self, eqn: Equation) -> None:
        if self.tests_validity(eqn):
            return
        if eqn.primitive.name == "stop_gradient":
            self._jumping.update(eqn.outvars if self.jumps(eqn.invars[0]) else ())
            return
        if any(map(self.moves, eqn.invars)):
            self._moving.update(filter(is_inexact, eqn.outvars), references(eqn))
        tested = map(self.attached, eqn.invars) if eqn.primitive.name in SWITCHES else eqn.invars
        if any(map(self.varies, tested)):
            self._jumping.update(v for v in eqn.outvars if not self.moves(v))

    def tests_validity(self, eqn: Equation) -> bool:
        """Whether the equation only asks if a value is NaN or infinite."""
        name = eqn.primitive.name
        if name not in ("eq", "ne"):
            return name == "is_finite"
        is_infinite = any(math.isinf(self.number(v) or 0) for v in eqn.invars)
        return is_infinite or eqn.invars[0] is eqn.invars[1]

    def moves(self, atom: Atom) -> bool:
        return isinstance(atom, core.Var) and atom in self._moving

    def jumps(self, atom: Atom) -> bool:
        return isinstance(atom, core.Var) and atom in self._jumping

    def varies(self, atom: Atom) -> bool:
        return self.moves(atom) or self.jumps(atom)

    def maker(self, atom: Atom) -> tuple[str, Equation]:
        """The `operation` that makes this atom, and its equation."""
        eqn = self._makers.get(atom) if isinstance(atom, core.Var) else None
        return ("", None) if eqn is None else (operation(eqn), eqn)

    def behind(self, atoms: Iterable[Atom], follows: Callable[[Atom], bool]) -> Iterator[Equation]:
        """The equations that make these atoms and their operands, as far back as it `follows`."""
        queue = list(filter(follows, atoms))
        seen = set(queue)
        for atom in queue:
            if (eqn := self._makers.get(atom)) is not None:
                yield eqn
                queue += (inner := [v for v in eqn.invars if follows(v) and v not in seen])
                seen.update(inner)

    def attached(self, atom: Atom) -> Atom:
        """The atom without its `stop_gradient`, which means nothing to a comparison."""
        name, eqn = self.maker(atom)
        return eqn.invars[0] if name == "stop_gradient" else atom

    def position(self, atom: Atom) -> int:
        """A number for the atom. Those of variables follow the order of evaluation."""
        key = atom if isinstance(atom, core.Var) else id(atom.val)
        if key not in self._positions:
            self._positions[key] = len(self._atoms)
            self._atoms.append(atom)
        return self._positions[key]

    def atom(self, position: int) -> Atom:
        return self._atoms[position]

    def known(self, atom: Atom) -> np.ndarray | None:
        """The atom's value, if that follows from numbers written in the code."""
        if isinstance(atom, core.Var):
            return self._known.get(atom)
        dtype = getattr(atom.aval, "dtype", None)
        on_device = isinstance(atom.val, jax.Array) and atom.aval.shape
        if on_device or isinstance(atom.val, jax.core.Tracer) or not isinstance(dtype, np.dtype):
            return None
        return np.asarray(atom.val).astype(dtype, copy=False)

    def number(self, atom: Atom) -> float | None:
        """The value of all the atom's entries, if that is one known real number."""
        known = self.known(atom)
        if known is None or known.dtype.kind == "c":
            return None
        one = folding.compact(known)
        return float(one.ravel()[0]) if one.size == 1 else None

    def signs(self, atom: Atom) -> Signs:
        """The signs that the atom's entries may have."""
        known = self.known(atom)
        if known is None or known.dtype.kind == "c":
            return EITHER
        values = folding.compact(known)
        return RISING if np.all(values >= 0) else FALLING if np.all(values <= 0) else EITHER

    def source(self, atom: Atom) -> Atom:
        """The atom of which this one is an exact copy."""
        while (inner := self._copied(atom)) is not None:
            atom = inner
        return atom

    def _copied(self, atom: Atom) -> Atom | None:
        name, eqn = self.maker(atom)
        if name not in COPIES:
            return None
        (inner,) = eqn.invars
        old, new = inner.aval.dtype, atom.aval.dtype
        widens = is_real(inner) and is_real(atom) and old.itemsize < new.itemsize
        return inner if widens or old == new else None

    def viewed(self, atom: Atom, axes: Axes) -> tuple[Atom, Axes]:
        """The array of which this one is a copy, a broadcast or a transpose, and its axes."""
        while True:
            name, eqn = self.maker(atom := self.source(atom))
            if name == "broadcast_in_dim":
                places = eqn.params["broadcast_dimensions"]
            elif name == "transpose":
                places = np.argsort(eqn.params["permutation"]).tolist()
            elif name in ("reshape", "squeeze") and _keeps_long_axes(eqn):
                atom = eqn.invars[0]
                continue
            else:
                return atom, axes
            outer, atom = dict(zip(long_axes(atom), axes, strict=True)), eqn.invars[0]
            axes = tuple(outer[places[axis]] for axis in long_axes(atom))


def _keeps_long_axes(eqn: Equation) -> bool:
    before, after = ([n for n in v.aval.shape if n > 1] for v in (*eqn.invars, *eqn.outvars))
    return before == after and (eqn.primitive.name == "squeeze" or eqn.params["dimensions"] is None)


def long_axes(atom: Atom) -> Axes:
    return tuple(axis for axis, length in enumerate(atom.aval.shape) if length > 1)


def operands(eqn: Equation, axes: Axes) -> list[tuple[Atom, Axes]]:
    """The operands of an elementwise equation, each with its axes, if the output has these."""
    outer = dict(zip(long_axes(eqn.outvars[0]), axes, strict=True))
    return [(v, tuple(outer[axis] for axis in long_axes(v))) for v in eqn.invars]


def placed(a: Array, axes: Axes, rank: int) -> Array:
    """The array with its long axes at these positions among so many, ready to be broadcast."""
    lengths = [n for n in a.shape if n > 1]
    if list(axes) != sorted(axes):
        a = jnp.transpose(a.reshape(lengths), np.argsort(axes).tolist())
    at = dict(zip(axes, lengths, strict=True))
    return a.reshape([at.get(axis, 1) for axis in range(rank)])


def merged(t: Array, axes: Sequence[int]) -> Array:
    """t with these axes merged into a last one."""
    t = jnp.moveaxis(t, axes, range(-len(axes), 0))
    return t.reshape(*t.shape[: t.ndim - len(axes)], -1)
