"""The limits on those options whose memory grows faster than x.

They turn a crash into a message, so each counts only what a solve is sure to hold at one time.
"""

import functools
from typing import Any

import jax

from bssm_jax._base.pytree import Layout
from bssm_jax._derivatives import unrolled
from bssm_jax._engine.task import Task
from bssm_jax._schedules.footprint import host_memory, memory_of, size_of

_ABSURD = 2**39  # bytes; the limit where the system does not say how much memory it has
_STATE = 8  # vectors in the state of a run, beside that of its method
_SAMPLE = 4  # and for each sample of `check`


def of_solve(task: Task, runs: int) -> None:
    """Refuse options that need too much memory for this many runs."""
    layout = task.objective.layout
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    vector = size_of(x)
    if task.history:
        row = 4 * layout.dtype.itemsize + (vector if task.history == "iterates" else 0)
        _require(
            f"`history` has {task.max_steps + 1:,} rows for {runs:,} run(s), which",
            runs * (task.max_steps + 1) * row,
            "Lower `max_steps`, or keep what you need in a loop over `bssm.Solver`.",
        )
    memory = size_of(jax.eval_shape(lambda task, x: task.method.init(task.setting, x), task, x))
    _require(
        f"The state of `method` in {layout.size:,} variables",
        memory,
        "Use `scaling.LBFGS` with a smaller `memory`, or `scaling.Operator` in place of a matrix.",
    )
    if task.unrolled:
        # Reverse mode holds the outer checkpoints of every run, and the inner ones of at least one.
        checkpoints = (runs + 1) * unrolled.width(task.max_steps)
        _require(
            f'`derivative="unrolled"` keeps {checkpoints:,} states for {runs:,} run(s), which',
            checkpoints * (memory + _STATE * vector),
            'Lower `max_steps`, or use `derivative="implicit"`.',
        )


def of_samples(samples: int, x: Any) -> None:
    layout = Layout.of(x)
    _require(
        f"`samples={samples}`",
        _SAMPLE * samples * layout.size * layout.dtype.itemsize,
        "Lower `samples`, or check a smaller instance of the problem.",
    )


@functools.cache
def _capacity() -> int:
    """The memory of the largest device. While a solve is traced, any of them may yet run it."""
    sizes = host_memory(), *map(memory_of, jax.local_devices())
    return max(size or _ABSURD for size in sizes)


def _require(what: str, needed: int, fix: str) -> None:
    if needed > _capacity():
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB of memory, and no device here has more than "
            f"{_capacity() / 2**30:,.1f}. {fix}"
        )
