"""The linear algebra of a derivative, on dense matrices. Nothing here compiles a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bssm_jax._derivatives import linear, scales
from bssm_jax._derivatives.equations import Equations

N = 24


@jax.jit
def solved(K, b, primal=N, units=1.0, harmless=False):
    A = linear.Matrix(lambda v: K @ v, jnp.arange(N) < primal, units * jnp.ones(N), 0 * b[0])
    return linear.solve(A, b, 0 * b[0], lambda _: harmless)


def with_spectrum(rng, eigenvalues):
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    return basis * eigenvalues @ basis.T


@pytest.mark.parametrize("signs", [1, (-1) ** np.arange(N)], ids=["definite", "indefinite"])
def test_an_answer_is_right_or_nan_whatever_the_condition(dtype, signs):
    rng, single = np.random.default_rng(0), dtype == np.float32
    for decades in range(1, 9 if single else 17):
        K = with_spectrum(rng, signs * np.logspace(0, -decades, N)).astype(dtype)
        b = rng.normal(size=N).astype(dtype)
        found, exact = np.asarray(solved(K, b)), np.linalg.solve(K.astype(float), b)
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        assert not error > (1e-2 if single else 1e-4)
        assert np.isfinite(error) or decades > (3 if single else 6)
    assert np.isnan(error)


def test_a_singular_system_has_an_answer_only_where_the_rest_is_harmless(dtype, tol):
    rng = np.random.default_rng(0)
    K, b = with_spectrum(rng, np.r_[np.linspace(0.1, 1, N - 3), 0, 0, 0]), rng.normal(size=N)
    inverse = np.linalg.pinv(K, 1e-8)
    assert_allclose(solved(K, K @ b), inverse @ K @ b, atol=tol)
    assert np.isnan(solved(K, b)).all()
    assert_allclose(solved(K, b, harmless=True), inverse @ b, atol=10 * tol)


def test_a_repeated_row_leaves_x_alone_unless_it_moves_by_itself(dtype, tol):
    rng = np.random.default_rng(0)
    J = rng.normal(size=(3, N - 4)) / 4
    J = np.r_[J, J[:1]]
    K = np.block([[np.eye(N - 4), J.T], [J, np.zeros((4, 4))]])
    exact = rng.normal(size=N)
    assert_allclose(solved(K, K @ exact, N - 4)[:-4], exact[:-4], atol=tol)
    assert np.isnan(solved(K, np.eye(N)[-1], N - 4)).all()


def test_a_small_entry_is_right_if_it_is_large_in_its_own_units(dtype):
    rng, small = np.random.default_rng(0), np.arange(N) % 2 == 0
    K = with_spectrum(rng, np.linspace(0.2, 1, N)) * (small[:, None] == small)
    units, exact = np.where(small, 1e14, 1), rng.normal(size=N)
    assert_allclose(solved(K, K @ (exact / units), units=units) * units, exact, atol=2e-2)


def test_zero_has_the_answer_zero_and_nan_has_none():
    K = np.zeros((N, N))
    assert not solved(K, np.zeros(N)).any()
    assert np.isnan(solved(K + np.nan, np.ones(N))).all()


def test_the_scales_undo_the_units_and_leave_even_variables_alike():
    equilibrated = jax.jit(lambda H: scales.equilibrated(lambda v: H @ v, H[0])[0])
    rng = np.random.default_rng(0)
    H, units = with_spectrum(rng, np.linspace(0.1, 1, N)), np.logspace(-6, 6, N)
    assert np.ptp(np.asarray(equilibrated(H))) == 0
    S = np.asarray(equilibrated(units[:, None] * H * units), float) * units
    assert np.linalg.cond(S[:, None] * H * S) < 300


def test_equations_pass_over_empty_rows_and_held_variables():
    normals, S = jnp.array([[0.0, 0, 0], [1, 2, 3]]), jnp.array([0.0, 1, 2])
    equations = Equations.of(normals, S)
    step = S * equations.reaching(jnp.array([0.0, 4]), S)
    assert equations.independent and step[0] == 0
    assert_allclose(normals @ step, [0, 4], rtol=1e-6)
    assert not Equations.of(jnp.ones((2, 3)), S).independent
