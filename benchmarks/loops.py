"""Thousands of solves: warm starts in a control loop, and `vmap` over the data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import header, row, setup, timed
from jax import lax

import bssm_jax as bssm

HORIZON, DT, PERIODS = 20, 0.2, 40


def positions(push, state):
    """The path of a unit mass in the plane, from its position and its velocity."""
    velocity = state[1] + DT * jnp.cumsum(push, 0)
    return state[0] + DT * jnp.cumsum(velocity, 0)


def tracking(push, state):
    return 0.1 * jnp.sum((positions(push, state) - jnp.array([10.0, 0])) ** 2) + jnp.sum(push**2)


def with_fuel(push, state):
    return tracking(push, state) + jnp.sum(jnp.abs(push))


def clearance(push, state):
    return jnp.sum((positions(push, state) - jnp.array([5.0, 0.3])) ** 2, 1)


def speed(push, state):
    return jnp.sum((state[1] + DT * jnp.cumsum(push, 0)) ** 2, 1)


@partial(jax.jit, static_argnums=(0, 1, 2))
def controlled(cost, limit, start):
    """The result of each period. It starts from zeros, from the last plan, or warm as well."""
    rows = (
        bssm.Nonlinear(limit, lower=1.5**2)
        if limit is clearance
        else bssm.Nonlinear(limit, None, 1)
    )
    solve = partial(bssm.minimize, cost, None, constraints=[bssm.Box(-1, 1), rows])
    state, none = jnp.zeros((2, 2)), jnp.zeros((HORIZON, 2))

    def period(carry, gust):
        state, last = carry
        plan = none if start == "zeros" else jnp.concatenate([last.x[1:], last.x[-1:]])
        result = solve(plan, (state,), warm_start=last if start == "warm" else True)
        velocity = state[1] + DT * (result.x[0] + gust)
        return (jnp.stack([state[0] + DT * velocity, velocity]), result), result

    shapes = jax.eval_shape(lambda: solve(none, (state,), warm_start=True))
    gusts = 0.01 * np.random.default_rng(0).normal(size=(PERIODS, 2))
    return lax.scan(period, (state, jax.tree.map(jnp.zeros_like, shapes)), gusts)[1]


def horizon():
    columns = "from zeros", "from the last plan", "warm", "warm / zeros", "warm / last plan"
    header("Mean evaluations of a receding horizon", "cost", "rows", *columns, "converged")
    for cost in (tracking, with_fuel):
        for limit in (clearance, speed):
            runs = [controlled(cost, limit, start) for start in ("zeros", "plan", "warm")]
            zeros, plan, warm = (float(run.nfev.mean()) for run in runs)
            solved = "/".join(str(run.success.sum()) for run in runs)
            row(cost.__name__, limit.__name__, zeros, plan, warm, warm / zeros, warm / plan, solved)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (horizon,)}
    for part in setup(__doc__, parts, float32=True):
        parts[part]()
