"""The stopping rule: when a step is small, and whether the point is then really critical.

Every default here is relative to a scale that the run has measured, so that none depends on
the units of x or of φ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio, rough_log2, scatter_like
from bssm_jax._base.pytree import Scalar, select
from bssm_jax._objective.objective import Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.methods.base import Move


class _Defaults(NamedTuple):
    rtol: float  # of ‖x‖
    floor: float  # of the largest ‖x‖ so far; what ends a run whose minimiser is 0
    probe: float  # the distance of a probe, as a share of ‖x‖
    far: float  # how many times the start's size counts as infinity


def _defaults(x: Array) -> _Defaults:
    single = x.dtype == jnp.float32
    return _Defaults(5e-7, 1e-12, 1e-4, 1e14) if single else _Defaults(1e-10, 1e-15, 1e-7, 1e30)


class Scale(NamedTuple):
    """The sizes that a run has measured."""

    first_fun: Array
    first_noise: Array
    first_norm: Array
    reach: Array  # the largest ‖x‖ so far
    norm: Array  # ‖x‖
    width: Array  # the distance over which φ changes by about its own size
    atol: Array  # the default
    hidden_noise: Array  # in φ, from cancellation inside g or h, if a probe had to measure it

    @classmethod
    def at_start(cls, point: Point) -> "Scale":
        point = lax.stop_gradient(point)
        norm = length(point.x)
        return cls(point.fun, point.noise, norm, norm, norm, norm, norm, 0 * norm).at(point)

    def at(self, point: Point) -> "Scale":
        point = lax.stop_gradient(point)
        norm, fall = length(point.x), jnp.abs(self.first_fun - point.fun)
        reach = jnp.maximum(self.reach, norm)
        # A run from 0 has no scale of its own until φ has really fallen.
        unknown = (self.first_norm == 0) & (fall <= 8 * point.noise)
        extent = jnp.where(unknown, jnp.maximum(reach, 1), reach)
        # A parabola through the start gives the width. It sets the scale where x is near 0.
        height = point.noise / (4 * eps(norm))
        width = extent * jnp.sqrt(ratio(height, fall + height, 1))
        atol = eps(norm) * width + _defaults(norm).floor * extent
        return self._replace(reach=reach, norm=norm, width=width, atol=atol)

    def in_units(self, factors: Array, point: Point) -> "Scale":
        """The scale once x has been divided by the factors. Each length errs on its safe side."""
        first_norm, reach = self.first_norm / jnp.min(factors), self.reach / jnp.max(factors)
        return self._replace(first_norm=first_norm, reach=reach).at(point)

    def doubted(self, point: Point) -> "Scale":
        """The scale if x0 is taken for 0: a start at a minimiser near 0 is only rounding error."""
        stuck = jnp.abs(self.first_fun - point.fun) <= 8 * point.noise
        return self._replace(first_norm=jnp.where(stuck, 0, self.first_norm)).at(point)

    def noise_behind(self, point: Point, mismatch: Array) -> Array:
        """The hidden noise that a probe's mismatch points to.

        Two samples of it can be small by chance. So where they prove cancellation, allow for up
        to the rounding of the first value, which had not yet cancelled.
        """
        most = jnp.where(mismatch > 1e3 * point.noise, 1e4, 16) * mismatch
        return jnp.clip(self.first_noise, 16 * mismatch, most)

    def tolerance(self, rtol: Scalar | None = None, atol: Scalar | None = None) -> Array:
        """atol + rtol·‖x‖. With the defaults, the finest step that is worth taking."""
        rtol = _defaults(self.norm).rtol if rtol is None else rtol
        return (self.atol if atol is None else atol) + rtol * self.norm

    def noise(self, region: Region, x: Point, trial: Point) -> Array:
        """The difference between φ at two points that rounding alone could make."""
        noise = jnp.maximum(x.noise, self.hidden_noise)
        if region.constrained:  # x is off its face by rounding, and the multipliers weigh that
            noise += 4 * eps(noise) * dot(jnp.abs(x.gradient), jnp.abs(x.x))
        # Cancellation inside g or h is hidden from us. It is safe to allow for it on a step
        # so short that φ cannot rise by more than rounding between its ends.
        short = length(trial.x - x.x) < eps(noise) ** 0.5 * jnp.maximum(self.norm, self.width)
        return lax.stop_gradient(jnp.where(short, 8 * jnp.maximum(noise, self.first_noise), noise))

    def unbounded(self, point: Point) -> Array:
        """Whether φ has fallen out of range, or x has run off until g − h has no digits left."""
        largest = float(jnp.finfo(point.x.dtype).max)
        far = jnp.minimum(_defaults(point.x).far * jnp.maximum(self.first_norm, 1), largest**0.45)
        fall, start = self.first_fun - point.fun, jnp.where(self.first_norm > 0, self.first_norm, 1)
        lost = (point.noise > 0.1 * jnp.abs(fall)) & (self.norm > 1e3 * start)
        lost &= point.noise > 1e4 * self.first_noise
        return lost | ((fall > 0) & ((self.norm > far) | (point.fun < -(largest**0.8))))


def settled(old: Point, new: Point, move: Move, step: Array, scale: Scale) -> Array:
    """Whether a small step is small because little is left, and not merely timid.

    The slopes at its ends must put the line's minimum within the tolerance. And φ must have
    stopped falling, since a stiff variable can gain much from a step that looks like nothing.
    """
    near = step * -dot(old.gradient, move.s) <= scale.tolerance() * dot(move.u, move.s)
    negligible = old.noise + eps(step) ** 1.5 * jnp.abs(scale.first_fun - new.fun)
    return near & (old.fun - new.fun <= negligible)


class Drift(NamedTuple):
    """Notices a run that wanders in the rounding errors of its gradient.

    Near a minimiser φ is convex. So steps that find no curvature, while the values stand still,
    are following noise.
    """

    level: Array  # φ after its last real fall
    steps: Array  # such steps since

    @classmethod
    def unused(cls, x: Array) -> "Drift":
        return cls(jnp.full((), jnp.inf, x.dtype), jnp.int32(0))

    def after(self, point: Point, move: Move, noise: Array) -> "Drift":
        fell = point.fun < self.level - noise
        steps = self.steps + (
            (dot(move.s, move.u) <= 0) & (point.fun <= self.level + noise)
        ).astype(jnp.int32)
        return Drift(jnp.where(fell, point.fun, self.level), jnp.where(fell, 0, steps))

    @property
    def lost(self) -> Array:
        return self.steps >= 6


class Probe(NamedTuple):
    """A look at both sides of a point where the steps have become small.

    It finds two things: a kink of h or a saddle, from which φ falls away; and the curvature,
    against which the gradient is judged.
    """

    side: Array  # +1, then −1
    shrink: Array  # of the distance, after a probe fell outside the domain of φ
    curvature: Array
    mismatch: Array  # between the change in φ and what the slopes foretell
    response: Array  # the change in each entry of the gradient, as far as both sides agree
    last_stop: Array  # φ where the run last stopped and went on again

    @classmethod
    def unused(cls, x: Array) -> "Probe":
        one = jnp.ones((), x.dtype)
        return cls(one, one, 0 * one, 0 * one, jnp.zeros_like(x), jnp.inf * one)

    def distance(self, scale: Scale, tolerance: Array) -> Array:
        """Well beyond the tolerance, by which x may have stopped short of a kink."""
        size = jnp.maximum(scale.norm, scale.width)
        return self.shrink * (
            _defaults(size).probe * size + 100 * jnp.maximum(tolerance, scale.tolerance())
        )

    def aim(self, region: Region, face: Face, x: Array, distance: Array) -> Array:
        offset = self.side * distance / x.size**0.5 * scatter_like(x)
        return region.nudge(x, offset, face)

    def after(self, point: Point, trial: Point) -> "Probe":
        """Take in one side, and turn to the other."""
        point, trial = lax.stop_gradient((point, select(trial.finite, trial, point)))
        s, u = trial.x - point.x, trial.gradient - point.gradient
        mismatch = jnp.abs(trial.fun - point.fun - dot(point.gradient + u / 2, s))
        # A kink or a rounding error does not show on both sides, with opposite signs.
        agreed = jnp.minimum(jnp.abs(self.response), -jnp.sign(self.response) * u)
        return self._replace(
            response=jnp.where(self.side > 0, u, jnp.maximum(agreed, 0)),
            side=-self.side,
            shrink=jnp.ones_like(self.shrink),
            curvature=jnp.maximum(self.curvature, ratio(magnitude(u), length(s))),
            mismatch=jnp.maximum(self.mismatch, mismatch),
        )


def falls_away(point: Point, trial: Point, noise: Array) -> Array:
    """Whether φ is concave between a point and its probe, and still falling at the probe."""
    s = trial.x - point.x
    concave = dot(trial.gradient - point.gradient, s) < 0
    return trial.finite & concave & (dot(trial.gradient, s) < 0) & (trial.fun <= point.fun + noise)


def stiff(region: Region, face: Face, point: Point, trial: Point) -> Array:
    """Whether some variables are so much stiffer than others that they may hide a valley."""
    v = jnp.abs(region.tangent(face, point.gradient))
    change = jnp.abs(region.tangent(face, trial.gradient - point.gradient))
    seen = change > 100 * eps(v) * jnp.max(change)
    typical = jnp.exp2(jnp.mean(rough_log2(change), where=seen))
    return jnp.any(v > 10 * change) | (jnp.max(change) > 25 * typical)


def remaining(
    region: Region, face: Face, point: Point, curvature: Array, scale: Scale, radius: Array
) -> Array:
    """How far a projected gradient step of size 1/curvature goes.

    A change of x by that much can account for all that is left of the gradient.
    """
    region, face, point = lax.stop_gradient((region, face, point))
    longest = jnp.maximum(jnp.maximum(scale.norm, scale.width), 4 * radius)
    step = point.gradient / jnp.maximum(curvature, magnitude(point.gradient) / longest)
    step = jnp.where(point.gradient == 0, 0, step)
    return length(region.projected_step(point.x, -step, face))
