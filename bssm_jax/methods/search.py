"""Step 4, the search along d, as a machine that takes in one evaluation at a time.

It has no loop of its own, so the runs of a batch never wait for each other's searches.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot, length, ratio
from bssm_jax._base.pytree import select
from bssm_jax._objective.point import Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.methods.base import Method, Proposal
from bssm_jax.methods.boost import Ray

SUFFICIENT = 1e-4  # the share of the slope that φ(y) − φ(x) must reach
_CUTS = 0.02, 0.5  # the least and the most of d that one retreat keeps
_BLIND_CUT = 0.1  # where φ is not finite, and so gives no parabola
MOST_TRIALS = 60  # of one search, which ends the search of any rule


class Line(NamedTuple):
    """A search in progress. While `boost` is 0 the trial point is y; after that, y + boost·d."""

    d: Array
    beta: Array
    slope_x: Array
    slope_y: Array
    boost: Array
    trials: Array  # of boosts
    y: Point
    opens: Array  # whether there is no line yet, and the trial point is to be taken as it is
    bracket: tuple[Array, Array] | None = None  # of the Wolfe search, in multiples of d

    @classmethod
    def opening(cls, x: Point, bracketed: bool) -> "Line":
        zero = jnp.zeros_like(x.fun)
        line = cls(jnp.zeros_like(x.x), zero, zero, zero, zero, jnp.int32(0), x, jnp.array(True))
        return line._replace(bracket=(zero, zero + jnp.inf) if bracketed else None)

    def along(self, proposal: Proposal) -> "Line":
        line = Line.opening(self.y, self.bracket is not None)._replace(opens=jnp.array(False))
        return line._replace(d=proposal.d, beta=proposal.beta, slope_x=proposal.slope)

    def slope_at(self, region: Region, face: Face, x: Point, trial: Point) -> Array:
        """The slope of φ along d at the trial point, from its change since x."""
        u = region.change(face, trial.x, trial.x - x.x, trial.gradient - x.gradient)
        return self.slope_x + dot(u, self.d)


class Verdict(NamedTuple):
    finished: Array
    point: Point  # the next iterate, if finished; x itself if no step was found
    trial: Array  # the next point to evaluate, if not
    line: Line
    rule: Any  # the state of the boost rule, if finished


def review(
    method: Method,
    region: Region,
    face: Face,
    line: Line,
    rule: Any,
    x: Point,
    trial: Point,
    noise: Array,
    resolution: Array,
) -> Verdict:
    """Take in the evaluation of the trial point.

    Values of φ that differ by less than `noise` tell nothing, and slopes decide instead.
    No step shorter than `resolution` is worth backtracking to.
    """
    boost, backtrack = method.search()
    finite, at_y = trial.finite, line.boost == 0
    trial = select(finite | line.opens, trial, x)  # which keeps NaN out of unrolled derivatives
    slope = line.slope_at(region, face, x, trial)
    # Stretching a step would stretch its rounding errors too, and carry it off its face.
    finest = 0 * resolution if region.constrained else resolution
    ray = Ray(length(line.d), line.slope_x, jnp.where(at_y, slope, line.slope_y), finest)

    # If the trial is y: keep it, or move it to the minimum of a parabola.
    change = trial.fun - x.fun
    # At the edge of its domain φ can be so steep that no step gains a fair share of the slope.
    flattened = (change < -noise) & (slope <= -line.slope_x / 2)
    change = jnp.where(jnp.abs(change) > noise, change, (line.slope_x + slope) / 2)
    kept = finite & (flattened | (change <= SUFFICIENT * line.slope_x) | (not backtrack))
    kept |= line.opens
    shrink = ratio(-line.slope_x, 2 * (change - line.slope_x))
    shrink = jnp.where(finite, jnp.clip(shrink, *_CUTS), _BLIND_CUT)
    retreats = at_y & ~kept & backtrack & (shrink * ray.length > resolution)
    retreats &= jnp.isfinite(ray.length)
    shrink = jnp.where(retreats, shrink, 1)
    first = jnp.asarray(boost.first(rule, ray), slope.dtype)
    if region.constrained:
        first = jnp.minimum(first, region.room(x.x, trial.x, as_printed=boost._paper_cap))
        first = jnp.where(ray.length > region.rounding(x.x), first, 0)

    # If the trial is y + λd: take it, or try another λ.
    gain = trial.fun - line.y.fun
    if backtrack:
        gain = jnp.where(jnp.abs(gain) > noise, gain, line.boost * (line.slope_y + slope) / 2)
    taken = ~at_y & finite & boost.accepts(ray, line.boost, gain)
    again = jnp.where(line.trials < MOST_TRIALS, boost.retry(line.boost), 0).astype(slope.dtype)

    best = select(at_y & ~kept, x, select(at_y | taken, trial, line.y))
    next_boost = jnp.where(
        at_y, jnp.where(kept & ~line.opens, first, 0), jnp.where(taken, 0, again)
    )
    boosts = next_boost > 0
    finished = ~(boosts | retreats)
    line = Line(
        shrink * line.d,
        shrink * line.beta,
        shrink * line.slope_x,
        ray.slope_y,
        jnp.where(taken, line.boost, jnp.where(boosts, next_boost, 0)),
        line.trials + boosts.astype(jnp.int32),
        best,
        line.opens,
    )
    next_trial = region.repair(best.x + jnp.where(boosts, next_boost, 1) * line.d)
    return Verdict(finished, best, next_trial, line, boost.update(rule, line.boost, line.trials))
