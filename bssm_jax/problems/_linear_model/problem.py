"""Linear and logistic regression with a penalty that selects features."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import PyTree, Scalar
from bssm_jax._objective.point import Curved
from bssm_jax.constraints.penalties import L1
from bssm_jax.problems._linear_model import columns as _columns
from bssm_jax.problems._linear_model import path as _path
from bssm_jax.problems._linear_model.model import Coefficients, Model
from bssm_jax.problems._linear_model.shrinkage import SHRINKAGES
from bssm_jax.problems._shared import data
from bssm_jax.problems.base import Problem


def sparse_regression(
    X: Any,
    y: Any,
    alpha: Scalar,
    *,
    penalty: str = "mcp",
    gamma: Scalar | None = None,
    loss: str = "squared",
    intercept: bool = True,
) -> Problem:
    """Minimise loss + Σ p(|wⱼ|). x is the named tuple `(coef, intercept)`, with exact zeros.

    `problem.minimize()` needs no start, and can be differentiated in X, y, alpha and gamma.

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
    """
    inputs.choice("penalty", penalty, tuple(SHRINKAGES))
    inputs.choice("loss", loss, ("squared", "logistic"))
    inputs.choice("intercept", intercept, (True, False))
    alpha, shrinkage = inputs.number("alpha", alpha, closed=True), SHRINKAGES[penalty]
    top = np.nextafter(shrinkage.highest, np.inf)
    gamma = inputs.number(
        "gamma", shrinkage.gamma if gamma is None else gamma, shrinkage.lowest, top
    )
    columns = _columns.of(X, intercept)
    y = data.per_row("y", y, "X", columns.features.shape[1])
    if loss == "logistic":
        _check_labels(y, intercept)
    # The features stay out of `jit`, which would copy them.
    options = penalty, loss == "logistic", intercept
    model = _model(columns._replace(features=None), y, alpha, gamma, *options)
    model = model._replace(features=columns.features)
    weight = L1(Coefficients(shrinkage.slope(alpha, gamma), 0.0))
    return _Regression(_loss, _relief, (model,), phi=_phi, sampler=_guess, penalty=weight)


def _check_labels(y: Array, intercept: bool) -> None:
    rule = "Labels must be 0 and 1, −1 and 1, or booleans."
    inputs.entries("y", y, lambda y: (y == 1) | (y == (-1 if y.min() < 0 else 0)), rule)
    if intercept and not isinstance(y, jax.core.Tracer) and np.ptp(np.asarray(y)) == 0:
        raise ValueError("`y` has only one class, so no intercept is best. Give both classes.")


@partial(jax.jit, static_argnums=(4, 5, 6))
def _model(
    columns: _columns.Columns,
    y: Array,
    alpha: Array,
    gamma: Array,
    penalty: str,
    logistic: bool,
    intercept: bool,
) -> Model:
    _, means, squares = columns
    spreads = lax.stop_gradient(jnp.sqrt(jnp.where(squares > 0, squares, 1)))
    y = jnp.where(y > 0, 1, -1) if logistic else y
    y, alpha, gamma = (jnp.asarray(a, means.dtype) for a in (y, alpha, gamma))
    return Model(columns.features, means, spreads, y, alpha, gamma, penalty, logistic, intercept)


def _loss(x: Coefficients, model: Model) -> Array:
    return model.loss(model.centred(x.coef), x.intercept + dot(model.means, x.coef))


def _relief(x: Coefficients, model: Model) -> Array:
    return model.relief(x.coef, model.alpha)


def _phi(x: Coefficients, model: Model) -> Array:
    return _loss(x, model) - _relief(x, model)


def _curved(x: Coefficients, model: Model) -> Curved:
    most = 0.25 if model.logistic else 1.0  # the curvature of the loss
    diagonal = Coefficients(most * (model.spreads**2 + model.means**2), most)
    return Curved(_phi(x, model), diagonal)


def _guess(key: Array, model: Model) -> Coefficients:
    """Coefficients that make predictions about as varied as y."""
    noise = random.normal(key, model.means.shape, model.means.dtype)
    coef = noise * jnp.std(model.y) / (model.spreads * noise.size**0.5)
    return Coefficients(coef, (jnp.mean(model.y) - dot(model.means, coef)) * model.intercept)


class _Regression(Problem):
    def _tolerances(self, own_start: bool) -> dict[str, Any]:
        # The path has done the work, and a check of the curvature would cost as much again.
        return {"rtol": _path.tolerance(*self.args)} if own_start else {}

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"phi": _curved}

    def _start(self) -> Coefficients:
        return _path.follow(*self.args)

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
