"""Any closed convex set, given by its projection."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.forward import directional
from bssm_jax._base.numerics import magnitude, ratio
from bssm_jax._base.pytree import STATIC, Layout, PyTree
from bssm_jax._objective.objective import as_vector
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints.base import Constraints, Face, Linear, Region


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

    constrained: ClassVar[bool] = True
    opaque: ClassVar[bool] = True
    rescalable: ClassVar[bool] = False
    costly: ClassVar[bool] = True
    weighted: ClassVar[bool] = False
    polyhedral: ClassVar[bool] = False

    def tangent(self, face: Face, v: Array, inverse_weights: Array | None = None) -> Array:
        return jnp.zeros_like(v)

    def advance(
        self, x: Array, v: Array, face: Face, inverse_weights: Array | None = None
    ) -> Array:
        return x

    def inward(self, face: Face, v: Array) -> Array:
        return v

    def restrict(
        self, face: Face, x: Array, gradient: Array, H: Linear, scales: Array, distance: Array
    ) -> tuple[Linear, Linear, Array]:
        """The proximal point's Jacobian, a short step downhill, shows the face and its curves."""
        t = ratio(distance, magnitude(gradient))
        along = directional(lambda z: self.proximal(z, face, t)[0], x - t * gradient)
        if along is None:
            return super().restrict(face, x, gradient, H, scales, distance)
        return (
            lambda v: along(H(v) + (v - along(v)) * ratio(1, t)),
            lambda v: along(scales**2 * along(v)),
            along(self.full_gradient(face, x, gradient)),
        )


class Projected(Opaque):
    projection: Traced

    def project(self, z: Array, face: Face, weights: Array | None = None) -> tuple[Array, Face]:
        return self.projection(z), face

    def repair(self, x: Array) -> Array:
        # No row caps the boost, so this projection is what keeps a boosted point feasible.
        return self.projection(x)
