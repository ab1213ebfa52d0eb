"""Small numerical helpers, each safe to differentiate where it is masked."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bssm_jax._base import reductions

_TINY = 64  # A product with a matrix of so few entries is faster as a sum, which XLA can fuse.


@jax.custom_jvp
def sqrt(x: Array) -> Array:
    """The square root, with its infinite slope at 0 replaced by that at eps.

    A norm then gets the subgradient 0, since the sum of squares is flat there, and the root of
    a variable at its bound stays steep.
    """
    return lax.sqrt(x)


@sqrt.defjvp
def _sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = sqrt(*primals)
    return root, tangents[0] * (0.5 / jnp.where(root == 0, eps(root) ** 0.5, root))


def valued(x: Array, value: Array) -> Array:
    """This value, which is close to x, with the derivative of x."""
    return lax.stop_gradient(value) + (x - lax.stop_gradient(x))


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def norm(x: ArrayLike, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> Array:
    """The Euclidean norm, whose gradient at zero is the subgradient 0 instead of NaN.

    The solver treats `jnp.linalg.norm` and `jnp.sqrt` in g and h this way already. Use this
    function where you differentiate them yourself, or inside a `jax.custom_jvp`.

    >>> jax.grad(bssm.norm)(jnp.zeros(2)).tolist()
    [0.0, 0.0]
    """
    x = jnp.asarray(x)
    if jnp.iscomplexobj(x):
        x = jnp.abs(x)
    elif not jnp.issubdtype(x.dtype, jnp.floating):
        x = x.astype(float)
    return sqrt(jnp.sum(x * x, axis=axis, keepdims=keepdims))


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision: a GPU or TPU would otherwise round the factors."""
    if a.ndim == 1 and a.shape == b.shape and reductions.is_short(jax.typeof(a)):
        return reductions.total(a * b)
    if (a.ndim, b.ndim) == (2, 1) and a.size <= _TINY:
        return jnp.sum(a * b[None], axis=1)
    if (a.ndim, b.ndim) == (1, 2) and b.size <= _TINY:
        return jnp.sum(a[:, None] * b, axis=0)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def full_precision() -> AbstractContextManager[Any]:
    """The context in which to trace the user's code.

    Its values decide the descent tests, so TF32 and bfloat16 products won't do, unless the user
    has asked for them.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def length(v: Array) -> Array:
    """‖v‖ for a vector in the units of x."""
    return sqrt(dot(v, v))


def magnitude(v: Array, largest: Array | None = None) -> Array:
    """‖v‖ for a vector whose squares may overflow or underflow, such as a gradient.

    Knowing about how large its entries are saves a pass.
    """
    largest = reductions.largest(jnp.abs(v)) if largest is None else lax.stop_gradient(largest)
    return largest * length(v / jnp.where(largest > 0, largest, 1))


def ratio(top: ArrayLike, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom` where `bottom` is positive, and `otherwise` elsewhere."""
    positive = bottom > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), otherwise)


def finite_or_zero(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)


def geometric_mean(sizes: Array, otherwise: ArrayLike) -> Array:
    """That of the entries that are positive, or `otherwise` if there is none."""
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.where(jnp.any(sizes > 0), jnp.exp(jnp.mean(logs, where=sizes > 0)), otherwise)


def scatter_like(x: Array, seed: ArrayLike = 0) -> Array:
    """A fixed vector that looks random, with entries of size 0.5 to 1.5 and either sign.

    An integer hash compiles far faster than `jax.random`, and needs no key.
    """
    first = jnp.asarray(seed, jnp.uint32) * jnp.asarray(x.size, jnp.uint32) + 1
    bits = (lax.iota(jnp.uint32, x.size) + first) * jnp.uint32(0x9E3779B1)
    for shift in (15, 13):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(0x85EBCA6B)
    uniform = (bits >> 8).astype(x.dtype) * 2.0**-23 - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(x.dtype)
