"""The scikit-learn estimators, against scikit-learn's own and against its checks."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn import cluster, datasets
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import check_estimator

from bssm_jax._base import lifetimes
from bssm_jax.estimators import KMeans, SparseClassifier, SparseRegressor, _fitting
from bssm_jax.problems import clustering
from bssm_jax.problems._shared import padding

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
slow = pytest.mark.slow
FRAME, TARGET = datasets.load_diabetes(return_X_y=True, as_frame=True, scaled=False)
IRIS = datasets.load_iris()
TIGHT = {"tol": 1e-14, "max_iter": 10**6}


def logistic_lasso(alpha, rows):
    options = {"l1_ratio": 1, "solver": "saga", "tol": 1e-9, "max_iter": 10**5, "random_state": 0}
    return LogisticRegression(C=1 / (alpha * rows), **options)


@slow
@pytest.mark.filterwarnings("ignore:Only . of the . clusters", "ignore:Skipping check")
@pytest.mark.parametrize(
    "estimator",
    [
        SparseRegressor(),
        SparseRegressor(positive=True),
        SparseClassifier(),
        SparseClassifier(positive=True),
        KMeans(2, n_init=2, rounds=0),
    ],
    ids=repr,
)
def test_scikit_learns_checks(estimator, monkeypatch):
    # The checks use many small shapes. With coarser padding they share a few programs.
    monkeypatch.setattr(padding, "size", lambda count, *_, **__: -(-count // 320) * 320)
    reason = "The seeds are drawn from the rows, as in scikit-learn's KMeans."
    allowed = {"check_sample_weight_equivalence_on_dense_data": reason}
    check_estimator(
        estimator, expected_failed_checks=allowed if isinstance(estimator, KMeans) else None
    )


def test_the_lasso_in_raw_units(dtype):
    """JAX's default is the other precision, and stays so."""
    X, weights = FRAME.astype(dtype), np.arange(len(FRAME)) % 4
    with jax.enable_x64(dtype == np.float32):
        model = SparseRegressor(5.0, penalty="l1").fit(X, TARGET, sample_weight=weights)
        assert jax.enable_x64.value == (dtype == np.float32)
    peer = Lasso(5.0, **TIGHT).fit(FRAME, TARGET, sample_weight=weights)
    assert type(model.coef_) is np.ndarray and model.n_iter_ > 0
    assert model.coef_.dtype == model.intercept_.dtype == model.predict(X).dtype == dtype
    assert_array_equal(model.feature_names_in_, FRAME.columns)
    assert_array_equal(model.coef_ == 0, peer.coef_ == 0)
    assert_allclose(model.predict(X), peer.predict(FRAME), rtol=1e-3 if dtype == "f4" else 1e-6)


@slow
def test_a_search_scores_as_the_lasso_does(dtype):
    grid = {"alpha": np.geomspace(0.01, 100, 7)}
    ours = GridSearchCV(SparseRegressor(penalty="l1"), grid).fit(FRAME.astype(dtype), TARGET)
    theirs = GridSearchCV(Lasso(**TIGHT), grid).fit(FRAME, TARGET)
    assert_allclose(*(s.cv_results_["mean_test_score"] for s in (ours, theirs)), atol=1e-4)


@slow
@pytest.mark.parametrize(
    ("dtype", "convert"), [("float32", np.asarray), ("float64", scipy.sparse.csc_matrix)]
)
def test_the_logistic_lasso(dtype, convert):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X = scale(X)

    def objective(model):
        coef = model.coef_[0].astype(float)
        margins = (2 * y - 1) * (X @ coef + model.intercept_)
        return np.mean(np.logaddexp(0, -margins)) + 0.01 * np.abs(coef).sum()

    model = SparseClassifier(penalty="l1").fit(convert(X.astype(dtype)), y)
    assert_allclose(objective(model), objective(logistic_lasso(0.01, len(y)).fit(X, y)), rtol=1e-5)


