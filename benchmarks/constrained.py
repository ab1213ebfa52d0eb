"""Nonlinear and large sparse constraints, beside SLSQP and dccp."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from common import header, in_new_process, peak_gib, row, setup, timed

import bssm_jax as bssm

RADII = {10: 0.148204322565, 20: 0.111382347512, 30: 0.091671057985}  # Specht's Packomania
LEAST_ENERGY = 223.347074  # of 24 charges


def slsqp(fun, equalities, inequalities, bounds=None):
    """A function from a start to SciPy's result, with compiled exact derivatives."""
    both = jax.jit(jax.value_and_grad(fun))
    rows = [
        {"type": kind, "fun": jax.jit(f), "jac": jax.jit(jax.jacfwd(f))}
        for kind, f in (("eq", equalities), ("ineq", inequalities))
        if f is not None
    ]
    options = {"method": "SLSQP", "options": {"maxiter": 1000, "ftol": 1e-10}}

    def value_and_gradient(x):
        value, gradient = both(x)
        return float(value), np.array(gradient)

    return lambda x0: scipy.optimize.minimize(
        value_and_gradient, x0, jac=True, bounds=bounds, constraints=rows, **options
    )


def _per_start(solve, starts):
    """The mean time, after a first call that compiles."""
    solve(starts[0])
    began = time.perf_counter()
    for start in starts:
        solve(start)
    return (time.perf_counter() - began) / len(starts)


def _dccp_packing(n):
    import cvxpy as cp
    import dccp  # noqa: F401

    centres, radius = cp.Variable((n, 2)), cp.Variable()
    i, j = np.triu_indices(n, 1)
    rows = [centres >= radius, centres <= 1 - radius]
    rows += [cp.norm(centres[i] - centres[j], axis=1) >= 2 * radius]
    problem = cp.Problem(cp.Maximize(radius), rows)

    def solve(start):
        centres.value, radius.value = start[:-1].reshape(n, 2), start[-1]
        with warnings.catch_warnings(action="ignore"):
            problem.solve(method="dccp")

    return solve


def _slsqp_packing(n):
    i, j = np.triu_indices(n, 1)

    def rows(x):
        centres, r = x[:-1].reshape(n, 2), x[-1]
        apart = jnp.sum((centres[i] - centres[j]) ** 2, axis=1) - 4 * r**2
        return jnp.concatenate([apart, x[:-1] - r, 1 - r - x[:-1]])

    return slsqp(lambda x: -x[-1], None, rows)


def circles():
    columns = (
        "n",
        "short of the best radius",
        "converged",
        "ms a start",
        "SLSQP / ours",
        "dccp / ours",
    )
    header("Circles in a square, 256 starts", *columns)
    key = jax.random.key(0)
    for n, best in RADII.items():
        problem = bssm.problems.circle_packing(n)
        ours = timed(lambda problem=problem: problem.multistart(key, 256), 2)
        centres, radius = problem.sample(key, 256)
        starts = np.c_[centres.reshape(256, -1), radius].astype(float)
        peers = _per_start(_slsqp_packing(n), starts[:16]), _per_start(_dccp_packing(n), starts[:3])
        each, converged = ours.warm / 256, f"{ours.value.runs.success.mean():.0%}"
        short = best - float(ours.value.best.x.radius)
        row(n, short, converged, 1e3 * each, *(peer / each for peer in peers))


def energy(x):
    apart = 1 - jnp.eye(len(x), dtype=x.dtype)
    squares = sum((column[:, None] - column[None]) ** 2 for column in x.T)
    return jnp.sum(apart * jax.lax.rsqrt(squares + 1 - apart)) / 2


def radii(x):
    return jnp.sum(x**2, axis=1)


