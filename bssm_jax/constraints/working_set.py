"""The rows of a polyhedron, and the linear algebra of those that a projection holds.

A bound that is held only pins its variable. The other held rows are kept as two matrices on the
free variables, which rank-one updates maintain without a triangular solve. With m rows beside the
bounds, those matrices are min(m, n) × n. They depend on the working set alone, so they carry over
whole from one projection to the next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, length, ratio, valued


class Rows(NamedTuple):
    """lower ≤ (matrix · x, x) ≤ upper. Each row has length 1 or 0, and the last n are bounds."""

    matrix: Array
    lower: Array
    upper: Array

    def values(self, x: Array) -> Array:
        return jnp.concatenate([dot(self.matrix, x), x])

    def violations(self, x: Array) -> Array:
        """How far x lies outside each row."""
        values = self.values(x)
        return jnp.maximum(values - self.upper, self.lower - values)

    def errors(self, x: Array) -> Array:
        """The error to expect in each row's value, from the size of its own terms."""
        return 4 * eps(x) * self._replace(matrix=jnp.abs(self.matrix)).values(jnp.abs(x))

    def lengths(self, scale: Array) -> Array:
        """The length of each row in the variables x / scale, or 1 for a row of zeros."""
        squares = lax.stop_gradient(self._replace(matrix=self.matrix**2).values(scale**2))
        return jnp.sqrt(jnp.where(squares == 0, 1, squares))


class WorkingSet(NamedTuple):
    """Slots that are empty or hold one of a set of independent active rows.

    The last n slots are for the bounds of the n variables. Each of the others has a row of `basis`
    and one of `inverse`, which are 0 while it is empty. No product reads the entry of a pinned
    variable into the rest, so that a huge force on it adds no error there.
    """

    basis: Array  # Combinations of the held rows, which are orthonormal on the free variables.
    inverse: Array  # The pseudoinverse of the signed rows on those variables, and 0 on the others.
    row: Array
    side: Array  # +1 at the upper limit, −1 at the lower, 0 for an empty slot

    @classmethod
    def empty(cls, rows: Rows) -> "WorkingSet":
        (m, n), dtype = rows.matrix.shape, rows.matrix.dtype
        zeros, slots = jnp.zeros((min(m, n), n), dtype), min(m, n) + n
        return cls(zeros, zeros, jnp.zeros(slots, jnp.int32), jnp.zeros(slots, dtype))

    @property
    def held(self) -> Array:
        return self.side != 0

    @property
    def pinned(self) -> Array:
        return self.of_bounds(self.held)

    def of_rows(self, by_slot: Array) -> Array:
        return by_slot[: len(self.basis)]

    def of_bounds(self, by_slot: Array) -> Array:
        return by_slot[len(self.basis) :]

    def limits(self, lower: Array, upper: Array) -> Array:
        """The value at which each slot holds its row."""
        return jnp.where(self.held, jnp.where(self.side > 0, upper[self.row], lower[self.row]), 0)

    def releasable(self, rows: Rows) -> Array:
        """The slots that hold an inequality."""
        return self.held & (rows.lower < rows.upper)[self.row]

    def remainder(self, v: Array) -> Array:
        """v less its part along the held rows: a tangent, and the forces on pinned variables."""
        return v - dot(dot(self.basis, jnp.where(self.pinned, 0, v)), self.basis)

    def multipliers(self, v: Array, remainder: Array) -> Array:
        """The weights with which the signed rows and bounds sum to the normal part of v."""
        return jnp.concatenate([dot(self.inverse, v), self.of_bounds(self.side) * remainder])

    def tangent(self, v: Array) -> Array:
        is_vertex = jnp.sum(self.held) == v.size
        return jnp.where(self.pinned | is_vertex, 0, self.remainder(v))

    def lift(self, amounts: Array) -> Array:
        """The shortest step of the free variables that raises each signed row by so much."""
        return dot(self.of_rows(amounts), self.inverse)

    def nearest(self, v: Array, amounts: Array) -> Array:
        """The step nearest to v that raises each signed row and bound by so much."""
        pins, is_vertex = self.of_bounds(self.side * amounts), jnp.sum(self.held) == v.size
        v = jnp.where(self.pinned | is_vertex, pins, v)
        free = v - dot(dot(self.basis, v), self.basis) + self.lift(amounts)
        return jnp.where(self.pinned, pins, free)

    def squared_steps(self) -> Array:
        """The squared length of the shortest step that raises one slot by 1, and no other."""
        return jnp.concatenate([jnp.sum(self.inverse**2, 1), 1 + jnp.sum(self.basis**2, 0)])


class Entrant(NamedTuple):
    """A signed row that may join a working set."""

    row: Array
    side: Array
    variable: Array  # If the row is a bound, this is the index of its variable. Otherwise it is −1.
    remainder: Array
    rates: Array  # These are its multipliers, by slot.
    tangent: Array
    gap: Array  # The tangent has this length.

    @classmethod
    def of(
        cls, work: WorkingSet, row: Array, side: Array, variable: Array, normal: Array
    ) -> "Entrant":
        # One sweep of Gram and Schmidt would pass on the basis's errors, divided by the gap.
        remainder = work.remainder(work.remainder(side * normal))
        # If every slot of its kind is full, the row is dependent, whatever rounding may say.
        has_slot = (variable >= 0) | ~jnp.all(work.of_rows(work.held))
        tangent = jnp.where(work.pinned | ~has_slot, 0, remainder)
        rates = work.multipliers(side * normal, remainder)
        return cls(row, side, variable, remainder, rates, tangent, length(tangent))


