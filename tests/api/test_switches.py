"""A solve, a multi-start and a gradient under each of JAX's commonly used switches."""

import traceback
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bssm_jax as bssm

SWITCHES = {
    "disable_jit": jax.disable_jit,
    "debug_nans": partial(jax.debug_nans, True),
    "debug_infs": partial(jax.debug_infs, True),
    "transfer_guard": partial(jax.transfer_guard, "disallow"),
    "checking_leaks": jax.checking_leaks,
    "enable_checks": partial(jax.enable_checks, True),
    "debug_key_reuse": partial(jax.debug_key_reuse, True),
    "enable_x64": partial(jax.enable_x64, True),
    "strict_dtypes": partial(jax.numpy_dtype_promotion, "strict"),
    "strict_ranks": partial(jax.numpy_rank_promotion, "raise"),
    "bfloat16_products": partial(jax.default_matmul_precision, "bfloat16"),
    "rbg": partial(jax.default_prng_impl, "rbg"),
    "default_device": lambda: jax.default_device(jax.devices("cpu")[-1]),
}


def g(x, a):
    return jnp.sum((x - a) ** 2) + jnp.hypot(*x) + jnp.max(x) + jnp.sum(x**0.75)


def h(x, a):
    return jnp.hypot(*x) + jnp.max(x) + jnp.sum(x**0.75)


@pytest.mark.slow
@pytest.mark.parametrize("switch", SWITCHES)
def test_under_a_switch(switch):
    """φ is ‖x − a‖², written with each operation that the solver rewrites."""
    a, starts, key = jnp.array([1.0, 2.0]), jnp.array([[2.0, 1], [3, 3]]), jax.random.key(0)
    x0, box, seed = starts[0], bssm.Box(0.5), jnp.ones(2)
    jax.clear_caches()  # some switches act only on a new trace
    with SWITCHES[switch]():
        x, pull = jax.vjp(lambda a: bssm.minimize(g, h, x0, (a,), constraints=box).x, a)
        (slope,) = pull(seed)
        options = {"constraints": box, "rounds": 1, "key": key, "history": True, "max_steps": 30}
        many = bssm.multistart(g, h, starts, (a,), **options)
    assert_allclose([x, *many.runs.x], [a] * 3, atol=1e-3)
    assert_allclose(slope, 1, atol=1e-3)
    assert np.isnan(many.best.history.fun[-1])


@pytest.mark.slow
def test_perturb_gets_a_fresh_key_and_may_not_reuse_it():
    def solve(perturb):
        options = {"method": bssm.BSSM.paper(0.4), "atol": 1e-6, "rounds": 2, "perturb": perturb}
        key = jax.random.key(0)
        return bssm.multistart(lambda x: (x - 1) ** 2, None, [0.0, 2.0], key=key, **options)

    with jax.debug_key_reuse(True):
        assert_allclose(solve(lambda key, x: x + jax.random.normal(key)).runs.x, 1, rtol=1e-5)
        with pytest.raises(jax.errors.KeyReuseError):
            solve(lambda key, x: jax.random.normal(key) + jax.random.uniform(key))


@pytest.mark.slow
def test_placeholders_are_no_fault():
    a, x0, method = jnp.array([1.0, 2.0]), jnp.array([2.0, 1.0]), bssm.BSSM.paper(0.25)

    def unrolled(a):
        options = {"method": method, "max_steps": 1, "derivative": "unrolled"}
        return bssm.minimize(g, h, x0, (a,), **options).x[0]

    with jax.debug_nans(True):
        solver = bssm.Solver(g, h, (a,))
        assert solver.step(jax.jit(solver.init)(x0)).fun < 2
        assert jax.jit(bssm.as_optax().init)(x0).value == np.inf
        assert_allclose(jax.grad(unrolled)(a), [0.5 * 1.8, 0], atol=1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_real_nan_points_at_the_users_line(wrap):
    def outside_its_domain(x):
        return jnp.log(x - 5)

    def solve(x0):
        return bssm.minimize(outside_its_domain, None, x0, method=bssm.BSSM.paper(1), atol=1e-3)

    with jax.debug_nans(True), pytest.raises(FloatingPointError) as caught:
        wrap(solve)(1.0)
    assert "jnp.log(x - 5)" in "".join(traceback.format_exception(caught.value))
