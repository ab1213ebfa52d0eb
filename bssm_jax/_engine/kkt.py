"""The conditions of Karush, Kuhn and Tucker, measured at one point. No penalty enters them.

No Jacobian is formed. The size of the terms of a sum is its response to random changes of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.forward import SAMPLES, directional, products, row_sizes
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._engine.model import Evaluation
from bssm_jax._engine.sizes import SLACK
from bssm_jax._engine.state import Run, Units
from bssm_jax._engine.task import Task

EVALUATIONS = 3 * SAMPLES + 3  # There are three kinds of random change.
FLOOR = 0.01  # This share of its largest size still counts for a variable that has fallen to zero.
_CHANCE = 0.9  # A few samples make equal rows differ by this much in the logarithm of their size.
_SHARE = 0.1  # This much of x, or of a typical multiplier, counts among the terms of the gradient.


class Residuals(NamedTuple):
    """What was measured. The residuals are beside the sizes of their terms, and have no units."""

    multipliers: Array  # The rest were measured with these.
    gradient: Array  # This is the gradient of the Lagrangian.
    stationarity: Array
    row_error: Array
    gap: Array
    violation: Array  # This is `row_error`, but blind to multipliers on rows that are slack.
    farkas: Array  # A change of x by its size takes this share off Σ y·violation, to first order.
    units: Units
    convex: Array  # For each entry, this says whether its block is convex in the Lagrangian here.


class _Response(NamedTuple):
    """The parts of the Lagrangian whose changes are sampled."""

    arguments: Array  # These are the t of the blocks.
    gradient: Array


def measure(task: Task, run: Run, newton: Array | None, go: Array) -> Residuals:
    """`newton` is what a descent has left undone."""
    model, x, old = task.model, run.point.x, run.outer.units
    largest = jnp.maximum(old.variables, jnp.abs(x))
    reach = jnp.where(~run.outer.begun & (x == 0), largest / FLOOR, largest)
    multipliers = _corrected(task, run, newton)
    (wide, near, dual), (gradient, found, weights) = _sample(task, run, multipliers, reach, go)
    blocks, errors, movable = _sizes(task, run, found, near.arguments, wide.arguments)
    terms = dual.gradient + _SHARE * (near.gradient + FLOOR * wide.gradient)
    stationarity, left = _stationarity(task, run, gradient, terms, reach)

    slopes = jnp.nan_to_num(task.objective.evaluate(x).gradient, posinf=0, neginf=0)
    whole, objective = _objective_size(task, run, slopes, weights * movable, wide.gradient, reach)
    first = jnp.where(run.outer.begun, old.first_blocks, blocks)
    units = Units(largest, objective, blocks, first, errors)

    # For a linear program, the gradient that is left times x is the rest of the duality gap.
    beyond_rounding = jax.nn.relu(left - SLACK * eps(x) * terms)
    gap = model.gap(found, weights, errors, dot(beyond_rounding, jnp.abs(x)))
    excess = model.rows.bounds.excess(found.values) if model.rows else found.values
    # The rows' own part of the gradient is what is left of the whole, and the part of φ.
    theirs = dot(left, reach) + jnp.where(run.outer.duals.restoring, 0, whole)
    farkas = ratio(theirs, dot(multipliers[: excess.size], excess), jnp.inf)
    row_error, violation = (model.row_error(a, errors) for a in (found.blocks.gaps, abs(excess)))
    measured = stationarity, row_error, gap, violation, farkas
    return Residuals(multipliers, gradient, *measured, units, weights >= 0)


def _corrected(task: Task, run: Run, newton: Array | None) -> Array:
    """The multipliers that a Newton step would lead to, even one that is too short to move x.

    The penalty magnifies the rounding of x in the plain multipliers, and this takes that out.
    """
    plain, rows = run.point.parts.multipliers, task.model.rows

    def at(x: Array) -> Array:
        return task.evaluate(run, x).parts.multipliers

    if newton is None or (along := directional(at, run.point.x)) is None:
        return plain
    moved = plain + jnp.nan_to_num(along(newton), posinf=0, neginf=0)
    count = task.model.row_count
    kept = [rows.bounds.on_side(moved[:count], plain[:count])] if rows else []
    return jnp.concatenate([*kept, moved[count:]])


def _sample(
    task: Task, run: Run, multipliers: Array, largest: Array, go: Array
) -> tuple[list[_Response], tuple[Array, Evaluation, Array]]:
    """The typical responses to changes of x by `largest`, of x by itself, and of the multipliers.

    Also the gradient and the evaluation at x, and the weight of each block.
    """
    model, units, x = task.model, run.outer.units, run.point.x

    def evaluate(both: Array) -> tuple[_Response, tuple[Evaluation, Array]]:
        point, y = both[: x.size], both[x.size :]
        _, gradient, weights, found = model.differentiated(
            point, y, None, run.outer.duals.restoring
        )
        return _Response(found.blocks.arguments, gradient), (found, weights)

    def nudged(v: Array) -> tuple[Array, Array]:
        moved = both + (t := jnp.asarray(eps(v) ** 0.5, v.dtype)) * v
        return jnp.concatenate([task.region.repair(moved[: x.size]), moved[x.size :]]), t

    both = jnp.concatenate([x, multipliers])
    at_x, (found, weights) = evaluate(both)
    product = products(lambda z: evaluate(z)[0], both, at_x, nudged, task.objective.given is None)
    typical = jnp.where(
        model.is_row, jnp.where(multipliers != 0, units.objective / units.blocks, 0), 1
    )
    changes = (largest, 0 * typical), (x, 0 * typical), (0 * x, abs(multipliers) + _SHARE * typical)
    scales = jnp.stack([jnp.concatenate(pair) for pair in changes])
    return row_sizes(product, at_x, scales, go), (at_x.gradient, found, weights)


def _sizes(
    task: Task, run: Run, found: Evaluation, near: Array, wide: Array
) -> tuple[Array, Array, Array]:
    """The size of each entry's terms, the size for its error, and how far x can move it."""
    model, old, t = task.model, run.outer.units, found.blocks.arguments
    # A row's terms include its distance from its bound, and a kink's the least of its arguments.
    distances = model.rows.bounds.distance(found.values) if model.rows else found.values
    offsets = model.pooled(jnp.concatenate([distances, jnp.abs(t[distances.size :])]), jnp.min)
    near, wide = (model.pooled(a, jnp.mean) for a in (near, wide))
    here, blocks = (_evened(model.is_row, offsets + a) for a in (near, wide))
    # Beside a pole, the slope times a former size of x says nothing about the size of a row.
    blocks = jnp.where(run.outer.begun, jnp.minimum(blocks, here + old.first_blocks), blocks)
    blocks = jnp.where(blocks > 0, blocks, old.blocks)
    # A row's value is rounded too, even where it lies at its bound.
    of_rows = here + FLOOR * blocks + jax.nn.relu(jnp.abs(t) - offsets)
    return blocks, jnp.where(model.is_row, of_rows, near + FLOOR * wide), wide


