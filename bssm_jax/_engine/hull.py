"""The check of a stop where g has kinks: is a convex combination of nearby gradients small?

If the shortest combination so far is not, φ is evaluated a short way against it. Either φ falls
there, or its gradient there makes the next combination shorter.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot, length, magnitude, ratio, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax._engine.sizes import SLACK, shares
from bssm_jax._engine.state import DESCENDING, STOPPED, Check, Run
from bssm_jax._engine.task import Task
from bssm_jax._engine.terminate import Evidence
from bssm_jax._objective.point import Point
from bssm_jax.constraints import active_set
from bssm_jax.constraints.faces import full_gradient
from bssm_jax.constraints.working_set import Rows, WorkingSet

_FAIR = 0.1  # A trial must gain this share of the fall that the combination promises.
_NEARER = 30  # While descents gain, the trials lie so many times nearer than the usual probes.
_ONWARD = 4  # While φ falls, each trial goes so many times further along the valley.
_BLIND = 2  # The first two trials lie at x ± εu, and also find the kinks of h.


class _Hull(NamedTuple):
    """The gradients so far. Their shortest combination is dual to the cone of the rows."""

    rows: Rows  # Each is (gradient / unit, 1), normalised.
    work: WorkingSet
    unit: Array  # The gradients have about this size.
    norm: Array  # Their shortest combination has this one.
    d: Array  # The next trial is x + t·d.
    t: Array
    best: Point  # This is x, until a lower point is found.
    lower: Array
    small: Array
    going: Array
    nfev: Array

    @classmethod
    def empty(cls, point: Point, distance: Array, go: Array) -> "_Hull":
        n, dtype, no = point.x.size, point.x.dtype, jnp.array(False)
        zero, d = jnp.zeros((), dtype), scatter_like(point.x) / n**0.5
        far = jnp.full(2 * n + 3, jnp.inf, dtype)  # The n + 1 variables have no bounds.
        rows = Rows(jnp.zeros((n + 2, n + 1), dtype), -far, far.at[: n + 2].set(0))
        work = WorkingSet.empty(rows)
        return cls(rows, work, zero, zero, d, distance, point, no, no, go, jnp.int32(0))


def examine(task: Task, run: Run) -> Check:
    point, stopped = run.point, run.phase == STOPPED
    improved = point.fun < run.last_stop - SLACK * run.sizes.noise(task.region, point)
    distance = run.sizes.radius(task.rtol, task.atol)
    distance = jnp.where(improved, distance / _NEARER, distance)
    # n + 1 gradients can surround 0, but some are replaced on the way there.
    hull = lax.while_loop(
        lambda hull: hull.going & (hull.nfev < 4 * point.x.size + 40),
        partial(_sample, task, run, distance, improved),
        _Hull.empty(point, distance, stopped),
    )
    after = run._replace(
        trial=hull.best.x,
        last_stop=jnp.where(stopped, point.fun, run.last_stop),
        lowest=jnp.where(hull.lower, jnp.minimum(hull.best.fun, run.lowest), run.lowest),
        phase=jnp.int32(DESCENDING),
        nfev=run.nfev + hull.nfev,
    )
    seen = Evidence(
        stationarity=jnp.where(hull.small, jnp.zeros_like(distance), jnp.inf),
        stuck=stopped & ~hull.lower & ~improved,
        out_of_steps=run.nit >= task.max_steps,
    )
    return Check(after, seen, ended=hull.small | seen.stuck)


def _sample(task: Task, run: Run, distance: Array, improved: Array, hull: _Hull) -> _Hull:
    """Evaluate the next trial. Go on along its ray if φ falls, or else add its gradient."""
    x, noise = run.point.x, run.sizes.noise(task.region, run.point)
    trial = task.evaluate(run, task.region.settle(x, hull.t * hull.d, jnp.ones_like(x)))
    gradient, blind = _gradient(task, run, trial, distance), hull.nfev < _BLIND
    fair, slope = _FAIR * hull.t * hull.norm, dot(gradient, trial.x - x)
    falls = trial.fun < jnp.minimum(hull.best.fun, run.lowest) - noise - fair
    # The slope speaks for a fall that is too small to measure.
    falls |= improved & (trial.fun <= hull.best.fun + noise) & (slope < -fair) & ~blind
    falls &= trial.finite
    hull = hull._replace(nfev=hull.nfev + 1)
    onward = hull._replace(best=trial, t=_ONWARD * hull.t, lower=falls, going=falls)

    near = trial.finite & (jnp.abs(trial.fun - run.point.fun) <= _negligible(run, gradient))
    # If φ has not fallen and yet is falling, it has risen somewhere nearer.
    cuts = near & (blind | (slope > -hull.t * hull.norm / 2))
    t = jnp.where(cuts, jnp.minimum(2 * hull.t, distance), hull.t / jnp.where(near, 2, _ONWARD))
    return select(falls, onward, _enlarged(hull, gradient, near)._replace(t=t))


def _enlarged(hull: _Hull, gradient: Array, near: Array) -> _Hull:
    """The hull with this gradient, if it was taken near x, and its new shortest combination."""
    n, small = gradient.size, _smallness(gradient)
    unit = jnp.where(near & (hull.unit == 0), magnitude(gradient), hull.unit)
    rows = select(near, _with_row(hull, ratio(gradient, unit)), hull.rows)
    apex = jnp.zeros(n + 1, gradient.dtype).at[n].set(1)
    y, work = active_set.project(rows, hull.work, apex, active_set.Norm.euclidean(rows))
    shortest = ratio(-y[:n], 1 - y[n], jnp.nan)
    # An entry in small units must be small beside its own size, as far as the projection tells.
    own = jnp.max(jnp.abs(ratio(rows.matrix[:, :n], rows.matrix[:, n:])), axis=0)
    done = length(shortest / jnp.minimum(own * n**0.5 + small, 1)) <= small
    done &= (hull.nfev >= _BLIND) & ~hull.lower
    d = jnp.where((hull.nfev < _BLIND) | (unit == 0), -hull.d, -ratio(shortest, length(shortest)))
    hull = hull._replace(rows=rows, work=work, unit=unit, norm=unit * length(shortest), d=d)
    return hull._replace(small=done, going=~done & ~hull.lower)


def _smallness(gradient: Array) -> float:
    """The projection that finds the combination resolves little more than the root of eps."""
    return 1e-3 if gradient.dtype == jnp.float32 else 1e-6


def _negligible(run: Run, gradient: Array) -> Array:
    """The change in φ within which a gradient counts as one at x.

    A distance alone would not do, since in mixed units a short step can cross every kink.
    """
    finest = shares(gradient).rtol * jnp.abs(run.point.x) + run.sizes.atol
    rounding = run.point.noise + dot(jnp.abs(gradient), finest)
    return _smallness(gradient) * jnp.abs(run.point.fun) + 2 * rounding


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
    return task.region.reduced(face, full_gradient(task.region, face, at.x, at.gradient))
