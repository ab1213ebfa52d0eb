"""Tracing of the user's functions, with the derivatives at kinks made safe."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from bssm_jax._base.numerics import eps, sqrt
from bssm_jax._base.pytree import STATIC, Module, PyTree


@jax.jit
def _power(x: Array, p: Array) -> Array:
    """x ** p for 0 < p < 1, with the slope at 0 chosen as in `sqrt`."""
    return jnp.where(x == 0, x * p * eps(x) ** (p - 1), jnp.where(x == 0, 1, x) ** p)


@jax.jit
def _hypot(a: Array, b: Array) -> list[Array]:
    """`lax.hypot`, where JAX has it: the length, and the cosine and sine of the angle."""
    size = sqrt(a * a + b * b)
    return [size, *(side / jnp.where(size == 0, 1, size) for side in (a, b))]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _extreme(largest: bool, axes: tuple[int, ...], x: Array) -> Array:
    """`max` or `min`, differentiated at the first entry that attains it.

    JAX finds that entry by comparing each with the result. XLA may compute the entries twice
    and round them differently, and then none is equal and the gradient is wrong. JAX also shares
    a tie, so that two equal cluster centres would never part.
    """
    return (jnp.max if largest else jnp.min)(x, axis=axes)


@_extreme.defjvp
def _extreme_jvp(largest: bool, axes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    def by_rows(x: Array) -> Array:
        rows = jnp.moveaxis(x, axes, range(-len(axes), 0))
        rows = rows.reshape(*rows.shape[: x.ndim - len(axes)], -1)
        return _largest(rows)[0] if largest else -_largest(-rows)[0]

    return jax.jvp(by_rows, primals, tangents)


@jax.custom_jvp
def _largest(rows: Array) -> tuple[Array, Array]:
    """The maximum along the last axis and its first index, from one pass."""

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        keep = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.max(a[0], b[0]), lax.select(keep, a[1], b[1])

    index = lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1)
    none = np.array(-np.inf, rows.dtype), np.int32(rows.shape[-1])
    return lax.reduce((rows, index), none, better, (rows.ndim - 1,))


@_largest.defjvp
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (change,), (value, first) = tangents, _largest(*primals)
    chosen = lax.broadcasted_iota(jnp.int32, change.shape, change.ndim - 1) == first[..., None]
    unmoved = np.zeros(first.shape, jax.dtypes.float0)
    return (value, first), (jnp.sum(jnp.where(chosen, change, 0), axis=-1), unmoved)


def _is_hypot(eqn: core.JaxprEqn) -> bool:
    named = eqn.params["call_jaxpr"].jaxpr.debug_info.func_name == "hypot"
    return named and (len(eqn.invars), len(eqn.outvars)) == (2, 3)


def _has_real_entries(aval: Any) -> bool:
    return aval.size > 0 and jnp.issubdtype(aval.dtype, jnp.floating)


def _guard(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """Swap a root for one with a finite slope at zero, and `max` or `min` for `_extreme`."""
    name = eqn.primitive.name
    safe: Callable[..., Any]
    if name == "sqrt":
        safe = sqrt
    elif name == "pow" and isinstance(eqn.invars[1], core.Literal) and 0 < eqn.invars[1].val < 1:
        safe = _power
    elif name in ("reduce_max", "reduce_min") and _has_real_entries(eqn.invars[0].aval):
        safe = partial(_extreme, name == "reduce_max", eqn.params["axes"])
    elif name == "custom_jvp_call" and _is_hypot(eqn):
        safe = _hypot
    elif name.startswith("custom_"):  # it has a derivative rule of its own
        return eqn
    else:
        return eqn.replace(params={k: _guard_all(v) for k, v in eqn.params.items()})
    (call,) = jax.make_jaxpr(safe)(*(v.aval for v in eqn.invars)).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def _guard_all(value: Any) -> Any:
    """Apply `_guard` throughout a jaxpr, its loops, branches and calls included."""
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=[_guard(eqn) for eqn in value.eqns])
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_guard_all(value.jaxpr))
    if type(value) is tuple:
        return tuple(map(_guard_all, value))
    return value


def _share(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Compute each repeated expression once.

    g and h tend to be built from the same terms. XLA would merge their values too, but by then
    autodiff has made a backward pass for each.
    """
    known: dict[Any, Any] = {}
    alias: dict[Any, Any] = {}

    def renamed(atoms: Any) -> list[Any]:
        return [a if isinstance(a, core.Literal) else alias.get(a, a) for a in atoms]

    eqns = []
    for eqn in jaxpr.eqns:
        eqn = eqn.replace(invars=renamed(eqn.invars))
        inputs = [
            (np.asarray(a.val).tobytes(), a.aval) if isinstance(a, core.Literal) else a
            for a in eqn.invars
        ]
        used = tuple(not isinstance(v, core.DropVar) for v in eqn.outvars)
        try:
            first = known.setdefault((eqn.primitive, *inputs, *eqn.params.items(), used), eqn)
        except TypeError:  # a parameter that cannot be hashed
            first = eqn
        if first is eqn or eqn.effects:
            eqns.append(eqn)
        else:
            alias.update(zip(eqn.outvars, first.outvars, strict=True))
    return jaxpr.replace(eqns=eqns, outvars=renamed(jaxpr.outvars))


class Traced(Module):
    """A function of one array, traced once. All that it closed over is a leaf of this pytree.

    That is what lets the solver differentiate with respect to closed-over values.
    """

    consts: list[Array]
    jaxpr: core.Jaxpr = dataclasses.field(metadata=STATIC)
    treedef: Any = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, function: Callable[[Array], PyTree], size: int, dtype: Any) -> "Traced":
        treedefs = []
        spec = jax.ShapeDtypeStruct((size,), dtype)

        def flat(x: Array) -> list[Array]:
            leaves, treedef = jax.tree.flatten(function(x))
            treedefs.append(treedef)
            return leaves

        # Values of φ decide the descent tests, so TF32 and bfloat16 products won't do,
        # unless the user has asked for them.
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            closed = jax.make_jaxpr(flat)(spec)
        jaxpr = closed.jaxpr
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        return cls(list(closed.consts), _guard_all(_share(jaxpr)), treedefs[0])

    def __call__(self, x: Array) -> Any:
        return self.treedef.unflatten(jax.core.eval_jaxpr(self.jaxpr, [], *self.consts, x))
