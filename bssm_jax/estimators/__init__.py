"""scikit-learn estimators for sparse linear models and clustering, from the `sklearn` extra."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        "bssm_jax.estimators needs scikit-learn 1.6 or later, from the `sklearn` extra of "
        'bssm_jax. Run `pip install "scikit-learn>=1.6"`, or `pip install ".[sklearn]"` in a clone.'
    ) from error

from bssm_jax.estimators._kmeans import KMeans
from bssm_jax.estimators._linear import SparseClassifier, SparseRegressor

__all__ = ["KMeans", "SparseClassifier", "SparseRegressor"]
