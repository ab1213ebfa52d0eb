"""Exact projection on a polyhedron: a dual active-set method with fixed shapes.

The method is Goldfarb and Idnani's (1983), for the identity Hessian. In place of their QR
factors it keeps one n × n matrix, which rank-one updates maintain without a triangular solve,
and which depends on the working set alone. So it carries over whole from one projection to
the next.

It projects in the norm ‖x / scale‖, as the Euclidean projection of the scaled variables. Rows can
be nearly parallel in that norm, and then it may miss the set. A further pass mends that, in the
units in which the columns of the matrix are about equally large.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._base.pytree import select

_PASSES = 4  # each takes off all but eps of the distance, so these span the range of float32
_NEARER = 16  # A pass is repeated if z can be brought so many times nearer.


class Rows(NamedTuple):
    """lower ≤ matrix · x ≤ upper. Each row has length 1 or 0."""

    matrix: Array
    lower: Array
    upper: Array

    def values(self, x: Array) -> Array:
        return dot(self.matrix, x)

    def violations(self, x: Array) -> tuple[Array, Array]:
        """How far x lies outside each row, and on which side."""
        return _violations(self, x)

    def errors(self, x: Array) -> Array:
        """The error to expect in each row's value, from the size of its own terms."""
        return 4 * eps(x) * dot(jnp.abs(self.matrix), jnp.abs(x))

    def lengths(self, scale: Array) -> Array:
        """The length of each row in the variables x / scale, or 1 for a row of zeros."""
        squares = lax.stop_gradient(dot(self.matrix**2, scale**2))
        return jnp.sqrt(jnp.where(squares == 0, 1, squares))


class _Scaled(NamedTuple):
    """The rows in the variables x / scale, with length 1. A batch of runs shares their matrix."""

    rows: Rows
    scale: Array
    lengths: Array
    variables: Array  # A row that is a bound has the index of its variable here, and any other −1.
    lower: Array
    upper: Array

    @classmethod
    def of(cls, rows: Rows, scale: Array, lengths: Array, variables: Array) -> "_Scaled":
        return cls(rows, scale, lengths, variables, rows.lower / lengths, rows.upper / lengths)

    def values(self, x: Array) -> Array:
        return self.rows.values(self.scale * x) / self.lengths

    def row(self, index: Array) -> Array:
        return self.rows.matrix[index] * self.scale / self.lengths[index]

    def combined(self, index: Array, weights: Array) -> Array:
        return self.scale * dot(weights / self.lengths[index], self.rows.matrix[index])


def _violations(rows: Rows | _Scaled, x: Array) -> tuple[Array, Array]:
    values = rows.values(x)
    sides = jnp.where(values > rows.upper, 1, -1).astype(x.dtype)
    return jnp.maximum(values - rows.upper, rows.lower - values), sides


def rounding(x: Array) -> Array:
    """The error to expect in the product of a unit row and x."""
    return 4 * eps(x) * length(x)


class WorkingSet(NamedTuple):
    """n slots, each free or holding one of a set of independent active rows.

    For a held slot, `basis` has the matching row of the pseudoinverse of the signed active rows.
    The free slots hold an orthonormal basis of their null space. The variable of a held bound is
    exactly 0 in every other slot, so that a huge force on it puts no error into the rest.
    """

    basis: Array
    row: Array
    side: Array  # +1 at the upper bound, −1 at the lower, 0 for a free slot

    @classmethod
    def empty(cls, n: int, dtype: Any) -> "WorkingSet":
        return cls(jnp.eye(n, dtype=dtype), jnp.zeros(n, jnp.int32), jnp.zeros(n, dtype))

    @property
    def held(self) -> Array:
        return self.side != 0

    def bounds(self, rows: Rows | _Scaled) -> Array:
        bound = jnp.where(self.side > 0, rows.upper[self.row], rows.lower[self.row])
        return jnp.where(self.held, bound, 0)

    def excess(self, rows: Rows | _Scaled, x: Array) -> Array:
        """How far x lies beyond each held row."""
        return self.side * (rows.values(x)[self.row] - self.bounds(rows))

    def releasable(self, rows: Rows | _Scaled) -> Array:
        """The slots that hold an inequality."""
        return self.held & (rows.lower < rows.upper)[self.row]

    def tangent(self, v: Array) -> Array:
        return dot(jnp.where(self.held, 0, dot(self.basis, v)), self.basis)


