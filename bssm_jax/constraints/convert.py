"""The `constraints` argument, which may also hold SciPy's classes."""

from typing import Any

import numpy as np

from bssm_jax.constraints.base import Constraints
from bssm_jax.constraints.box import Box
from bssm_jax.constraints.polyhedron import Polyhedron


def as_constraints(value: Any) -> Constraints | None:
    """Accept ours, or SciPy's `Bounds` and `LinearConstraint`, alone or in a list.

    SciPy's are known by their names, so that SciPy need not be imported.
    """
    if value is None or isinstance(value, Constraints):
        return value
    lower, upper = np.array(-np.inf), np.array(np.inf)
    systems = []
    for item in value if isinstance(value, (list, tuple)) else [value]:
        kinds = {cls.__name__ for cls in type(item).__mro__}
        if "Bounds" in kinds:
            lower, upper = np.maximum(lower, item.lb), np.minimum(upper, item.ub)
        elif "LinearConstraint" in kinds:
            matrix = item.A.toarray() if hasattr(item.A, "toarray") else item.A
            systems.append((np.atleast_2d(matrix), item.lb, item.ub))
        else:
            raise TypeError(
                "`constraints` must be a single Box, Simplex, Polyhedron or ConvexSet, or SciPy's "
                f"Bounds and LinearConstraint (alone or in a list), but got {value!r}. Write "
                "bounds as Box(lower, upper), and several linear sets as one Polyhedron."
            )
    lower, upper = (side.reshape(()) if side.size == 1 else side for side in (lower, upper))
    if not systems:
        return Box(lower, upper)
    shapes = [matrix.shape for matrix, _, _ in systems]
    if len({shape[1] for shape in shapes}) > 1:
        raise ValueError(
            f"The matrices in `constraints` have shapes {shapes}. Match their columns."
        )
    A, low, high = map(np.concatenate, zip(*systems, strict=True))
    equal = low == high
    above, below = ~equal & (low != -np.inf), ~equal & (high != np.inf)
    rows, side = np.concatenate([A[below], -A[above]]), np.concatenate([high[below], -low[above]])
    return Polyhedron(rows, side, A[equal], high[equal], lower, upper)
