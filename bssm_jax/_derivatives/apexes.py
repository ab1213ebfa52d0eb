"""Curvature at the apex of a kink that an outer function flattens, as in Huber's loss of |t|.

φ is smooth there, but neither autodiff nor the smoothed kink shows its curvature. So the Hessian is
taken just beside the apex. Exact fits end on such points.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import jaxprs
from bssm_jax._base.forward import products
from bssm_jax._base.numerics import eps, full_precision, norm, ratio, scatter_like
from bssm_jax._derivatives.kkt import Pattern
from bssm_jax._engine.model import Model
from bssm_jax._objective.smoothing import AtKinks, Smoothing
from bssm_jax._objective.supports import Ball, Interval

_REACH = 2.5  # A weight vanishes if its slope would take it to zero within so many times |t|.
_DIGITS = 2.0**-10  # The weight of a length must change when that length changes by this share.
_GROWTH = 8  # A margin at which it does not is widened by this factor.


class _Weighed(NamedTuple):
    """How the weight of each kink behaves at a margin above the kink's value."""

    margin: Array
    slope: Array  # This is the slope of the weight in that value.
    vanishes: Array
    is_lost: Array  # Rounding has taken the digits of the weight.


def without_weightless_kinks(model: Model, at: Pattern) -> Pattern:
    """The pattern in which each kink whose weight in φ vanishes with its argument t is exact.

    Such a kink cannot hold x, and its multiplier means nothing.
    """
    x, zeros = at.x, jnp.zeros_like(at.y)

    def as_written(x: Array) -> AtKinks:
        return model.lagrangian(x, Smoothing(at.y, zeros, zeros))[1].blocks

    if not model.has_kinks or _has_constant_weights(model, at):
        return at
    with full_precision():
        found = as_written(x)
        change = _argument_changes(lambda x: as_written(x).arguments, x, found.arguments)
        distance, reach = (model.pooled(t, norm) for t in (found.arguments, change))
        margin = eps(reach) ** 0.7 * (reach + at.mu)
        margin, slope, vanishes, _ = _weighed(model, at, found, distance, margin)

    # The curvature of a length divides by it, so it needs digits. Other kinks need only a side.
    least = jnp.where(_is_of(model, Ball), margin, eps(margin) * margin)
    moves = vanishes & (distance < least)
    offsets = jnp.where(moves, least * ratio(change, reach) - found.arguments, 0)
    # A slack hinge rises by a trace too, since a power below 2 has no finite curvature at 0.
    trace = jnp.where((slope != 0) & (vanishes | (distance > margin)), eps(margin) * margin, 0)
    nudges = model.shared(jnp.where(moves, least - distance, trace))
    return at._replace(mu=jnp.where(vanishes, 0, at.mu), nudges=nudges, offsets=offsets)


def _weighed(model: Model, at: Pattern, found: AtKinks, distance: Array, least: Array) -> _Weighed:
    """The weights at the least margin that leaves them digits.

    Autodiff finds the weight of Huber's loss as (|t| − δ) + δ, which rounds to zero for a small t.
    """

    def widen(last: _Weighed) -> _Weighed:
        margin = last.margin
        margins = jnp.stack([margin, margin + _DIGITS * (distance + margin)])
        weigh = partial(_weights_and_slopes, model, at, found, distance)
        (weight, beside), (slope, _) = lax.map(weigh, margins)
        vanishes = (slope > 0) & (jnp.abs(weight) <= _REACH * slope * (distance + margin))
        is_lost = vanishes & _is_of(model, Ball) & (weight == beside)
        wider = jnp.where(is_lost, _GROWTH * (distance + margin), margin)
        return _Weighed(wider, slope, vanishes, is_lost)

    everywhere = jnp.ones_like(least, bool)
    start = _Weighed(least, least, everywhere, everywhere)
    return lax.while_loop(lambda last: jnp.any(last.is_lost), widen, start)


def _weights_and_slopes(
    model: Model, at: Pattern, found: AtKinks, distance: Array, margin: Array
) -> tuple[Array, Array]:
    """Each kink's weight and its slope. The blocks are raised in turn, since they may nest."""
    is_interval, has_apex = _is_of(model, Interval), _is_of(model, Interval, Ball)
    x, y = at.x, jnp.where(has_apex, found.multipliers, at.y)
    y = jnp.where(is_interval & (distance <= margin), 1, y)
    gaps = jnp.where(has_apex, (found.multipliers - y) * found.arguments, 0)
    signs = jnp.sign(model.pooled(scatter_like(y), jnp.sum))
    blocks = _spread(model, range(len(model.blocks)))

    def weigh(block: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        here = has_apex & (blocks == block)
        lift = model.shared(jnp.where(here, margin, 0))
        weight, rise = jax.jvp(_weights(model, x, y), (gaps + lift,), (signs * lift,))
        own = weight, ratio(signs * rise, margin)
        return jax.tree.map(lambda new, old: jnp.where(here, new, old), own, known)

    count, zeros = jnp.int32(len(model.blocks)), jnp.zeros_like(y)
    return lax.fori_loop(jnp.int32(0), count, weigh, (zeros, zeros))


def _weights(model: Model, x: Array, y: Array) -> Callable[[Array], Array]:
    """The weights of the kinks in the ordinary Lagrangian, once their values have been nudged."""
    return jax.grad(lambda nudges: model.lagrangian(x, Smoothing(y, None, nudges))[0])


def _has_constant_weights(model: Model, at: Pattern) -> bool:
    jaxpr = jax.make_jaxpr(_weights(model, at.x, at.y))(jnp.zeros_like(at.y)).jaxpr
    return jaxpr.invars[0] not in jaxprs.pruned(jaxpr)[1]


def _argument_changes(arguments: Callable[[Array], Array], x: Array, at_x: Array) -> Array:
    """Their change as each variable changes by its size. It puts kinks on consistent sides."""
    step = scatter_like(x) * (jnp.abs(x) + float(jnp.finfo(x.dtype).tiny) ** 0.25)
    share = jnp.asarray(eps(x) ** 0.5, x.dtype)
    return products(arguments, x, at_x, lambda v: (x + share * v, share))(step)


def _is_of(model: Model, *kinds: type) -> Array:
    return _spread(model, [isinstance(support, kinds) for support, _ in model.blocks])


def _spread(model: Model, of_blocks: Iterable[int]) -> Array:
    """One value for each block, given to each of its multipliers."""
    pairs = zip(of_blocks, model.blocks, strict=True)
    return jnp.concatenate([jnp.full(math.prod(shape), value) for value, (_, shape) in pairs])
