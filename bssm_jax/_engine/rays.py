"""The second part of the check: the rays from x along which a lower point may lie."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, full_precision, length, magnitude, ratio, scatter_like
from bssm_jax._engine.measure import Measurement
from bssm_jax._engine.search import Ray
from bssm_jax._engine.sizes import NEAR, SLACK, shares
from bssm_jax._engine.state import Task
from bssm_jax.constraints.faces import full_gradient


def choose_rays(task: Task, measured: Measurement, noise: Array) -> tuple[list[Ray], Array | int]:
    """The rays in the order in which to try them, and the evaluations spent on choosing them."""
    run, model, region, method = measured.run, measured.model, task.region, task.method
    gradient = full_gradient(region, run.face, run.point.x, run.point.gradient)
    rays, zero = _probes(task, measured, noise), jnp.zeros_like(noise)
    if model is not None:
        # A method that does not backtrack cannot be asked to come nearer than the probes lie.
        finest = NEAR * (run.sizes.tolerance() if method.backtracks() else measured.radius)
        margin = run.sizes.noise(region, run.point) + model.largest * finest**2
        rays.append(Ray(model.newton, dot(gradient, model.newton), zero, margin, zero))
        if method.escapes():  # This goes first, as a probe would leave a saddle by only a hair.
            rays.insert(0, _falling_ray(measured, gradient, margin))
    # After a stop at the user's tolerance a long step gains whether or not h has a tie.
    if region.constrained and task.objective.has_h and method.escapes() and not task.trusts_steps:
        return [*rays, _tie_breaking_ray(task, measured)], 2 * jnp.int32(measured.searches)
    if region.constrained and model is not None and method.backtracks():
        rays.append(_gradient_ray(task, measured, gradient))
    return rays, 0


def _probes(task: Task, measured: Measurement, noise: Array) -> list[Ray]:
    """Two short steps in opposite random directions. One of them crosses any kink at x."""
    run, zero = measured.run, jnp.zeros_like(noise)
    offset = measured.radius / run.point.x.size**0.5 * scatter_like(run.point.x)
    offset = offset if run.scales is None else offset * run.scales
    steps = (task.region.inward(run.face, sign * offset) for sign in (1, -1))
    return [Ray(d, zero, zero, noise, zero, is_probe=True) for d in steps]


def _falling_ray(measured: Measurement, gradient: Array, margin: Array) -> Ray:
    """A long step along the direction of negative curvature, which leads away from a saddle."""
    sizes, model = measured.run.sizes, measured.model
    assert model is not None
    reach, slope = jnp.maximum(sizes.size, sizes.first_norm), dot(gradient, model.falling)
    d = jnp.where(slope > 0, -reach, reach) * model.falling
    return Ray(d, -reach * jnp.abs(slope), model.least * reach**2, margin, jnp.zeros_like(margin))


def _gradient_ray(task: Task, measured: Measurement, gradient: Array) -> Ray:
    """A long projected gradient step.

    Where φ is steep at a bound, its curvature says nothing about a step of useful size.
    """
    point, face = measured.run.point, measured.run.face
    step = ratio(length(point.x), magnitude(point.gradient))
    d = task.region.proximal_step(point.x, point.gradient, step, face) / 2
    return _long_ray(task, measured, d, dot(gradient, d), eps(d) ** -0.5)


def _tie_breaking_ray(task: Task, measured: Measurement) -> Ray:
    """A long step, by the subgradient that h has a short way down the gradient of g.

    On a boundary h may have a tie, as a sum of the largest entries has among zeros. That
    subgradient breaks it towards the entries that g wants, which a probe would find only by chance.
    """
    run, region, x = measured.run, task.region, measured.run.point.x

    def follow(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = jnp.asarray(index, x.dtype)  # h and the penalty count only in the second step.
        with full_precision():
            gradient = jax.grad(task.objective.partial_value)(state[0], share)
        step = ratio(jnp.where(index == 0, NEAR * measured.radius, length(x)), magnitude(gradient))
        step = jnp.where(step > 0, step, ratio(run.sizes.size, magnitude(gradient)))
        return region.proximal(x - step * gradient, run.face, share * step)[0], gradient

    count = jnp.where(measured.searches, jnp.int32(2), 0)
    y, gradient = lax.fori_loop(jnp.int32(0), count, follow, (x, run.point.gradient))
    slope = dot(gradient, y - x) + region.penalty(y) - region.penalty(x)
    return _long_ray(task, measured, (y - x) / 2, slope / 2, SLACK)


def _long_ray(task: Task, measured: Measurement, d: Array, slope: Array, times: float) -> Ray:
    """A step that may leave the face. It is tried if it promises so many times the rounding."""
    run, zero = measured.run, jnp.zeros_like(slope)
    noise = run.sizes.noise(task.region, run.point)
    return Ray(d, jnp.where(-slope > times * noise, slope, 0), zero, noise, zero + shares(d).probe)
