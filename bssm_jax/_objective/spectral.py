"""Sets of matrices that are defined by their eigenvalues or singular values.

The projection on such a set keeps the vectors of a decomposition, and projects its values on the
matching set of vectors (Lewis, 1995). JAX's derivative of a decomposition divides by the
differences of the values, so the projection has a rule of its own, by the divided differences of
the projected values (Daleckii and Krein).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import eps, full_precision, ratio


class Matrices(NamedTuple):
    """How a matrix lies along the last axis of a real array."""

    shape: tuple[int, int]
    is_complex: bool
    is_hermitian: bool  # Its spectrum is then its eigenvalues, and otherwise its singular values.

    @classmethod
    def like(cls, a: Any, is_hermitian: bool) -> "Matrices":
        return cls(a.shape[-2:], bool(jnp.issubdtype(a.dtype, jnp.complexfloating)), is_hermitian)

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def flat(self, a: Array) -> Array:
        a = a.reshape(*a.shape[:-2], math.prod(self.shape))
        return jnp.concatenate([a.real, a.imag], -1) if self.is_complex else a

    def matrix(self, v: Array) -> Array:
        v = lax.complex(*jnp.split(v, 2, -1)) if self.is_complex else v
        a = v.reshape(*v.shape[:-1], *self.shape)
        return hermitian(a) if self.is_hermitian else a

    def spectrum(self, v: Array) -> Array:
        """Eigenvalues rise, and singular values fall."""
        return (jnp.linalg.eigvalsh if self.is_hermitian else jnp.linalg.svdvals)(self.matrix(v))


def hermitian(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def adjoint(a: Array) -> Array:
    return a.conj().mT


class Pieces(NamedTuple):
    """The value of a piecewise linear map of a spectrum, entry by entry."""

    values: Array
    piece: Array  # Entries with equal numbers here lie on one linear piece,
    slope: Array  # which has this slope.


OfSpectrum = Callable[[Array, Any], Pieces]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def mapped(f: OfSpectrum, matrices: Matrices, v: Array, data: Any) -> Array:
    """The flat matrices v, with `f(spectrum, data)` in place of their spectrum."""
    left, spectrum, right = _decomposed(matrices, v)
    return matrices.flat(_composed(left, f(spectrum, data).values, right))


@mapped.defjvp
def _mapped_jvp(f: OfSpectrum, matrices: Matrices, primals: Any, tangents: Any) -> Any:
    (v, data), change = primals, matrices.matrix(tangents[0])
    left, w, right = _decomposed(matrices, v)
    left, found = _unless_tied(left, _has_tie(w)), f(w, data)
    with full_precision():
        inner = adjoint(left) @ change @ right
        own = jnp.diagonal(inner, axis1=-2, axis2=-1).real
        along = jax.jvp(lambda *a: f(*a).values, (w, data), (own, tangents[1]))[1]
        turned = _times(_divided_differences(w, found), hermitian(inner))
        turned = jnp.where(jnp.eye(w.shape[-1], dtype=bool).reshape(_last_two(w)), 0, turned)
        if matrices.is_hermitian:
            moved = left @ turned @ adjoint(right)
        else:
            # A singular value s comes with the eigenvalues −s and 0 of the symmetric dilation.
            y, s = (jnp.add(*_pairs(a)) for a in (found.values, w))
            turned += _times(ratio(y, s, found.slope[..., None]), inner - hermitian(inner))
            beyond = ratio(found.values, w, found.slope)
            moved = left @ turned @ adjoint(right)
            moved += _composed(change @ right - left @ inner, beyond, right)
            moved += _composed(left, beyond, adjoint(change) @ left - right @ adjoint(inner))
    value = _composed(left, found.values, right)
    return matrices.flat(value), matrices.flat(moved + _composed(left, along, right))


def _decomposed(matrices: Matrices, v: Array) -> tuple[Array, Array, Array]:
    """U, w and V of U diag(w) Vᴴ. LAPACK may never return from a matrix that is not finite."""
    is_finite = jnp.all(jnp.isfinite(v), -1, keepdims=True)
    a = matrices.matrix(jnp.where(is_finite, v, 0))
    if matrices.is_hermitian:
        w, left = jnp.linalg.eigh(a, symmetrize_input=False)
        right = left
    else:
        left, w, rows = jnp.linalg.svd(a, full_matrices=False)
        right = adjoint(rows)
    return jnp.where(is_finite[..., None], left, jnp.nan), w, right


def _composed(left: Array, w: Array, right: Array) -> Array:
    with full_precision():
        return _times(w[..., None, :], left) @ adjoint(right)


def _times(real: Array, a: Array) -> Array:
    return real.astype(a.dtype) * a


def _pairs(a: Array) -> tuple[Array, Array]:
    return a[..., :, None], a[..., None, :]


def _last_two(w: Array) -> tuple[int, ...]:
    return (1,) * (w.ndim - 1) + (w.shape[-1],) * 2


def _divided_differences(w: Array, found: Pieces) -> Array:
    rise, run = (jnp.abs(jnp.subtract(*_pairs(a))) for a in (found.values, w))
    slope = jnp.broadcast_to(found.slope[..., None], run.shape)
    return jnp.where(jnp.equal(*_pairs(found.piece)), slope, ratio(rise, run))


def _has_tie(w: Array) -> Array:
    gaps = jnp.abs(jnp.diff(w))
    return jnp.any(gaps <= eps(w) ** 0.5 * jnp.max(jnp.abs(w), -1, keepdims=True), -1)


@jax.custom_jvp
def _unless_tied(vectors: Array, is_tied: Array) -> Array:
    """The vectors, whose derivative is NaN where rounding would decide it."""
    return vectors


@_unless_tied.defjvp
def _unless_tied_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    factor = jnp.where(primals[1], jnp.nan, jnp.ones_like(primals[0], shape=()))
    return primals[0], factor[..., None, None] * tangents[0]
