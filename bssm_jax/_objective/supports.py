"""Convex kinks and rows as support functions, and the sets on which their multipliers lie.

A kink is σ(t), the maximum of y·t over y in a set Y. With a multiplier λ and μ = 1/ρ, for a
penalty parameter ρ, it becomes the smooth y·t − μ‖y − λ‖²/2. Here y is the projection of
λ + t/μ on Y, and it is the next multiplier (Bertsekas, 1975). With μ = 0 the kink is exact, and y
is a subgradient. Each kink runs along the last axis of t.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import eps, norm, ratio
from bssm_jax._objective.spectral import Matrices, Pieces, mapped

_MOST_PASSES = 64  # Each pass at least halves the bracket, and as a rule a few are exact.


class Interval(NamedTuple):
    """lower ≤ y ≤ 1. A lower end of −1 gives |t|, and one of 0 gives max(t, 0)."""

    lower: float

    def centred(self, t: Array) -> Array:
        return t

    def value(self, t: Array) -> Array:
        return jnp.maximum(t, self.lower * t)

    def project(self, t: Array, multipliers: Array, mu: Array) -> Array:
        v = mu * multipliers + t
        inside = jnp.where(v < self.lower * mu, self.lower, ratio(v, mu))
        return jnp.where(v > mu, 1, inside)

    def on_kink(self, t: Array) -> Array:
        return t == 0


class Ball(NamedTuple):
    """‖y‖ ≤ 1, which gives the Euclidean norm."""

    def centred(self, t: Array) -> Array:
        return t

    def value(self, t: Array) -> Array:
        return norm(t, -1, keepdims=True) / t.shape[-1]

    def project(self, t: Array, multipliers: Array, mu: Array) -> Array:
        v = mu * multipliers + t
        size = norm(v, -1, keepdims=True)
        return ratio(v, jnp.where(size > mu, size, mu))

    def on_kink(self, t: Array) -> Array:
        return jnp.all(t == 0, -1, keepdims=True)


class Capped(NamedTuple):
    """0 ≤ y ≤ 1 with Σy = k, which gives the sum of the k largest. For k = 1 it is the simplex."""

    k: int

    def centred(self, t: Array) -> Array:
        """t less its kth largest entry. That moves no projection, and saves digits."""
        fixed = lax.stop_gradient(t)
        top = jnp.max(fixed, -1, keepdims=True) if self.k == 1 else lax.top_k(fixed, self.k)[0]
        return t - top[..., -1:]

    def value(self, t: Array) -> Array:
        return jnp.maximum(t, 0)

    def project(self, t: Array, multipliers: Array, mu: Array) -> Array:
        # The threshold lies in [−1, 1], so an entry beyond ±2 is at an end of [0, 1] anyway.
        near = jnp.abs(t) < 2 * mu
        z = multipliers + jnp.where(near, ratio(t, mu), 2 * jnp.sign(t))
        y = z - self._threshold(lax.stop_gradient(z))
        # One more Newton step gives the threshold its derivative.
        free = (y > 0) & (y < 1)
        y = jnp.where(free, y, (y >= 1).astype(y.dtype))
        return jnp.where(free, y - self._newton_step(y, free), y)

    def on_kink(self, t: Array) -> Array:
        return (t == 0) & (jnp.sum(t >= 0, -1, keepdims=True) > self.k)

    def _newton_step(self, y: Array, free: Array) -> Array:
        count = jnp.sum(free, -1, keepdims=True, dtype=y.dtype)
        return ratio(jnp.sum(y, -1, keepdims=True) - self.k, count)

    def _threshold(self, z: Array) -> Array:
        """The τ at which clip(z − τ, 0, 1) sums to k, by Newton's method inside a bracket."""

        def refine(state: Any) -> tuple[Array, Array, Array, Array, Array]:
            tau, low, high, passes, _ = state
            y = jnp.clip(z - tau, 0, 1)
            excess = jnp.sum(y, -1, keepdims=True) - self.k
            low, high = jnp.where(excess > 0, tau, low), jnp.where(excess < 0, tau, high)
            newton = tau + self._newton_step(y, (y > 0) & (y < 1))
            moved = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
            open_ = (jnp.abs(excess) > 4 * eps(z) * self.k) & (high - low > 4 * eps(z))
            going = jnp.any(open_) & (passes < _MOST_PASSES)
            return jnp.where(open_, moved, tau), low, high, passes + 1, going

        zero = jnp.zeros_like(z[..., :1])
        start = zero, zero - 1, zero + 1, jnp.int32(0), jnp.array(True)
        return lax.while_loop(lambda state: state[-1], refine, start)[0]


