"""When a descent comes to rest: the paper's test of a small step, and the ways to fail."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.kernels import computed_once
from bssm_jax._base.numerics import dot, eps, length, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine.sizes import SLACK
from bssm_jax._engine.state import PAUSED, STOPPED, UPDATE, Run
from bssm_jax._engine.task import Task
from bssm_jax._engine.terminate import Evidence
from bssm_jax._objective.point import Point
from bssm_jax.constraints.faces import full_change
from bssm_jax.methods.base import Move

_MOST_IDLE = 6  # So many steps in a row that find no curvature are no chance.
_LOPSIDED = 0.02  # In even units, the cosine between |x| and |∇φ| is about 0.6, far above this.


class Step(NamedTuple):
    """What a trip did to x."""

    old: Point
    move: Move
    length: Array
    noise: Array  # Rounding alone could change φ by so much on this step.
    first: Array  # The trip evaluated the start.
    finished: Array  # It gave the next iterate, by a search or as the first point of a descent.
    searched: Array  # It gave the next iterate by a search.
    retreated: Array  # It made the search backtrack.
    non_finite: (
        Array  # Its point was not finite, and there is no search that could retreat from it.
    )


class Watch(NamedTuple):
    level: Array  # This is φ after its last real fall.
    idle: Array  # So many steps since then seemed to follow rounding errors.


def check_step(task: Task, run: Run, watch: Watch, step: Step) -> tuple[Run, Watch]:
    """Set the phase of a run that has taken this step. A STOPPED run awaits the check."""
    scheme = task.scheme
    small = step.length < task.refinement(run) * run.sizes.tolerance(task.rtol, task.atol)
    stops, watch = scheme.rests(task, run, watch, step, small)
    if run.start is not None:
        run = run._replace(
            start=(run.start[0], select(step.first, run.point.gradient, run.start[1]))
        )
    if scheme.learns_scales:
        uneven = _lopsided(run.point) | (jnp.max(task.region.units(run.trial)) > 1)
        uneven = uneven if run.warm is None else uneven & ~run.is_warm
        run = run._replace(pause=jnp.where(step.first & uneven, 0, run.pause))
        run = run.enter_if(step.finished & (run.nit >= run.pause), PAUSED)
    run = run.enter_if(computed_once(step.searched & stops), STOPPED)

    unbounded, non_finite = step.searched & run.sizes.unbounded(run.point), step.non_finite
    out_of_steps = step.finished & (run.phase != STOPPED) & (run.nit >= task.max_steps)
    if task.has_multipliers:  # After the start, either failure may be the fault of the penalty.
        run, non_finite = run.enter_if(unbounded | non_finite, UPDATE), non_finite & step.first
        non_finite = non_finite if run.warm is None else non_finite & ~run.is_warm
        return run.judged(Evidence(non_finite=non_finite, out_of_steps=out_of_steps)), watch
    # A search that gives up leaves x as it is, which is not what the paper calls a small step.
    has_moved = step.searched & ((step.length > 0) | (not scheme.search.descends))
    seen = Evidence(out_of_range=unbounded, non_finite=non_finite, out_of_steps=out_of_steps)
    return run.judged(
        seen._replace(small_step=scheme.ends_at_small_step & small & has_moved)
    ), watch


def at_small_step(
    task: Task, run: Run, watch: Watch, step: Step, small: Array
) -> tuple[Array, Watch]:
    """Whether the step is small, or the steps are only following rounding errors."""
    new, (s, u, _) = run.point, step.move
    # Near a minimiser φ is convex, so steps that find no curvature there are following noise.
    curvature = dot(s, full_change(task.region, run.face, new.x, s, u))
    idles = step.searched & (curvature <= 0) & (new.fun <= watch.level + step.noise)
    if task.region.constrained:  # A huge term at a bound can hide a fall that the slopes show.
        terms = dot(jnp.abs(new.gradient), jnp.where(s == 0, 0, jnp.abs(new.x)))
        idles &= -dot(new.gradient, s) <= SLACK * (4 * eps(s) * terms - curvature)
    watch = _counted(watch, new, new.fun < watch.level - step.noise, idles)
    rounding = task.region.rounding(step.old.x if run.scales is None else step.old.x / run.scales)
    is_idle = task.scheme.search.descends & (watch.idle >= _MOST_IDLE)
    return small | is_idle | (step.length <= rounding), watch


def on_kinks(task: Task, run: Run, watch: Watch, step: Step, small: Array) -> tuple[Array, Watch]:
    """Steps onto a kink are short, and H may have n kinks to learn before it finds a way on."""
    fell = (run.point.fun < watch.level - step.noise) & (step.length >= run.sizes.tolerance())
    watch = _counted(watch, run.point, fell, step.searched)
    is_idle = watch.idle >= _MOST_IDLE + run.point.x.size
    is_given = task.rtol is not None or task.atol is not None
    return (small & (step.length > 0) & is_given) | is_idle, watch


def _counted(watch: Watch, point: Point, fell: Array, idles: Array) -> Watch:
    idle = jnp.where(fell, 0, watch.idle + idles.astype(jnp.int32))
    return Watch(jnp.where(fell, point.fun, watch.level), idle)


def _lopsided(point: Point) -> Array:
    """Whether the gradient is large only where x is small, as with variables in mixed units."""
    steep = jnp.abs(point.gradient) * ratio(1, point.steepest)
    return dot(steep, jnp.abs(point.x)) < _LOPSIDED * length(steep) * length(point.x)
