"""The method of multipliers inside the hot loop, for the rows of constraints and for kinks.

While the updates make progress, the new multipliers are taken here, so that the method keeps what
it has learned. Otherwise the run leaves the loop, and `outer.decide` takes it up.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import eps, length, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine.state import STOPPED, UPDATE, Run, Task
from bssm_jax._engine.stopping import Step

FUNNEL = 0.3  # A descent that ends with a larger relative error in a row has strayed.
_FAR = 3.0  # One that is so many times further out than its anchor may be running off.
SHARPER = 2.0  # The penalty on the kinks grows by this after an update that fell short.
INEXACT = 1e-3  # A descent has done enough once a step gains this share of an update's worth.

_PROGRESS = 0.25  # An update must cut its worth to this share, which halves the shift.
_AIM = 0.01  # While the updates make progress, a run aims for this share of its tolerances.
_PATIENCE = 1000  # After so many iterations, a run settles for a gap that it can accept.
_RETREAT, _MOST_RETREATS = 4, 48  # Backtracking outweighs advancing so much only on kinks.


class Tolerances(NamedTuple):
    rows: Array
    kinks: Array
    gradient: Array


def tolerances(task: Task, run: Run, aiming: Array | bool) -> Tolerances:
    """The errors to accept once progress ends, or the smaller ones to aim for until then."""
    dtype = run.point.x.dtype
    rows, kinks, gradient = (5e-5, 5e-4, 1e-3) if dtype == jnp.float32 else (5e-9, 5e-7, 1e-6)
    # A larger penalty keeps closing the gap of the kinks, but it magnifies rounding, and it slows
    # the last descent, which a run that is already long could then not finish.
    sharpens = (run.nit < _PATIENCE) & (run.outer.sharpness < eps(run.point.x) ** -0.5)
    shares = [jnp.where(a, _AIM, 1).astype(dtype) for a in (aiming, aiming | sharpens)]
    given = jnp.zeros((), dtype)
    if task.trusts_steps:
        given = ratio(run.sizes.tolerance(task.rtol, task.atol), run.outer.anchor.reach)
    errors = jnp.maximum(shares[0] * rows, given), jnp.maximum(shares[1] * kinks, given)
    return Tolerances(*errors, jnp.maximum(gradient, jnp.sqrt(given)))


def falls_short(run: Run) -> Array:
    """Whether an update at this point would make too little progress on the last one."""
    return run.point.parts.worth >= _PROGRESS * run.outer.last_worth


def is_held_by_kinks(run: Run) -> Array:
    """Whether the kinks are still as written, and the searches keep backtracking from them."""
    return (run.outer.sharpness == 0) & (run.outer.retreats > _MOST_RETREATS)


def has_run_off(run: Run, at_rest: Array) -> Array:
    """Whether the rows are far worse than at the anchor. A descent under way gets more room."""
    funnel = jnp.maximum(FUNNEL, 2 * run.outer.anchor.row_error)
    return run.point.parts.row_error > jnp.where(at_rest, funnel, _FAR)


def has_drifted(task: Task, run: Run, at_rest: Array | bool = False) -> Array:
    """Whether smoothing has led x far away for no gain, or to rest in a higher basin."""
    if task.rows is not None:  # φ may have to rise to meet them.
        return jnp.array(False)
    outer, level = run.outer, run.outer.anchor.point.objective
    far = (length(run.point.x) > _FAR * outer.anchor.reach) & (outer.sharpness > 0)
    higher = run.point.fun > level + tolerances(task, run, False).kinks * outer.pull
    return (far & (run.point.objective > level)) | (at_rest & higher)


def renew(task: Task, run: Run, step: Step, slope: Array) -> tuple[Run, Array]:
    """After a trip, whose line had this slope: the run, and whether its multipliers are new."""
    outer, parts = run.outer, run.point.parts
    searched, stopped = step.searched & (run.phase <= STOPPED), run.phase == STOPPED
    short = falls_short(run)
    allowed = tolerances(task, run, ~short)
    unmet = parts.row_error > allowed.rows
    due = searched & (stopped | (-slope <= INEXACT * parts.worth)) & (parts.worth > 0)
    due &= unmet | (parts.kink_error > allowed.kinks)
    fails, leaves = short & unmet & parts.rows_dominate, jnp.array(False)
    new = outer.augmentation._replace(multipliers=parts.multipliers)
    renewed = outer._replace(augmentation=new, last_worth=parts.worth)

    if task.rows is not None:
        # An update may fall short only because its descent was cut short, so that goes on a while.
        leaves = due & fails & (-slope <= INEXACT**2 * parts.worth)
        leaves |= (searched & has_run_off(run, due & ~fails)) | (run.running & ~outer.started)
    if task.lagrangian.kink_count:
        # The multipliers of kinks are bounded, so they are safe to take even without progress.
        factor = jnp.where(short, SHARPER, 1).astype(slope.dtype)
        softness = new.softness / task.lagrangian.spread(jnp.ones_like(factor), factor)
        sharpness = factor * outer.sharpness
        renewed = renewed._replace(
            augmentation=new._replace(softness=softness), sharpness=sharpness
        )
        change = _RETREAT * step.retreated.astype(jnp.int32) - step.searched.astype(jnp.int32)
        outer = outer._replace(retreats=jnp.maximum(outer.retreats + change, 0))
        leaves |= searched & (is_held_by_kinks(run) | has_drifted(task, run))
        leaves |= due & (outer.sharpness * eps(slope) > 1)
    renews = due & ~fails & ~leaves
    # A run that has stopped is checked first, since it may only need new scales.
    kept = run._replace(outer=outer).enter_if(leaves & ~stopped, UPDATE)
    return select(renews, run._replace(outer=renewed).afresh(), kept), renews
