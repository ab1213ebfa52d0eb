"""The test for a direction of recession, along which φ falls for ever and no row gets worse.

A penalty keeps the steps of a descent short, and their errors carry x off its rows, so a run
would seldom get far enough to show that. With such a direction, a problem has no minimum if it has
a feasible point, and the run need only seek one.
"""

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import full_precision, ratio, scatter_like
from bssm_jax._engine import multipliers
from bssm_jax._engine.sizes import FINER, SLACK
from bssm_jax._engine.state import Run
from bssm_jax._engine.task import Task


def direction(task: Task, run: Run, slopes: Array) -> Array:
    """Such a direction from x, or 0. `slopes` is ∇φ.

    The one that was found last is tried again. Otherwise none is tried until x has run off, so that
    a run keeps to a local minimum that is near. Then it is the variable that has gained the most,
    or else x itself, without its small entries or without only its tiny ones.
    """
    x, last, gains = run.point.x, run.outer.recession, -slopes * run.point.x
    is_chosen = jnp.arange(x.size) == jnp.argmax(gains)
    is_due = _has_run_off(run, is_chosen) & (jnp.max(gains) > 0)
    tolerance = multipliers.accepted_errors(task, run).rows
    sizes = jnp.abs(x if run.scales is None else x / run.scales)
    is_known = jnp.any(last != 0)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index = state[0]
        is_large = sizes > jnp.where(index == 1, jnp.sqrt(tolerance), tolerance) * jnp.max(sizes)
        tried = jnp.where(jnp.where(index == 0, is_chosen, is_large), x, 0)
        tried = jnp.where(is_known, last, ratio(tried, jnp.max(jnp.abs(tried))))
        return index + 1, jnp.where(_recedes(task, run, slopes, tried, tolerance), tried, 0)

    count = jnp.where(is_known, 1, jnp.where(is_due, 3, 0))
    start = jnp.int32(0), jnp.zeros_like(x)
    return lax.while_loop(lambda s: (s[0] < count) & jnp.all(s[1] == 0), attempt, start)[1]


def _has_run_off(run: Run, is_chosen: Array) -> Array:
    """Whether the chosen variable has outgrown all that it has been, or x its start."""
    units = run.outer.units
    known = jnp.where(units.guessed, units.reach, units.largest)
    alone = jnp.any(is_chosen & (FINER * jnp.abs(run.point.x) > known))
    whole = FINER * run.sizes.norm > jnp.maximum(run.sizes.first_norm, 1)
    return run.outer.has_units & (alone | whole)


def _recedes(task: Task, run: Run, slopes: Array, direction: Array, tolerance: Array) -> Array:
    """Whether φ is far lower a long way off, where no row is worse beyond its tolerance."""
    x, rows = run.point.x, task.model.rows
    step = direction * jnp.maximum(run.sizes.far, jnp.max(jnp.abs(direction * x)) / FINER)
    y = task.region.settle(x, step, jnp.ones_like(x))
    with full_precision():
        fall = run.point.objective - task.objective.value(y) - task.region.penalty(y)
        falls = SLACK * fall > jnp.sum(jnp.abs(slopes * step)) + jnp.abs(run.point.objective)
        if rows is None:
            return falls
        # A step whose entries are stretched unevenly shows the terms that cancel on the true one.
        uneven = x + (y - x) * jnp.abs(scatter_like(x))
        far, beside = lax.map(rows.values, jnp.stack([y, uneven]))
        there, here = map(rows.bounds.excess, (far, run.point.parts.values))
    allowed = (1 + FINER) * jnp.abs(here) + tolerance * jnp.abs(beside - far)
    return falls & jnp.all(jnp.isfinite(allowed) & (jnp.abs(there) <= allowed))
