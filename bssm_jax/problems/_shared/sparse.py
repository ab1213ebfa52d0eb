"""Sparse matrices from SciPy or JAX, kept as their nonzeros."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._base import inputs
from bssm_jax._base.pytree import STATIC, Module
from bssm_jax.problems._shared import data, padding


class Sparse(Module):
    """A matrix as a list of entries. Those that share a place add up."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def __matmul__(self, x: Array) -> Array:
        return jax.ops.segment_sum(self.values * x[self.columns], self.rows, self.shape[0])

    def dense(self) -> Array:
        return jnp.zeros(self.shape, self.values.dtype).at[self.rows, self.columns].add(self.values)

    def padded(self, shape: tuple[int, ...]) -> "Sparse":
        """The matrix in the corner of one of this shape, with zeros to pad its list of entries."""
        count = padding.size(len(self.values)) if padding.suits(self) else len(self.values)
        lists = self.values, self.rows, self.columns
        values, rows, columns = (padding.padded(a, count) for a in lists)
        return Sparse(values, rows, columns, shape)


def is_sparse(value: Any) -> bool:
    return _is_scipy(value) or (hasattr(value, "nse") and hasattr(value, "todense"))


def matrix(name: str, value: Any, merged: bool = False) -> Sparse:
    """A non-empty sparse matrix of finite numbers. If `merged`, no two nonzeros share a place."""
    shape = tuple(map(int, value.shape))
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"`{name}` must be a non-empty matrix, but has shape {shape}.")
    values, rows, columns = _entries(value)
    values = inputs.floats(name, values)
    with np.errstate(over="ignore"):
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
    if not isinstance(values, jax.core.Tracer):
        host = jax.device_get(values)
        if not (finite := np.isfinite(host)).all():
            i = np.argmin(finite)
            raise ValueError(
                f"`{name}` has {host[i]:g} in row {rows[i]}, column {columns[i]}. Remove or fill "
                f"in what is not finite in {values.dtype}."
            )
    lists = values, rows.astype(np.int32), columns.astype(np.int32)
    values, rows, columns = map(data.on_device, lists)
    result = Sparse(values, rows, columns, shape)
    return _merged(result) if merged and not _is_scipy(value) else result


def with_gaps(name: str, value: Any) -> Any:
    """The dense array, with NaN wherever the sparse one stores nothing."""
    if len(value.shape) == 1:
        return with_gaps(name, value.reshape((1, -1)))[0]
    values, rows, columns = _entries(value)
    values = inputs.floats(name, values)
    if _is_scipy(value):
        dense = np.full(value.shape, np.nan, values.dtype)
        dense[rows, columns] = values
        return dense
    gaps = jnp.full(value.shape, jnp.nan, values.dtype)
    return gaps.at[rows, columns].set(0).at[rows, columns].add(values)


def _is_scipy(value: Any) -> bool:
    return hasattr(value, "tocoo")


@jax.jit
def _merged(matrix: Sparse) -> Sparse:
    """Each place has the sum of its entries in the first of them, and 0 in the others."""
    index = jnp.arange(len(matrix.values), dtype=jnp.int32)
    rows, columns, order = lax.sort((matrix.rows, matrix.columns, index), num_keys=2)
    repeats = (rows == jnp.roll(rows, 1)) & (columns == jnp.roll(columns, 1))
    first = lax.cummax(jnp.where(repeats, 0, index))
    values = jax.ops.segment_sum(matrix.values[order], first, len(index))
    return Sparse(values, rows, columns, matrix.shape)


def _entries(value: Any) -> tuple[Any, Any, Any]:
    """The values, rows and columns. Those of a SciPy matrix have each place once."""
    if _is_scipy(value):
        if not (hasattr(value, "indptr") and value.has_canonical_format):
            value = value.tocoo().tocsr()  # which adds up the entries that share a place
        value = value.tocoo()
        return value.data, value.row, value.col
    from jax.experimental import sparse  # slow to import, and the caller has done so already

    if isinstance(value, sparse.COO):
        return value.data, value.row, value.col
    if isinstance(value, (sparse.CSR, sparse.CSC)):
        major = jnp.searchsorted(value.indptr, jnp.arange(value.nse), side="right") - 1
        places = (major, value.indices) if isinstance(value, sparse.CSR) else (value.indices, major)
        values = value.data
    else:
        value = value.to_bcoo() if isinstance(value, sparse.BCSR) else value
        value = value.update_layout(n_batch=0, n_dense=0)
        values, places = value.data, tuple(value.indices.T)
    # JAX pads with entries that lie outside the matrix.
    inside = (places[0] < value.shape[0]) & (places[1] < value.shape[1])
    values, rows, columns = (jnp.where(inside, a, jnp.zeros_like(a)) for a in (values, *places))
    return values, rows, columns
