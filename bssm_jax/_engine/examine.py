"""The check of a point where a descent has stopped: measure, look for a lower point, and decide."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.forward import products
from bssm_jax._base.numerics import dot, eps, full_precision, length, magnitude, ratio, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax._engine import curvature
from bssm_jax._engine.scale import SLACK, shares
from bssm_jax._engine.search import Probed, Ray, Search, search_rays
from bssm_jax._engine.state import DESCENDING, PAUSED, STOPPED, Check, Run, Task
from bssm_jax.constraints.base import Linear
from bssm_jax.results import Status

_NEAR = 0.25  # A change of x by this share of the probes' radius may account for the gradient.
_PROBED = 1 / 64  # This share of a probe's curvature counts, since kinks of g can mimic the rest.
_SAFETY = 16  # Two samples of rounding can be small by chance, so the estimate is this much more.
_SOON = 16  # While the scales keep changing, they are measured again after so many iterations.


class _Measurement(NamedTuple):
    run: Run  # with the new scales of its variables
    rescaled: Array  # whether those have changed
    searches: Array  # whether to look for a lower point; a pause that changed nothing does not
    radius: Array  # how far the probes lie from x
    preconditioner: Linear  # from a gradient to a step within the face
    model: curvature.Model | None
    nfev: Array


class _Verdict(NamedTuple):
    critical: Array  # The gradient is as small as the precision allows.
    smooth: Array  # The probes saw no jump of the gradient.
    has_digits: Array  # The value of φ is more than the rounding error of g − h.
    noise_estimate: Array  # of φ, from the probes


def examine(task: Task, run: Run) -> Check:
    """End a run that has stopped, or send it down again. Leave any other as it is."""
    live, unrolled = run, task.unrolled
    task, run = lax.stop_gradient((task._replace(unrolled=False), run))
    go = (run.phase == STOPPED) | (run.phase == PAUSED)

    measured = _measure(task, run, go)
    # Going on again is worth it only if the last time gained something. That bounds the checks.
    noise = measured.run.scale.noise(task.region, run.point, measured.radius)
    least_gain = SLACK * run.point.noise if task.checks_curvature else noise
    improved = run.point.fun < run.last_stop - least_gain
    rays, extra = _rays(task, measured, noise)
    escapes = improved & task.method.escapes()
    search = search_rays(task, measured.run, rays, measured.searches, escapes)
    verdict = _judge(task, measured, search.probed, improved)
    after = _decide(task, run, measured, search, verdict, improved)

    after = after._replace(point=live.point, history=live.history, nfev=after.nfev + extra)
    if unrolled:  # The move to a lower point is a constant, so x keeps its derivative.
        after = after._replace(trial=live.point.x + (after.trial - run.point.x))
    newton = jnp.zeros_like(run.point.x) if measured.model is None else measured.model.newton
    return Check(
        select(go, after, live), newton, measured.rescaled, verdict.smooth, verdict.has_digits
    )


def _measure(task: Task, run: Run, go: Array) -> _Measurement:
    """The scales of the variables, and a quadratic model of φ within the face."""
    point, region = run.point, task.region
    scales = jnp.ones_like(point.x) if run.scales is None else run.scales
    if not task.checks_curvature:
        radius = run.scale.radius(task.rtol, task.atol)
        preconditioner = region.preconditioner(run.face, scales)
        return _Measurement(run, ~go, go, radius, preconditioner, None, jnp.int32(0))

    scales = scales if point.scales is None else point.scales / jnp.min(point.scales)
    H = _hessian(task, run)
    wide = _hessian(task, _with_every_kink(task, run)) if task.lagrangian.kink_count else H
    scales, count = curvature.equilibrate(wide, scales, go)
    scale = run.scale.remeasured(point, length(point.x / scales))
    rescaled, radius = count > 2, scale.radius(task.rtol, task.atol)
    searches = go & (rescaled | (run.phase == STOPPED))
    H, preconditioner, v = region.restrict(run.face, point.x, point.gradient, H, scales, radius)
    model = curvature.explore(H, preconditioner, v, scales, searches)
    measured = run._replace(scales=scales, scale=scale)
    return _Measurement(
        measured, rescaled, searches, radius, preconditioner, model, count + model.products
    )


def _hessian(task: Task, run: Run) -> Linear:
    def gradient(x: Array) -> Array:
        return task.evaluate(run, x).gradient

    exact = task.objective.given is None
    return products(gradient, run.point.x, run.point.gradient, partial(run.nudged, task), exact)


def _with_every_kink(task: Task, run: Run) -> Run:
    """The run, with its smoothing made so wide that every kink adds to the Hessian.

    The few kinks that x lies on at this moment would give scales that suit no other point.
    """
    old, rows = run.outer.augmentation, task.lagrangian.spread(jnp.array(True), jnp.array(False))
    kept = rows | (old.softness == 0)
    multipliers, softness = select(kept, old[:2], (0.25 + 0 * old.multipliers, run.outer.units))
    wide = old._replace(multipliers=multipliers, softness=softness)
    run = run._replace(outer=run.outer._replace(augmentation=wide))
    return run._replace(point=task.evaluate(run, run.point.x))


def _rays(task: Task, measured: _Measurement, noise: Array) -> tuple[list[Ray], Array | int]:
    """The rays in the order in which to try them, and the evaluations spent on choosing them."""
    run, model, zero = measured.run, measured.model, jnp.zeros_like(noise)
    x, scale, (_, backtracks) = run.point.x, run.scale, task.method.search()
    offset = measured.radius / x.size**0.5 * scatter_like(x)
    offset = offset if run.scales is None else offset * run.scales
    steps = (task.region.inward(run.face, sign * offset) for sign in (1, -1))
    rays = [Ray(d, zero, zero, noise, zero, True) for d in steps]
    gradient = task.region.full_gradient(run.face, x, run.point.gradient)
    if model is not None:
        # What a method that may not move leaves undone is its own affair, up to the radius.
        finest = _NEAR * (scale.tolerance() if backtracks else measured.radius)
        margin = scale.noise(task.region, run.point) + model.largest * finest**2
        rays.append(Ray(model.newton, dot(gradient, model.newton), zero, margin, zero))
        if task.method.escapes():  # This goes first, as a probe would leave a saddle by a hair.
            reach, slope = jnp.maximum(scale.size, scale.first_norm), dot(gradient, model.falling)
            d = jnp.where(slope > 0, -reach, reach) * model.falling
            rays.insert(0, Ray(d, -reach * jnp.abs(slope), model.least * reach**2, margin, zero))
    if task.region.constrained and task.objective.has_h and task.method.escapes():
        return [*rays, _tie_breaking_ray(task, measured)], 2 * measured.searches.astype(jnp.int32)
    if model is not None and backtracks:
        # Where φ is steep at a bound, its curvature says nothing about a step of useful size.
        step = ratio(length(x), magnitude(run.point.gradient))
        d = task.region.proximal_step(x, run.point.gradient, step, run.face) / 2
        rays.append(_long_ray(task, measured, d, dot(gradient, d), eps(d) ** -0.5))
    return rays, 0


def _long_ray(task: Task, measured: _Measurement, d: Array, slope: Array, times: float) -> Ray:
    """A step that may leave the face. It is tried if it promises so many times the rounding."""
    run, zero = measured.run, jnp.zeros_like(slope)
    noise = run.scale.noise(task.region, run.point)
    wanted = (-slope > times * noise) & (run.length(d) > measured.radius)
    return Ray(d, jnp.where(wanted, slope, 0), zero, noise, zero + shares(d).probe)


def _tie_breaking_ray(task: Task, measured: _Measurement) -> Ray:
    """A long step, by the subgradient that h has a short way down the gradient of g.

    On a boundary h may have a tie, as a sum of the largest entries has among zeros. That
    subgradient breaks it towards the entries that g wants, which a probe would find only by chance.
    """
    run, region, x = measured.run, task.region, measured.run.point.x

    def follow(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = jnp.asarray(index, x.dtype)  # of h and the penalty: none at first, and then all
        with full_precision():
            gradient = jax.grad(task.objective.partial_value)(state[0], share)
        step = ratio(jnp.where(index == 0, _NEAR * measured.radius, length(x)), magnitude(gradient))
        step = jnp.where(step > 0, step, ratio(run.scale.size, magnitude(gradient)))
        return region.proximal(x - step * gradient, run.face, share * step)[0], gradient

    count = jnp.where(measured.searches, jnp.int32(2), 0)
    y, gradient = lax.fori_loop(jnp.int32(0), count, follow, (x, run.point.gradient))
    slope = dot(gradient, y - x) + region.penalty(y) - region.penalty(x)
    return _long_ray(task, measured, (y - x) / 2, slope / 2, SLACK)


def _judge(task: Task, measured: _Measurement, probed: Probed, improved: Array) -> _Verdict:
    run, model, radius = measured.run, measured.model, measured.radius
    point, scale = run.point, run.scale
    known = stiffest = probed.curvature
    excess = jnp.zeros_like(known)
    if model is not None:
        # What the probes saw beyond the Hessian may be a kink of g, and no curvature or rounding.
        known, excess = model.largest, jnp.maximum(probed.curvature - model.largest / _NEAR, 0)
        stiffest = jnp.maximum(known, _PROBED * probed.smooth_curvature)

    remaining, gain = _remaining_step(task, measured, stiffest)
    critical = remaining <= _NEAR * radius
    if task.method.search()[1]:
        if model is not None:
            # A run whose φ never fell knew too little of its rounding to take its last short steps.
            unfinished = run.length(model.newton) > _NEAR**2 * radius
            critical &= ~(improved & scale.stuck(point) & unfinished)
        # The gradient itself may be noise. Then two descents in a row have gained nothing, and
        # what there is to gain is less than the rounding of φ.
        negligible = gain <= scale.noise(task.region, point)
        critical |= ~improved & (stiffest == known) & negligible
    if run.solved is not None:
        critical = run.solved

    variation = probed.curvature * scale.size**2
    span = jnp.abs(point.fun) + jnp.abs(scale.first_fun - point.fun) + variation
    has_digits = (variation == 0) | (point.noise <= _NEAR * span)
    noise_estimate = _SAFETY * (probed.mismatch - excess * radius**2)
    return _Verdict(critical, excess == 0, has_digits, noise_estimate)


def _remaining_step(task: Task, measured: _Measurement, curvature: Array) -> tuple[Array, Array]:
    """How far a projected gradient step of size 1/curvature goes, and what it gains.

    A change of x by that much can account for all that is left of the gradient.
    """
    run, region = measured.run, task.region
    x, gradient = run.point.x, run.point.gradient
    steepness = magnitude(gradient if run.scales is None else gradient * run.scales)
    t = ratio(1, jnp.maximum(curvature, steepness / jnp.maximum(run.scale.size, measured.radius)))
    within_face = measured.preconditioner(t * region.full_gradient(run.face, x, gradient))
    plain = region.proximal_step(x, gradient, t, run.face)
    remaining = jnp.maximum(run.length(plain), run.length(within_face))
    return remaining, ratio(remaining**2 / 2, t)


def _decide(
    task: Task, run: Run, measured: _Measurement, search: Search, verdict: _Verdict, improved: Array
) -> Run:
    """The run with its status, or ready for its next descent."""
    paused, scale, (_, backtracks) = run.phase == PAUSED, measured.run.scale, task.method.search()
    moves = search.found & (backtracks or task.method.escapes())
    succeeds = verdict.critical & verdict.has_digits & ~search.found
    resumes = paused | moves | (improved & ~succeeds)

    if backtracks:
        # The next descent learns how noisy φ is. And a start at a minimiser near 0 is only rounding
        # error, which tells nothing of the scale.
        first_norm = jnp.where(scale.stuck(run.point), 0, scale.first_norm)
        wiser = scale._replace(first_norm=first_norm, noise_estimate=verdict.noise_estimate)
        scale = select(~verdict.critical & ~paused, wiser, scale)
    if task.learns_scales:
        wait = jnp.where(measured.rescaled, _SOON, jnp.maximum(run.nit, _SOON))
        run = run._replace(scales=measured.run.scales, scale=scale, pause=run.nit + wait)
    else:
        run = run._replace(scale=scale.remeasured(run.point, run.scale.norm))
    run = run._replace(
        trial=select(moves, search.x, run.point.x),
        last_stop=jnp.where(paused, run.last_stop, run.point.fun),
        lowest=jnp.where(moves, jnp.minimum(search.fun, run.lowest), run.lowest),
        phase=jnp.int32(DESCENDING),
        nfev=run.nfev + measured.nfev + search.nfev,
    )
    run = run.ended(run.nit >= task.max_steps, Status.MAX_STEPS)
    return run.ended(~resumes, jnp.where(succeeds, int(Status.CONVERGED), int(Status.STALLED)))
