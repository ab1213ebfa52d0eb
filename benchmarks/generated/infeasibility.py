"""Whether a point is a local minimum of the violation of rows that are not convex."""

import numpy as np

from generated import oracle

_FALL = 2e-3  # A violation must fall by this share of itself.


def violation_can_fall(model, z):
    """Whether a point nearby lessens the violation, whatever weights the solver gives the rows."""
    return _falls_along_an_axis(model, z) or _falls_under_tangents(model, z)


def _falls_along_an_axis(model, z):
    """This finds the way down from a row that is flat at z, as t ≤ L² is at L = 0."""
    for axis in np.r_[np.eye(model.n), -np.eye(model.n)]:
        path = np.array([model.violations(z + t * axis) for t in np.linspace(0, 0.5, 11)])
        first, last = path[0].sum(), path[-1].sum()
        if np.all(np.diff(path, axis=0) <= 1e-12) and first - last > _FALL * min(first, 1):
            return True
    return False


def _falls_under_tangents(model, z):
    sides = tuple(side for rows in model.curved for side in _violated_sides(rows, z))
    lessened = oracle.relaxed(oracle.without_objective(model.replace(curved=sides)), z, 1 - _FALL)
    return oracle.solve(oracle.within(oracle.majorant(lessened, z), z, 0.5)).status == "optimal"


def _violated_sides(rows, z):
    """Equations become inequalities, each on the side that is violated at z."""
    if not rows.equal:
        yield rows
        return
    over = rows.excess(z) > 0
    for sign, held in ((1, over), (-1, ~over)):
        terms = tuple(t.replace(sign=sign * t.sign, weight=t.weight * held) for t in rows.terms)
        yield rows.replace(terms=terms, limit=np.where(held, sign * rows.limit, 1), equal=False)
