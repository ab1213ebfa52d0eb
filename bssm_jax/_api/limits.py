"""The limits on those options whose memory grows faster than x."""

import math
from typing import Any

import jax

from bssm_jax._derivatives import unrolled
from bssm_jax._engine.state import Task

_BYTES = 2**31  # a solve holds what is counted here two or three times
_COPIES_OF_X = 64  # this much is always granted: it grows no faster than the input
_UNROLLED = 4  # times the limit, since its checkpoints are held once
_STATE = 8  # vectors in the state of a run, beside that of its method
_SAMPLE = 4  # and for each sample of `check`


def size_of(tree: Any) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(tree))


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
            max(_BYTES, _COPIES_OF_X * runs * vector),
            "Lower `max_steps`, or keep what you need in a loop over `bssm.Solver`.",
        )
    memory = size_of(jax.eval_shape(lambda task, x: task.method.init(task.setting, x), task, x))
    _require(
        f"The state of `method` in {layout.size:,} variables",
        memory,
        max(_BYTES, _COPIES_OF_X * vector),
        "Use `scaling.LBFGS` with a smaller `memory`, or `scaling.Operator` in place of a matrix.",
    )
    if task.unrolled:
        checkpoints = 2 * unrolled.width(task.max_steps)
        _require(
            f'`derivative="unrolled"` keeps {checkpoints:,} states for {runs:,} run(s), which',
            runs * checkpoints * (memory + _STATE * vector),
            _UNROLLED * _BYTES,
            'Lower `max_steps`, or use `derivative="implicit"`.',
        )


def of_samples(samples: int, x: Any) -> None:
    vector = size_of(x)
    _require(
        f"`samples={samples}`",
        _SAMPLE * samples * vector,
        max(_BYTES, _COPIES_OF_X * vector),
        "Lower `samples`, or check a smaller instance of the problem.",
    )


def _require(what: str, needed: int, limit: int, fix: str) -> None:
    if needed > limit:
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB of memory, and the limit is "
            f"{limit / 2**30:,.1f}. {fix}"
        )
