"""Newton steps for a long run under a penalty, whose conditioning can defeat L-BFGS.

The check already seeks a Newton step, so such a run only has to pause for it more often, and to
let its conjugate gradients finish. It does so while those steps gain more than the descent.
"""

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import eps
from bssm_jax._base.pytree import select
from bssm_jax._engine.curvature import Effort
from bssm_jax._engine.outer import LEAP
from bssm_jax._engine.state import STOPPED, Run
from bssm_jax._engine.task import Task

_LONG = 200  # A run is long after so many iterations.
_MOST_VARIABLES = 1024  # The basis of the conjugate gradients has this many entries, squared.


def _is_possible(task: Task) -> bool:
    return task.has_multipliers and task.objective.layout.size <= _MOST_VARIABLES


def is_wanted(task: Task, run: Run) -> Array | bool:
    return task.has_multipliers and (run.nit >= _LONG) & run.outer.begun


def effort(task: Task, run: Run) -> Effort | None:
    if not _is_possible(task):
        return None
    steps = jnp.where(is_wanted(task, run), run.nfev // 4, 0)
    return Effort(steps, jnp.where(run.phase == STOPPED, 0, run.outer.newton.damping))


def after_check(task: Task, run: Run, tried: Array, gain: Array, share: Array, cost: Array) -> Run:
    """The run, once this share of a Newton step has gained so much for so many evaluations."""
    if not _is_possible(task):
        return run
    old, tried = run.outer.newton, tried & is_wanted(task, run)
    import os

    leads = gain > float(os.environ.get("LEAD", 0.1)) * old.pace * cost.astype(gain.dtype)
    wait = jnp.where(leads, jnp.int32(LEAP), jnp.minimum(2 * old.wait, run.nit))
    damping = old.damping * jnp.where(share == 1, 1 / LEAP, jnp.where(gain > 0, 1 / share, 1))
    new = old._replace(wait=wait, damping=jnp.clip(damping, eps(gain), 1), leads=leads)
    pause = jnp.where(tried, run.nit + wait, run.pause)
    return run.with_outer(newton=select(tried, new, old))._replace(pause=pause)
