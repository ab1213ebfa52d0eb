"""Sums and maxima in the forms that XLA's CPU compiler makes the best code of.

That compiler hands a large sum to a library, YNNPACK. The terms must then be stored first, which
for a sum over all pairs of points and centres costs several times the arithmetic. And it turns a
short reduction into a tree of three kernels, each of which takes time to compile. Compiler options
prevent both, but inside the user's `jit` there is no way to pass one. So these reductions are
written in forms that the compiler leaves alone. Other platforms get the plain ones.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

_TREE = 32  # XLA makes a tree of any reduction over more entries than this.
_SHORT = 128  # Up to so many entries, one kernel is as fast and as exact as that tree.
_LANES = 4  # So many partial results advance side by side.
_LIBRARY = 4096  # XLA uses the library from so many entries on.


def is_short(aval: Any) -> bool:
    """Whether a reduction of this whole array should be made by one kernel."""
    return _TREE < math.prod(_known_shape(aval)) <= _SHORT and is_plain(aval)


def is_table(aval: Any) -> bool:
    """Whether this array is large, with two axes or more. On one axis the library is the faster."""
    axes = sum(length > 1 for length in _known_shape(aval))
    return axes > 1 and aval.size >= _LIBRARY and is_plain(aval)


def _known_shape(aval: Any) -> tuple[int, ...]:
    """A shape that `jax.export` has left open counts as that of a scalar."""
    shape = getattr(aval, "shape", ())
    return () if any(map(jax.export.is_symbolic_dim, shape)) else shape


def is_plain(aval: Any) -> bool:
    """Whether this array has floats of a usual width, and is on no mesh."""
    return aval.dtype in (np.float32, np.float64) and aval.sharding.mesh.empty


def total(v: Array) -> Array:
    """The sum of a vector."""
    return sum_p.bind(v, axes=(0,)) if is_short(jax.typeof(v)) else jnp.sum(v)


def largest(v: Array) -> Array:
    """The largest entry of a vector, with no derivative."""
    v = lax.stop_gradient(v)
    return _max_p.bind(v, axes=tuple(range(v.ndim))) if is_short(jax.typeof(v)) else jnp.max(v)


def _unrecognised(combine: Callable, first: float, terms: Array, *, axes: tuple[int, ...]) -> Array:
    """The reduction, with a step that rounds nothing but keeps XLA from rewriting it."""
    kind = jnp.finfo(terms.dtype)

    def step(a: Array, b: Array) -> Array:
        return lax.reduce_precision(combine(a, b), kind.nexp, kind.nmant)

    return lax.reduce(terms, np.asarray(first, terms.dtype), step, axes)


def _by_columns(combine: Callable, first: float, terms: Array, *, axes: tuple[int, ...]) -> Array:
    """Down the columns of a table and then across them. Both are too short to become a tree."""
    kept = np.delete(terms.shape, axes).tolist()
    terms = jnp.moveaxis(terms, axes, range(len(kept), terms.ndim)).reshape(*kept, -1)
    columns = _LANES * math.ceil(terms.shape[-1] / _LANES / _TREE)
    padding = [(0, 0)] * len(kept) + [(0, -terms.shape[-1] % columns)]
    table = jnp.pad(terms, padding, constant_values=first).reshape(*kept, -1, columns)
    each = lax.reduce(table, np.asarray(first, terms.dtype), combine, (len(kept),))
    return _unrecognised(combine, first, each, axes=(len(kept),))


def _sum_on_cpu(terms: Array, *, axes: tuple[int, ...]) -> Array:
    count = math.prod(terms.shape[axis] for axis in axes)
    short = _TREE < count <= _SHORT and 0 < terms.size < _LIBRARY
    return (_by_columns if short else _unrecognised)(lax.add, 0, terms, axes=axes)


def _reduction(name: str, plain: Callable, on_cpu: Callable) -> core.Primitive:
    """A primitive that is `on_cpu` there, and `plain` elsewhere. Both take the terms and `axes`."""

    def result(aval: Any, *, axes: tuple[int, ...]) -> Any:
        return jax.core.ShapedArray(np.delete(aval.shape, axes).tolist(), aval.dtype)

    def batched(operands: Any, places: Any, *, axes: tuple[int, ...]) -> tuple[Array, int]:
        terms = jnp.moveaxis(operands[0], places[0], 0)
        return primitive.bind(terms, axes=tuple(axis + 1 for axis in axes)), 0

    primitive = core.Primitive(name)
    primitive.def_impl(plain)
    primitive.def_abstract_eval(result)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    batching.primitive_batchers[primitive] = batched
    return primitive


def _transposed(change: Array, terms: Any, *, axes: tuple[int, ...]) -> list[Array]:
    kept = [axis for axis in range(terms.aval.ndim) if axis not in axes]
    return [lax.broadcast_in_dim(change, terms.aval.shape, kept)]


sum_p = _reduction("fused_sum", lax.reduce_sum, _sum_on_cpu)
_max_p = _reduction("fused_max", lax.reduce_max, partial(_by_columns, lax.max, -np.inf))
ad.deflinear2(sum_p, _transposed)
