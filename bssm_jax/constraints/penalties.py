"""Convex terms r with kinks, which the solver takes by their proximal points."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.pytree import STATIC, Layout, Module, PyTree
from bssm_jax._objective.objective import as_scalar, as_vector
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints._proximal import Absolute, Given, Norms
from bssm_jax.constraints.base import Region
from bssm_jax.constraints.box import Bounds
from bssm_jax.constraints.broadcast import Broadcasting, by_leaf, spread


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


class _Weighted(Penalty, Broadcasting):
    weight: PyTree

    def __post_init__(self) -> None:
        rule = "A weight must be finite and at least 0."
        for leaf in self._store("weight"):
            inputs.entries("weight", leaf, lambda a: (a >= 0) & np.isfinite(a), rule)


class L1(_Weighted):
    """r(x) = Σ weightᵢ |xᵢ|. The zeros of a result are exact. It combines with a `Box`.

    >>> g = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
    >>> print(bssm.minimize(g, None, [1.0, 1.0], penalty=bssm.L1(1.0)).x.round(4))
    [2. 0.]

    Args:
        weight: A number, or a pytree like x. An entry of weight 0 is free.
    """

    def bind(self, layout: Layout, args: tuple[Any, ...], region: Region) -> Region:
        if not isinstance(region, Bounds):
            self._refuse(region, "only a Box")
        return Absolute(spread("weight", self._given("weight"), layout), region)


class GroupL2(_Weighted):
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

    axis: int | tuple[int, ...] | None = dataclasses.field(default=-1, metadata=STATIC)

    def __post_init__(self) -> None:
        axes = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        if self.axis is not None and not all(isinstance(a, (int, np.integer)) for a in axes):
            raise TypeError(f"`axis` must be an integer, a tuple or None, but got {self.axis!r}.")
        super().__post_init__()

    def bind(self, layout: Layout, args: tuple[Any, ...], region: Region) -> Region:
        self._refuse(region, "no set")
        layout.require_real("GroupL2")
        axes = tuple(self._axes(shape) for shape in layout.shapes)
        try:
            given = by_leaf(self._given("weight"), layout)
        except (TypeError, ValueError):
            raise ValueError(
                f"`weight` must be a number or have the structure of x, {layout.shape}."
            ) from None
        weights = [_for_each_entry(*leaf) for leaf in zip(given, layout.shapes, axes, strict=True)]
        return Norms(jnp.concatenate(weights).astype(layout.dtype), layout.shapes, axes)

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
        return Given(Traced.of(value, n, dtype), Traced.of(prox, n + 1, dtype))
