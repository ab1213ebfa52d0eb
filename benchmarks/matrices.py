"""Spectral kinks and semidefinite constraints, beside SCS."""

import time

import jax.numpy as jnp
import numpy as np
from common import geometric_mean, header, in_new_process, peak_gib, row, setup, timed

import bssm_jax as bssm


def completion_loss(X, seen, M):
    return jnp.sum(seen * (X - M) ** 2) / 2 + jnp.linalg.norm(X, "nuc")


def robust_loss(L, D):
    return jnp.linalg.norm(L, "nuc") + jnp.sum(jnp.abs(D - L)) / len(D) ** 0.5


def distance(X, C):
    return jnp.sum((X - C) ** 2) / 2


def diagonal(X, C):
    return jnp.diag(X)


def low_rank(rng, n):
    return rng.normal(size=(n, 3)) @ rng.normal(size=(3, n))


def completion(rng, n):
    """Each problem is our call, and a function that states it for CVXPY."""
    M, seen = low_rank(rng, n) + 0.1 * rng.normal(size=(n, n)), 1.0 * (rng.random((n, n)) < 0.5)

    def conic(cp, X):
        return cp.sum_squares(cp.multiply(seen, X - M)) / 2 + cp.normNuc(X), []

    return lambda: bssm.minimize(completion_loss, None, 0 * M, (seen, M)), conic


def robust_pca(rng, n):
    D = low_rank(rng, n) + 10 * (rng.random((n, n)) < 0.05)

    def conic(cp, L):
        return cp.normNuc(L) + cp.sum(cp.abs(D - L)) / n**0.5, []

    return lambda: bssm.minimize(robust_loss, None, 0 * D, (D,)), conic


def nearest_correlation(rng, n):
    C = rng.uniform(-0.5, 0.5, (n, n))
    C, rows = C + C.T, [bssm.Nonlinear(diagonal, 1, 1), bssm.Semidefinite()]

    def conic(cp, X):
        return cp.sum_squares(X - C) / 2, [X >> 0, cp.diag(X) == 1]

    return lambda: bssm.minimize(distance, None, C, (C,), constraints=rows), conic


PROBLEMS = {f.__name__: f for f in (completion, robust_pca, nearest_correlation)}


def scs(conic, n, tolerance):
    """The value at SCS's answer, and the seconds of SCS itself, without those of CVXPY."""
    import cvxpy as cp

    X = cp.Variable((n, n), symmetric=bool(conic(cp, cp.Variable((n, n)))[1]))
    objective, rows = conic(cp, X)
    problem = cp.Problem(cp.Minimize(objective), rows)
    problem.solve(solver="SCS", eps=tolerance)
    return objective.value, problem.solver_stats.solve_time + problem.solver_stats.setup_time


def compare(n=100):
    columns = "problem", "success", "error", "evaluations", "seconds", "SCS's tolerance"
    header(
        f"n = {n}, beside SCS at the loosest tolerance that is as accurate", *columns, "its / ours"
    )
    ratios = []
    for name, make in PROBLEMS.items():
        solve, conic = make(np.random.default_rng(0), n)
        ours, (least, _) = timed(solve, 2), scs(conic, n, 1e-10)
        error = abs(float(ours.value.fun) / least - 1)
        for tolerance in 10.0 ** -np.arange(3, 11):
            value, seconds = scs(conic, n, tolerance)
            if abs(value / least - 1) <= error:
                break
        ratios.append(seconds / ours.warm)
        row(
            name, bool(ours.value.success), error, ours.value.nfev, ours.warm, tolerance, ratios[-1]
        )
    print(f"\nThe geometric mean is {geometric_mean(ratios):.2g}.")


def one_large(name, n=500):
    solve, began = PROBLEMS[name](np.random.default_rng(0), n)[0], time.perf_counter()
    result = solve()
    row(name, bool(result.success), result.nfev, time.perf_counter() - began, peak_gib())


def large():
    header("n = 500", "problem", "success", "evaluations", "seconds of a first call", "peak GiB")
    for name in PROBLEMS:
        in_new_process("matrices", f"one_large({name!r})")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (compare, large)}
    for part in setup(__doc__, parts):
        parts[part]()
