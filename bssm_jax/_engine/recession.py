"""The test for a direction of recession, along which φ falls for ever and no row gets worse.

A penalty keeps the steps of a descent short, and their errors carry x off its rows, so a run
would seldom get far enough to show that. With such a direction, a problem has no minimum if it has
a feasible point, and the run need only seek one.
"""

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import full_precision
from bssm_jax._engine.sizes import FINER, SLACK
from bssm_jax._engine.state import Run
from bssm_jax._engine.task import Task


def direction(task: Task, run: Run, slopes: Array) -> Array:
    """Such a direction from x, or 0. `slopes` is ∇φ.

    The one that was found last is tried again. Otherwise it is the variable that has gained the
    most, once that has run off, so that a run keeps to a local minimum that is near.
    """
    (x, *_), units, rows = run.point, run.outer.units, task.model.rows
    gains = -slopes * x
    is_chosen = jnp.arange(x.size) == jnp.argmax(gains)
    known = jnp.where(units.guessed, units.reach, units.largest)
    has_run_off = jnp.any(is_chosen & (FINER * jnp.abs(x) > known))
    has_run_off |= FINER * run.sizes.norm > jnp.maximum(run.sizes.first_norm, 1)
    is_due = run.outer.has_units & has_run_off & (jnp.max(gains) > 0)

    last = run.outer.recession
    tried = jnp.where(jnp.any(last != 0), last, jnp.where(is_chosen & is_due, jnp.sign(x), 0))
    step = tried * jnp.maximum(run.sizes.far, jnp.abs(x) / FINER)
    y = task.region.settle(x, step, jnp.ones_like(x))
    with full_precision():
        fall = run.point.objective - task.objective.value(y) - task.region.penalty(y)
        falls = SLACK * fall > jnp.sum(jnp.abs(slopes * step)) + jnp.abs(run.point.objective)
        if rows:
            there, here = map(rows.bounds.excess, (rows.values(y), run.point.parts.values))
            falls &= jnp.all(jnp.abs(there) <= (1 + FINER) * jnp.abs(here))
    return jnp.where(falls, tried, 0)
