"""A pass over a jaxpr that keeps the request for full precision from a CPU's products.

A GPU or TPU needs that request, and a CPU is as exact without it. From JAX 0.12.2 on, it makes a
CPU's product of a matrix and a vector ten times as slow. A program may be traced on one platform
and exported for another, so the request is dropped only when it is lowered.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from bssm_jax._base.pytree import T
from bssm_jax._base.reductions import is_plain

_FULL = lax.Precision.HIGHEST, lax.Precision.HIGHEST


def fast_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, for use while a program is being traced."""
    if jax.__version_info__ < (0, 12, 2):
        return function

    @functools.wraps(function)
    def with_products_swapped(*args: Any) -> T:
        traced, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        outputs = core.jaxpr_as_fun(_swapped(traced, {}))()
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return with_products_swapped


def _swapped(value: Any, done: dict[int, Any]) -> Any:
    """A jaxpr that is called from many places stays one object, so that JAX lowers it once."""
    if type(value) is tuple:
        items = tuple(_swapped(item, done) for item in value)
        return value if _are_same(items, value) else items
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    if id(value) not in done:
        if isinstance(value, core.Jaxpr):
            eqns = [_swap(eqn, done) for eqn in value.eqns]
            done[id(value)] = value if _are_same(eqns, value.eqns) else value.replace(eqns=eqns)
        else:
            body = _swapped(value.jaxpr, done)
            done[id(value)] = value if body is value.jaxpr else value.replace(jaxpr=body)
    return done[id(value)]


def _swap(eqn: core.JaxprEqn, done: dict[int, Any]) -> core.JaxprEqn:
    if eqn.primitive is lax.dot_general_p:
        is_slow = eqn.params["precision"] == _FULL and all(is_plain(v.aval) for v in eqn.invars)
        return eqn.replace(primitive=_product_p) if is_slow else eqn
    params = {name: _swapped(value, done) for name, value in eqn.params.items()}
    return eqn if _are_same(params.values(), eqn.params.values()) else eqn.replace(params=params)


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _plain(a: Array, b: Array, **params: Any) -> Array:
    return lax.dot_general_p.bind(a, b, **params)


def _on_cpu(a: Array, b: Array, **params: Any) -> Array:
    return _plain(a, b, **params | {"precision": None})


def _batched(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return fast_on_cpu(jax.vmap(functools.partial(_plain, **params), tuple(axes)))(*operands), 0


def _transposed(change: Array, a: Any, b: Any, **params: Any) -> list[Array | None]:
    if type(change) is ad.Zero:
        return [None, None]
    if ad.is_undefined_primal(a):
        pull = jax.linear_transpose(lambda a: _plain(a, b, **params), a.aval)
        return [*fast_on_cpu(pull)(change), None]
    pull = jax.linear_transpose(lambda b: _plain(a, b, **params), b.aval)
    return [None, *fast_on_cpu(pull)(change)]


# It has the name and the parameters of JAX's product, so that our other passes read it as one.
_product_p = core.Primitive("dot_general")
_product_p.def_impl(_plain)
_product_p.def_effectful_abstract_eval(lax.dot_general_p.abstract_eval)
mlir.register_lowering(_product_p, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_product_p, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
batching.primitive_batchers[_product_p] = _batched
ad.primitive_transposes[_product_p] = _transposed
ad.defjvp(
    _product_p,
    lambda change, a, b, **params: _product_p.bind(change, b, **params),
    lambda change, a, b, **params: _product_p.bind(a, change, **params),
)
