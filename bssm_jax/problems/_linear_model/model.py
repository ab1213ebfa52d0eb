"""The data and the objective of a penalised linear model."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import STATIC, Module
from bssm_jax.problems._linear_model.shrinkage import SHRINKAGES
from bssm_jax.problems._shared.sparse import Sparse


class Coefficients(NamedTuple):
    coef: Any
    intercept: Any


class Model(Module):
    """With an intercept, features are centred: once, or in each use if that would fill in zeros.

    The rows of X are padded with rows of weight 0.
    """

    features: Array | Sparse  # a row for each column of X
    means: Array  # of the columns, or 0 without an intercept
    offsets: Array  # the part of each mean that is still in a sparse `features`
    spreads: Array  # the root mean squares about the means, or 1 where that is 0
    y: Array  # labels are ±1
    shares: Array  # the weights of the rows, which sum to 1
    alpha: Array
    gamma: Array
    penalty: str = dataclasses.field(metadata=STATIC)
    logistic: bool = dataclasses.field(metadata=STATIC)
    intercept: bool = dataclasses.field(metadata=STATIC)

    def centred(self, coef: Array) -> Array:
        """The product of the centred X and coef."""
        if not isinstance(self.features, Sparse):
            return dot(coef, self.features)
        terms = self.features.values * coef[self.features.rows]
        products = jax.ops.segment_sum(terms, self.features.columns, len(self.y))
        return products - dot(self.offsets, coef)

    def correlations(self, v: Array) -> Array:
        """The product of v and the centred X."""
        if isinstance(self.features, Sparse):
            return self.features @ v - self.offsets * jnp.sum(v)
        return dot(self.features, v)

    def loss(self, centred: Array, level: Array) -> Array:
        """`level` is the prediction at the means of the columns."""
        fitted = centred + level if self.intercept else centred
        if self.logistic:
            return self.mean(jax.nn.softplus(-self.y * fitted))
        errors = fitted - self.y
        return jnp.sum(self.shares * errors * errors) / 2  # a weight of 0 stops an overflow

    def mean(self, values: Array) -> Array:
        """The weighted mean over the rows."""
        return jnp.sum(self.shares * values)

    def slope(self, alpha: Array) -> Array:
        return SHRINKAGES[self.penalty].slope(alpha, self.gamma)

    def relief(self, coef: Array) -> Array:
        """What the penalty takes off slope·‖coef‖₁."""
        return SHRINKAGES[self.penalty].relief(jnp.abs(coef), self.alpha, self.gamma)