def _evened(is_row: Array, sizes: Array) -> Array:
    """The sizes, less the differences that chance could have put into them.

    Rows that are alike then get one penalty, which keeps the descent well conditioned.
    """
    seen = sizes > 0
    logs = jnp.log(jnp.where(seen, sizes, 1))
    rows, kinks = (jnp.mean(logs, where=seen & kind) for kind in (is_row, ~is_row))
    deviations = jnp.clip(logs - jnp.where(is_row, rows, kinks), -_CHANCE, _CHANCE)
    return jnp.where(seen, jnp.exp(logs - deviations), 0)


def _objective_size(
    task: Task, run: Run, slopes: Array, kinks: Array, curvature: Array, reach: Array
) -> tuple[Array, Array]:
    """How much φ changes as x moves by `reach`, and the size of φ for each variable.

    The kinks count apart, as their slopes cancel at the end.
    """
    region, old = task.region, run.outer.units.objective
    rest = jnp.abs(jnp.nan_to_num(region.penalty(reach), posinf=0))
    rest = jnp.hypot(rest, length(kinks[task.model.in_objective]))
    whole = jnp.hypot(magnitude(slopes * reach), rest)
    free = jnp.hypot(magnitude(slopes * region.tangent(run.face, reach)), rest)
    size = jnp.maximum(whole / reach.size**0.5, old)
    # A huge cost on a variable that its bound holds says nothing about the others.
    size = jnp.where((free > 0) & (free < FLOOR * whole), free / reach.size**0.5, size)
    # At a start where φ is flat, its curvature is all that there is to go by.
    size = jnp.where(size > 0, size, magnitude(reach * curvature) / reach.size**0.5)
    return whole, jnp.where(size > 0, size, 1)


def _stationarity(
    task: Task, run: Run, gradient: Array, terms: Array, largest: Array
) -> tuple[Array, Array]:
    """What the set leaves of the gradient: beside the size of each entry's terms, and as it is.

    A short proximal step shows that. The face of the last step might hold bounds that x is not on.
    """
    region, x = task.region, run.point.x
    terms += jnp.abs(gradient) + jnp.abs(region.penalty_gradient(run.face, x))
    reach = FLOOR * (jnp.abs(x) + FLOOR * largest)
    if region.rescalable:
        weights = jnp.maximum(terms, eps(x) * jnp.max(terms * reach) / reach) / reach
        weights = jnp.where(weights > 0, weights, 1)
        y = region.proximal(x - gradient / weights, run.face, jnp.ones((), x.dtype), weights)[0]
        return length((y - x) / reach) / x.size**0.5, jnp.abs(y - x) * weights
    step = ratio(length(reach), magnitude(terms))
    left = ratio(region.proximal_step(x, gradient, step, run.face), step)
    # The entries that the set couples share their terms.
    coupled = jnp.abs(left + gradient) > _SHARE * terms
    terms += jnp.where(coupled | region.opaque, magnitude(terms) / x.size**0.5, 0)
    shares = jnp.minimum(ratio(jnp.abs(left), terms, left != 0), 1)
    return length(shares) / x.size**0.5, jnp.abs(left)
