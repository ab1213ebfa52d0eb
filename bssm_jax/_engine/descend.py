"""The hot loop: Steps 2 to 5 of the paper's algorithms, until the step is small.

A trip evaluates φ once, so a line search needs no loop of its own and the runs of a batch never
wait for each other's searches. A trip leaves a run that has stopped as it is.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.batching import in_any_lane
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._base.pytree import select, when
from bssm_jax._engine import outer
from bssm_jax._engine.state import DESCENDING, LOOSE, PAUSED, STOPPED, Run, Task
from bssm_jax._objective.point import Point
from bssm_jax.methods import search, wolfe
from bssm_jax.methods.base import Move
from bssm_jax.results import History, Status

_MOST_IDLE = 6  # steps that follow the rounding errors of the gradient; fewer occur by chance
_LOPSIDED = 0.02  # the cosine between |x| and |∇φ|, which is about 0.6 in even units


class Descent(NamedTuple):
    run: Run
    line: search.Line
    method: Any  # the states of the rules for β and H
    boost: Any  # and for λ
    level: Array  # φ after its last real fall
    idle: Array  # steps since then that found no curvature

    @property
    def going(self) -> Array:
        return self.run.phase == DESCENDING


def begin(task: Task, run: Run) -> Descent:
    """A descent from `run.trial`, with no memory of earlier ones."""
    method, boost = task.method.init(task.setting, run.trial), task.method.search()[0]
    line = search.Line.opening(run.point, task.method.takes_kinks())
    return Descent(run, line, method, boost.init(run.trial), run.last_stop, jnp.int32(0))


@jax.named_scope("descend")
def descend(task: Task, run: Run) -> Run:
    # One test for a whole batch spares `vmap` from copying the state of the runs that wait.
    return lax.while_loop(lambda d: in_any_lane(d.going), partial(trip, task), begin(task, run)).run


def trip(task: Task, descent: Descent) -> Descent:
    run = descent.run
    return take_in(task, descent, task.evaluate(run, run.trial))


def take_in(task: Task, descent: Descent, trial: Point) -> Descent:
    """Go on from the evaluation of the trial point to the next point to evaluate."""
    run, going, opening = descent.run, descent.going, descent.line.opens
    old, (_, backtrack) = run.point, task.method.search()
    kinks = task.method.takes_kinks()

    # Step 4: the search along d.
    noise = run.scale.noise(task.region, old, run.length(trial.x - old.x))
    resolution = run.scale.tolerance()
    if run.sizes is not None:
        resolution *= lax.stop_gradient(ratio(length(descent.line.d), run.length(descent.line.d)))
    finished, new, next_trial, line, boost = (wolfe if kinks else search).review(
        task.method,
        task.region,
        run.face,
        descent.line,
        descent.boost,
        old,
        trial,
        noise,
        resolution,
    )
    searched = going & finished & ~opening

    # Step 5: x ← y + λd.
    moves = going & finished
    if task.unrolled:  # a step that leaves x as it is must leave its derivative too
        moves &= opening | jnp.any(new.x != old.x)
    first, new = going & (run.nfev == 0), select(moves, new, old)
    move = Move(new.x - old.x, new.gradient - old.gradient)
    step, norm = run.length(move.s), run.length(new.x)
    scale = select(first, run.scale.at_start(new, norm), run.scale).at(new, norm)
    nit = run.nit + (step > 0).astype(jnp.int32)
    history = _record(run.history, nit, first | (step > 0), new, move, line)
    run = run._replace(point=new, trial=select(going, next_trial, run.trial), scale=scale, nit=nit)
    run = run._replace(nfev=run.nfev + going.astype(jnp.int32), history=history)

    # Step 3's test. Near a minimiser φ is convex, so steps that find no curvature while its value
    # stands still are following noise.
    curvature = dot(move.s, task.region.change(run.face, new.x, move.s, move.u))
    fell = new.fun < descent.level - noise
    idles = searched & (curvature <= 0) & (new.fun <= descent.level + noise)
    if kinks:  # every step finds curvature, and one that only crosses a kink still teaches H
        fell, idles = fell & (step >= scale.tolerance()), searched
        move = select(trial.finite, Move(trial.x - old.x, trial.gradient - old.gradient), move)
    level = jnp.where(fell, new.fun, descent.level)
    idle = jnp.where(fell, 0, descent.idle + idles.astype(jnp.int32))
    small = step < scale.tolerance(task.rtol, task.atol)
    if not task.trusts_steps:
        # A timid step is not a small one: the line's minimum must be near, and φ at rest.
        slope = dot(task.region.tilted(run.face, old.x, old.gradient), move.s)
        small &= step * -slope <= scale.tolerance() * curvature
        small &= old.fun - new.fun <= old.noise + eps(step) ** 1.5 * jnp.abs(
            scale.first_fun - new.fun
        )
    stops = small | (backtrack & (idle >= _MOST_IDLE))
    stops |= step <= task.region.rounding(old.x if run.sizes is None else old.x / run.sizes)
    if kinks:  # H may have n kinks to learn before it finds a way on
        stops = (small & (step > 0) & task.trusts_steps) | (idle >= _MOST_IDLE + new.x.size)
    if task.learns_sizes:
        pause = jnp.where(first & _lopsided(new), 0, run.pause)
        phase = jnp.where((first | searched) & (nit >= pause), PAUSED, run.phase)
        run = run._replace(pause=pause, phase=phase)
    run = run._replace(phase=jnp.where(searched & stops, STOPPED, run.phase))
    run = run.ended(going & finished & (run.phase != STOPPED) & (nit >= task.max_steps), run.status)
    if task.trusts_steps and not task.method.escapes() and task.conditions is None:
        # The paper's rule, with nothing added.
        run = run.ended(searched & small & ((step > 0) | (not backtrack)), Status.CONVERGED)
    unbounded = searched & scale.unbounded(new)
    fatal = opening | ((descent.line.boost == 0) & (not backtrack))
    run = run.ended(going & fatal & ~trial.finite, Status.NON_FINITE)
    renewed = jnp.array(False)
    if task.conditions is None:
        run = run.ended(unbounded, Status.UNBOUNDED)
    else:
        run = run._replace(phase=jnp.where(unbounded & run.running, LOOSE, run.phase))
        run, renewed = outer.update(task, run, searched & ~unbounded, line.slope_x)
        reopened = line._replace(boost=jnp.zeros_like(line.boost), opens=renewed)
        line, level = select(renewed, (reopened, run.last_stop), (line, level))
        idle = jnp.where(renewed, 0, idle)

    # Steps 2 and 3: β, H and the next y. A descent learns from its opening move only if φ is
    # convex along it; otherwise it opens with a long step.
    proposes = finished & (run.phase == DESCENDING) & ~renewed
    blind = opening & ((curvature <= 0) | kinks)
    move = select(blind, jax.tree.map(jnp.zeros_like, move), move)
    move = move if task.conditions is None else move._replace(beta=line.beta)
    descent = Descent(
        run, line, descent.method, select(searched, boost, descent.boost), level, idle
    )
    propose = partial(_propose, task, proposes, move)
    costly = task.method.costly() or task.region.costly
    descent = when(in_any_lane(proposes), propose, descent) if costly else propose(descent)
    if task.report is not None:
        task.report(descent.run._replace(phase=jnp.int32(DESCENDING)))
    return descent


def _lopsided(point: Point) -> Array:
    """Whether the gradient is large only where x is small, as with variables in mixed units."""
    steep = jnp.abs(point.gradient) * ratio(1, magnitude(point.gradient))
    return dot(steep, jnp.abs(point.x)) < _LOPSIDED * length(point.x)


def _propose(task: Task, go: Array, move: Move, descent: Descent) -> Descent:
    run = descent.run
    point = run.point if run.sizes is None else run.point._replace(sizes=run.sizes)
    proposal, method = task.method.propose(task.setting, descent.method, point, move, run.face)
    proposed = run._replace(trial=proposal.y, face=proposal.face, nfev=run.nfev + proposal.nfev)
    return descent._replace(
        run=select(go, proposed.ended(proposal.failure != 0, proposal.failure), run),
        line=select(go, descent.line.along(proposal), descent.line),
        method=task.method.merge(go, method, descent.method),
    )


def _record(
    history: History | None, row: Array, new: Array, point: Point, move: Move, line: search.Line
) -> History | None:
    if history is None:
        return None
    step = jnp.where(row > 0, length(move.s), jnp.nan)
    beta = jnp.where(line.beta > 0, line.beta, jnp.nan)
    boost = jnp.where(line.opens, jnp.nan, line.boost)
    entry = History(point.objective, step, beta, boost, None if history.x is None else point.x)

    def write(column: Array, value: Array) -> Array:
        old = lax.dynamic_index_in_dim(column, row, keepdims=False)
        return lax.dynamic_update_index_in_dim(column, jnp.where(new, value, old), row, 0)

    return jax.tree.map(write, history, entry)
