"""Step 4, the search along d, as a machine that takes in one evaluation at a time.

It has no loop of its own, so the runs of a batch never wait for each other's searches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot, length, ratio
from bssm_jax._base.pytree import select
from bssm_jax._objective.point import Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.constraints.faces import full_change
from bssm_jax.methods.base import Proposal
from bssm_jax.methods.boost import Boost, Ray

SUFFICIENT = 1e-4  # φ(y) − φ(x) must reach this share of the slope.
_CUTS = 0.02, 0.5  # One retreat keeps at least and at most these shares of d.
MOST_TRIALS = 60  # So many trials end the search of any rule.


class Line(NamedTuple):
    """A search in progress. While `boost` is 0 the trial point is y; after that, y + boost·d."""

    d: Array
    beta: Array
    slope_x: Array
    slope_y: Array
    boost: Array
    trials: Array  # So many boosts have been tried.
    y: Point
    opens: Array  # There is no line yet, so the trial point is taken as it is.
    bracket: tuple[Array, Array] | None = None  # The Wolfe search keeps it, in multiples of d.

    @classmethod
    def opening(cls, x: Point, bracketed: bool) -> "Line":
        zero = jnp.zeros_like(x.fun)
        line = cls(jnp.zeros_like(x.x), zero, zero, zero, zero, jnp.int32(0), x, jnp.array(True))
        return line._replace(bracket=(zero, zero + jnp.inf) if bracketed else None)

    def along(self, proposal: Proposal) -> "Line":
        line = Line.opening(self.y, self.bracket is not None)._replace(opens=jnp.array(False))
        return line._replace(d=proposal.d, beta=proposal.beta, slope_x=proposal.slope)

    def scaled(self, t: Array) -> "Line":
        return self._replace(d=t * self.d, beta=t * self.beta, slope_x=t * self.slope_x)

    def slope_at(self, region: Region, face: Face, x: Point, trial: Point) -> Array:
        """The slope of φ along d at the trial point, from its change since x."""
        u = full_change(region, face, trial.x, trial.x - x.x, trial.gradient - x.gradient)
        return self.slope_x + dot(u, self.d)


class Verdict(NamedTuple):
    finished: Array
    point: Point  # If the search has finished, this is the next iterate, which may be x itself.
    trial: Array  # If it has not, this is the next point to evaluate.
    line: Line
    rule: Any  # This is the next state of the boost rule.


class Ground(NamedTuple):
    """What a search goes by."""

    boost: Boost
    region: Region
    face: Face
    noise: Array  # Values of φ that differ by less tell nothing, and slopes decide instead.
    resolution: Array  # No shorter step is worth backtracking to.


class Search(NamedTuple):
    """A line search. `review(ground, line, rule, x, trial)` takes in one evaluation."""

    review: Callable[[Ground, Line, Any, Point, Point], Verdict]
    descends: bool  # It takes no point at which φ is higher, or is not finite.
    brackets: bool = False  # It narrows down on a kink, and may end with a trial beyond it.


def _review(
    backtracks: bool, ground: Ground, line: Line, rule: Any, x: Point, trial: Point
) -> Verdict:
    boost, region, face, noise, resolution = ground
    finite, at_y = trial.finite, line.boost == 0
    trial = select(finite | line.opens, trial, x)  # This keeps NaN out of unrolled derivatives.
    slope = line.slope_at(region, face, x, trial)
    # Stretching a step would stretch its rounding errors too, and carry it off its face.
    finest = 0 * resolution if region.constrained else resolution
    ray = Ray(length(line.d), line.slope_x, jnp.where(at_y, slope, line.slope_y), finest)

    # If the trial is y, keep it and try a first λ, or retreat.
    sufficient, shrink = _judge_y(trial.fun - x.fun, line.slope_x, slope, noise)
    kept = line.opens | (finite & (sufficient | (not backtracks)))
    shrink = jnp.where(finite, shrink, _CUTS[0])
    retreats = at_y & ~kept & backtracks & (shrink * ray.length > resolution)
    retreats &= jnp.isfinite(ray.length)
    first = jnp.where(kept & ~line.opens, _first_boost(boost, rule, ray, region, x, trial), 0)

    # If the trial is y + λd, take it or try another λ.
    gain = trial.fun - line.y.fun
    if backtracks:
        gain = _trusted(gain, line.boost * (line.slope_y + slope) / 2, noise)
    taken = ~at_y & finite & boost.accepts(ray, line.boost, gain)
    again = jnp.where(~taken & (line.trials < MOST_TRIALS), boost.retry(line.boost), 0)

    best = select(at_y & ~kept, x, select(at_y | taken, trial, line.y))
    next_boost = jnp.where(at_y, first, again.astype(slope.dtype))
    boosts = next_boost > 0
    line = line.scaled(jnp.where(retreats, shrink, 1))._replace(
        slope_y=ray.slope_y,
        boost=jnp.where(taken, line.boost, jnp.where(boosts, next_boost, 0)),
        trials=line.trials + boosts.astype(jnp.int32),
        y=best,
    )
    next_trial = region.repair(best.x + jnp.where(boosts, next_boost, 1) * line.d)
    rule = boost.update(rule, line.boost, line.trials)
    return Verdict(~(boosts | retreats), best, next_trial, line, rule)


BACKTRACKING = Search(partial(_review, True), descends=True)
AS_PRINTED = Search(partial(_review, False), descends=False)


def parabola_minimum(slope: Array, change: Array, otherwise: float = 0) -> Array:
    """The share of a step at which the parabola with this slope and this change is least."""
    return ratio(-slope, 2 * (change - slope), otherwise)


def _trusted(by_values: Array, by_slopes: Array, noise: Array) -> Array:
    """A change in φ, which the slopes at both ends give more exactly if it is only noise."""
    return jnp.where(jnp.abs(by_values) > noise, by_values, by_slopes)


def _judge_y(change: Array, slope_x: Array, slope_y: Array, noise: Array) -> tuple[Array, Array]:
    """Whether φ(y) is low enough, and the share of d at which a parabola has its minimum."""
    # At the edge of its domain φ can be so steep that no step gains a fair share of the slope.
    flattened = (change < -noise) & (slope_y <= -slope_x / 2)
    change = _trusted(change, (slope_x + slope_y) / 2, noise)
    shrink = jnp.clip(parabola_minimum(slope_x, change), *_CUTS)
    return flattened | (change <= SUFFICIENT * slope_x), shrink


def _first_boost(boost: Boost, rule: Any, ray: Ray, region: Region, x: Point, y: Point) -> Array:
    """The rule's first λ, capped so that the point stays feasible."""
    first = jnp.asarray(boost.first(rule, ray), ray.slope_x.dtype)
    if not region.constrained:
        return first
    first = jnp.minimum(first, region.room(x.x, y.x, as_printed=boost._paper_cap))
    return jnp.where(ray.length > region.rounding(x.x), first, 0)
