"""Convex kinks by the default call, against Clarabel and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import distance
from numpy.testing import assert_allclose
from scipy.spatial import Voronoi
from scores import kinked
from scores.kinked import clarabel, linear_data

import bssm_jax as bssm
from bssm_jax import Status

slow = pytest.mark.slow
A, B = linear_data(30, 4)
LEAST = clarabel(4, lambda x: cp.norm1(A @ x - B))


@pytest.fixture(autouse=True)
def fresh_data(monkeypatch):
    """JAX remembers the float32 copy of an array, and would use it again in float64."""
    for name in "A", "B":
        monkeypatch.setitem(globals(), name, globals()[name].copy())


def deviations(x, A, b):
    return jnp.sum(jnp.abs(A @ x - b))


def assert_least(result, least):
    assert np.all(result.success)
    assert_allclose(result.fun, least, rtol=1e-3 if result.fun.dtype == np.float32 else 1e-6)


@pytest.mark.parametrize(
    "name", [n if n in ("SVM", "CVaR") else pytest.param(n, marks=slow) for n in kinked.PROBLEMS]
)
def test_the_standard_problems(dtype, name):
    problem = kinked.PROBLEMS[name]()
    verdict = kinked.judge(name, problem)
    is_raw = name in ("calendar years", "raw SVM") and dtype == np.float32
    assert verdict.right or (is_raw and not verdict.false)
    x = verdict.result.x
    true = problem.g(x) - (0 if problem.h is None else problem.h(x))
    assert_allclose(verdict.result.fun, true, rtol=1e-3 if is_raw else 1e-5, atol=1e-4)


@slow
def test_many_starts_in_a_batch(dtype):
    starts = np.random.default_rng(0).normal(size=(6, 4)) * 10.0 ** np.arange(-3, 3)[:, None]
    assert_least(bssm.multistart(deviations, None, starts, (A, B), batch_size=4).runs, LEAST)


@slow
def test_units_do_not_matter(dtype):
    rng = np.random.default_rng(0)
    for _ in range(20):
        units, size = 10 ** rng.uniform(-4, 4, 4), 10 ** rng.uniform(-4, 4)
        start = rng.integers(2) * units * rng.normal(size=4)
        assert_least(
            bssm.minimize(deviations, None, start, (size * A / units, size * B)), size * LEAST
        )


@slow
def test_a_power_of_a_kink_from_many_starts(dtype):
    def loss(x, A, b):
        return jnp.sum(jnp.abs(A @ x - b) ** 1.05)

    least = clarabel(4, lambda x: cp.sum(cp.abs(A @ x - B) ** 1.05))
    for start in np.random.default_rng(0).normal(size=(10, 4)):
        assert_least(bssm.minimize(loss, None, start, (A, B)), least)
        exact_fit = bssm.minimize(loss, None, start, (A, A @ np.ones(4)))
        assert exact_fit.success
        assert_allclose(exact_fit.x, 1, rtol=1e-5)


@slow
def test_a_power_of_a_kink_has_no_finite_derivative_that_ignores_its_infinite_curvature():
    def solution(t):
        return bssm.minimize(lambda x: jnp.abs(x) ** 1.5 + (x - t) ** 2 / 2, None, 0.0).x

    slope = jax.grad(solution)(0.0)
    assert np.isnan(slope) or abs(slope) < 1e-3


COMBINED = {
    "box": ({"constraints": bssm.Box(-0.3, 0.3)}, 0, lambda x: [cp.abs(x) <= 0.3]),
    "polyhedron": ({"constraints": bssm.Polyhedron([[1] * 4], [-3])}, 0, lambda x: [sum(x) <= -3]),
    "convex set": ({"constraints": bssm.ConvexSet(jax.nn.relu)}, 0, lambda x: [x >= 0]),
    "norm as a row": (
        {"constraints": bssm.Nonlinear(lambda x, A, b: jnp.linalg.norm(x, jnp.inf), upper=0.3)},
        0,
        lambda x: [cp.abs(x) <= 0.3],
    ),
    "penalty": ({"penalty": bssm.L1(8.0)}, 8, lambda x: []),
    "tolerance": ({"atol": 1e-7}, 0, lambda x: []),
    "DCA": ({"method": bssm.DCA()}, 0, lambda x: []),
    "BDCA in a box": (
        {"method": bssm.BDCA(), "constraints": bssm.Box(-0.3, 0.3)},
        0,
        lambda x: [cp.abs(x) <= 0.3],
    ),
}


@slow
@pytest.mark.parametrize("name", COMBINED)
def test_with_other_features(dtype, name):
    options, weight, constraints = COMBINED[name]
    least = clarabel(4, lambda x: cp.norm1(A @ x - B) + weight * cp.norm1(x), constraints)
    assert_least(bssm.minimize(deviations, None, np.zeros(4), (A, B), **options), least)


@slow
def test_a_solver_and_a_history_report_the_true_value():
    solver = bssm.Solver(deviations, None, (A, B))
    state = solver.init(np.zeros(4))
    while not state.done:
        state = solver.step(state)
        assert_allclose(state.fun, deviations(state.x, A, B), rtol=1e-5)
    assert_least(solver.result(state), LEAST)
    result = bssm.minimize(deviations, None, np.zeros(4), (A, B), history="iterates", max_steps=999)
    xs, values = (np.asarray(a)[: result.nit + 1] for a in (result.history.x, result.history.fun))
    assert_allclose(values, np.abs(xs @ A.T - B).sum(1), rtol=1e-5)


@slow
@pytest.mark.parametrize("given", [False, True])
def test_with_a_kinked_h(dtype, tol, given):
    """The capped ℓ1 penalty zeroes a small entry, and leaves a large one as it is."""

    def g(x):
        return distance(x, jnp.array([0.5, -5, 4])) + jnp.sum(jnp.abs(x))

    def h(x):
        return jnp.sum(jax.nn.relu(jnp.abs(x) - 1))

    options = {"subgradient": lambda x: jnp.sign(x) * (jnp.abs(x) > 1)} if given else {}
    result = bssm.minimize(g, h, [0.7, -2, 2], **options)
    assert_least(result, 2.125)
    assert_allclose(result.x, [0, -5, 4], atol=10 * tol)


@slow
def test_a_complex_modulus(dtype, tol):
    target = jnp.array([3 + 4j, 0.3 - 0.4j])
    result = bssm.minimize(
        lambda z: jnp.sum(jnp.abs(z - target) ** 2 / 2 + jnp.abs(z)), None, np.ones(2, complex)
    )
    assert result.success
    assert_allclose(result.x, [2.4 + 3.2j, 0], atol=10 * tol)


@jax.custom_jvp
def hidden_abs(r):
    return jnp.abs(r)


hidden_abs.defjvp(lambda p, t: (hidden_abs(*p), jnp.where(p[0] > 0, t[0], -t[0])))


def hidden_deviations(x, A, b):
    return jnp.sum(hidden_abs(A @ x - b)) + 1e-9 * x @ x


@pytest.mark.parametrize(
    "method",
    [bssm.BSSM(), pytest.param(bssm.BSSM.nonsmooth(), marks=slow)],
    ids=["default", "dense"],
)
def test_an_unknown_kink_is_no_false_success(dtype, method):
    rng, years = np.random.default_rng(0), np.arange(1990, 2021.0)
    b, jammed = 2 * (years - 2000) + 3 * np.sin(years), 0
    for column in years, years - 2005, 1e-3 * years:
        A = np.c_[np.ones(31), column]
        least = clarabel(2, lambda x, A=A: cp.norm1(A @ x - b) + 1e-9 * cp.sum_squares(x))
        for start in [0, 0], *rng.normal(size=(40, 2)):
            result = bssm.minimize(hidden_deviations, None, start, (A, b), method=method)
            assert not result.success or result.fun <= 1.01 * least
            assert result.success or "kink" in result.message
            jammed += bool(result.fun > 1.01 * least)
    # The default method does jam on these kinks. The dense one gets past them, unless the columns
    # are as nearly parallel as in the first third of the runs.
    assert jammed <= 41 if method.traits.is_nonsmooth else jammed > 0


def huber(r):
    inner = jnp.minimum(jnp.abs(r), 1)
    return inner**2 / 2 + jnp.abs(r) - inner


@slow
def test_a_smooth_function_that_is_written_with_kinks_is_not_smoothed(dtype):
    def loss(x):
        return jnp.sum(huber(A @ x - B))

    plain = jax.custom_jvp(loss)
    plain.defjvp(lambda p, t: (loss(*p), jnp.clip(A @ p[0] - B, -1, 1) @ A @ t[0]))
    ours, theirs = (bssm.minimize(f, None, np.zeros(4)) for f in (loss, plain))
    assert_least(ours, clarabel(4, lambda x: cp.sum(cp.huber(A @ x - B)) / 2))
    assert ours.nfev <= 1.25 * theirs.nfev


@slow
def test_a_loss_that_is_written_in_branches_beside_a_kink(dtype):
    def loss(x):
        size = jnp.abs(A @ x - B)
        return jnp.sum(jnp.where(size < 1, size**2 / 2, size - 0.5)) + 6 * jnp.sum(jnp.abs(x))

    least = clarabel(4, lambda x: cp.sum(cp.huber(A @ x - B)) / 2 + 6 * cp.norm1(x))
    assert_least(bssm.multistart(loss, None, A[:8]).runs, least)


@slow
def test_no_lower_bound(dtype):
    result = bssm.minimize(lambda x: jnp.abs(x[0] - x[1]) - x[0] / 2, None, [1, 0])
    assert result.status == Status.UNBOUNDED


@slow
@pytest.mark.parametrize("method", [bssm.BSSM(), bssm.DCA()], ids=["default", "DCA"])
def test_a_fit_moves_with_the_rows_that_it_passes_through(dtype, method):
    def fit(b):
        result = bssm.minimize(deviations, None, np.zeros(4), (A, b), method=method)
        return jnp.append(result.x, result.fun)

    modes = (jax.jacfwd, jax.jacrev) if method.traits.backtracks else (jax.jacrev,)
    value, *jacobians = jax.jit(lambda b: [fit(b), *(mode(fit)(b) for mode in modes)])(B)
    residuals = A @ np.asarray(value[:4]) - B
    through = np.argsort(abs(residuals))[:4]
    expected = np.zeros((4, 30))
    expected[:, through] = np.linalg.inv(A[through])
    of_value = np.where(np.isin(np.arange(30), through), 0, np.sign(residuals)) @ (
        A @ expected - np.eye(30)
    )
    for jacobian in jacobians:
        assert_allclose(
            jacobian, np.r_[expected, [of_value]], atol=5e-3 if dtype == np.float32 else 1e-5
        )


@slow
def test_the_derivative_of_an_svm_beside_finite_differences(x64):
    signed = np.sign(B)[:, None] * A

    def fit(cost):
        def g(w):
            return cost * jnp.sum(jax.nn.relu(1 - signed @ w)) + w @ w / 2

        return bssm.minimize(g, None, np.zeros(4)).x

    both = jax.jit(lambda cost: jax.jvp(fit, (cost,), (1.0,)))
    difference = (both(0.5005)[0] - both(0.4995)[0]) / 1e-3
    assert_allclose(both(0.5)[1], difference, atol=1e-3 * abs(difference).max())


@slow
def test_a_start_on_the_kink_has_its_derivative():
    def nearest(t):
        return bssm.minimize(lambda x: jnp.abs(x - t), None, 1.0).x

    assert_allclose(jax.grad(nearest)(1.0), 1, rtol=1e-3)


@pytest.mark.slow
def test_smoothing_does_not_end_above_where_it_began(dtype):
    """The centre of an empty circle through three sites is a local minimum on their kink."""

    def solve(sites, starts):
        return bssm.multistart(
            lambda x, sites: jnp.max(2 * sites @ x - jnp.sum(sites**2, axis=1)),
            lambda x, sites: x @ x,
            starts,
            (sites,),
            constraints=bssm.Box(0, 1),
        )

    rng = np.random.default_rng(1)
    sites = rng.uniform(size=(20, 2))
    vertices = Voronoi(sites).vertices
    starts = vertices[np.all((vertices > 0) & (vertices < 1), axis=1)]
    squares = np.min(np.sum((starts[:, None] - sites) ** 2, axis=-1), axis=1)
    runs = solve(sites, starts).runs
    assert runs.success.all() and np.all(runs.fun <= 1e-3 - squares)
