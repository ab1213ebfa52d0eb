"""The penalties of sparse regression, each as slope·‖w‖₁ less a convex function."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import norm


class Shrinkage(NamedTuple):
    relief: Callable[[Array, Any, Any], Array]  # (|w|, alpha, gamma) to the convex function
    gamma: float  # the default
    lowest: float = 0.0  # gamma lies above this
    highest: float = math.inf  # and is at most this
    slope: Callable[[Any, Any], Any] = lambda alpha, gamma: alpha


def _huber(t: Array, width: Any) -> Array:
    return jnp.where(t <= width, t**2 / 2, width * (t - width / 2))


def _mcp(size: Array, alpha: Any, gamma: Any) -> Array:
    return jnp.sum(_huber(size, gamma * alpha)) / gamma


def _scad(size: Array, alpha: Any, gamma: Any) -> Array:
    return _mcp(jnp.maximum(size - alpha, 0), alpha, gamma - 1)


def _log(size: Array, alpha: Any, gamma: Any) -> Array:
    return alpha * jnp.sum(size / gamma - jnp.log1p(size / gamma))


def _capped(size: Array, alpha: Any, gamma: Any) -> Array:
    return alpha * jnp.sum(jnp.maximum(size - gamma, 0))


SHRINKAGES = {
    "l1": Shrinkage(lambda size, alpha, gamma: jnp.zeros((), size.dtype), 1.0),
    "mcp": Shrinkage(_mcp, 3.0),
    "scad": Shrinkage(_scad, 3.7, lowest=1.0),
    "log": Shrinkage(_log, 1.0, slope=lambda alpha, gamma: alpha / gamma),
    "capped_l1": Shrinkage(_capped, 1.0),
    "l1-l2": Shrinkage(lambda size, alpha, gamma: alpha * gamma * norm(size), 1.0, highest=1.0),
}