@slow
def test_each_class_is_fitted_against_the_rest(compilations):
    X, names = scale(IRIS.data), IRIS.target_names[IRIS.target]
    SparseClassifier(penalty="l1").fit(X, IRIS.target == 1)
    compilations.clear()
    model = SparseClassifier(0.02, penalty="l1").fit(X, names)
    assert not compilations
    peer = OneVsRestClassifier(logistic_lasso(0.02, len(X))).fit(X, names)
    assert_array_equal(model.predict(X), peer.predict(X))
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-5)
    assert_allclose(model.predict_proba(1e4 * X).sum(axis=1), 1)
    without = clone(model).fit(X, names, sample_weight=names != "setosa")
    assert_array_equal(without.classes_, IRIS.target_names)
    pair = clone(model).fit(X[50:], names[50:])
    assert_allclose(without.predict_proba(X), np.c_[0 * X[:, 0], pair.predict_proba(X)], atol=1e-5)
    rare = np.arange(len(X)) == 0  # Some of the bags miss this row.
    bags = BaggingClassifier(model, 6, random_state=0).fit(X, rare)
    assert any(not fit.coef_.any() and fit.intercept_ < -50 for fit in bags.estimators_)
    assert_allclose(bags.predict_proba(X).sum(axis=1), 1)


def test_every_feature_that_was_kept_is_selected():
    X = scale(FRAME)
    model = SparseRegressor(0.01, penalty="mcp")
    selector = SelectFromModel(model).fit(X, X[:, :3] @ [10, 1, 0.5])
    assert selector.get_support(indices=True).tolist() == [0, 1, 2]
    assert list(make_pipeline(model).named_steps) == ["sparseregressor"]


@slow
def test_signs_and_factors_are_those_of_the_lasso():
    """A factor acts as the inverse of a column's scale."""
    factors = np.linspace(0.2, 3, 10)
    model = SparseRegressor(5.0, penalty="l1", positive=True, penalty_factor=factors.tolist())
    peer = Lasso(5.0, positive=True, **TIGHT).fit(FRAME / factors, TARGET)
    assert_allclose(clone(model).fit(FRAME, TARGET).coef_, peer.coef_ / factors, atol=1e-5)


def test_a_device_without_float64_fits_in_float32(monkeypatch):
    monkeypatch.setattr(_fitting, "_platform", lambda: "tpu")
    with _fitting.precision_of(np.zeros(1, np.float64)):
        assert not jax.enable_x64.value


def test_the_programs_of_old_shapes_are_dropped(compilations):
    double = lifetimes.jit()(lambda x: 2 * x)

    def compiles(key):
        compilations.clear()
        with lifetimes.while_recent(key):
            double(np.float32(1))
        return bool(compilations)

    assert compiles("first") and not compiles("first")
    assert all(map(compiles, range(lifetimes._RECENT_GROUPS)))
    assert not compiles(0) and compiles("first")


def test_seeds_take_no_sum_in_an_open_order_on_a_gpu():
    def seeds(points):
        return clustering(points, 3).sample(jax.random.key(0), 2)

    points = jax.ShapeDtypeStruct((5000, 2), np.float32)
    program = jax.export.export(jax.jit(seeds), platforms=["cuda"])(points)
    assert "stablehlo.scatter" not in program.mlir_module()


@slow
@pytest.mark.parametrize(("dtype", "k"), [("float64", 10), ("float32", 50)])
def test_kmeans_on_digits(dtype, k):
    X = datasets.load_digits().data.astype(dtype)
    model = KMeans(k, random_state=0).fit(X)
    assert model.inertia_ <= cluster.KMeans(k, n_init=10, random_state=0).fit(X).inertia_
    assert model.cluster_centers_.dtype == dtype


def test_kmeans_with_weights_far_from_the_origin():
    X, weights = 1e6 + np.array([[0], [4], [20], [24]], "f4"), [3, 1, 1, 1]
    model = KMeans(2, n_init=2, rounds=0, random_state=0).fit(X, sample_weight=weights)
    assert_array_equal(model.cluster_centers_[model.labels_].ravel() - 1e6, [1, 1, 22, 22])
    assert model.inertia_ == -model.score(X, sample_weight=weights) == 20
    assert_allclose(model.transform(X), cdist(X, model.cluster_centers_))
    with pytest.warns(ConvergenceWarning, match="Only 1 of the 2"):
        model.fit(0 * X)


