"""The status function and the outer rule, from tables. Nothing here compiles a solve."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax import Status
from bssm_jax._engine.outer import Duals, Outcome, relaxed, update
from bssm_jax._engine.terminate import Evidence, terminate
from bssm_jax._objective.supports import Between

INF, NAN = np.inf, np.nan
STATUSES = [
    ({}, None),
    ({"out_of_steps": True}, Status.MAX_STEPS),
    ({"stationarity": 1.0}, Status.CONVERGED),
    ({"stationarity": 0.5, "out_of_steps": True, "stuck": True}, Status.CONVERGED),
    ({"small_step": True}, Status.CONVERGED),
    ({"stationarity": 1.1}, None),
    ({"stationarity": NAN}, None),
    ({"stationarity": 0.0, "complementarity": 1.1}, None),
    ({"stationarity": 0.0, "complementarity": NAN}, None),
    ({"stationarity": 0.0, "violation": 1.1}, None),
    ({"stationarity": 0.0, "lower_point": True}, None),
    ({"stationarity": 0.0, "lower_point": True, "stuck": True}, Status.STALLED),
    ({"stuck": True, "out_of_steps": True}, Status.STALLED),
    ({"stuck": True, "violation": 1e6}, Status.STALLED),
    ({"least_violation": True, "violation": 1e6, "stuck": True}, Status.INFEASIBLE),
    ({"least_violation": True, "violation": 2.0}, None),
    ({"empty": True}, Status.INFEASIBLE),
    ({"out_of_range": True, "small_step": True}, Status.UNBOUNDED),
    ({"out_of_range": True, "violation": 1.1}, None),
    ({"non_finite": True, "empty": True, "small_step": True}, Status.NON_FINITE),
]


@pytest.mark.parametrize(("seen", "expected"), STATUSES, ids=str)
def test_the_status_of_each_kind_of_evidence(seen, expected):
    over, status = terminate(Evidence(**seen))
    assert (bool(over), int(status)) == (expected is not None, 1 if expected is None else expected)


def test_no_other_place_gives_success():
    for path in Path(bssm.__file__).parent.rglob("*.py"):
        named = re.search(r"(?<!== int\()Status\.CONVERGED", path.read_text("utf-8"))
        assert not named or path.name in ("terminate.py", "results.py"), path


OLD, NEW = [1.0, 0.5], [2.0, 1.0]
# The last update had an ascent of 100 for the rows and for the kinks, with ρ = 100 for both.
UPDATES = {
    "progress": ({"ascent": [10, 10]}, NEW, [100, 100]),
    "the rows lag": ({"ascent": [50, 10]}, NEW, [300, 100]),
    "the kinks lag": ({"ascent": [10, 50]}, NEW, [100, 300]),
    "a lag that does not matter": ({"ascent": [1000, 50]}, NEW, [300, 100]),
    "the rows are met": ({"ascent": [50, 50], "met": [True, False]}, NEW, [100, 300]),
    "unfinished": ({"ascent": [500, 500], "finished": False}, OLD, [100, 100]),
    "strayed from the rows": ({"ascent": [500, 1], "strayed": True}, OLD, [1000, 100]),
    "overflowed": ({"ascent": [NAN, NAN], "strayed": True}, OLD, [1000, 1000]),
    "jammed": ({"ascent": [1, 1], "jammed": True}, NEW, [10, 10]),
}


def updated(restoring=False, **outcome):
    pair = jnp.ones(2)
    duals = Duals(jnp.array(OLD), pair, 100 * pair, pair, jnp.array(restoring))
    return update(duals, Outcome(jnp.array(NEW), **{k: jnp.array(v) for k, v in outcome.items()}))


@pytest.mark.parametrize("name", UPDATES)
def test_the_outer_rule(name):
    outcome, multipliers, penalty = UPDATES[name]
    duals = updated(**outcome)
    assert_allclose(duals.multipliers, multipliers)
    assert_allclose(duals.penalty, penalty)
    assert not duals.restoring


def test_the_next_update_is_compared_with_the_last_one_that_was_taken():
    assert_allclose(updated(ascent=[10, 20]).squared_shift, [0.1, 0.2])
    assert_allclose(updated(ascent=[10, 20], finished=False).squared_shift, [1, 1])
    assert_allclose(updated(ascent=[10, 20], strayed=True).squared_shift, [INF, INF])


def test_the_penalty_of_a_sequence_falls_but_never_vanishes():
    assert_allclose(relaxed(jnp.array([300, 1e-9])), [100, 0.015])


def test_a_restoration_begins_when_called_for_and_leaves_no_multipliers():
    assert updated(ascent=[50, 0], restores=True).restoring
    after = updated(restoring=True, ascent=[0, 0])
    assert not after.restoring and not after.multipliers.any()
    assert_allclose(after.penalty, [10, 10])


def test_the_multipliers_of_rows_lie_on_their_half_lines():
    bounds = Between(jnp.array([0, -INF, 0, 1, 0]), jnp.array([INF, 0, 2, 1, 2]))
    t, old = jnp.array([-1.0, -1, 3, 0.5, 1]), jnp.array([-1.0, 1, 0, 3, 1])
    y = bounds.project(t, old, jnp.full(5, 0.5))
    assert_allclose(y, [-3, 0, 2, 2, 0])
    assert_allclose(bounds.residual(t, y), [-1, 0, 1, -0.5, 0])
