"""The check of a point where a descent has stopped: measure, look for a lower point, and judge.

| What the check finds | What becomes of the run |
| --- | --- |
| A lower point | It goes on from there, unless its method may not be moved, as the paper's. |
| None, and x is critical | It has succeeded. |
| None, x is not critical, and φ fell since the last stop | It goes on from x, with no memory. |
| None, x is not critical, and φ did not fall | It is stuck. |

A run that has only paused always goes on. A point is critical if a change of x by a small share of
the probes' radius could account for what is left of the gradient. If the task has multipliers, all
this is said of the augmented Lagrangian, and `review.py` has the last word.
"""

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.kernels import computed_once
from bssm_jax._base.numerics import dot, eps, magnitude, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import newton
from bssm_jax._engine.measure import Measurement
from bssm_jax._engine.search import Probed, search_rays
from bssm_jax._engine.sizes import NEAR, SLACK
from bssm_jax._engine.state import DESCENDING, PAUSED, STOPPED, UPDATE, Check, Run
from bssm_jax._engine.task import Task
from bssm_jax._engine.terminate import Evidence


def examine(task: Task, run: Run) -> Check:
    live, unrolled, scheme = run, task.unrolled, task.scheme
    task, run = lax.stop_gradient((task._replace(unrolled=False), run))
    stopped, point = run.phase == STOPPED, run.point
    due = stopped | (run.phase == PAUSED) | ((run.phase == UPDATE) & newton.is_wanted(task, run))

    measured = scheme.measure(task, run, due)
    # Going on again is worth it only if the last time gained something. That bounds the checks.
    least_gain = measured.noise if measured.model is None else SLACK * point.noise
    improved = point.fun < run.last_stop - least_gain
    rays = [ray for make in scheme.rays for ray in make(task, measured)]
    search = search_rays(task, measured.run, rays, measured.searches, improved & scheme.escapes)
    stationarity = computed_once(scheme.judge(task, measured, search.probed, improved))
    critical, has_digits = (
        stationarity <= 1,
        computed_once(_has_digits(task, measured, search.probed)),
    )

    moves = search.found & scheme.moves
    seen = Evidence(
        stationarity=jnp.where(stopped & has_digits, stationarity, jnp.inf),
        lower_point=search.found,
        stuck=stopped & ~moves & ~improved,
        out_of_steps=run.nit >= task.max_steps,
    )
    trial = select(moves, search.x, point.x)
    after = select(due, _remember(task, run, measured, search.probed, stopped & ~critical), run)
    after = after._replace(
        point=live.point,
        history=live.history,
        # The move to a lower point is a constant, so in an unrolled run x keeps its derivative.
        trial=live.point.x + (trial - point.x) if unrolled else trial,
        last_stop=jnp.where(stopped, point.fun, run.last_stop),
        phase=jnp.int32(DESCENDING),
        nfev=measured.run.nfev + search.nfev,
    )
    ended = computed_once(seen.stuck | ((seen.stationarity <= 1) & ~search.found))
    if measured.model is None:
        return Check(after, seen, ended, has_digits)
    cost = after.nfev - run.nfev
    after = newton.after_check(task, after, measured.searches, search.gain, search.share, cost)
    smooth = (_excess(measured, search.probed) == 0) & (task.objective.given is None)
    promise = jnp.maximum(-dot(measured.gradient, measured.model.newton), search.gain)
    promise = jnp.where(measured.searches & newton.is_wanted(task, run), promise, jnp.inf)
    found = has_digits, smooth, measured.rescaled, measured.model.newton, promise
    return Check(after, seen, ended, *found)


def by_gradient(task: Task, measured: Measurement, probed: Probed, improved: Array) -> Array:
    """The step that is left, as a multiple of the longest that a critical point may have."""
    return _remaining_step(task, measured, _stiffest(measured, probed))[0]


def by_subproblem(task: Task, measured: Measurement, probed: Probed, improved: Array) -> Array:
    """On kinks no gradient is small, but a point that solves its own subproblem is critical."""
    assert measured.run.solved is not None
    return jnp.where(measured.run.solved, jnp.zeros_like(measured.radius), jnp.inf)


def beside_noise(task: Task, measured: Measurement, probed: Probed, improved: Array) -> Array:
    """As `by_gradient`, for a method that would have gained whatever can be measured."""
    run, model, stiffest = measured.run, measured.model, _stiffest(measured, probed)
    remaining, gain = _remaining_step(task, measured, stiffest)
    # The gradient itself may be noise. Then two descents in a row have gained nothing, and what
    # there is to gain is less than the rounding of φ.
    is_noise = ~improved & (gain <= run.sizes.noise(task.region, run.point))
    if task.region.constrained:  # A gradient that is the same all around x is not noise.
        is_noise &= stiffest > 0
    # On the way to infinity, a step that is short beside x may still be worth much of φ.
    is_worth = gain > NEAR**3 * jnp.abs(run.sizes.first_fun - run.point.fun)
    remaining = jnp.where(run.sizes.has_gone_far & is_worth, jnp.inf, remaining)
    if model is None:
        return jnp.where(is_noise, 0, remaining)
    remaining = jnp.where(is_noise & (stiffest == model.largest), 0, remaining)
    return jnp.where(_is_unfinished(task, measured, improved), jnp.inf, remaining)


