"""`sparse_regression`, against scikit-learn and the penalties' own thresholding rules."""

import dataclasses
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal
from regression import correlated, objective
from sklearn.linear_model import Lasso, LogisticRegression

import bssm_jax as bssm
from bssm_jax.problems import sparse_regression

slow = pytest.mark.slow
X, Y = correlated(120, 300, 0.6, 8)


def lasso(X, y, alpha, **options):
    return Lasso(alpha, tol=1e-14, max_iter=10**6, **options).fit(X, y)


def test_the_lasso_on_awkward_columns(dtype, tol):
    rng = np.random.default_rng(0)
    data = X * 10 ** rng.uniform(-1, 1, 300) + rng.uniform(-20, 20, 300)
    data[:, :2] = 0, 0.1
    for alpha in 1e3, 1.0, 0.1:
        result = sparse_regression(pd.DataFrame(data), Y, alpha, penalty="l1").minimize()
        fit = lasso(data, Y, alpha)
        assert result.success
        assert_array_equal(result.x.coef == 0, fit.coef_ == 0)
        assert_allclose(result.x.coef, fit.coef_, atol=10 * tol)
        assert_allclose(result.x.intercept, fit.intercept_, atol=100 * tol)


@slow
@pytest.mark.parametrize("intercept", [True, False])
def test_sparse_data(dtype, tol, intercept):
    data = scipy.sparse.csr_array(np.where(X > 1, X, 0))
    result = sparse_regression(data, Y, 0.05, penalty="l1", intercept=intercept).minimize()
    fit = lasso(data.toarray(), Y, 0.05, fit_intercept=intercept)
    assert result.success
    assert_allclose(np.append(*result.x), np.append(fit.coef_, fit.intercept_), atol=10 * tol)


def in_halves(data):
    """Each entry twice, with half of its value."""
    rows, columns = np.tile(np.nonzero(data), 2)
    return scipy.sparse.coo_array((data[rows, columns] / 2, (rows, columns)), data.shape)


def as_bcoo(data):
    halves = in_halves(data)
    return sparse.BCOO((halves.data, np.column_stack(halves.coords)), shape=data.shape)


