"""A pass over a gradient's jaxpr that keeps its sums fused with their terms on a CPU.

XLA's CPU compiler hands any large sum to a library, YNNPACK. The terms must then be stored
first, and for a sum over all pairs of points and centres that costs several times the arithmetic.
A compiler option prevents it, but inside the user's `jit` there is no way to pass one. So each
such sum is written in a form that the library does not take. Other platforms get the plain sum.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from bssm_jax._base.pytree import T

_LARGE = 4096  # entries, from which XLA uses the library


def fused(f: Callable[[Array], T], x: Array, jaxpr: core.Jaxpr) -> T:
    """`f(x)`, where f differentiates `jaxpr`. Reverse mode makes sums of its own."""
    if not _has_table(jaxpr):
        return f(x)
    traced, shapes = jax.make_jaxpr(f, return_shape=True)(x)
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(_swapped(traced))(x))


def _is_table(aval: Any) -> bool:
    """A large array with two axes or more. On one long axis the library is the faster."""
    return (
        sum(length > 1 for length in getattr(aval, "shape", ())) > 1
        and aval.size >= _LARGE
        and aval.dtype in (np.float32, np.float64)
        and aval.sharding.mesh.empty
    )


def _has_table(jaxpr: core.Jaxpr) -> bool:
    own = any(_is_table(v.aval) for eqn in jaxpr.eqns for v in eqn.outvars)
    return own or any(map(_has_table, core.subjaxprs(jaxpr)))


def _swapped(value: Any) -> Any:
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=list(map(_swap, value.eqns)))
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_swapped(value.jaxpr))
    return tuple(map(_swapped, value)) if type(value) is tuple else value


def _swap(eqn: core.JaxprEqn) -> core.JaxprEqn:
    if eqn.primitive.name == "reduce_sum" and _is_table(eqn.invars[0].aval):
        return eqn.replace(primitive=_sum, params={"axes": tuple(eqn.params["axes"])})
    return eqn.replace(params={name: _swapped(value) for name, value in eqn.params.items()})


def _plain(terms: Array, *, axes: tuple[int, ...]) -> Array:
    return lax.reduce_sum(terms, axes)


def _on_cpu(terms: Array, *, axes: tuple[int, ...]) -> Array:
    kind = jnp.finfo(terms.dtype)

    def add(a: Array, b: Array) -> Array:
        return lax.reduce_precision(a + b, kind.nexp, kind.nmant)  # which rounds nothing

    return lax.reduce(terms, np.zeros((), terms.dtype), add, axes)


def _kept(aval: Any, axes: tuple[int, ...]) -> list[int]:
    return [axis for axis in range(aval.ndim) if axis not in axes]


def _result(aval: Any, *, axes: tuple[int, ...]) -> Any:
    return jax.make_jaxpr(lambda terms: _plain(terms, axes=axes))(aval).out_avals[0]


def _transposed(change: Array, terms: Any, *, axes: tuple[int, ...]) -> list[Array]:
    return [lax.broadcast_in_dim(change, terms.aval.shape, _kept(terms.aval, axes))]


def _batched(operands: Any, places: Any, *, axes: tuple[int, ...]) -> tuple[Array, int]:
    terms = jnp.moveaxis(operands[0], places[0], 0)
    return _sum.bind(terms, axes=tuple(axis + 1 for axis in axes)), 0


_sum = core.Primitive("fused_sum")
_sum.def_impl(_plain)
_sum.def_abstract_eval(_result)
mlir.register_lowering(_sum, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_sum, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
ad.deflinear2(_sum, _transposed)
batching.primitive_batchers[_sum] = _batched
