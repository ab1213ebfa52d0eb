"""Run by test_multistart.py: alone with four devices, or as one of two hosts with two each."""

import sys

import jax
import numpy as np
from cases import distance, quartic_g, quartic_h
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import bssm_jax as bssm

alone = len(sys.argv) == 1
jax.config.update("jax_num_cpu_devices", 4 if alone else 2)
if not alone:
    rank, address = int(sys.argv[1]), sys.argv[2]
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
assert jax.device_count() == 4

starts = np.linspace(0.5, 3, 11)  # which four devices cannot share evenly
options = {"devices": jax.devices(), "history": True, "max_steps": 50}
many = bssm.multistart(quartic_g, quartic_h, starts, batch_size=2, **options)
assert many.runs.success.all()
assert_allclose(many.runs.history.fun[:, 0], starts**4 - starts**2 - starts, atol=1e-5)

if not alone:
    data = (np.array([2.0, np.nan], np.float32), jax.random.key(0))

    def first(starts, *args):
        options = {"devices": jax.devices(), "method": bssm.BSSM.paper(0.4), "atol": 1e-6}
        return bssm.multistart(lambda x, a, _: distance(x, a[0]), None, starts, args, **options)

    assert_allclose(first(starts, *data).runs.x, 2, rtol=1e-5)
    assert_allclose(jax.jit(first)(starts, *data).runs.x, 2, rtol=1e-5)

if alone:

    def best(target):
        return bssm.multistart(distance, None, starts[:3], (target,), devices=jax.devices()).best.x

    assert_allclose(jax.jit(jax.value_and_grad(best))(2.0), (2, 1), rtol=1e-5)

    data = np.random.default_rng(0).normal(size=(400, 3)).astype(np.float32)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
        sharded = jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows")))
        assert_allclose(
            bssm.minimize(distance, None, np.zeros(3), (sharded,)).x, data.mean(0), atol=1e-5
        )
        runs = bssm.multistart(distance, None, np.zeros((2, 3)), (sharded,)).runs
        assert_allclose(runs.x[1], data.mean(0), atol=1e-5)

print(float(many.best.x))
