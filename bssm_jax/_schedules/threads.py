"""The schedule for a CPU: each core takes a few starts at a time and runs them one by one.

On a CPU `vmap` makes every run pay for every branch and wait for the slowest, and gains little.
"""

import dataclasses
import functools
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine.state import Task
from bssm_jax._schedules import xla_cpu
from bssm_jax._schedules.footprint import Footprint
from bssm_jax._schedules.progress import Tally
from bssm_jax.results import Result

_SECONDS = 5e-4, 0.1  # of work in a chunk: enough to hide the call, and short enough for Ctrl-C
_CHUNK_BYTES = 2**20


@dataclasses.dataclass
class _Program:
    chunk: Callable[..., Result]  # (task, starts, first, count) -> `capacity` rows
    row: Result  # the shapes of one result
    capacity: int
    workers: int
    pace: float = math.inf  # seconds for a run, as last measured


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "bssm_jax")


@functools.lru_cache(maxsize=64)
def _compile(treedef: Any, avals: tuple[Any, ...], sharding: Any, x64: bool) -> _Program:
    (device,) = sharding.device_set
    task, starts = treedef.unflatten(
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type, sharding=sharding)
        for a in avals
    )
    one = jax.jit(_solve.run)
    traced = one.trace(task, jax.ShapeDtypeStruct(starts.shape[1:], starts.dtype))
    footprint, row = Footprint.of(traced.jaxpr, "cpu"), traced.out_info
    workers = min(_cores(), starts.shape[0], footprint.copies(device))
    row_bytes = sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(row))
    capacity = max(1, min(-(-starts.shape[0] // workers), _CHUNK_BYTES // row_bytes))

    def chunk(task: Task, starts: Array, first: Array, count: Array) -> Result:
        def store(i: Array, rows: Result) -> Result:
            result = one(task, lax.dynamic_index_in_dim(starts, first + i, keepdims=False))
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0), rows, result
            )

        rows = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), row)
        return lax.fori_loop(jnp.int32(0), count, store, rows)

    index = jax.ShapeDtypeStruct((), jnp.int32)
    compiled = xla_cpu.compile(chunk, footprint, task, starts, index, index)
    return _Program(compiled, row, capacity, workers)


def run(task: Task, starts: Array, tally: Tally) -> Result:
    """The results in the order of the starts, as NumPy arrays."""
    x64, total = jax.enable_x64.value, len(starts)
    leaves, treedef = jax.tree.flatten((task, starts))
    program = _compile(treedef, tuple(map(jax.typeof, leaves)), starts.sharding, x64)
    results = jax.tree.map(lambda a: np.empty((total, *a.shape), a.dtype), program.row)
    lock, taken = threading.Lock(), 0

    def take(pace: float) -> range:
        """The next starts. Chunks shrink towards the end, so that the cores finish together."""
        nonlocal taken
        with lock:
            share = (total - taken) / program.workers
            wanted = min(max(share, _SECONDS[0] / pace), _SECONDS[1] / pace)
            first, taken = taken, min(total, taken + max(1, min(int(wanted), program.capacity)))
            return range(first, taken)

    def work() -> None:
        nonlocal taken
        pace = 10 * program.pace  # new data may be harder
        try:
            with jax.enable_x64(x64):  # a thread does not inherit the caller's context
                while rows := take(pace):
                    began = time.perf_counter()
                    chunk = program.chunk(task, starts, np.int32(rows.start), np.int32(len(rows)))
                    here = slice(rows.start, rows.stop)
                    for out, part in zip(*map(jax.tree.leaves, (results, chunk)), strict=True):
                        out[here] = np.asarray(part)[: len(rows)]
                    pace = program.pace = (time.perf_counter() - began) / len(rows)
                    with lock:
                        tally.add(results.fun[here], results.status[here] == 0)
        finally:  # on an error or Ctrl-C, leave the other threads nothing to take
            with lock:
                taken = total

    helpers = [_pool().submit(work) for _ in range(program.workers - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():  # one that never began has nothing left to do
            helper.result()
    return results
