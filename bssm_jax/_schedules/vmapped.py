"""The schedule of a grid of runs inside a compiled program. A `vmap` around it adds an axis.

Under a plain `vmap` every run would wait for the slowest, and a CPU would pay for every branch.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import debugging, meshes
from bssm_jax._base.products import fast_on_cpu
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine.task import Task
from bssm_jax._objective.tracing import traces
from bssm_jax._schedules import batches, lanes
from bssm_jax._schedules.footprint import Footprint, size_of
from bssm_jax._schedules.grid import Grid
from bssm_jax.results import Result

MOST_LANES = 8192

Solve = Callable[[Task, Array], Result]


def run(task: Task, starts: Array, width: int | None = None, platform: str | None = None) -> Result:
    """Solve from one start or from each row, with `width` runs advancing together.

    With no `platform`, the choice is left until the program is compiled for one.
    """
    solve = jax.jit(fast_on_cpu(partial(_solve.run)))  # Every schedule below shares this trace.
    schedule, grid = partial(_scheduled, solve, width, platform), Grid.of(task, starts)
    # Reverse mode cannot pass a rule for `vmap`, and a collective must see the axis that it names.
    if task.unrolled or task.report or any(trace.jaxpr.effects for trace in traces(task)):
        return schedule(grid)
    return _growing(schedule, grid)


def _growing(schedule: Callable[[Grid], Result], grid: Grid) -> Result:
    """`schedule(grid)`, with the rule that a `vmap` widens the grid."""
    blank, x64 = grid._replace(leaves=None), jax.enable_x64.value

    def plain(leaves: list[Array]) -> Result:
        return schedule(blank._replace(leaves=leaves))

    def rule(size: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[Result, Result]:
        # The `vmap` may come long after the call, and outside the settings under which it was made.
        with jax.enable_x64(x64), debugging.switched_off():
            if isinstance(size, int) and size > 0 and not any(map(meshes.is_placed, leaves)):
                runs = _growing(schedule, blank.widened(size, batched[0])._replace(leaves=leaves))
            else:  # The axis is empty or symbolic, or the compiler is to spread it over devices.
                runs = jax.vmap(plain, ([0 if b else None for b in batched[0]],))(leaves)
        return runs, jax.tree.map(lambda _: True, runs)

    function = jax.custom_batching.custom_vmap(plain)
    function.def_vmap(rule)
    return function(grid.leaves)


def _scheduled(solve: Solve, width: int | None, platform: str | None, grid: Grid) -> Result:
    if not grid.shape:
        return solve(*grid.treedef.unflatten(grid.leaves))
    if width is not None or platform == "cpu":
        return _in_lanes(solve, width or 1, grid)
    if platform is not None:
        return _on_accelerator(solve, grid)
    ways = {"cpu": partial(_in_lanes, solve, 1), "default": partial(_on_accelerator, solve)}
    return lax.platform_dependent(grid, **ways)


def _on_accelerator(solve: Solve, grid: Grid) -> Result:
    def one(index: Array) -> Result:
        return solve(*grid.problem(grid.own(index)))

    # This footprint includes the copy that a lane takes of its own data.
    indices = jnp.zeros(1, jnp.int32)
    footprint = Footprint.of(jax.make_jaxpr(one)(indices[0]))
    if not batches.takes_vmap(one, indices, footprint):
        return _in_lanes(solve, 1, grid)
    pairs = zip(grid.own(indices), grid.varies, strict=True)
    shared = size_of([a for a, varies in pairs if not varies[-1]])
    device = next((d for d in jax.local_devices() if d.platform != "cpu"), None)
    if 2 * shared > footprint.bytes:  # A copy for each lane would cost more than the runs do.
        width = footprint._replace(bytes=footprint.bytes - shared).copies(device)
        return _row_by_row(solve, min(MOST_LANES, width), grid)
    return _in_lanes(solve, min(MOST_LANES, footprint.copies(device)), grid)


def _in_lanes(solve: Solve, width: int, grid: Grid) -> Result:
    task = grid.treedef.unflatten(grid.leaves)[0]
    if 1 < width < grid.count and not task.unrolled:
        return grid.shaped(lanes.run(grid, width)[0])
    return _row_by_row(solve, width, grid)


def _row_by_row(solve: Solve, width: int, grid: Grid) -> Result:
    """As many whole rows of the grid at a time as fit in this width, and at least one."""
    if not grid.shape:
        return solve(*grid.treedef.unflatten(grid.leaves))
    own, inner = grid.rows()
    rows = max(1, width // (grid.count // grid.shape[0]))
    within = _in_lanes if len(grid.shape) == 2 else _row_by_row
    return batches.mapped(lambda row: within(solve, width, inner(row)), own, rows)
