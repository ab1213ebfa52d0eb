"""How far `success` can be trusted, and how many evaluations the check costs."""

from typing import NamedTuple

import instances
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from common import geometric_mean, header, row, setup
from workloads import workloads

import bssm_jax as bssm


class Verdict(NamedTuple):
    result: bssm.Result
    solved: bool  # it succeeded, at the least value
    false: bool  # it succeeded, where there was more to gain


def squares(b, model, x, y):
    return jnp.sum((model(b, x) - y) ** 2)


def fit_from_both_starts(name):
    """SciPy's `least_squares` judges each end point, in float64."""
    fit = instances.nist(name)
    results = [bssm.minimize(squares, None, b, (fit.model, fit.x, fit.y)) for b in fit.starts]
    dtype = results[0].x.dtype
    share, rounding = 1e-2 if dtype == np.float32 else 1e-4, np.finfo(dtype).eps * fit.y @ fit.y
    verdicts = []
    with jax.enable_x64(True):
        residuals = jax.jit(lambda b: fit.model(b, fit.x) - fit.y)
        jacobian = jax.jit(jax.jacfwd(residuals))
        for result in jax.device_get(results):
            b = result.x.astype(float)
            value = float(np.sum(np.square(residuals(b))))
            tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}
            least = 2 * scipy.optimize.least_squares(residuals, b, jacobian, **tight).cost
            solved = result.success and value - fit.certified <= share * fit.certified + rounding
            false = result.success and value - least > share * value + rounding
            verdicts.append(Verdict(result, solved, false))
    return verdicts


def nist():
    header("NIST's regressions", "fit", "start", "status", "evaluations", "φ / certified", "")
    verdicts = []
    for name in instances.NIST_MODELS:
        for start, v in enumerate(fit_from_both_starts(name), 1):
            quotient = f"{v.result.fun / instances.nist(name).certified:.6g}"
            word = "false success" if v.false else "solved" if v.solved else ""
            row(name, start, bssm.Status(int(v.result.status)).name, v.result.nfev, quotient, word)
            verdicts.append(v)
    print(f"\n{sum(v.solved for v in verdicts)} solved, {sum(v.false for v in verdicts)} false.")


def bowl(x, sizes, basis, centre, stiffness, quartic, level):
    """Its minimum is `level`, at sizes·centre."""
    z = basis @ (x / sizes - centre)
    return level + stiffness @ z**2 + quartic * jnp.sum(jnp.sqrt(1 + z**2) - 1 + z**4)


def rescaled_bowls(seed, count, n, constrained):
    """Success, and whether φ is at its minimum, for bowls in units of 1e-6 to 1e6."""
    rng, cases = np.random.default_rng(seed), []
    for _ in range(count):
        sizes = 10 ** (rng.choice([2, 4, 6]) * rng.uniform(-1, 1, n))
        basis = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.5 else np.eye(n)
        shape = 10 ** rng.uniform(0, 3, n), rng.choice([0.0, 1]), rng.choice([0.0, 1, 100])
        start = rng.choice([0, 1, 1]) * sizes * rng.normal(size=n)
        cases.append((start, (sizes, basis, rng.uniform(-2, 2, n), *shape)))
    success, solved = [], []
    for start, args in cases:
        box = bssm.Box(-2 * args[0], 3 * args[0]) if constrained else None
        result = bssm.minimize(bowl, None, start, jax.tree.map(np.asarray, args), constraints=box)
        # A thousand roundings of φ, and of x along the stiffest direction.
        eps = np.finfo(result.x.dtype).eps
        allowed = 1e3 * eps * (args[-1] + args[-2]) + args[3].max() * max(1e3 * eps**2, 1e-16) * n
        success.append(bool(result.success))
        solved.append(float(result.fun) - args[-1] <= allowed)
    return np.array(success), np.array(solved)


def rescaled():
    header("Rescaled and rotated bowls", "n", "set", "runs", "false successes", "honest failures")
    for n in (2, 6, 30):
        for constrained in (False, True):
            success, solved = rescaled_bowls(n, 500, n, constrained)
            name = "box" if constrained else "none"
            row(n, name, len(success), np.sum(success & ~solved), np.sum(~success))


def cost():
    header("Default tolerances", "workload", "evaluations", "converged", "median φ", "best φ")
    counts = []
    for name, w in workloads().items():
        runs = bssm.multistart(w.g, w.h, w.starts, w.args).runs
        counts.append(float(runs.nfev.mean()))
        values = f"{np.median(runs.fun):.7g}", f"{np.min(runs.fun):.7g}"
        row(name, counts[-1], f"{runs.success.mean():.1%}", *values)
    print(f"\nThe geometric mean is {geometric_mean(counts):.1f} evaluations.")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (nist, rescaled, cost)}
    for part in setup(__doc__, parts):
        parts[part]()
