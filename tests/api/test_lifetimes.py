"""A call keeps nothing of the user's once it has returned."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bssm_jax as bssm


def smooth_fit(x, data):
    return jnp.sum((x - data.mean()) ** 2) + 1e3 * jnp.sum(jnp.diff(x) ** 2)


@pytest.mark.parametrize("many", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_buffer_may_be_refilled_once_the_call_has_returned(many):
    raw, x0 = np.zeros(20_016, np.float32), np.random.default_rng(0).normal(size=(1, 200))
    # JAX shares the memory of a NumPy array only if that is aligned.
    buffer, points = raw[-raw.ctypes.data % 64 // 4 :][:20_000], []
    for value in range(8):
        buffer[:] = value
        if many:
            points.append(bssm.multistart(smooth_fit, None, x0, (buffer,), batch_size=1).best.x)
        else:
            points.append(bssm.minimize(smooth_fit, None, x0[0], (buffer,)).x)
    assert_allclose(np.array(points)[:, 0], range(8), atol=0.01)


class Fit:
    def __init__(self, data):
        self.data = data

    def loss(self, x):
        return jnp.sum((x - self.data) ** 2)


X0, QUICK = np.zeros(3), {"method": bssm.BSSM.paper(beta=0.3)}
CALLS = {
    "closure": lambda a: bssm.minimize(lambda x: Fit(a).loss(x), None, X0, **QUICK),
    "jitted": lambda a: bssm.minimize(jax.jit(lambda x: Fit(a).loss(x)), None, X0, **QUICK),
    "method": lambda a: bssm.minimize(Fit(a).loss, None, X0, **QUICK),
    "partial": lambda a: bssm.minimize(functools.partial(Fit.loss, Fit(a)), None, X0, **QUICK),
    "multistart": lambda a: bssm.multistart(Fit(a).loss, None, X0[None], **QUICK).best,
    "pieces": lambda a: bssm.multistart(Fit(a).loss, None, X0[None], batch_size=1, **QUICK).best,
    "set": lambda a: bssm.minimize(
        jnp.sum, None, X0, constraints=bssm.ConvexSet(lambda x: jnp.maximum(x, a)), **QUICK
    ),
    "rows": lambda a: bssm.minimize(
        jnp.sum, None, X0, constraints=bssm.Nonlinear(lambda x: x - a, 0, 0)
    ),
}


@pytest.mark.parametrize(
    "name",
    [name if name == "closure" else pytest.param(name, marks=pytest.mark.slow) for name in CALLS],
)
def test_data_go_with_the_function_that_held_them(name):
    data = jnp.array([1.0, 2, 3])
    assert_allclose(CALLS[name](data).x, [1, 2, 3], atol=1e-2)
    data = weakref.ref(data)
    gc.collect()
    assert data() is None


def test_a_function_that_lives_keeps_its_program(compilations):
    fit = Fit(jnp.ones(3))
    bssm.minimize(fit.loss, None, X0, **QUICK)
    gc.collect()
    compilations.clear()
    result = bssm.minimize(fit.loss, None, X0, **QUICK)
    assert not compilations and result.success
