"""Constraints that are known only by their function, and held by an augmented Lagrangian."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.pytree import STATIC, Layout, Module, PyTree
from bssm_jax._objective.tracing import Traced


class Nonlinear(Module):
    """The constraint lower ≤ fun(x, *args) ≤ upper, entry by entry. It need not be convex.

    Any number of these go in `constraints=[...]`, beside one set. The iterates meet them only in
    the limit, so g and h must be defined on the whole set. Only products with the Jacobian of
    `fun` are formed.

    >>> circle = bssm.Nonlinear(lambda x: x @ x, 1, 1)
    >>> result = bssm.minimize(lambda x: 3 * x[0] + 4 * x[1], None, [1, 0], constraints=circle)
    >>> print(result.x.round(3), result.multipliers[0].round(3))
    [-0.6 -0.8] 2.5

    Args:
        fun: A function `(x, *args)` that returns a number or an array.
        lower: A number, or an array that broadcasts to the value of `fun`. None or an infinite
            entry means no bound.
        upper: The same. Equal bounds make an equality.
    """

    fun: Callable[..., Any] = dataclasses.field(metadata=STATIC)
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        inputs.function("fun", self.fun)
        if self.lower is None and self.upper is None:
            raise ValueError("`lower` and `upper` are both None. For fun(x) ≤ 0, give `upper=0`.")
        self._set(
            lower=inputs.floats("lower", -np.inf if self.lower is None else self.lower),
            upper=inputs.floats("upper", np.inf if self.upper is None else self.upper),
        )

    def _values(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> PyTree:
        return self.fun(layout.unravel(x), *args)


class FlatNonlinear(Nonlinear):
    """A constraint from SciPy. Its function takes the flat x and its own data, and no `args`."""

    data: tuple[Any, ...] = ()

    def _values(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> PyTree:
        return jnp.atleast_1d(jnp.asarray(self.fun(x, *self.data)))


class Conditions(Module):
    """Every `Nonlinear` of a problem, as one vector function of the flat x."""

    values: Traced
    lower: Array
    upper: Array
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls, items: tuple[Nonlinear, ...], layout: Layout, args: tuple[Any, ...]
    ) -> "Conditions":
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

    @property
    def consistent(self) -> Array:
        lower, upper = self.lower, self.upper
        return jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))

    def excess(self, values: Array, inside: Array | float = 0.0) -> Array:
        """`inside`, clipped to lie between the distances of the values from their two bounds."""
        above, below = values - self.upper, values - self.lower
        return jnp.where(inside < above, above, jnp.where(inside >= below, below, inside))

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
