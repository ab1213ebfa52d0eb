"""The schedule for a CPU: each core takes a few starts at a time and runs them one by one.

On a CPU `vmap` makes every run pay for every branch and wait for the slowest, and gains little.
"""

import contextlib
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

from bssm_jax._base import debugging, lifetimes
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine.task import Task
from bssm_jax._schedules import xla_cpu
from bssm_jax._schedules.footprint import Footprint
from bssm_jax._schedules.progress import Tally
from bssm_jax.results import Result

_SECONDS = 5e-4, 0.1  # of work in a chunk: enough to hide the call, and short enough for Ctrl-C
_ALONE = 2e-3  # seconds of work that one core does sooner than several can share it
_CHUNK_BYTES = 2**20


@dataclasses.dataclass
class _Program:
    """It takes and gives lists of leaves, which cost Python less than pytrees do."""

    chunk: Callable[..., list[Array]]  # (task and starts, [first, count]) -> `capacity` rows
    row: list[Any]  # the shapes of one result
    treedef: Any
    capacity: int
    workers: int
    pace: float = math.inf  # seconds for a run, as last measured
    seconds: float = math.inf  # for all the runs, when they were last solved


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "bssm_jax")


@lifetimes.per_problem(functools.lru_cache(maxsize=64))
def _compile(treedef: Any, avals: tuple[Any, ...], sharding: Any, x64: bool) -> _Program:
    (device,) = sharding.device_set
    specs = [
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type, sharding=sharding)
        for a in avals
    ]
    task, starts = treedef.unflatten(specs)
    one = jax.jit(functools.partial(_solve.run))  # JAX's caches for a new function go with it.
    traced = one.trace(task, jax.ShapeDtypeStruct(starts.shape[1:], starts.dtype))
    footprint, (row, result) = Footprint.of(traced.jaxpr, "cpu"), jax.tree.flatten(traced.out_info)
    workers = min(_cores(), starts.shape[0], footprint.copies(device))
    row_bytes = sum(math.prod(a.shape) * a.dtype.itemsize for a in row)
    capacity = max(1, min(starts.shape[0], _CHUNK_BYTES // row_bytes))

    def chunk(leaves: list[Array], span: Array) -> list[Array]:
        task, starts = treedef.unflatten(leaves)

        def store(i: Array, rows: list[Array]) -> list[Array]:
            done = one(task, lax.dynamic_index_in_dim(starts, span[0] + i, keepdims=False))
            pairs = zip(rows, jax.tree.leaves(done), strict=True)
            return [lax.dynamic_update_index_in_dim(a, b, i, 0) for a, b in pairs]

        rows = [jnp.zeros((capacity, *a.shape), a.dtype) for a in row]
        return lax.fori_loop(jnp.int32(0), span[1], store, rows)

    compiled = xla_cpu.compile(chunk, footprint, specs, jax.ShapeDtypeStruct((2,), jnp.int32))
    return _Program(compiled, row, result, capacity, workers)


def _solve_rows(program: _Program, leaves: list[Array], rows: range) -> list[Array]:
    began = time.perf_counter()
    chunk = program.chunk(leaves, np.array([rows.start, len(rows)], np.int32))
    chunk[0].block_until_ready()
    program.pace = (time.perf_counter() - began) / len(rows)
    return chunk


def run(task: Task, starts: Array, tally: Tally) -> Result:
    """The results in the order of the starts."""
    leaves, treedef = jax.tree.flatten((task, starts))
    avals = tuple(map(jax.typeof, leaves))
    program = _compile(treedef, avals, starts.sharding, jax.enable_x64.value)
    total, began = len(starts), time.perf_counter()
    if program.seconds < _ALONE and total == program.capacity and not tally.shown:
        # Both ways give NumPy arrays, or the programs that follow would compile once for each.
        columns = _solve_rows(program, leaves, range(total))
        results = program.treedef.unflatten([np.asarray(column) for column in columns])
    else:
        results = _share(program, leaves, total, tally)
    program.seconds = time.perf_counter() - began
    return results


def _share(program: _Program, leaves: list[Array], total: int, tally: Tally) -> Result:
    x64 = jax.enable_x64.value
    columns = [np.empty((total, *a.shape), a.dtype) for a in program.row]
    results = program.treedef.unflatten(columns)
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
        # A thread does not inherit the caller's context. It sees JAX's global settings instead.
        quiet = debugging.switched_off() if debugging.any_is_on() else contextlib.nullcontext()
        try:
            with jax.enable_x64(x64), quiet:
                while rows := take(pace):
                    here = slice(rows.start, rows.stop)
                    for out, part in zip(columns, _solve_rows(program, leaves, rows), strict=True):
                        out[here] = np.asarray(part)[: len(rows)]
                    pace = program.pace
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
