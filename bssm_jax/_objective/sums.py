"""A pass over a gradient's jaxpr that gives its sums the forms of `_base/reductions.py`."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from bssm_jax._base import reductions
from bssm_jax._base.pytree import T


def fused(f: Callable[[Array], T], x: Array, jaxpr: core.Jaxpr) -> T:
    """`f(x)`, where f differentiates `jaxpr`. Reverse mode makes sums of its own."""
    if not _could_gain(jaxpr):
        return f(x)
    traced, shapes = jax.make_jaxpr(f, return_shape=True)(x)
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(_swapped(traced))(x))


def _could_gain(jaxpr: core.Jaxpr) -> bool:
    own = any(
        _is_swapped(eqn) or any(reductions.is_table(v.aval) for v in eqn.outvars)
        for eqn in jaxpr.eqns
    )
    return own or any(map(_could_gain, core.subjaxprs(jaxpr)))


def _is_swapped(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "reduce_sum":
        return False
    terms, whole = eqn.invars[0].aval, eqn.outvars[0].aval.size == 1  # type: ignore[attr-defined]
    return reductions.is_table(terms) or (whole and reductions.is_short(terms))


def _swapped(value: Any) -> Any:
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=list(map(_swap, value.eqns)))
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_swapped(value.jaxpr))
    return tuple(map(_swapped, value)) if type(value) is tuple else value


def _swap(eqn: core.JaxprEqn) -> core.JaxprEqn:
    if _is_swapped(eqn):
        return eqn.replace(primitive=reductions.sum_p, params={"axes": tuple(eqn.params["axes"])})
    return eqn.replace(params={name: _swapped(value) for name, value in eqn.params.items()})
