"""Matrix-free least-norm solutions of symmetric systems that may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, magnitude, ratio

MatVec = Callable[[Array], Array]


class _Krylov(NamedTuple):
    x: Array
    r: Array  # the residual
    p: Array  # the direction
    rr: Array  # the square of r, or for the normal equations of A r
    largest: Array  # of the curvatures met: an estimate of ‖A‖
    going: Array
    solved: Array
    k: Array


def _conjugate_gradients(A: MatVec, b: Array, cutoff: Array, budget: int) -> _Krylov:
    """Gives up, unsolved, at a direction of negative curvature or one in the null space."""

    def step(s: _Krylov) -> _Krylov:
        Ap = A(s.p)
        pAp, pp = dot(s.p, Ap), dot(s.p, s.p)
        largest = jnp.maximum(s.largest, pAp / pp)
        regular = pAp > cutoff * largest * pp
        alpha = s.rr / pAp
        r = s.r - alpha * Ap
        rr = dot(r, r)
        solved = regular & (rr <= cutoff**2)
        going = regular & ~solved & (s.k < budget)
        return _Krylov(
            s.x + alpha * s.p, r, r + rr / s.rr * s.p, rr, largest, going, solved, s.k + 1
        )

    rr = dot(b, b)
    start = _Krylov(jnp.zeros_like(b), b, b, rr, jnp.ones_like(rr), rr > 0, rr == 0, jnp.int32(0))
    return lax.while_loop(lambda s: s.going, step, start)


def _normal_equations(A: MatVec, b: Array, first: _Krylov, cutoff: Array, budget: int) -> _Krylov:
    """CGLS. Its iterates stay in the range of A, and it stops once r is in the null space."""

    def step(s: _Krylov) -> _Krylov:
        Ap = A(s.p)
        alpha = ratio(s.rr, dot(Ap, Ap))
        r = s.r - alpha * Ap
        Ar = A(r)
        rr, residual = dot(Ar, Ar), dot(r, r)
        solved = (residual <= cutoff**2) | (rr <= (cutoff * s.largest) ** 2 * residual)
        going = ~solved & (s.k < budget) & jnp.isfinite(rr)
        p = Ar + ratio(rr, s.rr) * s.p
        return _Krylov(s.x + alpha * s.p, r, p, rr, s.largest, going, solved, s.k + 1)

    zeros, needed = jnp.zeros_like(b), ~first.solved
    start = _Krylov(zeros, b, zeros, zeros[0], first.largest, needed, first.solved, jnp.int32(0))
    return lax.while_loop(lambda s: s.going, step, start)


def least_norm(A: MatVec, b: Array, cutoff: Array) -> Array:
    """A⁺b, for a symmetric A of norm about 1, or NaN if the iteration does not converge.

    Eigenvalues below `cutoff`·‖A‖ count as zero, as does a residual below `cutoff`·‖b‖.
    Conjugate gradients settle the usual case.
    The slower normal equations take over when b reaches into the null space.
    """
    size = magnitude(b)
    unit = b / jnp.where(size > 0, size, 1)
    budget = min(20 * b.size + 200, 100_000)
    first = _conjugate_gradients(A, unit, cutoff, budget)
    second = _normal_equations(A, unit, first, cutoff, 5 * budget)
    return size * jnp.where(first.solved, first.x, jnp.where(second.solved, second.x, jnp.nan))
