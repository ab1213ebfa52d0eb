"""Picks the schedule for a batch of starts, by the platform that will run it."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bssm_jax._base import lifetimes, meshes
from bssm_jax._base.pytree import is_traced, take
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine.task import Task
from bssm_jax._schedules import devices, threads, vmapped
from bssm_jax._schedules.progress import Tally
from bssm_jax.results import Result

_PIECES = 32  # between which a long job can report its progress and hear Ctrl-C
_STARTS_PER_LANE = 32  # at least, in a piece: its lanes idle while the last runs finish

Pose = Callable[[], Task]
"""A pytree that traces the task anew. A trace is tied to the mesh under which it was made."""


class Schedule(NamedTuple):
    batch_size: int | None
    mesh: devices.AnyMesh | None


def run(task: Task, pose: Pose, starts: Array, schedule: Schedule, tally: Tally) -> Result:
    """Solve from each row of `starts`."""
    job = task if schedule.mesh is None else pose
    traced = is_traced((task, starts)) or (job is pose and is_traced(pose))
    if traced or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        runs = _run(job, starts, schedule, None)
        if tally.shown:
            jax.debug.callback(tally.add, lax.stop_gradient(runs.fun), runs.success)
        return runs
    if tally.shown:
        tally.open()
    starts = jnp.asarray(starts)  # Under `grad`, a `jit` may hand a NumPy argument back as it is.
    if isinstance(schedule.mesh, Mesh):
        return _on_mesh(pose, starts, schedule.mesh, schedule, tally)
    device: Any
    device, *others = starts.sharding.device_set
    if device.platform == "cpu" and not others and schedule.batch_size is None:
        return threads.run(task, starts, tally)
    return _in_pieces(task, starts, schedule, device.platform, tally)


def _on_mesh(pose: Pose, starts: Array, mesh: Mesh, schedule: Schedule, tally: Tally) -> Result:
    everywhere = NamedSharding(mesh, PartitionSpec())
    foreign = starts.committed and not starts.sharding.is_equivalent_to(everywhere, starts.ndim)
    other_is_set = jax.sharding.get_abstract_mesh().axis_names not in ((), mesh.axis_names)
    with jax.set_mesh(mesh) if other_is_set else contextlib.nullcontext():
        platform = mesh.devices.flat[0].platform
        runs = _in_pieces(*devices.copied((pose, starts), everywhere), schedule, platform, tally)
    return devices.copied(runs, starts.sharding) if foreign else runs


def _in_pieces(job: Any, starts: Array, schedule: Schedule, platform: str, tally: Tally) -> Result:
    """Queue the work on an accelerator, where only a bar that is shown makes the host wait."""
    width = schedule.batch_size or (1 if platform == "cpu" else vmapped.MOST_LANES)
    least = _STARTS_PER_LANE * width * (1 if schedule.mesh is None else schedule.mesh.size)
    count = len(starts)
    size = -(-count // max(1, min(_PIECES, count // least)))
    pieces: list[Result] = []
    for first in range(0, count, size):
        if pieces and platform == "cpu":  # Ctrl-C cannot take back a piece that has been queued.
            pieces[-1].status.block_until_ready()
        piece = _piece(job, starts, np.int32(first), size, schedule, platform)
        pieces.append(piece if first + size <= count else _head(piece, count - first))
        tally.add(pieces[-1].fun, pieces[-1].success)
    return _joined(pieces) if len(pieces) > 1 else pieces[0]


@lifetimes.jit(3, 4, 5)
def _piece(
    job: Any, starts: Array, first: Any, size: int, schedule: Schedule, platform: str
) -> Result:
    return _run(job, devices.rows(starts, first, size), schedule, platform)


@partial(jax.jit, static_argnums=1)
def _head(runs: Result, count: int) -> Result:
    return take(runs, slice(count))


@jax.jit
def _joined(pieces: list[Result]) -> Result:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)


@lifetimes.jit(2, 3)
def _run(job: Any, starts: Array, schedule: Schedule, platform: str | None) -> Result:
    """With no `platform`, the choice is left until the program is compiled for one."""
    if schedule.mesh is None:
        return _on_one_device(job, starts, schedule.batch_size, platform)

    def share(pose: Pose, starts: Array) -> Result:
        return _on_one_device(*_solve.freeze(pose(), starts), schedule.batch_size, platform)

    return devices.shared(share, job, starts, schedule.mesh)


def _on_one_device(task: Task, starts: Array, width: int | None, platform: str | None) -> Result:
    # Beside `args` that lie on a mesh, all that an earlier `jit` returned names that mesh too.
    return vmapped.run(*meshes.off_mesh((task, starts)), width, platform)
