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
from bssm_jax.problems._shared import padding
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
    steps: Array  # of the solver, in all the stages
    complete: Array  # whether the last stage of all has left out no feature
    done: Array


@jax.jit
def follow(model: Model) -> tuple[Coefficients, Array]:
    """The end of the path, and the steps that it took."""
    model = lax.stop_gradient(model)
    level = _level(model)
    gradient = model.correlations(jax.grad(model.loss)(jnp.zeros_like(model.y), level))
    distinct, best = _distinct(model, gradient), jnp.argmax(jnp.abs(gradient))
    coef = jnp.zeros_like(gradient)
    if model.penalty == "l1-l2":  # which may charge nothing for one feature, so 0 is a trap
        coef = coef.at[best].set(-gradient[best] / model.spreads[best] ** 2)
    top = ratio(jnp.abs(gradient[best]), model.slope(jnp.ones_like(level)))
    fit, none, no = _Fit(coef, level, gradient, level + jnp.inf), jnp.int32(0), jnp.array(False)
    path = _Path(fit, fit, top, none, none, none, no, no)

    sizes = _sizes(model)
    for size in sizes:

        def going(path: _Path, size: int = size) -> Array:
            fits = size == sizes[-1] or jnp.count_nonzero(path.fit.coef) <= int(_FULL * size)
            return ~path.done & (path.stages < _MOST_STAGES) & fits

        path = lax.while_loop(going, partial(_stage, model, distinct, size), path)
    intercept = path.fit.level - jnp.sum(model.means * path.fit.coef)
    return Coefficients(path.fit.coef, intercept), path.steps


def _level(model: Model) -> Array:
    """The best constant prediction."""
    if not model.intercept:
        return jnp.zeros_like(model.alpha)
    if model.logistic:
        return jnp.log(model.mean(1 + model.y) / model.mean(1 - model.y))
    return model.mean(model.y)


def _sizes(model: Model) -> list[int]:
    """How many features a stage works on. Each size is another copy of the solver to compile."""
    features, rows = model.features.shape
    m, n = padding.shape(rows, features)  # so that the path is the same with padding and without
    if isinstance(model.features, Sparse) or n * m <= _SMALL:
        return [features]
    # A support seldom outgrows the rows. If it does, the solve from this start goes on from there.
    most = min(n, m)
    sizes = [most] if most * m <= 4 * _SMALL else [most // 4 + 1, most]
    return [min(size, features) for size in sizes]


def _stage(model: Model, distinct: Array, size: int, path: _Path) -> _Path:
    alpha = jnp.maximum(_STAGE * path.alpha, model.alpha)
    width = jnp.array(_WIDTHS, alpha.dtype).at[path.leg].get(mode="clip")
    true = (alpha == model.alpha) & (width == 1)
    rtol = jnp.where(alpha > model.alpha, _LOOSE[0], jnp.where(true, _LOOSE[2], _LOOSE[1]))
    rtol = jnp.where(path.complete, tolerance(model), rtol)
    fit, complete, steps = _solve(model, distinct, size, path.fit, alpha, width, rtol)

    better = true & (path.complete | (fit.value <= path.best.value))
    best = select(better, fit, path.best)
    support, rows = (jnp.count_nonzero(a).astype(alpha.dtype) for a in (fit.coef, model.shares))
    crowded = (support > _CROWDED * rows) & (model.penalty != "l1")
    leg = jnp.where(
        true & ~crowded, len(_WIDTHS), path.leg + (alpha == model.alpha).astype(jnp.int32)
    )
    complete = (complete | ~better) & (leg >= len(_WIDTHS))
    fit = select(true, best, fit)
    counts = path.stages + 1, path.steps + steps
    return _Path(fit, best, alpha, leg, *counts, complete, path.complete & complete)


def _solve(
    model: Model, distinct: Array, size: int, fit: _Fit, alpha: Array, width: Array, rtol: Array
) -> tuple[_Fit, Array, Array]:
    """The fit on a working set, whether that left out nothing it had room for, and the steps."""
    chosen, part, slope = jnp.arange(fit.coef.size), model, model.slope(alpha) / width
    if size < fit.coef.size:
        promise = jnp.where(distinct, jnp.abs(fit.gradient), 0)
        chosen = lax.top_k(jnp.where(fit.coef != 0, jnp.inf, promise), size)[1]
        part = model._replace(features=jnp.asarray(model.features)[chosen])
    # The unknowns are the coefficients of standardised columns, and the change of the level.
    stretch = jnp.where(distinct, 1 / model.spreads, 0)[chosen]
    result = minimize(
        _stage_loss,
        _stage_relief,
        Coefficients((fit.coef * model.spreads)[chosen], jnp.zeros_like(alpha)),
        (part._replace(alpha=alpha), stretch, fit.level, width),
        penalty=L1(Coefficients(slope * stretch, 0.0)),
        rtol=rtol,
    )
    found, level = stretch * result.x.coef, fit.level + result.x.intercept
    gradient = model.correlations(jax.grad(model.loss)(part.centred(found), level))
    left_out = jnp.where(distinct, jnp.abs(gradient), 0).at[chosen].set(0)
    coef = jnp.zeros_like(fit.coef).at[chosen].set(found)
    complete = jnp.all(left_out <= slope) | jnp.all(found != 0)
    return _Fit(coef, level, gradient, result.fun), complete, result.nit


def _stage_loss(x: Coefficients, part: Model, stretch: Array, level: Array, _: Array) -> Array:
    return part.loss(part.centred(stretch * x.coef), level + x.intercept)


def _stage_relief(x: Coefficients, part: Model, stretch: Array, _: Array, width: Array) -> Array:
    return part.relief(stretch * x.coef / width)


def _distinct(model: Model, gradient: Array) -> Array:
    """One of each set of equal columns. They would share a weight, and each pay the penalty."""
    probe = model.shares * scatter_like(model.y)
    marks = jnp.abs(jnp.stack([gradient, model.correlations(probe)]))
    order = jnp.argsort(marks[1])
    marks = marks[:, order]
    same = jnp.all(jnp.abs(jnp.diff(marks)) <= _ALIKE * marks[:, 1:], axis=0)
    return jnp.ones(order.shape, bool).at[order[1:]].set(~same)
