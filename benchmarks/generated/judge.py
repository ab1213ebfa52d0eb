"""Whether a result is right, an honest failure, or a false status.

All is measured in float64, on the well-scaled form of the rounded data that the solver got.
"""

from typing import NamedTuple

import numpy as np

import bssm_jax as bssm
from generated import oracle, writing
from generated.cases import Case
from generated.flaws import FAR
from generated.infeasibility import violation_can_fall
from generated.model import entries


class Tolerances(NamedTuple):
    value: float  # beside the size of the terms of φ
    rows: float  # beside the size of a row's terms
    offset: float  # of a row, beside an offset of x, which the manual counts among its terms
    x: float  # beside the size of x
    tilt: float  # x is judged only if a change of the gradient by this much hardly moves it


TOLERANCES = {
    "float32": Tolerances(1e-3, 1e-3, 5e-5, 5e-2, 1e-2),
    "float64": Tolerances(1e-5, 1e-6, 5e-9, 1e-3, 1e-3),
}
_ROUNDINGS = 16  # So many roundings of x, or of the terms of a sum, are never held against a run.


class Verdict(NamedTuple):
    case: Case
    result: bssm.Result
    kind: str  # "right", "honest" or "false"
    reason: str = ""
    error: float = np.nan

    @property
    def name(self):
        return self.case.program.family

    @property
    def right(self):
        return self.kind == "right"

    @property
    def false(self):
        return self.kind == "false"

    def __str__(self):
        case, status = self.case, bssm.Status(int(self.result.status)).name
        return (
            f"{self.kind} {status}: {self.reason} | error={self.error:.2g} "
            f"nfev={int(self.result.nfev)} | flaw={case.flaw} units={case.scaling} "
            f"start={case.start} | {case.program} | {case.command}"
        )


def judge(case, result):
    z = case.well_scaled(result.x)
    with np.errstate(all="ignore"):
        finding = _JUDGES.get(bssm.Status(int(result.status)), _gave_up)(case, z, result)
    return Verdict(case, result, *finding)


def _converged(case, z, result):
    if not np.isfinite(z).all():
        return "false", "x is not finite"
    if case.truth.status == "unbounded":
        return "false", "there is no minimum"
    if (violation := case.model.violation(z)) > _row_tolerance(case):
        return "false", "x is not feasible", violation
    if (error := _misreport(case, result)) > 0:
        return "false", "fun is not φ(x)", error
    tolerance = _value_tolerance(case, z)
    if (gap := _gap(case, z)) > tolerance:
        return "false", "φ can be lower", gap
    if case.truth.x is not None and (error := _misplacement(case, z)) > 0:
        return "false", "x is off", error
    if case.at_solution:
        rise = (case.model.value(z) - case.model.value(case.well_scaled(case.x0))) / _size(case, z)
        if not case.model.convex and rise > tolerance:
            return "honest", "it left a solution for a higher one", rise
    return "right", "", gap


def _infeasible(case, z, result):
    if case.truth.status == "infeasible":
        return ("right",)
    violation = case.model.violation(z)
    if case.model.convex_rows:
        return "false", "there is a feasible point", violation
    if not violation > _row_tolerance(case) / 100 or violation_can_fall(case.model, z):
        return "false", "x is no local minimum of the violation", violation
    return "honest", "a local minimum of the violation", violation


def _unbounded(case, z, result):
    if case.truth.status == "unbounded":
        return ("right",)
    return "false", f"the problem is {_CALLED[case.truth.status]}"


def _non_finite(case, z, result):
    if case.truth.status == "unbounded":
        return "honest", "the problem is unbounded"
    if any(t.atom == "minus_root" for t in case.model.terms):
        return "honest", "a root has no finite slope at 0"
    return "false", "the functions are finite"


def _gave_up(case, z, result):
    if case.truth.status != "optimal":
        return "honest", f"the problem is {_CALLED[case.truth.status]}"
    if not (violation := case.model.violation(z)) <= _row_tolerance(case):
        return "honest", "x is not feasible", violation
    if (gap := _gap(case, z)) > _value_tolerance(case, z):
        return "honest", "φ can be lower", gap
    return "honest", "x is a solution", gap


_CALLED = {"optimal": "bounded", "infeasible": "infeasible", "unbounded": "unbounded"}
_JUDGES = {
    bssm.Status.CONVERGED: _converged,
    bssm.Status.INFEASIBLE: _infeasible,
    bssm.Status.UNBOUNDED: _unbounded,
    bssm.Status.NON_FINITE: _non_finite,
}


def _rounding(case):
    return _ROUNDINGS * float(np.finfo(case.program.dtype).eps)


def _row_tolerance(case):
    tolerances = TOLERANCES[case.program.dtype]
    return tolerances.rows + tolerances.offset * np.abs(case.units.offset).max()


def _live(term):
    """Which values of a term hold no outlier."""
    return np.abs(term.b).max(1) < FAR / 2


def _size(case, z):
    """The size of the terms of φ that are not inert, or 1 if that is more."""
    terms = sum(np.abs(t.value(z)) @ _live(t) for t in case.model.terms)
    return max(np.abs(case.model.cost) @ np.abs(z) + terms, 1)


def _value_tolerance(case, z):
    """It includes what the rounding of x does to φ, where an offset or a poor basis cancels."""
    blur = _rounding(case) / 4 * (np.abs(z) + np.abs(case.units.offset))
    noise = np.minimum(np.abs(case.model.cost), FAR / 10) @ blur
    for t in case.model.terms:
        if t.atom != "minus_root":
            noise += np.sum(t.weight * (np.abs(t.matrix) @ blur).max(1))
    return TOLERANCES[case.program.dtype].value + noise / _size(case, z)


def _misreport(case, result):
    """The error of `result.fun` beside the terms of φ, or 0 if rounding explains it."""
    data, x = case.data.astype(float), writing.flat(result.x, np).astype(float)
    size = abs(data.constant) + np.abs(data.cost) @ np.abs(x)
    size += sum(t.size(x).sum() for t in data.terms) + case.units.phi
    error = abs(float(result.fun) - data.value(x)) / size
    return 0 if error <= 4 * _rounding(case) else np.nan_to_num(error, nan=np.inf)


def _gap(case, z):
    """How much lower φ can be, beside its size. It is NaN if Clarabel is not sure.

    Where the model is not convex, this is the gain on its majorant at z. Tangents to equations
    give no majorant, so a proximal term then stands for their curvature.
    """
    model, best = case.model, case.truth.x
    if best is None:
        model = oracle.majorant(oracle.relaxed(model, z), z)
        if any(rows.equal for rows in case.model.curved):
            model = model.replace(terms=(*model.terms, entries("squares", model.n, z)))
        best = oracle.solve(oracle.within(model, z, 1 + np.abs(z).max())).x
    if best is None:
        return np.nan
    return (model.value(z) - model.value(best)) / _size(case, best)


def _misplacement(case, z):
    """The error of x, or 0 if it is small or the solution is not firm in its direction."""
    tolerances, best = TOLERANCES[case.program.dtype], case.truth.x
    error = np.abs(z - best).max() / max(np.abs(best).max(), 1)
    if error <= tolerances.x:
        return 0
    distance = np.linalg.norm(z - best)
    tilt = tolerances.tilt * _size(case, best) * (z - best) / distance
    moved = oracle.solve(case.model.replace(cost=case.model.cost - tilt)).x
    return error if moved is not None and np.linalg.norm(moved - best) < distance / 10 else 0
