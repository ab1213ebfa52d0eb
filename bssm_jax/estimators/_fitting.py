"""What the estimators share: their precision, their weights and their warning."""

import numbers
import warnings
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array

from bssm_jax.results import Result, Status

DTYPES = [np.float64, np.float32]  # any other becomes the first
_WITH_FLOAT64 = "cpu", "gpu", "cuda", "rocm"


def precision_of(X: Any) -> AbstractContextManager[Any]:
    """The context in which JAX works in the dtype of X, if the device has that dtype.

    It holds for this thread alone.
    """
    return jax.enable_x64(X.dtype == np.float64 and _platform() in _WITH_FLOAT64)


def _platform() -> str:
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def sample_weights(sample_weight: Any, rows: int) -> np.ndarray:
    """A checked weight for each row, in float64."""
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight,
        dtype=np.float64,
        ensure_2d=False,
        ensure_non_negative=True,
        input_name="sample_weight",
    )
    if weights.shape != (rows,):
        raise ValueError(
            f"`sample_weight` has shape {weights.shape}, but X has {rows} rows. Give one number "
            "for each."
        )
    if not weights.any():
        raise ValueError("Every weight in `sample_weight` is zero. At least one must be positive.")
    return weights


def fetched(result: Result, what: str) -> Result:
    """The result as NumPy arrays, with a warning if the run did not succeed."""
    result = jax.tree.map(np.array, jax.device_get(result))
    if not result.success:
        warnings.warn(
            f"{what} ended with the status {Status(int(result.status)).name}. Scaling the "
            f"features, or passing them in float64, may help. The solver says: {result.message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result
