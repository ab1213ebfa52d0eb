"""Exact projection on a polyhedron: a dual active-set method with fixed shapes.

The method is Goldfarb and Idnani's (1983), for the identity Hessian. A `WorkingSet` stands in for
their QR factors.

It projects in the norm ‖x / scale‖, as the Euclidean projection of the scaled variables. Rows can
be nearly parallel in that norm, and then it may miss the set. A further pass mends that, in the
units in which the columns of the matrix are about equally large.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._base.pytree import select
from bssm_jax.constraints import working_set
from bssm_jax.constraints.working_set import Entrant, Rows, WorkingSet

_PASSES = 4  # each takes off all but eps of the distance, so these span the range of float32
_NEARER = 16  # A pass is repeated if z can be brought so many times nearer.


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

    def entrant(self, work: WorkingSet, row: Array, side: Array) -> Entrant:
        matrix, variable = self.rows.matrix, self.variables[row]
        normal = matrix[jnp.minimum(row, len(matrix) - 1)] * self.scale / self.lengths[row]
        unit = jax.nn.one_hot(variable, normal.size, dtype=normal.dtype)
        normal = jnp.where(variable < 0, normal, unit)
        return Entrant.of(work, row, side, variable, normal)

    def combined(self, work: WorkingSet, weights: Array) -> Array:
        """A sum of the signed rows that are held and are not bounds."""
        index, weights = work.of_rows(work.row), work.of_rows(work.side) * weights
        return self.scale * dot(weights / self.lengths[index], self.rows.matrix[index])

    def at_bounds(self, work: WorkingSet, x: Array) -> Array:
        return jnp.where(work.pinned, work.of_bounds(work.limits(self.lower, self.upper)), x)

    def way_back(self, work: WorkingSet, x: Array) -> Array:
        """The shortest step to the held rows, from a point that is at the held bounds."""
        excess = self.values(x)[work.row] - work.limits(self.lower, self.upper)
        return -work.lift(work.side * excess)


def rounding(x: Array) -> Array:
    """The error to expect in the product of a unit row and x."""
    return 4 * eps(x) * length(x)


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
    """Empty a slot, and move y and the multipliers to match."""
    work, step, rates = working_set.release(s.work, slot)
    t = s.multipliers[slot] / rates[slot]
    multipliers = jnp.where(work.held, s.multipliers - t * rates, 0)
    return s._replace(work=work, y=s.y + t * step, multipliers=multipliers)


def _hold(s: _Pivoting, new: Entrant) -> _Pivoting:
    work = working_set.hold(s.work, new)
    multipliers = jnp.where(work.held & ~s.work.held, s.pull, s.multipliers)
    return s._replace(work=work, multipliers=multipliers)


class _RatioTest(NamedTuple):
    """How far the entering row's multiplier can rise."""

    t: Array
    holds: Array  # The row then holds. If not, the multiplier of `slot` is 0.
    slot: Array
    is_dependent: Array  # The row is a combination of the held ones, so y cannot move.
    noise: Array  # Its violation may be rounding error, up to so many times the usual.


def _ratio_test(rows: _Scaled, s: _Pivoting, new: Entrant, violation: Array) -> _RatioTest:
    tiny, spread = eps(s.y), 1 + length(new.rates)
    least = 3e-5 if s.y.dtype == jnp.float32 else 1e-11
    is_dependent = new.gap <= jnp.maximum(least, 8 * tiny * spread)
    full = jnp.where(is_dependent, jnp.inf, violation / new.gap**2)
    blocks = s.work.releasable(rows.rows) & (new.rates > 8 * tiny * spread)
    until_zero = ratio(jnp.maximum(s.multipliers, 0), jnp.where(blocks, new.rates, 0), jnp.inf)
    slot = jnp.argmin(until_zero)
    t = jnp.minimum(full, until_zero[slot])
    is_firm = jnp.isfinite(t) & (new.rates[slot] > tiny**0.5 * spread)
    return _RatioTest(t, full <= t, slot, is_dependent, jnp.where(is_firm, 1, spread))