def _hold(
    work: WorkingSet, rows: _Scaled, row: Array, side: Array, coords: Array, z: Array, gap: Array
) -> WorkingSet:
    """Add a signed row a, given coords = basis · a, the part z of a in the null space, and ‖z‖."""
    slot = jnp.argmin(work.held)
    here = jnp.arange(z.size) == slot
    unit = z / gap
    pinned = jnp.arange(z.size, dtype=jnp.int32) == rows.variables[row]
    # A Householder reflection of the null basis turns this slot's vector into ∓unit.
    sign = jnp.where(coords[slot] < 0, -1, 1).astype(z.dtype)
    mirror = (unit + sign * work.basis[slot]) / (1 + jnp.abs(coords[slot]) / gap)
    basis = work.basis - (coords / gap)[:, None] * jnp.where(
        work.held[:, None], unit[None], mirror[None]
    )
    basis = jnp.where(here[:, None], unit[None] / gap, jnp.where(pinned[None], 0, basis))
    return WorkingSet(basis, jnp.where(here, row, work.row), jnp.where(here, side, work.side))


class _Pivoting(NamedTuple):
    work: WorkingSet
    y: Array
    multipliers: Array  # by slot; z − y sums them, and `pull`, over the signed rows
    entering: Array  # the row on its way in, or −1
    pull: Array  # its multiplier so far
    pending: Array  # equalities that a cold start has yet to take in, violated or not
    waived: Array  # rows that are violated and cannot be held
    pivots: Array
    done: Array


def _release(s: _Pivoting, slot: Array) -> _Pivoting:
    """Free a slot, and move y and the multipliers to match."""
    here = jnp.arange(s.y.size) == slot
    products = dot(s.work.basis, s.work.basis[slot])
    size = jnp.sqrt(products[slot])
    unit, overlap = s.work.basis[slot] / size, jnp.where(s.work.held, products / size, 0)
    basis = jnp.where(here[:, None], unit[None], s.work.basis - jnp.outer(overlap, unit))
    shift = s.multipliers[slot] / size
    return s._replace(
        work=WorkingSet(basis, s.work.row, jnp.where(here, 0, s.work.side)),
        y=s.y + shift * unit,
        multipliers=jnp.where(here, 0, s.multipliers - shift * overlap),
    )


def _pivot(rows: _Scaled, errors: Array, sizes: Array, s: _Pivoting) -> _Pivoting:
    """Raise the most violated row's multiplier until it holds, or another multiplier is 0."""
    violations, sides = _violations(rows, s.y)
    urgency = jnp.where(
        s.pending, jnp.inf, jnp.where(s.waived | ~(violations > errors), 0, violations)
    )
    row = jnp.where(s.entering < 0, jnp.argmax(urgency).astype(jnp.int32), s.entering)
    violation, side = violations[row], sides[row]
    done = (s.entering < 0) & (urgency[row] == 0)

    coords = dot(s.work.basis, side * rows.row(row))
    z = dot(jnp.where(s.work.held, 0, coords), s.work.basis)
    rates = jnp.where(s.work.held, coords, 0)
    gap, spread = length(z), 1 + length(rates)
    dependent = gap <= jnp.maximum(3e-5 if z.dtype == jnp.float32 else 1e-11, 8 * eps(z) * spread)
    full = jnp.where(dependent, jnp.inf, violation / gap**2)
    blocks = s.work.releasable(rows) & (rates > 8 * eps(z) * spread)
    partial = ratio(jnp.maximum(s.multipliers, 0), jnp.where(blocks, rates, 0), jnp.inf)
    slot = jnp.argmin(partial)
    t = jnp.minimum(full, partial[slot])

    # A dependent row may seem violated through rounding alone. If no multiplier can give way
    # to a real violation, the set is empty, which the caller's final check finds.
    is_firm = jnp.isfinite(t) & (rates[slot] > eps(z) ** 0.5 * spread)
    noise = (
        dependent
        & (violation < jnp.where(is_firm, 1, spread) * rounding(jnp.abs(s.y) + sizes))
        & (s.entering < 0)
    )
    waived = done | noise | ~jnp.isfinite(t)
    t, here = jnp.where(waived, 0, t), jnp.arange(s.waived.size, dtype=jnp.int32) == row
    s = s._replace(
        y=s.y - t * jnp.where(dependent, 0, z),
        multipliers=s.multipliers - t * rates,
        entering=jnp.where(waived | (full <= t), -1, row),
        pull=t + jnp.where(s.entering < 0, 0, s.pull),
        pending=s.pending & ~here,
        waived=s.waived | (waived & here),
        pivots=s.pivots + 1,
        done=done | (s.pivots > 10 * s.waived.size + 50),
    )

    def hold(s: _Pivoting) -> _Pivoting:
        work = _hold(s.work, rows, row, side, coords, z, gap)
        multipliers = jnp.where(work.held & ~s.work.held, s.pull, s.multipliers)
        return s._replace(work=work, multipliers=multipliers)

    action = jnp.where(waived, 0, jnp.where(full <= t, 1, 2))
    return lax.switch(action, [lambda s: s, hold, lambda s: _release(s, slot)], s)


