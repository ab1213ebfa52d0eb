"""A result, in CVXPY's conventions. This file alone relies on how CVXPY stores them."""

import types
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.reductions.solution import Solution

from bssm_jax.cvxpy._model import Model
from bssm_jax.results import Result, Status

NAME = "BSSM"


def report(problem: cp.Problem, model: Model, result: Result, prices: Any, seconds: float) -> None:
    """Set the status, the values and the statistics. A run that has broken down raises."""
    status = _status(model, Status(int(result.status)))
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
    if status == settings.SOLVER_ERROR:
        raise cp.SolverError(f"Solver '{NAME}' failed. {result.message}")
    statistics = {
        settings.SOLVE_TIME: seconds,
        settings.NUM_ITERS: int(result.nit),
        settings.EXTRA_STATS: result,
    }
    values = {key: leaf.read(result.x) for key, (_, leaf) in model.parts.variables.items()}
    # The value is taken from here only if there is no point.
    value = model.sign * (-np.inf if status == settings.UNBOUNDED else np.inf)
    solution = Solution(status, value, values, {}, statistics)
    solver = types.SimpleNamespace(name=lambda: NAME)
    chain: Any = types.SimpleNamespace(invert=lambda solution, _: solution, solver=solver)
    with np.errstate(invalid="ignore", divide="ignore"):
        problem.unpack_results(solution, chain, None)
    if result.success:
        # Rounding may leave an operand just outside its domain, where CVXPY finds no value.
        if not np.isfinite(problem.value):
            problem._value = model.sign * float(result.fun)  # type: ignore[assignment]
        _set_duals(model, result, prices)


def _status(model: Model, status: Status) -> str:
    if status == Status.INFEASIBLE:  # Unless the model is convex, that is only a local finding.
        return settings.INFEASIBLE if model.is_convex else settings.INFEASIBLE_INACCURATE
    return {
        "CONVERGED": settings.OPTIMAL,
        "MAX_STEPS": settings.USER_LIMIT,
        "UNBOUNDED": settings.UNBOUNDED,
    }.get(status.name, settings.SOLVER_ERROR)


def _set_duals(model: Model, result: Result, prices: np.ndarray) -> None:
    for group, multipliers in zip(model.groups, result.multipliers or (), strict=True):
        for (kind, _, owner), own in zip(group, multipliers, strict=True):
            if kind == "=" and owner is not None and owner.expr.is_complex():
                own = own[0] + 1j * own[1]
            if owner is not None:
                _save(owner.dual_variables[0], -own if kind == "⪰" else own)
    for owner, places in model.parts.priced:
        for dual, own in zip(owner.dual_variables, places, strict=True):
            _save(dual, 0 - prices[own])


def _save(dual: Any, value: Any) -> None:
    value = np.array(value).reshape(dual.shape)
    dual.save_value(value if value.ndim else value.item())
