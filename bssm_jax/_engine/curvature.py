"""What products with the Hessian suggest: scales for the variables, and directions to try."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, eps, length, ratio, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax._base.reductions import largest, total
from bssm_jax.constraints.base import Linear
from bssm_jax.constraints.faces import Quadratic

_UNEVEN = 8  # L-BFGS soon absorbs a row that is less than so many times as stiff as the others.
# So many directions are few. L-BFGS learns them all, whatever chance has put into their scales, and
# conjugate gradients try as many, which find a negative eigenvalue below a spectrum of width 100.
_FEW = 32
_NOISE = 0.1  # So much noise is added to the gradient, for the directions that it lacks.


class _Ruiz(NamedTuple):
    scales: Array
    response: Array  # This is the last product, in absolute value.
    products: Array
    going: Array
    former: Array  # These were the scales before the last round,
    spread: Array  # and this was the sum of the squares of the rows' logarithms under them.


def equilibrate(H: Linear, scales: Array, go: Array) -> tuple[Array, Array, Array]:
    """D such that the rows of DHD are about equally large, whether it is new, and the products.

    This is Ruiz's iteration, with the larger of two random products for the size of a row.
    """
    widest = float(jnp.finfo(scales.dtype).max) ** 0.35  # It can be squared and multiplied.
    rounds = math.ceil(math.log2(math.log2(widest)))  # Each halves the logarithm of the spread.

    def sample(s: _Ruiz) -> _Ruiz:
        response = jnp.abs(s.scales * H(s.scales * jnp.sign(scatter_like(scales, s.products))))
        response = jnp.where(jnp.isfinite(response), response, 0)
        logs, second = _log_sizes(response, s.response), s.products % 2 == 1
        # Rows are too soft by chance far more often than they are too stiff.
        softest = math.log(min(logs.size, _FEW)) / 2
        uneven = second & (largest(jnp.maximum(logs, -logs - softest)) > math.log(_UNEVEN))
        if logs.size > _FEW:  # A round that has evened out little has followed chance.
            spread = dot(logs, logs)
            in_vain = uneven & (2 * spread > s.spread)
            uneven &= ~in_vain
            s = select(uneven, s._replace(former=s.scales, spread=spread), s)
            s = s._replace(scales=jnp.where(in_vain, s.former, s.scales))
        even = s.scales * jnp.exp(-logs / 2)
        new = jnp.where(uneven, jnp.minimum(even / -largest(-even), widest), s.scales)
        going = ~second | (uneven & (s.products + 1 < 2 * rounds))
        return s._replace(scales=new, response=response, products=s.products + 1, going=going)

    zeros, unknown = jnp.zeros_like(scales), jnp.full_like(scales[0], jnp.inf)
    start = _Ruiz(scales, zeros, jnp.int32(0), go & (scales.size > 1), scales, unknown)
    last = lax.while_loop(lambda s: s.going, sample, start)
    is_new = jnp.any(last.scales != scales) if scales.size > _FEW else last.products > 2
    return last.scales, is_new, last.products


def _log_sizes(one: Array, other: Array) -> Array:
    """The logarithm of the size of each row beside the typical one, from two samples of it."""
    rows = jnp.maximum(one, other)
    seen = rows > 0
    logs = jnp.log(jnp.where(seen, rows, 1))
    logs = jnp.where(seen, logs - total(logs) / total(seen.astype(rows.dtype)), 0)
    if rows.size <= _FEW:
        return logs
    # The terms of a row cancel by chance, as far as the two samples show. Among many rows some
    # always do, and scales that followed them would be worse than none.
    spreads = jnp.log(jnp.clip(ratio(rows, jnp.minimum(one, other), 1), 1, _UNEVEN))
    scatter, chance = total(spreads) / rows.size, math.log(rows.size / _FEW) / 2
    return logs - jnp.clip(logs, -chance * scatter, min(chance, 1) * scatter)


class Model(NamedTuple):
    """What conjugate directions have shown of φ. Curvatures are those of DHD."""

    newton: Array  # This Newton step takes the absolute value of each curvature.
    falling: Array  # This unit direction has no positive curvature. It is 0 if there is none.
    least: Array  # This is the curvature along it.
    largest: Array
    products: Array


class _Search(NamedTuple):
    model: Model
    p: Array
    residual: Array
    square: Array  # This is the squared norm of the residual.
    gradient: Array  # The model has this gradient at the Newton step so far.
    going: Array
    basis: Array | None  # Its rows are the residuals so far, normalised.


def explore(quadratic: Quadratic, scales: Array, go: Array, steps: Array | None = None) -> Model:
    """Preconditioned conjugate gradients, from the gradient and a little noise.

    They meet negative curvature when Lanczos's method would. Given more `steps`, they keep a basis,
    since in floating point only residuals that are kept orthogonal end within n steps.
    """
    gradient, H, precondition = quadratic

    def strength(v: Array) -> Array:
        whole = largest(jnp.abs(v * scales))  # D²v itself could overflow.
        return whole * length(precondition(v * ratio(1, whole)) / scales)

    noise = scatter_like(gradient) / scales
    noise *= ratio(_NOISE, length(precondition(noise) / scales))
    b = gradient * ratio(1, strength(gradient)) + noise
    first = dot(b, precondition(b))
    # With less than a hundredth of the noise along one direction left, none can be hiding.
    settled = max(_NOISE / 100 / b.size**0.5, 10 * eps(b)) ** 2 * first
    most = _FEW if steps is None else jnp.minimum(jnp.maximum(steps, _FEW), b.size)

    def step(s: _Search) -> _Search:
        norm = length(s.p / scales)
        p, model = s.p / norm, s.model._replace(products=s.model.products + 1)
        Hp, basis = H(p), s.basis
        curvature = dot(p, Hp)
        stiffest = jnp.maximum(model.largest, strength(Hp))
        flat = jnp.abs(curvature) <= eps(p) * stiffest
        t = jnp.where(flat, 0, ratio(-dot(p, s.gradient), jnp.abs(curvature)))
        falls = (flat | (curvature < 0)) & (curvature < model.least)
        falling, least = select(falls, (p, curvature), (model.falling, model.least))
        residual = s.residual - jnp.where(flat, 0, s.square / norm / curvature) * Hp
        if basis is not None:
            unit = s.residual * lax.rsqrt(s.square)
            basis = lax.dynamic_update_index_in_dim(basis, unit, s.model.products, 0)
            residual -= dot(dot(basis, precondition(residual)), basis)
        z = precondition(residual)
        square = dot(residual, z)
        going = ~flat & (square > settled) & (model.products < most) & jnp.isfinite(square)
        found = Model(model.newton + t * p, falling, least, stiffest, model.products)
        found, p = select(jnp.isfinite(square), found, model), z + square / s.square * s.p
        return _Search(found, p, residual, square, s.gradient + t * Hp, going, basis)

    zeros, zero = jnp.zeros_like(b), jnp.zeros_like(first)
    blank = Model(zeros, zeros, zero + jnp.inf, zero, jnp.int32(0))
    basis = None if steps is None else jnp.zeros_like(b, shape=(b.size, b.size))
    start = _Search(blank, precondition(b), b, first, gradient, go & (first > 0), basis)
    model = lax.while_loop(lambda s: s.going, step, start).model
    return model._replace(least=jnp.minimum(model.least, 0))
