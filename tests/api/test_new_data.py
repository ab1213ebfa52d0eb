"""A `State` that meets other data than those that made it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bssm_jax as bssm

pytestmark = pytest.mark.slow


def squares(x, target):
    return jnp.sum((x - target) ** 2) / 2


def finished(solver, state):
    for _ in range(200):
        if (state := solver.step(state)).done:
            break
    return state


def shrinking(target=(1.0, 3.0), upper=2.0, weight=0.5):
    """Its answer is min(target − weight, upper)."""
    options = {"constraints": bssm.Box(0, upper), "penalty": bssm.L1(weight)}
    return bssm.Solver(squares, None, (np.array(target),), **options)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"target": (1.001, 3.0)}, [0.501, 2]),
        ({"target": (3.0, 1.0)}, [2, 0.5]),
        ({"upper": 1.0}, [0.5, 1]),
        ({"upper": 5.0}, [0.5, 2.5]),
        ({"weight": 0.25}, [0.75, 2]),
    ],
)
def test_steps_go_on_to_the_new_answer(change, expected):
    old, new = shrinking(), shrinking(**change)
    start = old.init(np.full(2, 0.1))
    done = finished(old, start)
    assert old.result(done).success and new.result(done).status == bssm.Status.MAX_STEPS
    for state in (start, old.step(start), done):
        result = new.result(finished(new, state))
        assert result.success and result.nit > state.nit
        assert_allclose(result.x, expected, atol=1e-5)


def test_a_huge_cost_at_a_vertex_hides_no_change():
    def solver(cost):
        return bssm.Solver(jnp.dot, None, (np.array([1e8, cost]),), constraints=bssm.Box(0, 1))

    old, new = solver(1.0), solver(-2.0)
    done = finished(old, old.init(np.zeros(2)))
    assert old.result(done).success and new.result(finished(new, done)).fun == -2


def test_rounding_is_no_change():
    old = shrinking()
    done = finished(old, old.init(np.full(2, 0.1)))
    new = shrinking(np.array([1.0, 3.0]) * (1 + 2e-7), 2 * (1 - 2e-7))
    after = new.step(done)
    assert (
        new.result(done).success and after.done and new.result(after).nfev == old.result(done).nfev
    )


def test_a_new_function_with_the_same_data():
    def solver(target):
        return bssm.Solver(lambda x: (x - target) ** 2, None, method=bssm.BSSM.paper(0.2))

    old, new = solver(1.0), solver(4.0)
    done = finished(old, old.init(0.0))
    assert solver(1.0).result(done).success and not new.result(done).success
    assert_allclose(finished(new, done).x, 4, rtol=1e-4)


def test_each_lane_of_a_scan_follows_its_own_data():
    def follow(targets):
        def solver(target):
            return bssm.Solver(squares, None, (jnp.exp(target),))

        def settle(state, target):
            state = jax.lax.fori_loop(0, 10, lambda _, state: solver(target).step(state), state)
            result = solver(target).result(state)
            return state, (result.x, result.nfev, result.success)

        return jax.lax.scan(settle, solver(targets[0]).init(0.0), targets)[1]

    targets = jnp.array([[1.0, 1, 1], [1, 2, 0]])
    x, nfev, success = jax.jit(jax.vmap(follow))(targets)
    assert success.all() and np.ptp(nfev[0]) == 0 and np.all(np.diff(nfev[1]) > 0)
    assert_allclose(x, np.exp(targets), rtol=1e-5)
