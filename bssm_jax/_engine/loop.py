"""The one loop that runs every method.

A trip evaluates φ once. What it does with the value depends on the phase of the run, so the
line search and the probes need no loops of their own, and g and h are compiled once.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import length, magnitude
from bssm_jax._base.pytree import STATIC, Module, select
from bssm_jax._engine import stopping
from bssm_jax._engine.stopping import Drift, Probe, Scale
from bssm_jax._engine.units import Units
from bssm_jax._objective.objective import Objective, Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.methods import search
from bssm_jax.methods.base import Method, Move, Proposal, Setting
from bssm_jax.results import History, Result, Status

START, SEARCH, PROBE, PROPOSE, DONE = range(5)


class Task(Module):
    """All that defines a run, but for its start."""

    objective: Objective
    region: Region
    method: Method
    rtol: Array | None
    atol: Array | None
    max_steps: int = dataclasses.field(metadata=STATIC)
    history: bool | str = dataclasses.field(metadata=STATIC)
    unrolled: bool = dataclasses.field(metadata=STATIC)
    solve: Callable[..., Result] = dataclasses.field(metadata=STATIC)  # (task, f, x) for DCA
    report: Callable[["Run"], None] | None = dataclasses.field(default=None, metadata=STATIC)

    @property
    def trusts_steps(self) -> bool:
        """Whether the user's tolerances say what a small step is."""
        return self.rtol is not None or self.atol is not None

    @property
    def picks_units(self) -> bool:
        """Whether the run may rescale the variables, since nothing given depends on their units."""
        free = self.method.picks_units() and self.region.separable
        return free and not (self.trusts_steps or self.objective.curved)

    @property
    def setting(self) -> Setting:
        return Setting(self.objective, self.region, partial(self.solve, self))


class Run(NamedTuple):
    """The state of a run. Its vectors and lengths are in its `units`, except for the history."""

    point: Point
    move: Move
    phase: Array
    trial: Array
    line: search.Line
    method: Any
    boost: Any
    face: Face
    drift: Drift
    probe: Probe
    scale: Scale
    units: Units | None
    status: Array  # MAX_STEPS until the run finds a better reason to end
    nit: Array
    nfev: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.phase != DONE

    @property
    def sizes(self) -> Array | float:
        return 1.0 if self.units is None else self.units.sizes

    @property
    def iterate(self) -> Point:
        """The point in the user's units."""
        x, gradient = self.point.x * self.sizes, self.point.gradient / self.sizes
        return self.point._replace(x=x, gradient=gradient)


def init(task: Task, x0: Array, keep_units: bool = False) -> Run:
    """The state before the first evaluation. An infeasible start is projected."""
    finite = jnp.all(jnp.isfinite(x0))
    x, face = task.region.project(x0, task.region.no_face(x0))
    usable = finite & jnp.all(jnp.isfinite(x))
    x = jnp.where(usable, x, x0)
    nan, zeros, count = jnp.full((), jnp.nan, x.dtype), jnp.zeros_like(x), jnp.int32(0)
    point = Point(x, nan, zeros + nan, nan, zeros + 1 if task.objective.curved else None)
    history = None
    if task.history:
        column = jnp.full(task.max_steps + 1, nan)
        iterates = jnp.full((column.size, x.size), nan) if task.history == "iterates" else None
        history = History(column, column, column, column, iterates)
    run = Run(
        point=point,
        move=Move(zeros, zeros),
        phase=jnp.int32(START),
        trial=x,
        line=search.Line.along(Proposal(x, zeros, nan, face, nan), point),
        method=task.method.init(task.setting, x),
        boost=task.method.search()[0].init(x),
        face=face,
        drift=Drift.unused(x),
        probe=Probe.unused(x),
        scale=Scale(*[nan] * len(Scale._fields)),
        units=Units.plain(x) if task.picks_units and not keep_units else None,
        status=jnp.int32(Status.MAX_STEPS),
        nit=count,
        nfev=count,
        history=history,
    )
    return _end(_end(run, ~usable, Status.INFEASIBLE), ~finite, Status.NON_FINITE)


def trip(task: Task, run: Run) -> Run:
    """Aim at a point, evaluate it, and take in what it shows."""
    if run.units is not None:
        task = task._replace(region=task.region.in_units(run.units.sizes))
    aims: list[Callable[[Run], Run]] = [
        lambda run: run,
        partial(_aim_probe, task),
        partial(_propose, task),
    ]
    run = lax.switch(run.phase - SEARCH, aims, run)
    if task.unrolled:
        trial = task.objective.evaluate_safely(run.trial * run.sizes, run.iterate.x)
    else:
        trial = task.objective.evaluate(run.trial * run.sizes)
    trial = trial._replace(x=run.trial, gradient=trial.gradient * run.sizes)
    reviews = [partial(review, task) for review in (begin, _review_search, _review_probe)]
    run = lax.switch(run.phase, reviews, run._replace(nfev=run.nfev + 1), trial)
    spent = (run.phase == PROPOSE) & (run.nit >= task.max_steps)
    run = run._replace(phase=jnp.where(spent, DONE, run.phase))
    if task.report is not None:
        task.report(run)
    return run


