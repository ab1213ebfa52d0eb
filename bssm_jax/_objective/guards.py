"""A pass over a jaxpr that makes its derivatives at kinks safe."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from bssm_jax._base.higher import with_rule
from bssm_jax._base.numerics import eps, sqrt
from bssm_jax._objective.reading import likeness
from bssm_jax._objective.reading.graph import Axes, placed
from bssm_jax._objective.reading.operations import as_written_p


@jax.jit
def _power(x: Array, p: Array) -> Array:
    """x ** p for 0 < p < 1, with the slope at 0 chosen as in `sqrt`."""
    return jnp.where(x == 0, x * p * eps(x) ** (p - 1), jnp.where(x == 0, 1, x) ** p)


@partial(jax.jit, static_argnums=(0, 1))
def _hypot(axes: tuple[Axes, ...], shape: tuple[int, ...], *sides: Array) -> list[Array]:
    """`lax.hypot`, where JAX has it: the length, and the cosine and sine of the angle."""
    a, b = (jnp.broadcast_to(placed(*p, len(shape)), shape) for p in zip(sides, axes, strict=True))
    longer = lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    # In this unit the squares stay in range, and so does the unit's reciprocal.
    tiny = float(jnp.finfo(a.dtype).tiny)
    unit = jnp.where(longer > 0, jnp.clip(longer, tiny, 1 / tiny), 1)
    a, b = a / unit, b / unit
    size = sqrt(a * a + b * b)
    return [unit * size, *(side / jnp.where(size == 0, 1, size) for side in (a, b))]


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
        return rows.reshape(*rows.shape[: x.ndim - len(axes)], -1)

    rows, changes = by_rows(*primals), by_rows(*tangents)
    value, first = _largest(lax.stop_gradient(rows if largest else -rows))
    chosen = lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1) == first[..., None]
    return with_rule(_chosen, rows, chosen, value if largest else -value), _sum_of(chosen, changes)


def _sum_of(chosen: Array, rows: Array) -> Array:
    return jnp.sum(jnp.where(chosen, rows, 0), axis=-1)


@jax.custom_jvp
def _chosen(rows: Array, chosen: Array, value: Array) -> Array:
    """The value of each row's chosen entry, which is known already."""
    return value


@_chosen.defjvp
def _chosen_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return with_rule(_chosen, *primals), _sum_of(primals[1], tangents[0])


def _largest(rows: Array) -> tuple[Array, Array]:
    """The maximum along the last axis and its first index, from one pass."""

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        keep = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.max(a[0], b[0]), lax.select(keep, a[1], b[1])

    index = lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1)
    none = np.array(-np.inf, rows.dtype), np.int32(rows.shape[-1])
    return lax.reduce((rows, index), none, better, (rows.ndim - 1,))


def _hypot_axes(eqn: core.JaxprEqn) -> tuple[Axes, ...] | None:
    """How the operands lie in the outputs, if this is JAX's `hypot` and those all lie alike."""
    layouts = likeness.layouts(jnp.hypot, 2, eqn) if len(eqn.outvars) == 3 else None
    return layouts[0] if layouts and len(set(layouts)) == 1 else None


def _is_root(eqn: core.JaxprEqn) -> bool:
    base, power = eqn.invars
    return _has_real_entries(base.aval) and isinstance(power, core.Literal) and 0 < power.val < 1


def _has_real_entries(aval: Any) -> bool:
    return aval.size > 0 and jnp.issubdtype(aval.dtype, jnp.floating)


def guard(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """Swap a root for one with a finite slope at zero, and `max` or `min` for `_extreme`."""
    name = eqn.primitive.name
    safe: Callable[..., Any]
    if eqn.primitive is as_written_p:
        return eqn.replace(primitive=lax.copy_p)
    if name == "sqrt" and _has_real_entries(eqn.invars[0].aval):
        safe = sqrt
    elif name == "pow" and _is_root(eqn):
        safe = _power
    elif name in ("reduce_max", "reduce_min") and _has_real_entries(eqn.invars[0].aval):
        safe = partial(_extreme, name == "reduce_max", eqn.params["axes"])
    elif name == "custom_jvp_call" and (axes := _hypot_axes(eqn)) is not None:
        safe = partial(_hypot, axes, eqn.outvars[0].aval.shape)  # type: ignore[attr-defined]
    elif name.startswith("custom_"):  # it has a derivative rule of its own
        return eqn
    elif name == "shard_map":
        return _guard_within_mesh(eqn)
    else:
        return eqn.replace(params={k: guarded(v) for k, v in eqn.params.items()})
    with eqn.ctx.manager, jax.disable_jit(False):
        (call,) = jax.make_jaxpr(safe)(*(v.aval for v in eqn.invars)).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def _guard_within_mesh(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """What is swapped into the body of a `shard_map` must be traced in one like it."""
    params = dict(eqn.params)

    def body() -> None:
        params["jaxpr"] = guarded(params["jaxpr"])

    axes = params.get("newly_manual_axes") or params["manual_axes"]
    options = {"mesh": params["mesh"], "axis_names": axes, "check_vma": params["check_vma"]}
    with eqn.ctx.manager:
        jax.eval_shape(jax.shard_map(body, in_specs=(), out_specs=None, **options))
    return eqn.replace(params=params)


def guarded(value: Any) -> Any:
    """Apply `guard` throughout a jaxpr, its loops, branches and calls included."""
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=[guard(eqn) for eqn in value.eqns])
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=guarded(value.jaxpr))
    if type(value) is tuple:
        return tuple(map(guarded, value))
    return value
