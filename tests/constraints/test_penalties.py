"""L1, GroupL2 and Prox, against scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import distance
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso, MultiTaskLasso

import bssm_jax as bssm

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 60)) + 0.8 * RNG.normal(size=(40, 1))
Y = X[:, :5] @ RNG.normal(size=(5, 3)) + 0.1 * RNG.normal(size=(40, 3))
EXACT = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**6}


def loss(w, y, alpha=None):
    return jnp.sum((jnp.asarray(X, w.dtype) @ w - y) ** 2) / 80


def lasso(alpha, y=Y[:, 0], **options):
    return Lasso(alpha, **EXACT, **options).fit(X, y).coef_


def soft(x, step, y, alpha):
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * alpha, 0)


GIVEN = bssm.Prox(lambda x, y, alpha: alpha * jnp.sum(jnp.abs(x)), soft)


def assert_fits(result, fit, tol):
    assert np.all(result.success)
    assert_array_equal(result.x == 0, np.broadcast_to(fit == 0, result.x.shape))
    assert_allclose(result.x, np.broadcast_to(fit, result.x.shape), atol=tol)


def test_the_lasso_path(dtype, tol):
    for alpha in 10.0, 0.5, 0.05, 0.005:
        for start in np.zeros(60), RNG.normal(size=60):
            result = bssm.minimize(loss, None, start, (Y[:, 0],), penalty=bssm.L1(alpha))
            fit = lasso(alpha)
            assert_fits(result, fit, tol)
            value = np.sum((X @ fit - Y[:, 0]) ** 2) / 80 + alpha * np.abs(fit).sum()
            assert_allclose(result.fun, value, rtol=1e-5)
            assert result.criticality < tol and result.nfev < 1000


@slow
@pytest.mark.parametrize("batch_size", [2, None])
def test_a_box_and_many_starts(batch_size):
    options = {"penalty": bssm.L1(0.05), "constraints": bssm.Box(0), "batch_size": batch_size}
    runs = bssm.multistart(loss, None, RNG.normal(size=(5, 60)), (Y[:, 0],), **options).runs
    assert_fits(runs, lasso(0.05, positive=True), 2e-4)


def test_groups(dtype, tol):
    for alpha in 20.0, 0.5, 0.05:
        result = bssm.minimize(loss, None, np.ones((60, 3)), (Y,), penalty=bssm.GroupL2(alpha))
        assert_fits(result, MultiTaskLasso(alpha, **EXACT).fit(X, Y).coef_.T, tol)
        assert result.nfev < 500


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=slow)])
def test_a_given_proximal_point(precision):
    with jax.enable_x64(precision == "float64"):
        result = bssm.minimize(loss, None, np.ones(60), (Y[:, 0], 0.05), penalty=GIVEN)
        assert_fits(result, lasso(0.05), 2e-4 if precision == "float32" else 1e-7)


@slow
def test_a_given_penalty_with_a_domain(dtype, tol):
    positive = bssm.Prox(
        lambda x, y: jnp.where(jnp.all(x >= 0), 0.05 * jnp.sum(x), jnp.inf),
        lambda x, step, y: jnp.maximum(x - 0.05 * step, 0),
    )
    result = bssm.minimize(loss, None, -np.ones(60), (Y[:, 0],), penalty=positive)
    assert_fits(result, lasso(0.05, positive=True), tol)


def mcp_part(x, target):
    """What MCP with α = 1 and γ = 3 takes off |x|."""
    return jnp.sum(jnp.where(jnp.abs(x) <= 3, x**2 / 6, jnp.abs(x) - 1.5))


@slow
@pytest.mark.parametrize("method", [bssm.BSSM(), bssm.BSSM.paper(0.5), bssm.DCA(), bssm.BDCA()])
def test_firm_thresholding(dtype, tol, method):
    target = np.array([0.5, -2, 4, -0.9, 1.2])
    options = {"penalty": bssm.L1(1.0), "method": method}
    result = bssm.minimize(distance, mcp_part, np.ones(5), (target,), **options)
    assert_fits(result, np.array([0, -1.5, 4, 0, 0.3]), tol)


@slow
def test_pytrees_in_a_solver_and_a_problem(dtype, tol):
    target = {"bias": 0.5, "rows": np.array([[3.0, 0.3], [4, 0.4]])}

    def g(x):
        return sum(distance(x[name], target[name]) for name in target)

    penalty = bssm.GroupL2({"bias": 0, "rows": [2.5, 1]}, axis=0)
    solver, start = bssm.Solver(g, None, penalty=penalty), {"bias": 0, "rows": np.ones((2, 2))}
    state = solver.init(start)
    while not state.done:
        state = solver.step(state)
    assert_allclose(state.x["rows"], [[1.5, 0], [2, 0]], rtol=tol)
    assert_allclose(state.x["bias"], 0.5, rtol=tol)

    problem = bssm.Problem(g, None, penalty=bssm.L1({"bias": 0, "rows": 1}))
    result = problem.minimize(start)
    assert_allclose(result.x["rows"], [[2, 0], [3, 0]], rtol=tol)
    assert_allclose([problem.value(result.x), result.fun], 6.125, rtol=tol)


@slow
@pytest.mark.parametrize("kind", ["l1", "given", "groups"])
def test_derivatives_in_the_weight_and_the_data(x64, kind):
    y = Y if kind == "groups" else Y[:, 0]
    peer, shape = (MultiTaskLasso if kind == "groups" else Lasso), (60, *y.shape[1:])

    def solution(both):
        alpha, stretch = both
        penalty = {"l1": bssm.L1(alpha), "groups": bssm.GroupL2(alpha), "given": GIVEN}[kind]
        result = bssm.minimize(loss, None, np.zeros(shape), (stretch * y, alpha), penalty=penalty)
        return jnp.append(result.x, result.fun)

    def reference(alpha, stretch):
        w = peer(alpha, **EXACT).fit(X, stretch * y).coef_.T
        norms = np.linalg.norm(w.reshape(60, -1), axis=1)
        return np.append(w, np.sum((X @ w - stretch * y) ** 2) / 80 + alpha * norms.sum())

    at = np.array([0.05, 1])
    slopes = [(reference(*at + step) - reference(*at - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    both_modes = jax.jit(lambda at: (jax.jacfwd(solution)(at), jax.jacrev(solution)(at)))
    for jacobian in both_modes(at):
        assert_allclose(jacobian.T, slopes, atol=1e-5)


@slow
def test_check_knows_a_wrong_proximal_point():
    def report(factor):
        penalty = bssm.Prox(GIVEN.value, lambda x, step, y, alpha: soft(x, step, y, factor * alpha))
        return bssm.check(loss, None, np.ones(60), (Y[:, 0], 0.05), penalty=penalty)

    assert report(1).ok
    assert [f.kind for f in report(0.5).findings] == ["not the proximal point"]


@pytest.mark.parametrize(
    ("options", "match"),
    [
        (lambda: {"penalty": 0.1}, "`penalty` must be"),
        (lambda: {"penalty": bssm.L1(-1)}, "`weight` has -1"),
        (lambda: {"penalty": bssm.L1([1, 2, 3])}, "`weight` has shape"),
        (lambda: {"penalty": bssm.GroupL2([1, 2, 3])}, "one weight for each group"),
        (lambda: {"penalty": bssm.GroupL2(1, axis=2)}, "`axis=2`"),
        (lambda: {"penalty": bssm.L1(1), "constraints": bssm.Simplex()}, "Nonlinear"),
        (lambda: {"penalty": bssm.GroupL2(1), "constraints": bssm.Box(0)}, "Nonlinear"),
        (lambda: {"penalty": bssm.Prox(jnp.abs, lambda x, t: x)}, "`value` must return a scalar"),
    ],
)
def test_bad_input(options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        bssm.minimize(jnp.sum, None, np.ones((2, 2)), **options())
