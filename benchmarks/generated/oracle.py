"""Clarabel on a convex model, and the convex model that tangents leave of any other."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

from generated.atoms import ATOMS

_PROBLEMS = {}
_TOLERANCES = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}


class Answer(NamedTuple):
    status: str  # "optimal", "infeasible", "unbounded", or "unknown" if Clarabel is not sure
    x: np.ndarray | None = None


def solve(model):
    """CVXPY compiles each structure once, and takes the data as parameters."""
    model = _independent(model)
    if model is None or np.any(model.lower > model.upper):
        return Answer("infeasible")
    key = jax.tree.structure(model), tuple(np.shape(a) for a in jax.tree.leaves(model))
    if key not in _PROBLEMS:
        _PROBLEMS[key] = _compiled(model)
    problem, x, parameters = _PROBLEMS[key]
    for parameter, read in parameters:
        parameter.save_value(np.asarray(read(model), float))
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    data["A"] = data["A"].copy()
    data["A"].eliminate_zeros()  # A parameter is dense even where its value is sparse.
    solution = chain.solve_via_data(problem, data, solver_opts=dict(_TOLERANCES))
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.unpack_results(solution, chain, inverse)
    except cp.SolverError:
        return Answer("unknown")
    if problem.status not in ("optimal", "infeasible", "unbounded"):
        return Answer("unknown")
    return Answer(problem.status, None if x.value is None else x.value.copy())


def majorant(model, x):
    """The model with each concave term replaced by its tangent at x, and each equation too."""

    def bound(term):
        return term.tangent(x) if term.sign < 0 else term

    E, f = model.E, model.f
    for rows in model.curved:
        if rows.equal:
            A = sum(term.tangent(x).A[:, 0] for term in rows.terms)
            E, f = np.r_[E, A], np.r_[f, A @ x - rows.excess(x)]
    kept = tuple(rows for rows in model.curved if not rows.equal)
    return model.replace(E=E, f=f, curved=kept).map_terms(bound)


def relaxed(model, x, share=1.0):
    """The model with each row moved by this share of its violation at x."""

    def moved(rows):
        excess = rows.excess(x) if rows.equal else np.maximum(rows.excess(x), 0)
        return rows.replace(limit=rows.limit + share * excess)

    return model.replace(
        h=model.h + share * np.maximum(model.G @ x - model.h, 0),
        f=model.f + share * (model.E @ x - model.f),
        lower=model.lower - share * np.maximum(model.lower - x, 0),
        upper=model.upper + share * np.maximum(x - model.upper, 0),
        curved=tuple(map(moved, model.curved)),
    )


def within(model, x, radius):
    lower, upper = np.maximum(model.lower, x - radius), np.minimum(model.upper, x + radius)
    return model.replace(lower=lower, upper=upper)


def without_objective(model):
    return model.replace(cost=0 * model.cost, terms=())


def _independent(model):
    """Equations that are dependent but for rounding become 0 = 0. None if they contradict."""
    if len(model.E) < 2:
        return model
    U, sizes, _ = np.linalg.svd(model.E)
    rank = np.sum(sizes > 1e-5 * sizes[0])
    if rank == len(model.E):
        return model
    if np.abs(U[:, rank:].T @ model.f).max() > 1e-2:
        return None
    U[:, rank:] = 0
    return model.replace(E=U.T @ model.E, f=U.T @ model.f)


def _compiled(model):
    x, parameters, constraints = cp.Variable(model.n), [], []

    def given(read, **attributes):
        parameters.append((cp.Parameter(np.shape(read(model)), **attributes), read))
        return parameters[-1][0]

    def values(pick):
        term, r = pick(model), cp.Variable(pick(model).b.size)
        if term.diagonal:
            product = cp.multiply(given(lambda m: pick(m).A), x)
        else:
            product = given(lambda m: pick(m).A.reshape(-1, m.n)) @ x
        constraints.append(r == product - given(lambda m: pick(m).b.ravel()))
        atoms = ATOMS[term.atom].conic(cp.reshape(r, term.b.shape, order="C"))
        return cp.multiply(given(lambda m: pick(m).weight, nonneg=True), atoms)

    def at_most(left, side):
        """A row with an infinite side becomes 0 ≤ 1."""
        present = given(lambda m: np.isfinite(side(m)))
        finite = given(lambda m: np.nan_to_num(side(m), posinf=1))
        constraints.append(cp.multiply(present, left) <= finite)

    objective = given(lambda m: m.cost) @ x
    for i in range(len(model.terms)):
        objective += cp.sum(values(lambda m, i=i: m.terms[i]))
    for i, rows in enumerate(model.curved):
        parts = [values(lambda m, i=i, j=j: m.curved[i].terms[j]) for j in range(len(rows.terms))]
        constraints.append(sum(parts) <= given(lambda m, i=i: m.curved[i].limit))
    at_most(x, lambda m: m.upper)
    at_most(-x, lambda m: -m.lower)
    if len(model.G):
        G = given(lambda m: m.G * np.isfinite(m.h)[:, None])
        constraints.append(G @ x <= given(lambda m: np.nan_to_num(m.h, posinf=1)))
    if len(model.E):
        constraints.append(given(lambda m: m.E) @ x == given(lambda m: m.f))
    return cp.Problem(cp.Minimize(objective), constraints), x, parameters
