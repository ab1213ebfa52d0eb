"""The conditions of Karush, Kuhn and Tucker, measured at one point. No penalty enters them.

No Jacobian is formed. The size of the terms of a sum is its response to random changes of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.forward import SAMPLES, directional, products, row_sizes
from bssm_jax._base.numerics import dot, eps, full_precision, length, magnitude, ratio
from bssm_jax._engine.lagrangian import Evaluation
from bssm_jax._engine.state import FLOOR, Run, Task
from bssm_jax._objective.smoothing import Smoothing

EVALUATIONS = 3 * SAMPLES + 2  # There are three kinds of random change.
_CHANCE = 0.9  # A few samples make equal rows differ by this much in the logarithm of their size.
_SHARE = 0.1  # This much of x, or of a typical multiplier, counts among the terms of the gradient.


class Optimality(NamedTuple):
    """What was measured. Vectors have an entry for each multiplier."""

    multipliers: Array  # The rest were measured with these.
    gradient: Array  # This is the gradient of the Lagrangian.
    row_error: Array
    kink_error: Array
    violation: Array  # This is `row_error`, but blind to multipliers on rows that are slack.
    stationarity: Array  # This is the gradient beside the size of its terms.
    sizes: Array  # The terms of each row and kink have this size at x.
    units: Array  # They have this size with each variable at its largest.
    pull: Array  # The terms of φ then have this size.
    reach: Array  # x then has this length.
    force: Array  # The terms of the rows, times their multipliers, have this size.
    convex: Array  # For each kink, this says whether it is convex in the Lagrangian here.


class _Response(NamedTuple):
    """The parts of the Lagrangian whose changes are sampled."""

    fun: Array
    arguments: Array  # These are the arguments of the rows and the kinks.
    gradient: Array


def measure(task: Task, run: Run, newton: Array, largest: Array, go: Array) -> Optimality:
    """`newton` is what a descent has left undone, and `largest` the most that x has been."""
    lagrangian, outer, point = task.lagrangian, run.outer, run.point
    multipliers, zero = _corrected(task, run, newton), jnp.zeros_like(point.fun)
    (wide, near, dual), (gradient, found, weights) = _sample(task, run, multipliers, largest, go)

    # A row's terms include its distance from its bound, and a kink's the least of its arguments.
    gaps = point.x[:0] if task.rows is None else task.rows.gap(found.values)
    offsets = lagrangian.spread(gaps, lagrangian.pooled(jnp.abs(found.kinks.arguments), jnp.min))
    here, units = (_pooled(task, offsets, response.arguments) for response in (near, wide))
    # Beside a pole, the slope times a former size of x says nothing about the size of a row.
    units = jnp.where(outer.started, jnp.minimum(units, here + outer.first_units), units)
    units = jnp.where(units > 0, units, outer.units)
    # A row's value is rounded too, even where it lies at its bound.
    sizes = here + FLOOR * units + lagrangian.spread(jax.nn.relu(abs(found.values) - gaps), zero)

    row_error, kink_error = lagrangian.errors(found, multipliers, weights, sizes)
    violation = lagrangian.errors(found, jnp.zeros_like(multipliers), weights, sizes)[0]
    terms = dual.gradient + _SHARE * (near.gradient + FLOOR * wide.gradient)
    return Optimality(
        multipliers,
        gradient,
        row_error,
        kink_error,
        violation,
        _stationarity(task, run, gradient, terms, largest),
        sizes,
        units,
        _pull(task, run, wide, weights * lagrangian.split(units)[1], largest),
        length(largest),
        dot(*(lagrangian.split(a)[0] for a in (jnp.abs(multipliers), sizes))),
        weights >= 0,
    )


def _corrected(task: Task, run: Run, newton: Array) -> Array:
    """The multipliers that a Newton step would lead to, even one that is too short to move x.

    The penalty magnifies the rounding of x in the plain multipliers, and this takes that out.
    """
    plain = run.point.parts.multipliers

    def at(x: Array) -> Array:
        return task.evaluate(run, x).parts.multipliers

    along = directional(at, run.point.x) if task.checks_curvature else None
    if along is None:
        return plain
    moved = plain + jnp.nan_to_num(along(newton), posinf=0, neginf=0)
    if task.rows is None:
        return moved
    (rows, kinks), before = task.lagrangian.split(moved), task.lagrangian.split(plain)[0]
    keeps = (rows * jnp.sign(before) > 0) | (task.rows.lower == task.rows.upper)
    return task.lagrangian.spread(jnp.where(keeps, rows, 0), kinks)


def _pull(task: Task, run: Run, wide: _Response, kink_terms: Array, largest: Array) -> Array:
    """The size of φ for each variable. Its kinks count apart, as their slopes cancel at the end."""
    penalty = jnp.nan_to_num(task.region.penalty(largest), posinf=0)
    own = kink_terms[: task.objective.kinked.kink_count]
    pull = jnp.hypot(wide.fun + jnp.abs(penalty), length(own))
    # At a start where φ is flat, its curvature is all that there is to go by.
    curved = jnp.where(run.outer.started, 0, magnitude(largest * wide.gradient))
    return jnp.where(pull > 0, pull, curved) / largest.size**0.5


def _sample(
    task: Task, run: Run, multipliers: Array, largest: Array, go: Array
) -> tuple[list[_Response], tuple[Array, Evaluation, Array]]:
    """The typical responses to changes of x by `largest`, of x by itself, and of the multipliers.

    Also the gradient and the evaluation at x, and the weight of each kink.
    """
    lagrangian, outer, x = task.lagrangian, run.outer, run.point.x

    def evaluate(both: Array) -> tuple[_Response, tuple[Evaluation, Array]]:
        x, (y, kink_y) = both[: largest.size], lagrangian.split(both[largest.size :])

        def value(x: Array, nudges: Array) -> tuple[Array, Evaluation]:
            found = lagrangian.smoothed(x, Smoothing(kink_y, None, nudges))
            return found.smooth_fun + dot(y, found.smooth_values), found

        with full_precision():
            (gradient, weights), found = jax.grad(value, (0, 1), True)(x, jnp.zeros_like(kink_y))
        arguments = lagrangian.spread(found.smooth_values, found.kinks.arguments)
        return _Response(found.smooth_fun, arguments, gradient), (found, weights)

    def nudged(v: Array) -> tuple[Array, Array]:
        moved = both + (t := jnp.asarray(eps(v) ** 0.5, v.dtype)) * v
        return jnp.concatenate([task.region.repair(moved[: x.size]), moved[x.size :]]), t

    both = jnp.concatenate([x, multipliers])
    at_x, (found, weights) = evaluate(both)
    product = products(lambda z: evaluate(z)[0], both, at_x, nudged, task.objective.given is None)
    row_units = lagrangian.split(outer.units)[0]
    active = lagrangian.split(multipliers)[0] != 0
    typical = lagrangian.spread(jnp.where(active, outer.pull / row_units, 0), jnp.ones((), x.dtype))
    changes = (largest, 0 * typical), (x, 0 * typical), (0 * x, abs(multipliers) + _SHARE * typical)
    scales = jnp.stack([jnp.concatenate(pair) for pair in changes])
    return row_sizes(product, at_x, scales, go), (at_x.gradient, found, weights)


def _pooled(task: Task, offsets: Array, responses: Array) -> Array:
    """The sizes of the rows and kinks, less the differences that chance could have put into them.

    Rows that are alike then get one penalty, which keeps the descent well conditioned.
    """
    lagrangian = task.lagrangian
    (row_offsets, kink_offsets), (rows, kinks) = map(lagrangian.split, (offsets, responses))
    kinks = _evened(lagrangian.pooled(kinks, jnp.mean))
    return lagrangian.spread(_evened(row_offsets + rows), kink_offsets + kinks)


def _evened(sizes: Array) -> Array:
    seen = sizes > 0
    logs = jnp.log(jnp.where(seen, sizes, 1))
    mean = ratio(jnp.sum(logs), jnp.sum(seen, dtype=logs.dtype))
    return jnp.where(seen, jnp.exp(logs - jnp.clip(logs - mean, -_CHANCE, _CHANCE)), 0)


def _stationarity(task: Task, run: Run, gradient: Array, terms: Array, largest: Array) -> Array:
    """What the set leaves of the gradient, with each entry beside the size of its own terms.

    A short proximal step shows that. The face of the last step might hold bounds that x is not on.
    """
    region, x = task.region, run.point.x
    terms += jnp.abs(gradient) + jnp.abs(region.penalty_gradient(run.face, x))
    reach = FLOOR * (jnp.abs(x) + FLOOR * largest)
    if region.rescalable:
        weights = jnp.maximum(terms, eps(x) * jnp.max(terms * reach) / reach) / reach
        weights = jnp.where(weights > 0, weights, 1)
        y = region.proximal(x - gradient / weights, run.face, jnp.ones((), x.dtype), weights)[0]
        return length((y - x) / reach) / x.size**0.5
    step = ratio(length(reach), magnitude(terms))
    left = ratio(region.proximal_step(x, gradient, step, run.face), step)
    # The entries that the set couples share their terms.
    coupled = jnp.abs(left + gradient) > _SHARE * terms
    terms += jnp.where(coupled | region.opaque, magnitude(terms) / x.size**0.5, 0)
    return length(jnp.minimum(ratio(jnp.abs(left), terms, left != 0), 1)) / x.size**0.5
