"""Every `Nonlinear` of a problem, restated as rows of one function of the flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import STATIC, Layout, Module
from bssm_jax._objective.kinks import EITHER
from bssm_jax._objective.smoothing import AtKinks, Smoothing, with_slopes
from bssm_jax._objective.supports import Between
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints.nonlinear import Nonlinear


class NonlinearRows(Module):
    """Every `Nonlinear` of a problem, as one vector function of the flat x."""

    values: Traced
    lower: Array
    upper: Array
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls, items: tuple[Nonlinear, ...], layout: Layout, args: tuple[Any, ...]
    ) -> "NonlinearRows":
        shapes: list[tuple[int, ...]] = []

        def values(x: Array) -> Array:
            parts = [_real_array(item, layout, x, args) for item in items]
            shapes.extend(part.shape for part in parts)
            return jnp.concatenate([part.ravel() for part in parts])

        def side(name: str) -> Array:
            pairs = zip(items, shapes, strict=True)
            parts = [_spread(name, getattr(item, name), shape) for item, shape in pairs]
            return jnp.concatenate([jnp.asarray(part, layout.dtype) for part in parts])

        traced = Traced.of(values, layout.size, layout.dtype)
        return cls(traced, side("lower"), side("upper"), tuple(shapes))

    def with_kinks(self) -> "NonlinearRows":
        return self._replace(values=self.values.with_kinks(signs=EITHER))

    @property
    def bounds(self) -> Between:
        return Between(self.lower, self.upper)

    def smoothed(
        self, x: Array, own: Smoothing, inner: Smoothing
    ) -> tuple[Array, Array, list[AtKinks]]:
        """The rows' term of the Lagrangian, their values as written, and what each block showed.

        The first block is the rows themselves, and the others are the kinks inside them.
        """
        t, values, kinks = self.values.smoothed(x, inner)
        bounds, (old, mu, nudges) = self.bounds, own
        if mu is None:
            y, term = old, dot(old, t)
        else:
            y = bounds.project(t, old, mu)
            term = with_slopes(dot(bounds.excess(t, -old * mu), old + y) / 2, [t], [y])
        gaps = jnp.abs(bounds.residual(values, y))
        if kinks:
            gaps += jnp.where(y == 0, 0, jnp.abs(values - t))
        rows = AtKinks(t, y, gaps, jnp.zeros(y.shape, bool))
        return term + jnp.sum(nudges), values, [rows, *kinks]

    def split(self, flat: Array) -> tuple[Array, ...]:
        """An array for each `Nonlinear`, from the last axis of `flat`."""
        parts = jnp.split(flat, np.cumsum([math.prod(s) for s in self.shapes[:-1]], dtype=int), -1)
        return tuple(a.reshape(a.shape[:-1] + s) for a, s in zip(parts, self.shapes, strict=True))


def _real_array(item: Nonlinear, layout: Layout, x: Array, args: tuple[Any, ...]) -> Array:
    try:
        value = item._values(layout, x, args)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace the function of a nonlinear constraint in `constraints`. Write it "
            "with `jax.numpy` in place of `numpy` and `math`, and `jnp.where` in place of `if`."
        ) from error
    except TypeError as error:
        error.add_note(f"This came from a constraint's `fun(x, *args)`, with {len(args)} args.")
        raise
    try:
        value = jnp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"A constraint's `fun` must return one array, but returned {type(value).__name__}. "
            "Join the parts with `jnp.concatenate`, or give each a `Nonlinear` of its own."
        ) from None
    if jnp.iscomplexobj(value) or value.dtype == bool:
        raise TypeError(
            f"A constraint's `fun` returned {value.dtype}. Return real values, and give their "
            "bounds as `lower` and `upper`."
        )
    return value.astype(layout.dtype)


def _spread(name: str, bound: Array, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(bound.reshape(()) if bound.size == 1 else bound, shape).ravel()
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {bound.shape}, but its `fun` returns shape {shape}. Give a "
            "number, or that shape."
        ) from None
