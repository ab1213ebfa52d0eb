"""The schedule for accelerators: a batch of lanes, where one that finishes takes the next start."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.pytree import T, select
from bssm_jax._engine import loop
from bssm_jax._engine.loop import Run, Task
from bssm_jax.results import Result

_REFILL = 0.1  # the share of idle lanes at which to stop and refill; a refill costs about a trip


class _Batch(NamedTuple):
    runs: Run
    owners: Array  # the start that each lane runs; past the end if there is none
    taken: Array  # how many starts have been handed out
    results: Result
    trips: Array


def run(task: Task, starts: Array, lanes: int) -> tuple[Result, Array]:
    """The results in the order of the starts, and the number of trips that the batch made."""
    count = len(starts)
    init = jax.vmap(partial(loop.init, task))
    trip = jax.vmap(partial(loop.trip, task))
    result = jax.vmap(partial(loop.result, task))

    def refill(batch: _Batch) -> _Batch:
        idle = ~batch.runs.running
        queue = batch.taken + jnp.cumsum(idle, dtype=jnp.int32) - 1
        fresh = init(starts[jnp.clip(queue, 0, count - 1)])
        return batch._replace(
            runs=select(idle & (queue < count), fresh, batch.runs),
            owners=jnp.where(idle, queue, batch.owners),
            taken=queue[-1] + 1,
        )

    def busy(batch: _Batch) -> Array:
        least = jnp.where(batch.taken < count, lanes - max(1, int(_REFILL * lanes)), 0)
        return jnp.sum(batch.runs.running) > least

    def advance(batch: _Batch) -> _Batch:
        runs = select(batch.runs.running, trip(batch.runs), batch.runs)
        return batch._replace(runs=runs, trips=batch.trips + 1)

    def shift(batch: _Batch) -> _Batch:
        batch = lax.while_loop(busy, advance, refill(batch))
        rows = jnp.where(batch.runs.running, count, batch.owners)
        results = jax.tree.map(
            lambda a, b: a.at[rows].set(b, mode="drop"), batch.results, result(batch.runs)
        )
        return batch._replace(results=results)

    def blank(size: int, shapes: T) -> T:
        return jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), shapes)

    shapes = jax.eval_shape(init, starts[:1])
    runs = blank(lanes, shapes)._replace(phase=jnp.full(lanes, loop.DONE, jnp.int32))
    results = blank(count, jax.eval_shape(result, shapes))
    batch = _Batch(runs, jnp.full(lanes, count, jnp.int32), jnp.int32(0), results, jnp.int32(0))
    batch = lax.while_loop(lambda b: (b.taken < count) | jnp.any(b.runs.running), shift, batch)
    return batch.results, batch.trips
