"""Solving under constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from cases import convex_matrix, distance, quadratic, solve_qp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint

import bssm_jax as bssm
from bssm_jax import Box, ConvexSet, Polyhedron, Simplex, Status
from bssm_jax.constraints.base import Constraints, Region


def test_g_is_never_evaluated_outside_a_box(dtype, tol):
    seen, cost = [], jnp.array([0.0, 1, 20, -3])

    def entropy(x):
        jax.debug.callback(seen.append, x)
        return x @ (jnp.log(x) + cost)

    result = bssm.minimize(entropy, None, [-1, 5, 0.5, 0], constraints=Box(1e-6, 2))
    assert result.success and len(seen) == result.nfev
    assert np.min(seen) >= dtype.type(1e-6) and np.max(seen) <= 2
    assert_allclose(result.x, np.clip(np.exp(-1 - cost), 1e-6, 2), rtol=10 * tol)


@pytest.mark.slow
def test_an_ill_conditioned_box_is_quick(dtype):
    rng = np.random.default_rng(0)
    Q = convex_matrix(rng, 50, 1e4)
    q = -Q @ rng.normal(size=50) * 0.7
    result = bssm.minimize(quadratic, None, np.zeros(50), (Q, q), constraints=Box(-1, 1))
    expected = solve_qp(Q, q, np.eye(50), -np.ones(50), np.ones(50))
    assert result.success and result.nfev < 1000 and 3 < np.sum(abs(expected) > 1 - 1e-9) < 40
    assert_allclose(result.x, expected, atol=5e-3 if dtype == np.float32 else 1e-6)


def test_polyhedra_under_jit_and_vmap(dtype):
    def instance(seed):
        rng = np.random.default_rng(seed)
        A, A_eq = rng.normal(size=(10, 8)), rng.normal(size=(2, 8))
        lower, upper = -rng.uniform(0, 2, 8), rng.choice([1, np.inf], 8)
        lower[0] = upper[0] = 0
        Q, q = convex_matrix(rng, 8, 100), 30 * rng.normal(size=8)
        return Q, q, A, rng.uniform(0, 1, 10), A_eq, np.zeros(2), lower, upper

    def solve(Q, q, *rows):
        options = {"constraints": Polyhedron(*rows), "history": "iterates", "max_steps": 200}
        return bssm.minimize(quadratic, None, jnp.full(8, 5.0), (Q, q), **options)

    batch = [instance(seed) for seed in range(40)]
    result = jax.device_get(jax.jit(jax.vmap(solve))(*map(np.array, zip(*batch, strict=True))))
    assert result.success.all()
    for (Q, q, A, b, A_eq, b_eq, lower, upper), x, path in zip(
        batch, result.x, result.history.x, strict=True
    ):
        rows = (
            np.vstack([A, A_eq, np.eye(8)]),
            np.r_[b - np.inf, b_eq, lower],
            np.r_[b, b_eq, upper],
        )
        assert_allclose(x, solve_qp(Q, q, *rows), atol=1e-3 if dtype == np.float32 else 1e-7)
        values = path @ rows[0].T
        assert np.nanmax(np.maximum(values - rows[2], rows[1] - values)) < 300 * np.finfo(dtype).eps


@pytest.mark.slow
def test_a_degenerate_vertex_at_the_origin(dtype):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A, A_eq = rng.integers(-3, 4, (12, 6)), rng.integers(-3, 4, (1, 6))
        rows = Polyhedron(A, np.zeros(12), A_eq, [0], -5, 5)
        cost = -rng.uniform(0.5, 1, 12) @ A  # so that x = 0 is optimal
        result = bssm.minimize(jnp.dot, None, rng.normal(size=6), (cost,), constraints=rows)
        assert result.success and result.nfev < 100 and abs(result.fun) < 1e3 * np.finfo(dtype).eps


def test_a_ball_from_optax(dtype, tol):
    target = {"a": jnp.array([3.0]), "b": jnp.array(4.0)}

    def g(x):
        return distance(x["a"], target["a"]) + distance(x["b"], target["b"])

    result = bssm.minimize(
        g, None, {"a": [-9], "b": 0}, constraints=ConvexSet(optax.projections.projection_l2_ball)
    )
    assert result.success
    assert_allclose([result.x["a"][0], result.x["b"]], [0.6, 0.8], atol=tol)


def test_bounds_as_a_pytree():
    def g(x):
        return distance(x["a"], 5) + distance(x["b"], -5)

    box = Box({"a": None, "b": -1}, {"a": [1, np.inf], "b": None})
    result = bssm.minimize(g, None, {"a": [0, 0], "b": np.zeros((2, 2))}, constraints=box)
    assert_allclose(result.x["a"], [1, 5], rtol=1e-6)
    assert (result.x["b"] == -1).all()


@pytest.mark.slow
def test_scipys_classes():
    rows = LinearConstraint(scipy.sparse.csr_array([[1, 1, 1], [1, -1, 0]]), [1, 0.2], [1, 5])
    target = (jnp.array([0.0, 0, -3]),)
    result = bssm.minimize(distance, None, [0, 0, 0], target, constraints=[Bounds(0, np.inf), rows])
    assert_allclose(result.x, [0.6, 0.4, 0], atol=1e-6)
    boxed = bssm.minimize(distance, None, [0, 0, 0], target, constraints=Bounds([1, -1, -1], 2))
    assert boxed.x.tolist() == [1, 0, -1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        Box([0, 2], 1),
        Box(np.nan, 1),
        Simplex(-1),
        Polyhedron([[1, 1], [-1, -1]], [0, -1]),
        Polyhedron([[0, 0], [1, 0]], [-1, 5]),
    ],
)
def test_an_empty_set(constraints):
    result = bssm.minimize(distance, None, [1, 2], (0.0,), constraints=constraints)
    assert result.status == Status.INFEASIBLE and result.nfev == 0 and result.x.tolist() == [1, 2]


@pytest.mark.slow
def test_a_kink_on_the_boundary_is_left(dtype, tol):
    problem = bssm.problems.ex1(3)
    assert_allclose(problem.minimize([0, 0, 0], constraints=Box(-2, 0)).x, -1, atol=tol)
    result = bssm.minimize(
        lambda x: x @ x, lambda x: jnp.abs(x).sum(), [0, 0], constraints=Box(-2, 0)
    )
    assert_allclose(result.x, -0.5, atol=tol)


@pytest.mark.slow
@pytest.mark.parametrize("simplex", [False, True], ids=["box", "simplex"])
def test_a_million_variables(simplex):
    target = np.random.default_rng(0).uniform(-1, 1, 10**6).astype(np.float32)
    constraints = Simplex(1000) if simplex else Box(0, 0.5)
    result = bssm.minimize(
        distance, None, np.zeros_like(target), (target,), constraints=constraints
    )
    ordered = np.sort(target.astype(float))[::-1]
    threshold = np.max((np.cumsum(ordered) - 1000) / np.arange(1, 10**6 + 1))
    assert result.success
    assert_allclose(
        result.x, np.maximum(target - threshold, 0) if simplex else target.clip(0, 0.5), atol=1e-5
    )


@pytest.mark.parametrize(
    ("pattern", "make"),
    [
        (r"`lower` has shape \(3,\).*\(2,\)", lambda: Box([0, 0, 0], 1)),
        (r"`A` has shape \(1, 3\).*\(2,\)", lambda: Polyhedron([[1, 1, 1]], [1])),
        (
            r"`A_eq` has shape \(1, 2\).*`b_eq` has shape \(2,\)",
            lambda: Polyhedron(A_eq=[[1, 1]], b_eq=[1, 1]),
        ),
        ("`A` and `b`", lambda: Polyhedron([[1, 1]])),
        ("`project`", lambda: ConvexSet(jnp.sum)),
        ("`total`", lambda: Simplex([1, 2])),
        ("one Polyhedron", lambda: [Box(0, 1), Simplex()]),
    ],
)
def test_bad_constraints_are_refused(pattern, make):
    with pytest.raises((ValueError, TypeError), match=pattern):
        bssm.minimize(distance, None, [0, 0], (0.0,), constraints=make())


def test_a_polyhedron_too_large_is_refused():
    with pytest.raises(ValueError, match=r"too large.*Nonlinear"):
        bssm.minimize(
            distance, None, np.zeros(10**5), (0.0,), constraints=Polyhedron(np.ones(10**5), 1)
        )


@pytest.mark.slow
def test_published_optima(data, dtype):
    """One instance of each family; `benchmarks/quadratic.py` has them all."""
    for case in (list(data.boxqp())[4], next(data.polyhedral("randqp"))):
        many = bssm.problems.quadratic(case.Q, case.q, case.constraints).multistart(
            jax.random.key(0), 1024
        )
        assert many.runs.success.all()
        assert_allclose(many.best.fun + case.constant, case.optimum, rtol=1e-4)


@pytest.mark.slow
def test_an_unsymmetric_quadratic_and_its_sampler(dtype):
    # The 5-cycle with the chord 0-2 has clique number 3, so xᵀAx on the simplex reaches 2/3.
    half = np.roll(np.eye(5), 1, axis=1)
    half[0, 2] = 1
    problem = bssm.problems.quadratic(-4 * half, np.zeros(5), Simplex())
    assert_allclose(problem.multistart(jax.random.key(0), 64).best.fun, -2 / 3, rtol=1e-5)
    assert set(np.sum(problem.sample(jax.random.key(0), 64) > 0, axis=1).tolist()) == {
        1,
        2,
        3,
        4,
        5,
    }


class Slab(Constraints, Region):
    """The set Σx ≤ 1, with no more than a new set must define."""

    def bind(self, layout):
        return self

    def no_face(self, x):
        return jnp.array(False)

    def project(self, z, face, weights=None):
        return z - jnp.maximum(jnp.sum(z) - 1, 0) / z.size, jnp.sum(z) > 1

    def tangent(self, face, v, inverse_weights=None):
        return jnp.where(face, v - jnp.mean(v), v)

    def slacks(self, x):
        return 1 - jnp.sum(x, keepdims=True)


@pytest.mark.slow
def test_a_new_set_needs_only_its_projection_and_its_faces():
    def solve(weights):
        return bssm.minimize(lambda x: weights @ (x - 1) ** 2, None, [0, 0], constraints=Slab()).x

    x, jacobian = jax.jit(lambda w: (solve(w), jax.jacfwd(solve)(w)))(jnp.array([1.0, 3]))
    assert_allclose(x, [0.25, 0.75], atol=1e-4)
    assert_allclose(jacobian[0], [3 / 16, -1 / 16], atol=1e-3)