def _solve(rows: _Scaled, work: WorkingSet, z: Array) -> tuple[Array, WorkingSet, Array, Array]:
    """The projection, its working set, the tolerance, and z on the bounds that are held."""

    def onto_face(work: WorkingSet, y: Array) -> Array:
        return y - dot(work.excess(rows, y), work.basis)

    def at_bounds(work: WorkingSet) -> tuple[Array, Array]:
        """z on the bounds that are held, and the multipliers that bring it there."""
        index = rows.variables[work.row]
        signs = jnp.where(index < 0, 0, rows.rows.matrix[work.row, index])
        pins = work.held & (index >= 0)
        near = z.at[jnp.where(pins, index, z.size)].set(signs * work.bounds(rows), mode="drop")
        return near, work.side * signs * (z - near)[index]

    # Going through the rows themselves keeps the basis's rounding errors out of the answer.
    near, pressing = at_bounds(work)
    multipliers = jnp.where(work.held, dot(work.basis, dot(work.excess(rows, near), work.basis)), 0)
    y = onto_face(work, near - rows.combined(work.row, work.side * multipliers))
    none = jnp.zeros(rows.upper.shape, bool)
    pending = (rows.lower == rows.upper) & ~jnp.any(work.held)
    counts = jnp.int32(-1), 0 * y[0], pending, none, jnp.int32(0), none[0]
    s = _Pivoting(work, y, multipliers + pressing, *counts)

    def pulling(s: _Pivoting) -> Array:
        return jnp.where(s.work.releasable(rows), s.multipliers, 0)

    # A warm start first lets go of the rows that now pull the wrong way.
    s = lax.while_loop(
        lambda s: jnp.any(pulling(s) < 0), lambda s: _release(s, jnp.argmin(pulling(s))), s
    )
    sizes = jnp.abs(s.y) + jnp.abs(near)
    errors = rows.rows.errors(rows.scale * sizes) / rows.lengths
    pivot, tolerance = partial(_pivot, rows, errors, sizes), rounding(sizes)
    s = lax.while_loop(lambda s: ~s.done, pivot, s)
    y = onto_face(s.work, s.y)
    # A vertex at the origin has no size of its own beside which its rounding would look small.
    at_origin = (length(y) <= tolerance) & jnp.all((rows.lower <= 0) & (rows.upper >= 0))
    y = jnp.where(at_origin & jnp.all(s.work.bounds(rows) == 0), 0, y)
    return y, s.work, tolerance, at_bounds(s.work)[0]


def _drifted(rows: _Scaled, work: WorkingSet) -> Array:
    """Whether rounding has worn the basis so far that a cold start is due."""
    total = rows.combined(work.row, work.side)
    error = jnp.abs(dot(work.basis, total) - jnp.abs(work.side))
    return ~jnp.all(error < (3e-4 if total.dtype == jnp.float32 else 1e-10))


class Norm(NamedTuple):
    """The norm ‖x / scale‖ of a projection, and the units in which to mend its errors."""

    scale: Array
    lengths: Array  # The rows have these lengths in that norm,
    units: Array
    spans: Array  # and these in those units.
    variables: Array  # These are as in `_Scaled`.

    @classmethod
    def euclidean(cls, rows: Rows) -> "Norm":
        ones, lengths = jnp.ones_like(rows.matrix[0]), jnp.ones_like(rows.upper)
        return cls(ones, lengths, ones, lengths, jnp.full(lengths.shape, -1, jnp.int32))


class _Pass(NamedTuple):
    y: Array
    work: WorkingSet
    z: Array  # The next pass projects this.
    repeats: Array  # It is in the same norm, and gives the working set. Otherwise it is a repair.
    repairs: Array
    feasible: Array
    passes: Array