@slow
@pytest.mark.parametrize(
    ("model", "changes", "convert"),
    [
        (SparseRegressor(), {"alpha": 0.3, "gamma": 2}, np.asarray),
        (SparseRegressor(), {"alpha": np.float32(2), "gamma": 5.0}, scipy.sparse.csr_array),
        (KMeans(3), {"random_state": 1, "rounds": 2}, np.asarray),
    ],
    ids=["dense", "sparse", "kmeans"],
)
def test_new_parameters_folds_and_predictions_compile_nothing(
    compilations, model, changes, convert
):
    X, y = scale(FRAME), TARGET.to_numpy()
    model.fit(convert(X[:354]), y[:354])
    compilations.clear()
    model = clone(model).set_params(**changes).fit(convert(X[-353:]), y[-353:], np.arange(1, 354))
    loaded = pickle.loads(pickle.dumps(model))
    assert_array_equal(loaded.predict(convert(X[:7])), model.predict(convert(X[:7])))
    assert b"jax.Array" not in pickle.dumps(model) and not compilations


@slow
def test_a_fold_with_a_column_fewer_compiles_nothing(compilations):
    SparseRegressor().fit(FRAME[:354], TARGET[:354])
    compilations.clear()
    assert SparseRegressor().fit(FRAME.iloc[:354, 1:], TARGET[:354]).coef_.shape == (9,)
    assert not compilations


@slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_in_parallel(backend):
    for model in SparseRegressor(penalty="l1"), KMeans(3, random_state=0):
        expected = cross_val_score(model, FRAME, TARGET)
        with parallel_config(backend):
            assert_allclose(cross_val_score(model, FRAME, TARGET, n_jobs=2), expected, rtol=1e-9)


def test_the_order_of_the_rows_changes_no_digit():
    X, y = FRAME.astype("f4"), TARGET
    fits = [SparseRegressor(penalty="l1").fit(X[::step], y[::step]).coef_ for step in (1, -1)]
    assert_array_equal(*fits)


def test_a_failed_run_warns():
    with pytest.warns(ConvergenceWarning, match="NON_FINITE.*NaN or infinite"):
        SparseRegressor(penalty="l1").fit(FRAME[:332].astype("f4"), 1e30 * TARGET[:332])


@pytest.mark.parametrize(
    ("model", "error", "match"),
    [
        (SparseRegressor(-1), ValueError, "alpha"),
        (SparseRegressor(np.nan), ValueError, "alpha"),
        (SparseRegressor("big"), TypeError, "alpha"),
        (SparseRegressor(penalty="l2"), ValueError, "penalty"),
        (SparseRegressor(fit_intercept="yes"), TypeError, "fit_intercept"),
        (SparseClassifier(penalty="scad", gamma=1), ValueError, "gamma"),
        (SparseRegressor(positive="yes"), TypeError, "positive"),
        (SparseRegressor(penalty_factor=[1, 1]), ValueError, "penalty_factor.*3 columns"),
        (SparseClassifier(penalty_factor=[1, -1, 1]), ValueError, "penalty_factor"),
        (KMeans(0), ValueError, "n_clusters"),
        (KMeans(4), ValueError, "n_samples=3"),
        (KMeans(2, n_init="many"), ValueError, "n_init"),
        (KMeans(2, rounds=1.5), TypeError, "rounds"),
    ],
)
def test_bad_parameters_are_refused_at_fit(model, error, match):
    with pytest.raises(error, match=match):
        model.fit(np.eye(3), [0, 1, 1])
    with pytest.raises(NotFittedError):
        model.predict(np.eye(3))


@pytest.mark.parametrize("model", [SparseRegressor(), SparseClassifier(), KMeans(2)], ids=repr)
def test_bad_data_are_refused(model):
    for weights in [1, -1, 1], [1, np.nan, 1], [0, 0, 0], [1, 1]:
        with pytest.raises(ValueError, match="sample_weight"):
            model.fit(np.eye(3), [0, 1, 1], weights)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(pd.DataFrame({"a": [1, None, 3]}), [0, 1, 1])


def test_scikit_learn_is_optional():
    code = (
        "import sys, bssm_jax; assert 'sklearn' not in sys.modules; "
        "sys.modules['sklearn'] = None; import bssm_jax.estimators"
    )
    errors = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert 'pip install "scikit-learn>=1.6"' in errors
