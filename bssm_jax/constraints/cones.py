"""Rows that are the entries of Hermitian matrices, whose eigenvalues lie between two bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._base.numerics import norm, ratio
from bssm_jax._objective.smoother import with_slopes
from bssm_jax._objective.spectral import Matrices, Pieces, mapped
from bssm_jax._objective.supports import Between


class Cone(NamedTuple):
    """Where a batch of such matrices lies among the rows. All its rows have the same bounds."""

    start: int
    batch: tuple[int, ...]
    matrices: Matrices
    is_spectrum: bool  # The user has bounded the eigenvalues, and gets a multiplier for each.

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.batch, self.matrices.size

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def part(self, rows: Array) -> Array:
        return rows[self.span].reshape(self.shape)

    def reported(self, multipliers: Array) -> Array:
        """Its multipliers as the user gets them."""
        read = self.matrices.spectrum if self.is_spectrum else self.matrices.matrix
        return read(multipliers)


def _beyond(w: Array, bounds: Between) -> Pieces:
    excess = bounds.excess(w)
    is_active = (excess != 0) | (bounds.lower == bounds.upper)
    return Pieces(excess, jnp.sign(excess), is_active.astype(w.dtype))


def _half_square(matrices: Matrices, z: Array, bounds: Between) -> Array:
    """Half the squared distance of each matrix from its set."""
    excess = mapped(_beyond, matrices, z, bounds)
    # Each bound has the slope of minus the trace of what lies beyond it.
    below = mapped(
        _beyond, matrices, z, bounds._replace(upper=jnp.full_like(bounds.upper, jnp.inf))
    )
    slopes = [
        -jnp.trace(matrices.matrix(a).real, 0, -2, -1)[..., None] for a in (below, excess - below)
    ]
    sides = [jnp.broadcast_to(side, slopes[0].shape) for side in bounds]
    return with_slopes(jnp.sum(excess * excess, -1) / 2, [z, *sides], [excess, *slopes])


class WithCones(NamedTuple):
    """What `Between` is to plain rows, for rows among which some are cones."""

    plain: Between
    cones: tuple[Cone, ...]

    @property
    def consistent(self) -> Array:
        return self.plain.consistent

    @property
    def side(self) -> Array:
        return jnp.where(self.in_cones, 0, self.plain.side)

    @property
    def in_cones(self) -> Array:
        places = lax.iota(np.int32, self.plain.lower.size)
        spans = [(places >= cone.start) & (places < cone.span.stop) for cone in self.cones]
        return jnp.any(jnp.stack(spans), 0)

    def excess(self, t: Array) -> Array:
        return self._joined(self.plain.excess(t), lambda cone: self._excess(cone, cone.part(t)))

    def violation(self, t: Array) -> Array:
        """As `excess`, but each entry of a matrix has the largest excess of an eigenvalue."""

        def largest(cone: Cone) -> Array:
            excess = self._bounds(cone).excess(cone.matrices.spectrum(cone.part(t)))
            return jnp.max(jnp.abs(excess), -1, keepdims=True)

        return self._joined(self.plain.excess(t), largest)

    def distance(self, t: Array) -> Array:
        """A decomposition mixes the entries of a matrix, so all have the size of a typical one."""

        def typical(cone: Cone) -> Array:
            return norm(cone.part(t), -1, keepdims=True) / cone.matrices.size**0.5

        return self._joined(self.plain.distance(t), typical)

    def project(self, t: Array, multipliers: Array, mu: Array) -> Array:
        def projected(cone: Cone) -> Array:
            return ratio(self._excess(cone, cone.part(t + mu * multipliers)), cone.part(mu))

        return self._joined(self.plain.project(t, multipliers, mu), projected)

    def augmented(self, t: Array, multipliers: Array, mu: Array) -> Array:
        """The cones' terms of the augmented Lagrangian, with derivatives in the bounds too."""

        def term(cone: Cone) -> Array:
            own, old = cone.part(mu)[..., 0], cone.part(multipliers)
            z = cone.part(t) + own[..., None] * old
            squares = _half_square(cone.matrices, z, self._bounds(cone))
            return jnp.sum(ratio(squares, own) - own * jnp.sum(old * old, -1) / 2)

        return sum(map(term, self.cones), jnp.zeros((), t.dtype))

    def on_side(self, y: Array, like: Array) -> Array:
        """y, less the eigenvalues that would lean on a bound which is infinite."""

        def allowed(cone: Cone) -> Array:
            sides = (jnp.where(jnp.isfinite(a), 0, a) for a in self._bounds(cone))
            return self._excess(cone, cone.part(y), Between(*sides))

        return self._joined(self.plain.on_side(y, like), allowed)

    def residual(self, t: Array, y: Array) -> Array:
        """How far t is from a feasible point that is complementary to y."""

        def natural(cone: Cone) -> Array:
            own, dual = cone.part(t), cone.part(y)
            push = dual * ratio(*(norm(a, -1, keepdims=True) for a in (own, dual)))
            return self._excess(cone, own + push) - push

        return self._joined(self.plain.residual(t, y), natural)

    def _bounds(self, cone: Cone) -> Between:
        return Between(*(side[cone.start] for side in self.plain))

    def _excess(self, cone: Cone, t: Array, bounds: Between | None = None) -> Array:
        return mapped(_beyond, cone.matrices, t, bounds or self._bounds(cone))

    def _joined(self, plain: Array, of_cone: Callable[[Cone], Array]) -> Array:
        parts, start = [], 0
        for cone in self.cones:
            parts += [
                plain[start : cone.start],
                jnp.broadcast_to(of_cone(cone), cone.shape).ravel(),
            ]
            start = cone.span.stop
        return jnp.concatenate([*parts, plain[start:]])
