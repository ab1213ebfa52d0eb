"""Implicit derivatives of a solution, from its fixed-point equation x = P(x − γ∇φ(x)).

Let D be the Jacobian of the projection P, which is symmetric, and H the Hessian of φ. A change
of the data moves the projection by p and the gradient by q. Then dx = D v + p, where

    (D − D² + γ D H D) v = D (p − γ H p − γ q).

On a polyhedron D projects on the active face and D − D² vanishes. Without constraints D = I.
At a local minimiser h has no kink, so H exists there. With `Nonlinear` constraints or convex
kinks, the same holds for the Lagrangian as a function of x and the multipliers, which are the KKT
conditions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bssm_jax._base.meshes import linearize
from bssm_jax._base.numerics import dot, eps, length, ratio
from bssm_jax._base.pytree import T
from bssm_jax._derivatives.kkt import Plain, Saddle
from bssm_jax._derivatives.linear import least_norm
from bssm_jax._engine.task import Task
from bssm_jax.results import Result

NO_DERIVATIVE = (
    "`method=BSSM.nonsmooth()` gives no derivative here, as autodiff sees only one side of a kink. "
    "Write the kinks with `abs`, `maximum`, `max`, `norm` or `top_k` and use implicit derivatives, "
    "or wrap the data in `jax.lax.stop_gradient`."
)


def attach(task: Task, x0: Array, result: Result) -> Result:
    """Give `x`, `fun` and `multipliers` of a flat result their derivatives in the data."""
    result = lax.stop_gradient(result)
    size = jnp.fmax(length(result.x), length(lax.stop_gradient(x0)))
    data, x = Plain(task.objective, task.region), result.x
    if task.scheme.is_nonsmooth:
        return _refused((data, task.model.rows), result)
    if not task.has_multipliers:
        x, fun = _solution(data, x, result.fun, result.success, size)
        return result._replace(x=x, fun=fun)
    kink_multipliers, mu = getattr(result, "kinks", None) or (x[:0], x[:0])
    both = jnp.concatenate([x, *map(jnp.ravel, result.multipliers or ()), kink_multipliers])
    data = Saddle(task.objective, task.region, task.model.rows, mu)
    both, fun = _solution(data, both, result.fun, result.success, size)
    if task.model.rows is not None:
        row_multipliers = both[x.size : x.size + task.model.row_count]
        result = result._replace(multipliers=task.model.rows.split(row_multipliers))
    return result._replace(x=both[: x.size], fun=fun)


@jax.custom_jvp
def _refused(data: Any, result: Result) -> Result:
    return result


@partial(_refused.defjvp, symbolic_zeros=True)
def _refused_jvp(primals: Any, tangents: Any) -> Any:
    raise TypeError(NO_DERIVATIVE)


@jax.custom_jvp
def _solution(
    data: Plain, x: Array, fun: Array, converged: Array, size: Array
) -> tuple[Array, Array]:
    return x, fun


@partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    data, _, _, converged, size = primals
    x, fun = _solution(*primals)  # so that higher derivatives see x move
    moving, changes, rebuild = perturbed(data, tangents[0])
    if not moving:
        return (x, fun), (jnp.zeros_like(x), jnp.zeros_like(fun))
    # The transpose of this mask keeps the NaN of a failed run out of the data's gradient.
    masked = [jnp.where(converged, change, 0) for change in changes]
    at, region = lax.stop_gradient(x), data.region

    def change_of(f: Callable[[Plain], Array]) -> Array:
        return jax.jvp(lambda values: f(rebuild(values)), (moving,), (masked,))[1]

    gradient, curved = linearize(lambda x: data.gradient(x, at), x)
    gamma, units = lax.stop_gradient(data.balance(curved, gradient, at, size))
    z = x - gamma * units**2 * gradient
    projected, D = linearize(lambda z: data.proximal(z, gamma), z)

    def matvec(v: Array) -> Array:
        Dv = D(v)
        product = gamma * units * curved(units * Dv)
        return D(product if region.polyhedral else product + v - Dv)

    q = change_of(lambda data: data.gradient(x, at))
    dfun = change_of(lambda data: data.value(x, at))
    if region.constrained:
        p = change_of(lambda data: data.proximal(z, gamma))
        b, dfun = D(p - gamma * units * (curved(p) + q)), dfun + dot(gradient, p)
    else:
        p, b = jnp.zeros_like(x), -gamma * units * q
    if region.penalised:
        dfun += change_of(lambda data: data.penalty(x)) + jax.jvp(data.penalty, (x,), (p,))[1]

    # A symmetry's eigenvalue is as far from zero as x is from the exact solution. Nor is there any
    # use in solving more exactly than that.
    error = ratio(length(lax.stop_gradient(x - projected) / units), size)
    cutoff = jnp.clip(10 * error, 16 * eps(x) if x.dtype == jnp.float32 else 1e-11, 1e-3)
    v = lax.custom_linear_solve(
        matvec, b, lambda A, b: least_norm(A, jnp.where(converged, b, 0), cutoff), symmetric=True
    )
    trigger = sum(jnp.sum(change).real.astype(x.dtype) for change in changes)
    dx = jnp.where(converged, units * D(v) + p, 0) + _nan_unless(
        converged, trigger * jnp.ones_like(x)
    )
    return (x, fun), (dx, jnp.where(converged, dfun, 0) + _nan_unless(converged, trigger))


def perturbed(data: T, tangent: T) -> tuple[list[Array], list[Array], Callable[..., T]]:
    """The leaves of the data that have a tangent, those tangents, and a way to swap the leaves."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(data)
    tangents = treedef.flatten_up_to(tangent)
    places = [
        i
        for i, t in enumerate(tangents)
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    ]

    def rebuild(values: list[Array]) -> T:
        swapped = dict(zip(places, values, strict=True))
        return treedef.unflatten(swapped.get(i, leaf) for i, leaf in enumerate(leaves))

    return [leaves[i] for i in places], [tangents[i] for i in places], rebuild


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
