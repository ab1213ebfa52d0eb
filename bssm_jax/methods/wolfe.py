"""The weak Wolfe search, for a g with kinks: double, then bisect, one evaluation at a time.

It asks the slope to have risen, and not to be small, so it can end just beyond a kink. That is
the step from which BFGS learns where the kink is (Lewis and Overton, 2013).
"""

from typing import Any

import jax.numpy as jnp

from bssm_jax._base.numerics import length
from bssm_jax._base.pytree import select
from bssm_jax._objective.point import Point
from bssm_jax.methods.search import MOST_TRIALS, SUFFICIENT, Ground, Line, Search, Verdict

_RISEN = 0.5  # This share of the slope at x may be left. With 0.9, BFGS takes more steps.


def _review(ground: Ground, line: Line, rule: Any, x: Point, trial: Point) -> Verdict:
    """The trial is always x + d, and `line.y` is the longest good step.

    A search that narrows down on a kink ends with a trial beyond it, even if x cannot move.
    """
    assert line.bracket is not None
    _, region, face, noise, resolution = ground
    slope, change = line.slope_at(region, face, x, trial), trial.fun - x.fun
    shortest, longest = line.bracket
    # Where values tell nothing, the slopes of a convex φ bound its change.
    bound = shortest * _RISEN * line.slope_x + (1 - shortest) * slope
    low = change <= SUFFICIENT * line.slope_x - x.noise
    low = trial.finite & (low | ((change <= noise) & (bound <= 0)))
    room = region.room(x.x, trial.x, as_printed=False) if region.constrained else jnp.inf

    best = select(low | line.opens, trial, select(shortest > 0, line.y, x))
    shortest, longest = jnp.where(low, 1, shortest), jnp.where(low, longest, 1)
    t = jnp.where(jnp.isfinite(longest), (shortest + longest) / 2, 1 + jnp.minimum(room, 1))
    narrow = ~low & ~((longest - shortest) * length(line.d) > resolution)
    narrow |= line.trials >= MOST_TRIALS
    finished = line.opens | (low & (slope >= _RISEN * line.slope_x)) | narrow | (t == 1)
    t = jnp.where(finished, 1, t)
    bracket = shortest / t, longest / t
    line = line.scaled(t)._replace(trials=line.trials + 1, y=best, bracket=bracket)
    return Verdict(finished, best, region.repair(x.x + line.d), line, rule)


WOLFE = Search(_review, descends=True, brackets=True)
