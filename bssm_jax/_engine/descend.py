"""The hot loop: Steps 2 to 5 of the paper's algorithms, until the step is small.

A trip evaluates φ once, so a line search needs no loop of its own and the runs of a batch never
wait for each other's searches. A trip leaves a run that has stopped as it is.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.batching import compact_while, in_any_lane, or_in_a_batch, written_at_once
from bssm_jax._base.kernels import computed_once
from bssm_jax._base.numerics import length, ratio
from bssm_jax._base.pytree import select, when
from bssm_jax._engine import multipliers
from bssm_jax._engine.state import DESCENDING, STOPPED, Run
from bssm_jax._engine.stopping import Step, Watch, check_step
from bssm_jax._engine.task import Task
from bssm_jax._engine.terminate import Evidence
from bssm_jax._objective.point import Point
from bssm_jax.methods import search
from bssm_jax.methods.base import Move
from bssm_jax.results import History


class Descent(NamedTuple):
    run: Run
    line: search.Line
    method: Any  # These are the states of the rules for β and H.
    boost: Any  # This is the state of the rule for λ.
    watch: Watch

    @property
    def going(self) -> Array:
        return self.run.phase == DESCENDING


def begin(task: Task, run: Run) -> Descent:
    """A descent from `run.trial`, with no memory of earlier ones."""
    method, boost = task.method.init(task.setting, run.trial), task.method.boost_rule()
    line = search.Line.opening(run.point, task.scheme.search.brackets)
    return Descent(run, line, method, boost.init(run.trial), Watch(run.last_stop, jnp.int32(0)))


@jax.named_scope("descend")
def descend(task: Task, run: Run) -> Run:
    # One test for a whole batch spares `vmap` from copying the state of the runs that wait.
    return compact_while(lambda d: in_any_lane(d.going), partial(trip, task), begin(task, run)).run


def trip(task: Task, descent: Descent) -> Descent:
    run = descent.run
    return process_trial(task, descent, task.evaluate(run, run.trial))


def process_trial(task: Task, descent: Descent, trial: Point) -> Descent:
    """Go on from the evaluation of the trial point to the next point to evaluate."""
    descent, step = _search_and_move(task, descent, trial)
    line, move, finished = descent.line, step.move, step.finished

    # Step 3's test of d.
    run, watch = check_step(task, descent.run, descent.watch, step)
    if task.has_multipliers:
        run, renewed = multipliers.renew(task, run, step, line.slope_x)
        line = select(renewed, line._replace(boost=jnp.zeros_like(line.boost), opens=renewed), line)
        watch = select(renewed, Watch(run.last_stop, jnp.int32(0)), watch)
        finished, move = finished & ~renewed, move._replace(beta=line.beta)

    # Steps 2 and 3: β, H and the next y.
    if task.scheme.search.brackets:  # A trial beyond a kink teaches H, even if x stays.
        end = select(trial.finite & step.searched, trial, step.old)
        move = move._replace(s=end.x - step.old.x, u=end.gradient - step.old.gradient)
    descent = descent._replace(run=run, line=line, watch=watch)
    proposes = finished & descent.going
    propose = partial(_propose, task, proposes, move)
    if task.scheme.skips_proposals:
        descent = when(or_in_a_batch(proposes), propose, descent)
    else:
        descent = propose(descent)
    if run.warm is not None and not task.scheme.ends_at_small_step:
        # The check comes after the first proposal, since it needs the face which that has found.
        is_due = step.first & descent.going & run.is_as_kept
        descent = descent._replace(run=descent.run.enter_if(is_due, STOPPED))
    if task.report is not None:
        task.report(descent.run._replace(phase=jnp.int32(DESCENDING)))
    return descent


def _search_and_move(task: Task, descent: Descent, trial: Point) -> tuple[Descent, Step]:
    """Steps 4 and 5: hand the trial to the search along d, and move x if that has finished."""
    run, line, going, opening = descent.run, descent.line, descent.going, descent.line.opens
    old, searcher = run.point, task.scheme.search
    non_finite = going & ~trial.finite & (opening | ((line.boost == 0) & (not searcher.descends)))
    noise = run.sizes.noise(task.region, old, (1 + line.boost) * run.length(line.d))
    noise += lax.stop_gradient(task.region.cost_of_rounding(run.face, old.x, old.gradient))
    resolution = jnp.minimum(run.sizes.tolerance(), run.sizes.tolerance(task.rtol, task.atol))
    resolution *= task.refinement(run)
    if run.scales is not None:
        resolution *= lax.stop_gradient(ratio(length(line.d), run.length(line.d)))
    noise, resolution = computed_once(noise), computed_once(resolution)
    finished, new, next_trial, line, boost = searcher.review(
        search.Ground(task.method.boost_rule(), task.region, run.face, noise, resolution),
        line,
        descent.boost,
        old,
        trial,
    )
    finished = computed_once(finished & going)

    # x ← y + λd. In an unrolled run, a step that leaves x as it is leaves its derivative too.
    moves = finished & (opening | jnp.any(new.x != old.x)) if task.unrolled else finished
    first, new = going & (run.nfev == 0), select(moves, new, old)
    # The function itself is new at the start, and wherever the multipliers are.
    is_new = opening if task.has_multipliers else first
    move = Move(new.x - old.x, jnp.where(is_new, 0, new.gradient - old.gradient))
    new, line, move = written_at_once((new, line, move))
    searched, retreated = finished & ~opening, going & ~finished & (line.boost == 0)
    step = Step(
        old, move, run.length(move.s), noise, first, finished, searched, retreated, non_finite
    )
    norm, nit = run.length(new.x), run.nit + (step.length > 0).astype(jnp.int32)
    run = run._replace(
        point=new,
        trial=select(going, next_trial, run.trial),
        sizes=select(first, run.sizes.at_start(new, norm), run.sizes).at(new, norm),
        nit=nit,
        nfev=run.nfev + going.astype(jnp.int32),
        history=_record(run.history, nit, first | (step.length > 0), new, move, line),
    )
    boost = select(searched, boost, descent.boost)
    return descent._replace(run=run, line=line, boost=boost), step


def _propose(task: Task, go: Array, move: Move, descent: Descent) -> Descent:
    run = descent.run
    point = run.point if run.scales is None else run.point._replace(scales=run.scales)
    proposal, method = task.method.propose(task.setting, descent.method, point, move, run.face)
    proposed = run._replace(trial=proposal.y, face=proposal.face, nfev=run.nfev + proposal.nfev)
    if run.solved is not None:
        proposed = proposed._replace(solved=jnp.asarray(proposal.solved))
    return descent._replace(
        run=select(go, proposed.judged(Evidence(out_of_range=proposal.unbounded)), run),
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