def finish(task: Task, run: Run) -> Run:
    return lax.while_loop(lambda run: run.running, partial(trip, task), run)


def iterate(task: Task, run: Run) -> Run:
    """Go on until x has been updated once more, or the run has ended."""
    return lax.while_loop(lambda r: r.running & (r.nit == run.nit), partial(trip, task), run)


def result(task: Task, run: Run) -> Result:
    """The outcome, with x still flat."""
    point = run.iterate
    x, v, face, region = lax.stop_gradient((point.x, point.gradient, run.face, task.region))
    if region.constrained:
        v = x - region.project(x - v, face)[0]
    return Result(point.x, point.fun, run.status, run.nit, run.nfev, magnitude(v), run.history)


def begin(task: Task, run: Run, point: Point) -> Run:
    """Take in the evaluation of the start."""
    nan = jnp.full_like(point.fun, jnp.nan)
    run = run._replace(
        point=point,
        phase=jnp.int32(PROPOSE),
        line=run.line._replace(y=point),
        scale=Scale.at_start(point),
        history=_record(run.history, run.nit, True, point, nan, nan, nan),
    )
    return _end(run, ~point.finite, Status.NON_FINITE)


def _propose(task: Task, run: Run) -> Run:
    proposal, method = task.method.propose(task.setting, run.method, run.point, run.move, run.face)
    failed = proposal.failure != 0
    return run._replace(
        phase=jnp.int32(SEARCH),
        trial=jnp.where(failed, run.point.x, proposal.y),
        line=search.Line.along(proposal, run.line.y),
        method=method,
        face=proposal.face,
        status=jnp.where(failed, proposal.failure, run.status),
        nfev=run.nfev + proposal.nfev,
    )


def _review_search(task: Task, run: Run, trial: Point) -> Run:
    old, (_, backtrack) = run.point, task.method.search()
    noise = run.scale.noise(task.region, old, trial)
    resolution = run.scale.tolerance()
    if run.units is not None:  # in a valley, even the shortest steps teach H its direction
        resolution = jnp.where(run.units.changed, resolution / 100, resolution)
    finished, new, next_trial, line, boost = search.review(
        task.method, task.region, run.line, run.boost, old, trial, noise, resolution
    )
    failed = run.status != int(Status.MAX_STEPS)
    overflowed = ~trial.finite & (run.line.boost == 0) & (not backtrack)
    run = run._replace(trial=next_trial, line=line, boost=boost)
    moves = finished & ~failed
    if task.unrolled:  # a step that leaves x as it is must leave its derivative too
        moves &= jnp.any(new.x != old.x)
    run, step = _move(run, moves, new, line.beta, line.boost)

    small = step < run.scale.tolerance(task.rtol, task.atol)
    if not task.trusts_steps:
        small &= stopping.settled(old, run.point, run.move, step, run.scale)
    drift = select(finished, run.drift.after(run.point, run.move, noise), run.drift)
    stops = small | (step <= task.region.rounding(old.x)) | (drift.lost & backtrack)
    if run.units is not None:
        units = run.units.after(run.nit, finished & ~stops)
        run, stops = run._replace(units=units), stops | units.routine
    phase = jnp.where(finished, jnp.where(stops, PROBE, PROPOSE), SEARCH)
    run = run._replace(phase=phase.astype(jnp.int32), drift=drift)
    if task.trusts_steps and not task.method.escapes():  # the paper's rule, with nothing added
        run = _end(run, finished & small & ((step > 0) | (not backtrack)), Status.CONVERGED)
    run = _end(run, finished & run.scale.unbounded(run.point), Status.UNBOUNDED)
    run = _end(run, overflowed, Status.NON_FINITE)
    return _end(run, failed, Status.UNBOUNDED)


def _aim_probe(task: Task, run: Run) -> Run:
    distance = run.probe.distance(run.scale, run.scale.tolerance(task.rtol, task.atol))
    return run._replace(trial=run.probe.aim(task.region, run.face, run.point.x, distance))


