"""The linear system K du = b of a derivative, where K is the Jacobian of the conditions.

The held variables are left out, the rest are scaled, and the region's equations are eliminated.
So a stiff direction, held or free, does not make the others look flat.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.meshes import linearize
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._derivatives import apexes, linear, polish, scales
from bssm_jax._derivatives.equations import Equations
from bssm_jax._derivatives.kkt import Conditions, Pattern
from bssm_jax.constraints.base import Face, Linear

_STATIONARY = 0.03  # With a larger relative residual, something that is not known holds x.
_ROUNDINGS = 256


class Solution(NamedTuple):
    """What a run has found. Only x and y have derivatives."""

    x: Array
    y: Array
    mu: Array
    working_set: Face
    fun: Array
    start: Array  # This is ‖x0‖, the only size that a minimiser at zero has.


class Pushes(NamedTuple):
    """`of_array(i)` is the change in F as the ith of so many arrays of data changes at random."""

    of_array: Callable[[Array], Array]
    total: int


class System(NamedTuple):
    u: Array
    at: Pattern
    product: Linear  # This is K, and it has derivatives of its own.
    scales: Array  # They are 0 for what is held, and leave out the multipliers of the equations.
    equations: Equations
    size: Array  # This is the length of u when it is scaled.
    error: Array  # This is the length of F(u) beside that.
    sound: Array  # The conditions hold, and the equations are independent.
    settled: Array  # It is known which rows and kinks are active.

    @classmethod
    def of(cls, data: Conditions, solution: Solution) -> "System":
        fixed, known = lax.stop_gradient((data, solution))
        at, primal = _survey(fixed, known)
        settled = jnp.array(True)
        if data.model.size and fixed.active(at) is not None:
            x, y, settled = polish.polished(fixed, at, primal)
            solution = solution._replace(x=x + (solution.x - known.x), y=y + (solution.y - known.y))
            at = at._replace(y=y)
        u, at, equations = _unknowns(data, solution, at, primal)
        residual, K = linearize(lambda u: data.residual(u, at), u)
        if at.offsets is not None:  # A move off an apex is no error of the solution.
            residual = data.residual(u, at._replace(nudges=None, offsets=None))
        count = u.size - len(equations.r)
        # JAX cannot differentiate a linear solve if only its solver's constants have tangents.
        every = lax.stop_gradient(_with_multipliers(fixed, at, _leading(K, u.size), primal, count))
        unknowns, residual = (lax.stop_gradient(a[:count]) for a in (u, residual))
        size = jnp.maximum(magnitude(ratio(unknowns, every)), ratio(known.start, jnp.max(primal)))
        left = magnitude(every * residual)
        # At x = 0, only φ says how large the rounding of the gradient may be.
        allowed = _STATIONARY * size + _ROUNDINGS * eps(size) * jnp.sqrt(jnp.abs(known.fun))
        sound = (left <= allowed) & equations.independent
        return cls(u, at, K, every, equations, size, ratio(left, size), sound, settled)

    def scaled(self, K: Linear) -> Linear:
        within = _leading(K, self.u.size)
        return lambda v: self.scales * within(self.scales * v)

    def matrix(self, K: Linear) -> linear.Matrix:
        """K on the face, and the identity across it."""

        def product(v: Array) -> Array:
            along = self.equations.along(v)
            return self.equations.along(self.scaled(K)(along) + along - v) + (v - along)

        primal = jnp.arange(self.scales.size) < self.at.x.size
        reduced = product if len(self.equations.r) else self.scaled(K)
        return linear.Matrix(reduced, primal, self.scales, self.error)

    def solve(self, K: Linear, b: Array, change: Array, pushes: Pushes | None = None) -> Array:
        """K⁺b, or NaN. The data that gave b have changed by about this share.

        A cotangent may have a part along a flat direction, if no change of the data pushes x that
        way. Each array of them is tried alone, since one that pushes hard would hide the others.
        """
        unit = jnp.max(jnp.abs(b))
        force, offsets = jnp.split(ratio(b, unit, b), [self.scales.size])
        force, terms = self.scales * force, ratio(jnp.abs(change), unit) * self.size
        A, scaled = self.matrix(K), self.scaled(K)

        def harmless(left: Array) -> Array:
            assert pushes is not None

            def include(index: Array, worst: Array) -> Array:
                pushed = self.scales * pushes.of_array(index)[: left.size]
                along = jnp.abs(dot(left, pushed))
                return jnp.maximum(worst, ratio(along, magnitude(pushed), along))

            of_multipliers = length(jnp.where(A.primal, 0, left))
            worst = lax.fori_loop(jnp.int32(0), jnp.int32(pushes.total), include, of_multipliers)
            return worst <= jnp.sqrt(A.cutoff) * length(left)

        check = None if pushes is None else harmless
        if not offsets.size:
            return unit * (self.scales * linear.solve(A, force, terms, check))
        v = self.equations.reaching(offsets, force)
        rest = force - scaled(v)
        v += self.equations.along(
            linear.solve(A, self.equations.along(rest), terms + magnitude(rest), check)
        )
        nu = self.equations.multipliers(force - scaled(v))
        return unit * jnp.concatenate([self.scales * v, nu])


def _leading(K: Linear, size: int) -> Linear:
    """The leading block of K that fits the vector which it is given."""
    return lambda v: K(jnp.pad(v, (0, size - v.size)))[: v.size]


def _survey(data: Conditions, solution: Solution) -> tuple[Pattern, Array]:
    """The pattern of a solution, and the scales of its variables, which are 0 where it is held."""
    x, y = solution.x, solution.y
    at = Pattern(x, y, solution.mu, solution.working_set, x, jnp.ones_like(solution.fun))
    at = apexes.without_weightless_kinks(data.model, at)
    gradient, H = linearize(lambda x: data.gradients(x, y, at)[0], x)
    at, size = at._replace(gradient=gradient), jnp.maximum(length(x), solution.start)
    if (active := data.active(at)) is None:
        at = at._replace(step=scales.proximal_step(H, gradient, size))
        free, extra, nu = jnp.ones(x.shape, bool), None, -gradient
    else:
        free, nu = active.free, jnp.zeros_like(active.offsets)
        slopes = jnp.where(free, gradient, 0)
        extra = scales.of_equations(active.normals, x, slopes) if nu.size else None
    residual, K = linearize(lambda x: data.residual(jnp.concatenate([x, y, nu]), at)[: x.size], x)
    found, seen = scales.equilibrated(K if extra is None else lambda v: K(v) + extra * v, x)
    # A variable that has a slope and no curvature is not at rest, and its scale must show that.
    flat = jnp.sqrt(ratio(jnp.where(size > 0, size, 1), jnp.abs(residual[: x.size]), found**2))
    return at, jnp.where(free, jnp.where(seen, found, flat), 0)


def _unknowns(
    data: Conditions, solution: Solution, at: Pattern, primal: Array
) -> tuple[Array, Pattern, Equations]:
    """u, in which ν is the function of x, y and the data that it is at every solution."""
    x, y, active = solution.x, solution.y, data.active(at)
    equations = Equations.of(x[None][:0] if active is None else active.normals, primal)
    if active is None:
        nu = -data.gradients(x, y, at)[0]
    elif active.offsets.size:
        force = jnp.where(active.free, data.on_face(x, y, at)[1], 0)
        nu = equations.multipliers(-primal * force)
        at = at._replace(gradient=lax.stop_gradient(at.gradient + dot(nu, active.normals)))
    else:
        nu = x[:0]
    return jnp.concatenate([x, y, nu]), at, lax.stop_gradient(equations)


def _with_multipliers(data: Conditions, at: Pattern, K: Linear, primal: Array, count: int) -> Array:
    """The scales of x, and after them those of the multipliers that are not eliminated."""
    n, rows = primal.size, data.model.row_count
    if count == n:
        return primal
    curved = jnp.arange(count) >= n + rows
    curved = curved.at[n : n + rows].set(data.in_cones) if data.in_cones is not False else curved
    dual = scales.of_multipliers(K, jnp.pad(primal, (0, count - n)), curved)
    of_rows, others = dual[n : n + rows], dual[n + rows :]
    # A row that only held variables enter must still be kept.
    of_rows = jnp.where(of_rows > 0, of_rows, lax.rsqrt(at.mu[:rows]))
    return jnp.concatenate([primal, jnp.where(data.active_rows(at), of_rows, 0), others])