@jax.jit
def _project(rows: Rows, warm: WorkingSet, z: Array, norm: Norm) -> tuple[Array, WorkingSet]:
    def attempt(last: _Pass) -> _Pass:
        scale, lengths = select(last.repeats, (norm.scale, norm.lengths), (norm.units, norm.spans))
        scaled = _Scaled.of(rows, scale, lengths, norm.variables)
        is_warm = last.repeats & jnp.any(last.work.held) & ~_drifted(scaled, last.work)
        work = select(is_warm, last.work, WorkingSet.empty(z.size, z.dtype))
        y, work, tolerance, near = _solve(scaled, work, last.z / scale)
        # A distant z leaves errors of its own size. The bounds that are now held may take up the
        # distance. If not, any point between y and z has the same projection.
        is_coarse = tolerance > _NEARER * rounding(jnp.abs(y) + jnp.abs(near))
        share = jnp.where(is_coarse, 1, ratio(length(y), magnitude(near - y), 1))
        y, repairs = y * scale, last.repairs + (~last.repeats).astype(z.dtype)
        # Only the last pass may blame its input: that could hide an empty set.
        sizes = jnp.abs(y) + jnp.where(repairs == _PASSES - 1, eps(z) ** 0.5 * jnp.abs(last.z), 0)
        errors = norm.spans * rounding(sizes / norm.units)
        feasible = jnp.all(rows.violations(y)[0] <= 2 * 4**repairs * errors)
        repeats = is_coarse | (~feasible & (share < 1 / _NEARER))
        repeats &= last.repeats & (last.passes < _PASSES)
        onward = jnp.where(
            is_coarse & repeats, last.z, y + jnp.where(repeats, share, 0) * (last.z - y)
        )
        onward = jnp.where(jnp.isfinite(onward), onward, z)
        work = select(last.repeats, work, last.work)
        return _Pass(y, work, onward, repeats, repairs, feasible, last.passes + 1)

    def is_due(last: _Pass) -> Array:
        return last.repeats | (~last.feasible & (last.repairs < _PASSES - 1))

    first = _Pass(
        z, warm, z, jnp.array(True), jnp.zeros((), z.dtype), jnp.array(False), jnp.int32(0)
    )
    last = lax.while_loop(is_due, attempt, first)
    return jnp.where(last.feasible, last.y, jnp.nan), last.work


@jax.custom_jvp
def project(rows: Rows, warm: WorkingSet, z: Array, norm: Norm) -> tuple[Array, WorkingSet]:
    """The projection of z, or NaN if the rows admit no point, and its working set.

    Both working sets are those of the rows as they are scaled for the norm. If the first holds no
    row, its basis is not read.
    """
    return _project(rows, warm, z, norm)


@project.defjvp
def _project_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    y, work = _project(*lax.stop_gradient(primals))

    def on_face(rows: Rows, z: Array, norm: Norm) -> tuple[Array, WorkingSet]:
        """The projection and the basis as smooth functions, with the working set held fixed."""
        scale, lengths = norm.scale, lax.stop_gradient(norm.lengths)
        rows = Rows(rows.matrix * scale[None] / lengths[:, None], *(a / lengths for a in rows[1:]))
        order = jnp.argsort(~work.held)
        signed = work.side[:, None] * rows.matrix[work.row]
        q, r = jnp.linalg.qr(jnp.where(work.held[:, None], signed, work.basis)[order].T)
        held = work.held[order]
        inverse = jax.scipy.linalg.solve_triangular(r, jnp.where(held[:, None], q.T, 0))
        null = work.basis[order]
        null -= dot(dot(null, signed[order].T), inverse)
        basis = jnp.where(held[:, None], inverse, null)[jnp.argsort(order)]
        return z - scale * dot(work.excess(rows, z / scale), basis), work._replace(basis=basis)

    with jax.default_matmul_precision("highest"):
        given, changes = ((a[0], *a[2:]) for a in (primals, tangents))
        (smooth, face), tangent = jax.jvp(on_face, given, changes)
    # Keep the exact values, but let higher derivatives see the smooth functions.
    y += smooth - lax.stop_gradient(smooth)
    basis = work.basis + (face.basis - lax.stop_gradient(face.basis))
    return (y, work._replace(basis=basis)), tangent
