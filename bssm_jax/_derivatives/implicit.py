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

from bssm_jax._base.higher import with_rule
from bssm_jax._base.meshes import replicated
from bssm_jax._base.numerics import dot, length, norm, ratio, scatter_like
from bssm_jax._base.products import fast_on_cpu
from bssm_jax._base.pytree import T
from bssm_jax._derivatives.kkt import Conditions, Pattern, split
from bssm_jax._derivatives.system import Pushes, Solution, System
from bssm_jax._engine.task import Task
from bssm_jax.constraints.base import Linear
from bssm_jax.results import Result

NO_DERIVATIVE = (
    "`method=BSSM.nonsmooth()` gives no derivative here, as autodiff sees only one side of a kink. "
    "Write the kinks with `abs`, `maximum`, `max`, `norm` or `top_k` and use implicit derivatives, "
    "or wrap the data in `jax.lax.stop_gradient`."
)


def attach(task: Task, x0: Array, result: Result) -> Result:
    """Give `x`, `fun` and `multipliers` of a flat result their derivatives in the data."""
    result, data = lax.stop_gradient(result), Conditions(task.model, task.region)
    if task.scheme.is_nonsmooth:
        return _refused(data, result)
    x, y, fun = _solution(data, solution_of(result, x0), result.success)
    if (rows := task.model.rows) is not None:
        result = result._replace(multipliers=rows.split(y[: task.model.row_count]))
    return result._replace(x=x, fun=fun)


def solution_of(result: Any, x0: Array) -> Solution:
    """From a `FlatResult` and its start."""
    none = result.x[:0]
    kinks, mu = (none if a is None else a for a in (result.kinks, result.mu))
    rows = result.multipliers or () if result.rows is None else [result.rows]
    y = jnp.concatenate([*map(jnp.ravel, rows), kinks])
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
    outputs = x, y, _ = with_rule(_solution, *primals)  # Higher derivatives see x move.
    moving, changes, rebuild = perturbed(data, tangents[0])
    if not moving:
        return outputs, tuple(map(jnp.zeros_like, outputs))
    # The transpose of this mask keeps the NaN of a failed run out of the data's gradient.
    masked = [jnp.where(converged, change, 0) for change in changes]
    system = System.of(data, found._replace(x=x, y=y))
    u, at, sound = system.u, system.at, converged & system.sound

    def change_of(f: Callable[..., Array]) -> Array:
        return jax.jvp(lambda values: f(rebuild(values), u, at), (moving,), (masked,))[1]

    totals = [jnp.sum(change).real.astype(x.dtype) for change in changes]
    pairs = zip(totals, moving, strict=True)
    share = sum(ratio(total, _size(a).astype(x.dtype)) for total, a in pairs)
    pushes = _pushes(lax.stop_gradient(data), tangents[0], lax.stop_gradient(u), at)
    du = _solved(system, -change_of(Conditions.residual), share, sound, pushes)
    (dx, dy, _), dfun = split(du, at), change_of(Conditions.value)
    if data.region.constrained:
        carried = change_of(Conditions.carried)
        dfun += dot(data.slope(u, at), carried)
        dx = dx if data.active(at) is None else dx + carried  # The system has no held variables.
    both = _nan_unless(sound & system.settled, jnp.concatenate([dx, dy]), sum(totals))
    # The value's derivative is only as good as the multipliers. Without any it needs no product.
    dfun = _nan_unless(sound if u.size > x.size else converged, dfun, sum(totals))
    return outputs, (both[: x.size], both[x.size :], dfun)


def _pushes(data: Conditions, tangent: Conditions, u: Array, at: Pattern) -> Pushes:
    """The changes of F, as each array that has a tangent changes at random."""
    moving, _, rebuild = perturbed(data, tangent)

    def of_array(index: Array) -> Array:
        changes = [jnp.where(index == i, _random_change(a), 0) for i, a in enumerate(moving)]
        return jax.jvp(lambda values: rebuild(values).residual(u, at), (moving,), (changes,))[1]

    return Pushes(of_array, len(moving))


def _solved(system: System, b: Array, share: Any, sound: Array, pushes: Pushes) -> Array:
    """K⁺b, as a linear function that JAX can transpose and differentiate.

    One more unknown, which equals its side, carries in the share by which the data have changed.
    """

    def extended(K: Linear) -> Linear:
        return lambda v: jnp.concatenate([K(v[:-1]), v[-1:]])

    def solve(K: Linear, side: Array, pushes: Pushes | None = None) -> Array:
        b = jnp.where(sound, side[:-1], 0)
        du = fast_on_cpu(system.solve)(lambda v: K(jnp.pad(v, (0, 1)))[:-1], b, side[-1], pushes)
        return jnp.concatenate([jnp.where(jnp.any(b != 0), du, 0), side[-1:]])

    solves = solve, partial(solve, pushes=pushes)
    side = jnp.concatenate([b, share[None]])
    return lax.custom_linear_solve(extended(system.product), side, *solves, symmetric=True)[:-1]


def _size(a: Array) -> Array:
    return lax.stop_gradient(norm(jnp.where(jnp.isfinite(a), a, 0)))


def _random_change(a: Array) -> Array:
    """A random change of each entry, by about the size of a typical one.

    A symmetric matrix stays symmetric, since the function may rely on that.
    """
    size, whole = _size(a), replicated(a)
    count = jnp.maximum(jnp.asarray(a.size, size.dtype), 1)  # `jax.export` may leave it open.
    noise = scatter_like(jnp.zeros(a.size, size.dtype), a.size).reshape(a.shape)
    if a.ndim > 1 and a.shape[-1] == a.shape[-2]:
        noise = jnp.where(jnp.all(whole == whole.mT), noise + noise.mT, noise)
    typical = jnp.where(size > 0, size / jnp.sqrt(count), 1)
    return jnp.zeros_like(a) + (typical * noise).astype(a.dtype)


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


def _nan_unless(sound: Array, tangent: Array, trigger: Any) -> Array:
    """The tangent if it is sound, and otherwise NaN as a linear function of `trigger`.

    A plain product with NaN would turn a zero cotangent into NaN too, and then masking the
    failed runs out of a loss would not save its gradient.
    """
    return jnp.where(sound, tangent, 0) + lax.custom_linear_solve(
        lambda v: v,
        trigger * jnp.ones_like(tangent),
        solve=lambda _, b: jnp.where(sound, jnp.zeros_like(b), jnp.nan),
        transpose_solve=lambda _, b: jnp.where(sound | (b == 0), jnp.zeros_like(b), jnp.nan),
    )
