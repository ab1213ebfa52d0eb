"""The rules for an absolute value, and for the largest or least of some values."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from bssm_jax._objective.reading.graph import (
    EITHER,
    RISING,
    Graph,
    Reader,
    Reading,
    merged,
)
from bssm_jax._objective.reading.operations import Atom, Equation, is_real
from bssm_jax._objective.smoother import Smoother
from bssm_jax._objective.supports import Capped, Interval

_RUN = 16  # A long running maximum is taken in runs of so many entries.


def absolute(graph: Graph, eqn: Equation) -> Reading | None:
    (r,) = eqn.invars
    if not is_real(r):
        return None
    if is_positive(graph, r):
        return Reading(None, [(r, RISING)])

    def formula(read: Reader, smoother: Smoother) -> Array:
        t = read(r)
        return smoother.support(Interval(-1.0), t[..., None], jnp.abs(lax.stop_gradient(t)))

    return Reading(formula, [(r, EITHER)], RISING, has_smooth_square=True)


def is_positive(graph: Graph, atom: Atom, depth: int = 8) -> bool:
    """Whether this is a sum of exponentials, of which `logsumexp` may take the absolute value."""
    name, eqn = graph.maker(graph.source(atom))
    is_sum = depth > 0 and name in ("add", "broadcast_in_dim", "reduce_sum")
    return name == "exp" or (is_sum and all(is_positive(graph, v, depth - 1) for v in eqn.invars))


def _signed(sign: float, a: Array) -> Array:
    return a if sign > 0 else -a


def _largest(smoother: Smoother, t: Array) -> Array:
    return smoother.support(Capped(1), t, jnp.max(lax.stop_gradient(t), -1))


def of_several(graph: Graph, eqn: Equation, sign: float) -> Reading:
    """`maximum`, or a chain of them as one kink. With a sign of −1 it is `minimum`."""
    terms = [v for v in _chain(graph, eqn) if graph.number(v) != -sign * math.inf]
    inputs, shape = [(v, RISING) for v in terms], eqn.outvars[0].aval.shape
    if len(terms) < 2:
        return Reading(None, inputs)

    def formula(read: Reader, smoother: Smoother) -> Array:
        values = [jnp.broadcast_to(read(v), shape) for v in terms]
        if len(values) > 2:
            return _signed(sign, _largest(smoother, _signed(sign, jnp.stack(values, -1))))
        a, b = values
        b += jnp.where(jnp.isnan(a), jnp.nan, jnp.zeros_like(b))
        return smoother.either(a, b, _signed(sign, a - b), sign)

    is_hinge = len(terms) == 2 and any(graph.number(v) == 0 for v in terms)
    return Reading(formula, inputs, frozenset({sign}), is_hinge)


def _chain(graph: Graph, eqn: Equation) -> list[Atom]:
    """The operands, with each like operation that nothing else uses replaced by its own."""
    terms, pending = [], eqn.invars[::-1]
    while pending:
        name, inner = graph.maker(atom := pending.pop())
        is_link = name == eqn.primitive.name and graph.moves(atom) and graph.uses[atom] == 1
        if is_link and atom.aval.shape == eqn.outvars[0].aval.shape:
            pending += inner.invars[::-1]
        elif not (isinstance(atom, core.Var) and atom in terms):
            terms.append(atom)
    return terms


def over_axes(graph: Graph, eqn: Equation, sign: float) -> Reading:
    (r,), axes = eqn.invars, eqn.params["axes"]
    if r.aval.size == eqn.outvars[0].aval.size:
        return Reading(None, [(r, RISING)])

    def formula(read: Reader, smoother: Smoother) -> Array:
        return _signed(sign, _largest(smoother, _signed(sign, merged(read(r), axes))))

    return Reading(formula, [(r, RISING)], frozenset({sign}))


def running(graph: Graph, eqn: Equation, sign: float) -> Reading:
    """`cummax`, or with a sign of −1 `cummin`."""
    (r,), axis, step = eqn.invars, eqn.params["axis"], -1 if eqn.params["reverse"] else 1
    if r.aval.shape[axis] == 1:
        return Reading(None, [(r, RISING)])

    def formula(read: Reader, smoother: Smoother) -> Array:
        t = _signed(sign, jnp.moveaxis(read(r), axis, -1))[..., ::step]
        return jnp.moveaxis(_signed(sign, _running(smoother, t))[..., ::step], -1, axis)

    return Reading(formula, [(r, RISING)], frozenset({sign}))


def _running(smoother: Smoother, t: Array) -> Array:
    """The largest entry so far, along the last axis, by a number of multipliers linear in t."""
    *batch, n = t.shape
    if n <= 4 * _RUN:
        return _largest(smoother, _masked(t, np.tri(n, dtype=bool)))
    widths = [(0, 0)] * len(batch)
    runs = jnp.pad(t, [*widths, (0, -n % _RUN)], constant_values=-jnp.inf).reshape(*batch, -1, _RUN)
    earlier = _running(smoother, _largest(smoother, runs[..., :-1, :]))
    earlier = jnp.pad(earlier, [*widths, (1, 0)], constant_values=-jnp.inf)
    rows = _masked(jnp.concatenate([earlier[..., None], runs], -1), np.tri(_RUN, _RUN + 1, 1, bool))
    return _largest(smoother, rows.reshape(*batch, -1, _RUN + 1)[..., :n, :])


def _masked(t: Array, mask: np.ndarray) -> Array:
    """A copy of t for each row of the mask, with −∞ in place of the entries that it leaves out."""
    return jnp.where(np.expand_dims(mask, tuple(range(t.ndim - 1))), t[..., None, :], -jnp.inf)