class Spectral(NamedTuple):
    """The set that gives the sum of the k largest eigenvalues or singular values of a matrix."""

    matrices: Matrices
    k: int

    def centred(self, t: Array) -> Array:
        return t

    def value(self, t: Array) -> Array:
        top = lax.top_k(self.matrices.spectrum(t), self.k)[0]
        return jnp.sum(top, -1, keepdims=True) / t.shape[-1]

    def project(self, t: Array, multipliers: Array, mu: Array) -> Array:
        own = lax.stop_gradient(jnp.broadcast_to(mu, t.shape)[..., :1])
        return mapped(self._of_spectrum, self.matrices, mu * multipliers + t, own)

    def on_kink(self, t: Array) -> Array:
        """No run goes by this, since this kink has multipliers from the start."""
        return jnp.zeros_like(t, bool)

    def _of_spectrum(self, w: Array, mu: Array) -> Pieces:
        y, capped = Interval(0.0).project(w, jnp.zeros_like(w), mu), Capped(self.k)
        is_capped = self.matrices.is_hermitian | (jnp.sum(y, -1, keepdims=True) > self.k)
        if self.k < w.shape[-1]:
            y = jnp.where(is_capped, capped.project(capped.centred(w), jnp.zeros_like(w), mu), y)
        is_free = (y < 1) & ((y > 0) | ~is_capped)
        return Pieces(y, jnp.where(is_free, 0.5, y), jnp.where(is_free, ratio(1, mu), 0))


Support = Interval | Ball | Capped | Spectral
"""A set Y. `value` spreads σ(t) over the entries of a centred t, so that they sum to it."""


class Between(NamedTuple):
    """lower ≤ t ≤ upper, for rows. Y is a line or a half-line, so σ is 0 or infinite."""

    lower: Array
    upper: Array

    @property
    def consistent(self) -> Array:
        lower, upper = self
        return jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))

    @property
    def side(self) -> Array:
        """The sign that a multiplier must have, or 0 if it may have either."""
        return jnp.subtract(*(jnp.isfinite(a).astype(a.dtype) for a in self[::-1]))

    def excess(self, t: Array, inside: Array | float = 0.0) -> Array:
        """`inside`, clipped to lie between the distances of t from its two bounds."""
        above, below = t - self.upper, t - self.lower
        return jnp.where(inside < above, above, jnp.where(inside >= below, below, inside))

    def violation(self, t: Array) -> Array:
        return self.excess(t)

    def distance(self, t: Array) -> Array:
        """The distance of t from its nearer bound, or 0 if it has none."""
        distance = jnp.minimum(jnp.abs(t - self.lower), jnp.abs(t - self.upper))
        return jnp.where(jnp.isfinite(distance), distance, 0)

    def project(self, t: Array, multipliers: Array, mu: Array) -> Array:
        slack = -multipliers * mu
        active = (slack < t - self.upper) | (slack >= t - self.lower)
        return jnp.where(active, multipliers + ratio(self.excess(t, slack), mu), 0)

    def on_side(self, y: Array, like: Array) -> Array:
        """y, or 0 where it leans on another bound than `like` does."""
        return jnp.where((y * jnp.sign(like) > 0) | (self.lower == self.upper), y, 0)

    def residual(self, t: Array, y: Array) -> Array:
        """t less the bound that y leans on. If it leans on neither, the excess over both."""
        return jnp.where(y == 0, self.excess(t), t - jnp.where(y > 0, self.upper, self.lower))
