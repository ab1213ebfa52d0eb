"""The exact projections, against DAQP."""

import jax
import jax.numpy as jnp
import numpy as np
from cases import solve_qp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax._base.pytree import Layout

N, ROWS, EQUALITIES = 12, 20, 4


@jax.jit
def project_in_turn(constraints, points, weights=None):
    """Each projection is warm-started by the one before."""
    region = constraints.bind(Layout.of(points[0]))

    def project(face, z):
        y, face = region.project(z, face, weights)
        return face, y

    return jax.lax.scan(project, region.no_face(points[0]), points)[1]


def random_polyhedron(rng, degenerate):
    inside = rng.normal(size=N)
    A, A_eq = rng.normal(size=(ROWS, N)), rng.normal(size=(EQUALITIES, N))
    slack = rng.uniform(0, 2, ROWS)
    if degenerate:  # more rows than dimensions meet at one vertex, which is not the whole set
        ray = rng.normal(size=N)
        A_eq -= np.outer(A_eq @ ray, ray) / (ray @ ray)
        A *= -np.sign(A @ ray)[:, None]
        slack[:15] = 0
    lower, upper = (inside + sign * rng.choice([0.5, 2, np.inf], N) for sign in (-1, 1))
    return A, A @ inside + slack, A_eq, A_eq @ inside, lower, upper


def untidy(rng, A, b, A_eq, b_eq, lower, upper):
    """The same set with duplicate, zero, dependent and badly scaled rows."""

    def mess(matrix, side):
        system = np.column_stack([matrix, side])
        system = np.vstack([system, system[:2], 0 * system[0], system[1] + 2 * system[2]])
        system = rng.permutation(system) * 10 ** rng.uniform(-3, 3, (len(system), 1))
        return system[:, :-1], system[:, -1]

    return *mess(A, b), *mess(A_eq, b_eq), lower, upper


def daqp_projection(z, A, b, A_eq, b_eq, lower, upper):
    rows = np.vstack([A, A_eq, np.eye(N)])
    low, high = np.r_[np.full(ROWS, -np.inf), b_eq, lower], np.r_[b, b_eq, upper]
    return solve_qp(np.eye(N), -z, rows, low, high)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1e-3, 1, 1e3]))
def test_polyhedron(dtype, seed, degenerate, size):
    rng = np.random.default_rng(seed)
    clean = random_polyhedron(rng, degenerate)
    A, b, A_eq, b_eq, lower, upper = untidy(rng, *clean)
    points = rng.normal(size=(8, N)) * 10 ** rng.uniform(-1, 2, (8, 1))
    polyhedron = bssm.Polyhedron(A, size * b, A_eq, size * b_eq, size * lower, size * upper)
    got = np.asarray(project_in_turn(polyhedron, size * points), float) / size
    for z, y in zip(points, got, strict=True):
        scale = max(1, np.abs(z).max())
        assert_allclose(
            y, daqp_projection(z, *clean), atol=scale * (1e-3 if dtype == np.float32 else 1e-8)
        )
        rounding = 400 * np.finfo(dtype).eps * np.linalg.norm(y)
        assert np.all(clean[0] @ y <= clean[1] + rounding)
        assert_allclose(clean[2] @ y, clean[3], atol=rounding)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_a_long_walk_over_many_bounds_in_mixed_units(dtype, seed):
    """Each bound that comes or goes changes the size of the rows on the free variables."""
    rng = np.random.default_rng(seed)
    units, inside = 10 ** rng.uniform(-1.5, 1.5, N), rng.uniform(0.1, 1, N)
    A = np.vstack([rng.normal(size=(3, N)), -2 * np.eye(N)[0], 3 * np.eye(N)[1]])
    b = A @ inside + 0.05
    points = units * np.cumsum(rng.normal(size=(100, N)), axis=0) / 3
    got = np.asarray(project_in_turn(bssm.Polyhedron(A / units, b, lower=0), points), float)
    rows = np.vstack([A / units, np.eye(N)])
    low, high = np.r_[b - np.inf, np.zeros(N)], np.r_[b, np.full(N, np.inf)]
    for z, y in zip(points[9::10], got[9::10], strict=True):
        tolerance = np.abs(z).max() * (1e-3 if dtype == np.float32 else 1e-9)
        assert_allclose(y, solve_qp(np.eye(N), -z, rows, low, high), atol=tolerance)


def test_derivatives_in_a_row_that_is_only_a_bound(dtype, tol):
    """The zeros of such a row have derivatives too. The set is a halfspace, with a closed form."""
    z, v = jnp.array([-2.0, 1, 3]), jnp.array([1.0, 2, -1])

    def ours(a):
        region = bssm.Polyhedron(a, 1.0).bind(Layout.of(z))
        y, face = region.project(z, region.no_face(z))
        return y @ v + region.tangent(face, v) @ z

    def exact(a):
        return (z - a * (a @ z - 1) / (a @ a)) @ v + (v - a * (a @ v) / (a @ a)) @ z

    a = jnp.array([-2.0, 0, 0])
    for derivative in (jax.grad, lambda f: jax.jacrev(jax.grad(f))):
        assert_allclose(jax.jit(derivative(ours))(a), derivative(exact)(a), atol=10 * tol)


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1, 1e3]))
def test_an_empty_polyhedron_gives_nan(dtype, seed, size):
    rng = np.random.default_rng(seed)
    A, b, A_eq, b_eq, lower, upper = untidy(rng, *random_polyhedron(rng, False))
    unit = (
        A / np.maximum(np.linalg.norm(A, axis=1, keepdims=True), 1e-30),
        b / np.maximum(np.linalg.norm(A, axis=1), 1e-30),
    )
    mix = rng.uniform(0, 1, len(b) - 1)  # the last row contradicts this sum of the others
    A[-1], b[-1] = -mix @ unit[0][:-1], -mix @ unit[1][:-1] - 0.1
    polyhedron = bssm.Polyhedron(A, size * b, A_eq, size * b_eq, size * lower, size * upper)
    assert np.isnan(project_in_turn(polyhedron, size * rng.normal(size=(8, N)))).any(axis=1).all()


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1, 1e3]))
def test_weighted_simplex(dtype, seed, total):
    rng = np.random.default_rng(seed)
    z, weights = rng.normal(size=N) * 10 ** rng.uniform(-2, 2), rng.uniform(0.2, 5, N)
    rows, lower = np.vstack([np.eye(N), np.ones(N)]), np.append(np.zeros(N), 1)
    expected = solve_qp(np.diag(weights), -weights * z, rows, lower, np.ones(N + 1))
    (y,) = project_in_turn(bssm.Simplex(total), jnp.array([total * z]), weights)
    assert y.min() >= 0
    assert_allclose(y / total, expected, atol=1e-4 if dtype == np.float32 else 1e-10)
