"""Derivatives of every order hold in a `scan`, whether it is inside the solve or around it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import jacobians
from jax import lax
from numpy.testing import assert_allclose

import bssm_jax as bssm

pytestmark = pytest.mark.slow


def test_a_kink_in_the_carry():
    """A queue of arrivals d is served at the rates u, and what is left at the end has a cost."""

    @jacobians
    def rates(d):
        def g(u):
            left, _ = lax.scan(lambda q, net: (jnp.maximum(q + net, 0), None), 0.0, d - u)
            return jnp.sum(u**2) / 2 + left**2 / 2

        return bssm.minimize(g, None, jnp.zeros(2)).x

    # The queue never empties, so each rate is a third of all the arrivals.
    assert_allclose(rates(jnp.array([1.5, 0.4])), 1 / 3, atol=1e-3)


def test_second_derivatives_of_solves_in_a_loop():
    """The minimiser is log p, and the least value is p − p log p."""

    def solve(p):
        result = bssm.minimize(lambda x: jnp.exp(x) - p * x, None, 0.0)
        return jnp.stack([result.x, result.fun])

    def total(p):
        return jnp.sum(lax.map(solve, p * jnp.array([1.0, 2])), axis=0)

    assert_allclose(jax.jit(jax.hessian(total))(2.0), [-2 / 4, -3 / 2], rtol=1e-3)


def test_second_derivative_where_the_system_is_constant():
    def solution(p):
        return bssm.minimize(lambda x: (x - p * p) ** 2, None, 0.0).x

    assert np.isclose(jax.jit(jax.hessian(solution))(1.5), 2, rtol=1e-3)
