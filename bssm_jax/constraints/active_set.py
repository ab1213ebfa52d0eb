"""Exact projection on a polyhedron: a dual active-set method with fixed shapes.

The method is Goldfarb and Idnani's (1983), for the identity Hessian. In place of their QR
factors it keeps one n × n matrix, which rank-one updates maintain without a triangular solve,
and which depends on the working set alone. So it carries over whole from one projection to
the next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, length, ratio
from bssm_jax._base.pytree import select

_PASSES = 4  # each takes off all but eps of the distance, so these span the range of float32


class Rows(NamedTuple):
    """lower ≤ matrix · x ≤ upper. Each row has length 1 or 0."""

    matrix: Array
    lower: Array
    upper: Array

    def violations(self, x: Array) -> tuple[Array, Array]:
        """How far x lies outside each row, and on which side."""
        values = dot(self.matrix, x)
        sides = jnp.where(values > self.upper, 1, -1).astype(x.dtype)
        return jnp.maximum(values - self.upper, self.lower - values), sides


def rounding(x: Array) -> Array:
    """The error to expect in the product of a unit row and x."""
    return 4 * eps(x) * length(x)


class WorkingSet(NamedTuple):
    """n slots, each free or holding one of a set of independent active rows.

    For a held slot, `basis` has the matching row of the pseudoinverse of the signed active rows.
    The free slots hold an orthonormal basis of their null space.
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

    def bounds(self, rows: Rows) -> Array:
        bound = jnp.where(self.side > 0, rows.upper[self.row], rows.lower[self.row])
        return jnp.where(self.held, bound, 0)

    def excess(self, rows: Rows, x: Array) -> Array:
        """How far x lies beyond each held row."""
        return self.side * (dot(rows.matrix, x)[self.row] - self.bounds(rows))

    def releasable(self, rows: Rows) -> Array:
        """The slots that hold an inequality."""
        return self.held & (rows.lower < rows.upper)[self.row]

    def tangent(self, v: Array) -> Array:
        return dot(jnp.where(self.held, 0, dot(self.basis, v)), self.basis)


def _dependent(gap: Array) -> Array:
    """Whether a unit row at this distance from the span of the working set lies in it."""
    return gap <= (3e-5 if gap.dtype == jnp.float32 else 1e-11)


def _hold(
    work: WorkingSet, row: Array, side: Array, coords: Array, z: Array, gap: Array
) -> WorkingSet:
    """Add a signed row a, given coords = basis · a, the part z of a in the null space, and ‖z‖."""
    slot = jnp.argmin(work.held)
    here = jnp.arange(z.size) == slot
    unit = z / gap
    # A Householder reflection of the null basis turns this slot's vector into ∓unit.
    sign = jnp.where(coords[slot] < 0, -1, 1).astype(z.dtype)
    mirror = (unit + sign * work.basis[slot]) / (1 + jnp.abs(coords[slot]) / gap)
    basis = work.basis - (coords / gap)[:, None] * jnp.where(
        work.held[:, None], unit[None], mirror[None]
    )
    basis = jnp.where(here[:, None], unit[None] / gap, basis)
    return WorkingSet(basis, jnp.where(here, row, work.row), jnp.where(here, side, work.side))


