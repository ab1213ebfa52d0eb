"""Warm starts: what a run keeps for a later one, and how that one begins from it.

The start of such a run is one vector, x followed by all that was kept, so that the schedules need
not know of it. What was kept only steers the run. Its status rests on sizes that it measures anew.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bssm_jax._base.pytree import select
from bssm_jax._engine.multipliers import STIFF
from bssm_jax._engine.state import Run, Warm
from bssm_jax._engine.task import Task
from bssm_jax.results import Status

Kept = dict[str, Array]


def blank(task: Task) -> Kept:
    """Zeros, which stand for a cold start."""
    layout, count = task.objective.layout, task.model.size
    sizes = {"variable_scales": layout.size, "fun": 1}
    if count:
        sizes |= {"multipliers": count, "block_scales": count, "block_sizes": count}
        sizes |= {"objective_size": 1, "penalties": 2}
    return {name: jnp.zeros(size, layout.dtype) for name, size in sizes.items()}


def kept(task: Task, run: Run) -> Kept:
    """What `Result.warm` holds. A run that has not succeeded keeps only zeros."""
    scales = jnp.ones_like(run.point.x) if run.scales is None else run.scales
    found = {"variable_scales": scales, "fun": run.point.objective[None]}
    if task.has_multipliers:
        duals = run.outer.duals
        found = found | {
            "multipliers": duals.multipliers,
            "block_scales": duals.scales,
            "block_sizes": run.outer.units.errors,
            "objective_size": run.outer.units.objective[None],
            "penalties": duals.penalty,
        }
    return jax.lax.stop_gradient(select(run.status == int(Status.CONVERGED), found, blank(task)))


def joined(x: Array, warm: Kept) -> Array:
    return jnp.concatenate([x, jax.lax.stop_gradient(ravel_pytree(warm)[0]).astype(x.dtype)])


def split(task: Task, start: Array) -> tuple[Array, Kept]:
    x, rest = jnp.split(start, [task.objective.layout.size])
    return x, ravel_pytree(blank(task))[1](jnp.where(jnp.all(jnp.isfinite(rest)), rest, 0))


def resumed(task: Task, cold: Run, warm: Kept) -> Run:
    """A run that has not yet been evaluated, with what an earlier one has kept."""
    scales = warm["variable_scales"]
    is_warm, run = jnp.all(scales > 0), cold
    # On a set that cannot follow the scales, wrong ones make a run crawl. A linear φ keeps them.
    if run.scales is not None and task.region.rescalable:
        # Scales that are only a little uneven suit only the point where they were measured.
        is_uneven = jnp.max(scales) > STIFF * jnp.min(scales)
        run = run._replace(scales=jnp.where(is_warm & is_uneven, scales, run.scales))
    if task.has_multipliers:
        state, has_duals = run.outer, jnp.all(warm["penalties"] > 0)
        duals = state.duals._replace(
            multipliers=warm["multipliers"],
            scales=jnp.abs(warm["block_scales"]),
            penalty=warm["penalties"],
        )
        primed = state._replace(
            duals=duals,
            units=state.units._replace(
                errors=jnp.abs(warm["block_sizes"]), objective=jnp.abs(warm["objective_size"][0])
            ),
            accepted=state.accepted._replace(duals=duals),
        )
        run = run._replace(outer=select(is_warm & has_duals, primed, state))
    return run._replace(warm=Warm(cold.trial, cold.face, warm["fun"][0], is_warm, jnp.int32(0)))
