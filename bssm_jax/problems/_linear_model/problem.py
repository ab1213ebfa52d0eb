"""Linear and logistic regression with a penalty that selects features."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import PyTree, Scalar, is_traced
from bssm_jax._objective.point import Curved
from bssm_jax.constraints.penalties import L1
from bssm_jax.problems._linear_model import columns as _columns
from bssm_jax.problems._linear_model import path as _path
from bssm_jax.problems._linear_model.model import Coefficients, Model
from bssm_jax.problems._linear_model.shrinkage import SHRINKAGES
from bssm_jax.problems._shared import data, padding
from bssm_jax.problems.base import Problem, own_work
from bssm_jax.results import Result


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
        y: The targets. Labels are 0 and 1, −1 and 1, or booleans.
        alpha: The strength of the penalty.
        penalty: Its name.
        gamma: Its shape. For `"log"` this is what skglm calls `eps`.
        loss: `"squared"` is ‖y − Xw − b‖²/2m for m rows. `"logistic"` is the mean logistic loss.
        intercept: Whether to fit b, which is not penalised. Otherwise it is 0.
        weights: A weight for each row. The loss is then the weighted mean, so only their ratios
            matter, and a row of weight 2 counts as two rows.
    """
    inputs.choice("loss", loss, ("squared", "logistic"))
    X = _columns.matrix(X)
    m, n = X.shape
    rows = padding.shape(m, n)[0] if padding.suits(X, y, alpha, gamma, weights) else m
    options = Options.checked(alpha, penalty, gamma, loss == "logistic", intercept)
    (problem,) = regressions(X, [y], weights, options, (rows, n))
    return problem


class Options(NamedTuple):
    alpha: Any
    gamma: Any
    penalty: str
    logistic: bool
    intercept: bool

    @classmethod
    def checked(
        cls, alpha: Scalar, penalty: str, gamma: Scalar | None, logistic: bool, intercept: bool
    ) -> "Options":
        inputs.choice("penalty", penalty, tuple(SHRINKAGES))
        inputs.choice("intercept", intercept, (True, False))
        alpha, shrinkage = inputs.number("alpha", alpha, closed=True), SHRINKAGES[penalty]
        gamma = shrinkage.gamma if gamma is None else gamma
        top = np.nextafter(shrinkage.highest, np.inf)
        gamma = inputs.number("gamma", gamma, shrinkage.lowest, top)
        return cls(alpha, gamma, penalty, logistic, intercept)


def regressions(
    X: Any, targets: Iterable[Any], weights: Any, options: Options, shape: tuple[int, ...]
) -> Iterator["Regression"]:
    """A problem for each y in `targets`. They share one copy of X, padded to this shape."""
    m = X.shape[0]
    weights = data.weights(weights, "X", m, _columns.precision(X))
    columns = _columns.of(X, weights, options.intercept, shape)
    for y in targets:
        y = data.per_row("y", y, "X", m)
        if options.logistic:
            _check_labels(y, weights, options.intercept)
        # The features stay out of `jit`, which would copy them.
        rest, y = columns._replace(features=None), padding.padded(y, shape[0])
        model, penalty = _model(rest, y, *options)
        model = model._replace(features=columns.features)
        yield Regression(_loss, _relief, (model,), phi=_phi, sampler=_guess, penalty=penalty)


def _check_labels(y: Any, weights: Any, intercept: bool) -> None:
    rule = "Labels must be 0 and 1, −1 and 1, or booleans."
    inputs.entries("y", y, lambda y: (y == 1) | (y == (-1 if y.min() < 0 else 0)), rule)
    if not intercept or is_traced(y):
        return
    counted = slice(None) if is_traced(weights) else jax.device_get(weights) > 0
    if np.ptp(jax.device_get(y)[counted]) == 0:
        raise ValueError(
            "`y` has only one class, so no intercept is best. Give both classes some weight."
        )


@partial(jax.jit, static_argnums=(4, 5, 6))
def _model(
    columns: _columns.Columns,
    y: Array,
    alpha: Array,
    gamma: Array,
    penalty: str,
    logistic: bool,
    intercept: bool,
) -> tuple[Model, L1]:
    features, shares, means, offsets, squares = columns
    spreads = lax.stop_gradient(jnp.sqrt(jnp.where(squares > 0, squares, 1)))
    y = jnp.where(y > 0, 1, -1) if logistic else y
    y, alpha, gamma = (jnp.asarray(a, means.dtype) for a in (y, alpha, gamma))
    arrays = features, means, offsets, spreads, y, shares, alpha, gamma
    model = Model(*arrays, penalty, logistic, intercept)
    return model, L1(Coefficients(model.slope(alpha), jnp.zeros_like(alpha)))


def _loss(x: Coefficients, model: Model) -> Array:
    return model.loss(model.centred(x.coef), x.intercept + dot(model.means, x.coef))


def _relief(x: Coefficients, model: Model) -> Array:
    return model.relief(x.coef)


def _phi(x: Coefficients, model: Model) -> Array:
    return _loss(x, model) - _relief(x, model)


def _curved(x: Coefficients, model: Model) -> Curved:
    most = 0.25 if model.logistic else 1.0  # the curvature of the loss
    diagonal = Coefficients(most * (model.spreads**2 + model.means**2), most)
    return Curved(_phi(x, model), diagonal)


def _guess(key: Array, model: Model) -> Coefficients:
    """Coefficients that make predictions about as varied as y."""
    noise = random.normal(key, model.means.shape, model.means.dtype)
    level = model.mean(model.y)
    spread = jnp.sqrt(jnp.sum(model.shares * (model.y - level) * (model.y - level)))
    coef = noise * spread / (model.spreads * noise.size**0.5)
    return Coefficients(coef, (level - dot(model.means, coef)) * float(model.intercept))


class Regression(Problem):
    def _counted(self) -> tuple[Result, int]:
        """What `minimize()` gives, and its steps with those of the path."""
        start, steps = _path.follow(*self.args)
        result = self.minimize(start, **self._tolerances(own_start=True))
        return result, int(jax.device_get(steps)) + int(jax.device_get(result.nit))

    def _tolerances(self, own_start: bool) -> dict[str, Any]:
        # The path has done the work, and a check of the curvature would cost as much again.
        return {"rtol": _path.tolerance(*self.args)} if own_start else {}

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"phi": _curved}

    def _start(self) -> Coefficients:
        return _path.follow(*self.args)[0]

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
