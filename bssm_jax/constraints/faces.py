"""The derivatives of φ within a face of a region, where the penalty r is smooth too."""

from typing import NamedTuple

import jax
from jax import Array

from bssm_jax._base.forward import directional
from bssm_jax._base.numerics import magnitude, ratio
from bssm_jax.constraints.base import Face, Linear, Region


def full_gradient(region: Region, face: Face, x: Array, gradient: Array) -> Array:
    """A gradient at x, with the slope of r added."""
    return gradient + region.penalty_gradient(face, x) if region.penalised else gradient


def full_change(region: Region, face: Face, x: Array, s: Array, u: Array) -> Array:
    """The change u in a gradient on the step s to x, with that in the slope of r added."""
    if not region.penalised:
        return u
    change = region.penalty_gradient(face, x) - region.penalty_gradient(face, x - s)
    return u + region.tangent(face, change)


def preconditioner(region: Region, face: Face, scales: Array) -> Linear:
    """From a gradient to the step within the face that it asks of variables of these scales."""
    squares = scales**2
    return lambda v: region.tangent(face, squares * region.reduced(face, v, squares), squares)


class Quadratic(NamedTuple):
    """A quadratic model of φ."""

    gradient: Array
    H: Linear
    precondition: Linear


def restricted(
    region: Region, face: Face, x: Array, gradient: Array, H: Linear, scales: Array, distance: Array
) -> Quadratic:
    """The model on the part of the region that is smooth within this distance of x."""
    whole = full_gradient(region, face, x, gradient)
    if region.opaque:
        # The Jacobian of the proximal point, a short step downhill, shows the face and its curves.
        t = ratio(distance, magnitude(gradient))
        if along := directional(lambda z: region.proximal(z, face, t)[0], x - t * gradient):
            return Quadratic(
                along(whole),
                lambda v: along(H(v) + (v - along(v)) * ratio(1, t)),
                lambda v: along(scales**2 * along(v)),
            )

    def product(v: Array) -> Array:
        change = jax.jvp(lambda x, u: full_gradient(region, face, x, u), (x, v), (v, H(v)))[1]
        return region.reduced(face, change, scales**2)

    reduced = region.reduced(face, whole, scales**2)
    return Quadratic(reduced, product, preconditioner(region, face, scales))
