"""The path of a sparse regression: follow alpha down from where every coefficient is zero.

A cold start at a small alpha takes in many features at once, and a concave penalty keeps the
wrong ones. Each stage works on the support and the features that are nearest to joining it.

Where the support is a large part of the rows, local minima abound. The path then also goes
through wider penalties p(|w| / width), which are nearer to convex, and keeps what that gains.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import lifetimes
from bssm_jax._base.numerics import length, ratio, scatter_like
from bssm_jax._base.pytree import is_traced, select
from bssm_jax._engine.terminate import Evidence, terminate
from bssm_jax.problems._linear_model.model import Coefficients, Model
from bssm_jax.problems._linear_model.working_set import ALIKE, Fit, solve
from bssm_jax.problems._shared import padding
from bssm_jax.problems._shared.sparse import Sparse
from bssm_jax.results import Result

_STAGE = 0.6  # of the last alpha; with longer strides, the wrong features get in
_LOOSE = 3e-3, 5e-4, 1e-4  # rtols: on the way down, on a detour, and where values are compared
_WIDTHS = 1, 3, 1.7, 1, 2, 1  # two detours, which lower φ by about 5% there
_CROWDED = 0.25  # of the rows; a smaller support gains nothing by them
_FULL = 0.75  # of a working set; a larger support leaves too little room for new features
_SETS = 0.25, 1  # the sizes of the working sets, as shares of the largest
_MOST_STAGES = 64  # they span ten orders of magnitude
_SMALL = 2**15  # entries of X; below this, choosing features costs more than using them all


def tolerance(model: Model) -> float:
    """The rtol of the last stage."""
    return 2e-6 if model.y.dtype == jnp.float32 else 1e-8


class _Path(NamedTuple):
    fit: Fit
    best: Fit  # among those for the true penalty
    distinct: Array  # the columns that may be used
    alpha: Array
    leg: Array  # of `_WIDTHS`, once alpha has arrived
    stages: Array
    counts: Array  # the steps and the evaluations of the solver, in all the stages
    complete: Array  # whether the last stage of all has left out no feature
    done: Array


def follow(model: Model) -> Result:
    """The end of the path. It is a success only if it is critical in all the columns."""
    model = lax.stop_gradient(model) if is_traced(model) else model
    path, sizes = _begin(model), _sizes(model)
    for size in sizes:
        is_last = size == sizes[-1]
        path, result = _advance(model, path, size, is_last)
        # A size that no fit needs is then never compiled.
        if is_last or (not is_traced(path) and jax.device_get(path.done)):
            break
    return result


@lifetimes.jit()
def _begin(model: Model) -> _Path:
    level = model.level()
    fit = Fit.at(model, jnp.zeros_like(model.means), level, jnp.zeros_like(model.y))
    gradient = fit.gradient
    # A penalised feature joins where alpha falls below this.
    joining = ratio(model.pull(gradient), model.slope(jnp.ones_like(level)))
    best = jnp.argmax(joining)
    if model.penalty == "l1-l2":  # which may charge nothing for one feature, so 0 is a trap
        curvature = model.spreads[best] ** 2 * jnp.maximum(model.curvature(), 1)
        coef = fit.coef.at[best].set(jnp.where(joining[best] > 0, -gradient[best] / curvature, 0))
        fit = Fit.at(model, coef, level, model.centred(coef))
    none, no = jnp.int32(0), jnp.array(False)
    counts = jnp.zeros(2, jnp.int32)
    return _Path(fit, fit, _distinct(model, gradient), joining[best], none, none, counts, no, no)


@lifetimes.jit(2, 3)
def _advance(model: Model, path: _Path, size: int, is_last: bool) -> tuple[_Path, Result]:
    """The stages for which a working set of this size has room, and the result so far."""

    def going(path: _Path) -> Array:
        fits = is_last or jnp.count_nonzero(path.fit.coef) <= int(_FULL * size)
        return ~path.done & (path.stages < _MOST_STAGES) & fits

    path = lax.while_loop(going, partial(_stage, model, size), path)
    return path, _result(model, path)


def _result(model: Model, path: _Path) -> Result:
    coef, level, _, gradient, value, critical = path.fit
    slope, gradient = model.slope(model.alpha), gradient - jax.grad(model.relief)(coef)
    _, status = terminate(Evidence(small_step=path.done & critical))
    target = coef - gradient
    proximal = jnp.sign(target) * jnp.maximum(model.pull(-target) - slope, 0)
    x = Coefficients(coef, level - jnp.sum(model.means * coef))
    steps, evaluations = path.counts
    return Result(x, value, status, steps, evaluations, length(coef - proximal), None)


def _sizes(model: Model) -> list[int]:
    """How many features a stage works on. Each size is another copy of the solver to compile."""
    features, rows = model.features.shape
    m, n = padding.shape(rows, features)  # so that the path is the same with padding and without
    if isinstance(model.features, Sparse) or n * m <= _SMALL:
        return [features]
    # A support seldom outgrows the rows. If it does, the solve from this start goes on from there.
    most = min(n, m)
    return sorted({min(math.ceil(share * most), features) for share in _SETS})


def _stage(model: Model, size: int, path: _Path) -> _Path:
    alpha = jnp.maximum(_STAGE * path.alpha, model.alpha)
    width = jnp.array(_WIDTHS, alpha.dtype).at[path.leg].get(mode="clip")
    true = (alpha == model.alpha) & (width == 1)
    rtol = jnp.where(alpha > model.alpha, _LOOSE[0], jnp.where(true, _LOOSE[2], _LOOSE[1]))
    rtol = jnp.where(path.complete, tolerance(model), rtol)
    fit, complete, counts = solve(model, path.distinct, size, path.fit, alpha, width, rtol)

    better = true & (path.complete | (fit.value <= path.best.value))
    best = select(better, fit, path.best)
    support, rows = (jnp.count_nonzero(a).astype(alpha.dtype) for a in (fit.coef, model.shares))
    crowded = (support > _CROWDED * rows) & (model.penalty != "l1")
    leg = jnp.where(
        true & ~crowded, len(_WIDTHS), path.leg + (alpha == model.alpha).astype(jnp.int32)
    )
    complete = (complete | ~better) & (leg >= len(_WIDTHS))
    fit = select(true, best, fit)
    stages, counts, done = path.stages + 1, path.counts + counts, path.complete & complete
    return _Path(fit, best, path.distinct, alpha, leg, stages, counts, complete, done)


def _distinct(model: Model, gradient: Array) -> Array:
    """One of each set of equal columns. They would share a weight, and each pay the penalty."""
    probe = model.shares * scatter_like(model.y)
    marks = jnp.stack([gradient, model.correlations(probe)])
    marks = marks if model.positive else jnp.abs(marks)  # Under a sign, −a is no copy of a.
    if model.factors is not None:  # Of two copies with other factors, the penalty picks one.
        marks = jnp.concatenate([marks, model.factors[None]])
    order = jnp.argsort(marks[1])
    marks = marks[:, order]
    same = jnp.all(jnp.abs(jnp.diff(marks)) <= ALIKE * jnp.abs(marks[:, 1:]), axis=0)
    return jnp.ones(order.shape, bool).at[order[1:]].set(~same)
