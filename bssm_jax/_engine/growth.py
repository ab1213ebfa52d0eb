"""A start that is far too small for its rows, as zeros or ones are in large units.

Every size of a run begins with that of x. From such a start a violated row looks flat, and the
violation looks like a local minimum. So the start first moves until that row begins to respond.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import (
    dot,
    finite_or_zero,
    full_precision,
    length,
    magnitude,
    ratio,
    scatter_like,
)
from bssm_jax._engine.outer import LEAP
from bssm_jax._engine.sizes import FINER, shares
from bssm_jax._engine.task import Task


def grown(task: Task, x: Array) -> Array:
    """x, moved down its violation by the longest of ‖x‖, 10‖x‖, … that hardly changes that.

    It stays as it is if there is no such step, or if no step changes the violation.
    """
    rows = task.model.rows
    assert rows is not None
    with full_precision():
        values, pull = jax.vjp(rows.values, x)
        excess = finite_or_zero(rows.bounds.excess(values))
        violation = magnitude(excess)
        weights = ratio(excess, violation)
        gradient = finite_or_zero(pull(weights)[0])
    down = jnp.where(jnp.any(gradient != 0), -gradient, scatter_like(x))
    step = down / magnitude(down) * jnp.where(jnp.any(x != 0), length(x), 1)

    def stretch(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, last, times, _ = state
        y = task.region.settle(x, times * step, jnp.ones_like(x))
        with full_precision():
            change = dot(jnp.abs(weights), jnp.abs(rows.values(y) - values))
            is_flat = (change < FINER * violation) & jnp.isfinite(task.objective.value(y))
        return last, y, LEAP * times, is_flat

    start = x, x, jnp.ones_like(violation), violation > 0
    y, _, _, is_flat = lax.while_loop(lambda s: s[3] & (s[2] < shares(x).far), stretch, start)
    return jnp.where(is_flat, x, y)


def is_outgrown(start: Array, x: Array) -> Array:
    """The entries of x that are nothing beside its growth. They say as little as zeros do."""
    return jnp.abs(x) < FINER * magnitude(x - start)
