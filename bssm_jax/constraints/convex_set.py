"""Any closed convex set, given by its projection."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.pytree import STATIC, Layout, PyTree
from bssm_jax._objective.objective import as_vector
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints.base import Constraints, Face, Region


class ConvexSet(Constraints):
    """The closed convex set whose Euclidean projection is `project(x)`.

    The solver cannot see the faces of such a set, so `BSSM()` takes spectral projected
    gradient steps on it. `Box`, `Simplex` and `Polyhedron` get quasi-Newton steps.

    >>> ball = bssm.ConvexSet(optax.projections.projection_l2_ball)
    >>> g = lambda x: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2)
    >>> print(bssm.minimize(g, None, [0.0, 0.0], constraints=ball).x.round(3))
    [0.6 0.8]
    """

    project: Callable[[PyTree], PyTree] = dataclasses.field(metadata=STATIC)

    def __post_init__(self) -> None:
        inputs.function("project", self.project)

    def bind(self, layout: Layout) -> Region:
        def flat(z: Array) -> Array:
            return as_vector("project", self.project(layout.unravel(z)), layout)

        return Projected(Traced.of(flat, layout.size, layout.dtype))


class Opaque(Region):
    """A region known by its proximal point alone. Each of its points counts as a face."""

    opaque: ClassVar[bool] = True

    def tangent(self, face: Face, v: Array, inverse_weights: Array | None = None) -> Array:
        return jnp.zeros_like(v)

    def advance(self, x: Array, v: Array, face: Face, inverse_weights: Array | None) -> Array:
        return x

    def inward(self, face: Face, v: Array) -> Array:
        return v


class Projected(Opaque):
    """No row caps the boost, so the projection in `repair` keeps a boosted point feasible."""

    projection: Traced

    def project(self, z: Array, face: Face, weights: Array | None = None) -> tuple[Array, Face]:
        return self.projection(z), face
