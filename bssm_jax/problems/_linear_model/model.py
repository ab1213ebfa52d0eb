"""The data and the objective of a penalised linear model."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import STATIC, Module
from bssm_jax.constraints.box import Box
from bssm_jax.problems._linear_model.losses import LOSSES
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
    factors: Array | None  # of each column's penalty
    penalty: str = dataclasses.field(metadata=STATIC)
    family: str = dataclasses.field(metadata=STATIC)  # the name of the loss
    intercept: bool = dataclasses.field(metadata=STATIC)
    positive: bool = dataclasses.field(metadata=STATIC)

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
        return jnp.sum(LOSSES[self.family].weighted(fitted, self.y, self.shares))

    def level(self) -> Array:
        """The best constant prediction."""
        if not self.intercept:
            return jnp.zeros_like(self.alpha)
        return LOSSES[self.family].level(self.y, self.shares)

    def curvature(self) -> Any:
        """A typical second derivative of the loss in the prediction."""
        return LOSSES[self.family].curvature(self.mean(self.y))

    def mean(self, values: Array) -> Array:
        """The weighted mean over the rows."""
        return jnp.sum(self.shares * values)

    def slope(self, alpha: Array) -> Array:
        """That of each coefficient's penalty at 0, or one number for all."""
        slope = SHRINKAGES[self.penalty].slope(alpha, self.gamma)
        return slope if self.factors is None else slope * self.factors

    def relief(self, coef: Array) -> Array:
        """What the penalty takes off ‖slope·coef‖₁."""
        factors = 1 if self.factors is None else self.factors
        return SHRINKAGES[self.penalty].relief(jnp.abs(coef), factors, self.alpha, self.gamma)

    def pull(self, gradient: Array) -> Array:
        """How fast the loss falls as each coefficient leaves 0, in a direction that it may take."""
        return jnp.maximum(-gradient, 0) if self.positive else jnp.abs(gradient)

    def signs(self) -> Box | None:
        return Box(Coefficients(0.0, -float("inf"))) if self.positive else None

    def on(self, chosen: Array) -> "Model":
        """The model with the features and the factors of these columns alone."""
        factors = None if self.factors is None else self.factors[chosen]
        return self._replace(features=jnp.asarray(self.features)[chosen], factors=factors)