def _stiffest(measured: Measurement, probed: Probed) -> Array:
    """What the probes saw beyond the Hessian may be a kink of g, so little of it counts."""
    if measured.model is None:
        return probed.curvature
    return jnp.maximum(measured.model.largest, NEAR**3 * probed.smooth_curvature)


def _excess(measured: Measurement, probed: Probed) -> Array:
    """The curvature that the probes saw, and that the Hessian cannot explain."""
    known = probed.curvature if measured.model is None else measured.model.largest
    return jnp.maximum(probed.curvature - known / NEAR, 0)


def _has_digits(task: Task, measured: Measurement, probed: Probed) -> Array:
    point, sizes = measured.run.point, measured.run.sizes
    variation = probed.curvature * sizes.size**2
    span = jnp.abs(point.fun) + jnp.abs(sizes.first_fun - point.fun) + variation
    # Far down a valley with no end, rounding x to its steep sides takes back much of the fall.
    fall, slopes = sizes.first_fun - point.fun, task.region.unblocked(point.x, measured.gradient)
    rounding = eps(fall) * dot(jnp.abs(slopes), jnp.abs(point.x))
    is_lost = sizes.has_gone_far & (fall > jnp.abs(sizes.first_fun)) & (rounding > NEAR**4 * fall)
    return ((variation == 0) | (point.noise <= NEAR * span)) & ~is_lost


def _is_unfinished(task: Task, measured: Measurement, improved: Array) -> Array:
    """Whether the Newton step shows that the descent has stopped short.

    Beside the tip of a norm, the curvature is so large that it could account for any gradient. The
    step then promises a real gain, which no search can deliver.
    """
    run, step = measured.run, measured.model.newton
    promise = -dot(measured.gradient, step)
    if task.region.constrained:  # At a vertex, the step is a quotient of rounding errors.
        within = run.length(measured.precondition(measured.gradient))
        promise = jnp.minimum(promise, within * run.sizes.size)
    # A gradient that is only noise promises something too, but less than half the digits of φ.
    real = promise > jnp.maximum(measured.noise, run.point.noise / eps(promise) ** 0.5)
    # A run whose φ never fell knew too little of its rounding to take its last short steps.
    unsure = improved & run.sizes.has_not_fallen(run.point)
    return (real | unsure) & (run.length(step) > NEAR**2 * measured.radius)


def _remaining_step(task: Task, measured: Measurement, curvature: Array) -> tuple[Array, Array]:
    """How far a projected gradient step of size 1/curvature goes, and what it gains.

    A change of x by that much can account for all that is left of the gradient. The distance is a
    multiple of the one that is allowed.
    """
    run, region = measured.run, task.region
    x, gradient = run.point.x, run.point.gradient
    free = region.unblocked(x, gradient) if region.constrained else gradient
    steepness = magnitude(free if run.scales is None else free * run.scales)
    t = ratio(1, jnp.maximum(curvature, steepness / jnp.maximum(run.sizes.size, measured.radius)))
    remaining = t * steepness
    if region.constrained:  # One step keeps to the face in the scaled units, and one may leave it.
        within = measured.precondition(t * measured.gradient)
        leaving = region.proximal_step(x, gradient, t, run.face, run.scales)
        remaining = jnp.maximum(run.length(within), run.length(leaving))
    multiple = jnp.where(remaining == 0, 0, remaining / (NEAR * measured.radius))
    return multiple, ratio(remaining**2 / 2, t)


def _remember(task: Task, run: Run, measured: Measurement, probed: Probed, short: Array) -> Run:
    """The run, with what the check has learned. `short` says that it stopped short of its goal."""
    sizes = measured.run.sizes
    if task.scheme.search.descends:
        # A convex φ can miss the parabola by half its bend, which is then no sign of rounding. Two
        # samples of the rest can be small by chance, so the estimate is generous.
        bend = jnp.maximum(_excess(measured, probed), probed.curvature / 2) * measured.radius**2
        # A start at a minimiser near 0 is only rounding error, which tells nothing of the size.
        first_norm = jnp.where(sizes.has_not_fallen(run.point), 0, sizes.first_norm)
        noise = 2 * SLACK * (probed.mismatch - bend)
        sizes = select(short, sizes._replace(first_norm=first_norm, noise_estimate=noise), sizes)
        if task.region.constrained:  # The terms that have come to rest at a bound leave no noise.
            x, gradient = run.point.x, run.point.gradient
            share = ratio(magnitude(task.region.unblocked(x, gradient)), magnitude(gradient), 1)
            sizes = sizes._replace(first_noise=jnp.where(short, share, 1) * sizes.first_noise)
    if not task.scheme.learns_scales:
        return run._replace(sizes=sizes.remeasured(run.point, run.sizes.norm))
    pause = run.nit + jnp.maximum(run.nit, newton.WAIT)
    return run._replace(scales=measured.run.scales, sizes=sizes, pause=pause)
