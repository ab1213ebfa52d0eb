"""The form that the hot loop has on an accelerator, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax._base.joint_sums import joined

LONG = 2**16


def test_independent_long_reductions_become_one_and_keep_their_values():
    x = np.random.default_rng(0).uniform(-2, -1, LONG).astype(np.float32)

    def update(x, xp=jnp):
        centred = x - xp.sum(x) / LONG
        return (centred @ centred) * xp.max(x) + (x @ x) * xp.sum(xp.stack([x, x**2]) @ x) / LONG

    traced = jax.jit(lambda x: joined(jax.jit(update), x)).trace(x)
    counts = [len(eqn.outvars) for eqn in traced.jaxpr.eqns if eqn.primitive.name == "reduce"]
    assert sorted(counts) == [1, 1, 3]
    assert_allclose(traced.lower().compile()(x), update(x.astype(float), np), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [None, bssm.Box(-0.5, 0.5)])
def test_long_solves_under_vmap(monkeypatch, constraints):
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *args, default, **others: default(*args)
    )
    targets = np.random.default_rng(0).uniform(-1, 1, (2, LONG))

    def solve(target):
        return bssm.minimize(
            lambda x: jnp.sum(jnp.cosh(x - target) - 1), None, 0 * target, constraints=constraints
        )

    runs = jax.jit(jax.vmap(solve))(targets)
    assert runs.success.all()
    assert_allclose(runs.x, np.clip(targets, -0.5, 0.5) if constraints else targets, atol=1e-3)
