"""k-means as a scikit-learn estimator."""

import numbers
import warnings
from typing import Any, Self

import jax
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state, check_scalar, gen_batches
from sklearn.utils.validation import check_is_fitted, validate_data

from bssm_jax._base import lifetimes
from bssm_jax.estimators._fitting import DTYPES, fetched, precision_of, sample_weights
from bssm_jax.problems import clustering

_BLOCK = 2**20  # distances that are held at a time, where only the least are wanted


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means by `bssm.problems.clustering`: seedings, and then rounds that swap centres.

    >>> from bssm_jax.estimators import KMeans
    >>> print(KMeans(2, random_state=0).fit([[0, 0], [0, 1], [9, 0], [9, 1]]).inertia_)
    1.0

    Args:
        n_clusters: The number of centres.
        n_init: The number of seedings by greedy k-means++. "auto" is 8, or 4 on over 50,000 rows.
        rounds: How many times to perturb the best centres and run again from `n_init` starts.
            "auto" is 12, or 2 on over 50,000 rows.
        random_state: None, a seed or a `RandomState`, as elsewhere in scikit-learn.

    Attributes:
        cluster_centers_: The centres, of shape (n_clusters, n_features).
        labels_: The nearest centre of each row.
        inertia_: The weighted sum of the squared distances to those centres.
        n_iter_: The steps of the run that found the centres.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        n_init: int | str = "auto",
        rounds: int | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_init = n_init
        self.rounds = rounds
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centres. y is ignored."""
        k = check_scalar(self.n_clusters, "n_clusters", numbers.Integral, min_val=1)
        wanted = _count("n_init", self.n_init, 1), _count("rounds", self.rounds, 0)
        seed = check_random_state(self.random_state).randint(np.iinfo(np.int32).max)
        X = validate_data(self, X, dtype=DTYPES)
        weights = sample_weights(sample_weight, len(X))
        if len(X) < k:
            raise ValueError(f"n_samples={len(X)} should be >= n_clusters={k}.")
        with precision_of(X):
            problem = clustering(X, k, weights / weights.max())
            pairs = zip(wanted, problem._effort(), strict=True)
            starts, rounds = (own if count is None else count for count, own in pairs)
            shape = problem._rows(len(X)), X.shape[1]
            with lifetimes.while_recent((shape, X.dtype, k, starts)):
                best = problem.multistart(jax.random.key(seed), starts, rounds=rounds).best
            best = fetched(best, "KMeans")
        self.cluster_centers_ = best.x.astype(X.dtype, copy=False)
        self.n_iter_, self._n_features_out = int(best.nit), k
        self.labels_, squares = self._nearest(X)
        self.inertia_ = float(weights @ squares)
        if (found := len(np.unique(self.labels_))) < k:
            warnings.warn(
                f"Only {found} of the {k} clusters have a row. X may have too few distinct rows.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The index of each row's nearest centre."""
        return self._nearest(self._checked(X))[0]

    def transform(self, X: Any) -> np.ndarray:
        """The distance from each row to each centre."""
        X = self._checked(X)
        return cdist(X, self.cluster_centers_).astype(X.dtype, copy=False)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the inertia of X, so that higher is better. y is ignored."""
        squares = self._nearest(self._checked(X))[1]
        return -float(sample_weights(sample_weight, len(squares)) @ squares)

    def _checked(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "cluster_centers_")
        return validate_data(self, X, dtype=DTYPES, reset=False)

    def _nearest(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Labels and squared distances, from differences, which keep their digits far from 0."""
        labels, least = np.empty(len(X), np.int32), np.empty(len(X))
        for rows in gen_batches(len(X), max(1, _BLOCK // len(self.cluster_centers_))):
            squares = cdist(X[rows], self.cluster_centers_, "sqeuclidean")
            labels[rows], least[rows] = squares.argmin(axis=1), squares.min(axis=1)
        return labels, least

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _count(name: str, value: Any, least: int) -> int | None:
    """An integer, or None for "auto"."""
    if not isinstance(value, str):
        return check_scalar(value, name, numbers.Integral, min_val=least)
    if value != "auto":
        raise ValueError(f'`{name}` must be an integer or "auto", but got {value!r}.')
    return None
