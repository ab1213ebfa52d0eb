"""The loop as a checkpointed scan, which reverse mode can differentiate."""

import math
from collections.abc import Callable
from functools import partial

import jax
from jax import lax

from bssm_jax._base.batching import in_any_lane
from bssm_jax._base.pytree import when
from bssm_jax._engine import loop
from bssm_jax._engine.descend import Descent, begin
from bssm_jax._engine.state import Run
from bssm_jax._engine.task import Task

_TRIPS_PER_STEP = 12  # y and a whole failed search with the paper's ζ, with room to spare


def width(max_steps: int) -> int:
    """The length of each of the two nested scans."""
    return math.isqrt(_TRIPS_PER_STEP * max_steps + 64) + 1


def finish(task: Task, run: Run) -> Run:
    """`loop.finish` with a bounded number of trips. Memory grows as the root of that bound."""

    def repeat(update: Callable[[Descent], Descent], descent: Descent) -> Descent:
        @partial(jax.checkpoint, prevent_cse=False)
        def body(descent: Descent, _: None) -> tuple[Descent, None]:
            return when(in_any_lane(descent.run.running), update, descent), None

        return lax.scan(body, descent, length=width(task.max_steps))[0]

    def advance(descent: Descent) -> Descent:
        return when(descent.run.running, partial(loop.advance, task), descent)

    return repeat(partial(repeat, advance), begin(task, run)).run
