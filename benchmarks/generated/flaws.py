"""What can be wrong with the data of a model, apart from its units.

A flaw returns the model for the solver and the model for the judge, or None if it does not apply.
The two have the same minimisers, and differ only where the first holds something huge and inert.
"""

import numpy as np

from generated import oracle

FAR = 100  # The judge sees an outlier, or an inert cost, of this size.


def _both(model):
    return model, model


def _huge(rng, single, low):
    return 10 ** rng.uniform(low, low + (3 if single else 6))


def _has_root(model):
    return any(t.atom == "minus_root" for t in model.terms)


def constant(model, rng, single):
    return model.replace(constant=rng.choice([-1, 1]) * _huge(rng, single, 3)), model


def outliers(model, rng, single):
    fit = model.terms[0] if model.terms else None
    if fit is None or len(fit.b) < 2 * model.n or fit.atom not in ("abs", "pinball", "hinge"):
        return None
    hit = (rng.permutation(len(fit.b)) < 3)[:, None]
    signs = rng.choice([-1, 1], hit.shape)
    moved = (np.where(hit, signs * size, fit.b) for size in (_huge(rng, single, 4), FAR))
    return tuple(model.replace(terms=(fit.replace(b=b), *model.terms[1:])) for b in moved)


def inert_cost(model, rng, single):
    """A variable that can rest on a bound at 0 gets a huge cost."""
    if not model.convex_rows or not np.any(model.lower == 0):
        return None
    x = oracle.solve(oracle.majorant(model, rng.uniform(0.1, 1, model.n))).x
    idle = [] if x is None else np.flatnonzero((model.lower == 0) & (x < 1e-7))
    if not len(idle):
        return None
    hit = np.arange(model.n) == rng.choice(idle)
    sizes = _huge(rng, single, 6), FAR
    return tuple(model.replace(cost=np.where(hit, size, model.cost)) for size in sizes)


def ties(model, rng, single):
    """The objective's data lie on a coarse grid, so many minimisers are degenerate."""

    if not (model.terms or model.convex):
        return None

    def coarse(a):
        return np.round(2 * a) / 2

    def rounded(t):
        keeps = t.diagonal or t.atom == "max_abs"
        return t if keeps else t.replace(A=coarse(t.A), b=coarse(t.b))

    cost = np.where(np.isfinite(model.lower), coarse(model.cost), model.cost)
    return _both(model.replace(cost=cost, terms=tuple(map(rounded, model.terms))))


def _last_replaced(A, b, rng, sign=1, gap=0.0):
    """The last two rows become a copy of an earlier one and a sum of two, with the sum moved."""
    A, b, (i, j) = A.copy(), b.copy(), rng.integers(len(A) - 2, size=2)
    A[-2], b[-2] = A[i], b[i]
    A[-1], b[-1] = sign * (A[i] + A[j]), sign * (b[i] + b[j]) - gap
    return A, b


def _dependent(model, rng, sign, gap):
    if len(model.G) > 2:
        G, h = _last_replaced(model.G, model.h, rng, sign, gap)
        return _both(model.replace(G=G, h=h))
    if len(model.E) > 2 and not _has_root(model):
        E, f = _last_replaced(model.E, model.f, rng, sign, gap)
        return _both(model.replace(E=E, f=f))
    return None


def redundant_rows(model, rng, single):
    return _dependent(model, rng, 1, 0.0)


def infinite_bounds(model, rng, single):
    if model.region != "box" or not model.convex:
        return None

    def dropped(side, infinity, share):
        return np.where(rng.random(len(side)) < share, infinity, side)

    lower, upper = dropped(model.lower, -np.inf, 0.3), dropped(model.upper, np.inf, 0.3)
    return _both(model.replace(lower=lower, upper=upper, h=dropped(model.h, np.inf, 0.05)))


def no_feasible_point(model, rng, single):
    if found := _dependent(model, rng, -1, rng.uniform(0.2, 2)):
        return found
    if not model.curved or not model.convex:
        return None
    rows, *others = model.curved
    limit = rows.limit - rng.uniform(0.9, 1.5) * (np.abs(rows.limit) + 0.3)
    return _both(model.replace(curved=(rows.replace(limit=limit), *others)))


def no_minimum(model, rng, single):
    """One variable earns as it grows, and nothing holds it back."""
    if model.region == "simplex" or not model.convex_rows or _has_root(model):
        return None
    if any(t.diagonal and t.b.shape[1] > 1 for t in model.terms):
        return None
    hit = np.arange(model.n) == rng.integers(model.n)
    model = model.map_terms(lambda t: t.replace(A=np.where(hit, 0, t.A)))
    G, E = np.where(hit, -np.abs(model.G), model.G), np.where(hit, 0, model.E)
    cost, upper = np.where(hit, -1, model.cost), np.where(hit, np.inf, model.upper)
    return _both(model.replace(G=G, E=E, cost=cost, upper=upper))


# Each flaw is drawn with a chance in proportion to its number, among those that apply.
FLAWS = {
    "none": (lambda model, rng, single: _both(model), 7),
    "constant": (constant, 1.5),
    "outliers": (outliers, 2.5),
    "inert_cost": (inert_cost, 2.5),
    "ties": (ties, 1.5),
    "redundant_rows": (redundant_rows, 2),
    "infinite_bounds": (infinite_bounds, 1.5),
    "no_feasible_point": (no_feasible_point, 1),
    "no_minimum": (no_minimum, 0.5),
}
