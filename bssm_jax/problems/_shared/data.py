"""Checks of the data that several problems share."""

from typing import Any

import jax
import numpy as np
from jax import Array

from bssm_jax._base import inputs


def checked(name: str, value: Any, ndim: int) -> Any:
    """A non-empty array of finite numbers, which stays on the host unless it is JAX's."""
    value = inputs.floats(name, value)
    if value.ndim != ndim or value.size == 0:
        hint = " For a single column, use `reshape(-1, 1)`." if value.ndim == ndim - 1 == 1 else ""
        kind = "matrix with a row for each item" if ndim == 2 else "vector"
        raise ValueError(f"`{name}` must be a non-empty {kind}, but has shape {value.shape}.{hint}")
    inputs.entries(name, value, np.isfinite, "Remove or fill in what is not finite.")
    return in_range(name, value)


def finite(name: str, value: Any, ndim: int) -> Array:
    """The same, as a JAX array."""
    return on_device(checked(name, value, ndim))


def on_device(value: Any) -> Array:
    """A JAX array that the caller cannot change. `jnp.asarray` would compile for each shape."""
    return value if isinstance(value, jax.Array) else jax.device_put(np.array(value))


def in_range(name: str, value: Any) -> Any:
    """`value` in JAX's precision, which must be able to hold it."""
    dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    if dtype == value.dtype:
        return value
    rule = f"That is too large for {dtype}. Rescale it, or turn on `jax_enable_x64`."
    inputs.entries(name, value, lambda a: ~(np.abs(a) > np.finfo(dtype).max), rule)
    return value.astype(dtype)


def per_row(name: str, value: Any, rows_name: str, rows: int) -> Any:
    """A checked vector with a number for each row."""
    value = checked(name, value, 1)
    if len(value) != rows:
        raise ValueError(
            f"`{name}` has shape {value.shape}, but `{rows_name}` has {rows} rows. Give one "
            "number for each."
        )
    return value


def nonnegative(name: str, value: Any) -> None:
    inputs.entries(name, value, lambda a: ~(a < 0), "Its entries must not be negative.")


def weights(value: Any, rows_name: str, rows: int, dtype: Any) -> Any:
    """A checked weight for each row. None gives them all the weight 1."""
    if value is None:
        return np.ones(rows, dtype)
    value = per_row("weights", value, rows_name, rows)
    nonnegative("weights", value)
    inputs.entries("weights", value, lambda a: (a > 0) | a.any(), "At least one must be positive.")
    return value.astype(dtype)


def groups(k: Any, rows_name: str, rows: int) -> int:
    if inputs.count("k", k) > rows:
        raise ValueError(f"`k` is {k}, but `{rows_name}` has only {rows} rows. Lower it.")
    return int(k)
