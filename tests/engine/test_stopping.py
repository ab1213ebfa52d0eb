"""The default stopping rule, and every way for a run to fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import QUARTIC_MINIMISER, convex_matrix, quadratic, quartic_g, quartic_h
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax import Status


def scaled_g(x, size, shift, unit):
    return size * (x / unit) ** 4 + shift


def scaled_h(x, size, shift, unit):
    return size * ((x / unit) ** 2 + x / unit)


@pytest.mark.parametrize(
    "args",
    [
        (1.0, 0.0, 1.0),
        (1e9, 0.0, 1.0),
        (1e-9, 0.0, 1.0),
        (1.0, 1e4, 1.0),
        (1.0, 0.0, 1e5),
        (1.0, 0.0, 1e-5),
        (1e-9, 0.0, 1e5),
    ],
)
def test_units_do_not_matter(dtype, args):
    unit = args[2]
    for start in (0, 0.3 * unit, unit, -2 * unit, 30 * unit, 1):
        result = bssm.minimize(scaled_g, scaled_h, start, args)
        assert result.success, start
        assert_allclose(
            result.x / unit, QUARTIC_MINIMISER, rtol=2e-6 if dtype == np.float32 else 1e-9
        )


AT_ZERO = {
    "square": lambda x: jnp.sum(x**2 * jnp.array([1, 10, 100], x.dtype)),
    "quartic": lambda x: jnp.sum(x**4),
    "noisy": lambda x: jnp.sum((x - jnp.array([[0.1], [0.7], [-0.8]])) ** 2),
    "cancelling": lambda x: jnp.sum(jnp.exp(x) - 1 - x),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AT_ZERO)
def test_a_minimiser_at_zero_ends_promptly(dtype, name):
    starts = np.random.default_rng(0).normal(size=(30, 3))
    runs = bssm.multistart(AT_ZERO[name], None, starts).runs
    assert runs.success.all() and jnp.abs(runs.x).max() < 1e-5
    assert runs.nit.max() <= {"quartic": 150, "cancelling": 80}.get(name, 40)


@pytest.mark.slow
def test_a_warm_start_at_a_minimiser_near_zero(dtype):
    def g(x, points):
        return jnp.sum((points - x) ** 2)

    for seed in range(20):
        points = np.random.default_rng(seed).normal(size=(100, 3)).astype(dtype)
        points -= points.mean(0)
        result = bssm.minimize(g, None, points.mean(0), (points,))
        assert result.success and np.abs(result.x).max() < 100 * np.finfo(dtype).eps


@pytest.mark.slow
def test_a_line_through_calendar_years(x64):
    years = np.arange(1990, 2021.0)
    result = bssm.minimize(
        lambda x: jnp.sum((x[0] + x[1] * years - years / 2 + 999.5) ** 2), None, [0, 0]
    )
    assert result.success
    assert_allclose(result.x, [-999.5, 0.5], rtol=1e-6)


@pytest.mark.slow
def test_a_stiff_variable_does_not_hide_a_valley():
    """The condition number is 2e7, beyond 1/eps in float32."""
    t = np.arange(185, 216.0)
    starts = np.random.default_rng(0).normal(size=(30, 2))
    runs = bssm.multistart(
        lambda x: jnp.sum((x[0] + x[1] * t - t / 2 + 97) ** 2), None, starts
    ).runs
    assert runs.success.all()
    assert_allclose(runs.x[:, 0], -97, rtol=1e-2)


@pytest.mark.slow
def test_a_tiny_step_is_no_success(dtype):
    for beta in (1e-7, 1e-12, 1e-25):
        result = bssm.minimize(
            quartic_g, quartic_h, 2.0, method=bssm.BSSM.paper(beta), max_steps=500
        )
        assert result.status in (Status.STALLED, Status.MAX_STEPS)


@pytest.mark.slow
def test_a_collapse_of_the_curvature_is_no_success(dtype, tol):
    runs = bssm.multistart(lambda x: jnp.exp(x) - 2 * x, None, jnp.linspace(-80, 80, 41)).runs
    assert runs.success.all()
    assert_allclose(runs.x, np.log(2), atol=tol)


@pytest.mark.slow
def test_badly_scaled_variables(dtype):
    weights = jnp.array([1e6, 1.0])
    starts = np.random.default_rng(0).normal(size=(50, 2))
    runs = bssm.multistart(lambda x: weights @ (x - jnp.array([0.0, 1.0])) ** 2, None, starts).runs
    assert runs.success.all()
    assert_allclose(runs.x[:, 1], 1, atol=1e-3)


def regression(sizes, dtype):
    """Noisy least squares with columns of these sizes, and NumPy's fit."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, len(sizes)))
    y = (A @ rng.uniform(1, 2, len(sizes)) + 0.1 * rng.normal(size=200)).astype(dtype)
    A = (A * sizes).astype(dtype)
    return (A, y), np.linalg.lstsq(A.astype(float), y.astype(float))[0]


def residual(x, A, y):
    return jnp.sum((A @ x - y) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [None, bssm.Box(0, 1e4)], ids=["free", "box"])
