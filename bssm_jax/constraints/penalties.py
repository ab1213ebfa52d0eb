"""Convex terms r with kinks, which the solver takes by their proximal points."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, norm, ratio
from bssm_jax._base.pytree import STATIC, Layout, Module, PyTree
from bssm_jax._objective.objective import as_scalar, as_vector
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints.base import Region, reach, spread
from bssm_jax.constraints.box import Bounds
from bssm_jax.constraints.convex_set import Opaque


class Penalty(Module, abc.ABC):
    """A convex term r as the user states it."""

    @abc.abstractmethod
    def bind(self, layout: Layout, args: tuple[Any, ...], region: Region) -> Region:
        """Restate r, on this region, for the flat vector."""

    def _refuse(self, region: Region, allowed: str) -> None:
        if region.constrained:
            raise ValueError(
                f"`penalty={type(self).__name__}` has no exact proximal point under these "
                f"`constraints`; it takes {allowed}. State them as `bssm.Nonlinear`, or give the "
                "proximal point of both together as `bssm.Prox`."
            )


def _weight(value: PyTree) -> PyTree:
    value = inputs.float_tree("weight", value)
    for leaf in jax.tree.leaves(value):
        rule = "A weight must be finite and at least 0."
        inputs.entries("weight", leaf, lambda a: (a >= 0) & np.isfinite(a), rule)
    return value


class L1(Penalty):
    """r(x) = Σ weightᵢ |xᵢ|. The zeros of a result are exact. It combines with a `Box`.

    >>> g = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
    >>> print(bssm.minimize(g, None, [1.0, 1.0], penalty=bssm.L1(1.0)).x.round(4))
    [2. 0.]

    Args:
        weight: A number, or a pytree like x. An entry of weight 0 is free.
    """

    weight: PyTree

    def __post_init__(self) -> None:
        self._set(weight=_weight(self.weight))

    def bind(self, layout: Layout, args: tuple[Any, ...], region: Region) -> Region:
        if not isinstance(region, Bounds):
            self._refuse(region, "only a Box")
        return _Absolute(spread("weight", self.weight, layout), region)


class GroupL2(Penalty):
    """r(x) = Σ weight·‖group‖, which sets whole groups to zero.

    >>> g = lambda x: jnp.sum((x - jnp.array([[3.0, 4.0], [0.3, 0.4]])) ** 2) / 2
    >>> print(bssm.minimize(g, None, jnp.ones((2, 2)), penalty=bssm.GroupL2(2.5)).x.round(4))
    [[1.5 2. ]
     [0.  0. ]]

    Args:
        weight: A number, or a pytree like x with one entry for each group. 0 leaves it free.
        axis: The axis, or axes, of each array in x along which a group runs. None makes each
            array one group. A scalar is a group of its own.
    """

    weight: PyTree
    axis: int | tuple[int, ...] | None = dataclasses.field(default=-1, metadata=STATIC)

    def __post_init__(self) -> None:
        axes = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        if self.axis is not None and not all(isinstance(a, (int, np.integer)) for a in axes):
            raise TypeError(f"`axis` must be an integer, a tuple or None, but got {self.axis!r}.")
        self._set(weight=_weight(self.weight))

    def bind(self, layout: Layout, args: tuple[Any, ...], region: Region) -> Region:
        self._refuse(region, "no set")
        layout.require_real("GroupL2")
        axes = tuple(self._axes(shape) for shape in layout.shapes)
        treedef: Any = jax.tree.structure(self.weight)
        try:
            parts = treedef.flatten_up_to(layout.treedef.unflatten(range(len(axes))))
        except ValueError:
            raise ValueError(
                f"`weight` must be a number or have the structure of x, {layout.shape}."
            ) from None
        pairs = zip(jax.tree.leaves(self.weight), parts, strict=True)
        weights = [
            _for_each_entry(weight, layout.shapes[i], axes[i])
            for weight, part in pairs
            for i in jax.tree.leaves(part)
        ]
        return _Norms(jnp.concatenate(weights).astype(layout.dtype), layout.shapes, axes)

    def _axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if self.axis is None or not shape:
            return tuple(range(len(shape)))
        axes = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        if not all(-len(shape) <= a < len(shape) for a in axes):
            raise ValueError(f"`axis={self.axis}` does not exist in an array of shape {shape}.")
        return tuple(sorted({int(a) % len(shape) for a in axes}))


def _for_each_entry(weight: Array, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    groups = tuple(size for axis, size in enumerate(shape) if axis not in axes)
    kept = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    try:
        weight = weight if weight.shape == kept else jnp.broadcast_to(weight, groups).reshape(kept)
    except ValueError:
        raise ValueError(
            f"`weight` has shape {weight.shape}, but an array of shape {shape} has groups of "
            f"shape {groups}. Give a number, or one weight for each group."
        ) from None
    return jnp.broadcast_to(weight, shape).ravel()


class Prox(Penalty):
    """Any convex r, given by its value and its proximal point.

    The solver cannot see the faces of such a term, so `BSSM()` takes spectral proximal gradient
    steps on it. `L1` and `GroupL2` get quasi-Newton steps.

    >>> value, prox = lambda x: jnp.sum(x**2), lambda x, step: x / (1 + 2 * step)
    >>> g = lambda x: (x - 3) ** 2
    >>> print(bssm.minimize(g, None, 0.0, penalty=bssm.Prox(value, prox)).x.round(4))
    1.5

    Args:
        value: A function `(x, *args)` that returns r(x). It is infinite outside the domain of r.
        prox: A function `(x, step, *args)` that returns the y that minimises
            step·r(y) + ‖y − x‖²/2.
    """

    value: Callable[..., Any] = dataclasses.field(metadata=STATIC)
    prox: Callable[..., Any] = dataclasses.field(metadata=STATIC)

    def __post_init__(self) -> None:
        inputs.function("value", self.value)
        inputs.function("prox", self.prox)

    def bind(self, layout: Layout, args: tuple[Any, ...], region: Region) -> Region:
        self._refuse(region, "no set")

        def value(x: Array) -> Array:
            return as_scalar("value", self.value(layout.unravel(x), *args), layout)

        def prox(both: Array) -> Array:
            return as_vector("prox", self.prox(layout.unravel(both[:-1]), both[-1], *args), layout)

        n, dtype = layout.size, layout.dtype
        return _Given(Traced.of(value, n, dtype), Traced.of(prox, n + 1, dtype))


class _Support(NamedTuple):
    free: Array
    unit: Array  # the direction of each group; 0 at a kink, or where it has no weight


class _Sparse(Region):
    """A weighted sum of norms. On the support of x it is smooth."""

    weight: Array

    constrained: ClassVar[bool] = True
    penalised: ClassVar[bool] = True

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

    def tilt(self, face: _Support, x: Array) -> Array:
        # x may lie at a kink that the face leaves, or on its other side.
        own = self.direction(x)
        apart = (self.inner(own, face.unit) <= 0) & (self.inner(face.unit, face.unit) > 0)
        return self.weight * jnp.where(apart, face.unit, own)

    def tangent(self, face: _Support, v: Array, give: Array | None = None) -> Array:
        return jnp.where(face.free, v, 0)

    def advance(self, x: Array, v: Array, face: _Support, give: Array | None = None) -> Array:
        return self.repair(jnp.where(self.inner(x + v, face.unit) < 0, 0, x + v))

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        """No group may pass through zero, or leave it again."""
        unit = self.direction(x)
        rates = jnp.where(self.weight > 0, self.inner(unit, x - y), 0)
        return reach(jnp.maximum(self.inner(unit, y), 0), rates)


class _Absolute(_Sparse):
    box: Region  # Bounds, or the whole space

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

    def repair(self, x: Array) -> Array:
        return self.box.repair(x)

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        inside = self.box.room(x, y, as_printed=as_printed)
        return jnp.minimum(super().room(x, y, as_printed=as_printed), inside)


class _Norms(_Sparse):
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)
    axes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)

    weighted: ClassVar[bool] = False
    rescalable: ClassVar[bool] = False
    polyhedral: ClassVar[bool] = False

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


class _Given(Opaque):
    """A penalty known by its proximal point. Its face is the subgradient that this reveals."""

    value: Traced
    prox: Traced

    penalised: ClassVar[bool] = True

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

    def tilt(self, face: Array, x: Array) -> Array:
        return face

    def repair(self, x: Array) -> Array:
        # As its step goes to 0, the proximal point becomes the projection on the domain.
        nearest = self.proximal(x, x, jnp.zeros((), x.dtype))[0]
        return jnp.where(jnp.isfinite(self.value(x)), x, nearest)

    def room(self, x: Array, y: Array, *, as_printed: bool) -> Array:
        return jnp.where(jnp.any((y == 0) & (x != 0)), 0, jnp.inf).astype(x.dtype)
