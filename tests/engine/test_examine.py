"""Success means a local minimum: badly scaled fits, steep bounds and saddles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from instances import NIST_MODELS
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax
from scores import smooth

import bssm_jax as bssm
from bssm_jax import Status

slow = pytest.mark.slow


def test_misra(dtype, data):
    assert all(verdict.right for verdict in smooth.fit_from_both_starts("Misra1a"))


@slow
def test_all_of_nist(dtype, data):
    verdicts = [v for name in NIST_MODELS for v in smooth.fit_from_both_starts(name)]
    assert not any(v.false for v in verdicts)
    assert sum(v.right for v in verdicts) >= (22 if dtype == np.float32 else 24)


@pytest.mark.parametrize(
    ("n", "boxed"), [(6, True), *(pytest.param(n, False, marks=slow) for n in (2, 6, 30))]
)
def test_rescaled_and_rotated_bowls(dtype, n, boxed):
    verdicts = list(smooth.rescaled_bowls(0, 200, n, boxed))
    assert not any(v.false for v in verdicts) and np.mean([v.right for v in verdicts]) >= 0.98


def line(x, A, y):
    return jnp.sum((A @ x - y) ** 2)


@slow
def test_two_columns_in_awkward_units(dtype):
    rng, years = np.random.default_rng(0), np.arange(1990, 2021.0)
    cases = [
        (np.c_[np.ones(31), years], [-999.5, 0.5], 1e-2),
        (rng.normal(size=(31, 2)) * [1, 1e-6], [1, 2e6], 1e-4),
    ]
    for A, fit, single in cases:
        box = bssm.Box(-1e7, 1e7)
        result = bssm.minimize(line, None, [0, 0], (A, A @ fit), constraints=box)
        assert result.success
        assert_allclose(result.x, fit, rtol=single if dtype == np.float32 else 1e-6)


@slow
def test_a_free_line_through_calendar_years(dtype):
    A = np.c_[np.ones(31), np.arange(1990, 2021.0)]
    result = bssm.minimize(line, None, [0, 0], (A, A @ [-999.5, 0.5]))
    assert result.success
    assert_allclose(result.x, [-999.5, 0.5], rtol=1e-2 if dtype == np.float32 else 1e-6)


def segments(total):
    polyhedron = bssm.Polyhedron(A_eq=[[1, 1]], b_eq=[total], lower=0)
    return {"simplex": bssm.Simplex(total), "polyhedron": polyhedron}


SHARE = brentq(lambda t: 0.6 * (1e3 - t) ** -0.4 - 0.3 * t**-0.7, 1, 500)
STEEP = {
    "powers": (lambda x: -jnp.sum(x**0.3), 10.0, [10, 0], [5, 5]),
    "unequal": (lambda x: -(x[0] ** 0.6 + x[1] ** 0.3), 1e3, [500, 500], [1e3 - SHARE, SHARE]),
    "logarithm": (lambda x: -jnp.sum(jnp.log(x + 1e-12)), 1.0, [1, 0], [0.5, 0.5]),
    "root": (lambda x: -jnp.sqrt(x[0]) - 0.1 * jnp.sqrt(x[1]), 101.0, [101, 0], [100, 1]),
}


@pytest.mark.parametrize("region", ["simplex", pytest.param("polyhedron", marks=slow)])
@pytest.mark.parametrize(
    "name", [n if n == "unequal" else pytest.param(n, marks=slow) for n in STEEP]
)
def test_steep_at_a_bound(dtype, name, region):
    g, total, start, solution = STEEP[name]
    for x0 in (start, [0, total], [total, 0]):
        result = bssm.minimize(g, None, x0, constraints=segments(total)[region])
        assert result.success
        assert_allclose(result.x, solution, rtol=1e-3 if dtype == np.float32 else 1e-6)


def free_energy(x, c):
    return jnp.sum(xlogy(x, x)) + c @ x


def test_entropy(dtype):
    for top in (1, 20, 50):
        c = np.linspace(0, top, 20)
        result = bssm.minimize(
            free_energy, None, np.full(20, 0.05), (c,), constraints=bssm.Simplex()
        )
        # At 50, shares fall to 1e-22, where float32 may find the answer and fail to certify it.
        assert (result.success or (top == 50 and dtype == np.float32)) and result.nfev < 1000
        assert_allclose(result.fun, -logsumexp(-c), atol=20 * np.finfo(dtype).eps ** 0.9)
        assert_allclose(result.x, softmax(-c), atol=np.finfo(dtype).eps ** 0.5)


@slow
def test_saddles_of_ready_made_problems(dtype):
    sensors = np.array([[0.0, 0], [5, 0], [10, 0]])
    located = bssm.problems.source_localization(sensors, np.linalg.norm(sensors - [3, 4], axis=1))
    embedded = bssm.problems.mds([1, 1, 1])
    for result in located.minimize([5, 0]), embedded.minimize([[0, 0], [1, 0], [2, 0]]):
        assert result.success and result.fun < 100 * np.finfo(dtype).eps


def valley(x, stiffness, falling):
    """A bowl, but for a double well along one direction, whose minima are −1/4."""
    t = falling @ x
    return stiffness @ (x - t * falling) ** 2 / 2 + t**4 / 4 - t**2 / 2


@pytest.mark.parametrize("batch_size", [None, pytest.param(2, marks=slow)])
def test_one_falling_direction_among_hundreds(dtype, batch_size):
    rng, n = np.random.default_rng(0), 300
    oblique = rng.normal(size=n)
    for falling in np.eye(n)[7], oblique / np.linalg.norm(oblique):
        starts = np.stack([np.zeros(n), rng.normal(size=n), np.ones(n)])
        starts -= np.outer(starts @ falling, falling)
        args = rng.uniform(1, 30, n), falling
        runs = bssm.multistart(valley, None, starts, args, batch_size=batch_size).runs
        assert runs.success.all()
        assert_allclose(runs.fun, -0.25, rtol=1e-5)


def ridge(x):
    """Convex along x[0], and with x[1] = 0 a saddle; the minima have x[1] = ±1 and φ = −1/4."""
    return 50 * (x[0] - 0.5) ** 2 + x[1] ** 4 / 4 - x[1] ** 2 / 2 + (x[2] - 3) ** 2 - 1


@jax.custom_vjp
def opaque_ridge(x):
    spec = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda x: np.asarray(ridge(np.asarray(x)), x.dtype), spec, x)


def _opaque_gradient(x, cotangent):
    def gradient(x):
        a, b, c = np.asarray(x)
        return np.array([100 * (a - 0.5), b**3 - b, 2 * (c - 3)], x.dtype)

    return (cotangent * jax.pure_callback(gradient, jax.ShapeDtypeStruct(x.shape, x.dtype), x),)


opaque_ridge.defvjp(lambda x: (opaque_ridge(x), x), _opaque_gradient)

CAPS = {
    "box": bssm.Box(upper=2),
    "polyhedron": bssm.Polyhedron([[0, 0, 1]], [2]),
    "convex set": bssm.ConvexSet(lambda x: jnp.minimum(x, 2)),
}


@slow
@pytest.mark.parametrize("name", CAPS)
def test_a_saddle_on_a_face(dtype, name):
    result = bssm.minimize(ridge, None, [0, 0, 0], constraints=CAPS[name])
    assert result.success
    assert_allclose(result.fun, -0.25, atol=1e-5)


@slow
def test_a_saddle_with_no_second_derivative_in_a_solver():
    solver = bssm.Solver(opaque_ridge, None, constraints=CAPS["box"])
    state = solver.init([0, 0, 0])
    while not state.done:
        state = solver.step(state)
    assert solver.result(state).success
    assert_allclose(state.fun, -0.25, atol=1e-5)


@slow
def test_an_empty_set_seen_from_afar(dtype):
    empty = bssm.Polyhedron([[-1, 0]], [-1.1], [[1, 1]], [1], lower=0)
    for start in [1e7, 2e7], [-1e12, 3e9], [0, 0]:
        result = bssm.minimize(jnp.sum, None, start, constraints=empty)
        assert result.status == Status.INFEASIBLE


@pytest.mark.parametrize("region", ["simplex", pytest.param("polyhedron", marks=slow)])
def test_a_tie_in_h_is_broken_towards_what_g_wants(dtype, tol, region):
    target = np.array([0.6, -1, -1, -1, -1, 0.4])
    rows = bssm.Polyhedron(A_eq=[[1] * 6], b_eq=[1], lower=0)
    result = bssm.minimize(
        lambda w: jnp.sum((w - target) ** 2) + 10 * jnp.sum(w),
        lambda w: 10 * jnp.sum(jax.lax.top_k(w, 2)[0]),
        np.eye(6)[0],
        constraints=bssm.Simplex() if region == "simplex" else rows,
    )
    assert result.success
    assert_allclose(result.x, [0.6, 0, 0, 0, 0, 0.4], atol=tol)
    assert_allclose(result.fun, 4, atol=tol)


def test_a_difference_that_has_lost_its_digits_is_no_success():
    def g(mean, data):
        return jnp.sum((data - mean) ** 2)

    def h(mean, data):
        return jnp.sum(jnp.maximum((data - mean) ** 2 - 1, 0))

    near, far = (bssm.minimize(g, h, 0.5, (np.array([0.9, 1, 1.1, t]),)) for t in (9, 1e4))
    assert near.success and abs(near.fun - 1.02) < 1e-4
    assert far.status == Status.STALLED and "`phi`" in far.message


def expanded_squares(x, Q, b, c):
    return x @ Q @ x - 2 * b @ x + c


def warm_starts(count):
    """Bowls xᵀQx whose minimiser is far from 0, each with a start close to it."""
    rng = np.random.default_rng(1)
    for _ in range(count):
        A = rng.normal(size=(8, 5)) * 10 ** rng.uniform(-1, 1, 5)
        centre = rng.normal(size=5) * 10 ** rng.uniform(0, 2)
        yield A.T @ A, centre, centre * (1 + 10 ** rng.uniform(-5, 0) * rng.normal(size=5))


@slow
def test_cancellation_inside_g_is_measured_by_the_probes():
    successes = 0
    for Q, centre, start in warm_starts(60):
        args = Q, Q @ centre, float(centre @ Q @ centre)
        result = bssm.minimize(expanded_squares, None, start, args)
        error = np.asarray(result.x, float) - centre
        assert error @ Q @ error < 1e-5 * args[2]
        successes += bool(result.success)
    assert successes >= 58
