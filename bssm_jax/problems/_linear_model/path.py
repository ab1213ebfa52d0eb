"""The start of a sparse regression: follow alpha down from where every coefficient is zero.

A cold start at a small alpha takes in many features at once, and a concave penalty keeps the
wrong ones. Each stage works on the support and the features that are nearest to joining it.

Where the support is a large part of the rows, local minima abound. The path then also goes
through wider penalties p(|w| / width), which are nearer to convex, and keeps what that gains.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._api.minimize import minimize
from bssm_jax._base.numerics import ratio, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax.constraints.penalties import L1
from bssm_jax.problems._linear_model.model import Coefficients, Model
from bssm_jax.problems._shared.sparse import Sparse

_STAGE = 0.6  # of the last alpha; with longer strides, the wrong features get in
_LOOSE = 3e-3, 5e-4, 1e-4  # rtols: on the way down, on a detour, and where values are compared
_WIDTHS = 1, 3, 1.7, 1, 2, 1  # two detours, which lower φ by about 5% there
_CROWDED = 0.25  # of the rows; a smaller support gains nothing by them
_FULL = 0.75  # of a working set; a larger support leaves too little room for new features
_MOST_STAGES = 64  # they span ten orders of magnitude
_SMALL = 2**15  # entries of X; below this, choosing features costs more than using them all
_ALIKE = 1e-5  # the relative difference up to which two columns' products show a duplicate


def tolerance(model: Model) -> float:
    """The rtol of the last stage."""
    return 2e-6 if model.y.dtype == jnp.float32 else 1e-8


class _Fit(NamedTuple):
    coef: Array
    level: Array
    gradient: Array  # of the loss
    value: Array


class _Path(NamedTuple):
    fit: _Fit
    best: _Fit  # among those for the true penalty
    alpha: Array
    leg: Array  # of `_WIDTHS`, once alpha has arrived
    stages: Array
    complete: Array  # whether the last stage of all has left out no feature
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
    fit, none, no = _Fit(coef, level, gradient, level + jnp.inf), jnp.int32(0), jnp.array(False)
    path = _Path(fit, fit, top, none, none, no, no)

    for size in _sizes(model):

        def going(path: _Path, room: float = _FULL * size if size < min(n, m) else n) -> Array:
            fits = jnp.sum(path.fit.coef != 0) <= room
            return ~path.done & (path.stages < _MOST_STAGES) & fits

        path = lax.while_loop(going, partial(_stage, model, distinct, size), path)
    return Coefficients(path.fit.coef, path.fit.level - jnp.sum(model.means * path.fit.coef))


def _sizes(model: Model) -> list[int]:
    """How many features a stage works on. Each size is another copy of the solver to compile."""
    n, m = model.features.shape
    if isinstance(model.features, Sparse) or n * m <= _SMALL:
        return [n]
    # A support seldom outgrows the rows. If it does, the solve from this start goes on from there.
    most = min(n, m)
    return [most] if most * m <= 4 * _SMALL else [most // 4 + 1, most]


def _stage(model: Model, distinct: Array, size: int, path: _Path) -> _Path:
    alpha = jnp.maximum(_STAGE * path.alpha, model.alpha)
    width = jnp.array(_WIDTHS, alpha.dtype).at[path.leg].get(mode="clip")
    true = (alpha == model.alpha) & (width == 1)
    rtol = jnp.where(alpha > model.alpha, _LOOSE[0], jnp.where(true, _LOOSE[2], _LOOSE[1]))
    rtol = jnp.where(path.complete, tolerance(model), rtol)
    fit, complete = _solve(model, distinct, size, path.fit, alpha, width, rtol)

    better = true & (path.complete | (fit.value <= path.best.value))
    best = select(better, fit, path.best)
    crowded = (jnp.sum(fit.coef != 0) > _CROWDED * model.y.size) & (model.penalty != "l1")
    leg = jnp.where(
        true & ~crowded, len(_WIDTHS), path.leg + (alpha == model.alpha).astype(jnp.int32)
    )
    complete = (complete | ~better) & (leg >= len(_WIDTHS))
    fit = select(true, best, fit)
    return _Path(fit, best, alpha, leg, path.stages + 1, complete, path.complete & complete)


def _solve(
    model: Model, distinct: Array, size: int, fit: _Fit, alpha: Array, width: Array, rtol: Array
) -> tuple[_Fit, Array]:
    """The fit on a working set, and whether that set left out nothing that it had room for."""
    chosen, part, slope = jnp.arange(fit.coef.size), model, model.slope(alpha) / width
    if size < fit.coef.size:
        promise = jnp.where(distinct, jnp.abs(fit.gradient), 0)
        chosen = lax.top_k(jnp.where(fit.coef != 0, jnp.inf, promise), size)[1]
        part = model._replace(features=jnp.asarray(model.features)[chosen])
    # The unknowns are the coefficients of standardised columns, and the change of the level.
    stretch = jnp.where(distinct, 1 / model.spreads, 0)[chosen]
    result = minimize(
        lambda x: part.loss(part.centred(stretch * x.coef), fit.level + x.intercept),
        lambda x: model.relief(stretch * x.coef / width, alpha),
        Coefficients((fit.coef * model.spreads)[chosen], jnp.zeros_like(alpha)),
        penalty=L1(Coefficients(slope * stretch, 0.0)),
        rtol=rtol,
    )
    found, level = stretch * result.x.coef, fit.level + result.x.intercept
    gradient = model.correlations(jax.grad(model.loss)(part.centred(found), level))
    left_out = jnp.where(distinct, jnp.abs(gradient), 0).at[chosen].set(0)
    coef = jnp.zeros_like(fit.coef).at[chosen].set(found)
    return _Fit(coef, level, gradient, result.fun), jnp.all(left_out <= slope) | jnp.all(found != 0)


def _distinct(model: Model, gradient: Array) -> Array:
    """One of each set of equal columns. They would share a weight, and each pay the penalty."""
    marks = jnp.abs(jnp.stack([gradient, model.correlations(scatter_like(model.y))]))
    order = jnp.argsort(marks[1])
    marks = marks[:, order]
    same = jnp.all(jnp.abs(jnp.diff(marks)) <= _ALIKE * marks[:, 1:], axis=0)
    return jnp.ones(order.shape, bool).at[order[1:]].set(~same)
