"""Linear inequalities, equalities and bounds."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, eps, magnitude, ratio
from bssm_jax._base.pytree import Layout, PyTree
from bssm_jax.constraints import active_set
from bssm_jax.constraints.active import Active, reaches
from bssm_jax.constraints.active_set import Norm, Rows, WorkingSet
from bssm_jax.constraints.base import INWARD, Constraints, Region, reach, slacks_and_rates
from bssm_jax.constraints.box import Bounds
from bssm_jax.constraints.broadcast import Broadcasting

_STRETCHED = 2  # A step within a face may end so many roundings outside a row.
_EVEN = 64  # Columns that differ by a smaller factor are left as they are.
_ROUNDS = 16  # Rows and columns are balanced so many times in turn, or more.
_MOST_ENTRIES = 2**27  # of the dense rows and basis; a solve holds about ten arrays of that size


class Polyhedron(Constraints, Broadcasting):
    """The set A x ≤ b, A_eq x = b_eq, lower ≤ x ≤ upper. Every part is optional.

    The matrices are dense and act on x flattened in the order of `jax.tree.leaves`. Rows may be
    duplicate, zero, dependent or badly scaled, and columns may be in any units. The bounds are as
    for `Box`.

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
        return Halfspaces.of(Rows(*map(jnp.concatenate, zip(*blocks, strict=True))))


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


def _lone(matrix: Array) -> Array:
    """The entries that are alone in their rows. Such a row is a bound on one variable."""
    return (matrix != 0) & (jnp.sum(matrix != 0, 1, jnp.int32, keepdims=True) == 1)


def _column_units(matrix: Array) -> Array:
    """Powers of two, of which the least is 1, that make the columns about equally large.

    Sinkhorn's iteration brings the mean of the nonzero entries of each row and column to 1. Its
    limit is the same in any units, and an entry that is only rounding error hardly moves it.
    """
    entries = jnp.where(_lone(matrix), 0, jnp.abs(matrix))
    in_row, in_column = (jnp.sum(entries > 0, axis, matrix.dtype) for axis in (1, 0))

    def balance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, rounds, _ = state
        units = ratio(in_column, dot(ratio(in_row, dot(entries, old)), entries), 1)
        # A round reaches only one row further along a chain, as in a problem of control.
        is_moving = rounds * jnp.max(jnp.abs(jnp.log2(units / old))) > 1
        return units, rounds + 1, (rounds < _ROUNDS) | (is_moving & (rounds < 4 * units.size))

    start = jnp.ones_like(in_column), jnp.ones((), matrix.dtype), jnp.array(True)
    logs = jnp.log2(lax.while_loop(lambda state: state[2], balance, start)[0])
    seen = (in_column > 0) & jnp.isfinite(logs)
    logs = jnp.where(seen, logs - jnp.mean(logs, where=seen), 0)
    widest = jnp.finfo(matrix.dtype).maxexp // 6  # The ratio of two units can then be squared.
    logs = jnp.round(jnp.clip(logs, -widest, widest))
    logs -= jnp.min(logs)
    return jnp.where(jnp.max(logs) > math.log2(_EVEN), jnp.exp2(logs), 1)


class _Face(NamedTuple):
    """The working set of a projection in the norm ‖x / scale‖."""

    work: WorkingSet
    scale: Array
    norms: Array  # The row of each slot has this length in the scaled variables.

    def shift(self, amounts: Array) -> Array:
        """The shortest step that raises each held row, with its sign, by so much."""
        return self.scale * dot(amounts / self.norms, self.work.basis)


