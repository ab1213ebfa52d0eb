"""Picks the schedule for a batch of starts, and shards it over devices."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bssm_jax._base.pytree import is_traced, take
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine.state import Task
from bssm_jax._schedules import lanes, threads
from bssm_jax._schedules.footprint import Footprint
from bssm_jax._schedules.progress import Tally
from bssm_jax.results import Result

_MOST_LANES = 8192
_PIECES = 32  # between which a long job can report its progress and hear Ctrl-C
_STARTS_PER_LANE = 32  # at least, in a piece: its lanes idle while the last runs finish


class Schedule(NamedTuple):
    batch_size: int | None
    devices: tuple[jax.Device, ...] | None


def run(task: Task, starts: Array, schedule: Schedule, tally: Tally) -> Result:
    """Solve from each row of `starts`."""
    if is_traced((task, starts)):
        device = schedule.devices[0] if schedule.devices else jax.devices()[0]
        return _run(task, starts, schedule, device)
    arrays = [leaf for leaf in jax.tree.leaves((task, starts)) if isinstance(leaf, jax.Array)]
    used = set().union(*(array.devices() for array in arrays))
    local = [d for d in schedule.devices or used if d.process_index == jax.process_index()]
    device = local[0]
    if device.platform == "cpu" and len(used) == 1 and schedule == (None, None):
        return threads.run(task, starts, tally)

    width = schedule.batch_size or (1 if device.platform == "cpu" else _MOST_LANES)
    least = _STARTS_PER_LANE * width * len(schedule.devices or [device])
    size = -(-len(starts) // max(1, min(_PIECES, len(starts) // least)))
    if schedule.devices:
        task = jax.device_put(jax.device_get(task), _everywhere(schedule.devices))
    rows, pieces = np.asarray(starts), []
    for first in range(0, len(rows), size):
        piece = rows[first : first + size]
        result = jax.device_get(_run(task, _padded(piece, size), schedule, device))
        pieces.append(take(result, slice(len(piece))))
        tally.add(pieces[-1].fun, pieces[-1].success)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


@partial(jax.jit, static_argnums=(2, 3))
def _run(task: Task, starts: Array, schedule: Schedule, device: jax.Device) -> Result:
    def on_one_device(task: Task, starts: Array) -> Result:
        one = partial(_solve.run, task)
        width = schedule.batch_size
        if width is None and device.platform != "cpu":
            footprint = Footprint.of(jax.make_jaxpr(one)(starts[0]), device.platform)
            width = min(_MOST_LANES, footprint.copies(device))
        if width in (None, 1):
            return lax.map(one, starts)
        if width >= len(starts):
            return jax.vmap(one)(starts)
        if task.unrolled:
            return lax.map(one, starts, batch_size=width)
        return lanes.run(task, starts, width)[0]

    if not schedule.devices:
        return on_one_device(task, starts)
    everywhere, split = _everywhere(schedule.devices), PartitionSpec("starts")
    sharded = jax.shard_map(
        on_one_device,
        mesh=everywhere.mesh,
        in_specs=(everywhere.spec, split),
        out_specs=split,
        check_vma=False,
    )
    results = sharded(task, _padded(starts, len(starts) + -len(starts) % len(schedule.devices)))
    # Every host gets every result.
    return take(lax.with_sharding_constraint(results, everywhere), slice(len(starts)))


def _everywhere(devices: tuple[jax.Device, ...]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("starts",)), PartitionSpec())


def _padded(starts: Any, size: int) -> Any:
    """Fill up with NaN starts, whose runs end at once."""
    pad = np.pad if isinstance(starts, np.ndarray) else jnp.pad
    return pad(starts, ((0, size - len(starts)), (0, 0)), constant_values=np.nan)
