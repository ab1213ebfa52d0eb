"""Each spelling of a kink is found, and is smoothed just as its plainest spelling is."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import solve_qp
from jax import lax
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax._objective.reading.operations import as_written
from bssm_jax._objective.smoothing import Smoothing
from bssm_jax._objective.supports import Capped
from bssm_jax._objective.tracing import Traced

R = np.array([0.3, -0.2, 0.05, -1.5, 0.4, 0.35])
WEIGHTS = np.arange(1.0, 7)


def traced(function):
    return Traced.of(lambda r: jnp.sum(function(r)), 6, jnp.float32).with_kinks()


KNOWN = {
    "abs": (jnp.abs, 6),
    "1-norm": (lambda r: jnp.linalg.norm(r, 1), 6),
    "maximum of two": (lambda r: jnp.maximum(r, -r), 6),
    "minimum, negated": (lambda r: -jnp.minimum(r, -r), 6),
    "where": (lambda r: jnp.where(r > 0, r, -r), 6),
    "where, turned": (lambda r: jnp.where(r <= 0, -0.1 * r, r * 0.9), 6),
    "where with zero": (lambda r: jnp.where(r < 0, 0, WEIGHTS * r), 6),
    "where of two": (lambda r: jnp.where(r**2 > r, r**2, r), 6),
    "relu": (jax.nn.relu, 6),
    "leaky relu": (jax.nn.leaky_relu, 6),
    "clip": (lambda r: jnp.clip(r, 0, jnp.inf), 6),
    "jitted, with a constant": (jax.jit(lambda r: WEIGHTS * jnp.abs(r)), 6),
    "checkpointed": (jax.checkpoint(jnp.abs), 6),
    "max over an axis": (lambda r: r.reshape(2, 3).max(0), 6),
    "masked max": (lambda r: jnp.max(r, where=WEIGHTS > 2, initial=-jnp.inf), 6),
    "∞-norm": (lambda r: jnp.max(jnp.abs(r)), 12),
    "norm": (jnp.linalg.norm, 6),
    "our norm": (lambda r: bssm.norm(r.reshape(3, 2), 1, keepdims=True), 6),
    "guarded root": (lambda r: jnp.sqrt(jnp.sum(r.reshape(3, 2) ** 2, 1) + 1e-12), 9),
    "root of a product": (lambda r: jnp.sqrt(r @ r), 6),
    "root of a mean": (lambda r: jnp.mean(r**2.0) ** 0.5, 6),
    "root of two squares": (lambda r: jnp.sqrt(r[:3] ** 2 + 4 * jnp.square(r[3:])), 6),
    "hypot": (lambda r: jnp.hypot(r[:3], r[3:]), 6),
    "complex modulus": (lambda r: jnp.abs(r[:3] + 1j * r[3:]), 6),
    "complex norm": (lambda r: jnp.linalg.norm(r[:3] + 1j * r[3:]), 6),
    "top k": (lambda r: lax.top_k(r, 2)[0], 6),
    "top k of rows": (lambda r: lax.top_k(r.reshape(2, 3), 2)[0], 6),
    "mean of top k": (lambda r: jnp.mean(lax.top_k(r, 2)[0]), 6),
    "top k, divided": (lambda r: lax.top_k(r, 2)[0] / 2, 6),
    "end of a sort": (lambda r: jnp.sort(r)[-2:], 6),
    "reversed sort": (lambda r: jnp.sort(r)[::-1][:2], 6),
    "start of a sort, negated": (lambda r: -jnp.sort(r)[:2], 6),
    "square of a max": (lambda r: jnp.max(r) ** 2, 6),
    "a comparison as a factor": (lambda r: r * (0.8 - (r < 0)), 6),
    "a hinge by where": (lambda r: jnp.where(r < 0.1, 0.1 - r, 0), 6),
    "a drawdown": (lambda r: lax.cummax(r) - r, 36),
    "a sort with weights": (lambda r: WEIGHTS * jnp.sort(r), 50),
    "in scan": (lambda r: lax.scan(lambda s, v: (jnp.maximum(s + v, 0), s), 0.0, r)[1], 6),
    "in cond": (lambda r: lax.cond(WEIGHTS[0] > r[0] * 0, jnp.abs, jnp.exp, r), 6),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_kink(name):
    function, count = KNOWN[name]
    f, zeros = traced(function), jnp.zeros(count)
    assert f.kink_count == count

    @jax.jit
    def smoothed(r, mu):
        def value(r):
            smooth, exact, _ = f.smoothed(r, Smoothing(zeros + 0.1, zeros + mu, zeros))
            return smooth, exact

        return jax.value_and_grad(value, has_aux=True)(r)

    true, gradient = jax.value_and_grad(f)(jnp.asarray(R))
    (sharp, _), slope = smoothed(R, 0.0)
    assert_allclose([sharp, *slope], [true, *gradient], atol=1e-5)
    (soft, exact), slope = smoothed(R, 1.0)
    differences = [
        smoothed(R + d, 1.0)[0][0] - smoothed(R - d, 1.0)[0][0] for d in 1e-3 * np.eye(6)
    ]
    assert soft < true
    assert_allclose(exact, true, atol=1e-5)
    assert_allclose(slope, np.array(differences) / 2e-3, atol=5e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda r: -jnp.abs(r),
        lambda r: jnp.minimum(r**2, 1),
        lambda r: jax.nn.relu(r) ** 2,
        lambda r: jnp.linalg.norm(r) ** 2,
        lambda r: jnp.sqrt(r**2 + 1e-3),
        lambda r: r * jnp.abs(lax.stop_gradient(r)),
        lambda r: r * (jnp.abs(r) > 1),
        lambda r: optax.sigmoid_binary_cross_entropy(r, 1),
        jax.nn.logsumexp,
        jax.nn.softplus,
        as_written(jnp.abs),
    ],
)
def test_what_needs_no_multiplier(function):
    assert traced(function).kink_count == 0


def test_the_projection_behind_a_sum_of_the_largest(x64):
    rng = np.random.default_rng(0)
    rows, project = np.r_[np.eye(9), np.ones((1, 9))], jax.jit(Capped.project, static_argnums=0)
    for k in 1, 4, 8:
        for mu in 1e-3, 1, 1e3:
            t, old = Capped(k).centred(rng.normal(size=9).round(1)), rng.uniform(size=9)
            bounds = np.r_[np.zeros(9), k], np.r_[np.ones(9), k]
            expected = solve_qp(np.eye(9), -(old + t / mu), rows, *bounds)
            assert_allclose(project(Capped(k), t, old, mu), expected, atol=1e-9)
