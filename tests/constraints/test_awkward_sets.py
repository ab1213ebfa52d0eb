"""Sets with data that hide the answer: mixed units, huge costs, ties, and no rows at all."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import bssm_jax as bssm

pytestmark = pytest.mark.slow

ROUTES = np.r_[np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))]


def separable(x, cost, weights, target):
    return cost @ x + weights @ (x - target) ** 2


def roots(x, cost, fixed):
    return cost @ x + fixed @ jnp.sqrt(x)


def mixed_program(seed):
    rng = np.random.default_rng(seed)
    units, A, b = 10 ** rng.uniform(-4, 4, 6), rng.normal(size=(30, 6)), rng.uniform(0.5, 1, 30)
    return units, A, b, rng.normal(size=6), rng.normal(size=6)


def test_columns_in_mixed_units(dtype):
    for seed in range(10):
        units, A, b, cost, x0 = mixed_program(seed)
        options = {"constraints": bssm.Polyhedron(A * units, b), "history": "iterates"}
        result = bssm.minimize(jnp.dot, None, x0, (cost * units,), max_steps=100, **options)
        assert result.success
        assert np.nanmax(result.history.x @ (A * units).T - b) < 100 * np.finfo(dtype).eps
        assert_allclose(result.x * units, linprog(cost, A, b, bounds=(None, None)).x, atol=1e-4)


def test_the_papers_method_keeps_to_rows_in_mixed_units():
    options = {"method": bssm.BSSM.paper(1e-3), "history": "iterates", "max_steps": 20}
    for seed in range(10):
        units, A, b, cost, x0 = mixed_program(seed)
        rows = bssm.Polyhedron(A * units, b)
        result = bssm.minimize(jnp.dot, None, x0, (cost * units,), constraints=rows, **options)
        assert np.nanmax(result.history.x @ (A * units).T - b) < 1e-4


def transport(x0, cost, fixed, units=1.0, lower=0.0):
    plan = bssm.Polyhedron(A_eq=ROUTES * units, b_eq=np.full(10, 0.2), lower=np.full(25, lower))
    return bssm.minimize(roots, None, x0, (cost, fixed), constraints=plan)


@pytest.mark.parametrize("spread", [0, 3])
def test_huge_costs_on_routes_that_are_not_used(spread):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cost, units = rng.uniform(1, 10, 25), 10 ** rng.uniform(-spread, spread, 25)
        cost[[0, 6]] = 1e3
        expected = linprog(cost, A_eq=ROUTES, b_eq=np.full(10, 0.2)).x
        cost[[0, 6]] = 1e9, 1e14
        result = transport(0.04 / units, cost * units, np.zeros(25), units)
        assert result.success and np.count_nonzero(result.x) == 5  # The vertex is degenerate.
        assert_allclose(result.x * units, expected, atol=1e-5)


def test_a_run_from_a_solution_stays_there():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        costs = np.zeros(25), rng.uniform(1, 10, 25)
        first = transport(rng.uniform(0, 0.1, 25), *costs)
        second = transport(np.asarray(first.x, float), *costs)
        assert first.success and second.success and np.count_nonzero(second.x) == 5
        assert_allclose(second.x, first.x, rtol=1e-5)


def clipped(x):
    return jnp.clip(x, 0, 1)


@pytest.mark.parametrize(
    ("options", "weight"),
    [
        ({"constraints": bssm.Box(0, 1), "penalty": bssm.L1(0.1)}, 0.1),
        ({"constraints": bssm.ConvexSet(clipped)}, 0),
    ],
    ids=["L1 in a box", "ConvexSet"],
)
@pytest.mark.parametrize("huge", [1e9, -1e9])
def test_a_huge_cost_at_either_bound(options, weight, huge):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cost, zeros = np.r_[huge, rng.normal(size=11)], np.zeros(12)
        x0 = rng.uniform(0, 0.2, 12)
        result = bssm.minimize(separable, None, x0, (cost, zeros, zeros), **options)
        assert result.success
        assert_allclose(result.x, cost + weight < 0, atol=1e-6)


def test_huge_costs_on_a_simplex():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        target, x0 = rng.dirichlet(np.ones(9)), rng.uniform(0, 0.2, 12)
        args = np.r_[1e15, 1e10, 1e5, np.ones(9)], rng.uniform(1, 30, 12), np.r_[0, 0, 0, target]
        result = bssm.minimize(separable, None, x0, args, constraints=bssm.Simplex())
        assert result.success
        assert_allclose(result.x, args[2], atol=1e-4)


def test_a_failed_run_returns_no_higher_point_than_its_start():
    """The subgradient is wrong, and leads uphill by steps that rounding hides."""
    options = {"subgradient": lambda x: 2 * x + 1, "max_steps": 3, "history": True}
    result = bssm.minimize(lambda x: 1e6 + x**2, lambda x: -x, 1.0, **options)
    assert not result.success and result.history.fun[result.nit] > result.history.fun[0]
    assert (result.x, result.fun, result.criticality) == (1, 1e6 + 2, 1)


@pytest.mark.parametrize("others", [[], [bssm.Nonlinear(lambda x: x @ x, upper=0.5)]])
def test_a_nonlinear_with_no_rows(others):
    obstacles = np.zeros((0, 2))
    clear = bssm.Nonlinear(lambda x: jnp.abs(x - obstacles).max(1), lower=1)
    result = bssm.minimize(
        lambda x: jnp.sum((x - 1) ** 2), None, [0, 0], constraints=[clear, *others]
    )
    assert result.success and result.multipliers[0].shape == (0,)
    assert result.violation <= (1e-4 if others else 0)
    assert_allclose(result.x, 0.5 if others else 1, atol=1e-3)


@pytest.mark.parametrize("has_h", [False, True])
def test_a_variable_that_runs_off_is_not_stopped_by_the_bounds_of_the_others(has_h):
    """x₀ has a cost of −1 and nothing holds it back, while the others lie in the unit box."""

    def g(x, U, cost):
        return jnp.sum((U @ x[1:]) ** 2) + cost @ x[1:] - x[0]

    def h(x, U, cost):
        return jnp.sum((U @ x[:0:-1]) ** 2)

    rng, upper = np.random.default_rng(0), np.r_[np.inf, np.ones(11)]
    for _ in range(400):
        A, inside = rng.normal(size=(8, 12)), rng.uniform(0, 0.5, 12)
        A[:, 0] = np.r_[-rng.uniform(0, 1, 6), 0, 0]
        b = A @ inside
        rows = bssm.Polyhedron(A[:6], b[:6] + 0.5, A[6:], b[6:], 0, upper)
        args = rng.normal(size=(6, 11)) / 3, rng.normal(size=11) / 2
        x0 = 30 * rng.normal(size=12)
        result = bssm.minimize(g, h if has_h else None, x0, args, constraints=rows)
        assert result.status == bssm.Status.UNBOUNDED
