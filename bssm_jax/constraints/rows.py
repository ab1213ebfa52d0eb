"""Every `Nonlinear` and `Semidefinite` of a problem, as rows of one function of the flat vector."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import jaxprs
from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import STATIC, Layout, Module
from bssm_jax._objective.kinks import EITHER
from bssm_jax._objective.reading import restating, spectra
from bssm_jax._objective.reading.graph import Graph
from bssm_jax._objective.reading.operations import main_output
from bssm_jax._objective.smoothing import AtKinks, Smoothing, with_slopes
from bssm_jax._objective.spectral import Matrices, hermitian
from bssm_jax._objective.supports import Between
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints.cones import Cone, WithCones
from bssm_jax.constraints.nonlinear import Nonlinear
from bssm_jax.constraints.semidefinite import Semidefinite

Item = Nonlinear | Semidefinite


class NonlinearRows(Module):
    """Every such constraint of a problem, as one vector function of the flat x."""

    values: Traced
    lower: Array
    upper: Array
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)  # of each item's rows
    cones: tuple[Cone | None, ...] = dataclasses.field(metadata=STATIC)  # None for plain rows

    @classmethod
    def of(cls, items: tuple[Item, ...], layout: Layout, args: tuple[Any, ...]) -> "NonlinearRows":
        functions: list[Any] = [partial(_array, item, layout, args) for item in items]
        rows = cls._joined(items, functions, [None] * len(items), layout)
        if not jaxprs.uses(rows.values.unguarded, "eigh"):
            return rows
        behind = [_matrix_behind(*pair, layout) for pair in zip(items, functions, strict=True)]
        return cls._joined(items, functions, behind, layout) if any(behind) else rows

    @classmethod
    def _joined(
        cls, items: tuple[Item, ...], functions: list[Any], behind: list[Any], layout: Layout
    ) -> "NonlinearRows":
        """`behind` has the function of a matrix for each item that bounds all its eigenvalues."""
        shapes: list[tuple[int, ...]] = []
        cones: list[Cone | None] = []

        def rows_of(item: Item, function: Any, matrix: Any, x: Array) -> Array:
            value, cone = (matrix or function)(x), None
            if matrix or isinstance(item, Semidefinite):
                matrices, start = Matrices.like(value, True), sum(map(math.prod, shapes))
                cone = Cone(start, value.shape[:-2], matrices, bool(matrix)) if value.size else None
                value = matrices.flat(hermitian(value)) if value.size else value.real
            shapes.append(value.shape)
            cones.append(cone)
            return value.astype(layout.dtype)

        def values(x: Array) -> Array:
            parts = [rows_of(*each, x) for each in zip(items, functions, behind, strict=True)]
            return jnp.concatenate([part.ravel() for part in parts])

        def side(name: str, of_cone: float) -> Array:
            bounds = [getattr(item, name, np.array(of_cone)) for item in items]
            parts = [_spread(name, *pair) for pair in zip(bounds, shapes, strict=True)]
            return jnp.concatenate([jnp.asarray(part, layout.dtype) for part in parts])

        traced = Traced.of(values, layout.size, layout.dtype)
        return cls(traced, side("lower", 0.0), side("upper", np.inf), tuple(shapes), tuple(cones))

    def with_kinks(self) -> "NonlinearRows":
        return self._replace(values=self.values.with_kinks(signs=EITHER))

    @property
    def bounds(self) -> Between | WithCones:
        plain, cones = Between(self.lower, self.upper), tuple(filter(None, self.cones))
        return WithCones(plain, cones) if cones else plain

    @property
    def blocks(self) -> list[tuple[int, ...]]:
        """The shapes in which the rows lie, with each matrix along a last axis."""
        if not any(self.cones):
            return [(self.lower.size, 1)]
        pairs = zip(self.shapes, self.cones, strict=True)
        return [shape if cone else (math.prod(shape), 1) for shape, cone in pairs]

    def smoothed(
        self, x: Array, own: Smoothing, inner: Smoothing
    ) -> tuple[Array, Array, list[AtKinks]]:
        """The rows' term of the Lagrangian, their values as written, and what each block showed.

        The first block is the rows themselves, and the others are the kinks inside them.
        """
        t, values, kinks = self.values.smoothed(x, inner)
        bounds, (old, mu, nudges, _) = self.bounds, own
        if mu is None:
            y, term, gaps = old, dot(old, t), jnp.abs(bounds.residual(values, old))
        else:
            y, plain = bounds.project(t, old, mu), Between(self.lower, self.upper)
            shift, residual = plain.excess(t, -old * mu), plain.residual(values, y)
            if isinstance(bounds, WithCones):  # Their projection has already shown both.
                shift = jnp.where(bounds.in_cones, mu * (y - old), shift)
                residual = jnp.where(bounds.in_cones, shift, residual)
            term, gaps = with_slopes(dot(shift, old + y) / 2, [t], [y]), jnp.abs(residual)
        if kinks:
            gaps += jnp.where(y == 0, 0, jnp.abs(values - t))
        rows = AtKinks(t, y, gaps, jnp.zeros(y.shape, bool))
        return term + jnp.sum(nudges), values, [rows, *kinks]

    def split(self, flat: Array) -> tuple[Array, ...]:
        """An array for each constraint, from the last axis of `flat`."""
        parts = jnp.split(flat, np.cumsum([math.prod(s) for s in self.shapes[:-1]], dtype=int), -1)
        shaped = [a.reshape(a.shape[:-1] + s) for a, s in zip(parts, self.shapes, strict=True)]
        return tuple(
            cone.reported(own) if cone else own
            for own, cone in zip(shaped, self.cones, strict=True)
        )


def _matrix_behind(item: Item, function: Any, layout: Layout) -> Callable[[Array], Array] | None:
    """The function that gives a matrix, if the item holds its eigenvalues between two numbers."""
    if isinstance(item, Semidefinite) or max(item.lower.size, item.upper.size) > 1:
        return None
    traced = Traced.of(function, layout.size, layout.dtype)
    graph = Graph(jaxpr := restating.flat(traced.unguarded))
    name, eqn = graph.maker(values := graph.source(jaxpr.outvars[0]))
    if name != "eigh" or not spectra.is_whole(eqn) or values is not main_output(eqn):
        return None
    matrix = traced._replace(unguarded=jaxprs.pruned(jaxpr.replace(outvars=eqn.invars))[0])
    return lambda x: spectra.decomposed(eqn, matrix.retraced(x))


def _array(item: Item, layout: Layout, args: tuple[Any, ...], x: Array) -> Array:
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
    if isinstance(item, Semidefinite):
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            raise ValueError(
                f"`Semidefinite` needs square matrices, but got the shape {value.shape}. Give it a "
                "`fun` that returns an array whose last two axes are equally long."
            )
        return value if jnp.iscomplexobj(value) else value.astype(layout.dtype)
    if jnp.iscomplexobj(value) or value.dtype == bool:
        raise TypeError(
            f"A constraint's `fun` returned {value.dtype}. Return real values, and give their "
            "bounds as `lower` and `upper`."
        )
    return value.astype(layout.dtype)


def _spread(name: str, bound: Any, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(bound.reshape(()) if bound.size == 1 else bound, shape).ravel()
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {bound.shape}, but its `fun` returns shape {shape}. Give a "
            "number, or that shape."
        ) from None
