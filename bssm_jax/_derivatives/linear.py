"""Matrix-free solutions of symmetric systems that may be indefinite or singular, with a check.

The matrix A has rows of a size of about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio, scatter_like
from bssm_jax.constraints.base import Linear

_PASSES = 4  # Each pass of refinement gains some six digits on the entries that still fail.
_FLAT = 10  # An eigenvalue counts as zero below so many times the error of the matrix.
_MOST_NOISE = 1e-4


class Levels(NamedTuple):
    """Relative errors, in the scaled norm."""

    rounding: float  # No eigenvalue under this can be told from zero.
    wanted: float  # The iteration aims for this error in x.
    accepted: float  # An answer that may have a larger one fails.


def levels(like: Array) -> Levels:
    single = like.dtype == jnp.float32
    return Levels(16 * eps(like), 1e-4, 1e-2) if single else Levels(1e-11, 1e-8, 1e-4)


class Matrix(NamedTuple):
    product: Linear
    primal: Array  # This marks the entries of x. The others are multipliers.
    scales: Array  # The user's variables are the unknowns times these.
    error: Array  # The point at which A was taken has this relative error.

    @property
    def noise(self) -> Array:
        return jnp.clip(self.error, levels(self.error).rounding / _FLAT, _MOST_NOISE)

    @property
    def cutoff(self) -> Array:
        """A symmetry's eigenvalue is as far from zero as x is from the exact solution."""
        return _FLAT * self.noise

    def primal_length(self, v: Array) -> Array:
        return length(jnp.where(self.primal, v, 0))


def _budget(b: Array) -> int:
    return min(20 * b.size + 200, 100_000)


class _Minres(NamedTuple):
    v: Array
    lanczos: tuple[Array, Array]  # These are the last two vectors of the basis.
    beta: Array
    directions: tuple[Array, Array]  # A maps each to a unit vector.
    rotations: tuple[Array, Array, Array, Array]  # These are the cosine and sine of the last two.
    residual: Array  # This is its length, with a sign.
    gain: Array  # A⁻¹ has been seen to turn a unit vector into so long a step of x.
    flat: Array
    solved: Array
    k: Array


def _minres(A: Matrix, b: Array) -> _Minres:
    """Paige and Saunders's method, for ‖b‖ = 1 or 0. It stops short of a flat direction.

    Multipliers that are not unique make the directions long, but not their part in x.
    """
    level = levels(b)
    # There is no use in solving more exactly than x is known.
    wanted = jnp.clip(A.cutoff, level.wanted, level.accepted / _FLAT)

    def step(s: _Minres) -> _Minres:
        (old, q), (older, last), (c0, s0, c1, s1) = s.lanczos, s.directions, s.rotations
        Aq = A.product(q) - s.beta * old
        alpha = dot(q, Aq)
        Aq -= alpha * q
        beta = length(Aq)
        # The last two rotations, and then a new one, make the tridiagonal matrix triangular.
        above, diagonal = c1 * c0 * s.beta + s1 * alpha, c1 * alpha - s1 * c0 * s.beta
        pivot = jnp.sqrt(diagonal**2 + beta**2)
        cosine, sine = diagonal / pivot, beta / pivot
        w = (q - above * last - s0 * s.beta * older) / pivot
        gain = jnp.maximum(s.gain, A.primal_length(w))
        flat = ~((gain * A.cutoff < 1) & (length(w) * level.rounding < 1))
        v, residual = jnp.where(flat, s.v, s.v + cosine * s.residual * w), -sine * s.residual
        enough = wanted * (1 + A.primal_length(v)) / gain
        solved = jnp.abs(residual) <= jnp.clip(enough, eps(b), A.cutoff)
        lanczos, rotations = (q, ratio(Aq, beta)), (c1, s1, cosine, sine)
        return _Minres(
            v, lanczos, beta, (last, w), rotations, residual, gain, flat, solved, s.k + 1
        )

    zeros, size = jnp.zeros_like(b), length(b)
    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    first = (zeros, b), zero, (zeros, zeros), (one, zero, one, zero), size, one
    start = _Minres(zeros, *first, jnp.isnan(size), size == 0, jnp.int32(0))
    return lax.while_loop(lambda s: ~s.flat & ~s.solved & (s.k < _budget(b)), step, start)


class _Refined(NamedTuple):
    v: Array
    rest: Array  # The next pass solves for this part of the residual.
    gain: Array
    flat: Array
    right: Array
    going: Array
    passes: Array


def _floors(A: Matrix, v: Array) -> Array:
    """For each entry, the size beside which it is small: when scaled, as a step and as a force."""
    size, scales = jnp.abs(v), jnp.where(A.primal, A.scales, 0)
    as_step = ratio(jnp.max(size * scales), scales, jnp.inf)
    as_force = jnp.max(ratio(size, scales)) * scales
    floors = jnp.minimum(as_step, jnp.where(as_force > 0, as_force, jnp.inf))
    return jnp.minimum(jnp.where(floors > 0, floors, jnp.inf), jnp.max(size))


