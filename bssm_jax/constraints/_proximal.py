"""The penalties as regions of flat vectors: their proximal points, and the faces these land on."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base.numerics import dot, norm, ratio
from bssm_jax._base.pytree import STATIC
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints.active import Active, holds
from bssm_jax.constraints.base import Region, reach
from bssm_jax.constraints.convex_set import Opaque


class _Support(NamedTuple):
    free: Array
    unit: Array  # the direction of each group; 0 at a kink, or where it has no weight


class _Sparse(Region):
    """A weighted sum of norms. On the support of x it is smooth."""

    weight: Array

    @abc.abstractmethod
    def inner(self, a: Array, b: Array) -> Array:
        """For each entry, ⟨a, b⟩ over its group."""

    @abc.abstractmethod
    def direction(self, x: Array) -> Array:
        """x with each group that is not zero scaled to length 1."""

    def no_face(self, x: Array) -> _Support:
        unit, weighs = self.direction(x), self.weight > 0
        return _Support((self.inner(unit, unit) > 0) | ~weighs, jnp.where(weighs, unit, 0))

    def project(
        self, z: Array, face: _Support, weights: Array | None = None
    ) -> tuple[Array, _Support]:
        return self.proximal(z, face, jnp.zeros((), z.dtype))

    def proximal(
        self, z: Array, face: _Support, step: Array, weights: Array | None = None
    ) -> tuple[Array, _Support]:
        unit, shrink = self.direction(z), step * self.weight / (1 if weights is None else weights)
        y = jnp.where((self.inner(unit, z) > shrink) | (self.weight == 0), z - shrink * unit, 0)
        y = jnp.where((self.weight >= 0) & ~jnp.isnan(z), y, jnp.nan)
        return y, self.no_face(y)

    def penalty(self, x: Array) -> Array:
        return dot(self.weight * self.direction(x), x)

    def penalty_gradient(self, face: _Support, x: Array) -> Array:
        # x may lie at a kink that the face leaves, or on its other side.
        own = self.direction(x)
        apart = (self.inner(own, face.unit) <= 0) & (self.inner(face.unit, face.unit) > 0)
        return self.weight * jnp.where(apart, face.unit, own)

    def tangent(self, face: _Support, v: Array, inverse_weights: Array | None = None) -> Array:
        return jnp.where(face.free, v, 0)

    def working_set(self, face: _Support) -> Array:
        return face.free

    def active(self, x: Array, gradient: Array, working_set: Array) -> Active:
        held = holds(self.inner(self.direction(x), x), working_set, x) & (self.weight > 0)
        return Active.at_zero(~held, x)

    def advance(self, x: Array, v: Array, face: _Support, inverse_weights: Array | None) -> Array:
        return self.repair(jnp.where(self.inner(x + v, face.unit) < 0, 0, x + v))

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        """No group may pass through zero, or leave it again."""
        unit = self.direction(x)
        rates = jnp.where(self.weight > 0, self.inner(unit, x - y), 0)
        return reach(jnp.maximum(self.inner(unit, y), 0), rates)


class Absolute(_Sparse):
    box: Region  # Bounds, or the whole space

    polyhedral: ClassVar[bool] = True
    rescalable: ClassVar[bool] = True
    separable: ClassVar[bool] = True

    def inner(self, a: Array, b: Array) -> Array:
        return a * b

    def direction(self, x: Array) -> Array:
        return jnp.sign(x)

    def proximal(
        self, z: Array, face: _Support, step: Array, weights: Array | None = None
    ) -> tuple[Array, _Support]:
        y, face = super().proximal(z, face, step, weights)
        if not self.box.constrained:
            return y, face
        y, inside = self.box.project(y, None)
        face = self.no_face(y)
        return y, face._replace(free=face.free & inside)

    def active(self, x: Array, gradient: Array, working_set: Array) -> Active:
        own = super().active(x, gradient, working_set)
        box = self.box.active(x, gradient, working_set)
        assert box is not None
        # A bound at zero holds x only against a force that the kink could not resist.
        bound = ~box.free & (own.free | (jnp.abs(gradient) > self.weight))
        return own._replace(free=own.free & box.free, point=jnp.where(bound, box.point, 0))

    def repair(self, x: Array) -> Array:
        return self.box.repair(x)

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        inside = self.box.room(x, y, as_printed=as_printed)
        return jnp.minimum(super().room(x, y, as_printed=as_printed), inside)


class Norms(_Sparse):
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)
    axes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)

    def repair(self, x: Array) -> Array:
        return x

    def _over_groups(self, reduce: Callable[..., Array], v: Array) -> Array:
        parts = jnp.split(v, np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes[:-1]]))
        return jnp.concatenate([
            jnp.broadcast_to(reduce(part.reshape(shape), axes, keepdims=True), shape).ravel()
            for part, shape, axes in zip(parts, self.shapes, self.axes, strict=True)
        ])  # fmt: skip

    def inner(self, a: Array, b: Array) -> Array:
        return self._over_groups(jnp.sum, a * b)

    def direction(self, x: Array) -> Array:
        return ratio(x, self._over_groups(norm, x))


class Given(Opaque):
    """A penalty known by its proximal point. Its face is the subgradient that this reveals."""

    value: Traced
    prox: Traced

    def no_face(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def project(self, z: Array, face: Array, weights: Array | None = None) -> tuple[Array, Array]:
        return self.repair(z), face

    def proximal(
        self, z: Array, face: Array, step: Array, weights: Array | None = None
    ) -> tuple[Array, Array]:
        y = self.prox(jnp.append(z, jnp.maximum(step, jnp.finfo(z.dtype).tiny ** 0.5)))
        return y, ratio(z - y, step)

    def penalty(self, x: Array) -> Array:
        return self.value(x)

    def penalty_gradient(self, face: Array, x: Array) -> Array:
        return face

    def repair(self, x: Array) -> Array:
        # As its step goes to 0, the proximal point becomes the projection on the domain.
        nearest = self.proximal(x, x, jnp.zeros((), x.dtype))[0]
        return jnp.where(jnp.isfinite(self.value(x)), x, nearest)

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        return jnp.where(jnp.any((y == 0) & (x != 0)), 0, jnp.inf).astype(x.dtype)
