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


def risk(w, returns, factors):
    return jnp.sum((factors @ w) ** 2) + 0.1 * w @ w - returns @ w


def with_turnover(w, returns, factors):
    return risk(w, returns, factors) + 0.1 * jnp.sum(jnp.abs(w - 1 / w.size))


def squared_norm(w, returns, factors):
    return w @ w


BALL = bssm.Nonlinear(squared_norm, upper=0.2)
PORTFOLIOS = {
    "free": (risk, None),
    "on a simplex": (risk, bssm.Simplex()),
    "with kinks and a row": (with_turnover, [bssm.Simplex(), BALL]),
}


def market(problems=256, assets=20):
    """The features of each problem, its true returns, the factors of risk and a linear model."""
    rng = np.random.default_rng(0)
    shapes = (problems, 5), (problems, assets), (4, assets), (5, assets)
    return [jnp.asarray(0.5 * rng.normal(size=shape)) for shape in shapes]


def training_step(name, mapped):
    """The loss of the portfolios that a model's forecasts lead to, and its gradient."""
    (g, constraints), (features, truth, factors, model) = PORTFOLIOS[name], market()

    def portfolio(returns):
        even = jnp.full_like(returns, 1 / returns.size)
        return bssm.minimize(g, None, even, (returns, factors), constraints=constraints).x

    def loss(model):
        return -jnp.mean(jnp.sum(mapped(portfolio, features @ model) * truth, 1))

    return partial(jax.jit(jax.value_and_grad(loss)), model)


def by_vmap(f, rows):
    return jax.vmap(f)(rows)


def difference(ours, theirs):
    return float(jnp.linalg.norm(ours.value[1] - theirs.value[1]) / jnp.linalg.norm(ours.value[1]))


def batch():
    columns = "vmap ms", "lax.map ms", "vmap / lax.map", "the gradients differ by"
    header("A step of training through 256 portfolios", "problem", *columns)
    for name in PORTFOLIOS:
        ours, loop = (timed(training_step(name, f), repeats=20) for f in (by_vmap, lax.map))
        row(name, 1e3 * ours.warm, 1e3 * loop.warm, ours.warm / loop.warm, difference(ours, loop))


def layer_step(name):
    """The same step through cvxpylayers."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    features, truth, factors, model = market()
    w, returns = cp.Variable(truth.shape[1]), cp.Parameter(truth.shape[1])
    cost = cp.sum_squares(np.asarray(factors) @ w) + 0.1 * cp.sum_squares(w) - returns @ w
    rows = [w >= 0, cp.sum(w) == 1]
    if PORTFOLIOS[name][0] is with_turnover:
        cost, rows = cost + 0.1 * cp.norm1(w - 1 / w.size), [*rows, cp.norm(w) <= 0.2**0.5]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), rows), [returns], [w])

    def loss(model):
        return -jnp.mean(jnp.sum(layer(features @ model)[0] * truth, 1))

    return partial(jax.value_and_grad(loss), model)


def layers():
    columns = "ours ms", "cvxpylayers ms", "times as fast", "the gradients differ by"
    header("The same step beside cvxpylayers", "problem", *columns)
    for name in list(PORTFOLIOS)[1:]:
        ours, peer = timed(training_step(name, by_vmap)), timed(layer_step(name))
        row(name, 1e3 * ours.warm, 1e3 * peer.warm, peer.warm / ours.warm, difference(ours, peer))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (horizon, batch, layers)}
    for part in setup(__doc__, parts, float32=True):
        parts[part]()
