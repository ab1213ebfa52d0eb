"""Custom derivative rules that close over data, and the precision of every product."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax._objective.tracing import Traced


def forward_rule(a):
    """x ↦ a·x², by a rule that uses a."""
    f = jax.custom_jvp(lambda x: a * x**2)
    f.defjvp(lambda x, t: (f(*x), 2 * a * x[0] * t[0]))
    return f


def reverse_rule(a):
    f = jax.custom_vjp(lambda x: a * x**2)
    f.defvjp(lambda x: (a * x**2, x), lambda x, t: (2 * a * x * t,))
    return f


def rule_alone(a):
    """The body closes over nothing, and the rule's factor is 1 where a is 2."""
    f = jax.custom_jvp(lambda x: 2 * x**2)
    f.defjvp(lambda x, t: (f(*x), 2 * a * x[0] * t[0]))
    return f


PLACES = {
    "plain": lambda f, x: f(x),
    "jit": lambda f, x: jax.jit(f)(x),
    "vmap": lambda f, x: jax.vmap(f)(x[None])[0],
    "scan": lambda f, x: lax.scan(lambda total, _: (total + f(x) / 2, None), 0 * x, length=2)[0],
    "cond": lambda f, x: lax.cond(x > 0, f, jnp.sin, x),
    "checkpoint": lambda f, x: jax.checkpoint(f)(x),
}


@pytest.mark.parametrize(
    "place", [p if p == "plain" else pytest.param(p, marks=pytest.mark.slow) for p in PLACES]
)
@pytest.mark.parametrize("rule", [forward_rule, reverse_rule, rule_alone])
def test_a_trace_outlives_the_data_that_its_rules_use(rule, place):
    @jax.jit
    def trace(a):
        return Traced.of(lambda x: PLACES[place](rule(a), x[0]), 1, jnp.float32)

    def slope(a, x):
        return jax.grad(trace(a))(x)[0]

    x = jnp.array([3.0])
    assert_allclose(jax.jit(jax.value_and_grad(slope))(2.0, x), (12, 6))
    if rule is not rule_alone:
        assert_allclose(jax.jit(jax.grad(lambda a: trace(a)(x)))(2.0), 9)


def test_a_rule_may_use_what_g_has_computed():
    traced = Traced.of(lambda x: forward_rule(jnp.exp(x[1]))(x[0]), 2, jnp.float32)
    assert_allclose(jax.jit(jax.hessian(traced))(jnp.array([3.0, 0])), [[2, 6], [6, 9]])


@pytest.mark.slow
@pytest.mark.parametrize("rule", [forward_rule, reverse_rule])
def test_solves_with_such_a_rule(rule):
    """a·x² − 2x is least at 1/a, where it is −1/a."""

    def solve(a, **options):
        def g(x, a):
            return rule(a)(x) - 2 * x

        return bssm.multistart(g, None, [1.0, 2, 3], (a,), **options)

    for many in (solve(2.0), solve(2.0, batch_size=2), jax.jit(solve)(2.0)):
        assert_allclose(many.runs.x, 0.5, rtol=1e-5)
    assert_allclose(solve(4.0).runs.x, 0.25, rtol=1e-5)
    slopes = jax.jacrev(lambda a: ((best := solve(a).best).x, best.fun))(2.0)
    assert_allclose(slopes, (-0.25, 0.25), rtol=1e-4)


def test_every_product_has_the_highest_precision():
    M = np.array([[2, 1], [1, 2]], np.float32)
    forward, reverse = jax.custom_jvp(lambda x: x @ M @ x), jax.custom_vjp(lambda x: x @ M @ x)
    forward.defjvp(lambda x, t: (x[0] @ M @ x[0], 2 * x[0] @ M @ t[0]))
    reverse.defvjp(lambda x: (x @ M @ x, x), lambda x, t: (2 * t * (M @ x),))

    def loss(a):
        method = bssm.BSSM(scaling=bssm.scaling.Operator(lambda x, v, a: M @ v))
        g = lambda x, a: forward(x - a) + reverse(x - a)  # noqa: E731
        result = bssm.minimize(g, None, a, (a,), method=method, atol=1e-4)
        return result.x[0] + result.fun

    traced = jax.jit(jax.grad(loss)).trace(jnp.ones(2))
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_hypot_stays_in_range():
    traced = jax.jit(Traced.of(lambda x: jnp.hypot(*x), 2, jnp.float32))
    for size in (1e20, 1e-30, 0):
        assert_allclose(traced(size * jnp.array([1.0, 2])), size * 5**0.5, rtol=1e-6)
