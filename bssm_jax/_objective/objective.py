"""The objective: the value of φ = g − h and an element of ∇g − ∂h, on the flat vector."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._base import meshes
from bssm_jax._base.numerics import eps, full_precision
from bssm_jax._base.pytree import Layout, Module, Packed, PyTree, conjugated, select, wrapped
from bssm_jax._objective import sums
from bssm_jax._objective.point import Curved, Point
from bssm_jax._objective.smoothing import AtKinks, Smoothing, with_slopes
from bssm_jax._objective.tracing import Traced

Function = Callable[..., Any]


class Terms(NamedTuple):
    """What the traced φ returns."""

    convex: Array | None  # g or phi, in which to look for kinks; None if they are all concave
    concave: Array | None  # h, if φ is given as a difference
    value: Array
    size: Array  # of the terms whose sum is the value
    diagonal: Array | None  # of the Hessian, if a ready-made problem knows it


class Objective(Module):
    """The user's functions, traced on the flat vector.

    `phi` returns `Terms`. g and h are there only if something needs them apart. `given` is the
    user's subgradient of h. `aux` gives the second output of g or phi.
    """

    phi: Traced
    g: Traced | None
    h: Traced | None
    given: Traced | None
    args: Packed
    layout: Layout
    aux: Traced | None = None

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
        split: bool = False,
        curved: bool = False,
        has_aux: bool = False,
    ) -> "Objective":
        """`split` and `curved` say whether the method needs g and h apart, and a diagonal."""
        aux = None
        if has_aux:
            aux = partial(_aux, *(("g", g) if phi is None else ("phi", phi)), args)
            g, phi = _without_aux(g), None if phi is None else _without_aux(phi)

        def traced(function: Function) -> Traced:
            return Traced.of(lambda x: function(layout.unravel(x)), layout.size, layout.dtype)

        def given(x: PyTree) -> Array:
            assert subgradient is not None
            return as_vector("subgradient", conjugated(subgradient(x, *args)), layout)

        plus, minus = (partial(_part, *pair, args, layout) for pair in (("g", g), ("h", h)))
        if phi is None:
            whole = partial(_difference, plus, None if h is None else minus)
        else:
            whole = partial(_as_one, phi, args, layout, curved)
        return cls(
            traced(whole),
            traced(plus) if split or subgradient is not None else None,
            traced(minus) if split else None,
            None if subgradient is None else traced(given),
            meshes.retyped(Packed.of(args)),
            layout,
            None if aux is None else traced(aux),
        )

    @property
    def curved(self) -> bool:
        return self._terms.diagonal is not None

    @property
    def _terms(self) -> Terms:
        """The place of each term among the outputs of φ."""
        return self.phi.treedef.unflatten(range(self.phi.treedef.num_leaves))

    @property
    def has_h(self) -> bool:
        """Whether φ is the difference of g and an h that autodiff may enter."""
        return self._terms.concave is not None and self.given is None

    def partial_value(self, x: Array, share: Array) -> Array:
        """g less this share of h."""
        terms = self.phi(x)
        return terms.convex - share * terms.concave

    def with_kinks(self) -> "Objective":
        """The same objective, with its convex kinks found for `smoothed`."""
        if self.given is not None and self.g is not None:
            return self._replace(g=self.g.with_kinks())
        return self if self._terms.convex is None else self._replace(phi=self.phi.with_kinks())

    @property
    def kinked(self) -> Traced:
        """The function that `smoothed` interprets. A given subgradient keeps autodiff out of h."""
        return self.phi if self.given is None or self.g is None else self.g

    def smoothed(self, x: Array, smoothing: Smoothing) -> tuple[Array, Terms, list[AtKinks]]:
        """φ with its kinks smoothed, its terms as written, and what any kinks showed."""
        smooth, exact, seen = self.kinked.smoothed(x, smoothing)
        if self.given is None:
            # h stays as written even where it shares a kink with g, so that φ stays DC.
            apart = seen and exact.concave is not None
            return smooth.convex - exact.concave if apart else smooth.value, exact, seen
        terms = self.phi(fixed := lax.stop_gradient(x))
        slope = with_slopes(jnp.zeros_like(smooth), [x], [self.given(x)])
        return smooth + (terms.value - self.kinked(fixed)) - slope, terms, seen

    def call(self, function: Function, x: Array, *more: Any) -> Any:
        """Call one of the user's functions as `function(x, *more, *args)`."""
        args = meshes.retyped(self.args, self.layout.varying).unpack()
        with full_precision():
            output = function(self.layout.unravel(x), *more, *args)
        return meshes.retyped(output)

    def value(self, x: Array) -> Array:
        return self.phi(x).value

    def size_of(self, value: Array, x: Array) -> Array:
        """|φ|, or what is left of it without its constant, if that is less."""
        if (constant := self.phi.constant(int(self._terms.value), x)) is None:
            return jnp.abs(value)
        constant = lax.stop_gradient(jnp.asarray(constant, value.dtype))
        rest = jnp.abs(value - constant) + eps(value) * jnp.abs(constant)
        return jnp.minimum(jnp.abs(value), rest)

    def subgradient(self, x: Array) -> Array:
        """An element of ∂h(x)."""
        if self.given is not None:
            return self.given(x)
        if self.h is None:
            raise ValueError("This `scaling` needs h. Give its class `needs_h = True`.")
        return jax.grad(self.h)(x)

    def evaluate(self, x: Array) -> Point:
        with full_precision():  # for the products in JAX's own derivative rules
            gradient, terms = sums.fused(self._differentiate, x, self.phi.jaxpr)
        return Point.of(x, terms.value, gradient, terms.size, terms.diagonal)

    def _differentiate(self, x: Array) -> tuple[Array, Terms]:
        if self.given is None or self.g is None:
            return jax.grad(lambda x: ((out := self.phi(x)).value, out), has_aux=True)(x)
        return jax.grad(self.g)(x) - self.given(x), self.phi(x)

    def evaluate_safely(self, x: Array, fallback: Array) -> Point:
        """`evaluate`, such that an overflow at a rejected trial puts no NaN in a derivative."""
        frozen = lax.stop_gradient(self).evaluate(lax.stop_gradient(x))
        return select(frozen.finite, self.evaluate(jnp.where(frozen.finite, x, fallback)), frozen)


