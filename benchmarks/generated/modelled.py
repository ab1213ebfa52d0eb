"""A model as a CVXPY problem, for the front end. Its data are parameters, so it compiles once."""

import cvxpy as cp
import jax
import numpy as np

import bssm_jax as bssm
import bssm_jax.cvxpy
from generated.atoms import ATOMS

_problems = {}


def suits(case):
    """The front end works in float64, and not every atom has a form in CVXPY."""
    terms = [*case.data.terms, *(t for rows in case.data.curved for t in rows.terms)]
    return case.program.dtype == "float64" and all(ATOMS[t.atom].conic for t in terms)


def _values(t, x):
    flat = cp.multiply(t.A, x) if t.A.ndim == 1 else cp.reshape(t.A, (-1, x.size), "C") @ x
    residual = cp.reshape(flat, t.b.shape, "C") - t.b
    return t.sign * cp.multiply(t.weight, ATOMS[t.atom].conic(residual))


def _stated(data):
    model = jax.tree.map(lambda a: cp.Parameter(a.shape) if a.size else None, data)
    x = cp.Variable(data.n)
    rows = [x >= model.lower, x <= model.upper]
    rows += [model.G @ x <= model.h] if len(data.G) else []
    rows += [model.E @ x == model.f] if len(data.E) else []
    for curved in model.curved:
        total = sum(_values(t, x) for t in curved.terms)
        rows.append(total == curved.limit if curved.equal else total <= curved.limit)
    cost = model.constant + model.cost @ x + sum(cp.sum(_values(t, x)) for t in model.terms)
    return cp.Problem(cp.Minimize(cost), rows), x, jax.tree.leaves(model)


def solve(case):
    """The run from the case's start. One that raises counts as stalled there."""
    if case.program not in _problems:
        _problems.clear()
        _problems[case.program] = _stated(case.data)
    problem, x, parameters = _problems[case.program]
    values = [a for a in jax.tree.leaves(case.data) if a.size]
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    x.value = case.x0
    try:
        problem.solve(method="bssm", starts=1)
    except cp.SolverError:
        stalled = np.int32(bssm.Status.STALLED)
        return bssm.Result(
            case.written(case.x0), case.data.value(case.x0), stalled, 0, 1, 0.0, None
        )
    result = problem.solver_stats.extra_stats
    return result._replace(x=case.written(result.x[: x.size]))
