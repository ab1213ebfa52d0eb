"""Implicit derivatives of a solution, from its fixed-point equation x = P(x − γ∇φ(x)).

Let D be the Jacobian of the projection P, which is symmetric, and H the Hessian of φ. A change
of the data moves the projection by p and the gradient by q. Then dx = D v + p, where

    (D − D² + γ D H D) v = D (p − γ H p − γ q).

On a polyhedron D projects on the active face and D − D² vanishes. Without constraints D = I.
At a local minimiser h has no kink, so H exists there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio, scatter_like
from bssm_jax._derivatives.linear import least_norm
from bssm_jax._objective.objective import Objective
from bssm_jax.constraints.base import Region
from bssm_jax.results import Result

Data = tuple[Objective, Region]


def attach(objective: Objective, region: Region, x0: Array, result: Result) -> Result:
    """Give `x` and `fun` of a flat result their derivatives with respect to the data."""
    result = lax.stop_gradient(result)
    size = jnp.fmax(length(result.x), length(lax.stop_gradient(x0)))
    x, fun = _solution((objective, region), result.x, result.fun, result.success, size)
    return result._replace(x=x, fun=fun)


@jax.custom_jvp
def _solution(
    data: Data, x: Array, fun: Array, converged: Array, size: Array
) -> tuple[Array, Array]:
    return x, fun


@partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    data, _, _, converged, size = primals
    x, fun = _solution(*primals)  # so that higher derivatives see x move
    moving, changes, rebuild = _perturbed(data, tangents[0])
    if not moving:
        return (x, fun), (jnp.zeros_like(x), jnp.zeros_like(fun))
    objective, region = data
    # The transpose of this mask keeps the NaN of a failed run out of the data's gradient.
    masked = [jnp.where(converged, change, 0) for change in changes]

    def change_of(f: Callable[[Objective, Region], Array]) -> Array:
        return jax.jvp(lambda values: f(*rebuild(values)), (moving,), (masked,))[1]

    gradient, H = jax.linearize(lambda x: objective.evaluate(x).gradient, x)
    gamma = lax.stop_gradient(_inverse_curvature(H, gradient, size))
    z, face = x - gamma * gradient, region.no_face(x)
    projected, D = jax.linearize(lambda z: region.proximal(z, face, gamma)[0], z)

    def matvec(v: Array) -> Array:
        Dv = D(v)
        product = gamma * H(Dv)
        return D(product if region.polyhedral else product + v - Dv)

    q = change_of(lambda objective, _: objective.evaluate(x).gradient)
    dfun = change_of(lambda objective, _: objective.value(x))
    if region.constrained:
        p = change_of(lambda _, region: region.proximal(z, face, gamma)[0])
        b, dfun = D(p - gamma * (H(p) + q)), dfun + dot(gradient, p)
    else:
        p, b = jnp.zeros_like(x), -gamma * q
    if region.penalised:
        dfun += change_of(lambda _, region: region.penalty(x))
        dfun += jax.jvp(region.penalty, (x,), (p,))[1]

    # A symmetry's eigenvalue is as far from zero as x is from the exact solution. Nor is there any
    # use in solving more exactly than that.
    error = ratio(length(lax.stop_gradient(x - projected)), size)
    cutoff = jnp.clip(10 * error, 16 * eps(x) if x.dtype == jnp.float32 else 1e-11, 1e-3)
    v = lax.custom_linear_solve(
        matvec, b, lambda A, b: least_norm(A, jnp.where(converged, b, 0), cutoff), symmetric=True
    )
    trigger = sum(jnp.sum(change).astype(x.dtype) for change in changes)
    dx = jnp.where(converged, D(v) + p, 0) + _nan_unless(converged, trigger * jnp.ones_like(x))
    return (x, fun), (dx, jnp.where(converged, dfun, 0) + _nan_unless(converged, trigger))


def _perturbed(data: Data, tangent: Data) -> tuple[list[Array], list[Array], Callable[..., Data]]:
    """The leaves of the data that have a tangent, those tangents, and a way to swap the leaves."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(data)
    tangents = treedef.flatten_up_to(tangent)
    places = [
        i
        for i, t in enumerate(tangents)
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    ]

    def rebuild(values: list[Array]) -> Data:
        swapped = dict(zip(places, values, strict=True))
        return treedef.unflatten(swapped.get(i, leaf) for i, leaf in enumerate(leaves))

    return [leaves[i] for i in places], [tangents[i] for i in places], rebuild


def _inverse_curvature(H: Callable[[Array], Array], gradient: Array, size: Array) -> Array:
    """About 1/‖H‖, but not so large that the gradient step outgrows x."""
    v = scatter_like(gradient)
    curvature = magnitude(H(v)) / length(v)
    return ratio(1, jnp.maximum(curvature, magnitude(gradient) / jnp.where(size > 0, size, 1)), 1)


def _nan_unless(converged: Array, trigger: Any) -> Array:
    """A linear function of `trigger` that is 0 for a run that converged and NaN for any other.

    A plain product with NaN would turn a zero cotangent into NaN too, and then masking the
    failed runs out of a loss would not save its gradient.
    """
    return lax.custom_linear_solve(
        lambda v: v,
        trigger,
        solve=lambda _, b: jnp.where(converged, jnp.zeros_like(b), jnp.nan),
        transpose_solve=lambda _, b: jnp.where(converged | (b == 0), jnp.zeros_like(b), jnp.nan),
    )
