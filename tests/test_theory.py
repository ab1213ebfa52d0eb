"""Real runs obey what the paper proves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import convex_matrix
from hypothesis import given
from hypothesis import strategies as st

import bssm_jax as bssm
from bssm_jax.theory import Constants, beta_bound


def g(x, Q, q, B, sigma):
    return x @ Q @ x / 2 + q @ x + sigma / 2 * x @ x


def h(x, Q, q, B, sigma):
    return jnp.sum(jnp.abs(B @ x)) + sigma / 2 * x @ x


def random_problem(rng):
    """The data, L, σ, and the least value, found by trying every sign pattern of B x."""
    Q, q, B = convex_matrix(rng, 4, rng.uniform(1, 10)), rng.normal(size=4), rng.normal(size=(3, 4))
    sigma = rng.uniform(0.1, 15)
    linear = q - (2 * np.array(list(np.ndindex(2, 2, 2))) - 1) @ B
    least = min(-v @ np.linalg.solve(Q, v) / 2 for v in linear)
    return (Q, q, B, sigma), np.linalg.eigvalsh(Q)[-1] + sigma, sigma, least


@jax.jit
def along(xs, ds, args):
    return jax.vmap(lambda x, d: jax.jvp(lambda x: g(x, *args) - h(x, *args), (x,), (d,)))(xs, ds)


@given(st.integers(0, 10**6), st.floats(0.1, 0.98), st.floats(0.1, 0.8), st.floats(0.2, 5))
def test_descent_and_bounds(x64, seed, share, zeta, lambda_max):
    rng = np.random.default_rng(seed)
    args, L, sigma, least = random_problem(rng)
    c = Constants(L, sigma, share * beta_bound(L, sigma), lambda_max=lambda_max, zeta=zeta)
    method, epsilon = bssm.BSSM.paper(c.beta, lambda_max, zeta), 1e-4
    options = {"atol": epsilon, "rtol": 0, "max_steps": 2000, "history": "iterates"}
    result = bssm.minimize(g, h, 3 * rng.normal(size=4), args, method=method, **options)
    history, nit = jax.device_get(result.history), int(result.nit)
    assert result.success

    boost = history.boost[1:]
    d = np.diff(history.x, axis=0) / (1 + boost[:, None])
    at_y, slope = (np.asarray(a)[:nit] for a in along(history.x[:-1] + d, d, args))
    squares, boost, fun = np.sum(d**2, axis=1)[:nit], boost[:nit], history.fun[: nit + 1]
    assert np.all(at_y <= fun[:-1] - c.alpha * squares + 1e-11)
    assert np.all(slope <= -c.kappa * squares + 1e-11)
    assert np.all(fun[1:] <= fun[:-1] - (c.alpha + c.rho * boost**2) * squares + 1e-11)
    assert np.all(boost >= c.lambda_min * (1 - 1e-12))
    # The bounds hold at every accuracy that the run passed, and are tightest at the coarse ones.
    trials = np.cumsum(1 + np.round(np.log(boost / lambda_max) / np.log(zeta)))
    assert result.nfev == 1 + nit + trials[-1]
    for accuracy in np.sqrt(squares[:: max(1, nit // 10)]):
        needed = np.argmax(np.sqrt(squares) <= accuracy) + 1
        assert needed <= c.iterations(fun[0] - least, accuracy)
        assert trials[needed - 1] <= c.evaluations(fun[0] - least, accuracy)


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_the_constant_boost_descends(x64, seed):
    rng = np.random.default_rng(seed)
    args, L, sigma, _ = random_problem(rng)
    beta = 0.5 * beta_bound(L, sigma)
    kappa = Constants(L, sigma, beta).kappa
    c = Constants(L, sigma, beta, rho=max(kappa - L / 4, kappa / 2))
    parts = {"scaling": bssm.scaling.Identity(), "boost": bssm.boost.Constant(c.constant_boost)}
    method = bssm.BSSM(beta=beta, backtrack=False, probe=False, **parts)
    result = bssm.minimize(g, h, rng.normal(size=4), args, method=method, history=True, max_steps=5)
    fun, step = np.asarray(result.history.fun), np.asarray(result.history.step[1:])
    decrease = (c.alpha + c.rho * c.constant_boost**2) * (step / (1 + c.constant_boost)) ** 2
    assert np.all(np.diff(fun) <= -decrease + 1e-12)


def test_the_constants_of_ex1():
    c = Constants(L=3, sigma=1, beta=0.3)
    assert beta_bound(3, 1) == 0.5 and beta_bound(3, 1, omega=4) == 2 and beta_bound(1, 1) == np.inf
    assert (c.alpha, c.kappa) == pytest.approx((7 / 3, 4 / 3))
    assert c.lambda_min == pytest.approx(0.2 * (4 / 3) / 2.002)


def test_constants_outside_the_theory_are_refused():
    with pytest.raises(ValueError, match=r"`beta` must lie in \(0, 0\.5"):
        Constants(3, 1, 0.5)
    with pytest.raises(ValueError, match="`L`"):
        beta_bound(1, 2)
    with pytest.raises(ValueError, match="`rho`"):
        _ = Constants(3, 1, 0.1).constant_boost
