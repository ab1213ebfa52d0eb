"""The start of a sparse regression: follow alpha down from where every coefficient is zero.

A cold start at a small alpha takes in many features at once, and a concave penalty keeps the
wrong ones. Each stage works on the support and the features that are nearest to joining it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._api.minimize import minimize
from bssm_jax._base.numerics import ratio, scatter_like
from bssm_jax.constraints.penalties import L1
from bssm_jax.problems._linear_model import Coefficients, Model
from bssm_jax.problems._sparse import Sparse

_STAGE = 0.6  # of the last alpha; with longer strides, the wrong features get in
_LOOSE = 1e-2  # the rtol of a stage that only leads to the next
_MOST_STAGES = 64  # they span fourteen orders of magnitude
_SMALL = 2**15  # entries of X; below this, choosing features costs more than using them all
_ALIKE = 1e-5  # the relative difference up to which two columns' products show a duplicate


def tolerance(model: Model) -> float:
    """The rtol of the last stage."""
    return 2e-6 if model.y.dtype == jnp.float32 else 1e-8


class _Path(NamedTuple):
    coef: Array
    level: Array
    gradient: Array  # of the loss
    alpha: Array
    stages: Array
    done: Array


@jax.jit
def follow(model: Model) -> Coefficients:
    model = lax.stop_gradient(model)
    n, m = model.features.shape
    level = jnp.arctanh(jnp.mean(model.y)) * 2 if model.logistic else jnp.mean(model.y)
    level = level if model.intercept else jnp.zeros_like(level)
    gradient = model.correlations(jax.grad(model.loss)(jnp.zeros_like(model.y), level))
    distinct, best = _distinct(model, gradient), jnp.argmax(jnp.abs(gradient))
    coef = jnp.zeros_like(gradient)
    if model.penalty == "l1-l2":  # which may charge nothing for one feature, so 0 is a trap
        coef = coef.at[best].set(-gradient[best] / model.spreads[best] ** 2)
    top = ratio(jnp.abs(gradient[best]), model.slope(jnp.ones_like(level)))
    path = _Path(coef, level, gradient, top, jnp.int32(0), jnp.array(False))

    # A support seldom outgrows the rows. If it does, the solve from this start goes on from there.
    size = n if isinstance(model.features, Sparse) or n * m <= _SMALL else min(n, m)
    stage = partial(_stage, model, distinct, size)
    path = lax.while_loop(lambda path: ~path.done & (path.stages < _MOST_STAGES), stage, path)
    return Coefficients(path.coef, path.level - jnp.sum(model.means * path.coef))


def _stage(model: Model, distinct: Array, size: int, path: _Path) -> _Path:
    alpha, n = jnp.maximum(_STAGE * path.alpha, model.alpha), path.coef.size
    last = alpha == model.alpha
    chosen, part = jnp.arange(n), model
    if size < n:
        promise = jnp.where(distinct, jnp.abs(path.gradient), 0)
        chosen = lax.top_k(jnp.where(path.coef != 0, jnp.inf, promise), size)[1]
        part = model._replace(features=jnp.asarray(model.features)[chosen])
    # The unknowns are the coefficients of standardised columns, and the change of the level.
    stretch = jnp.where(distinct, 1 / model.spreads, 0)[chosen]
    result = minimize(
        lambda x: part.loss(part.centred(stretch * x.coef), path.level + x.intercept),
        lambda x: model.relief(stretch * x.coef, alpha),
        Coefficients((path.coef * model.spreads)[chosen], jnp.zeros_like(alpha)),
        penalty=L1(Coefficients(model.slope(alpha) * stretch, 0.0)),
        rtol=jnp.where(last, tolerance(model), _LOOSE),
    )
    found, level = stretch * result.x.coef, path.level + result.x.intercept
    gradient = model.correlations(jax.grad(model.loss)(part.centred(found), level))
    left_out = jnp.where(distinct, jnp.abs(gradient), 0).at[chosen].set(0)
    done = last & (jnp.all(left_out <= model.slope(alpha)) | jnp.all(found != 0) | ~result.success)
    coef = jnp.zeros_like(path.coef).at[chosen].set(found)
    return _Path(coef, level, gradient, alpha, path.stages + 1, done)


def _distinct(model: Model, gradient: Array) -> Array:
    """One of each set of equal columns. They would share a weight, and each pay the penalty."""
    marks = jnp.abs(jnp.stack([gradient, model.correlations(scatter_like(model.y))]))
    order = jnp.argsort(marks[1])
    marks = marks[:, order]
    same = jnp.all(jnp.abs(jnp.diff(marks)) <= _ALIKE * marks[:, 1:], axis=0)
    return jnp.ones(order.shape, bool).at[order[1:]].set(~same)
