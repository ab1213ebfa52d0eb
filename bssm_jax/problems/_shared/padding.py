"""Rows of weight 0, which bring data to one of a few shapes.

A program is compiled for each shape. Padding lets data of nearly the same size, such as the folds
of a cross-validation, share one. It is done on the host, where a new shape costs nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base.pytree import is_traced

_NEGLIGIBLE = 2**10  # entries, which cost less than the solver's own work on a step
_MOST_COPIED = 2**26  # bytes; a second copy of more data would show in the peak of memory


def size(count: int, width: int = 1, steps: int = 8) -> int:
    """The size to which `count` rows of `width` entries are padded. It is its own padded size.

    There are `steps` sizes from one power of two to the next, or fewer if the rows cost little.
    """
    most = max(count // steps, _NEGLIGIBLE // width, 1)
    step = 2 ** (most.bit_length() - 1)
    return -(-count // step) * step


def shape(rows: int, columns: int) -> tuple[int, int]:
    """The padded rows of a regression's X, and its padded columns."""
    rows = size(rows, columns, steps=16)  # a working set's cost is quadratic in them
    return rows, size(columns, rows)


def suits(*data: Any) -> bool:
    """Whether to pad these data.

    Traced data are part of the caller's program, which is compiled for their own shape anyway.
    Data that are spread over several devices must stay as they are spread.
    """
    arrays = [a for a in jax.tree.leaves(data) if isinstance(a, jax.Array)]
    return not is_traced(arrays) and all(len(a.sharding.device_set) == 1 for a in arrays)


def suits_a_copy(*arrays: Any) -> bool:
    """Whether to pad arrays that must also be kept as they are."""
    return suits(arrays) and sum(a.nbytes for a in arrays) <= _MOST_COPIED


def padded(array: Any, rows: int, repeat: bool = False) -> Array:
    """The array with so many rows, on its device. New rows are 0, or repeat the last row."""
    widths = [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1)
    mode: Any = "edge" if repeat else "constant"
    if isinstance(array, jax.Array) and rows == len(array):
        return array
    if is_traced(array):
        return jnp.pad(array, widths, mode)
    device = array.sharding if getattr(array, "committed", False) else None
    return jax.device_put(np.pad(jax.device_get(array), widths, mode), device)
