"""The paper's algorithms and examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import CAPITALS, convex_matrix, paper_iterates, quadratic, solve_qp
from numpy.testing import assert_allclose

import bssm_jax as bssm

KEY = jax.random.key(0)
PAPER_RULE = {"atol": 1e-7, "rtol": 0}


def test_algorithm_1_step_for_step(x64):
    problem, x0 = bssm.problems.ex2(6), np.random.default_rng(0).uniform(-10, 10, 6)

    def phi(x):
        return x @ x - np.abs(np.diff(x)).sum()

    def gradient(x):
        return 2 * x + np.diff(np.sign(np.diff(x)), prepend=0, append=0)

    options = {"method": bssm.BSSM.paper(0.33), "max_steps": 7, "history": "iterates"}
    expected = paper_iterates(phi, gradient, x0, 0.33, 7)
    assert_allclose(problem.minimize(x0, **options).history.x, expected, atol=1e-12)
    no_rows = bssm.Polyhedron(np.zeros((0, 6)), np.zeros(0))
    assert_allclose(
        problem.minimize(x0, constraints=no_rows, **options).history.x, expected, atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, np.array([1.0, 2, 4, 3])])
def test_algorithm_2_step_for_step(x64, weights):
    method = bssm.BSSM.paper(0.03)
    if weights is not None:
        parts = {"scaling": bssm.scaling.Diagonal(weights), "boost": bssm.boost.Armijo()}
        method = bssm.BSSM(beta=0.03, backtrack=False, probe=False, **parts)
    boosts = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        Q, q, A, b = (
            convex_matrix(rng, 4, 5),
            8 * rng.normal(size=4),
            rng.normal(size=(7, 4)),
            np.ones(7),
        )
        H = None if weights is None else np.diag(weights)
        expected = paper_iterates(
            lambda x, Q=Q, q=q: quadratic(x, Q, q),
            lambda x, Q=Q, q=q: Q @ x + q,
            np.zeros(4),
            0.03,
            10,
            A,
            b,
            H,
        )
        options = {"method": method, "max_steps": 10, "history": "iterates"}
        result = bssm.minimize(
            quadratic, None, np.zeros(4), (Q, q), constraints=bssm.Polyhedron(A, b), **options
        )
        assert_allclose(result.history.x[: result.nit + 1], expected[: result.nit + 1], atol=1e-9)
        assert_allclose(result.x, expected[-1], atol=1e-9)
        boosts += result.history.boost.tolist()
    assert {0, 0.8} < set(boosts)  # so the test saw refused, full and capped boosts


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 10, 50, 100])
def test_ex1_with_the_papers_settings(x64, n):
    runs = bssm.problems.ex1(n).multistart(KEY, 100, method=bssm.BSSM.paper(0.3), **PAPER_RULE).runs
    assert runs.success.all() and runs.nit.max() <= 10
    assert_allclose(runs.fun, -n, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 10, 50, 100, 1000])
def test_ex1_by_default(dtype, n):
    problem = bssm.problems.ex1(n)
    starts = problem.sample(KEY, 101).at[0].set(0)
    runs = bssm.multistart(problem.g, problem.h, starts).runs
    assert runs.success.all()
    assert_allclose(runs.fun, -n, rtol=1e-5)


@pytest.mark.slow
def test_ex1_by_default_with_given_tolerances(x64):
    for atol in (1e-4, 1e-7, 1e-10):
        runs = bssm.problems.ex1(100).multistart(KEY, 200, atol=atol, rtol=0).runs
        assert_allclose(runs.fun, -100, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [bssm.BSSM(), bssm.BSSM.paper(0.33)], ids=["default", "paper"])
def test_ex2(dtype, method):
    many = bssm.problems.ex2(10).multistart(KEY, 100, method=method)
    assert many.runs.success.all()
    assert_allclose(many.best.fun, 1.5 - 10, rtol=1e-5)


@pytest.mark.slow
def test_ridges(dtype, tol):
    problem = bssm.problems.ridges()
    pieces = [
        scipy.optimize.minimize(
            lambda x, w=w: np.logaddexp(x[0] + np.log(0.2), x[1]) + x @ x - x @ w, [0, 0], tol=1e-12
        )
        for w in [(2, 0), (-2, 0), (0, 2), (0, -2), (2, -2), (-2, 2)]
    ]
    expected = min(pieces, key=lambda piece: piece.fun)
    best = problem.multistart(KEY, 32).best
    assert_allclose(problem.minimum, expected.fun, rtol=1e-12)
    assert_allclose(best.x, expected.x, atol=max(tol, 1e-6))


@pytest.mark.slow
def test_capitals_with_a_beta_above_the_bound(x64):
    problem = bssm.problems.fermat_weber(CAPITALS, squared=True)
    starts = np.random.default_rng(0).uniform([-67, -30], [-33, 0], (10, 2))
    runs = bssm.multistart(
        problem.g, problem.h, starts, problem.args, method=bssm.BSSM.paper(0.02), **PAPER_RULE
    ).runs
    assert runs.success.all() and runs.nfev.max() < 200
    assert_allclose(runs.x, np.tile([-46.66666, -12.07407], (10, 1)), atol=1e-5)


@pytest.mark.slow
def test_capitals_in_each_precision(dtype):
    start = [-60.0, -25.0]
    squared = bssm.problems.fermat_weber(CAPITALS, squared=True).minimize(
        start, method=bssm.BSSM.paper(0.02)
    )
    plain = bssm.problems.fermat_weber(CAPITALS).minimize(start)
    assert squared.success and plain.success
    assert_allclose(squared.x, [-46.66666, -12.07407], atol=1e-4)
    assert_allclose(plain.x, [-45.963064, -12.746621], atol=1e-4)


@pytest.mark.slow
def test_geometric_convergence_on_a_quadratic(x64):
    rng = np.random.default_rng(1)
    Q, q = convex_matrix(rng, 8, 20), 5 * rng.normal(size=8)
    problem = bssm.problems.quadratic(Q, q, bssm.Box(-1, 1))
    options = {"method": bssm.BSSM.paper(1 / 21), "max_steps": 300, "history": "iterates"}
    result = problem.minimize(jnp.zeros(8), atol=1e-9, rtol=0, **options)
    expected = solve_qp(Q, q, np.eye(8), -np.ones(8), np.ones(8))
    errors = np.linalg.norm(result.history.x[: result.nit + 1] - expected, axis=1)
    # The projected gradient map contracts by 1 − β·λ_min(Q), and the boost only helps.
    assert result.success and errors[-1] < 1e-7
    assert np.all(errors <= errors[0] * (1 - 1 / 21) ** np.arange(len(errors)) * (1 + 1e-9))
