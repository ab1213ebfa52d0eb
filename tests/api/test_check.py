import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import convex_matrix, quadratic
from numpy.testing import assert_allclose

import bssm_jax as bssm

X = np.array([0.7, -1.2, 0.4, 2.0])


def square(x):
    return x @ x


def top_two_by_threshold(x):
    threshold = jnp.sort(x)[-2]
    return 2 * threshold + jnp.sum(jax.nn.relu(x - threshold))


@jax.custom_jvp
def hidden_abs(x):
    return jnp.abs(x)


hidden_abs.defjvps(lambda change, _, x: jnp.sign(x) * change)

FAULTS = {
    "concave g": (lambda x: x @ x - 2 * x[0] ** 2, square, "not convex", "g"),
    "wavy h": (square, lambda x: jnp.sum(jnp.sin(x)), "not convex", "h"),
    "swapped": (lambda x: hidden_abs(x).sum() + x @ x, square, "kink", "g"),
    "hidden beside known": (
        lambda x: jnp.max(x) + hidden_abs(jnp.diff(x)).sum(),
        None,
        "kink",
        "g",
    ),
    "where": (square, lambda x: jnp.sum(jnp.where(x > 0, x * jnp.sqrt(x), 0)), "nan gradient", "h"),
    "relus": (
        square,
        lambda x: jnp.sum(jax.nn.relu(x) - jax.nn.relu(-x)),
        "not a subgradient",
        "h",
    ),
    "softplus": (
        square,
        lambda x: jnp.sum(jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))),
        "not a subgradient",
        "h",
    ),
    "top two": (square, top_two_by_threshold, "not a subgradient", "h"),
    "log": (lambda x: -jnp.sum(jnp.log(x)), None, "not finite", "g"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_found(dtype, name):
    g, h, kind, function = FAULTS[name]
    report = bssm.check(g, h, X)
    assert not report.ok and [(f.kind, f.function) for f in report.findings] == [(kind, function)]
    assert report.findings[0].witness.shape == X.shape
    assert all(word in str(report) for word in ("Witness", "Fix", "proves nothing"))
    if name == "swapped":
        assert np.abs(report.findings[0].witness).min() < 1e-5
        assert f"`custom_jvp_call` at {__file__}:{g.__code__.co_firstlineno}:" in str(report)


@pytest.mark.slow
def test_a_wrong_subgradient_is_found():
    report = bssm.check(square, square, X, subgradient=lambda x: x)
    assert [finding.kind for finding in report.findings] == ["not a subgradient"]


def test_a_wrong_phi_is_found():
    report = bssm.check(square, jnp.sum, X, phi=lambda x: x @ x + x.sum())
    assert [finding.function for finding in report.findings] == ["phi"]


@pytest.mark.slow
def test_sound_functions_pass(dtype):
    def g(x):
        huber = jnp.where(jnp.abs(x) < 0.1, 5 * x**2, jnp.abs(x) - 0.05)
        return jax.nn.logsumexp(5 * x) + jnp.sum(huber + jnp.exp(x) - 1 - x) + 1e3

    def h(x):
        return jnp.linalg.norm(x) + jax.lax.top_k(jnp.abs(x), 2)[0].sum() + jnp.max(x)

    for x in (X, 0 * X, 1e-3 * X, 10 * X):
        report = bssm.check(g, h, x)
        assert report.ok, report


@pytest.mark.slow
def test_only_the_feasible_set_is_sampled():
    assert bssm.check(lambda x: jnp.sum(x**3), None, abs(X), constraints=bssm.Box(0, None)).ok
    assert not bssm.check(lambda x: jnp.sum(x**3), None, abs(X)).ok


def test_the_estimates_give_a_valid_beta(dtype):
    Q = convex_matrix(np.random.default_rng(0), 20, 50)
    report = bssm.check(quadratic, lambda x, *_: 0.25 * x @ x, np.ones(20), (Q, np.ones(20)))
    assert_allclose([report.L, report.sigma], [50, 0.5], rtol=0.03)
    assert 0.5 / 50 < report.beta < bssm.theory.beta_bound(50, 0.5)


def test_a_kink_that_the_solver_handles_is_no_fault():
    def g(x):
        return jnp.max(jnp.abs(x - 1)) + jnp.linalg.norm(x) + jnp.sum(jax.nn.relu(jnp.diff(x)))

    assert bssm.check(lambda x: g(x) + jax.lax.cummax(x).sum(), None, [1.0, 2, 3]).ok