def _gather(rows: Rows, sides: Array) -> WorkingSet:
    """The working set of the rows with a nonzero side, less the dependent ones."""
    n, dtype = rows.matrix.shape[1], rows.matrix.dtype

    def consider(state: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
        work, sides = state
        row = jnp.argmax(sides != 0).astype(jnp.int32)
        a = sides[row] * rows.matrix[row]
        z = work.tangent(a)
        larger = _hold(work, row, sides[row], dot(work.basis, a), z, length(z))
        return select(_dependent(length(z)), work, larger), sides.at[row].set(0)

    empty = WorkingSet.empty(n, dtype)
    return lax.while_loop(lambda state: jnp.any(state[1] != 0), consider, (empty, sides))[0]


def equalities(rows: Rows) -> WorkingSet:
    """The working set from which a cold projection starts."""
    rows = lax.stop_gradient(rows)
    return _gather(rows, (rows.lower == rows.upper).astype(rows.upper.dtype))


def rebuild(rows: Rows, work: WorkingSet) -> WorkingSet:
    """The same working set, found for other rows, with the basis that belongs to these."""
    sides = jnp.zeros_like(rows.upper).at[work.row].add(work.side)
    return _gather(*lax.stop_gradient((rows, sides)))


class _Pivoting(NamedTuple):
    work: WorkingSet
    y: Array
    multipliers: Array  # by slot; z − y sums them, and `pull`, over the signed rows
    entering: Array  # the row on its way in, or −1
    pull: Array  # its multiplier so far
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


def _pivot(rows: Rows, tolerance: Array, s: _Pivoting) -> _Pivoting:
    """Raise the most violated row's multiplier until it holds, or another multiplier is 0."""
    violations, sides = rows.violations(s.y)
    worst = jnp.argmax(jnp.where(s.waived, 0, violations)).astype(jnp.int32)
    row = jnp.where(s.entering < 0, worst, s.entering)
    violation, side = violations[row], sides[row]
    done = (s.entering < 0) & (s.waived[row] | ~(violation > tolerance))

    coords = dot(s.work.basis, side * rows.matrix[row])
    z = dot(jnp.where(s.work.held, 0, coords), s.work.basis)
    rates = jnp.where(s.work.held, coords, 0)
    gap, spread = length(z), 1 + length(rates)
    dependent = _dependent(gap) | (gap < 8 * eps(z) * spread)
    full = jnp.where(dependent, jnp.inf, violation / gap**2)
    blocks = s.work.releasable(rows) & (rates > 8 * eps(z) * spread)
    partial = ratio(jnp.maximum(s.multipliers, 0), jnp.where(blocks, rates, 0), jnp.inf)
    slot = jnp.argmin(partial)
    t = jnp.minimum(full, partial[slot])

    # A dependent row may seem violated through rounding alone. If no multiplier can give way
    # to a real violation, the set is empty, which the caller's final check finds.
    noise = dependent & (violation < spread * tolerance) & (s.entering < 0)
    waived = done | noise | ~jnp.isfinite(t)
    t = jnp.where(waived, 0, t)
    s = s._replace(
        y=s.y - t * jnp.where(dependent, 0, z),
        multipliers=s.multipliers - t * rates,
        entering=jnp.where(waived | (full <= t), -1, row),
        pull=t + jnp.where(s.entering < 0, 0, s.pull),
        waived=s.waived | (waived & (jnp.arange(s.waived.size, dtype=jnp.int32) == row)),
        pivots=s.pivots + 1,
        done=done | (s.pivots > 10 * s.waived.size + 50),
    )

    def hold(s: _Pivoting) -> _Pivoting:
        work = _hold(s.work, row, side, coords, z, gap)
        multipliers = jnp.where(work.held & ~s.work.held, s.pull, s.multipliers)
        return s._replace(work=work, multipliers=multipliers)

    action = jnp.where(waived, 0, jnp.where(full <= t, 1, 2))
    return lax.switch(action, [lambda s: s, hold, lambda s: _release(s, slot)], s)


def _solve(rows: Rows, work: WorkingSet, z: Array) -> tuple[Array, WorkingSet]:
    def onto_face(work: WorkingSet, y: Array) -> Array:
        return y - dot(work.excess(rows, y), work.basis)

    # Going through the rows themselves keeps the basis's rounding errors out of the answer.
    multipliers = jnp.where(work.held, dot(work.basis, dot(work.excess(rows, z), work.basis)), 0)
    y = onto_face(work, z - dot(work.side * multipliers, rows.matrix[work.row]))
    tolerance = rounding(jnp.abs(y) + jnp.abs(z))
    none = jnp.zeros(rows.upper.shape, bool)
    s = _Pivoting(work, y, multipliers, jnp.int32(-1), 0 * y[0], none, jnp.int32(0), none[0])

    def pulling(s: _Pivoting) -> Array:
        return jnp.where(s.work.releasable(rows), s.multipliers, 0)

    # A warm start first lets go of the rows that now pull the wrong way.
    s = lax.while_loop(
        lambda s: jnp.any(pulling(s) < 0), lambda s: _release(s, jnp.argmin(pulling(s))), s
    )
    s = lax.while_loop(lambda s: ~s.done, lambda s: _pivot(rows, tolerance, s), s)
    y = onto_face(s.work, s.y)
    # A vertex at the origin has no size of its own beside which its rounding would look small.
    at_origin = (length(y) <= tolerance) & jnp.all((rows.lower <= 0) & (rows.upper >= 0))
    return jnp.where(at_origin & jnp.all(s.work.bounds(rows) == 0), 0, y), s.work


def _drifted(rows: Rows, work: WorkingSet) -> Array:
    """Whether rounding has worn the basis so far that a cold start is due."""
    total = dot(work.side, rows.matrix[work.row])
    error = jnp.abs(dot(work.basis, total) - jnp.abs(work.side))
    return ~jnp.all(error < (3e-4 if total.dtype == jnp.float32 else 1e-10))


@jax.jit
def _project(rows: Rows, cold: WorkingSet, warm: WorkingSet, z: Array) -> tuple[Array, WorkingSet]:
    State = tuple[Array, WorkingSet, Array, Array]

    def attempt(state: State) -> State:
        # A distant z leaves errors of its own size. A second pass, from y, removes them.
        y, work, _, passes = state
        y, work = _solve(rows, select((passes > 0) | _drifted(rows, work), cold, work), y)
        # Only the last pass may blame its input: that could hide an empty set.
        blamed = jnp.where(passes == _PASSES - 1, eps(z) ** 0.5 * jnp.abs(state[0]), 0)
        allowed = 2 * 4**passes * rounding(jnp.abs(y) + blamed)
        return y, work, jnp.all(rows.violations(y)[0] <= allowed), passes + 1

    start = (z, warm, jnp.array(False), jnp.zeros((), z.dtype))
    y, work, feasible, _ = lax.while_loop(lambda s: ~s[2] & (s[3] < _PASSES), attempt, start)
    return jnp.where(feasible, y, jnp.nan), work


@jax.custom_jvp
def project(rows: Rows, cold: WorkingSet, warm: WorkingSet, z: Array) -> tuple[Array, WorkingSet]:
    """The projection of z, or NaN if the rows admit no point, and its working set."""
    return _project(rows, cold, warm, z)


@project.defjvp
def _project_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    rows, _, _, z = primals
    y, work = _project(*lax.stop_gradient(primals))

    def on_face(rows: Rows, z: Array) -> tuple[Array, WorkingSet]:
        """The projection and the basis as smooth functions, with the working set held fixed."""
        order = jnp.argsort(~work.held)
        signed = work.side[:, None] * rows.matrix[work.row]
        q, r = jnp.linalg.qr(jnp.where(work.held[:, None], signed, work.basis)[order].T)
        held = work.held[order]
        inverse = jax.scipy.linalg.solve_triangular(r, jnp.where(held[:, None], q.T, 0))
        null = work.basis[order]
        null -= dot(dot(null, signed[order].T), inverse)
        basis = jnp.where(held[:, None], inverse, null)[jnp.argsort(order)]
        return z - dot(work.excess(rows, z), basis), work._replace(basis=basis)

    with jax.default_matmul_precision("highest"):
        (smooth, face), tangent = jax.jvp(on_face, (rows, z), (tangents[0], tangents[3]))
    # Keep the exact values, but let higher derivatives see the smooth functions.
    y += smooth - lax.stop_gradient(smooth)
    basis = work.basis + (face.basis - lax.stop_gradient(face.basis))
    return (y, work._replace(basis=basis)), tangent
