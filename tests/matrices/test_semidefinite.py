"""Matrix inequalities."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax import Nonlinear, Semidefinite, Status

slow = pytest.mark.slow


def symmetric(n, seed=0, is_complex=False):
    a, b = np.random.default_rng(seed).normal(size=(2, n, n))
    a = a + 1j * b if is_complex else a
    return (a + a.conj().T) / 2


def distance(X, C, *_):
    return jnp.sum(jnp.abs(X - C) ** 2) / 2 if jnp.iscomplexobj(X) else jnp.sum((X - C) ** 2) / 2


def clipped(C, lower=0.0, upper=None):
    w, U = jnp.linalg.eigh(C)
    return (U * jnp.clip(w, lower, upper)) @ U.conj().T


def diagonal(X, C):
    return jnp.diag(X)


def nearest_correlation(C, diagonals=1.0, x0=None, **options):
    rows = [Nonlinear(diagonal, diagonals, diagonals), Semidefinite()]
    return bssm.minimize(distance, None, C if x0 is None else x0, (C,), constraints=rows, **options)


def test_the_nearest_correlation_matrix_and_its_multipliers(dtype):
    C, X = symmetric(10), cp.Variable((10, 10), symmetric=True)
    rows = [cp.diag(X) == 1, X >> 0]
    least = cp.Problem(cp.Minimize(cp.sum_squares(X - C) / 2), rows).solve(solver="CLARABEL")
    result = nearest_correlation(C, warm_start=True)
    assert result.success and result.violation < 1e-4
    assert_allclose(result.fun, least, rtol=1e-3 if dtype == np.float32 else 1e-6)
    assert_allclose(result.multipliers[0], rows[0].dual_value, atol=2e-3)
    assert_allclose(result.multipliers[1], -rows[1].dual_value, atol=2e-3)

    again = nearest_correlation(C, x0=np.asarray(result.x, float), warm_start=result)
    assert again.success and again.nfev < result.nfev
    assert nearest_correlation(C, -1.0, warm_start=True).status == Status.INFEASIBLE


@slow
def test_a_lyapunov_inequality_for_a_batch_of_two(dtype):
    A = np.random.default_rng(0).normal(size=(4, 4)) - 3 * np.eye(4)
    rows = Semidefinite(lambda P: jnp.stack([P, -A.T @ P - P @ A - jnp.eye(4)]))
    result = bssm.minimize(jnp.trace, None, np.zeros((4, 4)), constraints=rows)
    least = np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(4)))
    assert result.success and result.multipliers[0].shape == (2, 4, 4)
    assert_allclose(result.fun, least, rtol=1e-3 if dtype == np.float32 else 1e-6)


@slow
def test_derivatives_of_a_complex_projection_in_both_modes():
    C, change = (symmetric(4, seed, True).astype("F") for seed in (0, 1))

    def ours(C):
        result = bssm.minimize(distance, None, jnp.zeros_like(C), (C,), constraints=Semidefinite())
        return jnp.stack([result.x, result.multipliers[0]])

    def exact(C):
        return jnp.stack([clipped(C), C - clipped(C)])

    def both(f):
        value, linear = jax.linearize(lambda t: f(C + t * change), 0.0)
        return value, linear(1.0), jax.linear_transpose(linear, 0.0)(jnp.ones_like(value))[0]

    for found, expected in zip(jax.jit(lambda: both(ours))(), both(exact), strict=True):
        assert_allclose(found, expected, atol=5e-3)


@slow
def test_bounds_on_all_eigenvalues_keep_their_shape_and_their_derivatives(x64):
    def ours(C, lower, upper):
        rows = Nonlinear(lambda X, C: jnp.linalg.eigvalsh(X), lower, upper)
        result = bssm.minimize(distance, None, jnp.eye(5), (C,), constraints=rows)
        return result.x, result.multipliers[0], result.fun

    def exact(C, lower, upper):
        w, X = jnp.linalg.eigvalsh(C), clipped(C, lower, upper)
        return X, w - jnp.clip(w, lower, upper), distance(X, C)

    at, change = (symmetric(5), -0.1, 0.6), (symmetric(5, 1), 1.0, -2.0)
    found, expected = (jax.tree.leaves(jax.jvp(f, at, change)) for f in (ours, exact))
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, atol=1e-5)


@pytest.mark.parametrize(
    ("rows", "x0", "message"),
    [
        (Semidefinite(), np.ones((2, 3)), r"square matrices, but got the shape \(2, 3\)"),
        (Semidefinite(jnp.diag), np.ones((2, 2)), r"square matrices, but got the shape \(2,\)"),
        (Semidefinite(), {"X": np.eye(2)}, "Give it a `fun"),
    ],
)
def test_what_is_no_square_matrix_is_refused(rows, x0, message):
    with pytest.raises(ValueError, match=message):
        bssm.minimize(lambda X: 0.0, None, x0, constraints=rows)
