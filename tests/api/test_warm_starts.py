"""A warm start changes what a solve costs, and never what it finds."""

import pickle
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import distance
from numpy.testing import assert_allclose, assert_array_equal

import bssm_jax as bssm
from bssm_jax import Status

N = 12
TARGET, DRIFT = np.random.default_rng(0).normal(size=(2, N))
slow = pytest.mark.slow


def g(x, target, radius):
    return distance(x, target) + 0.3 * jnp.sum(jnp.abs(jnp.diff(x)))


def outside(x, target, radius):
    return x @ x - radius**2


BALL = [bssm.Box(-0.4 * np.ones(N)), bssm.Nonlinear(outside, upper=0)]


def solve(target, x0=None, warm_start=True, radius=1.0):
    x0 = np.zeros(N) if x0 is None else x0
    return bssm.minimize(g, None, x0, (target, radius), constraints=BALL, warm_start=warm_start)


def reference(target, radius=1.0):
    x = cp.Variable(N)
    cost = cp.sum_squares(x - target) / 2 + 0.3 * cp.tv(x)
    cp.Problem(cp.Minimize(cost), [x >= -0.4, cp.norm(x) <= radius]).solve(solver="CLARABEL")
    return x.value


def test_a_result_warms_its_own_problem_with_one_check(dtype, compilations):
    cold = solve(TARGET)
    compilations.clear()
    again = solve(TARGET, np.asarray(cold.x, float), cold)
    assert not compilations and again.success and again.nit == 0 and again.nfev < cold.nfev / 2
    assert_allclose(again.x, reference(TARGET), atol=1e-3)
    assert_allclose(again.multipliers[0], cold.multipliers[0], rtol=1e-2)


def test_a_sequence_of_problems_costs_less(dtype):
    last, warm, cold = solve(TARGET), 0, 0
    for step in range(1, 9):
        target, x0 = TARGET + 0.003 * step * DRIFT, np.asarray(last.x, float)
        last = solve(target, x0, last)
        warm, cold = warm + last.nfev, cold + solve(target, x0).nfev
        assert last.success
        assert_allclose(last.x, reference(target), atol=1e-3)
    assert warm < 0.8 * cold


@pytest.mark.parametrize("scale", [1e-4, -1.0, 1e4])
def test_very_different_data_get_their_own_answer(dtype, scale):
    other = solve(scale * TARGET, radius=abs(scale))
    for x0 in np.zeros(N), np.asarray(other.x, float):
        result = solve(TARGET, x0, other)
        assert other.success and result.success
        assert_allclose(result.x, reference(TARGET), atol=1e-3)


def test_a_failed_run_and_an_old_pickle_are_cold_starts(dtype):
    failed = solve(np.full(N, np.nan))
    assert failed.status == Status.NON_FINITE
    assert not any(a.any() for a in failed.warm.values())
    stored = pickle.loads((Path(__file__).parent / "results-0.3.0.pickle").read_bytes())
    old = next(a for a in stored.values() if isinstance(a, bssm.Result))
    cold = solve(TARGET)
    spoilt = cold.__class__(**vars(cold) | {"warm": {k: np.nan * a for k, a in cold.warm.items()}})
    for warm_start in failed, old, spoilt:
        result = solve(TARGET, warm_start=warm_start)
        assert result.nfev == cold.nfev
        assert_array_equal(result.x, cold.x)


def test_a_warm_start_does_not_hide_that_no_point_is_feasible(dtype):
    cold = solve(TARGET)
    sets = [bssm.Box(np.ones(N)), BALL[1]]
    x0, args = np.asarray(cold.x, float), (TARGET, 1.0)
    result = bssm.minimize(g, None, x0, args, constraints=sets, warm_start=cold)
    assert result.status == Status.INFEASIBLE


def test_a_result_keeps_plain_arrays_and_only_on_request():
    assert bssm.minimize(distance, None, np.zeros(2), (1.0,)).warm is None
    cold = solve(TARGET)
    assert type(cold.warm) is dict and all(isinstance(a, jax.Array) for a in cold.warm.values())
    assert solve(TARGET, np.asarray(cold.x, float), pickle.loads(pickle.dumps(cold))).nit == 0


def test_errors_name_the_argument():
    cold = solve(TARGET)
    with pytest.raises(ValueError, match=r"`warm_start` is from one run with 12 .* 3 variables"):
        bssm.minimize(distance, None, np.zeros(3), (1.0,), warm_start=cold)
    with pytest.raises(TypeError, match="`warm_start` must be True or a `Result`"):
        solve(TARGET, warm_start=cold.x)
    with pytest.raises(TypeError, match="Pass the `best`"):
        solve(TARGET, warm_start=bssm.MultiResult(cold, cold))


def in_ball(target, x0, warm_start):
    ball = bssm.Nonlinear(lambda x, target: x @ x, upper=1)
    return bssm.minimize(distance, None, x0, (target,), constraints=ball, warm_start=warm_start)


@slow
def test_a_result_is_the_carry_of_a_scan_under_vmap_and_grad():
    def ends(targets):
        shapes = jax.eval_shape(lambda: in_ball(targets[0], targets[0], True))

        def step(last, target):
            result = in_ball(target, last.x, last)
            return result, result.success

        last, success = jax.lax.scan(step, jax.tree.map(jnp.zeros_like, shapes), targets)
        return last.x[0], success

    targets = 2 + 0.1 * np.random.default_rng(0).normal(size=(3, 4, 2)).astype(np.float32)
    (x, success), slopes = jax.jit(jax.vmap(jax.value_and_grad(ends, has_aux=True)))(targets)
    nearest = jax.vmap(jax.value_and_grad(lambda t: t[-1, 0] / jnp.linalg.norm(t[-1])))(targets)
    assert success.all()
    assert_allclose(x, nearest[0], atol=1e-3)
    assert_allclose(slopes, nearest[1], atol=1e-3)


@slow
def test_a_solver_takes_a_warm_start():
    cold, solver = solve(TARGET), bssm.Solver(g, None, (TARGET, 1.0), constraints=BALL)
    result = solver.result(solver.step(solver.init(cold.x, warm_start=cold)))
    assert result.success and result.nit == 0 and result.warm.keys() == cold.warm.keys()


@slow
def test_many_starts_take_one_warm_start_or_one_each():
    def many(starts, warm_start, **options):
        options |= {"constraints": BALL, "warm_start": warm_start}
        return bssm.multistart(g, None, starts, (TARGET, 1.0), **options)

    cold = many(np.random.default_rng(0).normal(size=(3, N)), True)
    each = many(cold.runs.x, cold.runs)
    shared = many(jnp.stack([cold.best.x] * 3), cold.best, rounds=1, key=jax.random.key(0))
    assert each.runs.success.all() and not each.runs.nit.any() and shared.runs.success.all()
    assert_allclose(shared.best.x, reference(TARGET), atol=1e-3)
    with pytest.raises(ValueError, match=r"from 3 runs .* has 2 runs"):
        many(np.zeros((2, N)), cold.runs)
