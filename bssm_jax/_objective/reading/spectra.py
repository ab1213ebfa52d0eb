"""The rule for eigenvalues and singular values, which are order statistics of a matrix.

The sum Sⱼ of the j largest is convex, so the reasoning of `orders.py` holds. Each Sⱼ costs a
decomposition, so only a few are read, and only if the function weighs the values linearly.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._base import jaxprs
from bssm_jax._objective.reading import orders
from bssm_jax._objective.reading.graph import EITHER, Graph, Reader, Reading, Signs
from bssm_jax._objective.reading.operations import (
    COPIES,
    Atom,
    Equation,
    main_output,
    operation,
    restated_p,
)
from bssm_jax._objective.smoother import Smoother, with_slopes
from bssm_jax._objective.spectral import Matrices
from bssm_jax._objective.supports import Spectral

_MOST_SUMS = 8
_LINEAR = COPIES | {"add", "div", "mul", "neg", "rev", "sub"}


def is_whole(eqn: Equation) -> bool:
    """Whether this gives all the eigenvalues or singular values of its matrices, in order."""
    is_sorted = operation(eqn) in ("eigh", "svd") and eqn.params.get("sort_eigenvalues", True)
    return is_sorted and eqn.params["subset_by_index"] is None


def decomposed(eqn: Equation, a: Array) -> Array:
    """The matrix that the equation sees in a. `eigh` reads only one triangle."""
    if eqn.primitive.name == "svd":
        return a
    half = jnp.tril(a, -1) if eqn.params["lower"] else jnp.triu(a, 1)
    return half + half.conj().mT + jnp.triu(jnp.tril(a.real)).astype(a.dtype)


def weighted(graph: Graph, eqn: Equation, reached: Mapping[Atom, Signs]) -> Reading | None:
    """`reached` has the signs of φ's slope in each later variable."""
    (a,), output, rises = eqn.invars, main_output(eqn), eqn.primitive.name == "eigh"
    uses_vectors = any(v in reached for v in eqn.outvars if v is not output)
    if not is_whole(eqn) or uses_vectors or not _is_weighed_linearly(graph, output, reached):
        return None
    n, matrices = output.aval.shape[-1], Matrices.like(a.aval, rises)
    convex, concave = orders.weighed_sums(graph, output, output.aval.ndim - 1, rises, reached)
    if rises:  # The sum of all the eigenvalues is the trace.
        convex, concave = convex[convex < n], concave[concave < n]
    if len(convex) + len(concave) > _MOST_SUMS:
        return None
    if not len(convex):
        return Reading(None, [(a, EITHER)])

    def formula(read: Reader, smoother: Smoother) -> Array:
        written = jaxprs.bind(eqn, [lax.stop_gradient(read(a))])[eqn.outvars.index(output)]
        top, matrix = written[..., ::-1] if rises else written, decomposed(eqn, read(a))
        t, trace = matrices.flat(matrix), jnp.trace(matrix.real, 0, -2, -1)
        zeros = jnp.zeros_like(top[..., 0])
        linear = trace - lax.stop_gradient(trace) if rises else zeros

        def change(j: int) -> Array:
            """What smoothing adds to Sⱼ, with the slope of Sⱼ."""
            if j in concave:
                slope = Spectral(matrices, j).project(t, jnp.zeros_like(t), jnp.zeros_like(t))
                return with_slopes(zeros, [t], [slope])
            if rises and 2 * j > n:  # Sⱼ is the trace less the sum of the n − j least.
                least = -jnp.sum(top[..., j:], -1)
                return linear + smoother.support(Spectral(matrices, n - j), -t, zeros, least)
            return smoother.support(Spectral(matrices, j), t, zeros, jnp.sum(top[..., :j], -1))

        values = top + _at_rank(linear, n, n)
        for j in sorted({*convex.tolist(), *concave.tolist()}):
            values += _at_rank(change(j), j, n)
        return values[..., ::-1] if rises else values

    return Reading(formula, [(a, EITHER)], reached[output])


def _at_rank(change: Array, j: int, n: int) -> Array:
    """A change of Sⱼ alone adds to the jth value, and takes as much from the next."""
    signs = np.subtract(*(np.arange(1, n + 1) == i for i in (j, j + 1)), dtype=change.dtype)
    return change[..., None] * signs.reshape(*[1] * change.ndim, n)


