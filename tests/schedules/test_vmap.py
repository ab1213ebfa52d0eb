"""A `vmap` over the data hands its runs to the schedules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import distance
from numpy.testing import assert_allclose, assert_array_equal
from scale import lane_use

import bssm_jax as bssm
from bssm_jax import Status

TARGETS = np.random.default_rng(0).normal(size=(7, 3)).astype(np.float32)
LIMITS = np.array([0.1, 0.5], np.float32)
slow = pytest.mark.slow


def clipped(target, limit):
    return bssm.minimize(distance, None, jnp.zeros(3), (target,), constraints=bssm.Box(None, limit))


def nested(f):
    return jax.vmap(jax.vmap(f, (None, 0)), (0, None))


def test_nested_calls_with_batched_bounds_and_one_bad_problem():
    targets = np.where(np.arange(7)[:, None] == 2, np.nan, TARGETS)
    results, good = nested(clipped)(targets, LIMITS), np.arange(7) != 2
    assert (results.status[2] == Status.NON_FINITE).all() and results.success[good].all()
    expected = np.minimum(targets[:, None], LIMITS[:, None])
    assert_allclose(results.x[good], expected[good], atol=1e-5)


def test_a_cpu_evaluates_one_problem_at_a_time():
    def waves(x, target):
        return jnp.sum(jnp.cosh(x - target))

    solve = jax.jit(jax.vmap(lambda target: bssm.minimize(waves, None, jnp.zeros(3), (target,)).x))
    lines = [line for line in solve.lower(TARGETS).as_text().splitlines() if "cosh" in line]
    assert lines and not any("7x3x" in line for line in lines)


@slow
def test_derivatives_on_either_side_of_the_vmap():
    def total(target, limit):
        return clipped(target, limit).x.sum()

    held = TARGETS[:, None] > LIMITS[:, None]
    inside = nested(jax.grad(total, 1))(TARGETS, LIMITS)
    assert_allclose(inside, held.sum(2), atol=1e-4)
    outside = jax.grad(lambda targets: nested(total)(targets, LIMITS).sum())(TARGETS)
    assert_allclose(outside, (~held).sum(1), atol=1e-4)


@slow
def test_lanes_are_refilled_with_other_data_and_other_starts(dtype, tol):
    def many(target, limit):
        starts, box = jnp.arange(6.0).reshape(2, 3), bssm.Box(None, limit)
        return bssm.multistart(distance, None, starts, (target,), constraints=box, batch_size=3)

    runs = nested(many)(TARGETS.astype(dtype), LIMITS.astype(dtype)).runs
    expected = np.minimum(TARGETS[:, None], LIMITS[:, None])[:, :, None]
    assert runs.success.all()
    assert_allclose(runs.x, np.broadcast_to(expected, (7, 2, 2, 3)), atol=tol)


@slow
def test_the_lanes_stay_busy_on_a_batch_of_data():
    use, _, lengths = lane_use(count=1024, lanes=32, own_data=True)
    assert lengths.max() >= 10 * lengths.min() and use > 0.85


@slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_gets_lanes_even_if_there_are_more_problems(platform):
    solve = jax.jit(jax.vmap(lambda target: clipped(target, 0.5).x))
    targets = jax.ShapeDtypeStruct((20_000, 3), np.float32)
    assert (
        "tensor<8192x3xf32>"
        in jax.export.export(solve, platforms=[platform])(targets).mlir_module()
    )


def test_an_empty_batch():
    assert_array_equal(jax.vmap(clipped, (0, None))(TARGETS[:0], 0.5).x.shape, (0, 3))
