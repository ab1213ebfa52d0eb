"""The formulas, in JAX, of the rows that stand for cones and for the domains of atoms.

Each `beyond_` function is at most zero inside its cone.
"""

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import norm
from bssm_jax._objective.spectral import adjoint, hermitian


def parts(z: Array) -> Array:
    return jnp.stack([z.real, z.imag])


def skew(a: Array) -> Array:
    return a - adjoint(a)


def gram(factor: Array) -> Array:
    return factor @ adjoint(factor)


def off_by(a: Array, product: Array) -> Array:
    return hermitian(a) - product


def slack_if_infinite(row: Array) -> Array:
    return jnp.where(row == -jnp.inf, -1, row)


def beyond_columns(t: Array, x: Array) -> Array:
    return norm(x.reshape(-1, t.size), 0) - t.ravel()


def beyond_rows(t: Array, x: Array) -> Array:
    return norm(x, 1) - t.ravel()


def beyond_mean(x: Array, y: Array, z: Array, alpha: Array) -> Array:
    return jnp.abs(z.ravel()) - x.ravel() ** alpha * y.ravel() ** (1 - alpha)


def beyond_means(axis: int, w: Array, z: Array, alpha: Array) -> Array:
    return jnp.abs(z.ravel()) - jnp.prod(w**alpha, axis).ravel()
