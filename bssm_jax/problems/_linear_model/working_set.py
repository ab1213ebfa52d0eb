"""One stage of a regression's path: a solve on the columns that are nearest to being used.

Its time goes to reading those columns. So it reads them in float32, and only for the change from
the last fit, whose predictions and gradient are exact. The error is then in proportion to that
change, which is tiny in the last stage.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._api.minimize import minimize
from bssm_jax._base.numerics import dot, eps, length, ratio
from bssm_jax.constraints.penalties import L1
from bssm_jax.problems._linear_model.model import Coefficients, Model

ALIKE = 1e-5  # the relative difference up to which two columns' products show a duplicate


class Fit(NamedTuple):
    coef: Array
    level: Array
    centred: Array  # the predictions, less the level
    gradient: Array  # of the loss
    value: Array
    critical: Array  # whether its solve succeeded, and no column that it left out would gain

    @classmethod
    def at(cls, model: Model, coef: Array, level: Array, centred: Array) -> "Fit":
        gradient = model.correlations(jax.grad(model.loss)(centred, level))
        return cls(coef, level, centred, gradient, level + jnp.inf, jnp.array(False))


class _Stage(NamedTuple):
    """The unknowns are the coefficients of standardised columns, and the change of the level."""

    part: Model  # This has the chosen columns alone.
    narrow: Array | None  # These are those columns, standardised and in float32.
    stretch: Array  # This takes the unknowns to coefficients.
    width: Array
    start: Array
    fit: Fit  # This is the last one, with its gradient in the unknowns.
    residuals: Array  # These are the slopes of its loss in the predictions.

    def forward(self, v: Array) -> Array:
        if self.narrow is None:
            return self.part.centred(self.stretch * v)
        unit = jnp.max(jnp.abs(v))
        return unit * dot(ratio(v, unit).astype(jnp.float32), self.narrow).astype(v.dtype)

    def backward(self, v: Array) -> Array:
        if self.narrow is None:
            return self.stretch * self.part.correlations(v)
        unit = jnp.max(jnp.abs(v))
        return unit * dot(self.narrow, ratio(v, unit).astype(jnp.float32)).astype(v.dtype)


def solve(
    model: Model, distinct: Array, size: int, fit: Fit, alpha: Array, width: Array, rtol: Array
) -> tuple[Fit, Array, Array]:
    """The fit on a working set, whether that left out nothing it had room for, and its counts."""
    is_whole = size == fit.coef.size
    chosen = jnp.arange(size) if is_whole else _chosen(model, distinct, size, fit)
    part = (model if is_whole else model.on(chosen))._replace(alpha=alpha)
    stretch, start = jnp.where(distinct, 1 / model.spreads, 0)[chosen], fit.coef * model.spreads
    narrow = None
    if not is_whole and fit.coef.dtype != jnp.float32:
        counted = jnp.where(model.shares[None] > 0, jnp.asarray(part.features), 0)
        narrow = (stretch[:, None] * counted).astype(jnp.float32)
    last = fit._replace(gradient=stretch * fit.gradient[chosen])
    residuals = jax.grad(model.loss)(fit.centred, fit.level)
    stage = _Stage(part, narrow, stretch, width, start[chosen], last, residuals)
    result = minimize(
        _loss,
        _relief,
        Coefficients(stage.start, jnp.zeros_like(alpha)),
        (stage,),
        constraints=model.signs(),
        penalty=L1(Coefficients(part.slope(alpha) / width * stretch, 0.0)),
        rtol=rtol,
    )

    found = stretch * result.x.coef
    coef = jnp.zeros_like(fit.coef).at[chosen].set(found)
    new = Fit.at(model, coef, fit.level + result.x.intercept, part.centred(found))
    is_used = distinct & jnp.zeros_like(distinct).at[chosen].set(True)
    left_out, slope = jnp.where(is_used, 0, model.pull(new.gradient)), model.slope(alpha) / width
    complete = jnp.all(jnp.where(distinct, left_out, 0) <= slope) | jnp.all(found != 0)
    # A duplicate is pulled just as hard as the column that stands for it.
    critical = result.success & jnp.all(left_out <= slope * jnp.where(distinct, 1, 1 + ALIKE))
    if narrow is not None:
        change = length(result.x.coef - stage.start)
        critical &= eps(narrow) * change <= rtol * length(result.x.coef)
    counts = jnp.stack([result.nit, result.nfev]).astype(jnp.int32)
    return new._replace(value=result.fun, critical=critical), complete, counts


def _chosen(model: Model, distinct: Array, size: int, fit: Fit) -> Array:
    """The support, then the unpenalised columns, and then those that are nearest to joining."""
    factors = jnp.ones_like(fit.coef) if model.factors is None else model.factors
    promise = ratio(model.pull(fit.gradient), factors)
    ranks = jnp.where(factors > 0, ratio(promise, jnp.max(promise)), 2)
    ranks = jnp.where(fit.coef != 0, 3, jnp.where(distinct, ranks, 0))
    return lax.top_k(ranks.astype(jnp.float32), size)[1]  # In float64 a CPU would sort them all.


def _loss(x: Coefficients, stage: _Stage) -> Array:
    """The loss, for its value and its gradient alone. Its linear term is exact."""
    change, fit = lax.stop_gradient(x.coef) - stage.start, stage.fit
    shift, level = stage.forward(change), fit.level + x.intercept
    value, residuals = jax.value_and_grad(stage.part.loss)(fit.centred + shift, level)
    value += dot(fit.gradient, change) - dot(stage.residuals, shift)
    gradient = lax.stop_gradient(fit.gradient + stage.backward(residuals - stage.residuals))
    return value + dot(gradient, x.coef - lax.stop_gradient(x.coef))


def _relief(x: Coefficients, stage: _Stage) -> Array:
    return stage.part.relief(stage.stretch * x.coef / stage.width)
