"""Sparse linear and logistic regression as scikit-learn estimators."""

import numbers
from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_scalar
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from bssm_jax._base import lifetimes
from bssm_jax.estimators._fitting import DTYPES, fetched, precision_of, sample_weights
from bssm_jax.problems._linear_model import columns
from bssm_jax.problems._linear_model.problem import Options, checked_factors, regressions
from bssm_jax.problems._shared import padding


class _Fit(NamedTuple):
    coef: np.ndarray
    intercept: Any
    steps: int


class _NameOfALasso(str):
    """A class name in which scikit-learn finds "Lasso".

    `SelectFromModel` has no other way to learn that zeros mark the rejected features, and would
    keep only those above the mean. Renaming the classes would rename the steps of pipelines.
    """

    __slots__ = ()

    def __contains__(self, part: Any) -> bool:
        return part == "Lasso" or super().__contains__(part)


class _SparseModel(BaseEstimator):
    # An estimator that was pickled without these options finds them here.
    positive: bool = False
    penalty_factor: Any = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__name__ = _NameOfALasso(cls.__name__)

    def __init__(
        self,
        alpha: float,
        penalty: str,
        gamma: Any,
        fit_intercept: bool,
        positive: bool,
        penalty_factor: Any,
    ) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.gamma = gamma
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.penalty_factor = penalty_factor

    def _options(self, loss: str) -> Options:
        check_scalar(self.alpha, "alpha", numbers.Real, min_val=0)
        check_scalar(self.fit_intercept, "fit_intercept", (bool, np.bool_))
        check_scalar(self.positive, "positive", (bool, np.bool_))
        # A grid that is an array gives NumPy's strings and booleans.
        switches = bool(self.fit_intercept), bool(self.positive)
        return Options.checked(self.alpha, self.gamma, str(self.penalty), loss, *switches)

    def _solve(
        self, X: Any, targets: Iterable[Any], weights: np.ndarray, options: Options
    ) -> list[_Fit]:
        """A fit for each of the targets."""
        # Columns are padded too, since an encoder gives each fold its own number of them.
        shape, fits = padding.shape(*X.shape), []
        entries = padding.size(X.nnz) if scipy.sparse.issparse(X) else None
        with precision_of(X), lifetimes.while_recent((shape, X.dtype, entries)):
            factors = checked_factors(self.penalty_factor, X.shape[1])
            for problem in regressions(
                columns.matrix(X), targets, weights, factors, options, shape
            ):
                result = fetched(problem.minimize(), type(self).__name__)
                coef, intercept = (a.astype(X.dtype, copy=False) for a in result.x)
                fits.append(_Fit(coef[: X.shape[1]], intercept[()], int(result.nit)))
        return fits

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
        positive: Whether to keep every coefficient at 0 or above.
        penalty_factor: A number for each feature, by which its penalty is multiplied. 0 leaves a
            feature unpenalised. None is 1 for each.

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
        positive: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        super().__init__(alpha, penalty, gamma, fit_intercept, positive, penalty_factor)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. X may be sparse. With weights, the loss is their weighted mean."""
        options = self._options("squared")
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=DTYPES, y_numeric=True)
        X, y, weights = _merged(X, y, sample_weights(sample_weight, len(y)))
        ((self.coef_, self.intercept_, self.n_iter_),) = self._solve(X, [y], weights, options)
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
        positive: As for `SparseRegressor`.
        penalty_factor: As for `SparseRegressor`.

    Attributes:
        classes_: The labels, in order. Those whose rows have no weight are kept.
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
        positive: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        super().__init__(alpha, penalty, gamma, fit_intercept, positive, penalty_factor)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. X may be sparse. With weights, the loss is their weighted mean."""
        options = self._options("logistic")
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=DTYPES)
        check_classification_targets(y)
        labels, codes = np.unique(y, return_inverse=True)
        weights = sample_weights(sample_weight, len(y))
        if len(labels) < 2:
            raise ValueError(f"`y` has only one class, {labels[0]}. Give two or more.")
        X, codes, weights = _merged(X, codes, weights)
        targets = [codes == code for code in range(len(labels))][len(labels) == 2 :]
        # Where the weighted rows all agree, the best intercept is infinite.
        solvable = [not options.intercept or (t.any() and not t.all()) for t in targets]
        solved = iter(self._solve(X, compress(targets, solvable), weights, options))
        pairs = zip(targets, solvable, strict=True)
        fits = [next(solved) if is_solvable else _certain(X, t[0]) for t, is_solvable in pairs]
        self.coef_, self.intercept_, self.n_iter_ = map(np.array, zip(*fits, strict=True))
        self.classes_ = labels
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Coefficients of one sign cannot separate the blobs by which scikit-learn judges a score.
        tags.classifier_tags.poor_score = bool(self.positive)
        return tags


def _certain(X: Any, is_member: bool) -> _Fit:
    """The fit whose probability is as near to 1, or to 0, as the dtype of X allows."""
    log_odds = -np.log(np.finfo(X.dtype).tiny)
    return _Fit(np.zeros(X.shape[1], X.dtype), log_odds if is_member else -log_odds, 0)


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
