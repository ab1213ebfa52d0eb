"""The check of a stop where g has kinks: is a convex combination of nearby gradients small?

If the shortest combination so far is not, φ is evaluated a short way against it. Either φ falls
there, or its gradient there makes the next combination shorter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, length, magnitude, ratio, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax._engine.scale import SLACK
from bssm_jax._engine.state import DESCENDING, STOPPED, Run, Task
from bssm_jax._objective.point import Point
from bssm_jax.constraints import active_set
from bssm_jax.constraints.active_set import Rows, WorkingSet
from bssm_jax.results import Status

_FAIR = 0.1  # of the fall that the combination promises; a trial that gains less cuts it off
_NEARER = 30  # times than the probes of a smooth φ; in float32 that is ten tolerances
_BLIND = 2  # the first trials, at x ± εu, which also find the kinks of h


class _Hull(NamedTuple):
    rows: Rows  # (gradient / unit, 1), normalised; the shortest combination is dual to their cone
    work: WorkingSet
    unit: Array  # the size of the gradients
    shortest: Array
    trial: Point
    nfev: Array
    lower: Array
    small: Array


def certify(task: Task, run: Run) -> Run:
    """As `examine`."""
    point, region, go = run.point, task.region, run.phase == STOPPED
    x, n, ones = point.x, point.x.size, jnp.ones_like(point.x)
    noise = run.scale.noise(region, point)
    hopeful = point.fun < run.last_stop - SLACK * noise
    # While descents still gain, x may yet come much nearer to its kinks.
    distance = run.scale.radius(task.rtol, task.atol) / jnp.where(hopeful, _NEARER, 1).astype(
        x.dtype
    )
    # The projection that finds the combination resolves little more than the root of eps.
    small = 1e-3 if x.dtype == jnp.float32 else 1e-6
    empty = WorkingSet.empty(n + 1, x.dtype)
    apex = jnp.zeros(n + 1, x.dtype).at[n].set(1)

    def sample(hull: _Hull) -> _Hull:
        blind, norm = hull.nfev < _BLIND, magnitude(hull.shortest)
        d = jnp.where(hull.nfev == 0, 1, -1).astype(x.dtype) * scatter_like(x) / n**0.5
        d = jnp.where(blind, d, -ratio(hull.shortest, norm))
        trial = task.evaluate(run, region.settle(x + distance * d, ones))
        gradient, change = _gradient(task, run, trial, distance), trial.fun - point.fun
        fair, slope = _FAIR * distance * norm, dot(gradient, trial.x - x)
        falls = trial.fun < jnp.minimum(point.fun, run.lowest) - noise - fair
        falls |= hopeful & (change <= noise) & (slope < -fair) & ~blind  # too little to measure

        unit = jnp.where(hull.nfev == 0, magnitude(gradient), hull.unit)
        row = jnp.append(ratio(gradient, unit), 1)
        slots = jnp.arange(n + 2, dtype=jnp.int32)
        held = jnp.any(hull.work.held[None] & (hull.work.row[None] == slots[:, None]), axis=1)
        here = (slots == jnp.argmin(held).astype(jnp.int32)) & trial.finite
        matrix = jnp.where(here[:, None], row[None] / length(row), hull.rows.matrix)
        rows = hull.rows._replace(matrix=matrix)
        y, work = active_set.project(rows, empty, hull.work, apex)
        shortest = ratio(-y[:n], 1 - y[n], jnp.nan)
        done = (length(shortest) <= small) & (hull.nfev >= _BLIND - 1)
        lower = trial.finite & falls & ~done
        return _Hull(rows, work, unit, unit * shortest, trial, hull.nfev + 1, lower, done)

    def going(hull: _Hull) -> Array:
        # n + 1 gradients can surround 0, but some are replaced on the way there.
        return go & ~hull.lower & ~hull.small & (hull.nfev < 4 * n + 40)

    zeros, no = jnp.zeros(n + 2, x.dtype), jnp.array(False)
    rows = Rows(jnp.zeros((n + 2, n + 1), x.dtype), zeros - jnp.inf, zeros)
    start = _Hull(rows, empty, zeros[0], 0 * ones, point, jnp.int32(0), no, no)
    hull = lax.while_loop(going, sample, start)

    after = run._replace(
        trial=select(hull.lower, hull.trial.x, x),
        last_stop=point.fun,
        lowest=jnp.where(hull.lower, jnp.minimum(hull.trial.fun, run.lowest), run.lowest),
        phase=jnp.int32(DESCENDING),
        nfev=run.nfev + hull.nfev,
    )
    after = after.ended(run.nit >= task.max_steps, Status.MAX_STEPS)
    after = after.ended(~hull.lower & ~hopeful, Status.STALLED)
    return select(go, after.ended(hull.small, Status.CONVERGED), run)


def _gradient(task: Task, run: Run, at: Point, distance: Array) -> Array:
    """The gradient of φ, less what the faces that are very near take up."""
    if not task.region.constrained:
        return at.gradient
    step = ratio(_FAIR**2 * distance, magnitude(at.gradient))
    face = task.region.proximal(at.x - step * at.gradient, run.face, step)[1]
    return task.region.reduced(face, task.region.tilted(face, at.x, at.gradient))
