"""Smooth programs with nonlinear constraints, and their judge, which is SciPy's SLSQP."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import bssm_jax as bssm
from scores.verdict import Verdict, by_precision


class Program(NamedTuple):
    """Minimise fun(x, *args) with lower ≤ rows(x, *args) ≤ upper, and x within the bounds."""

    fun: Callable
    rows: Callable
    lower: Any
    upper: Any
    starts: Any
    bounds: Any = None
    least: float | None = None  # Without it, any local minimum is right.
    args: tuple = ()
    empty: bool = False

    def solve(self, start, **options):
        constraints = [] if self.bounds is None else [bssm.Box(*self.bounds)]
        constraints.append(bssm.Nonlinear(self.rows, self.lower, self.upper))
        start = np.asarray(start, float)
        return bssm.minimize(self.fun, None, start, self.args, constraints=constraints, **options)


@functools.cache
def _with_derivative(function):
    return jax.jit(lambda x, args: (function(x, *args), jax.jacfwd(function)(x, *args)))


def _evaluate(function, x, args):
    with jax.enable_x64(True):
        value, jacobian = _with_derivative(function)(x, args)
    return np.ravel(value), np.nan_to_num(np.reshape(jacobian, (-1, len(x))), posinf=0, neginf=0)


def _violation(program, x, sizes):
    """The largest violation of a row, beside the size of its terms."""
    values, jacobian = _evaluate(program.rows, x, program.args)
    excess = np.maximum(program.lower - values, values - program.upper)
    return np.max(excess / (np.abs(values) + np.abs(jacobian) @ sizes + 1e-300))


def _quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*args, **options)


def slsqp(program, x, sizes, box=np.inf):
    """SLSQP's point from x, within `box` times the sizes of the variables, and in those units."""
    (value, slope), (values, jacobian) = (_evaluate(f, x, program.args) for f in program[:2])
    unit = np.abs(slope[0]) @ sizes or abs(value[0]) or 1
    units = np.abs(jacobian) @ sizes + np.abs(values)
    units = np.where(units > 0, units, 1)

    def scaled(function, units, part):
        def at(z):
            value, jacobian = _evaluate(function, x + sizes * z, program.args)
            return (value / units, jacobian * sizes / np.reshape(units, (-1, 1)))[part]

        return at

    rows = scipy.optimize.NonlinearConstraint(
        scaled(program.rows, units, 0),
        program.lower / units,
        program.upper / units,
        scaled(program.rows, units, 1),
    )
    low, high = program.bounds or (-np.inf, np.inf)
    bounds = np.maximum((low - x) / sizes, -box), np.minimum((high - x) / sizes, box)
    found = _quietly(
        scipy.optimize.minimize,
        lambda z: scaled(program.fun, unit, 0)(z)[0],
        0 * x,
        jac=lambda z: scaled(program.fun, unit, 1)(z)[0],
        method="SLSQP",
        bounds=scipy.optimize.Bounds(np.minimum(bounds[0], 0), np.maximum(bounds[1], 0)),
        constraints=rows,
        options={"maxiter": 500, "ftol": 1e-13},
    )
    return x + sizes * found.x


def judge(name, program, start):
    """A success is false if its point is infeasible, or if SLSQP gains from it within 1%."""
    result = jax.device_get(program.solve(start))
    if program.empty:
        return Verdict(name, result, result.status == bssm.Status.INFEASIBLE, bool(result.success))
    if not result.success:
        claims = result.status in (bssm.Status.INFEASIBLE, bssm.Status.UNBOUNDED)
        return Verdict(name, result, False, claims)
    x, share = result.x.astype(float), by_precision(1e-3, 1e-6)
    sizes = np.abs(x) + 0.01 * np.where(np.any(start), np.abs(start), 1) + 1e-9
    if _violation(program, x, sizes) > share / 5:
        return Verdict(name, result, False, True)
    (value,), (slope,) = _evaluate(program.fun, x, program.args)
    first = _evaluate(program.fun, np.asarray(start, float), program.args)[0][0]
    allowed = share * (abs(value) + np.abs(slope) @ sizes / 10) + share**2 * abs(first)
    if program.least is not None and value <= program.least + allowed:
        return Verdict(name, result, True, False)
    other = slsqp(program, x, sizes, 0.01)
    gain = value - _evaluate(program.fun, other, program.args)[0][0]
    false = bool(gain > allowed / 10 and _violation(program, other, sizes) < 1e-9)
    return Verdict(name, result, not false and program.least is None, false)


def verdicts(programs):
    for name, program in programs.items():
        yield from (judge(name, program, start) for start in program.starts)
