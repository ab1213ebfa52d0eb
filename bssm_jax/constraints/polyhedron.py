"""Linear inequalities, equalities and bounds."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, eps, magnitude, ratio, valued
from bssm_jax._base.pytree import Layout, PyTree, select
from bssm_jax.constraints import active_set
from bssm_jax.constraints.active import Active, reaches
from bssm_jax.constraints.active_set import Norm
from bssm_jax.constraints.base import INWARD, Constraints, Region, reach, slacks_and_rates
from bssm_jax.constraints.box import Bounds
from bssm_jax.constraints.broadcast import Broadcasting
from bssm_jax.constraints.working_set import Flat, Rows, WorkingSet, as_projection

_STRETCHED = 2  # A step within a face may end so many roundings outside a row.
_EVEN = 64  # Columns that differ by a smaller factor are left as they are.
_ROUNDS = 16  # Rows and columns are balanced so many times in turn, or more.
_MOST_ENTRIES = 2**27  # The work of a first projection grows with n(2n + m), and this limits it.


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
                f"`constraints` is a dense Polyhedron of {count} rows in {n} variables, which is "
                "too large to project on one pivot at a time. Give the rows as a sparse "
                "LinearConstraint or as Nonlinear, or use Box, Simplex, or ConvexSet with a "
                "projection that uses their structure."
            )
        blocks.append(Rows(jnp.zeros((0, n), dtype), bounds.lower, bounds.upper))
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

    def nearest(self, v: Array, amounts: Array) -> Array:
        """The step nearest to v that raises each held row, with its sign, by so much."""
        return self.scale * self.work.nearest(v / self.scale, amounts / self.norms)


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
        (m, n), fixed = rows.matrix.shape, lax.stop_gradient(rows.matrix)
        # A row with a single entry becomes a bound, in which that entry is 1.
        lone, size = _lone(fixed), jax.vmap(magnitude)(fixed)
        is_bound = jnp.any(lone, 1)
        size = jnp.where(is_bound, jnp.sum(fixed, 1), jnp.where(size == 0, 1, size))
        size = jnp.concatenate([size, jnp.ones(n, size.dtype)])
        lower, upper = select(size > 0, (rows.lower, rows.upper), (rows.upper, rows.lower))
        rows = Rows(rows.matrix / size[:m, None], lower / size, upper / size)
        matrix, lower, upper = constant = lax.stop_gradient(rows)
        box = Bounds(
            jnp.maximum(lower[m:], jnp.max(jnp.where(lone, lower[:m, None], -jnp.inf), 0)),
            jnp.minimum(upper[m:], jnp.min(jnp.where(lone, upper[:m, None], jnp.inf), 0)),
        )
        variables = jnp.concatenate([jnp.where(is_bound, jnp.argmax(lone, 1), -1), jnp.arange(n)])
        units = _column_units(matrix)
        return cls(rows, box, units, constant.lengths(units), variables.astype(jnp.int32))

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
        work = WorkingSet.empty(self.rows)
        return _Face(work, jnp.ones_like(x), jnp.ones_like(work.side))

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
        stays = ~jnp.any(face.work.held) & jnp.all(self.rows.violations(z) <= errors)
        face = _Face(work, scale, lengths[work.row])
        exact = self._exact(y, face, errors, y - z)
        flat = Flat(self.rows, work, scale, work.limits(self.rows.lower, self.rows.upper))
        smooth = scale * as_projection(y / scale, z / scale, flat)
        return valued(smooth, jnp.where(stays, self.box.repair(z), exact)), face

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
        errors = dot(work.of_rows(errors[work.row] / face.norms), jnp.abs(work.inverse))
        errors = jnp.where(work.pinned, jnp.inf, face.scale * errors + 4 * eps(y) * jnp.abs(step))
        errors = jnp.minimum(errors, 4 * self.column_units * self.rounding(y / self.column_units))
        nearest = jnp.where(y - lower <= upper - y, lower, upper)
        return valued(x, jnp.where(jnp.minimum(y - lower, upper - y) <= errors, nearest, y))

    def rounding(self, x: Array) -> Array:
        return active_set.rounding(x)

    def slack_rounding(self, x: Array) -> Array:
        return jnp.minimum(self.rounding(x), self.spans * self.rounding(x / self.column_units))

    def cost_of_rounding(self, face: _Face, x: Array, gradient: Array) -> Array:
        # A variable at its bound is exactly there, however steep φ may be in it.
        work, is_inside = face.work, (self.box.lower < x) & (x < self.box.upper)
        gradient = jnp.where(is_inside, gradient, 0)
        multipliers = dot(work.inverse, face.scale * gradient)
        return dot(jnp.abs(multipliers), work.of_rows(self.rows.errors(x)[work.row] / face.norms))

    def _errors(self, x: Array, step: Array) -> Array:
        """By how much rounding may carry this step from x across each row."""
        return lax.stop_gradient(self.rows.errors(x) + self.slack_rounding(step))

    def _stepped(self, x: Array, step: Array, face: _Face, errors: Array, safe: Array) -> Array:
        """x + step if that is as feasible as `safe` is, or nearly so, row by row. Else `safe`."""
        y = self._exact(x + step, face, errors, step)
        allowed = _STRETCHED * (errors + self.slack_rounding(jnp.abs(step) + jnp.abs(safe - x)))
        allowed = jnp.maximum(self.rows.violations(safe), allowed)
        return jnp.where(jnp.all(self.rows.violations(y) <= allowed), y, safe)

    def _excess(self, face: _Face, x: Array, errors: Array | None = None) -> Array:
        """How far x lies beyond each held row, less these errors."""
        work, (_, lower, upper) = face.work, self.rows
        excess = work.side * (self.rows.values(x)[work.row] - work.limits(lower, upper))
        if errors is None:
            return excess
        return excess - jnp.clip(excess, -errors[work.row], errors[work.row])

    def steady(self, x: Array, y: Array, face: _Face) -> Array:
        def along() -> Array:
            errors = self.rows.errors(x)
            step = face.nearest(y - x, -self._excess(face, x, errors / 4))
            return self._stepped(x, step, face, errors, y)

        given, (self, x, y, face) = y, lax.stop_gradient((self, x, y, face))
        excess = jnp.abs(self._excess(face, x))
        on_face = jnp.all(excess <= 4 * self.slack_rounding(x)[face.work.row])
        return valued(given, lax.cond(on_face, along, lambda: y))

    def tangent(self, face: _Face, v: Array, inverse_weights: Array | None = None) -> Array:
        return face.scale * self._scaled_tangent(face, v / face.scale)

    def reduced(self, face: _Face, gradient: Array, inverse_weights: Array | None = None) -> Array:
        return self._scaled_tangent(face, face.scale * gradient) / face.scale

    def _scaled_tangent(self, face: _Face, v: Array) -> Array:
        work, constant = lax.stop_gradient((face.work, v))
        flat = Flat(self.rows, work, face.scale, jnp.zeros_like(work.side))
        return as_projection(work.tangent(constant), v, flat)

    def repair(self, x: Array) -> Array:
        stated = Bounds(self.rows.lower[-x.size :], self.rows.upper[-x.size :])
        return valued(stated.repair(x), self.box.repair(x))

    def working_set(self, face: _Face) -> tuple[Array, Array]:
        return face.work.row, face.work.side

    def active(self, x: Array, gradient: Array, working_set: tuple[Array, Array]) -> Active:
        (row, side), (matrix, lower, upper) = working_set, self.rows
        count = len(matrix)
        sides = jnp.zeros_like(upper).at[row].add(side)
        loose = sides[count:] == 0
        bounds = Active.at_bounds(x, gradient, loose, lower[count:], upper[count:])
        offsets = jnp.where(sides > 0, upper, lower)[:count]
        slacks = jnp.abs(offsets - dot(matrix, x))
        held = (sides[:count] != 0) & reaches(slacks, x)
        first = jnp.argsort(~held)[: x.size]
        normals = jnp.where(held[:, None], matrix, 0)[first]
        offsets = jnp.where(held, offsets, 0)[first]
        return Active(bounds.free | loose, bounds.point, normals, offsets)

    def advance(self, x: Array, v: Array, face: _Face, inverse_weights: Array | None) -> Array:
        # A worn basis lets v stray from the face, which the rows themselves show.
        work = face.work
        v -= face.scale * work.lift(work.side * self.rows.values(v)[work.row] / face.norms)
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
        # Every slack counts, as one huge variable would make those of the others seem rounding.
        slacks, rates = jax.jvp(self.slacks, (x,), (-v,))
        rates = jnp.where(rates > self._errors(x, v)[None], rates, 0)
        return self.repair(x + jnp.minimum(reach(jnp.maximum(slacks, 0), rates), 1) * v)

    def inward(self, face: _Face, v: Array) -> Array:
        # Stepping inside every held row keeps the rows from stopping the step, as a rule.
        work, sizes = face.work, jnp.abs(v / face.scale)
        amounts = jnp.concatenate([work.of_rows(sizes), sizes])
        inward = -work.nearest(jnp.zeros_like(v), jnp.where(work.releasable(self.rows), amounts, 0))
        inward *= INWARD * jnp.minimum(1, jnp.max(sizes) / jnp.max(jnp.abs(inward)))
        return self.tangent(face, v) + face.scale * jnp.nan_to_num(inward)

    def proximal_step(
        self, x: Array, gradient: Array, step: Array, face: _Face, scales: Array | None = None
    ) -> Array:
        # The face is at hand, and one more copy of the projection would be slow to compile. The
        # step keeps to it, and leaves each row whose multiplier has the wrong sign.
        work, gradient = face.work, face.scale * gradient
        parts = work.multipliers(gradient, work.remainder(gradient))
        leaves = work.releasable(self.rows) & (parts > 0)
        left = work.nearest(gradient, jnp.where(leaves, ratio(parts, work.squared_steps()), 0))
        left *= 1 / face.scale if scales is None else face.scale
        excess = self._excess(face, x, _STRETCHED * self.rows.errors(x))
        return face.nearest(jnp.zeros_like(x), -excess) - step * left

    def slacks(self, x: Array) -> Array:
        values = self.rows.values(x)
        return jnp.stack([values - self.rows.lower, self.rows.upper - values])
