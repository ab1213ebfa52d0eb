"""Sparse matrices from SciPy or JAX, kept as their nonzeros."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.pytree import STATIC, Module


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


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocoo") or (hasattr(value, "nse") and hasattr(value, "todense"))


def matrix(name: str, value: Any) -> Sparse:
    """A non-empty sparse matrix of finite numbers."""
    shape = tuple(map(int, value.shape))
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"`{name}` must be a non-empty matrix, but has shape {shape}.")
    values, rows, columns = _entries(value)
    with np.errstate(over="ignore"):
        values = jnp.asarray(inputs.floats(name, values))
    if not isinstance(values, jax.core.Tracer) and not (finite := np.isfinite(values)).all():
        i = np.argmin(finite)
        raise ValueError(
            f"`{name}` has {values[i]:g} in row {rows[i]}, column {columns[i]}. Remove or fill in "
            f"what is not finite in {values.dtype}."
        )
    return Sparse(values, jnp.asarray(rows, jnp.int32), jnp.asarray(columns, jnp.int32), shape)


def _entries(value: Any) -> tuple[Any, Any, Any]:
    if hasattr(value, "tocoo"):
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
