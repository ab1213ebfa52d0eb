"""The search of a jaxpr for the kinks that may be convex in φ, which are given multipliers.

It goes back from the output, and carries the signs that φ's slope in each variable may have.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from bssm_jax._base import jaxprs
from bssm_jax._objective.programs import Program, Site, planned
from bssm_jax._objective.reading import (
    extremes,
    lengths,
    orders,
    pieces,
    restating,
    slopes,
    spectra,
)
from bssm_jax._objective.reading.graph import EITHER, RISING, Graph, Reading, Signs, times
from bssm_jax._objective.reading.operations import (
    Atom,
    Equation,
    as_written_p,
    is_inexact,
    is_real,
    main_output,
    operation,
    restated_p,
)
from bssm_jax._objective.smoother import Block, Smoother

__all__ = ["EITHER", "RISING", "Kinks", "Signs", "Unseen", "find"]

# An operation gets up to so many multipliers, or so many for each entry that it reads or writes.
_ALWAYS, _PER_ENTRY = 2**16, 32
_MOST_IN_A_LOOP = 2**24  # A loop may be there to save memory.

_RULES: dict[str, Callable[[Graph, Equation], Reading | None]] = {
    "abs": lambda graph, eqn: extremes.absolute(graph, eqn) or lengths.modulus(graph, eqn),
    "cummax": partial(extremes.running, sign=1.0),
    "cummin": partial(extremes.running, sign=-1.0),
    "max": partial(extremes.of_several, sign=1.0),
    "min": partial(extremes.of_several, sign=-1.0),
    "pow": lengths.root,
    "reduce_max": partial(extremes.over_axes, sign=1.0),
    "reduce_min": partial(extremes.over_axes, sign=-1.0),
    "select_n": lengths.selected,
    "sqrt": lengths.root,
}


class Unseen(NamedTuple):
    """An operation that is not known to be smooth, and that no rule has read."""

    operation: str
    line: str  # of the user's source, or empty if that is not known


@dataclasses.dataclass(frozen=True, eq=False)
class Kinks:
    """A function's kinks, and the program that evaluates it with them smoothed."""

    program: Program
    sites: dict[int, Block]  # by where each begins in the flat vector of all multipliers
    size: int  # the number of multipliers
    unseen: tuple[Unseen, ...]

    @property
    def complete(self) -> bool:
        """Whether nothing else in the function could hold a kink."""
        return not self.unseen


def find(jaxpr: core.Jaxpr, output: int, signs: Signs) -> Kinks:
    """The kinks behind this output, which enters φ with these signs."""
    jaxpr = restating.flat(jaxpr)
    search = _Search(_restated(Graph(jaxpr, jaxpr.invars[-1:])))
    search.run([signs if i == output else frozenset() for i in range(len(jaxpr.outvars))])
    program, sites, size = search.program(False), {}, 0
    for block in program.blocks:
        sites[size] = block
        size += math.prod(block.shape)
    named = (Unseen(eqn.primitive.name, jaxprs.line_of(eqn)) for eqn in reversed(search.unseen))
    return Kinks(program, sites, size, tuple(dict.fromkeys(named)))


def _restated(graph: Graph) -> Graph:
    jaxpr, inputs = restating.restated(graph), graph.jaxpr.invars
    if jaxpr is graph.jaxpr:
        return graph
    return Graph(jaxpr, filter(graph.moves, inputs), filter(graph.jumps, inputs))


