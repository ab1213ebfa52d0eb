"""The tests by which `check` says whether the derivative of a solution can be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._api import switches
from bssm_jax._api.request import Request
from bssm_jax._base import lifetimes
from bssm_jax._base.forward import row_sizes
from bssm_jax._base.numerics import dot, eps, length, ratio, scatter_like
from bssm_jax._base.pytree import Layout, Packed, PyTree, select
from bssm_jax._derivatives import implicit, solve
from bssm_jax._derivatives.kkt import Conditions
from bssm_jax._derivatives.linear import levels
from bssm_jax._derivatives.system import System

ADVICE = {
    "no solution": (
        "The run from x did not converge, so it has no derivative.",
        "Pass the x of a run that succeeded, and see `Result.message` if there is none.",
    ),
    "not stationary": (
        "The gradient does not vanish on the face of the solution, so the derivative of x is NaN.",
        "x may rest on a kink of g that the solver does not recognise. Write it with `abs`, "
        "`maximum`, `max`, `norm` or `top_k`.",
    ),
    "imprecise": (
        "There is too little precision for the linear system of the derivative.",
        "Use float64, or change the variables so that the problem is better conditioned. "
        "Rescaling them will not help, as that has been done.",
    ),
    "singular": (
        "The linear system of the derivative is singular: x can move at no cost that shows.",
        "After a symmetry, the quantities that it keeps still get their true derivative. "
        "Otherwise add a small strictly convex term, or use float64 if the cost is only small.",
    ),
    "dependent": (
        "The active constraints are dependent, so their multipliers are not unique.",
        "The derivatives of x and of `fun` are still right for each change that keeps them "
        "dependent. Drop the redundant ones before you differentiate the multipliers.",
    ),
    "no multiplier": (
        "A constraint or a kink is active with no multiplier to spare, so x has a kink here.",
        "The derivative is that of one side. Move the data a little, or smooth the problem.",
    ),
}

_APART = 0.1  # Two derivatives that differ by this share are not the same one.
_TILT = 30  # The tilt outweighs the error of the solution so many times.


class _Probe(NamedTuple):
    """What one solve has shown."""

    x: Array
    slope: Array  # This is the derivative of x along the tilt.
    force: Array  # This is the tilt's direction, as large as the terms of the gradient.
    error: Array
    faults: dict[str, Array]


def doubts(request: Request, x: PyTree) -> list[tuple[str, Array]]:
    """The first kind in `ADVICE` that applies, if any does, with the flat solution.

    The later kinds are often no more than its consequences.
    """
    with switches.aside(x):
        faults, solution = lifetimes.call(_faults, request, x)
    return [(kind, solution) for kind in ADVICE if faults[kind]][:1]


@lifetimes.jit()
def _faults(request: Request, x: PyTree) -> tuple[dict[str, Array], Array]:
    """Solve from x, and again with φ tilted each way by a little more than the error."""
    layout = Layout.of(x)

    def visit(carry: Any, side: Array) -> tuple[Any, _Probe]:
        start, force, share = carry
        probe = _probe(_tilted(request, layout, side * share * force), layout, start, force)
        share = jnp.maximum(_TILT * probe.error, 0.1 * eps(start) ** 0.5)
        return select(side == 0, (probe.x, probe.force, share), carry), probe

    start, sides = layout.ravel(x), jnp.array([0, 1, -1], layout.dtype)
    first = start, jnp.zeros_like(start), sides[0]
    (solution, _, share), probes = lax.scan(visit, first, sides)
    (ahead, behind), sizes = probes.slope[1:], _sizes(solution)

    def largest(v: Array) -> Array:
        return jnp.max(jnp.abs(v) / sizes)

    bends = largest(ahead - behind) > _APART * jnp.maximum(largest(ahead + behind), share**0.5)
    jumps = largest(probes.x[1] - probes.x[2] - share * (ahead + behind)) > _APART
    faults = {kind: found[0] for kind, found in probes.faults.items()}
    # A minimum that is flatter than a parabola is stiffer on both sides, and a kink only on one.
    faults["singular"] |= _APART * largest(probes.slope[0]) > largest(probes.slope[1:])
    # The tilt is as large as the gradient's terms, so the slope is the condition number of x.
    blurred = ~(largest(probes.slope[0]) * eps(ahead) <= levels(ahead).accepted)
    faults["imprecise"] |= blurred & ~faults["singular"]
    return faults | {"no multiplier": bends | jumps}, solution


def _sizes(x: Array) -> Array:
    """A variable at zero is taken to be like the others."""
    return jnp.abs(x) + ratio(jnp.sum(jnp.abs(x)), jnp.sum(x != 0, dtype=x.dtype), 1)


def _tilted(request: Request, layout: Layout, force: Array) -> Request:
    """The problem with force·x taken from φ."""

    def tilted(function: Callable[..., Any]) -> Callable[..., Any]:
        def value(x: PyTree, *args: Any) -> Any:
            (first, *aux), structure = jax.tree.flatten(function(x, *args))
            first = jnp.asarray(first, force.dtype) - dot(force, layout.ravel(x))
            return jax.tree.unflatten(structure, [first, *aux])

        return value

    g, h, args, phi, subgradient = request.functions.unpack()
    return request._replace(
        functions=Packed.of((tilted(g), h, args, phi and tilted(phi), subgradient))
    )


def _probe(request: Request, layout: Layout, start: Array, force: Array) -> _Probe:
    task = request.task(layout)
    result, data = solve.run(task, start), Conditions(task.model, task.region)
    system, n = System.of(data, implicit.solution_of(result, start)), start.size
    at, scales, rest = system.at, system.scales, system.u.size - system.scales.size

    H = jax.linearize(lambda x: data.gradients(x, at.y, at)[0], at.x)[1]
    terms = row_sizes(H, at.x, _sizes(at.x)[None])[0] + jnp.abs(at.gradient)
    terms = jnp.where(terms > 0, terms, jnp.max(terms * _sizes(at.x)) / _sizes(at.x))
    force = jnp.where(jnp.any(force != 0), force, terms * scatter_like(terms, 1))

    # The system must give back a random step from its own product with that step.
    step = system.equations.along(jnp.where(scales > 0, scatter_like(scales), 0))
    pushed = jnp.where(scales > 0, jnp.pad(force, (0, scales.size - n)), 0)
    sides = system.product(jnp.pad(scales * step, (0, rest))), jnp.pad(pushed, (0, rest))
    again, slope = lax.map(lambda b: system.solve(system.product, b, 0 * b[0]), jnp.stack(sides))
    lost = ratio(again[: scales.size], scales) - step
    singular, error = length(lost[:n]) > _APART, jnp.max(jnp.abs(lost[:n]))
    faults = {
        "no solution": ~result.success,
        "not stationary": ~system.sound,
        "imprecise": ~singular & ~(system.settled & (error <= levels(lost).accepted)),
        "singular": singular,
        "dependent": length(lost[n : n + task.model.row_count]) > _APART,
    }
    return _Probe(at.x, slope[:n], force, system.error, faults)
