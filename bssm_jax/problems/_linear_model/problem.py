"""Linear, logistic and Poisson regression with a penalty that selects features."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from bssm_jax._base import inputs, lifetimes
from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import STATIC, PyTree, Scalar, is_traced
from bssm_jax._objective.point import Curved
from bssm_jax.constraints.penalties import L1
from bssm_jax.problems._linear_model import columns as _columns
from bssm_jax.problems._linear_model import path as _path
from bssm_jax.problems._linear_model.losses import LOSSES
from bssm_jax.problems._linear_model.model import Coefficients, Model
from bssm_jax.problems._linear_model.shrinkage import SHRINKAGES
from bssm_jax.problems._shared import data, padding
from bssm_jax.problems.base import Problem, own_work
from bssm_jax.results import Result, Status


@own_work
def sparse_regression(
    X: Any,
    y: Any,
    alpha: Scalar,
    *,
    penalty: str = "mcp",
    gamma: Scalar | None = None,
    loss: str = "squared",
    intercept: bool = True,
    weights: Any = None,
    positive: bool = False,
    penalty_factor: Any = None,
) -> Problem:
    """Minimise loss + Σ p(|wⱼ|). x is the named tuple `(coef, intercept)`, with exact zeros.

    `problem.minimize()` needs no start, and can be differentiated in the data, alpha and gamma.

    | `penalty` | p(t) | Default γ |
    |---|---|---|
    | `"l1"` | αt | |
    | `"mcp"` | αt − t²/2γ up to t = γα, and then constant | 3 |
    | `"scad"` | αt up to α, then a parabola that levels off at γα; γ > 1 | 3.7 |
    | `"log"` | α log(1 + t/γ) | 1 |
    | `"capped_l1"` | α min(t, γ) | 1 |
    | `"l1-l2"` | In all, α(‖w‖₁ − γ‖w‖₂); γ ≤ 1 | 1 |

    >>> X = jax.random.normal(jax.random.key(0), (30, 5))
    >>> print(bssm.problems.sparse_regression(X, 2 * X[:, 1], 0.1).minimize().x.coef.round(3))
    [0. 2. 0. 0. 0.]

    Args:
        X: A row for each sample: an array, a DataFrame, or a sparse matrix, which stays sparse.
            The penalty acts on the coefficients of the columns as they are, unscaled.
        y: The targets. Labels are 0 and 1, −1 and 1, or booleans. Counts are at least 0.
        alpha: The strength of the penalty.
        penalty: Its name.
        gamma: Its shape. For `"log"` this is what skglm calls `eps`.
        loss: `"squared"` is ‖y − Xw − b‖²/2m for m rows. `"logistic"` is the mean logistic loss.
            `"poisson"` is the mean of exp(η) − yη, where η = Xw + b is the log of the rate.
        intercept: Whether to fit b, which is not penalised. Otherwise it is 0.
        weights: A weight for each row. The loss is then the weighted mean, so only their ratios
            matter, and a row of weight 2 counts as two rows.
        positive: Whether to keep every coefficient at 0 or above.
        penalty_factor: A number fⱼ ≥ 0 for each column, which makes the penalty Σ fⱼ p(|wⱼ|). 0
            leaves a column unpenalised. They are not rescaled. With `"l1-l2"` both norms are
            taken of fⱼwⱼ.
    """
    X = _columns.matrix(X)
    m, n = X.shape
    is_padded = padding.suits(X, y, alpha, gamma, weights, penalty_factor)
    options = Options.checked(alpha, gamma, penalty, loss, intercept, positive)
    shape = padding.shape(m, n)[0] if is_padded else m, n
    (problem,) = regressions(X, [y], weights, checked_factors(penalty_factor, n), options, shape)
    return problem


class Options(NamedTuple):
    alpha: Any
    gamma: Any
    penalty: str
    loss: str
    intercept: bool
    positive: bool

    @classmethod
    def checked(
        cls,
        alpha: Scalar,
        gamma: Scalar | None,
        penalty: str,
        loss: str,
        intercept: bool,
        positive: bool,
    ) -> "Options":
        inputs.choice("penalty", penalty, tuple(SHRINKAGES))
        inputs.choice("loss", loss, tuple(LOSSES))
        inputs.choice("intercept", intercept, (True, False))
        inputs.choice("positive", positive, (True, False))
        alpha, shrinkage = inputs.number("alpha", alpha, closed=True), SHRINKAGES[penalty]
        gamma = shrinkage.gamma if gamma is None else gamma
        top = np.nextafter(shrinkage.highest, np.inf)
        gamma = inputs.number("gamma", gamma, shrinkage.lowest, top)
        return cls(alpha, gamma, penalty, loss, intercept, positive)


def checked_factors(penalty_factor: Any, columns: int) -> Any:
    if penalty_factor is None:
        return None
    factors = inputs.floats("penalty_factor", penalty_factor)
    if factors.shape != (columns,):
        raise ValueError(
            f"`penalty_factor` has shape {factors.shape}, but `X` has {columns} columns. Give one "
            "number for each."
        )
    rule = "Each factor must be finite and at least 0."
    inputs.entries("penalty_factor", factors, lambda a: np.isfinite(a) & (a >= 0), rule)
    return data.in_range("penalty_factor", factors)


def regressions(
    X: Any,
    targets: Iterable[Any],
    weights: Any,
    factors: Any,
    options: Options,
    shape: tuple[int, ...],
) -> Iterator["Regression"]:
    """A problem for each y in `targets`. They share one copy of X, padded to this shape."""
    m = X.shape[0]
    weights = data.weights(weights, "X", m, _columns.precision(X))
    columns = _columns.of(X, weights, options.intercept, shape)
    factors = None if factors is None else padding.padded(factors, shape[1], repeat=True)
    counted = slice(None) if is_traced(weights) else jax.device_get(weights) > 0
    for y in targets:
        y = data.per_row("y", y, "X", m)
        LOSSES[options.loss].check(y, counted if options.intercept and not is_traced(y) else None)
        # The features stay out of `jit`, which would copy them.
        rest, y = columns._replace(features=None), padding.padded(y, shape[0])
        model, penalty = _model(rest, y, factors, *options)
        model = model._replace(features=columns.features)
        parts: Any = {"phi": _phi, "sampler": _guess, "penalty": penalty}
        problem = Regression(_loss, _relief, (model,), model.signs(), **parts)
        yield problem._replace(_is_as_made=True)


@lifetimes.jit(5, 6, 7, 8)
def _model(
    columns: _columns.Columns,
    y: Array,
    factors: Array | None,
    alpha: Array,
    gamma: Array,
    penalty: str,
    loss: str,
    intercept: bool,
    positive: bool,
) -> tuple[Model, L1]:
    features, shares, means, offsets, squares = columns
    spreads = lax.stop_gradient(jnp.sqrt(jnp.where(squares > 0, squares, 1)))
    y = jnp.where(y > 0, 1, -1) if loss == "logistic" else y
    y, alpha, gamma = (jnp.asarray(a, means.dtype) for a in (y, alpha, gamma))
    factors = None if factors is None else factors.astype(means.dtype)
    arrays = features, means, offsets, spreads, y, shares, alpha, gamma, factors
    model = Model(*arrays, penalty, loss, intercept, positive)
    return model, L1(Coefficients(model.slope(alpha), jnp.zeros_like(alpha)))


def _loss(x: Coefficients, model: Model) -> Array:
    return model.loss(model.centred(x.coef), x.intercept + dot(model.means, x.coef))


def _relief(x: Coefficients, model: Model) -> Array:
    return model.relief(x.coef)


def _phi(x: Coefficients, model: Model) -> Array:
    return _loss(x, model) - _relief(x, model)


def _curved(x: Coefficients, model: Model) -> Curved:
    curvature = model.curvature()
    diagonal = Coefficients(curvature * (model.spreads**2 + model.means**2), curvature)
    return Curved(_phi(x, model), diagonal)


def _guess(key: Array, model: Model) -> Coefficients:
    """Coefficients that make predictions about as varied as y, or of size 1 behind a link."""
    noise = random.normal(key, model.means.shape, model.means.dtype)
    level, spread = model.level(), jnp.ones_like(model.alpha)
    if model.family == "squared":
        deviations = model.y - model.mean(model.y)
        spread = jnp.sqrt(jnp.sum(model.shares * deviations * deviations))
    noise = jnp.abs(noise) if model.positive else noise
    coef = noise * spread / (model.spreads * noise.size**0.5)
    return Coefficients(coef, (level - dot(model.means, coef)) * float(model.intercept))


@lifetimes.jit()
def _after(first: Result, last: Result) -> Result:
    """The last of two runs, with the counts of both."""
    return last._replace(nit=first.nit + last.nit, nfev=first.nfev + last.nfev)


class Regression(Problem):
    # The path knows only the model. `dataclasses.replace`, which may change the rest, resets this.
    _is_as_made: bool = dataclasses.field(default=False, init=False, metadata=STATIC)

    def minimize(self, x0: PyTree = None, **options: Any) -> Result:
        (model,) = self.args
        # Only a solve on all the columns takes options, and has derivatives.
        if x0 is not None or options or is_traced(self) or not self._is_as_made:
            return super().minimize(x0, **options)
        result = own_work(_path.follow)(model)
        if jax.device_get(result.status) == int(Status.CONVERGED):
            return result
        last = super().minimize(result.x, **self._tolerances(own_start=True))
        return own_work(_after)(result, last)

    def _tolerances(self, own_start: bool) -> dict[str, Any]:
        # The path has done the work, and a check of the curvature would cost as much again.
        return {"rtol": _path.tolerance(*self.args)} if own_start else {}

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"phi": _curved}

    def _start(self) -> Coefficients:
        return _path.follow(*self.args).x

    def _point(self, name: str, x: PyTree, batched: bool = False) -> PyTree:
        (model,) = self.args
        if isinstance(x, (tuple, list)) and len(x) == 2:
            coef, intercept = (inputs.floats(name, part).astype(model.y.dtype) for part in x)
            if (coef.shape, intercept.shape) == (model.means.shape, ()):
                return Coefficients(
                    coef, intercept if model.intercept else np.zeros((), coef.dtype)
                )
        raise ValueError(
            f"`{name}` must be `(coef, intercept)`, with shapes {model.means.shape, ()}."
        )
