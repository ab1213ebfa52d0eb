"""Directional derivatives, exact where JAX has them."""

from collections.abc import Callable

import jax
from jax import Array

from bssm_jax._base.pytree import T


def directional(f: Callable[[Array], T], x: Array) -> Callable[[Array], T] | None:
    """v ↦ f′(x)v, or None if forward mode cannot differentiate f, as with a callback in it."""

    @jax.jit
    def product(x: Array, v: Array) -> T:
        return jax.jvp(f, (x,), (v,))[1]

    try:
        # Forward mode meets a `custom_vjp` without complaint, and fails only when it is lowered.
        if _uses(product.trace(x, x).jaxpr, "custom_lin"):
            return None
    except (NotImplementedError, TypeError, ValueError):
        return None
    return lambda v: product(x, v)


def products(
    f: Callable[[Array], T],
    x: Array,
    at_x: T,
    nudged: Callable[[Array], tuple[Array, Array]],
    exact: bool = True,
) -> Callable[[Array], T]:
    """v ↦ f′(x)v, by a difference if need be. `nudged(v)` gives a point x + tv near x, and t."""

    def difference(v: Array) -> T:
        y, t = nudged(v)
        return jax.tree.map(lambda new, old: (new - old) / t, f(y), at_x)

    return (directional(f, x) if exact else None) or difference


def _uses(value: object, primitive: str) -> bool:
    if isinstance(value, tuple):
        return any(_uses(item, primitive) for item in value)
    return any(
        eqn.primitive.name == primitive or _uses(tuple(eqn.params.values()), primitive)
        for eqn in getattr(value, "eqns", ())
    )
