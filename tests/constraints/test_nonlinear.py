"""`Nonlinear` constraints, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cases import distance
from constrained import LEAST_ENERGY, RADII, energy, radii, transport_cost, transport_problem
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import pdist

import bssm_jax as bssm
from bssm_jax import Box, Nonlinear, Status

slow = pytest.mark.slow
TARGET = np.array([3.0, 4.0])


def rows(x, target, sizes):
    """A circle twice over, and a half-plane that is far from the solutions."""
    return sizes * jnp.stack([x @ x, x @ x, x[0] + x[1]])


def to_target(x, target, sizes):
    return distance(x, target)


def on_ring(start, target, inner, outer, sizes=(1.0, 1.0, 1.0), **options):
    """The nearest point with inner ≤ ‖x‖ ≤ outer."""
    sizes = np.array(sizes)
    ring = Nonlinear(rows, sizes * [inner**2, -np.inf, -1e3], sizes * [outer**2, outer**2, np.inf])
    solve = bssm.multistart if np.ndim(start) == 2 else bssm.minimize
    return solve(to_target, None, start, (target, sizes), constraints=ring, **options)


def test_rings(dtype, tol):
    for inner, outer in (1, 1), (0, 2), (7, 9), (2, 8):
        radius = np.clip(5, inner, outer)
        for sizes in (1.0, 1.0, 1.0), (1e6, 1e-3, 1.0), (1e-6, 1.0, 1e4):
            for start in [0, 0], [3, 4], [-300, 100], [1e-6, 0]:
                result = on_ring(start, TARGET, inner, outer, sizes)
                assert result.success and result.nfev < 1000, (inner, outer, sizes, start)
                assert_allclose(result.x, TARGET * radius / 5, atol=radius * tol)
                assert_allclose(result.fun, (radius - 5) ** 2 / 2, atol=10 * tol)
                (multipliers,) = result.multipliers
                assert_allclose(multipliers @ np.array(sizes), (5 / radius - 1) / 2, atol=10 * tol)
                assert multipliers[2] == 0 and result.violation <= tol * max(sizes) * radius**2


def test_a_start_where_no_gradient_shows_the_way(dtype, tol):
    result = on_ring([0, 0], np.zeros(2), 1, 2)
    assert result.success
    assert_allclose(np.linalg.norm(result.x), 1, atol=tol)


def test_what_cannot_be_met(dtype):
    def contradict(lower, upper):
        ring = Nonlinear(rows, lower, upper)
        return bssm.minimize(to_target, None, [1, 0], (TARGET, np.ones(3)), constraints=ring)

    apart = contradict([0, 0, 4], [1, 1, np.inf])
    assert apart.status == Status.INFEASIBLE and "local finding" in apart.message
    assert 1 < apart.violation < 7 and np.isfinite(apart.x).all()
    assert contradict([-9, -9, -9], [-1, 9, 9]).status == Status.INFEASIBLE
    assert contradict([2, 0, 0], [1, 9, 9]).status == Status.INFEASIBLE


@slow
@pytest.mark.parametrize("options", [{}, {"batch_size": 2}, {"rounds": 1}], ids=str)
def test_many_starts(options):
    starts = np.random.default_rng(0).normal(size=(5, 2))
    starts[0] = np.nan
    many = on_ring(starts, TARGET, 1, 1, key=jax.random.key(0), **options)
    assert many.runs.success[1:].all() and many.runs.multipliers[0].shape == (5, 3)
    assert_allclose(many.best.x, [0.6, 0.8], atol=2e-4)


@slow
def test_the_best_of_failed_runs_is_the_most_feasible():
    many = on_ring(np.array([[3.0, 4], [-1, 0]]), TARGET, 1, 1, max_steps=0)
    assert not many.best.success and many.best.violation == 0 and many.best.fun == 16


@slow
@pytest.mark.parametrize(
    "region", [Box(0), bssm.Polyhedron([[-1, 0, 0]], [0]), bssm.ConvexSet(jax.nn.relu)]
)
def test_the_set_stays_exact(region):
    seen = []

    def g(x):
        jax.debug.callback(seen.append, x)
        return distance(x, jnp.array([-2.0, 3, 4]))

    result = bssm.minimize(g, None, [1, 1, 1], constraints=[region, Nonlinear(bssm.norm, 1, 1)])
    assert result.success and np.array(seen)[:, 0].min() >= -1e-6
    assert_allclose(result.x, [0, 0.6, 0.8], atol=2e-4)


@slow
def test_with_a_penalty_in_a_solver(dtype, tol):
    options = {"penalty": bssm.L1(1.0), "constraints": Nonlinear(lambda x: x @ x, upper=1)}
    solver = bssm.Solver(lambda x: distance(x, jnp.array([0.5, 4, -5])), None, **options)
    state = solver.init([1, 1, 1])
    while not state.done:
        state = solver.step(state)
    assert solver.result(state).success and state.x[0] == 0
    assert_allclose(state.x, [0, 0.6, -0.8], atol=tol)
    assert_allclose(state.fun, (0.25 + 3.4**2 + 4.2**2) / 2 + 1.4, rtol=tol)


@slow
def test_a_concave_objective_does_not_run_off(dtype, tol):
    def solve(upper):
        room = Nonlinear(lambda x: x @ jnp.array([1.0, 2, 2]), upper=upper)
        return bssm.minimize(lambda x: -jnp.prod(x), None, [1, 1, 1], constraints=[Box(0), room])

    assert_allclose(solve(72.0).x, [24, 12, 12], rtol=10 * tol)
    assert solve(np.inf).status == Status.UNBOUNDED


@slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_derivatives_in_the_data_and_the_bounds(precision):
    def solution(data):
        constraints = [Nonlinear(lambda x, t: x @ x, data[2], data[2]), Nonlinear(jnp.dot, -99.0)]
        result = bssm.minimize(distance, None, [1, 0], (data[:2],), constraints=constraints)
        return jnp.hstack([result.x, result.fun, *result.multipliers])

    def closed_form(data):
        size, radius = jnp.linalg.norm(data[:2]), jnp.sqrt(data[2])
        scalars = (size - radius) ** 2 / 2, (size / radius - 1) / 2, 0
        return jnp.hstack([data[:2] * radius / size, *scalars])

    with jax.enable_x64(precision == "float64"):
        data = jnp.array([3.0, 4, 2])
        both_modes = jax.jit(lambda at: (jax.jacfwd(solution)(at), jax.jacrev(solution)(at)))
        for jacobian in both_modes(data):
            tol = 2e-4 if precision == "float32" else 1e-7
            assert_allclose(jacobian, jax.jacfwd(closed_form)(data), atol=tol)


@slow
def test_scipys_nonlinear_constraint():
    circle = NonlinearConstraint(lambda x: [x[0] ** 2 + x[1] ** 2], 1, 1)
    result = bssm.minimize(distance, None, [1, 0], (TARGET,), constraints=[circle])
    assert_allclose(result.x, [0.6, 0.8], atol=2e-4)


@slow
def test_large_sparse_rows(dtype):
    cost, constraints, least = transport_problem(100)
    result = bssm.minimize(transport_cost, None, 0 * cost, (cost,), constraints=constraints)
    assert result.success and result.multipliers[0].shape == (200,)
    assert_allclose(result.fun, least, rtol=1e-5)


@slow
@pytest.mark.parametrize("kind", [np.uint8, bool])
def test_unsigned_rows_are_not_wrapped(kind):
    row = LinearConstraint(scipy.sparse.csr_array(np.ones((1, 2), kind)), 1, np.inf)
    result = bssm.minimize(distance, None, [0, 0], (np.zeros(2),), constraints=row)
    assert_allclose(result.x, 0.5, atol=1e-6)


@slow
def test_charges_on_a_sphere(dtype):
    starts = np.random.default_rng(0).normal(size=(8, 24, 3))
    many = bssm.multistart(energy, None, starts, constraints=Nonlinear(radii, 1, 1))
    assert many.runs.success.all()
    assert_allclose(many.best.fun, LEAST_ENERGY, rtol=3e-6)


@slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_ten_circles(precision):
    with jax.enable_x64(precision == "float64"):
        result = bssm.problems.circle_packing(10).minimize()
    centres, radius = (np.asarray(a, float) for a in result.x)
    assert result.success and abs(radius - RADII[10]) < 1e-6
    assert min(pdist(centres).min() / 2, centres.min(), (1 - centres).min()) >= radius


@pytest.mark.parametrize(
    ("options", "match"),
    [
        (lambda: {"constraints": Nonlinear(jnp.sum)}, "both None"),
        (lambda: {"constraints": Nonlinear(jnp.sin, [1, 2, 3])}, "`lower` has shape"),
        (lambda: {"constraints": Nonlinear(lambda x: x > 0, 1)}, "returned bool"),
        (lambda: {"constraints": NonlinearConstraint(np.linalg.norm, 0, 1)}, "cannot trace"),
        (lambda: {"constraints": [Box(0), Box(1), Nonlinear(jnp.sum, 0)]}, "a single Box"),
        (lambda: {"constraints": Nonlinear(jnp.sum, 0), "method": bssm.DCA()}, "backtracks"),
        (lambda: {"constraints": Nonlinear(jnp.sum, 0), "derivative": "unrolled"}, "implicit"),
    ],
)
def test_bad_input(options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        bssm.minimize(jnp.sum, None, np.ones(2), **options())


def test_optax_refuses():
    with pytest.raises(ValueError, match=r"bssm\.Solver"):
        bssm.as_optax(constraints=Nonlinear(jnp.sum, 0))
