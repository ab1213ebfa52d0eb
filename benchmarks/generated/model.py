"""One form for every problem. It is a pytree, so the whole of it goes to the solver as `args`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from generated.atoms import ATOMS


def _record(cls):
    cls.replace = dataclasses.replace
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def _static(default):
    return dataclasses.field(default=default, metadata={"static": True})


@_record
class Term:
    """The m values sign·weight·atom(A x − b), with b of shape (m, k).

    A has shape (m, k, n), or shape (n,) if it is diagonal. No weight is negative.
    """

    A: Any
    b: Any
    weight: Any
    atom: str = _static("linear")
    sign: int = _static(1)
    spelling: str = _static("")

    @property
    def diagonal(self):
        return self.A.ndim == 1

    @property
    def matrix(self):
        return np.diag(self.A).reshape(*self.b.shape, -1) if self.diagonal else self.A

    def residual(self, x):
        return ((self.A * x).reshape(self.b.shape) if self.diagonal else self.A @ x) - self.b

    def value(self, x):
        return self.sign * self.weight * ATOMS[self.atom].value(self.residual(x))

    def size(self, x):
        """The size of the values if nothing in A x − b cancelled, which sets their rounding."""
        gross = self.replace(A=np.abs(self.A), b=-np.abs(self.b))
        return np.abs(gross.value(np.abs(x)))

    def tangent(self, x):
        slope = ATOMS[self.atom].slope(self.residual(x))
        A = self.sign * self.weight[:, None] * np.einsum("mk,mkn->mn", slope, self.matrix)
        return term("linear", A, A @ x - self.value(x))


@_record
class Curved:
    """The m rows Σ terms ≤ limit, or Σ terms = limit."""

    terms: tuple[Term, ...]
    limit: Any
    equal: bool = _static(False)

    @property
    def convex(self):
        return not self.equal and all(t.sign > 0 for t in self.terms)

    def excess(self, x):
        return sum(t.value(x) for t in self.terms) - self.limit


@_record
class Model:
    """Minimise constant + cost·x + Σ terms, with G x ≤ h, E x = f, curved rows and bounds."""

    cost: Any
    constant: Any
    terms: tuple[Term, ...]
    G: Any
    h: Any
    E: Any
    f: Any
    curved: tuple[Curved, ...]
    lower: Any
    upper: Any
    region: str = _static("free")  # or "box", or "simplex" if the bounds and E x = f make one

    @property
    def n(self):
        return len(self.cost)

    @property
    def convex_rows(self):
        return all(rows.convex for rows in self.curved)

    @property
    def convex(self):
        return self.convex_rows and all(t.sign > 0 for t in self.terms)

    def value(self, x):
        return self.constant + self.cost @ x + sum(t.value(x).sum() for t in self.terms)

    def violations(self, x):
        """By how much each bound and each row is violated."""
        linear = self.lower - x, x - self.upper, self.G @ x - self.h, np.abs(self.E @ x - self.f)
        others = (np.abs(rows.excess(x)) if rows.equal else rows.excess(x) for rows in self.curved)
        return np.maximum(np.concatenate([*linear, *others]), 0)

    def violation(self, x):
        """The largest violation of a bound or a row, beside the size of its terms or 1."""
        size = np.abs(x)
        sizes = [size, size, np.abs(self.G) @ size, np.abs(self.E) @ size]
        sizes += [sum(np.abs(t.value(x)) for t in rows.terms) for rows in self.curved]
        return np.max(self.violations(x) / np.maximum(np.concatenate(sizes), 1))

    def map_terms(self, change):
        """The model with `change` applied to every term, those of the curved rows included."""
        curved = tuple(rows.replace(terms=tuple(map(change, rows.terms))) for rows in self.curved)
        return self.replace(terms=tuple(map(change, self.terms)), curved=curved)

    def astype(self, dtype):
        return jax.tree.map(lambda a: np.asarray(a, dtype), self)


def _filled(value, shape):
    return np.broadcast_to(value, shape).astype(float)


def term(atom, A, b=0.0, weight=1.0, sign=1):
    """A term with one value for each row of a matrix A, or for each matrix in a stack of them."""
    A, b = np.asarray(A, float), _filled(b, np.shape(A)[:-1])
    if A.ndim == 2:
        A, b = A[:, None], b[:, None]
    return Term(A, b, _filled(weight, len(b)), atom, sign)


def entries(atom, n, b=0.0, weight=1.0, sign=1, width=1):
    """A term in x − b itself, with one value for each group of `width` entries."""
    b = _filled(b, n).reshape(-1, width)
    return Term(np.ones(n), b, _filled(weight, len(b)), atom, sign)


def curved(*terms, limit=0.0, equal=False):
    return Curved(terms, _filled(limit, len(terms[0].b)), equal)


def model(n, *terms, cost=0.0, below=None, equal=None, rows=(), bounds=None, simplex=False):
    """`below` is (G, h), `equal` is (E, f) and `bounds` is (lower, upper)."""
    if simplex:
        equal, bounds = (np.ones((1, n)), 1), (0, np.inf)
    (G, h), (E, f) = (pair or (np.zeros((0, n)), 0) for pair in (below, equal))
    lower, upper = (_filled(side, n) for side in bounds or (-np.inf, np.inf))
    linear = G, _filled(h, len(G)), E, _filled(f, len(E))
    region = "simplex" if simplex else "box" if bounds else "free"
    return Model(_filled(cost, n), np.zeros(()), terms, *linear, tuple(rows), lower, upper, region)
