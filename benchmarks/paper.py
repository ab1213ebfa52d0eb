"""The paper's numerical section, on to n = 10,000, with `BSSM()` and dccp in the same table."""

import time
import warnings

import jax
import numpy as np
from common import header, row, setup

import bssm_jax as bssm

STARTS = 100
DCCP_STARTS = {2: 100, 10: 100, 50: 20, 100: 20, 1000: 3}  # it is too slow for all of them
RULE = {"atol": 1e-7, "rtol": 0}


def methods(beta):
    return {
        "BSSM.paper": bssm.BSSM.paper(beta),
        "DCA": bssm.DCA(),
        "BDCA": bssm.BDCA(),
        "PLM": bssm.PLM(),
        "BSSM()": bssm.BSSM(),
    }


def one_by_one(problem, method, starts):
    """The seconds, iterations, evaluations and value of each run, once compiled."""
    solve = jax.jit(lambda x0: problem.minimize(x0, method=method, **RULE))
    jax.block_until_ready(solve(starts[0]))
    rows = []
    for x0 in list(starts):
        began = time.perf_counter()
        result = jax.block_until_ready(solve(x0))
        rows.append((time.perf_counter() - began, result.nit, result.nfev, result.fun))
    return np.array(rows).T


def with_dccp(name, problem, starts):
    import cvxpy as cp
    import dccp  # noqa: F401  (it registers the method)

    rows = []
    for x0 in np.asarray(starts):
        x, t = cp.Variable(len(x0)), cp.Variable()
        g = 1.5 * cp.sum_squares(x) + (cp.sum(x) if name == "ex1" else 0)
        h = cp.norm1(x if name == "ex1" else cp.diff(x)) + 0.5 * cp.sum_squares(x)
        x.value = x0
        t.value = h.value
        program = cp.Problem(cp.Minimize(g - t), [t <= h])
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            program.solve(method="dccp", tau_ini=2.0)  # a penalty under 1 leaves t unbounded
        seconds = time.perf_counter() - began
        rows.append(
            (seconds, np.nan, np.nan, np.nan if x.value is None else problem.value(x.value))
        )
    return np.array(rows).T


def three(values, spec):
    if np.isnan(values).all():
        return ""
    return " / ".join(format(f(values), spec) for f in (np.min, np.median, np.max))


def table(name, beta):
    columns = "starts", "ms", "iterations", "median evaluations", "global minimum", "median φ"
    header(f"Example {name}, β = {beta}; min / median / max", "n", "method", *columns)
    for n in (2, 10, 50, 100, 1000, 10_000):
        problem = getattr(bssm.problems, name)(n)
        starts = problem.sample(jax.random.key(0), STARTS)
        results = {who: one_by_one(problem, m, starts) for who, m in methods(beta).items()}
        if n in DCCP_STARTS:
            results["dccp"] = with_dccp(name, problem, starts[: DCCP_STARTS[n]])
        for who, (seconds, nit, nfev, fun) in results.items():
            share = f"{np.mean(fun < problem.minimum + 1e-3):.0%}"
            evaluations = "" if who == "dccp" else f"{np.median(nfev):.0f}"
            times = three(1e3 * seconds, ".3f")
            row(
                n,
                who,
                len(fun),
                times,
                three(nit, ".0f"),
                evaluations,
                share,
                f"{np.median(fun):.6g}",
            )


if __name__ == "__main__":
    for part in setup(__doc__, ("ex1", "ex2")):
        table(part, {"ex1": 0.3, "ex2": 0.33}[part])
