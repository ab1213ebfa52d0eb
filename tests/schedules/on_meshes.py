"""Run by test_meshes.py, in a process with four devices."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import bssm_jax as bssm

jax.config.update("jax_num_cpu_devices", 4)
MESH, ROWS, WHOLE = jax.make_mesh((4,), ("i",)), jax.P("i"), jax.P()
STARTS = np.linspace(0.5, 3, 16, dtype=np.float32).reshape(8, 2)
QUICK = {"method": bssm.BSSM.paper(0.4), "atol": 1e-6}  # which compiles in little time


def g(x, a):
    return jnp.sum((x - a) ** 2)


def split(array, mesh=MESH):
    return jax.device_put(array, NamedSharding(mesh, ROWS))


def total(a, starts, **options):
    return bssm.multistart(g, None, starts, (a,), **options).runs.x.sum()


def sharded_starts():
    assert_allclose(total(2.0, split(STARTS), rounds=1, key=jax.random.key(0)), 32, rtol=1e-5)
    automatic = jax.make_mesh((2, 2), ("i", "j"), (AxisType.Auto,) * 2)
    assert_allclose(total(2.0, split(STARTS, automatic), **QUICK), 32, rtol=1e-5)
    assert_allclose(jax.jit(partial(total, **QUICK))(2.0, split(STARTS)), 32, rtol=1e-5)
    assert_allclose(bssm.minimize(g, None, split(STARTS), (2.0,), atol=1e-6).x, 2, rtol=1e-5)
    with jax.set_mesh(MESH):
        both = jax.jit(jax.value_and_grad(total))(2.0, split(STARTS))
    assert_allclose(both, (32, 16), rtol=1e-5)


def devices_under_a_mesh():
    with jax.set_mesh(MESH):
        everywhere = partial(total, devices=jax.devices(), **QUICK)
        assert_allclose(everywhere(jnp.array(2.0), STARTS, batch_size=2), 32, rtol=1e-5)
        assert_allclose(jax.jit(jax.grad(everywhere))(2.0, STARTS), 16, rtol=1e-5)
        assert_allclose(total(2.0, STARTS, devices=jax.devices()[:2], **QUICK), 32, rtol=1e-5)
        assert_allclose(total(2.0, STARTS, **QUICK), 32, rtol=1e-5)


def a_problem_on_each_device():
    """Each device has its own target, and they share a factor and a bound."""

    @partial(jax.shard_map, mesh=MESH, in_specs=(ROWS, WHOLE, WHOLE), out_specs=ROWS)
    def solve(target, factor, upper):
        def phi(x, factor):
            return jnp.sum((x - factor * target) ** 2)

        return bssm.minimize(phi, None, jnp.zeros(1), (factor,), constraints=bssm.Box(0, upper)).x

    targets = split(np.arange(1.0, 5))
    with jax.set_mesh(MESH):
        loss = jax.value_and_grad(lambda *data: solve(*data).sum(), (0, 1, 2))
        value, (each, factor, upper) = jax.jit(loss)(targets, 2.0, 7.0)
    assert_allclose([value, *np.asarray(each), factor, upper], [19, 2, 2, 2, 0, 6, 1], atol=1e-4)

    @partial(jax.shard_map, mesh=MESH, in_specs=ROWS, out_specs=ROWS)
    def others(a):
        solver = bssm.Solver(g, None, (a,), **QUICK)
        state = lax.fori_loop(0, 50, lambda _, state: solver.step(state), solver.init(0 * a))
        many = bssm.multistart(g, None, jnp.zeros((3, 1)), (a,), **QUICK)
        return solver.result(state).x, many.best.x

    assert_allclose(jax.jit(others)(targets), [[1, 2, 3, 4]] * 2, rtol=1e-5)


def data_on_each_device():
    @partial(jax.shard_map, mesh=MESH, in_specs=ROWS, out_specs=WHOLE)
    def mean(rows):
        return bssm.minimize(lambda x: lax.psum(g(x, rows), "i"), None, jnp.zeros(2)).x

    with jax.set_mesh(MESH):
        value, slopes = jax.jit(jax.value_and_grad(lambda rows: mean(rows)[0]))(split(STARTS))
    assert_allclose(value, STARTS[:, 0].mean(), rtol=1e-5)
    assert_allclose(slopes, [[1 / 8, 0]] * 8, atol=1e-5)


def a_shard_map_in_h():
    """‖x‖²/2 − Σ over devices of the larger of its two ⟨row, x⟩."""

    @partial(jax.shard_map, mesh=MESH, in_specs=(WHOLE, ROWS), out_specs=WHOLE)
    def h(x, rows):
        return lax.psum(jnp.max(rows @ x) + 0 * jnp.linalg.norm(x - rows), "i")

    result = bssm.minimize(lambda x, _: x @ x / 2, h, np.ones(2), (split(STARTS),))
    assert_allclose(result.x, STARTS[1::2].sum(0), rtol=1e-5)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
