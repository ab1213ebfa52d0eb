"""The schedule for accelerators: a batch of lanes, where one that stops takes the next run.

All the runs descend, and then all are examined, so that each kind of work fills the lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.pytree import T, select
from bssm_jax._engine import descend, ends
from bssm_jax._engine.descend import Descent
from bssm_jax._engine.loop import review
from bssm_jax._engine.state import DESCENDING, DONE, Run
from bssm_jax._schedules.grid import Grid
from bssm_jax.results import Result

_REFILL = 0.1  # the share of idle lanes at which to stop and refill; a refill costs about a trip


class _Batch(NamedTuple):
    runs: Run  # all of them
    lanes: Descent
    owners: Array  # the run in each lane; past the end if there is none
    taken: Array  # how many runs have been handed out
    trips: Array


def run(grid: Grid, lanes: int) -> tuple[Result, Array]:
    """The results in the flat order of the grid, and the number of trips that the batch made."""
    count = grid.count

    def sweep(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        runs, trips = _descend_all(grid, carry[0], lanes)
        queue, waiting = _queue(runs.running)

        def examine_next(index: Array, runs: Run) -> Run:
            rows = _rows(queue, index * lanes + jnp.arange(lanes, dtype=jnp.int32))
            return _store(runs, rows, grid.across(review, rows)(_load(runs, rows)))

        runs = lax.fori_loop(jnp.int32(0), -(-waiting // lanes), examine_next, runs)
        return runs, carry[1] + trips

    def in_batches(f: Callable[[Array], Any]) -> Any:
        indices = jnp.arange(count + -count % lanes, dtype=jnp.int32).reshape(-1, lanes)
        parts = lax.map(f, indices)
        return jax.tree.map(lambda a: a.reshape(indices.size, *a.shape[2:])[:count], parts)

    runs = in_batches(jax.vmap(lambda index: ends.init(*grid.problem(grid.own(index)))))
    runs, trips = lax.while_loop(lambda c: jnp.any(c[0].running), sweep, (runs, jnp.int32(0)))
    return in_batches(lambda rows: grid.across(ends.result, rows)(_load(runs, rows))), trips


def _descend_all(grid: Grid, runs: Run, lanes: int) -> tuple[Run, Array]:
    queue, waiting = _queue(runs.phase == DESCENDING)

    def begin(runs: Run, rows: Array) -> Descent:
        return grid.across(descend.begin, rows)(_load(runs, rows))

    def refill(batch: _Batch) -> _Batch:
        idle = ~batch.lanes.going
        places = batch.taken + jnp.cumsum(idle, dtype=jnp.int32) - 1
        rows = _rows(queue, places)
        return batch._replace(
            lanes=select(idle & (places < waiting), begin(batch.runs, rows), batch.lanes),
            owners=jnp.where(idle, rows, batch.owners),
            taken=places[-1] + 1,
        )

    def shift(batch: _Batch) -> _Batch:
        batch = refill(batch)
        trip = grid.across(descend.trip, batch.owners)
        least = jnp.where(batch.taken < waiting, lanes - max(1, int(_REFILL * lanes)), 0)
        descents, trips = lax.while_loop(
            lambda carry: jnp.sum(carry[0].going) > least,
            lambda carry: (trip(carry[0]), carry[1] + 1),
            (batch.lanes, batch.trips),
        )
        rows = jnp.where(descents.going, len(queue), batch.owners)
        return batch._replace(
            runs=_store(batch.runs, rows, descents.run), lanes=descents, trips=trips
        )

    over = runs._replace(phase=jnp.full_like(runs.phase, DONE))
    idle = begin(over, jnp.arange(lanes, dtype=jnp.int32))
    batch = _Batch(runs, idle, jnp.full(lanes, len(queue), jnp.int32), jnp.int32(0), jnp.int32(0))
    batch = lax.while_loop(lambda b: (b.taken < waiting) | jnp.any(b.lanes.going), shift, batch)
    return batch.runs, batch.trips


def _queue(wanted: Array) -> tuple[Array, Array]:
    """The wanted rows, filled up with one that is past the end, and their number."""
    (rows,) = jnp.nonzero(wanted, size=len(wanted), fill_value=len(wanted))
    return rows.astype(jnp.int32), jnp.sum(wanted, dtype=jnp.int32)


def _rows(queue: Array, places: Array) -> Array:
    return queue.at[places].get(mode="fill", fill_value=len(queue))


def _load(tree: T, rows: Array) -> T:
    return jax.tree.map(lambda a: a.at[rows].get(mode="clip"), tree)


def _store(runs: Run, rows: Array, new: Run) -> Run:
    return jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), runs, new)