class Halfspaces(Region):
    """A polyhedron of flat vectors. Its faces are the working sets of the active-set method."""

    rows: Rows  # the last n are the bounds
    box: Bounds  # These are those bounds, and the rows that have a single entry.
    column_units: Array
    spans: Array  # The rows have these lengths in those units.
    variables: Array  # A row with a single entry has its index here, and any other −1.

    polyhedral: ClassVar[bool] = True

    @classmethod
    def of(cls, rows: Rows) -> "Halfspaces":
        n = rows.matrix.shape[1]
        size = jax.vmap(magnitude)(lax.stop_gradient(rows.matrix))
        size = jnp.where(size == 0, 1, size)
        rows = Rows(rows.matrix / size[:, None], rows.lower / size, rows.upper / size)
        matrix, lower, upper = fixed = lax.stop_gradient(rows)
        units, signs = _column_units(matrix[:-n]), jnp.where(_lone(matrix), matrix, 0)
        sides = lower[:, None], upper[:, None]
        box = Bounds(
            jnp.max(jnp.select([signs > 0, signs < 0], [sides[0], -sides[1]], -jnp.inf), 0),
            jnp.min(jnp.select([signs > 0, signs < 0], [sides[1], -sides[0]], jnp.inf), 0),
        )
        variables = jnp.where(jnp.any(signs != 0, 1), jnp.argmax(signs != 0, 1), -1)
        return cls(rows, box, units, fixed.lengths(units), variables.astype(jnp.int32))

    def units(self, x: Array) -> Array:
        return self.column_units

    def metric(self, scales: Array) -> Array:
        # Others than the user's and the columns' own could make the rows nearly parallel.
        own, wanted = jnp.log(self.column_units), jnp.log(scales)
        is_nearer = dot(own - jnp.mean(own), wanted - own / 2) > 0
        nearest = jnp.where(is_nearer, self.column_units, 1)
        return nearest * jnp.min(scales / nearest)

    def inverse_weights(self, face: _Face, asked: Array | None) -> Array:
        return face.scale**2

    def no_face(self, x: Array) -> _Face:
        return _Face(WorkingSet.empty(x.size, x.dtype), jnp.ones_like(x), jnp.ones_like(x))

    def project(self, z: Array, face: _Face, weights: Array | None = None) -> tuple[Array, _Face]:
        scale = jnp.ones_like(z) if weights is None else lax.rsqrt(weights)
        # The basis belongs to one norm, so a projection in another starts cold.
        is_same = jnp.all(jnp.abs(scale - face.scale) <= 4 * eps(z) * scale)
        warm = face.work._replace(side=jnp.where(is_same, face.work.side, 0))
        lengths = jnp.ones_like(self.spans) if weights is None else self.rows.lengths(scale)
        norm = Norm(scale, lengths, self.column_units, self.spans, self.variables)
        y, work = active_set.project(self.rows, warm, z, norm)
        # A start that is feasible stays as it is.
        errors = self.rows.errors(y)
        stays = ~jnp.any(face.work.held) & jnp.all(self.rows.violations(z)[0] <= errors)
        face = _Face(work, scale, lengths[work.row])
        exact = self._exact(y, face, errors, y - z)
        return _valued(y, jnp.where(stays, self.box.repair(z), exact)), face

    def _sides(self, face: _Face) -> Array:
        """For each row, the side on which the face holds it, or 0."""
        return jnp.zeros_like(self.spans).at[face.work.row].add(face.work.side)

    def _exact(self, x: Array, face: _Face, errors: Array, step: Array) -> Array:
        """x, with each variable on its bound if only rounding keeps it from there.

        At a degenerate vertex the face does not hold every such bound. It passes the errors of the
        rows that it holds on to those variables.
        """
        self, y, face, errors, step = lax.stop_gradient((self, x, face, errors, step))
        work, (lower, upper) = face.work, (self.box.lower, self.box.upper)
        errors = jnp.where(work.held, errors[work.row] / face.norms, 0)
        errors = face.scale * dot(errors, jnp.abs(work.basis)) + 4 * eps(y) * jnp.abs(step)
        errors = jnp.where(self._sides(face)[-x.size :] == 0, errors, jnp.inf)
        errors = jnp.minimum(errors, 4 * self.column_units * self.rounding(y / self.column_units))
        nearest = jnp.where(y - lower <= upper - y, lower, upper)
        return _valued(x, jnp.where(jnp.minimum(y - lower, upper - y) <= errors, nearest, y))

    def rounding(self, x: Array) -> Array:
        return active_set.rounding(x)

    def slack_rounding(self, x: Array) -> Array:
        return jnp.minimum(self.rounding(x), self.spans * self.rounding(x / self.column_units))

    def cost_of_rounding(self, face: _Face, x: Array, gradient: Array) -> Array:
        # A variable at its bound is exactly there, however steep φ may be in it.
        work, is_inside = face.work, (self.box.lower < x) & (x < self.box.upper)
        gradient = jnp.where(is_inside, gradient, 0)
        multipliers = jnp.where(work.held, dot(work.basis, face.scale * gradient), 0) / face.norms
        return dot(jnp.abs(multipliers), self.rows.errors(x)[work.row])

    def _errors(self, x: Array, step: Array) -> Array:
        """By how much rounding may carry this step from x across each row."""
        return lax.stop_gradient(self.rows.errors(x) + self.slack_rounding(step))

    def _stepped(self, x: Array, step: Array, face: _Face, errors: Array, safe: Array) -> Array:
        """x + step if that is as feasible as `safe` is, or nearly so, row by row. Else `safe`."""
        y = self._exact(x + step, face, errors, step)
        allowed = _STRETCHED * (errors + self.slack_rounding(jnp.abs(step) + jnp.abs(safe - x)))
        allowed = jnp.maximum(self.rows.violations(safe)[0], allowed)
        return jnp.where(jnp.all(self.rows.violations(y)[0] <= allowed), y, safe)

    def _back(self, x: Array, face: _Face, errors: Array) -> Array:
        """The step that brings x to within these errors of each held row."""
        excess, errors = face.work.excess(self.rows, x), errors[face.work.row]
        return -face.shift(excess - jnp.clip(excess, -errors, errors))

    def steady(self, x: Array, y: Array, face: _Face) -> Array:
        def along() -> Array:
            errors = self.rows.errors(x)
            step = self.tangent(face, y - x) + self._back(x, face, errors / 4)
            return self._stepped(x, step, face, errors, y)

        given, (self, x, y, face) = y, lax.stop_gradient((self, x, y, face))
        excess = jnp.abs(face.work.excess(self.rows, x))
        on_face = jnp.all(excess <= 4 * self.slack_rounding(x)[face.work.row])
        return _valued(given, lax.cond(on_face, along, lambda: y))

    def tangent(self, face: _Face, v: Array, inverse_weights: Array | None = None) -> Array:
        return face.scale * face.work.tangent(v / face.scale)

    def reduced(self, face: _Face, gradient: Array, inverse_weights: Array | None = None) -> Array:
        return face.work.tangent(face.scale * gradient) / face.scale

    def repair(self, x: Array) -> Array:
        stated = Bounds(self.rows.lower[-x.size :], self.rows.upper[-x.size :])
        return _valued(stated.repair(x), self.box.repair(x))

    def working_set(self, face: _Face) -> tuple[Array, Array]:
        return face.work.row, face.work.side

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
        offsets = jnp.where(held, offsets, 0)[first]
        return Active(bounds.free | loose, bounds.point, normals, offsets)

    def advance(self, x: Array, v: Array, face: _Face, inverse_weights: Array | None) -> Array:
        # A worn basis lets v stray from the face, which the rows themselves show.
        v -= face.shift(face.work.side * dot(self.rows.matrix, v)[face.work.row])
        # Stopping at the first row is far cheaper than another projection.
        slacks, rates = slacks_and_rates(self, x, v)
        blocks = (jnp.abs(rates) > self.slack_rounding(v)[None]) & (self._sides(face) == 0)[None]
        v *= jnp.minimum(reach(slacks, jnp.where(blocks, rates, 0)), 1)
        return self._stepped(x, v, face, self.rows.errors(x), x)

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        # Stretching a step stretches its rounding error across the rows that it lies on.
        slacks, rates = lax.stop_gradient(jax.jvp(self.slacks, (y,), (x - y,)))
        spare = self._errors(y, y - x)[None]
        inside = reach(jnp.maximum(slacks + spare, 0), rates)
        if not as_printed:  # That is as harmful inwards, where φ is higher.
            lies_on = jnp.abs(slacks) <= 4 * lax.stop_gradient(self.slack_rounding(y))[None]
            near = jnp.where(lies_on, jnp.maximum(spare - slacks, 0), jnp.inf)
            inside = jnp.minimum(inside, reach(near, -rates))
        return jnp.minimum(super().room(x, y, as_printed=as_printed), inside)

    def settle(self, x: Array, v: Array, scales: Array) -> Array:
        slacks, rates = slacks_and_rates(self, x, v)
        rates = jnp.where(rates > self._errors(x, v)[None], rates, 0)
        return self.repair(x + jnp.minimum(reach(slacks, rates), 1) * v)

    def inward(self, face: _Face, v: Array) -> Array:
        # Stepping inside every held row keeps the rows from stopping the step, as a rule.
        work, sizes = face.work, jnp.abs(v / face.scale)
        inward = -dot(jnp.where(work.releasable(self.rows), sizes, 0), work.basis)
        inward *= INWARD * jnp.minimum(1, jnp.max(sizes) / jnp.max(jnp.abs(inward)))
        return self.tangent(face, v) + face.scale * jnp.nan_to_num(inward)

    def proximal_step(
        self, x: Array, gradient: Array, step: Array, face: _Face, scales: Array | None = None
    ) -> Array:
        # The face is at hand, and one more copy of the projection would be slow to compile. The
        # step keeps to it, and leaves each row whose multiplier has the wrong sign.
        work = face.work
        parts = dot(work.basis, face.scale * gradient)
        leaves = work.releasable(self.rows) & (parts > 0)
        parts = jnp.where(leaves, parts / jnp.sum(work.basis**2, 1), jnp.where(work.held, 0, parts))
        left = dot(parts, work.basis) * (1 / face.scale if scales is None else face.scale)
        return self._back(x, face, _STRETCHED * self.rows.errors(x)) - step * left

    def slacks(self, x: Array) -> Array:
        values = dot(self.rows.matrix, x)
        return jnp.stack([values - self.rows.lower, self.rows.upper - values])


def _valued(x: Array, value: Array) -> Array:
    """This value, which differs from x by rounding, with the derivative of x."""
    return lax.stop_gradient(value) + (x - lax.stop_gradient(x))
