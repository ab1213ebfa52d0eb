"""A smooth loss that is written with a kink keeps its curvature where the residual is zero."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import jacobians
from numpy.testing import assert_allclose

import bssm_jax as bssm

pytestmark = pytest.mark.slow

# Each has the curvature 1 at r = 0.
LOSSES = {
    "squared norm": lambda r: 2 * (jnp.linalg.norm(r) / 2) ** 2,
    "squared modulus": lambda r: jnp.sum(jnp.abs(r * (0.6 + 0.8j)) ** 2) / 2,
    "Huber": lambda r: jnp.sum(optax.huber_loss(r)),
    "Huber of a norm": lambda r: optax.huber_loss(jnp.linalg.norm(r)),
    "cosh": lambda r: jnp.sum(jnp.cosh(jnp.abs(r))),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_has_its_curvature_at_an_exact_fit(name):
    @jacobians
    def mean(data, x0):
        def g(x):
            return LOSSES[name](x - data[:2]) + 3 * jnp.sum((x - data[2:]) ** 2) / 2

        return bssm.minimize(g, None, x0).x

    for fit in jnp.array([[1, -2], [0, 0]], float):
        for x0 in fit, fit + jnp.array([0.5, 0.3]):
            for jacobian in mean(jnp.tile(fit, 2), x0):
                assert_allclose(jacobian, np.kron([1 / 4, 3 / 4], np.eye(2)), atol=1e-2)


def test_a_power_of_a_slack_hinge_adds_no_curvature():
    @jacobians
    def nearest(p):
        def g(x):
            return jnp.sum((x - p) ** 2 / 2 + jax.nn.relu(x - 1) ** 1.5)

        return bssm.minimize(g, None, jnp.zeros(2)).x

    # The second entry of x is 2, where the hinge has the curvature 3/4.
    for jacobian in nearest(jnp.array([0.5, 3.5])):
        assert_allclose(jacobian, np.diag([1, 4 / 7]), atol=1e-3)


def test_a_squared_root_stays_undefined_below_zero():
    assert not bssm.minimize(lambda x: jnp.sqrt(x) ** 2 + (x + 2) ** 2, None, -1.0).success
