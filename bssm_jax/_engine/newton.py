"""Newton steps for a long run under a penalty, whose conditioning can defeat L-BFGS.

The check already seeks a Newton step, so such a run only has to pause for it more often, and to
let its conjugate gradients finish. It does so while those steps gain more than the descent.
"""

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import eps, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import curvature
from bssm_jax._engine.outer import LEAP
from bssm_jax._engine.sizes import FINER
from bssm_jax._engine.state import STOPPED, Run
from bssm_jax._engine.task import Task
from bssm_jax.constraints.faces import Quadratic

LONG = 200  # A run is long after so many iterations. It is stuck after as many reviews.
WAIT = 12  # At least so many steps lie between two pauses, which lets the descent settle its face.
MOST_ENTRIES = 2**20  # No dense matrix with more entries is kept, as a basis or as a Jacobian.


def _is_possible(task: Task) -> bool:
    return task.has_multipliers and task.objective.layout.size**2 <= MOST_ENTRIES


def is_wanted(task: Task, run: Run) -> Array | bool:
    return task.has_multipliers and (run.nit >= LONG) & run.outer.begun


def explore(task: Task, run: Run, within: Quadratic, go: Array) -> curvature.Model:
    """`curvature.explore`. Under a penalty the Hessian is often singular, so it is damped."""
    scales = run.scales
    assert scales is not None
    if not _is_possible(task):
        return curvature.explore(within, scales, go)
    damping = jnp.where(run.phase == STOPPED, 1 / FINER, run.outer.newton.damping)
    shift = damping * ratio(run.length(within.precondition(within.gradient)), run.sizes.size)
    shift = jnp.where(run.outer.begun, shift, 0)
    damped = within._replace(H=lambda v: within.H(v) + shift * v / scales**2)
    # Until it proves itself, a Newton step gets only a small share of the evaluations so far.
    steps = run.nfev // jnp.where(run.outer.newton.leads, jnp.int32(1), WAIT)
    return curvature.explore(damped, scales, go, steps)


def paced(run: Run, searched: Array, gain: Array) -> Run:
    """The run, with what a step of its descent has gained in the moving average of such gains."""
    old = run.outer.newton
    pace = jnp.where(searched, old.pace + (gain - old.pace) / WAIT, old.pace)
    return run.with_outer(newton=old._replace(pace=pace))


def after_check(task: Task, run: Run, tried: Array, gain: Array, share: Array, cost: Array) -> Run:
    """The run, once this share of a Newton step has gained so much for so many evaluations."""
    if not _is_possible(task):
        return run
    old, tried = run.outer.newton, tried & is_wanted(task, run)

    # A Newton step also gains by what it spares later steps, so it is given a wide benefit.
    leads = LEAP * gain > old.pace * cost.astype(gain.dtype)
    wait = jnp.where(leads, jnp.int32(WAIT), jnp.minimum(2 * old.wait, run.nit))
    damping = old.damping * jnp.where(share == 1, 1 / LEAP, jnp.where(gain > 0, 1 / share, 1))
    new = old._replace(
        wait=wait, damping=jnp.clip(damping, eps(gain) ** 0.5, eps(gain) ** -0.5), leads=leads
    )
    pause = jnp.where(tried, run.nit + wait, run.pause)
    return run.with_outer(newton=select(tried, new, old))._replace(pause=pause)