def _review_probe(task: Task, run: Run, trial: Point) -> Run:
    point, scale, (_, backtrack) = run.point, run.scale, task.method.search()
    noise = scale.noise(task.region, point, trial)
    # Going on again is worth it only if the last time gained something. That bounds the probes.
    hopeful = point.fun < run.probe.last_stop - noise
    if run.units is not None:
        hopeful &= ~run.units.routine
    escapes = hopeful & stopping.falls_away(point, trial, noise) & task.method.escapes()
    retries = ~trial.finite & (run.probe.shrink > 1e-4)
    over = (run.probe.side < 0) & ~retries & ~escapes
    probe = run.probe.after(point, trial)
    response = probe.response

    radius = probe.distance(scale, scale.tolerance(task.rtol, task.atol)) / 4
    remaining = stopping.remaining(task.region, run.face, point, probe.curvature, scale, radius)
    critical = remaining <= radius
    if backtrack:
        # The gradient itself may be noise. Then two searches in a row have gained nothing, and
        # what there is to gain is less than the rounding of φ.
        gain = probe.curvature * remaining**2 / 2
        critical |= ~hopeful & (probe.curvature > 0) & (gain <= point.noise)
    restarts = over & hopeful & ~critical
    resumes = restarts | escapes
    if backtrack and not task.trusts_steps:  # one long step with what H has learned will tell
        stiff = stopping.stiff(task.region, run.face, point, trial)
        if run.units is not None:  # but at x = 0, φ could go on falling until it underflows
            stiff |= run.units.changed & (scale.norm > scale.tolerance())
        resumes |= over & hopeful & stiff

    nan, move = jnp.full_like(noise, jnp.nan), run.move
    run, _ = _move(run, escapes & (run.nit < task.max_steps), trial, nan, nan)
    hidden_noise = jnp.where(
        restarts, scale.noise_behind(point, probe.mismatch), scale.hidden_noise
    )
    scale = select(restarts & backtrack, run.scale.doubted(point), run.scale)
    probe = select(retries, run.probe._replace(shrink=run.probe.shrink / 30), probe)
    run = run._replace(
        move=select(resumes, jax.tree.map(jnp.zeros_like, move), move),
        phase=jnp.where(resumes, PROPOSE, run.phase),
        drift=Drift.unused(point.x),
        probe=select(resumes, Probe.unused(point.x)._replace(last_stop=point.fun), probe),
        scale=scale._replace(hidden_noise=hidden_noise),
    )
    if run.units is not None:
        run, goes_on = _review_units(task, run, run.units, over, response)
        resumes |= goes_on
    ends = over & ~resumes
    return _end(_end(run, ends, Status.STALLED), ends & critical, Status.CONVERGED)


def _review_units(
    task: Task, run: Run, units: Units, probed: Array, response: Array
) -> tuple[Run, Array]:
    """Go on after a routine check, or in new units if the probes ask for them. Says if it did."""
    checked = probed & units.routine
    unused = Probe.unused(run.point.x)
    run = run._replace(
        phase=jnp.where(checked, PROPOSE, run.phase),
        probe=select(checked, unused._replace(last_stop=run.probe.last_stop), run.probe),
    )
    uneven, factors = units.review(response)
    rescales = probed & uneven & (run.nit < task.max_steps)
    z = run.point._replace(x=run.point.x / factors, gradient=run.point.gradient * factors)
    rescaled = run._replace(
        point=z,
        move=Move(z.gradient, jnp.zeros_like(z.x)),  # a step with no curvature clears H and β
        phase=jnp.int32(PROPOSE),
        probe=unused,
        scale=run.scale.in_units(factors, z),
        units=units.times(factors),
    )
    return select(rescales, rescaled, run), checked | rescales


def _move(run: Run, go: Array, point: Point, beta: Array, boost: Array) -> tuple[Run, Array]:
    """Step 5: make this point the iterate, if `go`. Also returns the length of the step."""
    point = select(go, point, run.point)
    move = Move(point.x - run.point.x, point.gradient - run.point.gradient)
    step = length(move.s)
    nit = run.nit + (step > 0).astype(jnp.int32)
    run = run._replace(point=point, move=move, scale=run.scale.at(point), nit=nit)
    entry = run.iterate, length(move.s * run.sizes), beta, boost
    return run._replace(history=_record(run.history, nit, step > 0, *entry)), step


def _record(
    history: History | None, row: Array, new: Any, point: Point, *step: Array
) -> History | None:
    if history is None:
        return None
    length, beta, boost = step
    entry = History(point.fun, length, beta, boost, None if history.x is None else point.x)

    def write(column: Array, value: Array) -> Array:
        old = lax.dynamic_index_in_dim(column, row, keepdims=False)
        return lax.dynamic_update_index_in_dim(column, jnp.where(new, value, old), row, 0)

    return jax.tree.map(write, history, entry)


def _end(run: Run, condition: Array, status: Status) -> Run:
    return run._replace(
        phase=jnp.where(condition, DONE, run.phase),
        status=jnp.where(condition, int(status), run.status),
    )