def _part(
    name: str, function: Function | None, args: tuple[Any, ...], layout: Layout, x: PyTree
) -> Array:
    try:
        value = 0.0 if function is None else function(x, *args)
    except TypeError as error:
        error.add_note(f"This came from calling `{name}(x, *args)` with {len(args)} args.")
        raise
    return as_scalar(name, value, layout)


def _difference(g: Function, h: Function | None, x: PyTree) -> Terms:
    plus = g(x)
    minus = jnp.zeros((), plus.dtype) if h is None else h(x)
    size = jnp.abs(plus) + jnp.abs(minus)
    return Terms(plus, None if h is None else minus, plus - minus, size, None)


def _as_one(phi: Function, args: tuple[Any, ...], layout: Layout, curved: bool, x: PyTree) -> Terms:
    output = phi(x, *args)
    if isinstance(output, Curved):
        value = as_scalar("phi", output.value, layout)
        diagonal = layout.ravel(output.diagonal) if curved else None
        return Terms(None, None, value, jnp.abs(value), diagonal)
    value = as_scalar("phi", output, layout)
    return Terms(value, None, value, jnp.abs(value), None)


def _is_pair(output: Any) -> bool:
    return isinstance(output, (tuple, list)) and len(output) == 2


def _without_aux(function: Function) -> Function:
    return lambda *args: output[0] if _is_pair(output := function(*args)) else output


def _aux(name: str, function: Function, args: tuple[Any, ...], x: PyTree) -> PyTree:
    output = function(x, *args)
    if not _is_pair(output):
        got = f"shape {output.shape}" if hasattr(output, "shape") else type(output).__name__
        raise ValueError(
            f"With `has_aux`, `{name}` must return a pair (value, aux), but returned {got}."
        )
    plain = numbers.Number, np.ndarray, np.bool_
    return wrapped(jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, plain) else a, output[1]))


def as_scalar(name: str, value: Any, layout: Layout) -> Array:
    if isinstance(value, (tuple, list, dict)) or value is None or jnp.shape(value) != ():
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        fix = "pass `has_aux=True`" if _is_pair(value) and name in ("g", "phi") else "use `jnp.sum`"
        raise ValueError(f"`{name}` must return a scalar, but returned {got}: {fix}.")
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"`{name}` returned a complex number. It must be real even if `x0` is complex: take "
            "its real part or its modulus."
        )
    return jnp.asarray(value).astype(layout.dtype)


def as_vector(name: str, value: PyTree, layout: Layout) -> Array:
    """Flatten what a user's function returned, which must look like x."""
    try:
        shapes = [
            getattr(a, "shape", () if np.isscalar(a) else None) for a in layout.variables(value)
        ]
    except ValueError:
        shapes = []
    if tuple(shapes) != layout.shapes:
        raise ValueError(
            f"`{name}` must return the structure and shapes of x, "
            f"{layout.shape}, but returned {jax.tree.map(jnp.shape, value)}."
        )
    return layout.ravel(value)
