"""An interpreter that evaluates a function with its kinks smoothed, and as written beside that.

The values as written come from the user's own equations, and the smoothed ones from the rules.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from bssm_jax._base import jaxprs, meshes
from bssm_jax._objective.programs import Program, Site, Step, is_root
from bssm_jax._objective.reading.operations import Atom, Equation, main_output, restated_p
from bssm_jax._objective.smoother import AtKinks, Smoother, Smoothing, WithMultipliers, with_slopes

__all__ = ["AtKinks", "Smoothing", "interpret", "with_slopes"]

Outputs = tuple[list[Array], list[Array], list[AtKinks]]
"""The smoothed values, those as written, and what each block of kinks showed."""


def interpret(
    program: Program, operands: Sequence[Array], smoothing: Smoothing
) -> tuple[list[Array], list[Array], AtKinks]:
    """The outputs with the kinks smoothed, the outputs as written, and what the kinks showed."""
    given, start = [], 0
    for _, shape in program.blocks:
        part = smoothing.part(slice(start, start := start + math.prod(shape)))
        given.append(jax.tree.map(partial(jnp.reshape, shape=shape), part))
    smooth, exact, seen = _run(program, operands, operands, given)
    return smooth, exact, AtKinks.joined(seen)


class _Values:
    """The variables of one evaluation."""

    def __init__(self, program: Program) -> None:
        self._touched = program.touched
        self._smooth: dict[Atom, Any] = {}
        self._exact: dict[Atom, Any] = {}

    def exact(self, atom: Atom) -> Any:
        return atom.val if isinstance(atom, core.Literal) else self._exact[atom]

    def is_touched(self, atom: Atom) -> bool:
        return isinstance(atom, core.Var) and atom in self._touched

    def smooth(self, atom: Atom) -> Any:
        return self._smooth[atom] if self.is_touched(atom) else self.exact(atom)

    def store(self, atoms: Sequence[Atom], smooth: Sequence[Any], exact: Sequence[Any]) -> None:
        self._smooth.update(zip(atoms, smooth, strict=False))
        self._exact.update(zip(atoms, exact, strict=False))


def _run(
    program: Program, smooth: Sequence[Array], exact: Sequence[Array], given: Sequence[Smoothing]
) -> Outputs:
    values, blocks, seen = _Values(program), iter(given), []
    values.store(program.jaxpr.invars, smooth, exact)
    is_fixed = any(block.mu is None for block in given)
    for step in program.steps:
        own = list(itertools.islice(blocks, len(step.site.blocks) if step.site else 0))
        *outputs, found = _step(step, values, own, is_fixed)
        values.store(step.eqn.outvars, *outputs)
        seen += found
    results = program.jaxpr.outvars
    return list(map(values.smooth, results)), list(map(values.exact, results)), seen


def _step(step: Step, values: _Values, given: list[Smoothing], is_fixed: bool) -> Outputs:
    eqn, site = step.eqn, step.site
    if site and site.bodies:
        inputs = list(map(values.smooth, eqn.invars)), list(map(values.exact, eqn.invars))
        return (_loop if eqn.primitive.name == "scan" else _branch)(eqn, site, *inputs, given)
    if eqn.primitive is restated_p:
        smooth = [_typed(values.smooth(eqn.invars[1]), eqn.outvars[0])] if step.smooth else []
        return smooth, [values.exact(eqn.invars[0])] if step.exact else [], []
    exact = jaxprs.bind(step.safe, list(map(values.exact, eqn.invars))) if step.exact else []
    if not step.smooth:
        return [], exact, []
    if site:
        result, seen = _by_rule(site, main_output(eqn), values, given)
        return [result] * len(eqn.outvars), exact, seen
    operands = list(map(values.smooth, eqn.invars))
    if is_root(eqn) and values.is_touched(eqn.invars[0]):
        return [_power(step, operands, values.exact(eqn.invars[0]), is_fixed)], exact, []
    return jaxprs.bind(step.safe, operands), exact, []


def _power(step: Step, operands: list[Array], exact: Array, is_fixed: bool) -> Array:
    """A power of a smoothed kink, which lies below the true one and so may be negative.

    A power above 1 goes on as an odd function there. If it were flat, nothing would hold x to the
    kink, and its multiplier would drift. A root is 0 there, as it is infinitely steep at its edge.
    """
    base, *exponent = operands
    spurious, p = (base < 0) & (exact >= 0), exponent[0] if exponent else 0.5
    sign = jnp.where(spurious, jnp.where(p >= 1, -1, 0), 1).astype(base.dtype)
    # With fixed multipliers, curvature only gives the terms of the gradient their sizes. An
    # infinite one is left out, or its NaN would spread to every variable.
    is_singular = is_fixed & (base == 0) & (p > 1) & (p < 2)
    (power,) = jaxprs.bind(step.safe, [jnp.where(is_singular, 1, sign * base), *exponent])
    return jnp.where(is_singular, 0, jnp.where(sign < 0, -power, power))


def _by_rule(
    site: Site, output: Atom, values: _Values, given: list[Smoothing]
) -> tuple[Array, list[AtKinks]]:
    assert site.reading is not None and site.reading.formula is not None
    axes, smoother = output.aval.manual_axis_type.varying, WithMultipliers(given)

    def read(atom: Atom) -> Array:
        return meshes.admitted(jnp.asarray(values.smooth(atom), atom.aval.dtype), axes)

    result = site.reading.formula(read, smoother if given else Smoother())
    return _typed(result, output), smoother.seen


def _typed(value: Array, atom: Atom) -> Array:
    aval = atom.aval
    value = jnp.broadcast_to(jnp.asarray(value, aval.dtype), aval.shape)
    return meshes.retyped(value, aval.manual_axis_type.varying)


def _loop(
    eqn: Equation, site: Site, smooth: list[Array], exact: list[Array], given: list[Smoothing]
) -> Outputs:
    """A `scan` that carries both kinds of value, and takes each trip's multipliers as inputs."""
    (body,), (fixed, carried) = site.bodies, jaxprs.scan_counts(eqn)
    spans = slice(fixed), slice(fixed, fixed + carried), slice(fixed + carried, None)
    consts, start, rows = ((smooth[span], exact[span]) for span in spans)

    def trip(carry: Any, row: Any) -> tuple[Any, Any]:
        inputs = ([*a, *b, *c] for a, b, c in zip(consts, carry, row[0], strict=True))
        smooth, exact, seen = _run(body, next(inputs), next(inputs), row[1])
        return (smooth[:carried], exact[:carried]), (smooth[carried:], exact[carried:], seen)

    options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    last, (smooth, exact, seen) = lax.scan(trip, start, (rows, given), **options)
    return [*last[0], *smooth], [*last[1], *exact], seen


def _branch(
    eqn: Equation, site: Site, smooth: list[Array], exact: list[Array], given: list[Smoothing]
) -> Outputs:
    """A `cond`. The kinks of a branch that is not taken keep their multipliers."""
    ends = [0, *itertools.accumulate(len(body.blocks) for body in site.bodies)]

    def taken(index: int) -> Outputs:
        own = slice(ends[index], ends[index + 1])
        *outputs, found = _run(site.bodies[index], smooth[1:], exact[1:], given[own])
        seen = list(map(_idle, given))
        seen[own] = found
        return outputs[0], outputs[1], seen

    return lax.switch(exact[0], [partial(taken, index) for index in range(len(site.bodies))])


def _idle(given: Smoothing) -> AtKinks:
    zeros = jnp.zeros_like(given.multipliers)
    return AtKinks(zeros, lax.stop_gradient(given.multipliers), zeros, zeros > 0)
