"""Kinks of eigenvalues and singular values."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import eigh, eigvalsh, matrix_norm, norm, svd, svdvals
from numpy.testing import assert_allclose
from scores.kinked import clarabel

import bssm_jax as bssm
from bssm_jax._objective.smoothing import Smoothing
from bssm_jax._objective.spectral import Matrices
from bssm_jax._objective.supports import Spectral
from bssm_jax._objective.tracing import Traced

RNG = np.random.default_rng(0)
slow = pytest.mark.slow
ROTATION = np.exp(1j * RNG.normal(size=(4, 4)))

# Each function of a 4 × 4 matrix, with the k of the blocks that it must be read as.
SPELLINGS = {
    "largest": (lambda X: eigvalsh(X)[-1], [1]),
    "least": (lambda X: -eigh(X)[0].min(), [1]),
    "spread": (lambda X: jnp.ptp(eigvalsh(X)), [1, 1]),
    "two largest": (lambda X: jax.lax.top_k(eigvalsh(X), 2)[0].sum(), [2]),
    "sorted": (lambda X: jnp.sort(-eigvalsh(X))[::-1][:2].sum(), [2]),
    "second largest": (lambda X: eigvalsh(X)[-2], [2]),
    "one triangle": (lambda X: eigh(X, "U", False)[0][-1], [1]),
    "radius": (lambda X: jnp.abs(eigvalsh(X)).max(), [1]),
    "hermitian svd": (lambda X: svd(X, hermitian=True, compute_uv=False)[:2].sum(), [2]),
    "nuclear": (lambda X: norm(X[:3], "nuc"), [3]),
    "spectral": (lambda X: norm(X, 2), [1]),
    "with vectors": (lambda X: svd(X[:, :3], False)[1].mean(), [3]),
    "the tail": (lambda X: svdvals(X)[1:].sum(), [4]),
    "a batch": (lambda X: matrix_norm(X.reshape(2, 2, 4), ord=2).sum(), [1]),
    "complex": (lambda X: norm(ROTATION * X, "nuc") + eigvalsh(ROTATION * X)[-1], [4, 1]),
    "concave": (lambda X: eigvalsh(X)[0], []),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_keeps_its_value_and_its_slope(name):
    function, ranks = SPELLINGS[name]
    traced = Traced.of(lambda x: function(x.reshape(4, 4)), 16, jnp.float32).with_kinks()
    assert traced.kinks.complete and [support.k for support, _ in traced.blocks] == ranks
    x, zeros = (
        np.random.default_rng(1).normal(size=(2, 16)).astype("f"),
        jnp.zeros(traced.kink_count),
    )

    def smoothed(x):
        return traced.smoothed(x, Smoothing(zeros, zeros + 1e-4, zeros))[0]

    value, slope = jax.jit(jax.jvp, static_argnums=0)(smoothed, (x[0],), (x[1],))
    assert_allclose(value, traced(x[0]), atol=1e-3)
    assert_allclose(slope, (traced(x[0] + x[1] / 200) - traced(x[0] - x[1] / 200)) * 100, atol=0.02)


@pytest.mark.parametrize(
    "function", [lambda X: -jnp.log(eigvalsh(X @ X.T)).sum(), lambda X: eigh(X)[1][0, 0] ** 2]
)
def test_other_functions_of_a_decomposition_stay_as_written(function):
    traced = Traced.of(lambda x: function(x.reshape(2, 2)), 4, jnp.float32).with_kinks()
    assert not traced.blocks and traced.kinks.unseen[0].operation == "eigh"


@pytest.mark.parametrize(
    ("shape", "is_complex", "is_hermitian", "k"),
    [((3, 3), True, True, 2), ((4, 3), False, False, 3), ((3, 4), True, False, 1)],
)
def test_a_projection_has_its_derivative_where_values_repeat(
    x64, shape, is_complex, is_hermitian, k
):
    matrices = Matrices(shape, is_complex, is_hermitian)
    project = jax.jit(lambda t: Spectral(matrices, k).project(t, 0 * t, 0 * t + 2))
    change, random = np.random.default_rng(0).normal(size=(2, matrices.size))
    for t in random, matrices.flat(jnp.eye(*shape, dtype=complex if is_complex else float)):
        difference = (project(t + 1e-6 * change) - project(t - 1e-6 * change)) / 2e-6
        assert_allclose(jax.jvp(project, (t,), (change,))[1], difference, atol=1e-7)


def accuracy(dtype):
    return 1e-3 if dtype == np.float32 else 1e-6


def robust_fit(L, D):
    return norm(L, "nuc") + jnp.abs(D - L).sum() / 4


def test_robust_principal_components(dtype):
    D = RNG.normal(size=(12, 2)) @ RNG.normal(size=(2, 15)) + 10 * (RNG.random((12, 15)) < 0.05)
    least = clarabel(D.shape, lambda L: cp.normNuc(L) + cp.sum(cp.abs(D - L)) / 4)
    for start in D, 0 * D:
        result = bssm.minimize(robust_fit, None, start, (D,))
        assert result.success
        assert_allclose(result.fun, least, rtol=accuracy(dtype))


@slow
def test_the_lovasz_number_of_a_pentagon(dtype):
    def largest(weights):
        edges = jnp.roll(jnp.diag(weights), 1, 1)
        return eigvalsh(1 + edges + edges.T)[-1]

    result = bssm.minimize(largest, None, np.arange(5.0))
    assert result.success
    assert_allclose(result.fun, 5**0.5, rtol=accuracy(dtype))


@slow
def test_the_derivative_of_a_shrunk_complex_matrix():
    C, change = (RNG.normal(size=(2, 4, 3)) + 1j * RNG.normal(size=(2, 4, 3))).astype("F")

    def ours(C):
        def g(X):
            return jnp.sum(jnp.abs(X - C) ** 2) / 2 + 2 * norm(X, "nuc")

        return bssm.minimize(g, None, jnp.zeros_like(C)).x

    def exact(C):
        U, s, V = svd(C, full_matrices=False)
        return (U * jnp.maximum(s - 2, 0)) @ V

    assert np.linalg.matrix_rank(exact(C), 1e-3) < 3
    found, expected = (jax.jvp(f, (C,), (change,)) for f in (ours, exact))
    assert_allclose(found, expected, atol=5e-3)


@slow
def test_a_ky_fan_norm_in_h_from_a_start_where_all_values_repeat():
    C = RNG.normal(size=(4, 5))
    result = bssm.minimize(
        lambda X: jnp.sum((X - C) ** 2) / 2 + 9 * norm(X, "nuc"),
        lambda X: 9 * svdvals(X)[:2].sum(),
        np.eye(4, 5),
    )
    assert result.success and np.linalg.matrix_rank(result.x, 1e-2) == 2


def affine(x, A):
    return A[0] + jnp.tensordot(x, A[1:], 1)


def soft_radius(x, A):
    return jnp.sum(jnp.maximum(eigvalsh(affine(x, A)), 0)) + 0.1 * x @ x


def eigenvalues(x, A):
    return eigvalsh(affine(x, A))


def total(x, A):
    return x.sum()


@slow
@pytest.mark.parametrize("in_rows", [False, True])
def test_a_kink_of_a_spectrum_that_is_not_seen_is_no_false_success(dtype, in_rows):
    x, n = cp.Variable(12), 10
    for seed in range(6):
        A = np.random.default_rng(seed).normal(size=(13, n, n))
        A = np.r_[np.eye(n)[None] if in_rows else A[:1], A[1:]]
        M = (A + A.mT)[0] / 2 + sum(x[i] * (A + A.mT)[i + 1] / 2 for i in range(12))
        if in_rows:  # Each eigenvalue has a bound of its own, so these rows are no cone.
            problem, rows = cp.Problem(cp.Minimize(x.sum()), [M >> 0]), np.zeros(n)
            g, rows = total, bssm.Nonlinear(eigenvalues, rows)
        else:
            cost = (cp.normNuc(M) + cp.trace(M)) / 2 + 0.1 * cp.sum_squares(x)
            problem, g, rows = cp.Problem(cp.Minimize(cost)), soft_radius, None
        result = bssm.minimize(g, None, np.zeros(12), (A,), constraints=rows, max_steps=1500)
        least = problem.solve(solver="CLARABEL")
        assert not result.success or result.fun <= least + 10 * accuracy(dtype) * abs(least)
