"""Kinks with multipliers: their smoothed values, and derivatives that are right to every order."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bssm_jax._base.higher import with_rule
from bssm_jax._objective.supports import Interval, Support


class Smoothing(NamedTuple):
    """How to smooth the kinks. Each vector has an entry for each multiplier."""

    multipliers: Array
    mu: Array | None  # μ = 1/ρ. None holds the multipliers fixed, which gives the Lagrangian
    nudges: Array  # These are added to the kinks, so the gradient in them is each kink's weight.
    offsets: Array | None = None  # With μ = 0, these move the point at which a kink has its slope.

    def part(self, span: slice) -> "Smoothing":
        return jax.tree.map(lambda a: a[span], self)


class AtKinks(NamedTuple):
    """What an evaluation found at the kinks, entry by entry."""

    arguments: Array
    multipliers: Array  # the next ones
    gaps: Array  # σ(t) less its smoothed value, shared evenly among the entries of one kink
    tied: Array  # whether x lies exactly on the kink

    @classmethod
    def joined(cls, parts: Sequence["AtKinks"]) -> "AtKinks":
        return jax.tree.map(lambda *arrays: jnp.concatenate([a.ravel() for a in arrays]), *parts)


class Block(NamedTuple):
    """Kinks of one kind, each along the last axis of an array of multipliers of this shape."""

    support: Support
    shape: tuple[int, ...]


@jax.custom_jvp
def with_slopes(value: Array, terms: list[Array], slopes: list[Array]) -> Array:
    """The value, whose derivative in each term is its slope, summed over the last axis.

    This is the envelope theorem: the derivative of a maximum over y needs none of y.
    """
    return value


@with_slopes.defjvp
def _with_slopes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    pairs = zip(primals[2], tangents[1], strict=True)
    tangent: Any = sum(jnp.sum(slope * change, -1) for slope, change in pairs)
    return with_rule(with_slopes, *primals), tangent


def distant(dtype: Any) -> float:
    """What stands for an infinite argument of a kink."""
    return float(jnp.finfo(dtype).max) ** 0.5


class Smoother:
    """The two operations in which a rule states its kinks. This one only lists their blocks."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []

    def support(
        self, support: Support, t: Array, value: Array, known: Array | None = None
    ) -> Array:
        """σ(t) along the last axis, which is this value but for a constant.

        A rule that has σ(t) itself gives it as `known`, if it would be costly to find again.
        """
        self.blocks.append(Block(support, t.shape))
        return value

    def either(self, above: ArrayLike, below: ArrayLike, t: Array, k: ArrayLike) -> Array:
        """below + k·max(t, 0), where above − below = k·t."""
        self.blocks.append(Block(Interval(0.0), (*t.shape, 1)))
        return jnp.where(t > 0, above, below)


class _Dual(NamedTuple):
    """The maximiser y of y·t − μ‖y − λ‖²/2, and what goes with it, entry by entry."""

    y: Array
    shift: Array  # the derivative of that maximum in λ
    cost: Array  # μ(y − λ)²/2
    gaps: Array


class WithMultipliers(Smoother):
    """A `Smoother` that takes the next of these blocks of multipliers for each of its kinks."""

    def __init__(self, given: Iterable[Smoothing]) -> None:
        super().__init__()
        self._given = iter(given)
        self.seen: list[AtKinks] = []

    def support(
        self, support: Support, t: Array, value: Array, known: Array | None = None
    ) -> Array:
        given, dtype = next(self._given), value.dtype
        t, value = (a.astype(given.multipliers.dtype) for a in (t, value))
        y, shift, _, gaps = self._dual(support, t, given, known)
        lowered = lax.stop_gradient(value - jnp.sum(gaps, -1))
        result = with_slopes(lowered, [t, given.multipliers], [y, shift])
        return (result + jnp.sum(given.nudges, -1)).astype(dtype)

    def either(self, above: ArrayLike, below: ArrayLike, t: Array, k: ArrayLike) -> Array:
        """It is y·above + (1 − y)·below less a cost, so a distant piece takes no digits."""
        given, dtype = next(self._given), t.dtype

        def column(a: ArrayLike) -> Array:
            return jnp.broadcast_to(jnp.asarray(a, given.multipliers.dtype), t.shape)[..., None]

        a, b, factor = column(above), column(below), k if isinstance(k, float) else column(k)
        argument = column(jnp.where(jnp.isnan(t), -jnp.inf, t))
        y, shift, cost, _ = self._dual(Interval(0.0), argument, given)
        value = _mixture(*lax.stop_gradient((a, b, y))) - lax.stop_gradient(factor * cost)
        terms, slopes = [a, b, given.multipliers], [y, 1 - y, factor * shift]
        if not isinstance(factor, float):
            terms, slopes = [*terms, factor], [*slopes, -cost]
        result = with_slopes(value[..., 0], terms, slopes) + (factor * given.nudges)[..., 0]
        return result.astype(dtype)

    def _dual(self, support: Support, t: Array, given: Smoothing, known: Any = None) -> _Dual:
        # An infinite bound or mask is as good as a distant one, and makes no NaN.
        old, mu, far = given.multipliers, given.mu, distant(t.dtype)
        infinite = jnp.isinf(t)
        t = support.centred(jnp.where(infinite, jnp.sign(t) * far, t))
        if mu is None:
            y, shift, cost = _held(support, t, old, infinite), jnp.where(infinite, 0, t), 0 * old
        else:
            y = support.project(t if given.offsets is None else t + given.offsets, old, mu)
            shift = mu * (y - old)
            cost = shift * (y - old) / 2
        gaps = _gaps(support, *lax.stop_gradient((t, y, cost, known)))
        gaps = jnp.where(True if mu is None else mu > 0, gaps, jnp.zeros_like(t))
        self.seen.append(AtKinks(t, y, gaps, jnp.broadcast_to(support.on_kink(t), t.shape)))
        return _Dual(y, shift, cost, gaps)


def _gaps(support: Support, t: Array, y: Array, cost: Array, known: Array | None) -> Array:
    value = support.value(t) if known is None else known.astype(t.dtype)[..., None] / t.shape[-1]
    return jnp.mean(value - y * t + cost, -1, keepdims=True)


def _held(support: Support, t: Array, multipliers: Array, infinite: Array) -> Array:
    """The multipliers, moved into their set. An infinite argument leaves its own no choice."""
    t, fixed = lax.stop_gradient((t, multipliers))
    nearest = support.project(jnp.where(infinite, t, 0), fixed, jnp.ones_like(t))
    return nearest + jnp.where(infinite, 0, multipliers - fixed)


def _mixture(a: Array, b: Array, y: Array) -> Array:
    return jnp.where(y >= 1, a, jnp.where(y <= 0, b, b + y * (a - b)))
