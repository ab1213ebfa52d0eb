"""The rule for lengths: the root of a sum of squares, however it is summed, is a Euclidean norm."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import norm, sqrt
from bssm_jax._objective.reading import likeness
from bssm_jax._objective.reading.algebra import exponent
from bssm_jax._objective.reading.graph import (
    EITHER,
    RISING,
    Axes,
    Graph,
    Reader,
    Reading,
    long_axes,
    merged,
    operands,
    placed,
)
from bssm_jax._objective.reading.operations import Atom, Equation, operation
from bssm_jax._objective.reading.slopes import squared
from bssm_jax._objective.reading.squares import parts, sum_of_squares
from bssm_jax._objective.smoother import Smoother
from bssm_jax._objective.supports import Ball


def _norm(formula: Callable[[Reader, Smoother], Array], inputs: Sequence[Atom]) -> Reading:
    return Reading(formula, [(v, EITHER) for v in inputs], RISING)


def _length(smoother: Smoother, t: Array) -> Array:
    return smoother.support(Ball(), t, norm(lax.stop_gradient(t), -1))


def modulus(graph: Graph, eqn: Equation) -> Reading:
    (z,) = eqn.invars

    def formula(read: Reader, smoother: Smoother) -> Array:
        return smoother.support(Ball(), parts(read(z)), jnp.abs(lax.stop_gradient(read(z))))

    return _norm(formula, [z])


def selected(graph: Graph, eqn: Equation) -> Reading | None:
    """A length that ends in a `where` for its special cases."""
    return _hypotenuse(graph, eqn) or _masked_root(graph, eqn) or _masked_norm(graph, eqn)


def _hypotenuse(graph: Graph, eqn: Equation) -> Reading | None:
    """`jnp.hypot`, which scales its operands so that their squares stay in range."""
    (output,) = eqn.outvars
    sides = likeness.arguments(jnp.hypot, 2, graph, output)
    if sides is None:
        return None
    shape, atoms = output.aval.shape, [atom for atom, _ in sides]
    if not all(map(graph.moves, atoms)):
        is_rounded = any(graph.number(v) for v in atoms)
        return Reading(None, [(v, EITHER) for v in atoms], is_complete=is_rounded)

    def formula(read: Reader, smoother: Smoother) -> Array:
        a, b = (jnp.broadcast_to(placed(read(v), axes, len(shape)), shape) for v, axes in sides)
        value = jnp.hypot(*lax.stop_gradient((a, b)))
        return smoother.support(Ball(), jnp.stack([a, b], -1), value)

    return _norm(formula, atoms)


def root(graph: Graph, eqn: Equation) -> Reading | None:
    """√s or √max(s, c), for a sum of squares s."""
    if exponent(graph, eqn) != 0.5 or eqn.invars[0].aval.shape != eqn.outvars[0].aval.shape:
        return None
    name, inner = graph.maker(graph.source(eqn.invars[0]))
    if name == "max":
        for s, floor in inner.invars, inner.invars[::-1]:
            if (c := graph.number(floor)) is not None and 0 <= c < math.inf:
                return _root_of(graph, s, math.sqrt(c), clips=True)
    return _root_of(graph, eqn.invars[0])


def _root_of(graph: Graph, s: Atom, least: float = 0, clips: bool = False) -> Reading | None:
    """The root of s, or `least` if that is more. If it `clips`, a negative s counts as 0."""
    if (found := sum_of_squares(graph, s)) is None:
        return None
    squares, inputs = found

    def formula(read: Reader, smoother: Smoother) -> Array:
        t, rest = squares(read)
        length = _length(smoother, t)
        if rest is not None:
            plain = norm(t, -1)
            rest = jnp.where(rest < -(plain**2), -(plain**2), rest) if clips else rest
            both = sqrt(plain**2 + rest) + plain
            length += rest / jnp.where(both == 0, 1, both)
        return smoother.either(length, least, length - least, 1.0) if least else length

    return _norm(formula, inputs)


def _masked_root(graph: Graph, eqn: Equation) -> Reading | None:
    """`where(s > 0, sqrt(where(s > 0, s, 1)), 0)`, by which users keep a norm's gradient finite."""
    s, outer, zero = _where_positive(graph, eqn)
    name, root = graph.maker(outer)
    if s is None or graph.number(zero) != 0 or not name or exponent(graph, root) != 0.5:
        return None
    under = graph.source(root.invars[0])
    name, mask = graph.maker(under)
    tested, kept, _ = _where_positive(graph, mask) if name else (None, None, None)
    is_same = under is s or (tested is s and kept is s)
    fits = is_same and s.aval.shape == zero.aval.shape
    return _root_of(graph, s, clips=True) if fits else None


def _masked_norm(graph: Graph, eqn: Equation) -> Reading | None:
    """`where(z, 0, norm(where(z, 1, r)))` with z = `all(r == 0)`, which is the norm of r too."""
    if len(eqn.invars) != 3 or graph.number(eqn.invars[2]) != 0:
        return None
    (output,) = eqn.outvars
    which, length, _ = (graph.viewed(*v) for v in operands(eqn, long_axes(output)))
    name, every = graph.maker(which[0])
    if name != "reduce_and" or (normed := _normed(graph, *length)) is None:
        return None
    (name, test), axes = graph.maker(every.invars[0]), tuple(every.params["axes"])
    if name != "eq" or graph.number(test.invars[1]) != 0 or normed[1:] != (axes, which[1]):
        return None
    r, (name, mask) = test.invars[0], graph.maker(normed[0])
    if name != "select_n" or len(mask.invars) != 3 or mask.invars[1] is not r:
        return None
    kept = tuple(axis for axis in long_axes(r) if axis not in axes)
    if graph.viewed(*operands(mask, long_axes(r))[0]) != (which[0], kept):
        return None

    def formula(read: Reader, smoother: Smoother) -> Array:
        return placed(_length(smoother, merged(read(r), axes)), which[1], output.aval.ndim)

    return _norm(formula, [r])


def _normed(graph: Graph, atom: Atom, axes: Axes) -> tuple[Atom, tuple[int, ...], Axes] | None:
    """The array of which this is a plain norm, the axes that it sums over, and those of the sum."""
    name, root = graph.maker(atom)
    if name != "sqrt":
        return None
    total, axes = graph.viewed(root.invars[0], axes)
    name, summed = graph.maker(total)
    square = graph.maker(summed.invars[0])[1] if name == "reduce_sum" else None
    r = None if square is None else squared(graph, square)
    return None if r is None else (r, tuple(summed.params["axes"]), axes)


def _where_positive(graph: Graph, eqn: Equation) -> tuple[Atom, Atom, Atom]:
    """s, a and b if this is `where(s > 0, a, b)` wherever s ≥ 0, or else None for each."""
    if operation(eqn) == "select_n" and len(eqn.invars) == 3:
        which, no, yes = map(graph.source, eqn.invars)
        name, test = graph.maker(which)
        if name in ("eq", "gt", "le", "ne") and graph.number(test.invars[1]) == 0:
            cases = (yes, no) if name in ("gt", "ne") else (no, yes)
            return graph.source(test.invars[0]), *cases
    return None, None, None
