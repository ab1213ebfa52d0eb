"""The first part of the check: the scales of the variables, and a quadratic model of φ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import length
from bssm_jax._engine import curvature, newton
from bssm_jax._engine.state import STOPPED, Run
from bssm_jax._engine.task import Task
from bssm_jax.constraints import faces
from bssm_jax.constraints.base import Linear


class Measurement(NamedTuple):
    run: Run  # It has the new scales of its variables, and has counted the products.
    gradient: Array  # This includes the slope of r.
    radius: Array  # The probes lie so far from x.
    noise: Array  # Rounding alone could change φ by so much over that distance.
    precondition: Linear  # It takes a gradient to a step within the face.
    searches: Array  # The check goes on to its rays.
    rescaled: Array | bool = False  # The scales of the variables have changed.
    model: curvature.Model = None  # type: ignore[assignment]  # Only products can give one.


def radius_alone(task: Task, run: Run, due: Array) -> Measurement:
    """The measurement that costs no evaluation."""
    point, region = run.point, task.region
    scales = jnp.ones_like(point.x) if run.scales is None else run.scales
    gradient = faces.full_gradient(region, run.face, point.x, point.gradient)
    radius = run.sizes.radius(task.rtol, task.atol)
    noise = run.sizes.noise(region, point, radius)
    precondition = faces.preconditioner(region, run.face, scales)
    return Measurement(run, gradient, radius, noise, precondition, due & (run.phase == STOPPED))


def curvature_and_scales(task: Task, run: Run, due: Array) -> Measurement:
    """Measure a run that is due for it. Any other costs no evaluation."""
    point, region = run.point, task.region
    scales = jnp.ones_like(point.x) if run.scales is None else run.scales
    scales = scales if point.scales is None else point.scales / jnp.min(point.scales)
    H = task.hvp(run)
    wide = task.hvp(_with_every_kink(task, run)) if task.model.has_kinks else H
    scales, rescaled, count = curvature.equilibrate(wide, scales, due)
    run = run._replace(scales=scales, sizes=run.sizes.remeasured(point, length(point.x / scales)))
    plain = radius_alone(task, run, due)

    within = faces.restricted(region, run.face, point.x, point.gradient, H, scales, plain.radius)
    searches = plain.searches | rescaled | (due & newton.is_wanted(task, run))
    model = newton.explore(task, run, within, searches)
    run = run._replace(nfev=run.nfev + count + model.products)
    found = {"searches": searches, "rescaled": rescaled, "model": model}
    return plain._replace(run=run, precondition=within.precondition, **found)  # type: ignore[arg-type]


def _with_every_kink(task: Task, run: Run) -> Run:
    """The run, with its smoothing made so wide that every kink adds to the Hessian.

    The few kinks that x lies on at this moment would give scales that suit no other point.
    """
    old = run.outer.duals
    kept = task.model.is_row | (old.scales == 0)
    multipliers = jnp.where(kept, old.multipliers, 0.25)  # That lies within any kink's interval.
    scales = jnp.where(kept, old.scales, old.penalty[1] * old.scales)
    run = run.with_outer(duals=old._replace(multipliers=multipliers, scales=scales))
    return run._replace(point=task.evaluate(run, run.point.x))
