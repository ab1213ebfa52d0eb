"""Problems with `Nonlinear` constraints: products and roots, planted optima and textbook cases."""

import functools
import importlib
import importlib.util
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import bssm_jax as bssm
from scores.programs import Program, judge, verdicts
from scores.verdict import Verdict, by_precision

INF = np.inf
ORTHANT = 0, INF


def _uniform(low, high, count, n):
    return np.random.default_rng(0).uniform(low, high, (count, n))


def _area(x):
    return 2 * np.pi * x[0] * (x[0] + x[1])


def _volume(x):
    return np.pi * x[0] ** 2 * x[1]


def _roots(x):
    return jnp.sum(jnp.sqrt(x))


def _logs(x):
    return jnp.sum(jnp.log(x))


def _priced(x):
    return x @ jnp.array([1.0, 2, 4])


CAN_RADIUS = (330 / 2 / np.pi) ** (1 / 3)
ORTHANT_PROGRAMS = {
    "product": Program(jnp.sum, jnp.prod, 4, INF, _uniform(0.5, 10, 100, 2), ORTHANT, 4),
    "can": Program(
        _area, _volume, 330, INF, _uniform(5, 15, 100, 2), ORTHANT, 6 * np.pi * CAN_RADIUS**2
    ),
    "roots": Program(_priced, _roots, 7, INF, _uniform(0, 10, 100, 3), ORTHANT, 28),
    "logarithms": Program(_priced, _logs, 0, INF, _uniform(0.1, 10, 100, 3), ORTHANT, 6),
}
STEPS = np.array([0, 0.1, -0.1, 0.05, -0.05, 0, 2, 2.1, 1.9, 2])
STEPS_LEAST = 0.970417


def denoised_steps():
    """Total variation, with the differences as variables of their own. Most of them end at zero."""
    rows = bssm.Nonlinear(_differences, 0, 0)
    start = {"u": np.zeros(10), "d": np.zeros(9)}
    return bssm.minimize(
        _misfit, None, start, constraints=rows, penalty=bssm.L1({"u": 0, "d": 0.5})
    )


def _misfit(x):
    return jnp.sum((x["u"] - STEPS.astype(x["u"].dtype)) ** 2) / 2


def _differences(x):
    return jnp.diff(x["u"]) - x["d"]


def orthant():
    yield from verdicts(ORTHANT_PROGRAMS)
    result = denoised_steps()
    right = bool(result.success and abs(result.fun - STEPS_LEAST) < by_precision(1e-4, 1e-6))
    yield Verdict("steps", result, right, not right and result.status in (0, 4, 5))


def _planted_fun(x, c, q, A, B):
    return c @ x + q @ x**2


def _planted_rows(x, c, q, A, B):
    return A @ x + B @ x**2


def planted_program(rng, spread, empty, n=10, m=14):
    """A convex program built around its solution, in units that differ by up to 10^±spread."""
    solution, active = rng.uniform(-1, 1, n), np.arange(m) < rng.integers(1, n)
    A, B = rng.normal(size=(m, n)), rng.uniform(size=(m, n)) * rng.integers(2, size=(m, 1))
    q, multipliers = rng.uniform(size=n) * rng.integers(2), active * rng.uniform(0.1, 1, m)
    c = -2 * q * solution - multipliers @ (A + 2 * B * solution)
    upper = _planted_rows(solution, c, q, A, B) + ~active * rng.uniform(0.1, 1, m)
    if empty:  # No point of the box is low enough for the last row.
        B[-1], upper[-1] = 0, -2 * np.abs(A[-1]).sum() - 0.5
    unit, weight = (10 ** rng.uniform(-spread, spread, size) for size in (n, (m, 1)))
    args = c / unit, q / unit**2, weight * A / unit, weight * B / unit**2
    starts, least = [rng.uniform(-2, 2, n) * unit], _planted_fun(solution, c, q, A, B)
    limits = -INF, weight[:, 0] * upper
    return Program(
        _planted_fun, _planted_rows, *limits, starts, (-2 * unit, 2 * unit), least, args, empty
    )


def planted(count=125):
    for spread in (0, 1.5, 3):
        rng = np.random.default_rng(int(2 * spread))
        for index in range(count):
            program = planted_program(rng, spread, empty=index % 5 == 4)
            yield judge(f"spread {spread}", program, program.starts[0])


def _sif2jax_problems():
    """The even Hock-Schittkowski problems of `sif2jax`, without its slow import of all others."""
    root = Path(importlib.util.find_spec("sif2jax").origin).parent
    files = [f for f in root.glob("cutest/*/hs*.py") if f.stem[2:].isdigit()]
    for folder in {root, root / "cutest", *(f.parent for f in files)}:
        name = ".".join(folder.relative_to(root.parent).parts)
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(folder)]
    for file in sorted(files, key=lambda f: int(f.stem[2:])):
        if int(file.stem[2:]) % 2 == 0 and "equations" not in file.parent.name:
            module = importlib.import_module(f"sif2jax.cutest.{file.parent.name}.{file.stem}")
            problem = getattr(module, file.stem.upper())()
            if hasattr(problem, "constraint") and problem.expected_objective_value is not None:
                yield problem


def _restated(problem):
    equalities, inequalities = (
        ravel_pytree(part)[0].size for part in problem.constraint(problem.y0)
    )
    bounds = problem.bounds and tuple(np.asarray(b, float) for b in problem.bounds)
    return Program(
        lambda x: problem.objective(x, problem.args),
        lambda x: ravel_pytree(problem.constraint(x))[0],
        0,
        np.repeat([0, INF], [equalities, inequalities]),
        [np.asarray(problem.y0, float)],
        bounds,
    )


def _hs74_rows(x):
    """The published rows. `sif2jax` negates their constants, which leaves no feasible point."""
    a, b = x[2:]
    sines = 1000 * jnp.sin(jnp.stack([-a, -b, a, a - b, b, b - a]) - 0.25).reshape(3, 2).sum(axis=1)
    balances = sines + jnp.stack([894.8 - x[0], 894.8 - x[1], 1294.8])
    return jnp.concatenate([balances, jnp.stack([b - a, a - b]) + 0.55])


@functools.cache
def hock_schittkowski_programs():
    with jax.enable_x64(True):
        programs = {problem.name: _restated(problem) for problem in _sif2jax_problems()}
    # `sif2jax` has ten inequalities of HS108 the wrong way round, which leaves it unbounded.
    turned = np.isin(np.arange(13), [*range(9), 12])
    lower, upper = np.where(turned, -INF, 0), np.where(turned, 0, INF)
    hs108 = programs["HS108"]._replace(lower=lower, upper=upper)
    return programs | {"HS74": programs["HS74"]._replace(rows=_hs74_rows), "HS108": hs108}


def hock_schittkowski():
    return verdicts(hock_schittkowski_programs())
