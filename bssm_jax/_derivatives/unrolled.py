"""The loop as a checkpointed scan, which reverse mode can differentiate."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.pytree import when
from bssm_jax._engine import loop
from bssm_jax._engine.loop import Run, Task

_TRIPS_PER_STEP = 12  # y and a whole failed search with the paper's ζ, with room to spare


def finish(task: Task, run: Run) -> Run:
    """`loop.finish` with a bounded number of trips. Memory grows as the root of that bound."""
    width = math.isqrt(_TRIPS_PER_STEP * task.max_steps + 64) + 1

    def repeat(update: Callable[[Run], Run], run: Run) -> Run:
        @partial(jax.checkpoint, prevent_cse=False)
        def body(run: Run, _: None) -> tuple[Run, None]:
            return when(_in_any_lane(run.running), update, run), None

        return lax.scan(body, run, length=width)[0]

    def trip(run: Run) -> Run:
        return when(run.running, partial(loop.trip, task), run)

    return repeat(partial(repeat, trip), run)


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """The flag, shared by a whole `vmap`, so that a `cond` on it can still skip its work."""
    return flag


@_in_any_lane.def_vmap
def _in_any_lane_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(flag)), False
