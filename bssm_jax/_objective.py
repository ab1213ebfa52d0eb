"""The objective: the value of φ = g − h and an element of ∇g − ∂h, on the flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._autodiff import Traced
from bssm_jax._numerics import eps
from bssm_jax._pytree import STATIC, Layout, Module, Packed, PyTree, select

Function = Callable[..., Any]


class Curved(NamedTuple):
    """What a built-in problem's φ may return: its value, with the diagonal of its Hessian.

    The diagonal is shaped like x and positive. `LBFGS` grows its matrix from it.
    """

    value: Array
    diagonal: PyTree


class Point(NamedTuple):
    """An evaluated point."""

    x: Array
    fun: Array
    gradient: Array
    noise: Array  # the rounding error to expect in `fun`; NaN if anything here is not finite
    diagonal: Array | None = None

    @classmethod
    def of(
        cls, x: Array, fun: Array, gradient: Array, size: Array, diagonal: Array | None = None
    ) -> "Point":
        """`size` is that of the terms whose sum is `fun`."""
        finite = jnp.isfinite(fun) & jnp.all(jnp.isfinite(gradient) & jnp.isfinite(x))
        return cls(x, fun, gradient, jnp.where(finite, 4 * eps(x) * size, jnp.nan), diagonal)

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.noise)


class Objective(Module):
    """The user's functions, each traced once on the flat vector.

    `direct` stands in for g − h wherever the split is not needed, and `given` is the user's
    subgradient of h.
    """

    g: Traced
    h: Traced | None
    direct: Traced | None
    given: Traced | None
    args: Packed
    layout: Layout = dataclasses.field(metadata=STATIC)

    @classmethod
    def trace(
        cls,
        layout: Layout,
        g: Function,
        h: Function | None = None,
        args: tuple[Any, ...] = (),
        phi: Function | None = None,
        subgradient: Function | None = None,
        *,
        split: bool = True,
        curved: bool = False,
    ) -> "Objective":
        """`split` and `curved` say whether the method needs g and h apart, and a diagonal."""

        def traced(name: str, function: Function, flatten: Function) -> Traced:
            def flat(x: Array) -> Array:
                value = function(layout.unravel(x), *args)
                if isinstance(value, Curved) and not curved:
                    value = value.value
                return flatten(name, value, layout)

            return Traced.of(flat, layout.size, layout.dtype)

        if phi is not None and not split:
            return cls(traced("phi", phi, _as_scalar), None, None, None, Packed.of(args), layout)
        return cls(
            traced("g", g, _as_scalar),
            None if h is None else traced("h", h, _as_scalar),
            None if phi is None else traced("phi", phi, _as_scalar),
            None if subgradient is None else traced("subgradient", subgradient, as_vector),
            Packed.of(args),
            layout,
        )

    @property
    def curved(self) -> bool:
        return (self.direct or self.g).treedef.num_leaves == len(Curved._fields)

    def call(self, function: Function, x: Array, *more: Any) -> Any:
        """Call one of the user's functions as `function(x, *more, *args)`."""
        return function(self.layout.unravel(x), *more, *self.args.unpack())

    def _value(self, x: Array) -> tuple[Array, tuple[Array, Array | None]]:
        if self.direct is None and self.h is not None:
            g, h = self.g(x), self.h(x)
            return g - h, (jnp.abs(g) + jnp.abs(h), None)
        value = (self.direct or self.g)(x)
        value, diagonal = value if self.curved else (value, None)
        return value, (jnp.abs(value), diagonal)

    def value(self, x: Array) -> Array:
        return self._value(x)[0]

    def subgradient(self, x: Array) -> Array:
        """An element of ∂h(x)."""
        if self.given is not None:
            return self.given(x)
        return jnp.zeros_like(x) if self.h is None else jax.grad(self.h)(x)

    def evaluate(self, x: Array) -> Point:
        if self.given is None:
            (fun, rest), gradient = jax.value_and_grad(self._value, has_aux=True)(x)
        else:
            (fun, rest), gradient = self._value(x), jax.grad(self.g)(x) - self.given(x)
        return Point.of(x, fun, gradient, *rest)

    def evaluate_safely(self, x: Array, fallback: Array) -> Point:
        """`evaluate`, such that an overflow at a rejected trial puts no NaN in a derivative."""
        frozen = lax.stop_gradient(self).evaluate(lax.stop_gradient(x))
        return select(frozen.finite, self.evaluate(jnp.where(frozen.finite, x, fallback)), frozen)


def _as_scalar(name: str, value: Any, layout: Layout) -> Any:
    if isinstance(value, Curved):
        return Curved(_as_scalar(name, value.value, layout), layout.ravel(value.diagonal))
    if isinstance(value, (tuple, list, dict)) or value is None or jnp.shape(value) != ():
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"`{name}` must return a scalar, but returned {got}. Use `jnp.sum`.")
    if jnp.iscomplexobj(value):
        raise TypeError(f"`{name}` returned a complex number. Take its real part.")
    return jnp.asarray(value).astype(layout.dtype)


def as_vector(name: str, value: PyTree, layout: Layout) -> Array:
    """Flatten what a user's function returned, which must look like x."""
    shapes = tuple(map(jnp.shape, jax.tree.leaves(value)))
    if jax.tree.structure(value) != layout.treedef or shapes != layout.shapes:
        raise ValueError(
            f"`{name}` must return the structure and shapes of x, "
            f"{layout.shape}, but returned {jax.tree.map(jnp.shape, value)}."
        )
    return layout.ravel(value)