class _Search:
    """One pass back through a graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.pieces = graph, pieces.readings(graph)
        self.reached: dict[Atom, Signs] = {}
        self.unsquared: set[Atom] = set()  # the variables that are used other than by squaring
        self.sites: dict[Atom, Site] = {}
        self.unseen: list[Equation] = []

    def run(self, signs: Sequence[Signs]) -> list[Signs]:
        """From the signs of φ's slope in each output, those in each input."""
        self.reached, self.unsquared, self.sites, self.unseen = {}, set(), {}, []
        for atom, own in zip(self.graph.jaxpr.outvars, signs, strict=True):
            self._reach(atom, own)
        for eqn in reversed(self.graph.jaxpr.eqns):
            if outer := frozenset().union(*map(self._signs, eqn.outvars)):
                self._visit(eqn, outer)
        return list(map(self._signs, self.graph.jaxpr.invars))

    def program(self, is_inner: bool) -> Program:
        return planned(self.graph, self.sites, is_inner)

    def _signs(self, atom: Atom) -> Signs:
        return self.reached.get(atom, frozenset())

    def _reach(self, atom: Atom, signs: Signs, is_squared: bool = False) -> None:
        if signs and self.graph.moves(atom):
            self.reached[atom] = self._signs(atom) | signs
            self.unsquared.update(() if is_squared else (atom,))
        elif signs and self.graph.jumps(atom):
            self.unseen += slopes.jumps_behind(self.graph, atom)

    def _visit(self, eqn: Equation, signs: Signs) -> None:
        name, output = operation(eqn), eqn.outvars[0]
        if eqn.primitive is restated_p:
            self._reach(eqn.invars[1], signs, output not in self.unsquared)
        elif eqn.primitive is as_written_p:
            self.unseen.append(eqn)
        elif name in ("cond", "scan"):
            self._enter(eqn)
        elif not ((reading := self._read(name, eqn)) and self._take(eqn, reading, signs)):
            self.unseen += [] if slopes.is_smooth(self.graph, eqn) else [eqn]
            squared = slopes.squared(self.graph, eqn)
            for atom, slope in zip(eqn.invars, slopes.of(self.graph, eqn), strict=True):
                self._reach(atom, times(signs, slope), atom is squared)

    def _read(self, name: str, eqn: Equation) -> Reading | None:
        if name in ("eigh", "svd"):
            return spectra.weighted(self.graph, eqn, self.reached)
        if not is_real(eqn.outvars[0]):
            return None
        if name in ("sort", "top_k"):
            return orders.ordered(self.graph, eqn, self.reached)
        reading = _RULES[name](self.graph, eqn) if name in _RULES else None
        return reading or self.pieces.get(eqn.outvars[0])

    def _take(self, eqn: Equation, reading: Reading, signs: Signs) -> bool:
        """Go on by way of this reading, unless it needs too many multipliers."""
        output = main_output(eqn)
        stays = output in self.unsquared or not reading.has_smooth_square
        if stays and 1.0 in times(signs, reading.factors):
            site = _measured(reading)
            entries = sum(v.aval.size for v in (*site.reads, output))
            if _count(site.blocks) > max(_ALWAYS, _PER_ENTRY * entries):
                return False
            self.sites[output] = site
        elif reading.switches:  # It must switch by the smoothed values, to stay continuous.
            self.sites[output] = _measured(reading)._replace(blocks=())
        self.unseen += [] if reading.is_complete else [eqn]
        for atom, slope in reading.inputs:
            self._reach(atom, times(signs, slope))
        return True

    def _enter(self, eqn: Equation) -> None:
        """Search the body of a `scan`, or each branch of a `cond`."""
        outer, is_loop = list(map(self._signs, eqn.outvars)), eqn.primitive.name == "scan"
        searches, inner = (_in_loop if is_loop else _in_branches)(self.graph, eqn, outer)
        for atom, signs in zip(eqn.invars, inner, strict=True):
            self._reach(atom, signs)
        bodies = tuple(search.program(True) for search in searches)
        trips = (eqn.params["length"],) if is_loop else ()
        blocks = tuple(Block(s, (*trips, *shape)) for body in bodies for s, shape in body.blocks)
        self.unseen += [found for search in searches for found in search.unseen]
        if _count(blocks) > _MOST_IN_A_LOOP:
            self.unseen.append(eqn)
        elif _count(blocks):
            self.sites[eqn.outvars[0]] = Site(blocks, tuple(eqn.invars), bodies=bodies)


def _count(blocks: Sequence[Block]) -> int:
    return sum(math.prod(block.shape) for block in blocks)


def _measured(reading: Reading) -> Site:
    """The blocks of a reading and the atoms that it reads, found by tracing its formula."""
    smoother, reads = Smoother(), {}

    def blank(atom: Atom) -> Array:
        reads[id(atom)] = atom
        return jnp.zeros(atom.aval.shape, atom.aval.dtype)

    formula: Any = reading.formula
    jax.eval_shape(lambda: formula(blank, smoother))
    return Site(tuple(smoother.blocks), tuple(reads.values()), reading)


def _inner(jaxpr: core.Jaxpr, moving: Sequence[bool], varying: Sequence[bool]) -> Graph:
    flagged = list(zip(jaxpr.invars, moving, varying, strict=True))
    moves = [v for v, moves, _ in flagged if moves and is_inexact(v)]
    return Graph(jaxpr, moves, [v for v, moves, varies in flagged if varies and not moves])


def _in_branches(
    graph: Graph, eqn: Equation, outer: list[Signs]
) -> tuple[list[_Search], list[Signs]]:
    flags = [list(map(test, eqn.invars[1:])) for test in (graph.moves, graph.varies)]
    graphs = [_inner(restating.flat(branch), *flags) for branch in eqn.params["branches"]]
    searches = [_Search(_restated(inner)) for inner in graphs]
    each = zip(*(search.run(outer) for search in searches), strict=True)
    return searches, [EITHER, *(frozenset().union(*signs) for signs in each)]


def _in_loop(graph: Graph, eqn: Equation, outer: list[Signs]) -> tuple[list[_Search], list[Signs]]:
    """What holds of a carry after one trip holds before the next, so both passes are repeated."""
    jaxpr, (fixed, carried) = restating.flat(eqn.params["jaxpr"]), jaxprs.scan_counts(eqn)
    flags: Any = None
    grown = [list(map(test, eqn.invars)) for test in (graph.moves, graph.varies)]
    while flags != grown:
        flags, body = grown, _inner(jaxpr, *grown)
        grown = [list(own) for own in flags]
        for own, test in zip(grown, (body.moves, body.varies), strict=True):
            for index, atom in enumerate(jaxpr.outvars[:carried], fixed):
                own[index] |= test(atom)
    search = _Search(_restated(body))
    while True:
        inner = search.run(outer)
        more = [a | b for a, b in zip(outer[:carried], inner[fixed:], strict=False)]
        if more == outer[:carried]:
            return [search], inner
        outer = [*more, *outer[carried:]]
