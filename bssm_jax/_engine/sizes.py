"""What counts as small or as rounding, whatever the units of x and of φ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.kernels import computed_once
from bssm_jax._base.numerics import dot, eps, length, ratio
from bssm_jax._base.pytree import Scalar
from bssm_jax._objective.point import Point
from bssm_jax.constraints.base import Region

SLACK = 8  # Two sums of the same terms may differ by so many roundings of φ.
NEAR = 0.25  # A change of x by this share of the probes' radius may account for the gradient.
FINER = 0.01  # A penalty magnifies errors, so a run under one aims for this share of a tolerance.
_BEYOND = 100  # The probes lie so many tolerances away, as x may stop that short of a kink.


class _Shares(NamedTuple):
    rtol: float  # The finest step is this share of ‖x‖: a few roundings, or ten digits in float64.
    floor: float  # It is at least this share of ‖x0‖, which ends a run whose minimiser is 0.
    probe: float  # Over this share of ‖x‖, which is far beyond rtol, φ is still a parabola.
    far: float  # So many times ‖x0‖ counts as infinity.


def shares(x: Array) -> _Shares:
    single = x.dtype == jnp.float32
    return _Shares(5e-7, 1e-12, 1e-4, 1e14) if single else _Shares(1e-10, 1e-15, 1e-7, 1e30)


def finest_share(x: Array) -> float:
    """No descent can bring the argument of a kink nearer to it than this share of its terms."""
    return max(FINER * shares(x).rtol, 4 * eps(x))


class Sizes(NamedTuple):
    """The sizes of x and φ that a run has seen. Lengths are those of x / D, for the scales D."""

    first_fun: Array
    first_noise: Array  # This is the rounding error of φ at the start.
    first_norm: Array
    noise_estimate: Array  # A probe has measured so much cancellation inside g or h.
    norm: Array
    size: Array  # This is ‖x‖, or near 0 the distance over which φ changes by about its own size.
    atol: Array  # This is the default.

    @classmethod
    def at_start(cls, point: Point, norm: Array) -> "Sizes":
        return cls(*lax.stop_gradient((point.fun, point.noise, norm, 0 * norm, norm, norm, norm)))

    def at(self, point: Point, norm: Array) -> "Sizes":
        point, norm = lax.stop_gradient((point, norm))
        # A run from 0 has no size of its own until φ has really fallen.
        unknown = (self.first_norm == 0) & (self.has_not_fallen(point) | (norm == 0))
        extent = jnp.maximum(norm, jnp.where(unknown, 1, self.first_norm))
        # A parabola through the start gives the width.
        height = point.noise / (4 * eps(norm))
        width = extent * jnp.sqrt(ratio(height, jnp.abs(self.first_fun - point.fun) + height, 1))
        atol = eps(norm) * width + shares(norm).floor * extent
        size, atol = map(computed_once, (jnp.maximum(norm, width), atol))
        return self._replace(norm=norm, size=size, atol=atol)

    def remeasured(self, point: Point, norm: Array) -> "Sizes":
        """The sizes under a new D, by which x has this norm."""
        return self._replace(first_norm=self.first_norm * ratio(norm, self.norm, 1)).at(point, norm)

    def has_not_fallen(self, point: Point) -> Array:
        return jnp.abs(self.first_fun - point.fun) <= SLACK * point.noise

    @property
    def has_gone_far(self) -> Array:
        """Whether x has grown so much that its first entries have lost half their digits."""
        return self.norm * eps(self.norm) ** 0.5 > jnp.maximum(self.first_norm, 1)

    @property
    def far(self) -> Array:
        """The length of x that counts as infinite. It can still be squared."""
        most = float(jnp.finfo(self.norm.dtype).max) ** 0.45
        return jnp.minimum(shares(self.norm).far * jnp.maximum(self.first_norm, 1), most)

    def tolerance(self, rtol: Scalar | None = None, atol: Scalar | None = None) -> Array:
        """atol + rtol·‖x‖. With the defaults, the finest step that is worth taking."""
        rtol = shares(self.norm).rtol if rtol is None else rtol
        return (self.atol if atol is None else atol) + rtol * self.norm

    def radius(self, rtol: Scalar | None, atol: Scalar | None) -> Array:
        """How far from x a check evaluates φ."""
        tolerance = jnp.maximum(self.tolerance(rtol, atol), self.tolerance())
        return shares(self.norm).probe * self.size + _BEYOND * tolerance

    def noise(self, region: Region, point: Point, step: Array | None = None) -> Array:
        """The change in φ that rounding alone could make, on a step of this length or of any."""
        noise = jnp.maximum(point.noise, self.noise_estimate)
        if region.constrained:  # x is off its face by rounding, which the multipliers weigh.
            noise += 4 * eps(noise) * dot(jnp.abs(point.gradient), jnp.abs(point.x))
        if step is not None:
            # Cancellation inside g or h is hidden from us. It is safe to allow for it on a step
            # so short that φ cannot rise by more than rounding between its ends.
            short = step < eps(noise) ** 0.5 * self.size
            noise = jnp.where(short, SLACK * jnp.maximum(noise, self.first_noise), noise)
        return lax.stop_gradient(noise)

    def unbounded(self, point: Point) -> Array:
        """Whether φ has fallen out of range, or x has run off until g − h has no digits left."""
        largest = float(jnp.finfo(point.x.dtype).max)
        fall, start = self.first_fun - point.fun, jnp.where(self.first_norm > 0, self.first_norm, 1)
        # The rounding of φ has grown ten thousandfold, x a thousandfold, and no digit is left.
        lost = (point.noise > 1e4 * self.first_noise) & (self.norm > 1e3 * start)
        lost &= point.noise > 0.1 * jnp.abs(fall)
        return lost | ((fall > 0) & ((length(point.x) > self.far) | (point.fun < -(largest**0.8))))
