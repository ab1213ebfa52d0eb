"""`problem.solve(method="bssm")`."""

import time
import weakref
from functools import partial
from typing import Any

import cvxpy as cp
import jax
import numpy as np

from bssm_jax.cvxpy import _results, _starts
from bssm_jax.cvxpy._model import Data, Model
from bssm_jax.results import Result


class _Compiled:
    """What a problem keeps between its solves."""

    def __init__(self, problem: cp.Problem) -> None:
        self.model = Model(problem)
        self.constants = jax.device_put(self.model.constants(float))
        self.placed = jax.jit(partial(_starts.placed, self.model))
        self.last: tuple[np.ndarray, Result] | None = None  # These are the values that it left.


_compiled: weakref.WeakKeyDictionary[cp.Problem, _Compiled] = weakref.WeakKeyDictionary()


def solve(
    problem: cp.Problem, *, starts: int | None = None, seed: int = 0, **options: Any
) -> float:
    """Solve a CVXPY problem in float64, convex or not, and return its value.

    This is what `problem.solve(method="bssm")` calls. It sets `value`, `status`, `solver_stats`
    and `dual_value` as CVXPY does. On a model that is not convex, "optimal" means a local minimum.

    >>> import cvxpy as cp
    >>> import bssm_jax.cvxpy
    >>> x = cp.Variable(2)
    >>> problem = cp.Problem(cp.Maximize(cp.norm(x - 0.25)), [x >= 0, x <= 1])
    >>> print(round(problem.solve(method="bssm"), 4), x.value)
    1.0607 [1. 1.]

    Args:
        problem: A model with continuous variables. New values of its parameters compile nothing.
        starts: How many. By default a convex model gets one, and any other 32. The variables'
            values are the first, and the others are drawn from `sample_bounds` or the bounds.
        seed: The seed of those draws.
        options: Those of `minimize`, such as `max_steps`, and CVXPY's `verbose` and `warm_start`.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"`problem` must be a `cvxpy.Problem`, but got {type(problem).__name__}.")
    began, is_warm = time.perf_counter(), options.pop("warm_start", True)
    options["progress"] = options.pop("verbose", options.get("progress", False))
    with jax.enable_x64(True):
        if problem not in _compiled:
            _compiled[problem] = _Compiled(problem)
        own = _compiled[problem]
        model, draws = own.model, _starts.drawn(own.model, starts, seed)
        data = Data(model.parameters(), np.zeros(model.parts.sizes["offsets"]), own.constants)
        points, last = np.array(own.placed(draws, data)), _last(own) if is_warm else None
        if last is not None:
            points[0] = last.x
        if len(points) == 1:
            options["warm_start"] = True if last is None or last.warm is None else last
        result, prices = jax.device_get(_priced(model, points, data, options))
    _results.report(problem, model, result, prices, time.perf_counter() - began)
    own.last = (_starts.values(model), result) if result.success else None
    return problem.value


def _last(own: _Compiled) -> Result | None:
    """The last result, if the variables still have the values that it gave them."""
    if own.last is None:
        return None
    values, result = own.last
    return result if np.array_equal(values, _starts.values(own.model), equal_nan=True) else None


def _priced(model: Model, points: Any, data: Data, options: dict[str, Any]) -> tuple[Result, Any]:
    """The best run, and the derivative of its value in the offsets of bounds and cones."""

    def value(offsets: Any) -> tuple[Any, Result]:
        result = model.solve(points, data._replace(offsets=offsets), **options)
        return result.fun, result

    if not data.offsets.size:
        return value(data.offsets)[1], data.offsets
    prices, result = jax.grad(value, has_aux=True)(data.offsets)
    return result, prices
