"""Sparse linear and logistic regression as scikit-learn estimators."""

import numbers
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_scalar
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from bssm_jax.estimators._fitting import DTYPES, fetched, precision_of, sample_weights
from bssm_jax.problems._linear_model import columns
from bssm_jax.problems._linear_model.problem import Options, regressions
from bssm_jax.problems._shared import padding


class _SparseModel(BaseEstimator):
    def __init__(self, alpha: float, penalty: str, gamma: Any, fit_intercept: bool) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.gamma = gamma
        self.fit_intercept = fit_intercept

    def _options(self, logistic: bool) -> Options:
        check_scalar(self.alpha, "alpha", numbers.Real, min_val=0)
        check_scalar(self.fit_intercept, "fit_intercept", (bool, np.bool_))
        # A grid that is an array gives NumPy's strings and booleans.
        penalty, intercept = str(self.penalty), bool(self.fit_intercept)
        return Options.checked(self.alpha, penalty, self.gamma, logistic, intercept)

    def _solve(
        self, X: Any, targets: Iterable[Any], weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, the intercept and the number of steps for each of the targets."""
        # Columns are padded too, since an encoder gives each fold its own number of them.
        shape, fits = padding.shape(*X.shape), []
        with precision_of(X):
            for problem in regressions(columns.matrix(X), targets, weights, options, shape):
                result, steps = problem._counted()
                coef, intercept = fetched(result, type(self).__name__).x
                fits.append((coef[: X.shape[1]], intercept, steps))
        coefs, intercepts, counts = map(np.array, zip(*fits, strict=True))
        return coefs, intercepts, counts

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse=["csr", "csc"], dtype=DTYPES, reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class SparseRegressor(RegressorMixin, _SparseModel):
    """Minimises ‖y − Xw − b‖²/2m + Σ p(|wⱼ|) on m rows, by `bssm.problems.sparse_regression`.

    >>> from bssm_jax.estimators import SparseRegressor
    >>> X = jax.random.normal(jax.random.key(0), (30, 5))
    >>> print(SparseRegressor(0.1).fit(X, 2 * X[:, 1]).coef_.round(3))
    [0. 2. 0. 0. 0.]

    Args:
        alpha: The strength of the penalty, as in scikit-learn's `Lasso` and in skglm.
        penalty: "mcp", "scad", "log", "capped_l1", "l1-l2" or "l1". It acts on the coefficients
            of the columns as they are, so scale columns whose units differ.
        gamma: The penalty's shape, or None for the default that `sparse_regression` lists.
        fit_intercept: Whether to fit b, which is not penalised.

    Attributes:
        coef_: w, with exact zeros.
        intercept_: b.
        n_iter_: The solver's steps, over the whole path of falling alphas.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        penalty: str = "mcp",
        gamma: float | None = None,
        fit_intercept: bool = True,
    ) -> None:
        super().__init__(alpha, penalty, gamma, fit_intercept)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. X may be sparse. With weights, the loss is their weighted mean."""
        options = self._options(logistic=False)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=DTYPES, y_numeric=True)
        X, y, weights = _merged(X, y, sample_weights(sample_weight, len(y)))
        (self.coef_,), (self.intercept_,), (steps,) = self._solve(X, [y], weights, options)
        self.n_iter_ = int(steps)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Xw + b."""
        return self._linear(X)


class SparseClassifier(ClassifierMixin, _SparseModel):
    """Minimises the mean logistic loss + Σ p(|wⱼ|), for each class against the rest.

    Every penalty but "l1" and "log" levels off. If a few features separate a class from the rest,
    the objective then has no minimiser, and their coefficients grow until the loss is negligible.

    >>> from bssm_jax.estimators import SparseClassifier
    >>> model = SparseClassifier(penalty="l1").fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"])
    >>> model.predict([[0.5], [2.5]]).tolist()
    ['no', 'yes']

    Args:
        alpha: The strength of the penalty. The loss is a mean, as in skglm, and not a sum.
        penalty: As for `SparseRegressor`.
        gamma: As for `SparseRegressor`.
        fit_intercept: Whether to fit an intercept, which is not penalised.

    Attributes:
        classes_: The labels that have some weight, in order.
        coef_: A row of coefficients for each class. Two classes have one row, for the second.
        intercept_: An intercept for each row of `coef_`.
        n_iter_: The solver's steps for each row of `coef_`.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        penalty: str = "mcp",
        gamma: float | None = None,
        fit_intercept: bool = True,
    ) -> None:
        super().__init__(alpha, penalty, gamma, fit_intercept)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. X may be sparse. With weights, the loss is their weighted mean."""
        options = self._options(logistic=True)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=DTYPES)
        check_classification_targets(y)
        labels, codes = np.unique(y, return_inverse=True)
        X, codes, weights = _merged(X, codes, sample_weights(sample_weight, len(y)))
        present = np.unique(codes)
        if len(present) < 2:
            raise ValueError(
                f"`y` has only one class with any weight, {labels[present[0]]}. Give two or more."
            )
        targets = (codes == code for code in (present[1:] if len(present) == 2 else present))
        self.coef_, self.intercept_, self.n_iter_ = self._solve(X, targets, weights, options)
        self.classes_ = labels[present]
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of each class against the rest, or of the second class if there are two."""
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most likely class."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class against the rest, scaled so that each row sums to 1."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return expit(np.column_stack([-scores, scores]))
        return softmax(log_expit(scores), axis=1)  # the probabilities themselves may all underflow


def _merged(X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The distinct rows that have weight, in an order of their own, each with its total weight.

    Under a nonconvex penalty, rounding can decide which local minimum a fit reaches. With these
    rows it cannot tell a weight from repeated rows, or one order of the rows from another.
    """
    probe = np.random.default_rng(0).random(X.shape[1])
    # Unlike BLAS, these two products round every row in the same way, wherever it stands.
    keys = X @ probe if scipy.sparse.issparse(X) else np.einsum("ij,j->i", X, probe)
    order = np.flatnonzero(weights)
    order = order[np.lexsort((y[order], keys[order]))]
    ahead, behind = order[1:], order[:-1]
    repeats = (keys[ahead] == keys[behind]) & (y[ahead] == y[behind])
    differences = (X[ahead[repeats]] != X[behind[repeats]]).sum(axis=1)
    repeats[repeats] = np.ravel(differences) == 0
    firsts = np.flatnonzero(np.append(True, ~repeats))
    totals = np.add.reduceat(weights[order], firsts)
    return X[order[firsts]], y[order[firsts]], totals / totals.max()
