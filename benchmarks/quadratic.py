"""Nonconvex quadratic programs: the published optima, and the speed beside SciPy."""

from functools import partial

import instances
import jax
import numpy as np
import scipy.optimize
from common import geometric_mean, header, row, setup, timed
from threadpoolctl import threadpool_limits

import bssm_jax as bssm

KEY = jax.random.key(0)
STARTS = 1024


def optima():
    families = {
        "BoxQP": instances.boxqp(),
        "GLOBALLib": instances.polyhedral("qp"),
        "RandQP": instances.polyhedral("randqp"),
    }
    columns = "n", "optimum", "ours", "relative error", "starts that reach it", "failed runs"
    for family, cases in families.items():
        header(f"{family}, {STARTS} starts, default options", "instance", *columns)
        errors = []
        for case in cases:
            many = bssm.problems.quadratic(case.Q, case.q, case.constraints).multistart(KEY, STARTS)
            gaps = np.abs(many.runs.fun + case.constant - case.optimum) / abs(case.optimum)
            best = float(many.best.fun) + case.constant
            errors.append(abs(best / case.optimum - 1))
            counts = int(np.sum(gaps < 1e-4)), int(np.sum(~many.runs.success))
            row(case.name, len(case.q), f"{case.optimum:.7g}", f"{best:.7g}", errors[-1], *counts)
        print(f"\n{family}: {sum(error < 1e-4 for error in errors)} of {len(errors)} within 1e-4")


def cliques():
    header("Clique numbers, from the maximum 1 − 1/ω of xᵀAx on the simplex", "graph", "ω", "ours")
    for name, adjacency, omega in instances.graphs():
        problem = bssm.problems.quadratic(-2 * adjacency, np.zeros(len(adjacency)), bssm.Simplex())
        row(name, omega, f"{1 / (1 + problem.multistart(KEY, STARTS).best.fun):.3f}")


def scipy_loop(case, starts):
    """L-BFGS-B on a box or SLSQP on a polyhedron, with exact gradients."""
    Q, q, c = (case.Q + case.Q.T) / 2, case.q, case.constraints
    options = {"method": "L-BFGS-B", "bounds": scipy.optimize.Bounds(c.lower, c.upper)}
    if isinstance(c, bssm.Polyhedron):
        minus_A = -c.A
        options["method"] = "SLSQP"
        options["constraints"] = [
            {"type": "ineq", "fun": lambda x: c.b - c.A @ x, "jac": lambda x: minus_A},
            {"type": "eq", "fun": lambda x: c.A_eq @ x - c.b_eq, "jac": lambda x: c.A_eq},
        ]

    def value_and_gradient(x):
        Qx = Q @ x
        return x @ (Qx / 2 + q), Qx + q

    with threadpool_limits(1):  # at these sizes, more BLAS threads only slow SciPy down
        runs = [scipy.optimize.minimize(value_and_gradient, x, jac=True, **options) for x in starts]
    return np.array([run.fun if run.success else np.nan for run in runs])


def speed():
    columns = "ours ms", "compile s", "SciPy ms", "speed-up", "median", "SciPy's", "best", "SciPy's"
    for title, cases in (
        ("BoxQP beside L-BFGS-B", list(instances.boxqp())[::3]),
        ("RandQP beside SLSQP", list(instances.polyhedral("randqp"))),
    ):
        header(f"{title}, from the same 256 starts", "instance", *columns)
        ratios = []
        for case in cases:
            p = bssm.problems.quadratic(case.Q, case.q, case.constraints)
            starts = np.asarray(p.sample(KEY, 256))
            options = {"constraints": p.constraints, "phi": p.phi}
            a = timed(partial(bssm.multistart, p.g, p.h, starts, p.args, **options))
            b = timed(partial(scipy_loop, case, starts), 2, 1)
            ratios.append(b.warm / a.warm)
            values = (
                f"{f(v):.6g}"
                for f in (np.nanmedian, np.nanmin)
                for v in (a.value.runs.fun, b.value)
            )
            row(case.name, 1e3 * a.warm, a.compile, round(1e3 * b.warm), ratios[-1], *values)
        print(f"\nSpeed-up: least {min(ratios):.3g}, geometric mean {geometric_mean(ratios):.3g}")


def size():
    header(
        "One solve on a dense polyhedron with as many rows as variables", "n", "seconds", "status"
    )
    for n in (100, 300, 1000):
        rng = np.random.default_rng(0)
        rows = bssm.Polyhedron(rng.normal(size=(n, n)), np.ones(n), lower=-1, upper=1)
        problem = bssm.problems.quadratic(rng.normal(size=(n, n)), rng.normal(size=n), rows)
        timing = timed(partial(problem.minimize, np.zeros(n)), 1)
        row(n, timing.warm, bssm.Status(int(timing.value.status)).name)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (optima, cliques, speed, size)}
    for part in setup(__doc__, parts):
        parts[part]()
