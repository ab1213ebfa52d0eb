"""The columns of a regression's X, as rows, with their weighted means and mean squares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._base import inputs, lifetimes
from bssm_jax.problems._shared import data, padding, sparse
from bssm_jax.problems._shared.sparse import Sparse

_ALIGNMENT = 64  # bytes; a CPU device takes such an array without a copy
_BLOCK = 2**16  # entries that NumPy centres at a time, so that they stay in the cache


class Columns(NamedTuple):
    features: Any  # a row for each column of X, and a column for each of its padded rows
    shares: Array  # the weights of those rows, which sum to 1
    means: Array  # 0 without an intercept
    offsets: Array  # the part of each mean that is still in `features`, as in a sparse column
    squares: Array  # about the means


def matrix(X: Any) -> Any:
    """X as an array or a `Sparse`. A dense one is checked for finite entries by `of`."""
    if sparse.is_sparse(X):
        return sparse.matrix("X", X, merged=True)
    X = inputs.floats("X", X)
    return X if X.ndim == 2 and X.size else data.checked("X", X, 2)


def precision(X: Any) -> np.dtype:
    dtype = (X.values if isinstance(X, Sparse) else X).dtype
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if dtype.itemsize > 4 else np.float32))


def of(X: Any, weights: Any, intercept: bool, shape: tuple[int, ...]) -> Columns:
    """The columns of X, once it is padded with zeros to this shape."""
    if isinstance(X, Sparse):
        return _of_sparse(X.padded(shape), padding.padded(weights, shape[0]), intercept)
    if isinstance(X, np.ndarray) and not isinstance(weights, jax.core.Tracer):
        with np.errstate(over="ignore", invalid="ignore"):
            columns = _on_host(X, jax.device_get(weights), intercept, shape)
        if np.isfinite(columns.squares).all():
            return columns._replace(features=jax.device_put(columns.features))
    return _on_device(data.finite("X", X, 2), data.on_device(weights), intercept, shape)


def _shares(weights: Any) -> Any:
    weights = weights / weights.max()  # so that their sum cannot overflow
    return weights / weights.sum()


def _centred(features: Any, shares: Any, intercept: bool) -> tuple[Any, Any, Any]:
    """The centred features, their means and their mean squares. NumPy works in place."""
    # Measuring from one of the rows makes a constant column exactly zero.
    origin = features[:, shares.argmax()] * float(intercept)
    features -= origin[:, None]
    offsets = features @ shares * float(intercept)
    features -= offsets[:, None]
    squares = features.__array_namespace__().vecdot(features * shares[None], features)
    return features, origin + offsets, squares


def _on_host(
    X: np.ndarray, weights: np.ndarray, intercept: bool, shape: tuple[int, ...]
) -> Columns:
    """One copy of X, which NumPy makes and centres in a fifth of the time that JAX takes."""
    (m, n), dtype = X.shape, precision(X)
    length = shape[0] * shape[1] * dtype.itemsize
    raw = np.empty(length + _ALIGNMENT, np.uint8)
    features = raw[-raw.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape[::-1])
    features[:n, m:], features[n:] = 0, 0
    shares, (means, offsets, squares) = _shares(weights), np.zeros((3, shape[1]), dtype)
    step = max(1, _BLOCK // m)
    for first in range(0, n, step):
        block = slice(first, min(first + step, n))
        features[block, :m] = X[:, block].T
        _, means[block], squares[block] = _centred(features[block, :m], shares, intercept)
    padded: Any = np.pad(shares, (0, shape[0] - m))
    return Columns(features, padded, means, offsets, squares)


@lifetimes.jit(2, 3)
def _on_device(X: Array, weights: Array, intercept: bool, shape: tuple[int, ...]) -> Columns:
    rows, columns = ((0, new - old) for new, old in zip(shape, X.shape, strict=True))
    features = jnp.pad(X.T.astype(weights.dtype), (columns, rows))
    shares = jnp.pad(_shares(weights), rows)
    with jax.default_matmul_precision("highest"):
        features, means, squares = _centred(features, shares, intercept)
    return Columns(features, shares, means, jnp.zeros_like(means), squares)


@lifetimes.jit(2)
def _of_sparse(X: Sparse, weights: Array, intercept: bool) -> Columns:
    """X has at most one nonzero entry in a place.

    A column with no zero in the rows that count is centred, as a dense one is, since its mean may
    dwarf its spread. Any other keeps its zeros, which make its spread comparable to its mean.
    """
    values, shares = X.values.astype(weights.dtype), _shares(weights)
    nonzero, own, heaviest = values != 0, shares[X.rows], lax.argmax(shares, 0, jnp.int32)

    def sums(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, X.columns, X.shape[1])

    counted = sums((nonzero & (own > 0)).astype(jnp.int32))
    full = (counted == jnp.sum(shares > 0, dtype=jnp.int32)) & intercept
    origin = jnp.where(full, sums(jnp.where(X.rows == heaviest, values, 0)), 0)
    values -= jnp.where(nonzero, origin[X.columns], 0)
    rest = sums(own * values) * float(intercept)
    deviations = jnp.where(nonzero, values - rest[X.columns], 0)
    offsets = jnp.where(full, 0, rest)
    # The share of a column's zeros is a difference, which rounding must not take below 0.
    zeros = jnp.maximum(1 - sums(jnp.where(nonzero, own, 0)), 0)
    squares = sums(own * deviations * deviations) + zeros * offsets**2
    values = jnp.where(full[X.columns], deviations, values)
    features = Sparse(values, X.columns, X.rows, X.shape[::-1])
    return Columns(features, shares, origin + rest, offsets, squares)
