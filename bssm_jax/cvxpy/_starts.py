"""The points from which a model is solved."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, vmap
from jax.scipy.special import ndtri

from bssm_jax._base import inputs
from bssm_jax.cvxpy._leaves import value_of
from bssm_jax.cvxpy._model import Data, Model

_MANY = 32  # A model that is not convex gets so many starts.
_FLOOR = 0.01  # A matrix starts with no eigenvalue under this share of its largest.


class Draws(NamedTuple):
    """A row for each start, before the model's bounds are known."""

    given: np.ndarray  # This is NaN where nothing is given.
    shares: np.ndarray  # These are quantiles of the distribution within the bounds.


def values(model: Model) -> np.ndarray:
    """x at the variables' present values, with NaN where there is none."""
    x = np.full(model.size, np.nan)
    for variable, leaf in model.parts.variables.values():
        if (value := value_of(variable)) is not None:
            leaf.write(x, value)
    return x


def drawn(model: Model, starts: Any, seed: Any) -> Draws:
    count = (1 if model.is_convex else _MANY) if starts is None else inputs.count("starts", starts)
    shares = np.random.default_rng(inputs.count("seed", seed, 0)).uniform(size=(count, model.size))
    shares = np.clip(shares, 1e-6, 1 - 1e-6)
    if model.is_convex:
        shares[0] = 0.5
    sides = np.full((2, model.size), np.nan)
    for variable, leaf in model.parts.variables.values():
        for side, bound in zip(sides, variable.sample_bounds or (), strict=False):
            if not np.all(np.isfinite(bound)):
                raise ValueError(f"The `sample_bounds` of {variable.name()} must be finite.")
            leaf.write(side, np.asarray(bound) * (1 + 1j))
    given, first = sides[0] + shares * (sides[1] - sides[0]), values(model)
    given[0] = np.where(np.isnan(first), given[0], first)
    return Draws(given, shares)


def placed(model: Model, draws: Draws, data: Data) -> Array:
    """The starts, each strictly inside the domain of every atom."""
    data = lax.stop_gradient(data)
    (lower, upper), domain = model.box(data, False), model.box(data, True)

    def inside(x: Array, otherwise: Array) -> Array:
        x = jnp.where(jnp.isfinite(x), jnp.clip(x, lower, upper), otherwise)
        return jnp.where((domain[0] < x) & (x < domain[1]), x, otherwise)

    def one(given: Array, shares: Array) -> Array:
        random = _within(lower, upper, shares)
        x = inside(given, random)
        for leaf, operand, is_factor in model.parts.lifts:  # Each may read those before it.
            value = model.value(operand, x, data)
            x = inside(leaf.written(x, _factor(value) if is_factor else value), random)
        return x

    return vmap(one)(*(jnp.asarray(a, lower.dtype) for a in draws))


def _within(lower: Array, upper: Array, shares: Array) -> Array:
    """Uniform between two bounds, half-normal beside one, and normal where they leave much room."""
    normal, half = ndtri(shares), ndtri(0.5 + shares / 2)
    beside = jnp.where(jnp.isfinite(lower), lower + half, upper - half)
    is_far = (lower < -10) & (upper > 10)
    one_sided = jnp.where(is_far, normal, beside)
    return jnp.where(jnp.isfinite(upper - lower), lower + shares * (upper - lower), one_sided)


def _factor(matrix: Array) -> Array:
    """The Cholesky factor of a definite matrix that is near this one."""
    w, vectors = jnp.linalg.eigh(matrix)
    size = jnp.max(jnp.abs(w))
    # The raised eigenvalues differ, since a function of them has no second derivative at a tie.
    least = jnp.where(size > 0, _FLOOR * size, 1) * jnp.linspace(1, 2, len(w), dtype=w.dtype)
    return jnp.linalg.cholesky((vectors * jnp.where(w > 0, w, least)) @ vectors.conj().T)