@pytest.mark.parametrize(
    "convert", [scipy.sparse.csr_array, in_halves, pytest.param(as_bcoo, marks=slow)]
)
def test_a_sparse_column_of_timestamps(dtype, convert):
    z = np.random.default_rng(0).normal(size=(200, 3))
    data = np.column_stack([1.7e9 + 1e6 * z[:, 0], z[:, 1], z[:, 2] > 1]).astype(dtype)
    y, exact = z[:, 0] + z[:, 1], data.astype(float)
    problem = sparse_regression(convert(data), y, 0.01, penalty="l1")
    result, fit = problem.minimize(), Lasso(0.01, tol=1e-7).fit(exact, y)
    least = np.mean((fit.predict(exact) - y) ** 2) / 2 + 0.01 * np.abs(fit.coef_).sum()
    assert result.success
    assert_allclose(result.fun, least, rtol=1e-5)
    assert_allclose(result.x.coef, fit.coef_, rtol=1e-3)
    assert_allclose(problem.args[0].spreads, exact.std(axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    "convert", [np.asarray, jnp.asarray, pytest.param(scipy.sparse.csr_array, marks=slow)]
)
def test_weights_count_as_repeated_rows(dtype, tol, convert):
    counts, data, y = np.arange(120) % 4, X + 3, Y.copy()
    data[0], y[0] = 1e20, -1e25  # in a row of weight 0
    result = sparse_regression(convert(data), y, 0.1, penalty="l1", weights=7 * counts).minimize()
    fit = lasso(data.repeat(counts, axis=0), y.repeat(counts), 0.1)
    assert result.success
    assert_allclose(result.x.coef, fit.coef_, atol=10 * tol)
    assert_allclose(result.x.intercept, fit.intercept_, atol=100 * tol)


@slow
def test_differentiable_in_the_weights(x64):
    def first(weights):
        problem = sparse_regression(X[:, :5], Y, 0.01, penalty="l1", weights=weights)
        return problem.minimize().x.coef[0]

    weights, change = 1.0 + np.arange(120) % 3, 1e-5 * np.cos(np.arange(120))
    ends = [
        Lasso(0.01, tol=1e-14).fit(X[:, :5], Y, weights + sign * change).coef_[0]
        for sign in (-1, 1)
    ]
    assert_allclose(jax.jit(jax.grad(first))(weights) @ change, (ends[1] - ends[0]) / 2, rtol=1e-4)


def test_the_named_tuple_of_an_old_pickle_loads():
    assert pickle.loads(b"cbssm_jax.problems._linear_model\nCoefficients\n.")._fields == (
        "coef",
        "intercept",
    )


@slow
def test_logistic_labels(dtype, tol):
    options = {"C": 1 / (120 * 0.05), "l1_ratio": 1, "solver": "saga", "tol": 1e-12}
    fit = LogisticRegression(**options, max_iter=10**5).fit(X[:, :40], Y > 0)
    for labels in Y > 0, (Y > 0).astype(int), np.sign(Y):
        result = sparse_regression(
            X[:, :40], labels, 0.05, penalty="l1", loss="logistic"
        ).minimize()
        assert result.success
        assert_allclose(np.append(*result.x), np.append(fit.coef_, fit.intercept_), atol=10 * tol)


@slow
def test_mcp_finds_the_support_and_a_duplicate_changes_nothing(dtype):
    coef = np.zeros(300)
    coef[[5, 90, 200]] = 2, -3, 1.5
    data = X.copy()
    data[:, 250] = data[:, 90]
    problem = sparse_regression(data, X @ coef + 7, 0.1)
    result = problem.minimize()
    assert result.success and np.count_nonzero(result.x.coef) == 3
    least = objective(data, X @ coef + 7, 0.1, coef, 7)
    assert_allclose([result.fun, problem.value(result.x)], least, rtol=1e-4)
    assert problem.multistart(jax.random.key(0), 2).runs.success.all()


def by_cvxpy(loss, data, y, alpha, factors, positive):
    coef, intercept = cp.Variable(data.shape[1], nonneg=positive), cp.Variable()
    fitted = data @ coef + intercept
    terms = (fitted - y) ** 2 / 2 if loss == "squared" else cp.exp(fitted) - cp.multiply(y, fitted)
    problem = cp.Problem(cp.Minimize(cp.mean(terms) + alpha * factors @ cp.abs(coef)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return np.append(coef.value, intercept.value), problem.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("loss", "positive"), [("poisson", False), pytest.param("squared", True, marks=slow)]
)
def test_factors_signs_and_counts(dtype, loss, positive):
    rng, data = np.random.default_rng(0), X.copy()
    data[:, 7], data[:, 9] = -data[:, 6], data[:, 8]
    factors = rng.uniform(0.5, 2, 300)
    factors[[3, 100]], factors[6:8] = 0, 1
    signal = data[:, [7, 8, 50]] @ [0.6, 0.4, -0.5]
    y = rng.poisson(np.exp(1 + signal)) if loss == "poisson" else signal + 0.3 * Y
    options = {"penalty": "l1", "loss": loss, "positive": positive, "penalty_factor": factors}
    result = sparse_regression(data, y, 0.2, **options).minimize()
    expected, least = by_cvxpy(loss, data, y, 0.2, factors, positive)
    assert result.success and result.criticality < 1e-3 and (result.x.coef.min() >= 0) == positive
    assert_allclose(result.fun, least, rtol=1e-5)
    fits = (data @ x[:-1] + x[-1] for x in (np.append(*result.x), expected))
    assert_allclose(*fits, atol=1e-3 if dtype == np.float32 else 1e-5)


@slow
def test_a_problem_that_was_changed_is_solved_as_it_stands():
    problem = sparse_regression(X[:, :5], Y, 0.01, penalty="l1", intercept=False)
    result = dataclasses.replace(problem, constraints=bssm.Box(0)).minimize()
    fit = lasso(X[:, :5], Y, 0.01, positive=True, fit_intercept=False)
    assert_allclose(result.x.coef, fit.coef_, atol=1e-4)


SHAPES = {
    "mcp": lambda t: np.where(t < 3, t - t**2 / 6, 1.5),
    "scad": lambda t: np.where(
        t < 1, t, (7.4 * np.minimum(t, 3.7) - np.minimum(t, 3.7) ** 2 - 1) / 5.4
    ),
    "log": np.log1p,
    "capped_l1": lambda t: np.minimum(t, 1),
}


@slow
@pytest.mark.parametrize("penalty", [*SHAPES, "l1-l2"])
def test_orthogonal_columns_are_thresholded(penalty):
    target = np.array([0.3, -0.9, 1.4, 2.5, -5])
    factors = np.ones(5) if penalty == "l1-l2" else np.array([0, 0.5, 1, 0.8, 1])
    options = {"penalty": penalty, "intercept": False, "penalty_factor": factors}
    problem = sparse_regression(5**0.5 * np.eye(5), 5**0.5 * target, 1, **options)
    if penalty == "l1-l2":  # Lou and Yan (2018)
        soft = np.sign(target) * np.maximum(abs(target) - 1, 0)
        expected = soft * (1 + 1 / np.linalg.norm(soft))
    else:
        grid = np.linspace(-6, 6, 120_001)
        penalties = factors[:, None] * SHAPES[penalty](abs(grid))
        expected = grid[np.argmin((grid - target[:, None]) ** 2 / 2 + penalties, 1)]
    assert_allclose(problem.minimize().x.coef, expected, atol=2e-4)


@slow
def test_alpha_is_tuned_by_gradient(x64):
    def held_out(alpha):
        coef, intercept = sparse_regression(X[:80], Y[:80], alpha, penalty="l1").minimize().x
        return jnp.mean((X[80:] @ coef + intercept - Y[80:]) ** 2)

    ends = [
        np.mean((lasso(X[:80], Y[:80], a).predict(X[80:]) - Y[80:]) ** 2)
        for a in (0.09999, 0.10001)
    ]
    assert_allclose(jax.jit(jax.grad(held_out))(0.1), (ends[1] - ends[0]) / 2e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"X": [[1, 2], [np.nan, 4]]}, "row 1, column 0"),
        ({"X": scipy.sparse.csr_array([[1, np.nan], [3, 4]])}, "row 0, column 1"),
        ({"y": [1, 2, 3]}, "`y` has shape"),
        ({"y": [1, 2], "loss": "logistic"}, "Labels must be"),
        ({"y": [1, 1], "loss": "logistic"}, "one class"),
        ({"weights": [1, 0], "loss": "logistic"}, "one class"),
        ({"weights": [1, -1]}, "`weights` has -1 in row 1"),
        ({"alpha": -1}, "`alpha`"),
        ({"penalty": "scad", "gamma": 1}, "`gamma`"),
        ({"penalty": "ridge"}, "`penalty`"),
        ({"y": [1, -2], "loss": "poisson"}, "`y` has -2 in row 1.*negative"),
        ({"y": [0, 0], "loss": "poisson"}, "Every count"),
        ({"penalty_factor": [1, 1, 1]}, "`penalty_factor` has shape.*2 columns"),
        ({"penalty_factor": [1, -1]}, "`penalty_factor` has -1"),
        ({"penalty_factor": [np.inf, 1]}, "`penalty_factor` has inf"),
        ({"positive": "yes"}, "`positive`"),
    ],
)
def test_bad_input(changes, match):
    with pytest.raises(ValueError, match=match):
        sparse_regression(**{"X": np.eye(2), "y": [0, 1], "alpha": 0.1} | changes)