def _is_weighed_linearly(graph: Graph, values: Atom, reached: Mapping[Atom, Signs]) -> bool:
    """Whether no other function than a linear one is applied to all the values, as in log det."""
    whole = [values]
    eqn: Equation
    for eqn in graph.jaxpr.eqns:
        places = [i for i, v in enumerate(eqn.invars) if any(v is own for own in whole)]
        if places and eqn.outvars[0] in reached and eqn.outvars[0].aval.shape == values.aval.shape:
            name = operation(eqn)
            is_product = (name == "mul" and len(places) > 1) or (name == "div" and 1 in places)
            if is_product or not (name in _LINEAR or eqn.primitive is restated_p):
                return values.aval.shape[-1] == 1
            whole.append(eqn.outvars[0])
    return True


class _Spectrum(NamedTuple):
    """An array whose last axis holds a spectrum, in some order."""

    falling: Callable[[Array], Array]  # This gives the same values in falling order,
    source: Atom  # from this array.
    is_singular: bool


def _spectrum(graph: Graph, atom: Atom) -> _Spectrum | None:
    name, eqn = graph.maker(atom := graph.source(atom))
    if name in ("eigh", "svd") and is_whole(eqn) and atom is main_output(eqn):
        return _Spectrum(lambda w: w if name == "svd" else w[..., ::-1], atom, name == "svd")
    if name not in ("abs", "neg", "rev", "sort") or (name != "abs" and not _along_last(eqn)):
        return None
    inner = _spectrum(graph, eqn.invars[0])
    if inner is None or name in ("rev", "sort") or (name == "abs" and inner.is_singular):
        return inner
    if name == "neg":
        return _Spectrum(lambda a: -inner.falling(a)[..., ::-1], inner.source, False)
    kind, maker = graph.maker(inner.source)
    if kind not in ("eigh", "svd"):
        return None
    return _Spectrum(lambda a: jnp.linalg.svdvals(decomposed(maker, a)), maker.invars[0], True)


def _along_last(eqn: Equation) -> bool:
    """Whether the equation has one operand, and moves its entries only along the last axis."""
    name, last = eqn.primitive.name, eqn.invars[0].aval.ndim - 1
    if name in ("neg", "rev"):
        return name == "neg" or tuple(eqn.params["dimensions"]) == (last,)
    return len(eqn.invars) == 1 and orders.sorted_axis(eqn) == last


def restatement(
    graph: Graph, eqn: Equation
) -> tuple[Callable[..., Sequence[Array]], Sequence[Atom]] | None:
    """An operation that orders a spectrum, stated as a choice among values that are in order."""
    name, shape = operation(eqn), eqn.outvars[0].aval.shape
    if name == "max":  # `norm` takes the maximum of the largest singular value and 0.
        others = [v for v in eqn.invars if graph.number(v) != 0 and v.aval.shape == shape]
        is_idle = any(graph.number(v) == 0 for v in eqn.invars) and len(others) == 1
        return (lambda r: [r], others) if is_idle and _is_norm(graph, others[0]) else None
    if name not in ("reduce_max", "reduce_min", "reduce_sum", "sort", "top_k"):
        return None
    found, last = _spectrum(graph, eqn.invars[0]), eqn.invars[0].aval.ndim - 1
    if found is None or not (
        last in eqn.params["axes"] if "axes" in eqn.params else _along_last(eqn)
    ):
        return None

    def chosen(source: Array) -> list[Array]:
        w = found.falling(source).astype(eqn.invars[0].aval.dtype)
        if name == "top_k":
            return [w[..., : eqn.params["k"]], jaxprs.bind(eqn, [w])[1]]
        if name == "sort":
            return [w[..., ::-1]]
        kept = {"reduce_max": slice(1), "reduce_min": slice(-1, None)}.get(name, slice(None))
        return jaxprs.bind(eqn, [w[..., kept]])

    is_plain = name == "reduce_sum" and found.source is graph.source(eqn.invars[0])
    return None if is_plain else (chosen, [found.source])


def _is_norm(graph: Graph, atom: Atom) -> bool:
    name, eqn = graph.maker(graph.source(atom))
    if name in ("broadcast_in_dim", "reshape"):
        return _is_norm(graph, eqn.invars[0])
    found = _spectrum(graph, eqn.invars[0]) if name == "reduce_max" else None
    return found is not None and found.is_singular
