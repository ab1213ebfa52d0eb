"""The columns of a regression's X, as rows, with their means and mean squares."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.numerics import eps
from bssm_jax.problems._shared import data, sparse
from bssm_jax.problems._shared.sparse import Sparse

_ALIGNMENT = 64  # bytes; a CPU device takes such an array without a copy


class Columns(NamedTuple):
    features: Any  # centred if dense
    means: Array  # 0 without an intercept
    squares: Array  # about those means


def of(X: Any, intercept: bool) -> Columns:
    if sparse.is_sparse(X):
        return _of_sparse(sparse.matrix("X", X), intercept)
    X = inputs.floats("X", X)
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.size:
        with np.errstate(over="ignore", invalid="ignore"):
            columns = _centred(_transposed(X), intercept)
        if np.isfinite(columns.squares).all():
            return jax.device_put(columns)
    return _on_device(data.finite("X", X, 2), intercept)


def _transposed(X: np.ndarray) -> np.ndarray:
    """A copy that NumPy can centre in place, in a fifth of the time that JAX's copies take."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.promote_types(X.dtype, np.float32)))
    raw = np.empty(X.size * dtype.itemsize + _ALIGNMENT, np.uint8)
    first = -raw.ctypes.data % _ALIGNMENT
    features = raw[first : first + X.size * dtype.itemsize].view(dtype).reshape(X.shape[::-1])
    features[...] = X.T
    return features


def _centred(features: Any, intercept: bool) -> Columns:
    # Measuring from the first row makes a constant column exactly zero.
    origin = features[:, 0] * intercept
    features -= origin[:, None]
    offsets = features.mean(axis=1) * intercept
    features -= offsets[:, None]
    squares = features.__array_namespace__().vecdot(features, features) / features.shape[1]
    return Columns(features, origin + offsets, squares)


@partial(jax.jit, static_argnums=1)
def _on_device(X: Array, intercept: bool) -> Columns:
    with jax.default_matmul_precision("highest"):
        return _centred(X.T.astype(jnp.promote_types(X.dtype, jnp.float32)), intercept)


@partial(jax.jit, static_argnums=1)
def _of_sparse(X: Sparse, intercept: bool) -> Columns:
    m, n = X.shape
    features, ones = Sparse(X.values, X.columns, X.rows, (n, m)), jnp.ones(m, X.values.dtype)
    means = features @ ones / m * intercept
    squares = features._replace(values=X.values**2) @ ones / m - means**2
    return Columns(features, means, jnp.where(squares > 8 * eps(means) * means**2, squares, 0))
