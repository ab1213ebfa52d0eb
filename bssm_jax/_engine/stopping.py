"""When a descent comes to rest: the paper's test of a small step, and the ways to fail."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._engine.state import PAUSED, STOPPED, UPDATE, Run, Task
from bssm_jax._objective.point import Point
from bssm_jax.methods.base import Move
from bssm_jax.results import Status

_MOST_IDLE = 6  # steps that follow the rounding errors of the gradient; fewer occur by chance
_LOPSIDED = 0.02  # the cosine between |x| and |∇φ|, which is about 0.6 in even units


class Step(NamedTuple):
    """What a trip did to x."""

    old: Point
    move: Move
    length: Array
    noise: Array  # in φ
    first: Array  # whether it evaluated the start
    searched: Array  # whether it ended a search
    retreated: Array  # whether it made the search backtrack


class Watch(NamedTuple):
    level: Array  # φ after its last real fall
    idle: Array  # steps since then that seemed to follow noise


def check_step(task: Task, run: Run, watch: Watch, step: Step) -> tuple[Run, Watch]:
    """Set the phase of a run that has taken this step."""
    old, new, scale, (_, backtrack) = step.old, run.point, run.scale, task.method.search()
    s, searched = step.move.s, step.searched
    curvature = dot(s, task.region.change(run.face, new.x, s, step.move.u))
    small = step.length < task.refinement * scale.tolerance(task.rtol, task.atol)
    if not task.trusts_steps:
        # A timid step is not a small one: the line's minimum must be near, and φ at rest.
        slope = dot(task.region.full_gradient(run.face, old.x, old.gradient), s)
        fall = jnp.abs(scale.first_fun - new.fun)
        small &= step.length * -slope <= scale.tolerance() * curvature
        small &= old.fun - new.fun <= old.noise + eps(s) ** 1.5 * fall

    fell = new.fun < watch.level - step.noise
    if task.method.takes_kinks():
        # Steps onto a kink are short, and H may have n kinks to learn before it finds a way on.
        watch = _counted(watch, new, fell & (step.length >= scale.tolerance()), searched)
        stops = (small & (step.length > 0) & task.trusts_steps) | (
            watch.idle >= _MOST_IDLE + s.size
        )
    else:
        # Near a minimiser φ is convex, so steps that find no curvature there are following noise.
        idles = searched & (curvature <= 0) & (new.fun <= watch.level + step.noise)
        watch = _counted(watch, new, fell, idles)
        stops = small | (backtrack & (watch.idle >= _MOST_IDLE))
        stops |= step.length <= task.region.rounding(
            old.x if run.scales is None else old.x / run.scales
        )

    if task.learns_scales:
        run = run._replace(pause=jnp.where(step.first & _lopsided(new), 0, run.pause))
        run = run.entered((step.first | searched) & (run.nit >= run.pause), PAUSED)
    run = run.entered(searched & stops, STOPPED)
    unbounded = searched & scale.unbounded(new)
    if task.has_multipliers:  # The penalty may only be too soft.
        return run.entered(unbounded, UPDATE), watch
    if task.trusts_steps and not task.method.escapes():  # This is the paper's rule, as printed.
        run = run.ended(searched & small & ((step.length > 0) | (not backtrack)), Status.CONVERGED)
    return run.ended(unbounded, Status.UNBOUNDED), watch


def _counted(watch: Watch, point: Point, fell: Array, idles: Array) -> Watch:
    idle = jnp.where(fell, 0, watch.idle + idles.astype(jnp.int32))
    return Watch(jnp.where(fell, point.fun, watch.level), idle)


def _lopsided(point: Point) -> Array:
    """Whether the gradient is large only where x is small, as with variables in mixed units."""
    steep = jnp.abs(point.gradient) * ratio(1, magnitude(point.gradient, point.steepest))
    return dot(steep, jnp.abs(point.x)) < _LOPSIDED * length(point.x)
