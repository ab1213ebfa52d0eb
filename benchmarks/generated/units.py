"""The known change that makes an awkward problem from a well-scaled one, and its inverse."""

from typing import NamedTuple

import numpy as np

from generated.atoms import ATOMS

KINDS = "none", "x", "each_x", "rows", "each_row", "phi", "all_alike", "all_apart", "offset"


class Units(NamedTuple):
    """The solver's variable is x·(z + offset), where z is that of the well-scaled problem."""

    x: np.ndarray
    offset: np.ndarray
    phi: float
    residuals: float  # of what a homogeneous atom is applied to
    rows: tuple[np.ndarray, ...]  # of G, of E and of each block of curved rows

    def point(self, z):
        return self.x * (z + self.offset)

    def inverse(self):
        rows = tuple(1 / unit for unit in self.rows)
        return Units(1 / self.x, -self.x * self.offset, 1 / self.phi, 1 / self.residuals, rows)

    def applied(self, model):
        """The same problem in these units. φ changes by a factor and by a constant."""

        def term(t, unit):
            degree = ATOMS[t.atom].degree
            inner = self.residuals if degree else 1.0
            A, b = inner * t.A / self.x, -inner * t.residual(-self.offset)
            return t.replace(A=A, b=b, weight=t.weight * unit / inner ** (degree or 0))

        def curved(rows, unit):
            terms = tuple(term(t, unit) for t in rows.terms)
            return rows.replace(terms=terms, limit=unit * rows.limit)

        below, equal, *others = self.rows
        return model.replace(
            cost=self.phi * model.cost / self.x,
            constant=self.phi * model.constant,
            terms=tuple(term(t, self.phi) for t in model.terms),
            G=below[:, None] * model.G / self.x,
            h=below * (model.h + model.G @ self.offset),
            E=equal[:, None] * model.E / self.x,
            f=equal * (model.f + model.E @ self.offset),
            curved=tuple(map(curved, model.curved, others)),
            lower=self.point(model.lower),
            upper=self.point(model.upper),
        )


def draw(kind, model, rng, single):
    """Units of this kind. Those of single entries span fewer decades in float32."""
    counts = [len(model.h), len(model.f), *(len(rows.limit) for rows in model.curved)]
    spread = rng.uniform(1, 3 if single else 5)

    def one():
        return 10 ** rng.uniform(-4, 7)

    def each(count):
        return 10 ** rng.uniform(-spread, spread, count)

    x = rows = phi = residuals = 1.0
    offset = np.zeros(model.n)
    if kind == "x":
        x = one()
    elif kind == "each_x":
        x = each(model.n)
    elif kind == "rows":
        rows = one()
    elif kind == "phi":
        phi = one()
    elif kind == "all_alike":
        x = rows = phi = residuals = one()
    elif kind == "all_apart":
        x, rows, phi, residuals = one(), one(), one(), one()
    elif kind == "offset":
        offset = rng.uniform(-1, 1, model.n) * 10 ** rng.uniform(1, 2 if single else 5)
    rows = tuple(each(m) if kind == "each_row" else np.full(m, rows) for m in counts)
    return Units(x * np.ones(model.n), offset, phi, residuals, rows)
