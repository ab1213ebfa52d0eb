"""The `constraints` argument: one set, any number of `Nonlinear`, and SciPy's classes.

SciPy's are known by their names, so that SciPy need not be imported.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import foreign, inputs
from bssm_jax.constraints import polyhedron
from bssm_jax.constraints.base import Constraints
from bssm_jax.constraints.box import Box
from bssm_jax.constraints.nonlinear import FlatNonlinear, Nonlinear
from bssm_jax.constraints.polyhedron import Polyhedron
from bssm_jax.constraints.semidefinite import Semidefinite


def separate(value: Any) -> tuple[Constraints | None, tuple[Nonlinear | Semidefinite, ...]]:
    """The set, which is projected on, and the constraints that are not, in their order."""
    items = list(value) if isinstance(value, (list, tuple)) else [] if value is None else [value]
    linear = [item for item in items if _is(item, "LinearConstraint")]
    bounds = [item for item in items if _is(item, "Bounds")]
    sets = [item for item in items if isinstance(item, Constraints)]
    exact, nonlinear = not _too_large(linear), []
    for item in items:
        if isinstance(item, (Nonlinear, Semidefinite)):
            nonlinear.append(item)
        elif _is(item, "NonlinearConstraint"):
            _warn_if_kept_feasible(item)
            nonlinear.append(FlatNonlinear(item.fun, item.lb, item.ub))
        elif _is(item, "LinearConstraint") and not exact:
            _warn_if_kept_feasible(item)
            nonlinear.append(_sparse(item))
        elif not (isinstance(item, Constraints) or _is(item, "LinearConstraint", "Bounds")):
            raise _refusal(value)
    if bounds:
        sets.append(_box(bounds))
    if len(sets) > 1 or (linear and exact and sets and not isinstance(sets[0], Box)):
        raise _refusal(value)
    if linear and exact:
        sets = [_polyhedron(linear, *sets)]
    return sets[0] if sets else None, tuple(nonlinear)


def as_constraints(value: Any) -> Any:
    """The same constraints, in our own classes."""
    region, nonlinear = separate(value)
    return region if not nonlinear else nonlinear if region is None else (region, *nonlinear)


def _is(item: Any, *names: str) -> bool:
    return any(cls.__name__ in names for cls in type(item).__mro__)


def _warn_if_kept_feasible(item: Any) -> None:
    if item.keep_feasible is not False and np.any(item.keep_feasible):
        foreign.warn(
            f"`keep_feasible` of a {type(item).__name__} in `constraints` is ignored: the "
            "iterates meet this constraint only in the limit, so g and h are also evaluated "
            "outside it. Every iterate stays in a Box, a Simplex, a Polyhedron or a ConvexSet."
        )


def _refusal(value: Any) -> TypeError:
    return TypeError(
        "`constraints` must be a single Box, Simplex, Polyhedron or ConvexSet, and any number of "
        "Nonlinear and Semidefinite, or SciPy's Bounds, LinearConstraint and NonlinearConstraint "
        f"(alone or in a list), but got {value!r}. Write bounds as Box(lower, upper), and several "
        "linear sets as one Polyhedron."
    )


def _too_large(linear: list[Any]) -> bool:
    """Whether sparse rows are among these, and a Polyhedron could not hold them all."""
    shapes = [item.A.shape for item in linear]
    if len({shape[1] for shape in shapes}) > 1:
        raise ValueError(
            f"The matrices in `constraints` have shapes {shapes}. Match their columns."
        )
    if not any(hasattr(item.A, "tocoo") for item in linear):
        return False
    rows = sum(int(np.sum(part)) for item in linear for part in _kinds(item.lb, item.ub))
    return not polyhedron.fits(rows, shapes[0][1])


def _kinds(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which rows are equalities, have a lower bound, and have an upper bound."""
    equal = low == high
    return equal, ~equal & (low != -np.inf), ~equal & (high != np.inf)


def _box(bounds: list[Any]) -> Box:
    lower, upper = np.array(-np.inf), np.array(np.inf)
    for item in bounds:
        lower = np.maximum(lower, inputs.bound("lb", item.lb, -np.inf))
        upper = np.minimum(upper, inputs.bound("ub", item.ub, np.inf))
    return Box(*(side.reshape(()) if side.size == 1 else side for side in (lower, upper)))


def _polyhedron(linear: list[Any], box: Any = None) -> Polyhedron:
    systems = [(inputs.floats("A", item.A), item.lb, item.ub) for item in linear]
    A, low, high = map(np.concatenate, zip(*systems, strict=True))
    equal, above, below = _kinds(low, high)
    rows, side = np.concatenate([A[below], -A[above]]), np.concatenate([high[below], -low[above]])
    unbounded = Polyhedron(rows, side, A[equal], high[equal])
    return unbounded if box is None else unbounded._replace(**vars(box))


def _sparse(item: Any) -> Nonlinear:
    if hasattr(item.A, "tocoo"):
        matrix = item.A.tocoo()
        rows, columns, entries = matrix.row, matrix.col, matrix.data
    else:
        rows, columns = np.nonzero(item.A)
        entries = item.A[rows, columns]
    indices = rows.astype(np.int32), columns.astype(np.int32)
    blank = np.zeros((0, *item.A.shape))  # holds the shape, which `jit` then knows
    return FlatNonlinear(_product, item.lb, item.ub, (inputs.floats("A", entries), *indices, blank))


def _product(x: Array, entries: Array, rows: Array, columns: Array, blank: Array) -> Array:
    _, m, n = blank.shape
    if n != x.size:
        raise ValueError(
            f"A matrix in `constraints` has shape {(m, n)}. Give it {x.size} columns, one for "
            "each entry of x."
        )
    return jnp.zeros(m, x.dtype).at[rows].add(entries.astype(x.dtype) * x[columns])
