"""Clusterwise linear regression."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from bssm_jax._base.numerics import dot, ratio
from bssm_jax._base.pytree import STATIC
from bssm_jax._objective.objective import Curved
from bssm_jax.problems import _data
from bssm_jax.problems._splits import all_but_least, is_least
from bssm_jax.problems.base import Problem


def clusterwise_regression(X: Any, y: Any, k: int) -> "Regression":
    """Minimise Σᵢ minⱼ (wⱼᵀaᵢ + cⱼ − yᵢ)² over k affine models, for the rows aᵢ of X.

    Row j of x holds wⱼ, and then the model's value at the mean of X less the mean of y. That
    keeps data far from the origin well conditioned. `coefficients(x)` gives wⱼ and cⱼ.

    >>> t = jnp.linspace(1, 2, 20)
    >>> X, y = jnp.tile(t, 2)[:, None], jnp.append(t, 3 * t)
    >>> problem = bssm.problems.clusterwise_regression(X, y, 2)
    >>> slopes, intercepts = problem.coefficients(problem.multistart(jax.random.key(0), 8).best.x)
    >>> print(jnp.sort(slopes.ravel()).round(2))
    [1. 3.]
    """
    X = _data.finite("X", X, 2)
    y = _data.per_row("y", y, "X", len(X)).astype(X.dtype)
    centre, level = jnp.mean(X, axis=0), jnp.mean(y)
    design = jnp.column_stack([X - centre, jnp.ones_like(y)])
    k = _data.groups(k, "X", len(X))
    return Regression(
        _g, _h, (design, y - level), phi=_phi, perturb=_perturb, k=k, centre=centre, level=level
    )


class Regression(Problem):
    _: dataclasses.KW_ONLY
    k: int = dataclasses.field(metadata=STATIC)
    centre: Array
    level: Array

    def coefficients(self, x: Any) -> tuple[Array, Array]:
        """The slopes, of shape (k, features), and the k intercepts."""
        x = self._point("x", x)
        return x[:, :-1], x[:, -1] + self.level - dot(x[:, :-1], self.centre)

    def labels(self, x: Any) -> Array:
        """The model that fits each row best."""
        return jnp.argmin(_errors(self._point("x", x), *self.args), axis=0)

    def fitted(self, x: Any) -> Array:
        """Each row's value under its own model."""
        return jnp.sum(self._point("x", x)[self.labels(x)] * self.args[0], axis=1) + self.level

    def _shape(self) -> tuple[int, ...]:
        return self.k, self.args[0].shape[1]

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"phi": _curved}

    def _draw(self, keys: Array) -> Array:
        design, y = self.args
        fit = jax.vmap(lambda key: _fit_a_few(key, design, y, jnp.ones_like(y)))
        return lax.map(lambda key: fit(random.split(key, self.k)), keys)


def _errors(x: Array, design: Array, y: Array) -> Array:
    return (dot(x.astype(y.dtype), design.T) - y) ** 2


def _g(x: Array, design: Array, y: Array) -> Array:
    return jnp.sum(_errors(x, design, y))


def _h(x: Array, design: Array, y: Array) -> Array:
    return jnp.sum(all_but_least(_errors(x, design, y)))


def _phi(x: Array, design: Array, y: Array) -> Array:
    return _curved(x, design, y).value


def _curved(x: Array, design: Array, y: Array) -> Curved:
    errors = _errors(x, design, y)
    own = is_least(errors)
    # The diagonal takes each model's share of the rows, and each feature's scale.
    share = (jnp.sum(own, axis=1, dtype=y.dtype) + 1) / len(y)
    scale = jnp.sum(lax.stop_gradient(design) ** 2, axis=0)
    diagonal = 2 * share[:, None] * jnp.where(scale > 0, scale, 1)
    return Curved(jnp.sum(jnp.where(own, errors, 0)), diagonal)


def _fit_a_few(key: Array, design: Array, y: Array, odds: Array) -> Array:
    """A model through a few rows, drawn in proportion to the odds."""
    columns = design.shape[1]
    rows = random.choice(key, len(y), (columns + 1,), p=odds / jnp.sum(odds))
    scale = ratio(1, jnp.sqrt(jnp.mean(design**2, axis=0)))
    A = design[rows] * scale
    normal = dot(A.T, A) + 1e-3 * jnp.eye(columns, dtype=y.dtype)
    return scale * jnp.linalg.solve(normal, dot(y[rows], A))


def _perturb(key: Array, x: Array, design: Array, y: Array) -> Array:
    """Replace one model by a fit to rows that the others explain badly."""
    keys = random.split(key)
    j = random.randint(keys[0], (), 0, len(x))
    others = jnp.min(_errors(x, design, y).at[j].set(jnp.inf), axis=0)
    odds = jnp.where(jnp.all(jnp.isfinite(others)) & jnp.any(others > 0), jnp.sqrt(others), 1)
    return x.at[j].set(_fit_a_few(keys[1], design, y, odds).astype(x.dtype))
