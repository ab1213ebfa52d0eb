"""The penalties of sparse regression, each as slope·‖w‖₁ less a convex function."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import norm


class Shrinkage(NamedTuple):
    relief: Callable[[Array, Any, Any, Any], Array]  # It takes |w|, the factors, alpha and gamma.
    gamma: float  # the default
    lowest: float = 0.0  # gamma lies above this
    highest: float = math.inf  # and is at most this
    slope: Callable[[Any, Any], Any] = lambda alpha, gamma: alpha


def _huber(t: Array, width: Any) -> Array:
    return jnp.where(t <= width, t**2 / 2, width * (t - width / 2))


def _none(size: Array, factors: Any, alpha: Any, gamma: Any) -> Array:
    return jnp.zeros((), size.dtype)


def _mcp(size: Array, factors: Any, alpha: Any, gamma: Any) -> Array:
    return jnp.sum(factors * _huber(size, gamma * alpha)) / gamma


def _scad(size: Array, factors: Any, alpha: Any, gamma: Any) -> Array:
    return _mcp(jnp.maximum(size - alpha, 0), factors, alpha, gamma - 1)


def _log(size: Array, factors: Any, alpha: Any, gamma: Any) -> Array:
    return alpha * jnp.sum(factors * (size / gamma - jnp.log1p(size / gamma)))


def _capped(size: Array, factors: Any, alpha: Any, gamma: Any) -> Array:
    return alpha * jnp.sum(factors * jnp.maximum(size - gamma, 0))


def _length(size: Array, factors: Any, alpha: Any, gamma: Any) -> Array:
    return alpha * gamma * norm(factors * size)


SHRINKAGES = {
    "l1": Shrinkage(_none, 1.0),
    "mcp": Shrinkage(_mcp, 3.0),
    "scad": Shrinkage(_scad, 3.7, lowest=1.0),
    "log": Shrinkage(_log, 1.0, slope=lambda alpha, gamma: alpha / gamma),
    "capped_l1": Shrinkage(_capped, 1.0),
    "l1-l2": Shrinkage(_length, 1.0, highest=1.0),
}
