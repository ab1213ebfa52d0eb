"""Results that earlier versions pickled still load, as whole pytrees."""

import pickle
from pathlib import Path

import jax
import numpy as np
from sklearn.base import clone

import bssm_jax as bssm


def test_released_pickles_load():
    """They hold two runs on ‖x − 1‖², from (0, 3) and (2, 2), with `history="iterates"`."""
    saved = pickle.loads((Path(__file__).parent / "results-0.1.0.pickle").read_bytes())
    for loaded in (saved, jax.tree.map(np.asarray, saved), pickle.loads(pickle.dumps(saved))):
        result, many, history = loaded["result"], loaded["many"], loaded["history"]
        assert isinstance(history, bssm.History) and history.x.shape == (5, 2)
        assert result.success and "CONVERGED" in repr(many)
        np.testing.assert_allclose(many.runs.x, 1, atol=1e-5)
        np.testing.assert_array_equal(many.runs.history.fun[:, 0], [5, 2])
        for run in (result, many.runs):
            assert (run.aux, run.violation, run.multipliers) == (None, None, None)


def test_pickles_of_the_second_release_load():
    """They hold the point of the unit circle nearest to (3, 4), and a sparse regression."""
    saved = pickle.loads((Path(__file__).parent / "results-0.2.0.pickle").read_bytes())
    result, many, fit = (
        jax.tree.map(np.asarray, saved[name]) for name in ("result", "many", "fit")
    )
    assert result.success and many.runs.success.all() and result.history.fun[0] == 10
    np.testing.assert_allclose([*result.x, *result.multipliers], [0.6, 0.8, 2], atol=1e-3)
    np.testing.assert_allclose(fit.x.coef, [2], atol=1e-3)


def test_results_of_the_third_release_load():
    """They hold the point of the disc ‖x‖² ≤ 2 that is nearest to (3, 4) in ℓ1, and 2x as aux."""
    saved = pickle.loads((Path(__file__).parent / "results-0.3.0.pickle").read_bytes())
    many = jax.tree.map(np.asarray, saved["many"])
    assert many.runs.success.all() and saved["history"].fun[0] == 7
    for result in (jax.tree.map(np.asarray, saved["result"]), many.best):
        assert "CONVERGED" in repr(result) and result.violation < 1e-4
        found = [*result.x, *result.aux["twice"], *result.multipliers]
        np.testing.assert_allclose(found, [1, 1, 2, 2, 0.5], atol=1e-3)


def test_estimators_of_the_third_release_predict_and_clone():
    """They were fitted to 2x₀ + 1, to the sign of x₁, and to blobs at (0, 0) and (10, 10)."""
    saved = pickle.loads((Path(__file__).parent / "results-0.3.0.pickle").read_bytes())
    X = np.array([[1.0, 2, 0], [-1, -2, 5]])
    np.testing.assert_allclose(saved["regressor"].predict(X), [3, -1], atol=1e-3)
    assert saved["classifier"].predict(X).tolist() == ["up", "down"]
    kmeans, near = saved["kmeans"], np.array([[1.0, 0], [9, 9]])
    centres = kmeans.cluster_centers_[kmeans.predict(near)]
    np.testing.assert_allclose(centres, [[0, 0], [10, 10]], atol=0.1)
    for name in ("regressor", "classifier", "kmeans"):
        assert clone(saved[name]).get_params() == saved[name].get_params()
    refitted = saved["regressor"].set_params(alpha=1e-3).fit(X[:, :1], [5, -3])
    np.testing.assert_allclose([*refitted.coef_, refitted.intercept_], [4, 1], atol=1e-2)
