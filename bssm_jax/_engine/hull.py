"""The check of a stop where g has kinks: is a convex combination of nearby gradients small?

If the shortest combination so far is not, φ is evaluated a short way against it. Either φ falls
there, or its gradient there makes the next combination shorter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, length, magnitude, ratio, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax._engine.scale import SLACK, shares
from bssm_jax._engine.state import DESCENDING, STOPPED, Check, Run, Task
from bssm_jax._objective.point import Point
from bssm_jax.constraints import active_set
from bssm_jax.constraints.active_set import Rows, WorkingSet
from bssm_jax.results import Status

_FAIR = 0.1  # of the fall that the combination promises; a trial that gains less cuts it off
_NEARER = 30  # times than the probes of a smooth φ; in float32 that is ten tolerances
_ONWARD = 4  # times further, while φ falls; a descent is slow to find a narrow valley again
_BLIND = 2  # the first trials, at x ± εu, which also find the kinks of h


class _Hull(NamedTuple):
    rows: Rows  # (gradient / unit, 1), normalised; the shortest combination is dual to their cone
    work: WorkingSet
    unit: Array  # the size of the gradients
    norm: Array  # of the shortest combination
    d: Array  # the next trial is x + t·d
    t: Array
    best: Point  # x, until a lower point is found
    lower: Array
    small: Array
    going: Array
    nfev: Array


def certify(task: Task, run: Run) -> Check:
    """As `examine`."""
    point, region, go = run.point, task.region, run.phase == STOPPED
    x, n, ones = point.x, point.x.size, jnp.ones_like(point.x)
    noise = run.scale.noise(region, point)
    improved = point.fun < run.last_stop - SLACK * noise
    # While descents still gain, x may yet come much nearer to its kinks.
    distance = run.scale.radius(task.rtol, task.atol) / jnp.where(improved, _NEARER, 1).astype(
        x.dtype
    )
    # The projection that finds the combination resolves little more than the root of eps.
    small = 1e-3 if x.dtype == jnp.float32 else 1e-6
    empty = WorkingSet.empty(n + 1, x.dtype)
    apex = jnp.zeros(n + 1, x.dtype).at[n].set(1)

    def sample(hull: _Hull) -> _Hull:
        trial = task.evaluate(run, region.settle(x, hull.t * hull.d, ones))
        gradient, blind = _gradient(task, run, trial, distance), hull.nfev < _BLIND
        fair, slope = _FAIR * hull.t * hull.norm, dot(gradient, trial.x - x)
        falls = trial.fun < jnp.minimum(hull.best.fun, run.lowest) - noise - fair
        # The slope speaks for a fall that is too small to measure.
        falls |= improved & (trial.fun <= hull.best.fun + noise) & (slope < -fair) & ~blind
        falls &= trial.finite
        hull = hull._replace(nfev=hull.nfev + 1)
        onward = hull._replace(best=trial, t=_ONWARD * hull.t, lower=falls, going=falls)

        near = trial.finite & (jnp.abs(trial.fun - point.fun) <= _negligible(run, gradient, small))
        unit = jnp.where(near & (hull.unit == 0), magnitude(gradient), hull.unit)
        rows = select(near, _with_row(hull, ratio(gradient, unit)), hull.rows)
        y, work = active_set.project(rows, empty, hull.work, apex)
        shortest = ratio(-y[:n], 1 - y[n], jnp.nan)
        # An entry in small units must be small beside its own size, as far as the projection tells.
        own = jnp.max(jnp.abs(ratio(rows.matrix[:, :n], rows.matrix[:, n:])), axis=0)
        done = length(shortest / jnp.minimum(own * n**0.5 + small, 1)) <= small
        done &= (hull.nfev >= _BLIND) & ~hull.lower
        # If φ has not fallen and yet is falling, it has risen somewhere nearer.
        cuts = trial.finite & (blind | (slope > -hull.t * hull.norm / 2))
        larger = hull._replace(
            rows=rows,
            work=work,
            unit=unit,
            norm=unit * length(shortest),
            d=jnp.where(
                (hull.nfev < _BLIND) | (unit == 0), -hull.d, -ratio(shortest, length(shortest))
            ),
            t=jnp.where(
                cuts & near, jnp.minimum(2 * hull.t, distance), hull.t / jnp.where(near, 2, _ONWARD)
            ),
            small=done,
            going=~done & ~hull.lower,
        )
        return select(falls, onward, larger)

    zeros, no = jnp.zeros(n + 2, x.dtype), jnp.array(False)
    rows = Rows(jnp.zeros((n + 2, n + 1), x.dtype), zeros - jnp.inf, zeros)
    blind = scatter_like(x) / n**0.5
    start = _Hull(rows, empty, zeros[0], zeros[0], blind, distance, point, no, no, go, jnp.int32(0))
    # n + 1 gradients can surround 0, but some are replaced on the way there.
    hull = lax.while_loop(lambda hull: hull.going & (hull.nfev < 4 * n + 40), sample, start)

    after = run._replace(
        trial=hull.best.x,
        last_stop=point.fun,
        lowest=jnp.where(hull.lower, jnp.minimum(hull.best.fun, run.lowest), run.lowest),
        phase=jnp.int32(DESCENDING),
        nfev=run.nfev + hull.nfev,
    )
    after = after.ended(run.nit >= task.max_steps, Status.MAX_STEPS)
    after = after.ended(~hull.lower & ~improved, Status.STALLED)
    after = select(go, after.ended(hull.small, Status.CONVERGED), run)
    return Check(after, jnp.zeros_like(x), no, no, ~no)


def _negligible(run: Run, gradient: Array, share: float) -> Array:
    """The change in φ within which a gradient counts as one at x.

    A distance alone would not do, since in mixed units a short step can cross every kink.
    """
    finest = shares(gradient).rtol * jnp.abs(run.point.x) + run.scale.atol
    return share * jnp.abs(run.point.fun) + 2 * (run.point.noise + dot(jnp.abs(gradient), finest))


def _with_row(hull: _Hull, gradient: Array) -> Rows:
    """The rows, with this gradient in place of one that the shortest combination leaves out."""
    row, slots = jnp.append(gradient, 1), jnp.arange(gradient.size + 2, dtype=jnp.int32)
    used = jnp.any(hull.work.held[None] & (hull.work.row[None] == slots[:, None]), axis=1)
    here = slots == jnp.argmin(used).astype(jnp.int32)
    matrix = jnp.where(here[:, None], row[None] / length(row), hull.rows.matrix)
    return hull.rows._replace(matrix=matrix)


def _gradient(task: Task, run: Run, at: Point, distance: Array) -> Array:
    """The gradient of φ, less what the faces that are very near take up."""
    if not task.region.constrained:
        return at.gradient
    step = ratio(_FAIR**2 * distance, magnitude(at.gradient))
    face = task.region.proximal(at.x - step * at.gradient, run.face, step)[1]
    return task.region.reduced(face, task.region.full_gradient(face, at.x, at.gradient))
