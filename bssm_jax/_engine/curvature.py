"""What products with the Hessian suggest: scales for the variables, and directions to try."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax.constraints.base import Linear

_UNEVEN = 8  # times the typical stiffness; L-BFGS absorbs less than that in a few steps
_FEW_ROWS = 32  # up to here, L-BFGS soon learns what chance has put into the scales
_MOST_ROUNDS = 6  # each halves the logarithm of the spread, which takes 1e12 to under 2
_MOST_STEPS = 32  # enough to find one negative eigenvalue below a spectrum of width 100
_NOISE = 0.1  # beside the gradient, so that the search sees the directions that it lacks
_SETTLED = 0.01  # of the noise along one direction; with less left, none can be hiding


def equilibrate(H: Linear, scales: Array, go: Array) -> tuple[Array, Array]:
    """D such that the rows of DHD are about equally large, and the number of products.

    This is Ruiz's iteration, with the larger of two random products for the size of a row.
    """
    widest = float(jnp.finfo(scales.dtype).max) ** 0.35  # leaves room to square D and multiply

    def sample(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        scales, earlier, count, _ = state
        response = jnp.abs(scales * H(scales * jnp.sign(scatter_like(scales, count))))
        response = jnp.where(jnp.isfinite(response), response, 0)
        second = count % 2 == 1
        rows = jnp.where(second, jnp.maximum(response, earlier), response)
        seen = rows > 0
        logs = jnp.log(jnp.where(seen, rows, 1))
        logs = jnp.where(seen, logs - jnp.sum(logs) / jnp.sum(seen, dtype=rows.dtype), 0)
        # The terms of a row cancel by chance, as far as the two samples show. Among many rows
        # some always do, and scales that followed them would be worse than none.
        least, few = jnp.minimum(response, earlier), min(rows.size, _FEW_ROWS)
        scatter = jnp.mean(jnp.log(jnp.clip(ratio(rows, least, 1), 1, _UNEVEN)))
        chance = scatter * math.log(rows.size / few) / 2
        logs -= jnp.clip(logs, -chance, jnp.minimum(chance, scatter))
        soft = jnp.min(logs) < -math.log(_UNEVEN * few**0.5)
        uneven = second & (soft | (jnp.max(logs) > math.log(_UNEVEN)))
        even = scales * jnp.exp(-logs / 2)
        scales = jnp.where(uneven, jnp.minimum(even / jnp.min(even), widest), scales)
        return scales, response, count + 1, ~second | (uneven & (count + 1 < 2 * _MOST_ROUNDS))

    start = scales, jnp.zeros_like(scales), jnp.int32(0), go & (scales.size > 1)
    scales, _, count, _ = lax.while_loop(lambda state: state[3], sample, start)
    return scales, count


class Model(NamedTuple):
    """What conjugate directions have shown of φ. Curvatures are those of DHD."""

    newton: Array  # the Newton step, with the absolute value of each curvature
    falling: Array  # a unit direction with the least curvature, if that is none or less; or 0
    least: Array  # its curvature
    largest: Array
    products: Array


class _Search(NamedTuple):
    model: Model
    p: Array
    residual: Array
    square: Array  # of the residual
    gradient: Array  # of the model, at the Newton step so far
    going: Array


def explore(H: Linear, precondition: Linear, gradient: Array, scales: Array, go: Array) -> Model:
    """Conjugate gradients, preconditioned by `precondition`, from the gradient and a little noise.

    They meet negative curvature when Lanczos's method would, and keep no basis.
    """

    def strength(v: Array) -> Array:
        whole = magnitude(v * scales)  # D²v itself could overflow
        return whole * length(precondition(v * ratio(1, whole)) / scales)

    noise = scatter_like(gradient) / scales
    b = gradient * ratio(1, strength(gradient)) + noise * ratio(_NOISE, strength(noise))
    first = dot(b, precondition(b))
    settled = max(_SETTLED * _NOISE / b.size**0.5, 10 * eps(b)) ** 2 * first
    # Rounding costs the directions their conjugacy, so n steps are not always enough.
    most = min(_MOST_STEPS, 3 * b.size)

    def step(s: _Search) -> _Search:
        norm = length(s.p / scales)
        p, model = s.p / norm, s.model._replace(products=s.model.products + 1)
        Hp = H(p)
        curvature = dot(p, Hp)
        largest = jnp.maximum(model.largest, strength(Hp))
        flat = jnp.abs(curvature) <= eps(p) * largest
        t = jnp.where(flat, 0, ratio(-dot(p, s.gradient), jnp.abs(curvature)))
        falls = (flat | (curvature < 0)) & (curvature < model.least)
        falling, least = select(falls, (p, curvature), (model.falling, model.least))
        residual = s.residual - jnp.where(flat, 0, s.square / norm / curvature) * Hp
        z = precondition(residual)
        square = dot(residual, z)
        going = ~flat & (square > settled) & (model.products < most)
        found = Model(model.newton + t * p, falling, least, largest, model.products)
        after = _Search(
            found, z + square / s.square * s.p, residual, square, s.gradient + t * Hp, going
        )
        return select(jnp.isfinite(square), after, s._replace(model=model, going=jnp.array(False)))

    zeros, zero = jnp.zeros_like(b), jnp.zeros_like(first)
    blank = Model(zeros, zeros, zero + jnp.inf, zero, jnp.int32(0))
    start = _Search(blank, precondition(b), b, first, gradient, go & (first > 0))
    model = lax.while_loop(lambda s: s.going, step, start).model
    return model._replace(least=jnp.minimum(model.least, 0))
