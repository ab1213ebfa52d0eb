"""The sizes of the terms of a problem, which free its penalties and tolerances of its units.

No Jacobian is formed. The size of the terms of a sum is its response to random changes of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.forward import SAMPLES, products, row_sizes
from bssm_jax._base.numerics import (
    dot,
    eps,
    geometric_mean,
    length,
    magnitude,
    ratio,
)
from bssm_jax._engine import jacobian
from bssm_jax._engine.model import Evaluation, Lagrangian
from bssm_jax._engine.sizes import SLACK, finest_share
from bssm_jax._engine.state import Run, Units
from bssm_jax._engine.task import Task

FLOOR = 0.01  # This share of its largest size still counts for a variable that has fallen to zero.
SHARE = 0.1  # This much of x, or of a typical multiplier, counts among the terms of the gradient.
_CHANCE = 0.9  # A few samples make equal rows differ by this much in the logarithm of their size.


class Sized(NamedTuple):
    units: Units
    reach: Array  # Each variable has this size.
    near: Array  # The terms of each entry of a block have this size at x.
    terms: Array  # The terms of each entry of the Lagrangian's gradient have this size.
    bends: Array  # Curvature alone gives it terms of this size.
    noise: Array  # Rounding, of those terms or of x, can leave so much of each entry.
    nfev: Array


class _Response(NamedTuple):
    """The parts of the Lagrangian whose changes are sampled."""

    arguments: Array  # These are the t of the blocks.
    gradient: Array


def measure(
    task: Task, run: Run, multipliers: Array, at_x: Lagrangian, slopes: Array, go: Array
) -> Sized:
    """`slopes` is the gradient of φ."""
    model, region, x, old = task.model, task.region, run.point.x, run.outer.units
    largest, ones = _remembered(run), jnp.ones_like(x)
    slopes = jnp.abs(slopes) + region.penalty_gradient(region.no_face(ones), ones)
    # A restoration's multipliers owe nothing to φ, so the largest gives the others their size.
    most = jnp.max(jnp.abs(multipliers) * old.blocks, where=model.is_row, initial=0)
    typical = jnp.where(run.outer.duals.restoring, eps(x) ** (1 / 3) * most, old.typical)
    typical = jnp.where(multipliers != 0, typical / old.blocks, 0)
    duals = jnp.abs(multipliers) + SHARE * jnp.where(model.is_row, typical, 1)
    if model.rows and any(model.rows.cones):  # A decomposition mixes the entries of a matrix.
        duals = jnp.where(model.is_row, model.pooled(duals, jnp.mean), duals)
    sample = _sampler(task, run, multipliers, at_x)

    def take(index: Array, state: tuple[Array, list[_Response]]) -> tuple[Array, list[_Response]]:
        """The responses to x, to the multipliers, and to the sizes that those two give x."""
        reach, responses = state
        found = sample(jnp.where(index == 1, 0, reach), jnp.where(index == 1, duals, 0))
        sized = _reach(task, run, largest, slopes + responses[-1].gradient, found.gradient)
        return jnp.where(index == 1, sized, reach), [*responses[1:], found]

    start = x, [_Response(jnp.zeros_like(duals), jnp.zeros_like(x))] * 3
    passes = jnp.where(go, jnp.int32(3), 0)
    reach, (near, dual, wide) = lax.fori_loop(jnp.int32(0), passes, take, start)
    moves, nfev, count = wide.arguments, jnp.int32(3 * SAMPLES + 1), model.row_count
    if model.rows:
        rows, more = jacobian.row_sizes(task, run, reach, moves[:count], go)
        moves, nfev = jnp.concatenate([rows, moves[count:]]), nfev + more

    blocks, errors = _block_sizes(task, run, at_x.found, near.arguments, moves)
    # The entries of a norm or a maximum share one unit of slope, so its size counts only once.
    kinks = (at_x.weights * moves * jnp.sqrt(model.shared(jnp.ones_like(moves))))[
        model.in_objective
    ]
    objective = _objective_size(old.objective, slopes * reach, kinks, wide.gradient * reach)
    usual = jnp.minimum(objective, geometric_mean((slopes + wide.gradient) * reach, objective))
    units = Units(largest, old.guessed, length(reach), objective, usual, blocks, errors)
    terms = dual.gradient + SHARE * (near.gradient + FLOOR * wide.gradient)
    noise = eps(x) * (terms + SLACK * near.gradient)
    return Sized(units, reach, near.arguments, terms, near.gradient, noise, nfev)


def _remembered(run: Run) -> Array:
    """The largest size that each variable has had. What is left of a far excursion shrinks with x.

    It shrinks no further than to the size of the start, so that x can still end at zero.
    """
    sizes, start = jnp.abs(run.point.x), run.outer.start
    largest = jnp.maximum(run.outer.units.largest, sizes)
    now = jnp.sum(ratio(sizes, largest)) / sizes.size
    first = ratio(jnp.where(jnp.any(start != 0), magnitude(start), 1), magnitude(largest))
    return jnp.maximum(sizes, largest * jnp.clip(now / FLOOR, first, 1))


def _reach(task: Task, run: Run, largest: Array, forces: Array, pulls: Array) -> Array:
    """The size of each variable. That of one near zero cannot be read from its value.

    Such a variable is as large as would give it a typical share of φ, in which it has these
    `forces`, but no larger than the others. If it is not in φ, only its past says more. Nor
    may it far outweigh the others in the blocks, whose multipliers give it these `pulls`.
    """
    x, guessed = run.point.x, run.outer.units.guessed
    # A start that φ cannot tell from zero is most likely the rounding error of an earlier run.
    share = dot(largest, forces)
    is_noise = ~run.outer.begun & (share > 0) & (share < eps(x) * jnp.abs(run.point.objective))
    sizes = jnp.where(jnp.any(largest > 0) & ~is_noise, jnp.abs(x), 1)
    # What is left of a far start shrinks with x as a whole.
    past = largest * jnp.maximum(jnp.mean(ratio(jnp.abs(x), largest), where=largest > 0), FLOOR)
    past = jnp.nan_to_num(past)
    share = jnp.maximum(jnp.mean(sizes * forces), geometric_mean(past * forces, 0))
    # Far from its rows, a run may not yet have reached the variables that started at zero.
    is_early = jnp.all(guessed | (forces == 0)) & (run.point.parts.row_error > FLOOR)
    known = jnp.maximum(sizes, past)
    like = jnp.mean(known, where=~(is_early & guessed & (known < jnp.mean(known))))
    ample = jnp.maximum(share, like * jnp.min(jnp.where(forces > 0, forces, jnp.inf)))
    # φ does not say how large its variables are once it has fallen to nothing, as in an exact fit.
    left = jnp.mean(sizes * forces)
    is_spent = left < finest_share(x) * ample
    is_spent &= left < eps(x) ** 0.5 * jnp.mean(largest * forces)
    share = jnp.where(is_spent, ample, share)
    if task.region.polyhedral and not task.region.rescalable:
        # Its rows mix the variables, so those that are lost beside the rest are at zero too.
        columns = task.region.units(x)
        mixed = jnp.mean(sizes / columns) * jnp.mean(columns * forces)
        share = jnp.where(left < finest_share(x) * mixed, jnp.maximum(share, mixed), share)
    most = ratio(jnp.maximum(share, jnp.mean(sizes * pulls)), SHARE * pulls)
    share = jnp.where(is_early, ample, share)
    guess = jnp.minimum(like, ratio(share, forces, jnp.where(guessed, like, past)))
    guess = jnp.minimum(jnp.where(guess > 0, guess, like), jnp.where(most > 0, most, jnp.inf))
    return jnp.maximum(jnp.abs(x), guess)


def _sampler(
    task: Task, run: Run, multipliers: Array, at_x: Lagrangian
) -> Callable[[Array, Array], _Response]:
    """From sizes of changes of x and the multipliers, to the typical response."""
    n, both = run.point.x.size, jnp.concatenate([run.point.x, multipliers])

    def response(at: Lagrangian) -> _Response:
        return _Response(at.found.blocks.arguments, at.gradient)

    def evaluate(z: Array) -> _Response:
        return response(task.model.differentiated(z[:n], z[n:], None, run.outer.duals.restoring))

    def nudged(v: Array) -> tuple[Array, Array]:
        moved = both + (t := jnp.asarray(eps(v) ** 0.5, v.dtype)) * v
        return jnp.concatenate([task.region.repair(moved[:n]), moved[n:]]), t

    product = products(evaluate, both, response(at_x), nudged, task.objective.given is None)
    return lambda *changes: row_sizes(product, response(at_x), jnp.concatenate(changes)[None])[0]


def _log_deviations(sizes: Array, among: Array) -> Array:
    """The logarithms of these sizes beside their geometric mean, and 0 for the others."""
    mean = geometric_mean(jnp.where(among, sizes, 0), 1)
    return jnp.log(jnp.where(among, sizes / mean, 1))


def _block_sizes(
    task: Task, run: Run, found: Evaluation, near: Array, wide: Array
) -> tuple[Array, Array]:
    """The size of each entry's terms, and the size beside which its error is judged."""
    model, old, t = task.model, run.outer.units, found.blocks.arguments

    def evened(sizes: Array) -> Array:
        """Entries that differ only by chance get one penalty, which conditions the descent."""
        rows, kinks = (
            _log_deviations(sizes, (sizes > 0) & a) for a in (model.is_row, ~model.is_row)
        )
        return sizes * jnp.exp(-jnp.clip(rows + kinks, -_CHANCE, _CHANCE))

    # A row's terms include its distance from its bound, and a kink's the least of its arguments.
    distances = model.rows.bounds.distance(found.values) if model.rows else found.values
    offsets = model.pooled(jnp.concatenate([distances, jnp.abs(t[distances.size :])]), jnp.min)
    near, wide = (model.pooled(a, jnp.mean) for a in (near, wide))
    here, blocks = evened(offsets + near), evened(offsets + wide)
    blocks = jnp.where(blocks > 0, blocks, old.blocks)
    # A row's value is rounded too, even where it lies at its bound.
    of_rows = here + FLOOR * blocks + jax.nn.relu(jnp.abs(t) - offsets)
    return blocks, jnp.where(model.is_row, of_rows, near + FLOOR * wide)


def _objective_size(old: Array, slopes: Array, kinks: Array, bends: Array) -> Array:
    """How much a step of one variable changes φ. The kinks count apart, as their slopes cancel.

    Where φ is flat it keeps its old size, as far as its curvature bears that out.
    """
    linear = jnp.hypot(magnitude(slopes), length(kinks)) / slopes.size**0.5
    curved = linear + magnitude(bends) / slopes.size**0.5
    least = jnp.maximum(linear, eps(old) * curved / FLOOR)  # Smaller slopes are rounding errors.
    size = jnp.where(linear > 0, jnp.clip(old, least, curved), jnp.where(old > 0, old, curved))
    return jnp.where(size > 0, size, 1)