def _is_met(A: Matrix, b: Array, v: Array, r: Array, is_strict: Array) -> Array:
    """For each entry of the residual r, whether it is small.

    The row of a multiplier holds x, so a strict test judges it by the variables in it. That cannot
    be met where those do not move at all, and otherwise it is judged by the largest unknown.
    """
    level, floors = levels(b), _floors(A, v)
    met = jnp.abs(r) <= level.accepted * (jnp.abs(b) + jnp.where(is_strict & ~A.primal, 0, floors))
    # An entry is also met beside its own terms, which take another product to size.
    sizes = jnp.maximum(jnp.abs(v), jnp.where(A.primal, floors, 0))
    terms = lax.cond(jnp.all(met), jnp.zeros_like, A.product, sizes * scatter_like(v))
    is_still = jnp.maximum(A.primal_length(v), length(r)) <= level.rounding * length(v)
    return met | (jnp.abs(r) <= level.accepted * jnp.abs(terms)) | (is_still & ~is_strict)


def _refined(A: Matrix, b: Array, negligible: Array) -> _Refined:
    """MINRES and iterative refinement, until each entry of the true residual is small."""
    accepted = levels(b).accepted

    def refine(s: _Refined) -> _Refined:
        size, is_first = magnitude(s.rest), s.passes == 1
        found = _minres(A, ratio(s.rest, size, s.rest))
        # A correction that has met a flat direction may have gone far along it.
        v = jnp.where(found.flat & ~is_first, s.v, s.v + size * found.v)
        r, gain = b - A.product(v), jnp.maximum(s.gain, found.gain)
        met = _is_met(A, b, v, r, is_first & found.solved)
        precise = length(r) * gain <= accepted * (length(b) + A.primal_length(v))
        right = jnp.where(found.flat, length(r) <= negligible, precise & jnp.all(met))
        going = ~right & ~found.flat & found.solved & (s.passes < _PASSES)
        # The rounding of the large entries would hide the errors of the small ones again.
        rest = jnp.where(met & precise, 0, r)
        return _Refined(v, rest, gain, found.flat, right, going, s.passes + 1)

    no, zeros = jnp.array(False), jnp.zeros_like(b)
    start = _Refined(zeros, b, zeros[0], no, jnp.all(b == 0), jnp.any(b != 0), jnp.int32(1))
    return lax.while_loop(lambda s: s.going, refine, start)


class _Cgls(NamedTuple):
    v: Array
    r: Array
    p: Array
    square: Array  # This is ‖A r‖².
    solved: Array
    k: Array


def _least_squares(A: Matrix, b: Array, negligible: Array, go: Array) -> _Cgls:
    """CGLS. Its iterates stay in the range of A, and it stops once r is in the null space."""

    def step(s: _Cgls) -> _Cgls:
        Ap = A.product(s.p)
        alpha = ratio(s.square, dot(Ap, Ap))
        r = s.r - alpha * Ap
        Ar = A.product(r)
        square, left = dot(Ar, Ar), length(r)
        solved = (left <= negligible) | (square <= (A.cutoff * left) ** 2)
        return _Cgls(
            s.v + alpha * s.p, r, Ar + ratio(square, s.square) * s.p, square, solved, s.k + 1
        )

    def going(s: _Cgls) -> Array:
        return go & ~s.solved & jnp.isfinite(s.square) & (s.k < 5 * _budget(b))

    zeros = jnp.zeros_like(b)
    return lax.while_loop(going, step, _Cgls(zeros, b, zeros, zeros[0], go & False, jnp.int32(0)))


def roughly(A: Matrix, b: Array) -> Array:
    """A⁻¹b, with no check."""
    size = magnitude(b)
    return size * _minres(A, ratio(b, size)).v


def solve(
    A: Matrix, b: Array, terms: Array, harmless: Callable[[Array], Array] | None = None
) -> Array:
    """A⁺b, or NaN if the answer fails its check. b is a sum of `terms` of that length.

    A singular A must leave no more of b than its error, or else a part that is `harmless`.
    """
    size = magnitude(b)
    b = ratio(b, size, b)
    negligible = A.cutoff + A.noise * ratio(terms, size)
    first = _refined(A, b, negligible)
    second = _least_squares(A, b, negligible, first.flat & ~first.right)
    right = length(second.r) <= negligible
    if harmless is not None:
        right |= lax.cond(second.solved & ~right, harmless, lambda _: jnp.array(False), second.r)
    return size * jnp.where(
        first.right, first.v, jnp.where(second.solved & right, second.v, jnp.nan)
    )
