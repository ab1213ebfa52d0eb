"""Directional derivatives, exact where JAX has them, and the sizes that they show."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import jaxprs
from bssm_jax._base.numerics import scatter_like
from bssm_jax._base.pytree import T

SAMPLES = 4  # So many random products give the size of a row to within a factor of about 2.


def directional(f: Callable[[Array], T], x: Array) -> Callable[[Array], T] | None:
    """v ↦ f′(x)v, or None if forward mode cannot differentiate f, as with a callback in it."""

    @jax.jit
    def product(x: Array, v: Array) -> T:
        return jax.jvp(f, (x,), (v,))[1]

    try:
        # Forward mode meets a `custom_vjp` without complaint, and fails only when it is lowered.
        if jaxprs.uses(product.trace(x, x).jaxpr, "custom_lin"):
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


def row_sizes(product: Callable[[Array], T], like: T, scales: Array) -> list[T]:
    """About ‖Jᵢ∘s‖ for each row i of a Jacobian, and for each row s of `scales`.

    `product(v)` is Jv, and is shaped as `like` is. One loop makes all the products, so J is
    compiled only once.
    """
    kinds = len(scales)

    def add(index: Array, sums: T) -> T:
        kind = index % kinds

        def include(total: Array, response: Array) -> Array:
            here = (jnp.arange(kinds, dtype=jnp.int32) == kind).reshape(-1, *[1] * response.ndim)
            counted = here & jnp.isfinite(response)[None]
            return jnp.hypot(total, jnp.where(counted, response[None], 0))

        change = scales[kind] * scatter_like(scales[0], index)
        return jax.tree.map(include, sums, lax.stop_gradient(product(change)))

    zeros = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(kinds, *a.shape)), like)
    sums = lax.fori_loop(jnp.int32(0), jnp.int32(kinds * SAMPLES), add, zeros)
    return [jax.tree.map(lambda a, k=k: a[k] / SAMPLES**0.5, sums) for k in range(kinds)]
