"""The losses of sparse regression, and the targets that each admits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import inputs


class Loss(NamedTuple):
    weighted: Callable[[Array, Array, Array], Array]  # It takes the prediction, y and the shares.
    level: Callable[[Array, Array], Array]  # The best constant prediction, from y and the shares.
    curvature: Callable[[Array], Any]  # A typical one in the prediction, from the mean of y.
    check: Callable[[Any, Any], None]  # It takes y, and the rows that fix an intercept, if known.


def _squared(fitted: Array, y: Array, shares: Array) -> Array:
    errors = fitted - y
    return shares * errors * errors / 2  # In this order a share of 0 stops an overflow.


def _logistic(fitted: Array, y: Array, shares: Array) -> Array:
    return shares * jax.nn.softplus(-y * fitted)


def _poisson(fitted: Array, y: Array, shares: Array) -> Array:
    fitted = jnp.where(shares > 0, fitted, 0)  # A row that does not count must not overflow.
    return shares * (jnp.exp(fitted) - y * fitted)


def _mean(y: Array, shares: Array) -> Array:
    return jnp.sum(shares * y)


def _log_odds(y: Array, shares: Array) -> Array:
    return jnp.log(_mean(1 + y, shares) / _mean(1 - y, shares))


def _log_mean(y: Array, shares: Array) -> Array:
    return jnp.log(_mean(y, shares))


def _check_labels(y: Any, counted: Any) -> None:
    rule = "Labels must be 0 and 1, −1 and 1, or booleans."
    inputs.entries("y", y, lambda y: (y == 1) | (y == (-1 if y.min() < 0 else 0)), rule)
    if counted is not None and np.ptp(jax.device_get(y)[counted]) == 0:
        raise ValueError(
            "`y` has only one class, so no intercept is best. Give both classes some weight."
        )


def _check_counts(y: Any, counted: Any) -> None:
    inputs.entries("y", y, lambda y: y >= 0, 'With `loss="poisson"` no count may be negative.')
    if counted is not None and not jax.device_get(y)[counted].any():
        raise ValueError(
            "Every count in `y` is 0, so no intercept is best. Give a positive count some weight."
        )


LOSSES = {
    "squared": Loss(_squared, _mean, lambda mean: 1.0, lambda y, counted: None),
    "logistic": Loss(_logistic, _log_odds, lambda mean: 0.25, _check_labels),
    "poisson": Loss(_poisson, _log_mean, lambda mean: jnp.where(mean > 0, mean, 1), _check_counts),
}
