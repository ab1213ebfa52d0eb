"""Smooth problems: NIST's regressions, rescaled bowls, and the six workloads of the speed tests."""

import instances
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from workloads import workloads

import bssm_jax as bssm
from scores.verdict import Verdict, by_precision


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
            verdicts.append(Verdict(name, result, solved and not false, false))
    return verdicts


def nist():
    if instances.DATA.is_dir():
        for name in instances.NIST_MODELS:
            yield from fit_from_both_starts(name)


def bowl(x, sizes, basis, centre, stiffness, quartic, level):
    """Its minimum is `level`, at sizes·centre."""
    z = basis @ (x / sizes - centre)
    return level + stiffness @ z**2 + quartic * jnp.sum(jnp.sqrt(1 + z**2) - 1 + z**4)


def rescaled_bowls(seed, count, n, constrained):
    """Bowls in units of 1e-6 to 1e6, half of them rotated."""
    rng, cases = np.random.default_rng(seed), []
    for _ in range(count):
        sizes = 10 ** (rng.choice([2, 4, 6]) * rng.uniform(-1, 1, n))
        basis = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.5 else np.eye(n)
        shape = 10 ** rng.uniform(0, 3, n), rng.choice([0.0, 1]), rng.choice([0.0, 1, 100])
        start = rng.choice([0, 1, 1]) * sizes * rng.normal(size=n)
        cases.append((start, (sizes, basis, rng.uniform(-2, 2, n), *shape)))
    name = f"{n} variables" + (" in a box" if constrained else "")
    for start, args in cases:
        box = bssm.Box(-2 * args[0], 3 * args[0]) if constrained else None
        result = bssm.minimize(bowl, None, start, jax.tree.map(np.asarray, args), constraints=box)
        # A thousand roundings of φ, and of x along the stiffest direction.
        eps = np.finfo(result.x.dtype).eps
        allowed = 1e3 * eps * (args[-1] + args[-2]) + args[3].max() * max(1e3 * eps**2, 1e-16) * n
        success, low = bool(result.success), float(result.fun) - args[-1] <= allowed
        yield Verdict(name, result, success and low, success and not low)


def bowls():
    for n in (2, 6, 30):
        for constrained in (False, True):
            yield from rescaled_bowls(n, 500, n, constrained)


def six_workloads(count=64):
    """SciPy's L-BFGS-B judges each end point, within 1% of its largest entry."""
    for name, w in workloads().items():
        both = jax.jit(
            jax.value_and_grad(lambda x, *args, w=w: w.phi(x.reshape(w.starts.shape[1:]), *args))
        )
        for start in w.starts[:count]:
            result = jax.device_get(bssm.minimize(w.g, w.h, start, w.args))
            x = result.x.astype(float).ravel()
            with jax.enable_x64(True):
                args, reach = (
                    jax.tree.map(lambda a: np.asarray(a, float), w.args),
                    abs(x).max() / 100,
                )
                box = scipy.optimize.Bounds(x - reach, x + reach)
                least = scipy.optimize.minimize(both, x, args, "L-BFGS-B", True, bounds=box).fun
                value = float(both(x, *args)[0])
            false = result.success and value - least > by_precision(1e-3, 1e-6) * abs(value)
            yield Verdict(name, result, result.success and not false, false)
