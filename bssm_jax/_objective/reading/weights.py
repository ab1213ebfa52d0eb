"""Samples of the weights that a function may put on the entries of one of its arrays.

The slope is carried back through the linear operations that follow the array, with a random
number in place of each that is not known. So weights that are equal or zero by the form of the
function come out so. A wrong answer would cost a multiplier, and could change no value.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.extend import core

from bssm_jax._objective.reading import folding
from bssm_jax._objective.reading.graph import EITHER, FALLING, Graph, Signs
from bssm_jax._objective.reading.operations import (
    COPIES,
    MOVES,
    Atom,
    Equation,
    operation,
    restated_p,
)

_LINEAR = COPIES | MOVES | {"add", "div", "dot_general", "mul", "neg", "reduce_sum", "sub"}


def sampled(graph: Graph, atom: Atom, reached: Mapping[Atom, Signs]) -> tuple[np.ndarray, bool]:
    """Two samples along a new first axis, and whether their signs are a guess.

    The random numbers of the second are the reciprocals of the first's, so each of two weights
    that have nothing to do with each other is the greater once.
    """
    inside, eqns, ends = {atom}, [], set(filter(_is_variable, graph.jaxpr.outvars))
    for eqn in graph.jaxpr.eqns:
        used = [v for v in eqn.invars if _is_variable(v) and v in inside]
        if used and any(v in reached for v in eqn.outvars):
            if _is_followed(graph, eqn, atom.aval.size):
                eqns.append(eqn)
                inside.update(eqn.outvars)
            else:
                ends.update(used)
    last = sorted(ends & inside & reached.keys(), key=graph.position)
    passes = [_Pass(graph, power) for power in (1, -1)]
    samples = [each.back(eqns, {v: reached[v] for v in last}, inside, atom) for each in passes]
    return np.stack(samples), passes[0].guessed


def _is_variable(atom: Atom) -> bool:
    return isinstance(atom, core.Var)


def _is_followed(graph: Graph, eqn: Equation, size: int) -> bool:
    name = operation(eqn)
    if eqn.primitive is restated_p:
        return True
    if name not in _LINEAR or (name == "div" and graph.moves(eqn.invars[1])):
        return False
    largest = max(v.aval.size for v in (*eqn.invars, *eqn.outvars))
    if largest > max(4 * size, 4096):
        return False
    if name not in MOVES:
        return all(v.aval.dtype.kind != "c" for v in eqn.outvars)
    with contextlib.suppress(folding.Unknown):
        return bool(_sources(graph, eqn))
    return False


def _sources(graph: Graph, eqn: Equation) -> list[np.ndarray]:
    """For each entry of each output, its place among the entries of all the operands."""
    taken = folding.entries(eqn)
    starts = np.cumsum([0, *(v.aval.size for v in taken)])
    places = [starts[i] + np.arange(v.aval.size).reshape(v.aval.shape) for i, v in enumerate(taken)]
    indices = [graph.known(v) for v in eqn.invars[len(taken) :]]
    if any(a is None for a in indices):
        raise folding.Unknown
    return folding.moved(eqn, [*places, *indices])


class _Pass:
    """One pass back, in which each random number is raised to this power."""

    def __init__(self, graph: Graph, power: int) -> None:
        self.graph, self.power, self.guessed = graph, power, False
        self.rng = np.random.default_rng(0)

    def back(
        self, eqns: list[Equation], ends: dict[Atom, Signs], inside: set[Atom], atom: Atom
    ) -> np.ndarray:
        slopes: dict[Atom, Any] = {v: self._random(v, signs) for v, signs in ends.items()}
        for eqn in reversed(eqns):
            outer = [np.broadcast_to(slopes.get(v, 0.0), v.aval.shape) for v in eqn.outvars]
            for index, v in enumerate(eqn.invars):
                if _is_variable(v) and v in inside:
                    slopes[v] = slopes.get(v, 0.0) + self._slope(eqn, index, outer)
        return np.broadcast_to(slopes.get(atom, 0.0), atom.aval.shape)

    def _random(self, atom: Atom, signs: Signs) -> np.ndarray:
        self.guessed |= signs == EITHER
        sizes = self.rng.uniform(0.1, 10, atom.aval.shape) ** self.power
        return -sizes if signs == FALLING else sizes

    def _factor(self, atom: Atom) -> np.ndarray:
        name, eqn = self.graph.maker(atom := self.graph.source(atom))
        if (known := self.graph.known(atom)) is not None:
            return known.astype(float)
        if name == "broadcast_in_dim":
            return folding.moved(eqn, [self._factor(eqn.invars[0])])[0]
        return self._random(atom, EITHER)

    def _slope(self, eqn: Equation, index: int, outer: list[np.ndarray]) -> np.ndarray:
        """The slope in one operand, from those in the outputs."""
        name, shape, slope = eqn.primitive.name, eqn.invars[index].aval.shape, outer[0]
        if eqn.primitive is restated_p:
            return index * slope
        if name in MOVES:
            return self._gathered(eqn, index, outer)
        if name == "reduce_sum":
            return np.broadcast_to(np.expand_dims(slope, tuple(eqn.params["axes"])), shape)
        if name == "dot_general":
            return self._through_dot(eqn, index, slope)
        if name in ("div", "mul"):
            factor = self._factor(eqn.invars[1 - index])
            with np.errstate(all="ignore"):
                slope = slope * factor if name == "mul" else slope / factor
            slope = np.where(np.isfinite(slope), slope, 0)
        slope = -slope if name == "neg" or (name == "sub" and index) else slope
        spread = [axis for axis in range(slope.ndim) if not shape or shape[axis] == 1]
        return slope.sum(tuple(spread)).reshape(shape)

    def _gathered(self, eqn: Equation, index: int, outer: list[np.ndarray]) -> np.ndarray:
        places = np.concatenate([a.ravel() for a in _sources(self.graph, eqn)])
        ends = np.cumsum([0, *(v.aval.size for v in folding.entries(eqn))])
        sums = np.bincount(places, np.concatenate([a.ravel() for a in outer]), ends[-1])
        return sums[ends[index] : ends[index + 1]].reshape(eqn.invars[index].aval.shape)

    def _through_dot(self, eqn: Equation, index: int, slope: np.ndarray) -> np.ndarray:
        (summed, theirs), (batch, their_batch) = eqn.params["dimension_numbers"]
        ranks = [len(v.aval.shape) for v in eqn.invars]
        paired = dict(zip((*theirs, *their_batch), (*summed, *batch), strict=True))
        left, right = list(range(ranks[0])), [paired.get(i, ranks[0] + i) for i in range(ranks[1])]
        output = [*batch, *(a for a in (*left, *right) if a not in paired.values())]
        own, other = (right, left) if index else (left, right)
        return np.einsum(slope, output, self._factor(eqn.invars[1 - index]), other, own)
