"""The first part of the check: the scales of the variables, and a quadratic model of φ."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.forward import products
from bssm_jax._base.numerics import length
from bssm_jax._base.pytree import select
from bssm_jax._engine import curvature
from bssm_jax._engine.state import STOPPED, Run, Task
from bssm_jax.constraints import faces
from bssm_jax.constraints.base import Linear


class Measurement(NamedTuple):
    run: Run  # It has the new scales of its variables.
    rescaled: Array  # This says whether those have changed.
    searches: Array  # The check goes on, unless the run has only paused and they have not.
    radius: Array  # The probes lie so far from x.
    precondition: Linear  # It takes a gradient to a step within the face.
    model: curvature.Model | None  # There is none unless the task checks the curvature.
    nfev: Array


def measure(task: Task, run: Run, due: Array) -> Measurement:
    """Measure a run that is due for it. Any other costs no evaluation."""
    point, region = run.point, task.region
    scales = jnp.ones_like(point.x) if run.scales is None else run.scales
    if not task.checks_curvature:
        radius = run.sizes.radius(task.rtol, task.atol)
        precondition = faces.preconditioner(region, run.face, scales)
        return Measurement(run, jnp.array(False), due, radius, precondition, None, jnp.int32(0))

    scales = scales if point.scales is None else point.scales / jnp.min(point.scales)
    H = _hessian(task, run)
    wide = _hessian(task, _with_every_kink(task, run)) if task.lagrangian.kink_count else H
    scales, rescaled, count = curvature.equilibrate(wide, scales, due)
    sizes = run.sizes.remeasured(point, length(point.x / scales))
    radius = sizes.radius(task.rtol, task.atol)
    within = faces.restricted(region, run.face, point.x, point.gradient, H, scales, radius)
    searches = rescaled | (run.phase == STOPPED)
    model = curvature.explore(within, scales, searches)
    run = run._replace(scales=scales, sizes=sizes)
    nfev = count + model.products
    return Measurement(run, rescaled, searches, radius, within.precondition, model, nfev)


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
    inside = jnp.full_like(old.multipliers, 0.25)  # This lies within the interval of any kink.
    multipliers, softness = select(kept, old[:2], (inside, run.outer.units))
    wide = old._replace(multipliers=multipliers, softness=softness)
    run = run._replace(outer=run.outer._replace(augmentation=wide))
    return run._replace(point=task.evaluate(run, run.point.x))