def hold(work: WorkingSet, new: Entrant) -> WorkingSet:
    """Add a row that is independent of those that are held."""
    count, is_bound = len(work.basis), new.variable >= 0
    empty = jnp.argmin(work.of_rows(work.held)).astype(jnp.int32)
    slot = jnp.where(is_bound, count + new.variable, empty)
    here = jax.nn.one_hot(slot, work.side.size, dtype=bool)
    own, pins = work.of_rows(here), work.of_bounds(here)

    # A row extends the basis. A bound takes a variable from it, which shortens one vector.
    parts = jnp.where(is_bound, work.basis[:, new.variable], 0)
    combined = jnp.where(pins, dot(parts, parts), -new.side * new.remainder)
    basis, _ = _stretched(work.basis, parts, combined, pins, 1 / new.gap)
    basis = jnp.where(own[:, None], new.remainder[None] / new.gap, basis)

    weights = jnp.where(own, 1, -work.of_rows(new.rates)) / new.gap
    inverse = jnp.where(pins[None], 0, work.inverse + jnp.outer(weights, new.tangent / new.gap))
    row, side = jnp.where(here, new.row, work.row), jnp.where(here, new.side, work.side)
    return WorkingSet(basis, inverse, row, side)


def release(work: WorkingSet, slot: Array) -> tuple[WorkingSet, Array, Array]:
    """Empty a slot. With it come the step that raises its row by 1, and that step's multipliers."""
    count, here = len(work.basis), jax.nn.one_hot(slot, work.side.size, dtype=bool)
    is_bound, own, frees = slot >= count, work.of_rows(here), work.of_bounds(here)
    index, variable = jnp.minimum(slot, count - 1), jnp.maximum(slot - count, 0)
    of_bound = -work.side[slot] * work.basis[:, variable]
    parts = jnp.where(is_bound, of_bound, dot(work.basis, work.inverse[index]))
    combined = dot(parts, work.basis)
    step = jnp.where(frees, work.side[slot], jnp.where(work.pinned, 0, combined))
    multipliers, size = work.multipliers(step, step - combined), length(step)

    # A bound gives a variable back, which lengthens one vector. A row takes that vector with it,
    # and the vector of its slot moves into that place.
    basis, is_lead = _stretched(work.basis, parts, combined, frees, 1 / size)
    basis = jnp.where((is_lead & ~is_bound)[:, None], basis[index][None], basis)

    inverse = work.inverse - jnp.outer(work.of_rows(multipliers) / size, step / size)
    basis, inverse = (jnp.where(own[:, None], 0, matrix) for matrix in (basis, inverse))
    return WorkingSet(basis, inverse, work.row, jnp.where(here, 0, work.side)), step, multipliers


def _stretched(
    basis: Array, parts: Array, combined: Array, column: Array, factor: Array
) -> tuple[Array, Array]:
    """The basis, turned so that one vector lies along combined = parts · basis, and which that is.

    That vector is multiplied by the factor. A Householder reflection gathers it into the vector
    that has most of it, so that the others stay accurate however large the factor is. If a column
    is marked, `parts` came from it, and the others become exactly 0 there.
    """
    size, lead = length(parts), jnp.argmax(jnp.abs(parts))
    is_lead, unit = jax.nn.one_hot(lead, parts.size, dtype=bool) & (size > 0), ratio(combined, size)
    mirror = ratio(unit + jnp.sign(parts[lead]) * basis[lead], size + jnp.abs(parts[lead]))
    others = jnp.where(column[None], 0, basis - jnp.outer(parts, mirror))
    return jnp.where(is_lead[:, None], factor * unit[None], others), is_lead


class Flat(NamedTuple):
    """The points at which the held rows have these values, in the norm ‖x / scale‖."""

    rows: Rows
    work: WorkingSet
    scale: Array
    values: Array


@jax.custom_jvp
def as_projection(y: Array, z: Array, flat: Flat) -> Array:
    """y, which is the projection of z on the flat, with the derivatives of that projection.

    Both are in the scaled variables.
    """
    return y


@as_projection.defjvp
def _as_projection_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    smooth, tangent = jax.jvp(_smooth_projection, primals[1:], tangents[1:])
    # Keep the exact value, but let higher derivatives see the smooth function.
    return valued(smooth, primals[0]), tangent


def _smooth_projection(z: Array, flat: Flat) -> Array:
    """The solution of the optimality conditions, which the working set can solve."""
    rows, work, scale = flat.rows, lax.stop_gradient(flat.work), flat.scale
    signs = work.side / rows.lengths(scale)[work.row]

    def held_rows(u: Array) -> Array:
        return signs * rows.values(scale * u)[work.row]

    def conditions(unknowns: Any) -> Any:
        u, multipliers = unknowns
        (forces,) = jax.linear_transpose(held_rows, u)(multipliers)
        return u + forces, jnp.where(work.held, held_rows(u), multipliers)

    def solve(_: Any, given: Any) -> Any:
        v, amounts = given
        u = work.nearest(v, amounts)
        return u, jnp.where(work.held, work.multipliers(v - u, work.remainder(v - u)), amounts)

    return lax.custom_linear_solve(conditions, (z, signs * flat.values), solve, symmetric=True)[0]
