"""Linear inequalities, equalities and bounds."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, magnitude
from bssm_jax._base.pytree import Layout, PyTree
from bssm_jax.constraints import active_set
from bssm_jax.constraints.active import Active, reaches
from bssm_jax.constraints.active_set import Rows, WorkingSet
from bssm_jax.constraints.base import INWARD, Constraints, Region, reach, slacks_and_rates
from bssm_jax.constraints.box import Bounds
from bssm_jax.constraints.broadcast import Broadcasting

_STRETCHED = 16  # A boosted point may lie so many roundings outside a row.
_MOST_ENTRIES = 2**27  # of the dense rows and basis; a solve holds about ten arrays of that size


class Polyhedron(Constraints, Broadcasting):
    """The set A x ≤ b, A_eq x = b_eq, lower ≤ x ≤ upper. Every part is optional.

    The matrices are dense and act on x flattened in the order of `jax.tree.leaves`. Rows may be
    duplicate, zero, dependent or badly scaled. The bounds are as for `Box`.

    >>> g = lambda x: jnp.sum((x - 1) ** 2)
    >>> below = bssm.Polyhedron(A=[[1, 1]], b=[1])
    >>> print(bssm.minimize(g, None, [0.0, 0.0], constraints=below).x.round(3))
    [0.5 0.5]
    """

    A: Any = None
    b: Any = None
    A_eq: Any = None
    b_eq: Any = None
    lower: PyTree = None
    upper: PyTree = None

    def __post_init__(self) -> None:
        self._set(**_system("A", self.A, "b", self.b))
        self._set(**_system("A_eq", self.A_eq, "b_eq", self.b_eq))
        self._store("lower", -jnp.inf)
        self._store("upper", jnp.inf)

    def bind(self, layout: Layout) -> Region:
        n, dtype = layout.size, layout.dtype
        bounds = Bounds.of(self, layout)
        blocks = []
        for name, matrix, side in (("A", self.A, self.b), ("A_eq", self.A_eq, self.b_eq)):
            if matrix is None:
                continue
            if matrix.shape[1] != n:
                raise ValueError(
                    f"`{name}` has shape {matrix.shape} and x has shape "
                    f"{layout.shape}. Give it {n} columns, one for "
                    "each entry of x."
                )
            side = jnp.asarray(side, dtype)
            lower = jnp.full_like(side, -jnp.inf) if name == "A" else side
            blocks.append(Rows(jnp.asarray(matrix, dtype), lower, side))
        if not blocks:
            return bounds
        count = sum(len(block.upper) for block in blocks)
        if not fits(count, n):
            raise ValueError(
                f"`constraints` is a dense Polyhedron in {n} variables, which needs about "
                f"{10 * n * (2 * n + count) * dtype.itemsize / 2**30:.0f} GiB of memory for each "
                "run. Give the rows as a sparse LinearConstraint or as Nonlinear, or use Box, "
                "Simplex, or ConvexSet with a projection that uses their structure."
            )
        blocks.append(Rows(jnp.eye(n, dtype=dtype), bounds.lower, bounds.upper))
        rows = _normalised(Rows(*map(jnp.concatenate, zip(*blocks, strict=True))))
        return Halfspaces(rows, active_set.equalities(rows))


def fits(rows: int, n: int) -> bool:
    return n * (2 * n + rows) <= _MOST_ENTRIES


def _system(name: str, matrix: Any, side_name: str, side: Any) -> dict[str, Any]:
    """A matrix and its right-hand side as arrays, or both None if there is no row."""
    if (matrix is None) != (side is None):
        raise ValueError(f"`{name}` and `{side_name}` go together. Give both or neither.")
    if matrix is not None:
        matrix = inputs.floats(name, matrix)
        side = inputs.bound("b", side, jnp.inf) if name == "A" else inputs.floats(side_name, side)
        if matrix.size == side.size == 0:
            return {name: None, side_name: None}
        shapes = matrix.shape, side.shape
        matrix = matrix[None] if matrix.ndim == 1 else matrix
        side = side[None] if side.ndim == 0 else side
        if matrix.ndim != 2 or side.shape != matrix.shape[:1]:
            raise ValueError(
                f"`{name}` has shape {shapes[0]} and `{side_name}` has shape {shapes[1]}. "
                "They must be (rows, n) and (rows,)."
            )
    return {name: matrix, side_name: side}


def _normalised(rows: Rows) -> Rows:
    size = jax.vmap(magnitude)(lax.stop_gradient(rows.matrix))
    size = jnp.where(size == 0, 1, size)
    return Rows(rows.matrix / size[:, None], rows.lower / size, rows.upper / size)


class Halfspaces(Region):
    """A polyhedron of flat vectors. Its faces are the working sets of the active-set method."""

    rows: Rows  # the last n are the bounds
    cold: WorkingSet

    polyhedral: ClassVar[bool] = True

    def no_face(self, x: Array) -> WorkingSet:
        return self.cold

    def project(
        self, z: Array, face: WorkingSet, weights: Array | None = None
    ) -> tuple[Array, WorkingSet]:
        if weights is None:
            y, face = active_set.project(self.rows, self.cold, face, z)
            return self._exact(y, face), face
        # The weighted projection is the Euclidean one in scaled variables. Its basis changes
        # with the weights, so it starts cold.
        scale = jnp.sqrt(weights)
        rows = _normalised(self.rows._replace(matrix=self.rows.matrix / scale[None]))
        cold = active_set.equalities(rows)
        y, work = active_set.project(rows, cold, cold, scale * z)
        return self._exact(y / scale, work), active_set.rebuild(self.rows, work)

    def _sides(self, face: WorkingSet) -> Array:
        """For each row, the side on which the face holds it, or 0."""
        slots = face.row[None] == jnp.arange(len(self.rows.matrix), dtype=jnp.int32)[:, None]
        return jnp.sum(jnp.where(slots, face.side[None], 0), axis=1)

    def _exact(self, x: Array, face: WorkingSet) -> Array:
        """x with its held bounds met exactly."""
        parts = self._sides(face), self.rows.lower, self.rows.upper
        sides, lower, upper = (part[-x.size :] for part in parts)
        return jnp.where(sides < 0, lower, jnp.where(sides > 0, upper, self.repair(x)))

    def rounding(self, x: Array) -> Array:
        return active_set.rounding(x)

    def steady(self, x: Array, y: Array, face: WorkingSet) -> Array:
        on_face = jnp.all(jnp.abs(face.excess(self.rows, x)) <= active_set.rounding(x))
        steady = jnp.where(on_face, self._exact(x + face.tangent(y - x), face), y)
        return lax.stop_gradient(steady) + (y - lax.stop_gradient(y))

    def tangent(self, face: WorkingSet, v: Array, inverse_weights: Array | None = None) -> Array:
        return face.tangent(v)

    def repair(self, x: Array) -> Array:
        return Bounds(self.rows.lower[-x.size :], self.rows.upper[-x.size :]).repair(x)

    def working_set(self, face: WorkingSet) -> tuple[Array, Array]:
        return face.row, face.side

    def active(self, x: Array, gradient: Array, working_set: tuple[Array, Array]) -> Active:
        (row, side), (matrix, lower, upper) = working_set, self.rows
        count = len(matrix) - x.size
        sides = jnp.zeros_like(upper).at[row].add(side)
        loose = sides[count:] == 0
        bounds = Active.at_bounds(x, gradient, loose, lower[count:], upper[count:])
        offsets = jnp.where(sides > 0, upper, lower)[:count]
        slacks = jnp.abs(offsets - dot(matrix[:count], x))
        held = (sides[:count] != 0) & reaches(slacks, x)
        first = jnp.argsort(~held)[: x.size]
        normals = jnp.where(held[:, None], matrix[:count], 0)[first]
        return Active(
            bounds.free | loose, bounds.point, normals, jnp.where(held, offsets, 0)[first]
        )

    def advance(self, x: Array, v: Array, face: WorkingSet, inverse_weights: Array | None) -> Array:
        # Stopping at the first row is far cheaper than another projection.
        slacks, rates = slacks_and_rates(self, x, v)
        rates = jnp.where(jnp.abs(rates) > active_set.rounding(v), rates, 0)
        t = reach(slacks, jnp.where(self._sides(face) == 0, rates, 0))
        return self._exact(x + jnp.minimum(t, 1) * v, face)

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        # Stretching a step stretches its rounding error across the rows that it lies on.
        slacks, rates = lax.stop_gradient(jax.jvp(self.slacks, (y,), (x - y,)))
        spare = _STRETCHED * active_set.rounding(lax.stop_gradient(y))
        inside = reach(jnp.maximum(slacks + spare, 0), rates)
        return jnp.minimum(super().room(x, y, as_printed=as_printed), inside)

    def settle(self, x: Array, v: Array, scales: Array) -> Array:
        slacks, rates = slacks_and_rates(self, x, v)
        rates = jnp.where(rates > active_set.rounding(x) + active_set.rounding(v), rates, 0)
        return self.repair(x + jnp.minimum(reach(slacks, rates), 1) * v)

    def inward(self, face: WorkingSet, v: Array) -> Array:
        # Stepping inside every held row keeps the rows from stopping the step, as a rule.
        inward = -dot(jnp.where(face.releasable(self.rows), jnp.abs(v), 0), face.basis)
        inward *= INWARD * jnp.minimum(1, jnp.max(jnp.abs(v)) / jnp.max(jnp.abs(inward)))
        return face.tangent(v) + jnp.nan_to_num(inward)

    def proximal_step(self, x: Array, gradient: Array, step: Array, face: WorkingSet) -> Array:
        # The face is at hand, and one more copy of the projection would be slow to compile.
        return -step * face.tangent(gradient) - dot(face.excess(self.rows, x), face.basis)

    def slacks(self, x: Array) -> Array:
        values = dot(self.rows.matrix, x)
        return jnp.stack([values - self.rows.lower, self.rows.upper - values])
