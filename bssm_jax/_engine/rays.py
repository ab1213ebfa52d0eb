"""The second part of the check: the rays from x along which a lower point may lie."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import (
    dot,
    eps,
    finite_or_zero,
    full_precision,
    length,
    magnitude,
    ratio,
    scatter_like,
)
from bssm_jax._engine.measure import Measurement
from bssm_jax._engine.search import Ray
from bssm_jax._engine.sizes import FINER, NEAR, SLACK, shares
from bssm_jax._engine.task import Task


def probes(task: Task, measured: Measurement) -> list[Ray]:
    """Two short steps in opposite random directions. One of them crosses any kink at x."""
    run, zero = measured.run, jnp.zeros_like(measured.noise)
    offset = measured.radius / run.point.x.size**0.5 * scatter_like(run.point.x)
    offset = offset if run.scales is None else offset * run.scales
    steps = (task.region.inward(run.face, sign * offset) for sign in (1, -1))
    return [Ray(d, zero, zero, measured.noise, zero, is_probe=True) for d in steps]


def newton(task: Task, measured: Measurement) -> list[Ray]:
    d, zero = measured.model.newton, jnp.zeros_like(measured.noise)
    return [Ray(d, dot(measured.gradient, d), zero, _margin(task, measured), zero)]


def falling(task: Task, measured: Measurement) -> list[Ray]:
    """A long step along the direction of negative curvature, which leads away from a saddle."""
    sizes, model, margin = measured.run.sizes, measured.model, _margin(task, measured)
    reach, slope = jnp.maximum(sizes.size, sizes.first_norm), dot(measured.gradient, model.falling)
    # On a bound that holds nothing back, only one of the two ways may be open.
    if task.region.constrained and task.region.rescalable:
        x, step = measured.run.point.x, reach * model.falling
        ways = [task.region.repair(x + way) - x for way in (step, -step)]
        ahead, behind = (
            dot(measured.gradient, s) + model.least / 2 * measured.run.length(s) ** 2 for s in ways
        )
        reach = jnp.where(ahead > behind, -reach, reach)
    else:
        reach = jnp.where(slope > 0, -reach, reach)
    return [
        Ray(
            reach * model.falling,
            reach * slope,
            model.least * reach**2,
            margin,
            jnp.zeros_like(margin),
        )
    ]


def outward(task: Task, measured: Measurement) -> list[Ray]:
    """One trial far along x itself, if φ falls in proportion to x.

    A penalty keeps the steps of the descent too short to show that φ has no lower bound.
    """
    point, zero = measured.run.point, jnp.zeros_like(measured.noise)
    times, slope = eps(zero) ** -0.25, dot(measured.gradient, point.x)
    slope = jnp.where(slope < -jnp.abs(point.fun) / 2, times * slope, 0)
    return [Ray(times * point.x, slope, zero, -slope / SLACK, zero + jnp.inf)]


def restoring(task: Task, measured: Measurement) -> list[Ray]:
    """Long steps, which a restoration tries before its point may count as a minimum.

    The first would end the violation if that were linear, whatever size x has had so far. The
    others go back up φ, which may have driven x to where a row is flat: by the size of x, and as
    far as the first.
    """
    run, gradient, zero = measured.run, measured.gradient, jnp.zeros_like(measured.noise)
    slopes = finite_or_zero(task.objective.evaluate(run.point.x).gradient)
    down, up = (measured.precondition(ratio(v, magnitude(v))) for v in (-gradient, slopes))
    violation = jnp.where(run.outer.duals.restoring, run.point.fun, 0)
    down *= ratio(violation, -dot(gradient, down))
    ups = (up * ratio(size, run.length(up)) for size in (run.sizes.size, run.length(down)))
    margin = run.sizes.noise(task.region, run.point) + FINER**2 * violation
    return [
        Ray(down, dot(gradient, down), zero, margin, zero),
        *(Ray(d, zero, -violation, margin, zero) for d in ups),
    ]


def _margin(task: Task, measured: Measurement) -> Array:
    """A method that does not backtrack cannot be asked to come nearer than the probes lie."""
    run = measured.run
    finest = NEAR * (run.sizes.tolerance() if task.scheme.search.descends else measured.radius)
    return run.sizes.noise(task.region, run.point) + measured.model.largest * finest**2


def gradient(task: Task, measured: Measurement) -> list[Ray]:
    """A long projected gradient step.

    Where φ is steep at a bound, its curvature says nothing about a step of useful size.
    """
    run, (x, _, gradient, *_) = measured.run, measured.run.point
    scales = 1 if run.scales is None else run.scales
    step = ratio(run.length(x), magnitude(scales * task.region.unblocked(x, gradient)))
    d = task.region.proximal_step(x, gradient, step, run.face, run.scales) / 2
    return [_long_ray(task, measured, d, dot(measured.gradient, d), eps(d) ** -0.5)]


def tie_breaking(task: Task, measured: Measurement) -> list[Ray]:
    """A long step, by the subgradient that h has a short way down the gradient of g.

    On a boundary h may have a tie, as a sum of the largest entries has among zeros. That
    subgradient breaks it towards the entries that g wants, which a probe would find only by chance.
    """
    run, region, x = measured.run, task.region, measured.run.point.x

    def follow(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = jnp.asarray(index, x.dtype)  # h and the penalty count only in the second step.
        with full_precision():
            gradient = jax.grad(task.objective.partial_value)(state[0], share)
        steepness = magnitude(region.unblocked(x, gradient))
        step = ratio(jnp.where(index == 0, NEAR * measured.radius, length(x)), steepness)
        step = jnp.where(step > 0, step, ratio(run.sizes.size, steepness))
        return region.proximal(x - step * gradient, run.face, share * step)[0], gradient

    count = jnp.where(measured.searches, jnp.int32(2), 0)
    y, gradient = lax.fori_loop(jnp.int32(0), count, follow, (x, run.point.gradient))
    slope = dot(gradient, y - x) + region.penalty(y) - region.penalty(x)
    return [_long_ray(task, measured, (y - x) / 2, slope / 2, SLACK)._replace(cost=count)]


def onward(task: Task, measured: Measurement) -> list[Ray]:
    """The way that a run has come, once more, if x has grown until its small entries are lost."""
    run = measured.run
    d = run.point.x if run.start is None else run.point.x - run.start[0]
    if task.region.polyhedral and not task.region.rescalable:
        # The variables that have stayed behind would soon meet a row, which ends the whole step.
        sizes = jnp.abs(d) / task.region.units(d)
        d = task.region.tangent(run.face, jnp.where(sizes > FINER * jnp.max(sizes), d, 0))
    slope = jnp.where(run.sizes.has_gone_far, dot(measured.gradient, d), 0)
    return [_long_ray(task, measured, d, slope, SLACK)]


def _long_ray(task: Task, measured: Measurement, d: Array, slope: Array, times: float) -> Ray:
    """A step that may leave the face. It is tried if it promises so many times the rounding."""
    run, zero = measured.run, jnp.zeros_like(slope)
    noise = run.sizes.noise(task.region, run.point)
    return Ray(d, jnp.where(-slope > times * noise, slope, 0), zero, noise, zero + shares(d).probe)