def test_features_in_very_different_units(dtype, constraints):
    args, fit = regression([1e3, 1, 1e-3], dtype)
    starts = np.random.default_rng(1).uniform(size=(30, 3))
    runs = bssm.multistart(residual, None, starts, args, constraints=constraints).runs
    assert runs.success.all()
    assert_allclose(runs.x / fit, 1, atol=2e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.slow
def test_a_long_run_is_rescaled_unseen(dtype):
    args, fit = regression(np.logspace(-2, 2, 30), dtype)
    result = bssm.minimize(residual, None, np.zeros(30), args, history="iterates")
    assert result.success and result.nfev < 2000
    assert_allclose(result.x / fit, 1, atol=2e-3 if dtype == np.float32 else 1e-6)

    rows = jax.tree.map(lambda column: np.array(column[: result.nit + 1]), result.history)
    assert_allclose(rows.x[-1], result.x, rtol=0)
    assert_allclose(rows.step[1:], np.linalg.norm(np.diff(rows.x, axis=0), axis=1), rtol=1e-4)
    assert_allclose(rows.fun, np.sum((rows.x @ args[0].T - args[1]) ** 2, axis=1), rtol=1e-4)


@pytest.mark.slow
def test_ill_conditioned_and_monotone(dtype):
    rng = np.random.default_rng(0)
    Q, solution = convex_matrix(rng, 30, 1e3), rng.normal(size=30)
    result = bssm.minimize(quadratic, None, np.zeros(30), (Q, -Q @ solution), history=True)
    assert result.success and result.nit < 600
    assert_allclose(result.x, solution, atol=2e-3 if dtype == np.float32 else 1e-6)
    assert np.nanmax(np.diff(result.history.fun)) <= 40 * np.finfo(dtype).eps * abs(result.fun)


def test_given_tolerances_bound_the_last_step_alone(x64):
    for atol, rtol in ((1e-2, 0), (0, 1e-4), (1e-13, 0)):
        options = {"method": bssm.BSSM.paper(0.03), "history": True, "max_steps": 200}
        result = bssm.minimize(quartic_g, quartic_h, 1.5, atol=atol, rtol=rtol, **options)
        steps, limit = result.history.step[1 : result.nit + 1], atol + rtol * abs(result.x)
        assert result.success and steps[-1] < limit and (steps[:-1] >= limit).all()


def test_probes_leave_a_maximum_and_part_equal_centres(dtype, tol):
    assert_allclose(abs(bssm.minimize(lambda x: x**4, lambda x: 2 * x**2, 0).x), 1, atol=tol)

    def squares(centres):
        return (jnp.array([[-2.0], [-1], [1], [2]]) - centres) ** 2

    result = bssm.minimize(lambda c: squares(c).sum(), lambda c: squares(c).max(1).sum(), [0, 0])
    assert_allclose(jnp.sort(result.x), [-1.5, 1.5], atol=tol)


@pytest.mark.slow
def test_an_overflowing_trial_is_backed_away_from(dtype, tol):
    seen = []

    def loss(x):
        value = jnp.log(1 + jnp.exp(-1e3 * (x - 50))) + jnp.log(1 + jnp.exp(1e3 * (x - 50)))
        jax.debug.callback(seen.append, value)
        return value

    result = bssm.minimize(loss, None, 50.02)
    assert result.success and not np.isfinite(seen).all()
    assert_allclose(result.x, 50, rtol=1e-6)


@pytest.mark.slow
def test_the_edge_of_a_domain_is_no_success(dtype):
    result = bssm.minimize(lambda x: jnp.where(x < 1, jnp.nan, x), None, 3.0)
    assert result.status == Status.STALLED and result.x >= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "h",
    [lambda x: 2 * x @ x, lambda x: x @ x + jnp.sum(x), lambda x: jnp.sum(jnp.exp(2 * x**2))],
    ids=["quadratic", "linear", "exponential"],
)
def test_unbounded(dtype, h):
    result = bssm.minimize(lambda x: x @ x, h, [1.0, 0.5])
    assert result.status == Status.UNBOUNDED and "lower bound" in result.message
    assert np.isfinite(result.fun) and np.isfinite(result.x).all() and result.nfev < 200


def test_a_fixed_beta_that_diverges_keeps_its_last_finite_point(dtype):
    result = bssm.minimize(quartic_g, quartic_h, 5.0, method=bssm.BSSM.paper(1.0))
    assert result.status == Status.NON_FINITE and np.isfinite(result.fun)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 2, 8])
def test_failures_do_not_disturb_a_batch(dtype, tol, batch_size):
    def h(x):  # φ has a minimiser at 0.5 and falls for ever beyond 2
        return x + jnp.maximum(x - 2, 0) ** 4 + 4 * jnp.maximum(x - 2, 0)

    starts = [np.nan, 1.0, np.inf, 5.0, -3.0]
    many = bssm.multistart(lambda x: x**2, h, starts, batch_size=batch_size)
    statuses = [
        Status.NON_FINITE,
        Status.CONVERGED,
        Status.NON_FINITE,
        Status.UNBOUNDED,
        Status.CONVERGED,
    ]
    assert many.runs.status.tolist() == statuses and many.runs.nfev.max() < 100
    assert many.best.success and "NaN" in many.runs.message[0]
    assert_allclose(many.best.x, 0.5, atol=tol)


@pytest.mark.slow
def test_an_exhausted_budget():
    many = bssm.multistart(quartic_g, quartic_h, [np.nan, 30.0, 9.0], max_steps=2)
    assert many.best.status == Status.MAX_STEPS and "max_steps" in many.best.message
    assert many.best.nit == 2 and many.best.fun == many.runs.fun[2] < 9**4 - 90