def _pivot(rows: _Scaled, errors: Array, sizes: Array, s: _Pivoting) -> _Pivoting:
    """Raise the most violated row's multiplier until it holds, or another multiplier is 0."""
    values, is_fresh = rows.values(s.y), s.entering < 0
    violations = jnp.maximum(values - rows.upper, rows.lower - values)
    urgency = jnp.where(
        s.pending, jnp.inf, jnp.where(s.waived | ~(violations > errors), 0, violations)
    )
    row = jnp.where(is_fresh, jnp.argmax(urgency).astype(jnp.int32), s.entering)
    side = jnp.where(values[row] > rows.upper[row], 1, -1).astype(s.y.dtype)
    new, done = rows.entrant(s.work, row, side), is_fresh & (urgency[row] == 0)
    test = _ratio_test(rows, s, new, violations[row])

    # A dependent row may seem violated through rounding alone. If no multiplier can give way
    # to a real violation, the set is empty, which the caller's final check finds.
    is_noise = violations[row] < test.noise * rounding(jnp.abs(s.y) + sizes)
    waived = done | (is_fresh & test.is_dependent & is_noise) | ~jnp.isfinite(test.t)
    t, here = jnp.where(waived, 0, test.t), jnp.arange(s.waived.size, dtype=jnp.int32) == row
    s = s._replace(
        y=s.y - t * jnp.where(test.is_dependent, 0, new.tangent),
        multipliers=s.multipliers - t * new.rates,
        entering=jnp.where(waived | test.holds, -1, row),
        pull=t + jnp.where(is_fresh, 0, s.pull),
        pending=s.pending & ~here,
        waived=s.waived | (waived & here),
        pivots=s.pivots + 1,
        done=done | (s.pivots > 10 * s.waived.size + 50),
    )
    actions = (lambda s: s), (lambda s: _hold(s, new)), (lambda s: _release(s, test.slot))
    return lax.switch(jnp.where(waived, 0, jnp.where(test.holds, 1, 2)), actions, s)


def _solve(rows: _Scaled, work: WorkingSet, z: Array) -> tuple[Array, WorkingSet, Array, Array]:
    """The projection, its working set, the tolerance, and z on the bounds that are held."""

    def onto_face(work: WorkingSet, y: Array) -> Array:
        y = rows.at_bounds(work, y)
        return y + rows.way_back(work, y)

    # Going through the rows themselves keeps the working set's rounding errors out of the answer.
    near = rows.at_bounds(work, z)
    of_rows = -dot(work.inverse, rows.way_back(work, near))
    push = rows.combined(work, of_rows)
    of_bounds = work.of_bounds(work.side) * (z - near - push)
    y, none = onto_face(work, near - push), jnp.zeros(rows.upper.shape, bool)
    pending = (rows.lower == rows.upper) & ~jnp.any(work.held)
    counts = jnp.int32(-1), 0 * y[0], pending, none, jnp.int32(0), none[0]
    s = _Pivoting(work, y, jnp.concatenate([of_rows, of_bounds]), *counts)

    def pulling(s: _Pivoting) -> Array:
        return jnp.where(s.work.releasable(rows.rows), s.multipliers, 0)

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
    y = jnp.where(at_origin & jnp.all(s.work.limits(rows.lower, rows.upper) == 0), 0, y)
    return y, s.work, tolerance, rows.at_bounds(s.work, z)


def _drifted(rows: _Scaled, work: WorkingSet) -> Array:
    """Whether rounding has worn the working set so far that a cold start is due."""
    ones = jnp.abs(work.of_rows(work.side))
    total = rows.combined(work, ones)
    errors = jnp.concatenate([dot(work.inverse, total) - ones, work.remainder(total)])
    return ~jnp.all(jnp.abs(errors) < (3e-4 if total.dtype == jnp.float32 else 1e-10))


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
        variables = jnp.arange(-len(rows.matrix), ones.size, dtype=jnp.int32)
        return cls(ones, lengths, ones, lengths, jnp.maximum(variables, -1))


class _Pass(NamedTuple):
    y: Array
    work: WorkingSet
    z: Array  # The next pass projects this.
    repeats: Array  # It is in the same norm, and gives the working set. Otherwise it is a repair.
    repairs: Array
    feasible: Array
    passes: Array


@jax.jit
def project(rows: Rows, warm: WorkingSet, z: Array, norm: Norm) -> tuple[Array, WorkingSet]:
    """The projection of z, or NaN if the rows admit no point, and its working set.

    Both working sets are those of the rows as they are scaled for the norm. If the first holds no
    row, its matrices are not read. For derivatives, see `as_projection`.
    """
    rows, warm, z, norm = lax.stop_gradient((rows, warm, z, norm))

    def attempt(last: _Pass) -> _Pass:
        scale, lengths = select(last.repeats, (norm.scale, norm.lengths), (norm.units, norm.spans))
        scaled = _Scaled.of(rows, scale, lengths, norm.variables)
        is_warm = last.repeats & jnp.any(last.work.held) & ~_drifted(scaled, last.work)
        work = select(is_warm, last.work, WorkingSet.empty(rows))
        y, work, tolerance, near = _solve(scaled, work, last.z / scale)
        # A distant z leaves errors of its own size. The bounds that are now held may take up the
        # distance. If not, any point between y and z has the same projection.
        is_coarse = tolerance > _NEARER * rounding(jnp.abs(y) + jnp.abs(near))
        share = jnp.where(is_coarse, 1, ratio(length(y), magnitude(near - y), 1))
        y, repairs = y * scale, last.repairs + (~last.repeats).astype(z.dtype)
        # Only the last pass may blame its input: that could hide an empty set.
        sizes = jnp.abs(y) + jnp.where(repairs == _PASSES - 1, eps(z) ** 0.5 * jnp.abs(last.z), 0)
        errors = norm.spans * rounding(sizes / norm.units)
        feasible = jnp.all(rows.violations(y) <= 2 * 4**repairs * errors)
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
