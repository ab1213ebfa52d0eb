"""The third part of the check: the search for a lower point along the rays.

Evaluations of φ decide, and all of them are made in one loop, so that φ is compiled only once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._base.numerics import dot, length, magnitude, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine.sizes import SLACK
from bssm_jax._engine.state import Run
from bssm_jax._engine.task import Task
from bssm_jax._objective.point import Point
from bssm_jax.methods.search import parabola_minimum

_CUTS = 0.125, 0.5  # A trial that fails keeps at least and at most these shares of its step.
_MOST_TRIALS = 12  # So many cuts on one ray span ten orders of magnitude.


class Ray(NamedTuple):
    """Trials at x + t·d, with t falling from 1 while the slope and the curvature promise a gain."""

    d: Array
    slope: Array  # This is the slope of φ along d.
    curvature: Array  # This is ⟨d, Hd⟩ if that is negative, and otherwise 0.
    margin: Array  # A smaller fall of φ does not count.
    shortest: Array  # A parabola's minimum at a smaller t is not worth seeking.
    is_probe: bool | Array = False  # A probe is always tried, and is judged by its slopes.
    cost: Array | int = 0  # So many evaluations were spent on choosing the ray.

    def promises(self, t: Array | float) -> Array:
        return -t * (self.slope + t * self.curvature / 2) > self.margin


class Probed(NamedTuple):
    """The most that the probes saw."""

    curvature: Array
    smooth_curvature: Array  # This leaves out the probes that crossed a kink.
    mismatch: Array  # The change in φ differs so much from what the slopes foretell.


class Search(NamedTuple):
    found: Array  # The last trial, x, is a point from which to go on.
    x: Array
    gain: Array  # φ is so much lower there,
    share: Array  # at this share of the ray.
    probed: Probed
    nfev: Array
    ray: Array  # This is the index of the ray that is being tried.
    t: Array
    trials: Array  # So many have been made on that ray.


def search_rays(task: Task, run: Run, rays: list[Ray], go: Array, escapes: Array) -> Search:
    """Try each ray in turn. With `escapes`, a probe that has crossed a kink of h is enough."""
    point, region = run.point, task.region
    scales = jnp.ones_like(point.x) if run.scales is None else run.scales
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *(r._replace(cost=None) for r in rays))  # type: ignore[arg-type]
    order = np.arange(len(rays), dtype=np.int32)
    wanted = stacked.is_probe | stacked.promises(1.0)

    def next_ray(after: Array | int) -> Array:
        return jnp.min(jnp.where(wanted & (after < order), order, len(rays)))

    def evaluate(search: Search) -> Search:
        ray = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, search.ray, 0, False), stacked)
        trial = task.evaluate(run, region.settle(point.x, search.t * ray.d, scales))
        change = trial.fun - point.fun
        crossed, seen = _read_probe(task, point, trial, ray.margin, scales)
        seen = select(ray.is_probe & trial.finite, seen, search.probed)
        lower = change < -ray.margin

        slope = search.t * ray.slope
        best = jnp.where(trial.finite & (slope < 0), parabola_minimum(slope, change, 1), 0)
        t = search.t * jnp.clip(best, *_CUTS)
        worth = ray.promises(t) & (~trial.finite | (search.t * best >= ray.shortest))
        again = jnp.where(ray.is_probe, ~trial.finite, worth) & (search.trials < _MOST_TRIALS)
        return Search(
            found=trial.finite & jnp.where(ray.is_probe, escapes & crossed, lower),
            x=trial.x,
            gain=jnp.where(trial.finite & lower, -change, 0),
            share=search.t,
            probed=jax.tree.map(jnp.maximum, search.probed, seen),
            nfev=search.nfev + 1,
            ray=jnp.where(again, search.ray, next_ray(search.ray)),
            t=jnp.where(again, t, 1),
            trials=jnp.where(again, search.trials + 1, 1),
        )

    zero, none = jnp.zeros_like(point.fun), jnp.int32(0)
    nothing, first = Probed(zero, zero, zero), next_ray(-1)
    cost = none + sum(ray.cost for ray in rays)
    start = Search(
        jnp.array(False), point.x, zero, zero + 1, nothing, cost, first, zero + 1, none + 1
    )
    return lax.while_loop(lambda s: go & (s.ray < len(rays)) & ~s.found, evaluate, start)


def _read_probe(
    task: Task, point: Point, trial: Point, margin: Array, scales: Array
) -> tuple[Array, Probed]:
    """Whether a kink of h lies between the point and the probe, and what else that shows."""
    s, u, change = trial.x - point.x, trial.gradient - point.gradient, trial.fun - point.fun
    slope, bend = dot(point.gradient, s), dot(u, s)
    if task.region.penalised:
        slope += task.region.penalty(trial.x) - task.region.penalty(point.x)
    # The gain beyond a kink of h can be less than rounding, so the slopes speak for a probe: φ is
    # concave up to it, still falling there, and no higher.
    crossed = (bend < 0) & (slope + bend < 0) & (change <= margin)
    curvature = ratio(magnitude(u * scales), length(s / scales))
    mismatch = jnp.abs(change - slope - bend / 2)
    if task.region.constrained:  # A probe that climbs a steep bound has errors that x has not.
        mismatch = jnp.maximum(mismatch - jnp.maximum(trial.noise - point.noise, 0), 0)
    smooth = jnp.where(mismatch <= margin + jnp.abs(bend) / SLACK, curvature, 0)
    return crossed, Probed(curvature, smooth, mismatch)
