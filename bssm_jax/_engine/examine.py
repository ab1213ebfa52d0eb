"""The check of a point where a descent has stopped: measure, look for a lower point, and decide.

| What the check finds | What becomes of the run |
| --- | --- |
| A lower point | It goes on from there, unless its method may not be moved, as the paper's. |
| None, and x is critical | CONVERGED |
| None, x is not critical, and φ fell since the last stop | It goes on from x, with no memory. |
| None, x is not critical, and φ did not fall | STALLED |

A run that has only paused for new scales always goes on, and one that would go on with no steps
left ends as MAX_STEPS.

A point is critical if a change of x by a small share of the probes' radius could account for what
is left of the gradient, and the value of φ is more than rounding error. If the task has
multipliers, this is the verdict on the augmented Lagrangian, and `outer.py` has the last word.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, magnitude, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine.measure import Measurement, measure
from bssm_jax._engine.rays import choose_rays
from bssm_jax._engine.search import Probed, Search, search_rays
from bssm_jax._engine.sizes import NEAR, SLACK
from bssm_jax._engine.state import DESCENDING, PAUSED, STOPPED, Check, Run, Task
from bssm_jax.constraints.faces import full_gradient
from bssm_jax.results import Status

_SHORTEST_WAIT = 16  # At least so many iterations lie between two measurements of the scales.


class _Verdict(NamedTuple):
    critical: Array  # The gradient is as small as the precision allows.
    smooth: Array  # The probes saw no jump of the gradient.
    has_digits: Array  # The value of φ is more than the rounding error of g − h.
    noise_estimate: Array  # The probes suggest so much rounding error in φ.


def examine(task: Task, run: Run) -> Check:
    """End a run that has stopped, or send it down again. Leave any other as it is."""
    live, unrolled = run, task.unrolled
    task, run = lax.stop_gradient((task._replace(unrolled=False), run))
    due = (run.phase == STOPPED) | (run.phase == PAUSED)

    measured = measure(task, run, due)
    # Going on again is worth it only if the last time gained something. That bounds the checks.
    noise = measured.run.sizes.noise(task.region, run.point, measured.radius)
    least_gain = SLACK * run.point.noise if task.checks_curvature else noise
    improved = run.point.fun < run.last_stop - least_gain
    rays, extra = choose_rays(task, measured, noise)
    escapes = improved & task.method.escapes()
    search = search_rays(task, measured.run, rays, measured.searches, escapes)
    verdict = _judge(task, measured, search.probed, improved)
    after = _decide(task, _remember(task, run, measured, verdict), search, verdict, improved)

    nfev = run.nfev + measured.nfev + extra + search.nfev
    after = after._replace(point=live.point, history=live.history, nfev=nfev)
    if unrolled:  # The move to a lower point is a constant, so x keeps its derivative.
        after = after._replace(trial=live.point.x + (after.trial - run.point.x))
    newton = jnp.zeros_like(run.point.x) if measured.model is None else measured.model.newton
    return Check(
        select(due, after, live), newton, measured.rescaled, verdict.smooth, verdict.has_digits
    )


def _judge(task: Task, measured: Measurement, probed: Probed, improved: Array) -> _Verdict:
    run, model, radius = measured.run, measured.model, measured.radius
    point, sizes = run.point, run.sizes
    known = stiffest = probed.curvature
    excess = jnp.zeros_like(known)
    if model is not None:
        # What the probes saw beyond the Hessian may be a kink of g, so little of it counts.
        known, excess = model.largest, jnp.maximum(probed.curvature - model.largest / NEAR, 0)
        stiffest = jnp.maximum(known, NEAR**3 * probed.smooth_curvature)

    remaining, gain = _remaining_step(task, measured, stiffest)
    critical = remaining <= NEAR * radius
    if task.method.backtracks():
        # The gradient itself may be noise. Then two descents in a row have gained nothing, and
        # what there is to gain is less than the rounding of φ.
        critical |= ~improved & (stiffest == known) & (gain <= sizes.noise(task.region, point))
        if model is not None:
            critical &= ~_is_unfinished(task, measured, model.newton, improved)
    if run.solved is not None:
        critical = run.solved

    variation = probed.curvature * sizes.size**2
    span = jnp.abs(point.fun) + jnp.abs(sizes.first_fun - point.fun) + variation
    has_digits = (variation == 0) | (point.noise <= NEAR * span)
    # A convex φ can miss the parabola by half its bend, which is then no sign of rounding. Two
    # samples of the rest can be small by chance, so the estimate is generous.
    explained = jnp.maximum(excess, probed.curvature / 2) * radius**2
    noise_estimate = 2 * SLACK * (probed.mismatch - explained)
    return _Verdict(critical, excess == 0, has_digits, noise_estimate)


def _is_unfinished(task: Task, measured: Measurement, newton: Array, improved: Array) -> Array:
    """Whether the Newton step shows that the descent has stopped short.

    Beside the tip of a norm, the curvature is so large that it could account for any gradient. The
    step then promises a real gain, which no search can deliver.
    """
    run, radius = measured.run, measured.radius
    point, sizes = run.point, run.sizes
    gradient = full_gradient(task.region, run.face, point.x, point.gradient)
    promise = -dot(gradient, newton)
    if task.region.constrained:  # At a vertex, the step is a quotient of rounding errors.
        within = run.length(measured.precondition(gradient))
        promise = jnp.minimum(promise, within * sizes.size)
    # A gradient that is only noise promises something too, but less than half the digits of φ.
    rounding = sizes.noise(task.region, point, radius)
    real = promise > jnp.maximum(rounding, point.noise / eps(promise) ** 0.5)
    # A run whose φ never fell knew too little of its rounding to take its last short steps.
    unsure = improved & sizes.has_not_fallen(point)
    return (real | unsure) & (run.length(newton) > NEAR**2 * radius)


def _remaining_step(task: Task, measured: Measurement, curvature: Array) -> tuple[Array, Array]:
    """How far a projected gradient step of size 1/curvature goes, and what it gains.

    A change of x by that much can account for all that is left of the gradient.
    """
    run, region = measured.run, task.region
    x, gradient = run.point.x, run.point.gradient
    steepness = magnitude(gradient if run.scales is None else gradient * run.scales)
    t = ratio(1, jnp.maximum(curvature, steepness / jnp.maximum(run.sizes.size, measured.radius)))
    remaining = t * steepness
    if region.constrained:  # One step keeps to the face in the scaled units, and one may leave it.
        within = measured.precondition(t * full_gradient(region, run.face, x, gradient))
        leaving = region.proximal_step(x, gradient, t, run.face)
        remaining = jnp.maximum(run.length(within), run.length(leaving))
    return remaining, ratio(remaining**2 / 2, t)


def _remember(task: Task, run: Run, measured: Measurement, verdict: _Verdict) -> Run:
    """The run, with what the check has learned for its next descent."""
    sizes = measured.run.sizes
    if task.method.backtracks():
        # A start at a minimiser near 0 is only rounding error, which tells nothing of the size.
        first_norm = jnp.where(sizes.has_not_fallen(run.point), 0, sizes.first_norm)
        wiser = sizes._replace(first_norm=first_norm, noise_estimate=verdict.noise_estimate)
        sizes = select(~verdict.critical & (run.phase == STOPPED), wiser, sizes)
    if not task.learns_scales:
        return run._replace(sizes=sizes.remeasured(run.point, run.sizes.norm))
    pause = run.nit + jnp.maximum(run.nit, _SHORTEST_WAIT)
    return run._replace(scales=measured.run.scales, sizes=sizes, pause=pause)


def _decide(task: Task, run: Run, search: Search, verdict: _Verdict, improved: Array) -> Run:
    """The run with its status, or ready for its next descent, by the table above."""
    paused = run.phase == PAUSED
    moves = search.found & (task.method.backtracks() or task.method.escapes())
    succeeds = verdict.critical & verdict.has_digits & ~search.found
    resumes = paused | moves | (improved & ~succeeds)
    run = run._replace(
        trial=select(moves, search.x, run.point.x),
        last_stop=jnp.where(paused, run.last_stop, run.point.fun),
        phase=jnp.int32(DESCENDING),
    )
    run = run.end_if(run.nit >= task.max_steps, Status.MAX_STEPS)
    return run.end_if(~resumes, jnp.where(succeeds, int(Status.CONVERGED), int(Status.STALLED)))
