"""Implicit derivatives of a solution, from the conditions F(u) = 0 that it keeps.

A change of the data changes F by q, and then K du = −q for the Jacobian K of F. At a local
minimiser h has no kink, so K exists there. The value of φ needs no such system, by the envelope
theorem.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bssm_jax._base.numerics import length, norm, ratio, scatter_like
from bssm_jax._base.pytree import T
from bssm_jax._derivatives.kkt import Conditions
from bssm_jax._derivatives.system import Solution, System
from bssm_jax._engine.task import Task
from bssm_jax.results import Result

_NUDGE = 0.01  # A symmetry holds for any data, so a probe may change them by this large a share.

NO_DERIVATIVE = (
    "`method=BSSM.nonsmooth()` gives no derivative here, as autodiff sees only one side of a kink. "
    "Write the kinks with `abs`, `maximum`, `max`, `norm` or `top_k` and use implicit derivatives, "
    "or wrap the data in `jax.lax.stop_gradient`."
)


def attach(task: Task, x0: Array, result: Result) -> Result:
    """Give `x`, `fun` and `multipliers` of a flat result their derivatives in the data."""
    result, data = lax.stop_gradient(result), Conditions(task.model, task.region)
    if not task.scheme.has_derivative:
        return _refused(data, result)
    x, y, fun = _solution(data, solution_of(result, x0), result.success)
    if (rows := task.model.rows) is not None:
        result = result._replace(multipliers=rows.split(y[: task.model.row_count]))
    return result._replace(x=x, fun=fun)


def solution_of(result: Any, x0: Array) -> Solution:
    """From a `FlatResult` and its start."""
    none = result.x[:0]
    kinks, mu = (none if a is None else a for a in (result.kinks, result.mu))
    y = jnp.concatenate([*map(jnp.ravel, result.multipliers or ()), kinks])
    start = jnp.nan_to_num(length(lax.stop_gradient(x0)))
    return Solution(result.x, y, mu, result.working_set, result.fun, start)


@jax.custom_jvp
def _refused(data: Any, result: Result) -> Result:
    return result


@partial(_refused.defjvp, symbolic_zeros=True)
def _refused_jvp(primals: Any, tangents: Any) -> Any:
    raise TypeError(NO_DERIVATIVE)


@jax.custom_jvp
def _solution(data: Conditions, found: Solution, converged: Array) -> tuple[Array, Array, Array]:
    return found.x, found.y, found.fun


@partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: Any, tangents: Any) -> Any:
    data, found, converged = primals
    outputs = x, y, _ = _solution(*primals)  # so that higher derivatives see x move
    moving, changes, rebuild = perturbed(data, tangents[0])
    if not moving:
        return outputs, tuple(map(jnp.zeros_like, outputs))
    # The transpose of this mask keeps the NaN of a failed run out of the data's gradient.
    masked = [jnp.where(converged, change, 0) for change in changes]
    system = System.of(data, found._replace(x=x, y=y))
    u, at, sound = system.u, system.at, converged & system.stationary

    def change_of(f: Callable[..., Array]) -> Array:
        return jax.jvp(lambda values: f(rebuild(values), u, at), (moving,), (masked,))[1]

    def response() -> Array:
        def residual(share: Array) -> Array:
            return rebuild([_nudged(a, share) for a in moving]).residual(u, at)

        return jnp.subtract(*lax.map(residual, jnp.array([_NUDGE, 0], x.dtype)))

    def solve(K: Any, pair: tuple[Array, Array], **options: Any) -> tuple[Array, Array]:
        b, share = jnp.where(sound, pair[0], 0), pair[1]
        du = system.solve(lambda v: K((v, jnp.zeros_like(share)))[0], b, share, **options)
        return jnp.where(jnp.any(b != 0), du, 0), share

    # The second unknown only tells the solve how large the terms of the first one's side are.
    totals = [jnp.sum(change).real.astype(x.dtype) for change in changes]
    share = sum(
        ratio(total, _size(a).astype(x.dtype)) for total, a in zip(totals, moving, strict=True)
    )
    du, _ = lax.custom_linear_solve(
        lambda pair: (system.product(pair[0]), pair[1]),
        (-change_of(Conditions.residual), share),
        solve,
        partial(solve, response=response),
        symmetric=True,
    )
    du = jnp.concatenate(
        [du[: x.size] + change_of(Conditions.carried), du[x.size : x.size + y.size]]
    )
    du = jnp.where(sound, du, 0) + _nan_unless(sound, sum(totals) * jnp.ones_like(du))
    dfun = jnp.where(converged, change_of(Conditions.value), 0)
    return outputs, (du[: x.size], du[x.size :], dfun + _nan_unless(converged, sum(totals)))


def _size(a: Array) -> Array:
    return lax.stop_gradient(norm(jnp.where(jnp.isfinite(a), a, 0)))


def _nudged(a: Array, share: Array) -> Array:
    """An array with each entry changed at random, by about this share of a typical one."""
    size = _size(a) / max(a.size, 1) ** 0.5
    noise = share * scatter_like(jnp.zeros(a.size, share.dtype), a.size).reshape(a.shape)
    return a + (jnp.where(size > 0, size, 1) * noise.astype(size.dtype)).astype(a.dtype)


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
