"""Clusterwise linear regression."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from bssm_jax._base.numerics import dot, ratio
from bssm_jax._objective.objective import Curved
from bssm_jax.problems._shared import data, padding, robust
from bssm_jax.problems._shared.partition import Partition
from bssm_jax.problems._shared.splits import all_but_least, is_least
from bssm_jax.problems.base import own_work

_FAR = 100  # times the typical distance from the median: an entry beyond that is left out of a mean
_RIDGE = 1e-3  # keeps a fit to a few rows defined, should they be alike
_EFFORT = 16, 8  # the starts and rounds of `minimize()`


@own_work
def clusterwise_regression(X: Any, y: Any, k: int) -> "Regression":
    """Minimise Σᵢ minⱼ (wⱼᵀaᵢ + cⱼ − yᵢ)² over k affine models, for the rows aᵢ of X.

    Row j of x holds wⱼ, and then the model's value at the mean of X less the mean of y. That
    keeps data far from the origin well conditioned. The means leave out wild entries, such as a
    code for a missing one. `coefficients(x)` gives wⱼ and cⱼ.

    >>> t = jnp.linspace(1, 2, 20)
    >>> X, y = jnp.tile(t, 2)[:, None], jnp.append(t, 3 * t)
    >>> problem = bssm.problems.clusterwise_regression(X, y, 2)
    >>> slopes, intercepts = problem.coefficients(problem.minimize().x)
    >>> print(jnp.sort(slopes.ravel()).round(2))
    [1. 3.]
    """
    X = data.finite("X", X, 2)
    y = data.on_device(data.per_row("y", y, "X", len(X)).astype(X.dtype))
    k = data.groups(k, "X", len(X))
    rows = _rows(len(X), X.shape[1] + 1, k) if padding.suits_a_copy(X, y) else len(X)
    ones = np.ones(len(X), X.dtype)
    centre, level = _tame_means(*(padding.padded(a, rows) for a in (X, y, ones)))
    args = _centred(X, y, centre, level)
    return Regression(_g, _h, args, phi=_phi, perturb=_perturb, k=k, centre=centre, level=level)


def _rows(count: int, columns: int, k: int) -> int:
    """The padded count of rows."""
    return padding.size(count, k * columns)


@jax.jit
def _tame_means(X: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The mean of each column, without the entries that would drag it far from all the others."""

    def mean(column: Array) -> Array:
        frozen = lax.stop_gradient(column)
        middle = robust.median(frozen, weights)
        apart = jnp.abs(frozen - middle)
        tame = apart <= _FAR * robust.median(apart, weights * jnp.sign(apart))
        return middle + jnp.mean(column - middle, where=tame & (weights > 0))

    means = jax.vmap(mean, 1)(jnp.column_stack([X, y]))
    return means[:-1], means[-1]


@jax.jit
def _centred(X: Array, y: Array, centre: Array, level: Array) -> tuple[Array, Array]:
    """The design matrix and the targets. The last column is 1, and 0 in a row of padding."""
    return jnp.column_stack([X - centre[None], jnp.ones_like(y)]), y - level


class Regression(Partition):
    _: dataclasses.KW_ONLY
    centre: Array
    level: Array

    @own_work
    def coefficients(self, x: Any) -> tuple[Array, Array]:
        """The slopes, of shape (k, features), and the k intercepts."""
        x = self._point("x", x)
        return x[:, :-1], x[:, -1] + self.level - dot(x[:, :-1], self.centre)

    @own_work
    def labels(self, x: Any) -> Array:
        """The model that fits each row best."""
        return jnp.argmin(_errors(self._point("x", x), *self.args), axis=0)

    @own_work
    def fitted(self, x: Any) -> Array:
        """Each row's value under its own model."""
        return jnp.sum(self._point("x", x)[self.labels(x)] * self.args[0], axis=1) + self.level

    def _shape(self) -> tuple[int, ...]:
        return self.k, self.args[0].shape[1]

    def _padded(self) -> tuple[Array, ...]:
        """Every model fits a row of zeros exactly."""
        count, columns = self.args[0].shape
        return tuple(padding.padded(a, _rows(count, columns, self.k)) for a in self.args)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"phi": _curved}

    def _effort(self) -> tuple[int, int]:
        return _EFFORT

    def _draw(self, keys: Array) -> Array:
        design, y = self.args

        def add(errors: Array, key: Array) -> tuple[Array, Array]:
            model = _fit_a_few(key, design, y, errors)
            return jnp.fmin(errors, self._costs(model)), model

        none = jnp.full_like(y, jnp.inf)
        return lax.map(lambda key: lax.scan(add, none, random.split(key, self.k))[1], keys)

    def _assign(self, x: Array) -> tuple[Array, Array]:
        errors = _errors(x, *self.args)
        wins = is_least(errors) & (self.args[0][:, -1] > 0)[None]
        return jnp.any(wins, axis=1), jnp.min(errors, axis=0)

    def _costs(self, model: Array) -> Array:
        return _errors(model[None], *self.args)[0]

    def _through(self, row: Array, costs: Array) -> Array:
        design, y = self.args
        model = _fit_a_few(random.key(row), design, y, costs)
        return model.at[-1].add(y[row] - dot(design[row], model))


def _errors(x: Array, design: Array, y: Array) -> Array:
    return (dot(x.astype(y.dtype), design.T) - y[None]) ** 2


def _g(x: Array, design: Array, y: Array) -> Array:
    return jnp.sum(_errors(x, design, y))


def _h(x: Array, design: Array, y: Array) -> Array:
    return jnp.sum(all_but_least(_errors(x, design, y)))


def _phi(x: Array, design: Array, y: Array) -> Array:
    return _curved(x, design, y).value


def _curved(x: Array, design: Array, y: Array) -> Curved:
    residuals = dot(x.astype(y.dtype), design.T) - y[None]
    own = is_least(jnp.abs(residuals))
    # Each model's own rows, since a wild one is stiff for that model alone.
    diagonal = 2 * dot(own.astype(y.dtype), robust.capped(lax.stop_gradient(design) ** 2))
    diagonal = jnp.where(diagonal > 0, diagonal, 1)  # where the gradient is 0 too
    return Curved(jnp.sum(jnp.where(own, residuals, 0) ** 2), diagonal)


def _fit_a_few(key: Array, design: Array, y: Array, errors: Array) -> Array:
    """A model through a few rows, drawn in proportion to their residuals under other models."""
    columns = design.shape[1]
    odds = jnp.where(jnp.any(errors > 0), jnp.sqrt(robust.capped(errors)), 1) * design[:, -1]
    rows = random.choice(key, len(y), (columns + 1,), p=odds / jnp.sum(odds))
    scale = ratio(1, jnp.max(jnp.abs(design[rows]), axis=0))
    A = design[rows] * scale[None]
    normal = dot(A.T, A) + _RIDGE * jnp.eye(columns, dtype=y.dtype)
    return scale * jnp.linalg.solve(normal, dot(y[rows], A))


def _perturb(key: Array, x: Array, design: Array, y: Array) -> Array:
    """Replace one model by a fit to rows that the others explain badly."""
    keys = random.split(key)
    j = random.randint(keys[0], (), 0, len(x))
    others = jnp.min(_errors(x, design, y).at[j].set(jnp.inf), axis=0)
    return x.at[j].set(_fit_a_few(keys[1], design, y, others).astype(x.dtype))