def charges():
    header("24 charges on a sphere, 32 starts", "above the least energy", "seconds", "SLSQP / ours")
    starts = np.random.default_rng(0).normal(size=(32, 24, 3))
    starts /= np.linalg.norm(starts, axis=2, keepdims=True)
    sphere = bssm.Nonlinear(radii, 1, 1)
    ours = timed(lambda: bssm.multistart(energy, None, starts, constraints=sphere))
    peer = slsqp(lambda x: energy(x.reshape(24, 3)), lambda x: radii(x.reshape(24, 3)) - 1, None)
    theirs = 32 * _per_start(peer, starts.reshape(32, -1))
    row(float(ours.value.best.fun) - LEAST_ENERGY, ours.warm, theirs / ours.warm)


def transport_cost(x, cost):
    return cost @ x + x @ x / 2


def transport_problem(side):
    """The costs, the constraints, and the optimum by SciPy's L-BFGS-B on the dual."""
    rng = np.random.default_rng(0)
    cost, margins = rng.uniform(size=(side, side)), rng.uniform(0.5, 1.5, (2, side))
    margins *= side**2 / 10 / margins.sum(axis=1, keepdims=True)
    identity, ones = scipy.sparse.eye_array(side), np.ones((1, side))
    A = scipy.sparse.vstack([scipy.sparse.kron(identity, ones), scipy.sparse.kron(ones, identity)])

    def dual(prices):
        plan = np.maximum(prices[:side, None] + prices[side:] - cost, 0)
        sums = np.concatenate([plan.sum(axis=1), plan.sum(axis=0)])
        return np.sum(plan**2) / 2 - prices @ margins.ravel(), sums - margins.ravel()

    tight = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": 1e-15, "gtol": 1e-10}}
    least = -scipy.optimize.minimize(dual, np.zeros(2 * side), **tight).fun
    rows = scipy.optimize.LinearConstraint(A, margins.ravel(), margins.ravel())
    return cost.ravel(), [scipy.optimize.Bounds(0, np.inf), rows], least


def one_transport(side):
    cost, constraints, least = transport_problem(side)
    start = np.zeros(side**2)
    ours = timed(
        lambda: bssm.minimize(transport_cost, None, start, (cost,), constraints=constraints), 1
    )
    result, each = ours.value, 1e9 * ours.warm / int(ours.value.nfev) / side**2
    error = abs(float(result.fun) / least - 1)
    row(side**2, bool(result.success), error, result.nfev, ours.warm, each, peak_gib())


def transport():
    columns = "variables", "success", "error", "evaluations", "seconds"
    header("Transport with a quadratic cost", *columns, "ns an evaluation and variable", "peak GiB")
    for side in (316, 1000):
        in_new_process("constrained", f"one_transport({side})")


def residual_norm(x, A, y):
    return jnp.linalg.norm(A @ x - y)


def squares(x, A, y):
    return x**2


def noisy_signs(seed, n=100):
    """A and y for the least ‖Ax − y‖ with x² = 1, and 32 starts."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    return A, A @ rng.choice([-1, 1], n) + 5 * rng.normal(size=n), rng.normal(size=(32, n))


def least_signs(A, y, starts):
    unit = bssm.Nonlinear(squares, 1, 1)
    return bssm.multistart(residual_norm, None, starts, (A, y), constraints=unit)


def signs():
    import cvxpy as cp
    import dccp  # noqa: F401

    header("The least ‖Ax − y‖ with x² = 1", "draw", "our best", "our median", "solved", "dccp")
    for seed in range(5):
        A, y, starts = noisy_signs(seed)
        many, x = least_signs(A, y, starts), cp.Variable(len(A))
        with warnings.catch_warnings(action="ignore"):
            problem = cp.Problem(cp.Minimize(cp.norm(A @ x - y)), [cp.square(x) == 1])
            problem.solve(method="dccp", seed=seed)
        theirs, runs = np.linalg.norm(A @ np.sign(x.value) - y), many.runs
        row(seed, float(many.best.fun), float(np.median(runs.fun)), runs.success.sum(), theirs)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (circles, charges, signs, transport)}
    for part in setup(__doc__, parts):
        parts[part]()
