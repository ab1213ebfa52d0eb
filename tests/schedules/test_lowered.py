"""What the program of a jitted multi-start is made of. No accelerator is needed to lower it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import distance
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax._schedules import batches

COUNT = 37  # a number that nothing but the starts can put in a program
QUICK = {"method": bssm.BSSM.paper(0.4), "atol": 1e-6}  # which compiles in little time


def takes_single_starts(text):
    """Whether one row is stored in an array with a row for each start, as `lax.map` does."""
    return bool(re.search(rf"dynamic_update_slice.*\(tensor<{COUNT}x\w*>, tensor<1x", text))


def test_the_schedule_follows_the_platform_and_no_loop_takes_single_starts():
    def loss(target, starts):
        many = bssm.multistart(distance, None, starts, (target,), **QUICK)
        return jnp.sum(many.runs.x) + many.best.fun

    traced = jax.jit(jax.value_and_grad(loss)).trace(np.ones(3), np.ones((COUNT, 3)))
    cuda, cpu = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cuda", "cpu"))
    assert not takes_single_starts(cuda) and "callback" not in cuda + cpu
    assert takes_single_starts(cpu)  # which shows that the search can find such a loop


def test_batches_that_do_not_divide_the_rows():
    rows = np.arange(7.0)
    assert_allclose(jax.jit(lambda rows: batches.mapped(jnp.square, rows, 3))(rows), rows**2)


@pytest.mark.slow
def test_a_callback_with_no_rule_for_vmap():
    @jax.custom_jvp
    def square(x):
        return jax.pure_callback(np.square, x, x)

    square.defjvp(lambda x, t: (square(*x), 2 * x[0] * t[0]))

    def total(a):
        return bssm.multistart(lambda x: square(x - a), None, [0.0, 1], **QUICK).runs.x.sum()

    assert_allclose(jax.jit(jax.value_and_grad(total))(2.0), (4, 2), rtol=1e-5)


def test_a_compiled_bar_starts_again_at_each_call(capfd):
    options = {"progress": True, "batch_size": 1, **QUICK}
    solve = jax.jit(lambda starts: bssm.multistart(distance, None, starts, (1.0,), **options))
    for _ in range(3):
        solve(jnp.zeros(4))
        jax.effects_barrier()
    log = capfd.readouterr().err
    assert re.findall(r"([1-9]\d*)/4 runs", log) == ["4"] * 3
    assert "runs/s" in log and "\r" not in log
