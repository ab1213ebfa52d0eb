"""The sums that are rewritten for a CPU have the values and derivatives of plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from bssm_jax._base.numerics import length, magnitude
from bssm_jax._base.pytree import Layout
from bssm_jax._objective.objective import Objective

POINTS = np.random.default_rng(0).normal(size=(1500, 2))
CENTRES = np.array([[-1.0, 0], [1, 0], [0, 2]])


def scatter(centres, points):
    return jnp.sum(jnp.min(jnp.sum((points[:, None] - centres) ** 2, axis=-1), axis=1))


def evaluate(centres, points):
    point = Objective.trace(Layout.of(centres), scatter, args=(points,)).evaluate(centres.ravel())
    return point.fun, point.gradient


def test_values_and_second_derivatives(dtype):
    squares = np.sum((POINTS[:, None] - CENTRES) ** 2, axis=-1)
    members = np.eye(3)[squares.argmin(axis=1)]
    counts = members.sum(axis=0)
    fun, gradient = jax.jit(evaluate)(CENTRES, POINTS)
    assert_allclose(fun, squares.min(axis=1).sum(), rtol=1e-5)
    assert_allclose(gradient, 2 * (counts[:, None] * CENTRES - members.T @ POINTS).ravel(), 1e-4)
    for jacobian in (jax.jacfwd, jax.jacrev):
        slope, hessian = jax.jit(jacobian(evaluate))(CENTRES, POINTS)
        assert_allclose(slope.ravel(), gradient, rtol=1e-4)
        assert_allclose(hessian.reshape(6, 6), np.diag(np.repeat(2 * counts, 2)), atol=1e-3)


def test_only_a_cpu_gets_them_and_its_library_leaves_them_alone():
    traced = jax.jit(evaluate).trace(CENTRES, POINTS)
    assert "reduce_precision" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "__ynn_fusion" not in traced.lower().compile().as_text()


def test_short_sums_are_made_by_one_kernel():
    def both(v):
        return magnitude(v), jax.grad(length)(v)

    v = POINTS[:100, 0]
    size, direction = jax.jit(jax.vmap(both))(np.stack([v, 2 * v]))
    assert_allclose(size, np.linalg.norm(v) * np.array([1, 2]), rtol=1e-6)
    assert_allclose(direction[1], v / np.linalg.norm(v), rtol=1e-5)
    assert "reduce-window" not in jax.jit(both).lower(v).compile().as_text()
