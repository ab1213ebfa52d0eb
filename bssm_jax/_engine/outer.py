"""The method of multipliers around the descent, for `Nonlinear` constraints.

While the violation falls fast, `update` renews the multipliers inside the hot loop, so the
method keeps what it has learned. Otherwise the run leaves the loop, and `tighten` measures the
rows, stiffens the penalty, or ends the run.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.forward import products
from bssm_jax._base.numerics import eps, length, magnitude, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax._engine.rest import Step
from bssm_jax._engine.state import DESCENDING, DONE, LOOSE, STOPPED, Run, Task
from bssm_jax.results import Status

_PROGRESS = 0.5  # of the last distance; asking for more makes the penalty needlessly stiff
_INEXACT = 1e-3  # of what an update gains in the dual; a descent that gains less has done enough
_FADING = 0.03  # of a step's gain, remembered at the next, so that one timid step ends nothing
_FIRST = 3  # the first stiffness lets φ pull x a third of its length off the constraints
_STIFFER = 10  # times, after an update that fell short; twice over if it changed nothing
_UNCHANGED = 0.95  # of the last distance
_SAMPLES = 8  # products that measure the rows; six for their norms, and two for their rounding
_CHANCE = 0.9  # in the logarithm of a norm; rows that differ by less than that count as equal
_FLAT = 0.1  # of its gap over ‖x‖: the least norm of a row, for one with no gradient here
_STALE = 10  # times its norm; a row that has grown by less is within the reach of L-BFGS
_STATIONARY = 1e-2  # of the distance; a step down the violation that is shorter is no way out
_FAR = 8  # times its last distance, or its length, by which x has to stray to have run off
_ASTRAY = 0.01  # of ‖x‖; a run that is nearer than this to its constraints is following them
_MOST_HOPELESS = 5  # φ then weighs 1e-5 of what it did, and holds x nowhere
_AIM = 0.25  # of a given tolerance, so that the rows meet it when they are measured again
_SHARES = {4: (1e-7, 5e-6), 8: (1e-13, 1e-9)}  # of a row's terms: near rounding, and well above it
_MOST_FAILURES = 20  # the stiffness is then near the top of float32's range


def update(task: Task, run: Run, step: Step, slope: Array) -> tuple[Run, Array]:
    """After a trip, whose line had this slope: the run, and whether its multipliers are new."""
    duals, parts = run.duals, run.point.parts
    assert task.conditions is not None and duals is not None and parts is not None
    assert step.old.parts is not None
    searched = step.searched & (run.phase != LOOSE) & run.running
    shift, multipliers = duals.shift(task.conditions, parts.values)
    distance, stopped = duals.reach(shift), run.phase == STOPPED
    gain = jnp.where(searched, jnp.maximum(-slope, _FADING * duals.gain), duals.gain)
    worth = duals.stiffness * distance**2
    # An update may fall short only because its descent was cut short, so the next goes further.
    doubt = (1 + duals.failures.astype(gain.dtype)) ** 2 / _INEXACT ** duals.hopeless.astype(
        gain.dtype
    )
    enough = gain <= _INEXACT * worth / doubt
    due = searched & (stopped | enough) & jnp.any(jnp.abs(shift) > duals.finest)
    # A row that is far steeper than it was measured is far too stiff.
    change = jnp.abs(parts.values - step.old.parts.values) - duals.finest * _STALE
    stale = searched & jnp.any(change > 2 * _STALE * duals.norms * length(step.move.s))
    renews = due & ~stale & (distance <= _PROGRESS * duals.distance)
    loose = (due & ~stopped) | stale | (run.running & (duals.stiffness == 0))

    none = jnp.zeros_like(duals.failures)
    renewed = duals._replace(multipliers=multipliers, anchor=run.point.x, distance=distance)
    renewed = renewed._replace(gain=worth, failures=none, hopeless=none)
    kept = run._replace(duals=duals._replace(gain=gain), phase=jnp.where(loose, LOOSE, run.phase))
    return select(renews, _afresh(run._replace(duals=renewed)), kept), renews


def tighten(task: Task, run: Run, waiting: Array) -> Run:
    """Take up the runs that were `waiting` after their descent, once they have been examined."""
    conditions, duals, parts, x = task.conditions, run.duals, run.point.parts, run.point.x
    assert conditions is not None and duals is not None and parts is not None
    settled = (run.status == int(Status.CONVERGED)) | (run.status == int(Status.STALLED))
    go = waiting & ((run.phase == LOOSE) | ((run.phase == DONE) & settled))
    first, extent = duals.stiffness == 0, _extent(x)
    shift, multipliers = duals.shift(conditions, parts.values)
    norms, finest, allowed = _measure(task, run, extent, go)
    stale = ~first & jnp.any(norms > _STALE * duals.norms)
    met = jnp.all(jnp.abs(shift) <= allowed) & ~stale

    # The distance to the feasible set, and the step that descends its square.
    excess = conditions.excess(parts.values) / norms
    downhill = -jax.vjp(conditions.values, x)[1](excess / norms)[0]
    way_out = length(task.region.slide(x, downhill, run.face))
    progress = duals.reach(shift) / duals.distance
    unchanged = (progress > _UNCHANGED) & (length(x - duals.anchor) < duals.reach(shift))
    fails = (progress > _PROGRESS) & ~met & ~stale
    hopeless = fails & unchanged & (way_out < _STATIONARY * magnitude(excess))

    # Too soft a penalty lets a concave φ run off. Then go back to the last update.
    unbounded = run.scale.unbounded(run.point)
    home = jnp.maximum(duals.distance, _extent(duals.anchor))
    escaped = magnitude(excess) > jnp.maximum(_FAR * home, _ASTRAY * extent)
    fails |= escaped
    factor = jnp.where(escaped | (unchanged & ~hopeless), _STIFFER**2, _STIFFER).astype(x.dtype)
    force = magnitude(task.region.tilted(run.face, x, run.point.gradient))
    opening = _FIRST * jnp.where(force > 0, force, 1) / jnp.maximum(extent, magnitude(excess))
    stiffness = jnp.where(first, opening, jnp.where(fails, factor, 1) * duals.stiffness)
    distance = magnitude(shift / norms)
    pulling = duals.multipliers * jnp.minimum(duals.norms / norms, 1)  # no harder than before
    renewed = duals._replace(
        multipliers=jnp.where(stale, pulling, multipliers),
        norms=norms,
        finest=finest,
        anchor=x,
        distance=jnp.where(first | stale, jnp.maximum(distance, extent) / _PROGRESS, distance),
        gain=stiffness * jnp.where(first, extent, distance) ** 2,
    )
    renewed = select(escaped, duals, renewed)._replace(
        stiffness=stiffness,
        failures=jnp.where(fails, duals.failures + 1, 0),
        hopeless=jnp.where(hopeless, duals.hopeless + 1, 0),
    )
    again = _afresh(run._replace(duals=renewed, point=run.point._replace(x=renewed.anchor)))
    again = again._replace(pause=jnp.where(hopeless, 0, run.pause))  # D may show the way out

    feasible = jnp.all(jnp.abs(excess) * norms <= allowed)
    spent = (renewed.failures > _MOST_FAILURES) | ~jnp.isfinite(stiffness)
    ended = run.ended(spent, jnp.where(feasible, int(Status.STALLED), int(Status.INFEASIBLE)))
    ended = ended.ended(renewed.hopeless > _MOST_HOPELESS, Status.INFEASIBLE)
    ended = ended.ended(unbounded & (spent | ~escaped), Status.UNBOUNDED)
    ends = spent | (renewed.hopeless > _MOST_HOPELESS) | (unbounded & ~escaped)
    after = select(go, select(ends | (met & (run.phase == DONE)), ended, again), run)
    return after._replace(nfev=run.nfev + jnp.where(go, _SAMPLES + 1, 0).astype(jnp.int32))


def _extent(x: Array) -> Array:
    """‖x‖, with entries of at least 1. That errs towards a soft penalty, which is soon mended."""
    return jnp.maximum(length(x), x.size**0.5)


def _afresh(run: Run) -> Run:
    """The function has changed, so x is evaluated again and the old values of it are void."""
    void = jnp.full_like(run.lowest, jnp.finfo(run.lowest.dtype).max)
    phase, status = jnp.int32(DESCENDING), jnp.int32(Status.MAX_STEPS)
    return run._replace(trial=run.point.x, last_stop=void, lowest=void, phase=phase, status=status)


def _measure(task: Task, run: Run, extent: Array, go: Array) -> tuple[Array, Array, Array]:
    """For each row: the norm of its gradient, the shift to aim for, and the shift to accept."""
    conditions, parts, x, scale = task.conditions, run.point.parts, run.point.x, run.scale
    assert conditions is not None and parts is not None
    sizes = jnp.ones_like(x) if run.sizes is None else run.sizes
    J = products(conditions.values, x, parts.values, lambda v: run.nudged(task, v))
    # A row's rounding goes by the entries of x that it uses. A hundredth of the rest covers zeros.
    entries = jnp.abs(x) + sizes * (scale.size + scale.atol / eps(x)) / (100 * x.size**0.5)

    def sample(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        relative = index < 2
        response = J(scatter_like(x, index) * jnp.where(relative, entries, 1))
        response = jnp.where(jnp.isfinite(response), response, 0)
        both = jnp.where(relative, 0, response), jnp.where(relative, response, 0)
        return jnp.hypot(sums[0], both[0]), jnp.hypot(sums[1], both[1])

    zeros, count = jnp.zeros_like(parts.values), jnp.where(go, _SAMPLES, 0).astype(jnp.int32)
    norms, terms = lax.fori_loop(jnp.int32(0), count, sample, (zeros, zeros))
    gap = jnp.minimum(*(jnp.abs(parts.values - b) for b in (conditions.lower, conditions.upper)))
    gap = jnp.where(jnp.isfinite(gap), gap, 0)
    norms = jnp.maximum(norms / (_SAMPLES - 2) ** 0.5, _FLAT * gap / extent)
    logs = jnp.log(jnp.where(norms > 0, norms, 1))
    norms = jnp.exp(logs - jnp.clip(logs - jnp.mean(logs), -_CHANCE, _CHANCE))

    terms += jnp.abs(parts.values)
    aim, accept = _SHARES[x.dtype.itemsize]
    given = norms * scale.tolerance(task.rtol, task.atol) if task.trusts_steps else 0
    return norms, jnp.maximum(aim * terms, _AIM * given), jnp.maximum(accept * terms, given)
