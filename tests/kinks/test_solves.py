"""Solves of functions that are easy to misread, against closed forms and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import spellings
from numpy.testing import assert_allclose
from scores.kinked import clarabel

import bssm_jax as bssm

pytestmark = pytest.mark.slow
TARGET = np.random.default_rng(0).normal(size=(3, 3))


@pytest.mark.parametrize("name", ["scan", "a sort with weights"])
def test_a_spelling(name):
    result, error, is_as_written = spellings.verdict(*spellings.PLANNED[name])
    assert result.success and error < 1e-3 and is_as_written


def test_an_infinite_cap():
    def g(x):
        return jnp.sum(0.1 * x**2 - jnp.minimum(x, jnp.array([1.0, 2, jnp.inf])))

    result = bssm.minimize(g, None, np.zeros(3))
    assert result.success
    assert_allclose(result.x, [1, 2, 5], atol=1e-3)


def test_hypot_under_vmap():
    def g(X):
        return jnp.sum((X - TARGET) ** 2) / 2 + jnp.sum(
            jnp.triu(jax.vmap(jnp.hypot, 1)(X, X[::-1]))
        )

    def peer(X):
        pairs = zip(*np.triu_indices(3), strict=True)
        lengths = [cp.norm(cp.hstack([X[j, i], X[2 - j, i]])) for i, j in pairs]
        return cp.sum_squares(X - TARGET) / 2 + sum(lengths)

    result = bssm.minimize(g, None, np.ones((3, 3)))
    assert result.success
    assert_allclose([result.fun, g(result.x)], clarabel((3, 3), peer), rtol=1e-3)


def test_the_derivative_in_a_slope_of_the_kink():
    """The best stock is 8, and the demands of 9 and 10 then fall short by 3 in all."""

    def cost(x, under):
        short = jnp.arange(1.0, 11) - x
        return jnp.sum(jnp.where(short > 0, under * short, -short))

    slope = jax.grad(lambda under: bssm.minimize(cost, None, 0.0, (under,)).fun)(3.0)
    assert_allclose(slope, 3, rtol=1e-3)
