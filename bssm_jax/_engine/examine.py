"""The check of a point where a descent has stopped: is there a lower one, and is it critical?

Curvature only suggests where to look. Evaluations of φ decide.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.forward import products
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax._engine import curvature
from bssm_jax._engine.scale import SLACK, shares
from bssm_jax._engine.state import DESCENDING, PAUSED, STOPPED, Run, Task
from bssm_jax.constraints.base import Linear
from bssm_jax.results import Status

_NEAR = 0.25  # of the distance of the probes, the change of x that may account for the gradient
_DOUBT = 1 / 16  # of the curvature that only probes show; a few kinks of g can mimic the rest
_CUTS = 0.125, 0.5  # the least and the most of a step that its next trial keeps
_MOST_TRIALS = 12  # on one ray; the cuts then span ten orders of magnitude
_HIDDEN = 16  # times a probe's mismatch, as two samples of rounding can be small by chance
_SOON = 16  # iterations until D is checked again, while it keeps changing


class _Ray(NamedTuple):
    """Trials at x + t·d, with t falling from 1 while the slope and the bend promise a gain."""

    d: Array
    bend: Array  # ⟨d, Hd⟩, if that is negative
    margin: Array  # the least fall of φ that counts
    shortest: Array  # the least t at which a parabola's minimum is worth seeking
    probe: bool | Array = False  # whether it is always tried, and judged by its slopes


class _Look(NamedTuple):
    ray: Array  # the index of the one being tried
    t: Array
    trials: Array
    nfev: Array
    x: Array  # the last trial
    fun: Array
    lower: Array  # whether to go on from there
    curvature: Array  # the most that the probes saw
    smooth: Array  # the same, among those that crossed no kink
    mismatch: Array  # between the change in φ at a probe and what the slopes foretell


def examine(task: Task, run: Run) -> tuple[Run, Array]:
    """End a run that has stopped, or send it down again. Leave any other as it is."""
    live, unrolled = run, task.unrolled
    task, run = lax.stop_gradient((task._replace(unrolled=False), run))
    point, region, (_, backtrack) = run.point, task.region, task.method.search()
    x, go, paused = point.x, (run.phase == STOPPED) | (run.phase == PAUSED), run.phase == PAUSED
    sizes = jnp.ones_like(x) if run.sizes is None else run.sizes
    scale, looks, count = run.scale, go, jnp.int32(0)
    falling: list[_Ray] = []  # it goes first, as a probe would leave a saddle by a hair
    rays: list[_Ray] = []
    give = region.give(run.face, sizes)
    if task.checks_curvature:
        H = _hessian(task, run)
        sizes = sizes if point.sizes is None else point.sizes / jnp.min(point.sizes)
        sizes, count = curvature.equilibrate(H, sizes, go)
        changed = count > 2
        scale, looks = scale.remeasured(point, length(x / sizes)), go & (changed | ~paused)
    distance = scale.radius(task.rtol, task.atol)
    if task.checks_curvature:
        H, give, gradient = region.restrict(run.face, x, point.gradient, H, sizes, distance)
        model = curvature.explore(H, give, gradient, sizes, looks)
        # What a method that may not move leaves undone is its own affair, up to the radius.
        finest = _NEAR * (scale.tolerance() if backtrack else distance)
        falling, rays = _suggestions(task, run._replace(scale=scale, sizes=sizes), model, finest)
        count += model.products

    # Going on again is worth it only if the last time gained something. That bounds the checks.
    noise = scale.noise(region, point, distance)
    hopeful = point.fun < run.last_stop - jnp.where(
        task.checks_curvature, SLACK * point.noise, noise
    )
    offset, zero = distance / x.size**0.5 * sizes * scatter_like(x), jnp.zeros_like(noise)
    probes = [_Ray(region.inward(run.face, s * offset), zero, noise, zero, True) for s in (1, -1)]
    look = _look(
        task, run, [*falling, *probes, *rays], sizes, looks, hopeful & task.method.escapes()
    )

    stiffness, hidden = look.curvature, look.mismatch
    if task.checks_curvature:
        # What the probes saw beyond the Hessian may be a kink of g, and no curvature or rounding.
        stiffness = jnp.maximum(model.largest, _DOUBT * look.smooth)
        hidden -= jnp.maximum(look.curvature - model.largest / _NEAR, 0) * distance**2
    remaining = _remaining(task, run, give, sizes, stiffness, jnp.maximum(scale.size, distance))
    critical = remaining <= _NEAR * distance
    if backtrack and task.checks_curvature:
        # A run whose φ never fell knew too little of its rounding to take the last short steps.
        unfinished = length(model.newton / sizes) > _NEAR**2 * distance
        critical &= ~(hopeful & scale.stuck(point) & unfinished)
    if backtrack:
        # The gradient itself may be noise. Then two descents in a row have gained nothing, and
        # what there is to gain is less than the rounding of φ.
        gain = stiffness * remaining**2 / 2
        critical |= ~hopeful & (stiffness > 0) & (gain <= scale.noise(region, point))
        # A start at a minimiser near 0 is only rounding error, and tells nothing of the scale.
        first_norm = jnp.where(scale.stuck(point), 0, scale.first_norm)
        doubts = scale._replace(first_norm=first_norm, hidden_noise=_HIDDEN * hidden)
        scale = select(looks & ~critical & ~paused, doubts, scale)
    moves = look.lower & (backtrack or task.method.escapes())
    succeeds = critical & ~look.lower
    resumes = paused | moves | (hopeful & ~succeeds)

    after = live._replace(
        trial=live.point.x + jnp.where(moves, look.x - x, 0)
        if unrolled
        else select(moves, look.x, x),
        scale=scale,
        last_stop=jnp.where(paused, run.last_stop, point.fun),
        lowest=jnp.where(moves, jnp.minimum(look.fun, run.lowest), run.lowest),
        phase=jnp.int32(DESCENDING),
        nfev=run.nfev + count + look.nfev,
    )
    if task.learns_sizes:
        pause = run.nit + jnp.where(changed, _SOON, jnp.maximum(run.nit, _SOON))
        after = after._replace(sizes=sizes, pause=pause)
    else:
        after = after._replace(scale=scale.remeasured(point, run.scale.norm))
    after = after.ended(run.nit >= task.max_steps, Status.MAX_STEPS)
    verdict = jnp.where(succeeds, int(Status.CONVERGED), int(Status.STALLED))
    newton = model.newton if task.checks_curvature else 0 * x
    return select(go, after.ended(~resumes, verdict), live), newton


def _gradient(task: Task, run: Run) -> Array:
    return task.region.tilted(run.face, run.point.x, run.point.gradient)


def _hessian(task: Task, run: Run) -> Linear:
    def gradient(x: Array) -> Array:
        return task.evaluate(run, x).gradient

    nudged, exact = partial(run.nudged, task), task.objective.given is None
    return products(gradient, run.point.x, run.point.gradient, nudged, exact)


def _suggestions(
    task: Task, run: Run, model: curvature.Model, finest: Array
) -> tuple[list[_Ray], list[_Ray]]:
    """The direction that curves down; the Newton step, and a long step that may leave the face."""
    point, scale = run.point, run.scale
    noise, gradient = scale.noise(task.region, point), _gradient(task, run)
    margin, zero = noise + model.largest * finest**2, jnp.zeros_like(noise)
    falling, rays = [], [_Ray(model.newton, zero, margin, zero)]
    if task.method.escapes():
        reach = jnp.maximum(scale.size, scale.first_norm)
        reach = jnp.where(dot(gradient, model.falling) > 0, -reach, reach)
        falling.append(_Ray(reach * model.falling, model.least * reach**2, margin, zero))
    if task.method.search()[1]:
        # Where φ is steep at a bound, its curvature says nothing about a step of useful size.
        long = ratio(length(point.x), magnitude(point.gradient))
        d = task.region.proximal_step(point.x, point.gradient, long, run.face) / 2
        steep = -dot(gradient, d) > noise / eps(d) ** 0.5
        steep &= run.length(d) > scale.radius(task.rtol, task.atol)
        rays.append(_Ray(jnp.where(steep, d, 0), zero, noise, zero + shares(d).probe))
    return falling, rays


def _look(task: Task, run: Run, rays: list[_Ray], sizes: Array, go: Array, escapes: Array) -> _Look:
    """Evaluate φ along each ray in turn, until a point is found from which to go on."""
    point, region = run.point, task.region
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *rays)
    order = jnp.arange(len(rays), dtype=jnp.int32)

    def promising(ray: _Ray, t: Array | float) -> Array:
        return -t * (dot(ray.d, _gradient(task, run)) + t * ray.bend / 2) > ray.margin

    wanted = stacked.probe | promising(stacked, 1.0)

    def evaluate(look: _Look) -> _Look:
        ray = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, look.ray, 0, False), stacked)
        y = region.settle(point.x, look.t * ray.d, sizes)
        trial = task.evaluate(run, y)
        s, u, change = y - point.x, trial.gradient - point.gradient, trial.fun - point.fun
        probes, slope, bend = ray.probe, dot(point.gradient, s), dot(u, s)
        if region.penalised:
            slope += region.penalty(y) - region.penalty(point.x)

        # The gain beyond a kink of h can be less than rounding, so the slopes speak for a probe:
        # φ is concave up to it, still falling there, and no higher.
        kink = escapes & (bend < 0) & (slope + bend < 0) & (change <= ray.margin)
        record = trial.fun < jnp.minimum(point.fun, run.lowest) - ray.margin
        lower = trial.finite & jnp.where(probes, kink, record)
        seen, mismatch = probes & trial.finite, jnp.abs(change - slope - bend / 2)
        stiffness = jnp.where(seen, ratio(magnitude(u * sizes), length(s / sizes)), 0)
        smooth = mismatch <= ray.margin + jnp.abs(bend) / SLACK

        best = jnp.where(trial.finite & (slope < 0), ratio(-slope, 2 * (change - slope), 1), 0)
        t = look.t * jnp.clip(best, *_CUTS)
        worth = promising(ray, t) & (~trial.finite | (look.t * best >= ray.shortest))
        again = jnp.where(probes, ~trial.finite, worth) & (look.trials < _MOST_TRIALS)
        later = jnp.min(jnp.where(wanted & (order > look.ray), order, len(rays)))
        return _Look(
            ray=jnp.where(again, look.ray, later),
            t=jnp.where(again, t, 1),
            trials=jnp.where(again, look.trials + 1, 1),
            nfev=look.nfev + 1,
            x=y,
            fun=trial.fun,
            lower=lower,
            curvature=jnp.maximum(look.curvature, stiffness),
            smooth=jnp.maximum(look.smooth, jnp.where(smooth, stiffness, 0)),
            mismatch=jnp.maximum(look.mismatch, jnp.where(seen, mismatch, 0)),
        )

    zero, none = jnp.zeros_like(point.fun), jnp.int32(0)
    first = jnp.argmax(wanted).astype(jnp.int32)
    start = _Look(
        first, zero + 1, none + 1, none, point.x, zero, jnp.array(False), zero, zero, zero
    )
    return lax.while_loop(lambda k: go & (k.ray < len(rays)) & ~k.lower, evaluate, start)


def _remaining(
    task: Task, run: Run, give: Linear, sizes: Array, stiffness: Array, longest: Array
) -> Array:
    """How far a projected gradient step of size 1/stiffness goes.

    A change of x by that much can account for all that is left of the gradient.
    """
    x, gradient = run.point.x, run.point.gradient
    t = ratio(1, jnp.maximum(stiffness, magnitude(gradient * sizes) / longest))
    plain = task.region.proximal_step(x, gradient, t, run.face)
    return jnp.maximum(length(plain / sizes), length(give(t * _gradient(task, run)) / sizes))
