"""Every `Nonlinear` of a problem, restated as rows of one function of the flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base.numerics import ratio
from bssm_jax._base.pytree import STATIC, Layout, Module
from bssm_jax._objective.kinks import EITHER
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
    def consistent(self) -> Array:
        lower, upper = self.lower, self.upper
        return jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))

    def excess(self, values: Array, inside: Array | float = 0.0) -> Array:
        """`inside`, clipped to lie between the distances of the values from their two bounds."""
        above, below = values - self.upper, values - self.lower
        return jnp.where(inside < above, above, jnp.where(inside >= below, below, inside))

    def project(self, values: Array, multipliers: Array, softness: Array) -> tuple[Array, Array]:
        """The shift μ(y − λ), and the next multipliers y.

        y is λ + (value − bound)/μ, projected on the half-line or the line that the bounds allow.
        """
        slack = -multipliers * softness
        shift = self.excess(values, slack)
        active = (slack < values - self.upper) | (slack >= values - self.lower)
        return shift, jnp.where(active, multipliers + ratio(shift, softness), 0)

    def residual(self, values: Array, multipliers: Array) -> Array:
        """The distance of each row from the bound that its multiplier leans on, or from both."""
        leaning = values - jnp.where(multipliers > 0, self.upper, self.lower)
        return jnp.abs(jnp.where(multipliers == 0, self.excess(values), leaning))

    def gap(self, values: Array) -> Array:
        """The distance of each row from its nearer bound, or 0 if it has none."""
        gap = jnp.minimum(jnp.abs(values - self.lower), jnp.abs(values - self.upper))
        return jnp.where(jnp.isfinite(gap), gap, 0)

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
