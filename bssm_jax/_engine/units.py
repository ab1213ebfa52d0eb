"""The sizes of the terms of a problem, which free its penalties and tolerances of its units.

No Jacobian is formed. The size of the terms of a sum is its response to random changes of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.forward import SAMPLES, directional, products, row_sizes
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio, scatter_like
from bssm_jax._engine import newton
from bssm_jax._engine.model import Evaluation, Lagrangian
from bssm_jax._engine.sizes import SLACK
from bssm_jax._engine.state import Run, Units
from bssm_jax._engine.task import Task

FLOOR = 0.01  # This share of its largest size still counts for a variable that has fallen to zero.
SHARE = 0.1  # This much of x, or of a typical multiplier, counts among the terms of the gradient.
_CHANCE = 0.9  # A few samples make equal rows differ by this much in the logarithm of their size.


class Sized(NamedTuple):
    units: Units
    reach: Array  # Each variable has this size.
    terms: Array  # The terms of each entry of the Lagrangian's gradient have this size.
    nfev: Array


class _Response(NamedTuple):
    """The parts of the Lagrangian whose changes are sampled."""

    arguments: Array  # These are the t of the blocks.
    gradient: Array


def measure(task: Task, run: Run, multipliers: Array, at_x: Lagrangian, go: Array) -> Sized:
    model, region, x, old = task.model, task.region, run.point.x, run.outer.units
    largest, ones = jnp.maximum(old.largest, jnp.abs(x)), jnp.ones_like(x)
    slopes = jnp.abs(jnp.nan_to_num(task.objective.evaluate(x).gradient, posinf=0, neginf=0))
    slopes += region.penalty_gradient(region.no_face(ones), ones)
    typical = jnp.where(multipliers != 0, old.typical / old.blocks, 0)
    duals = jnp.abs(multipliers) + SHARE * jnp.where(model.is_row, typical, 1)
    sample = _sampler(task, run, multipliers, at_x)

    def take(index: Array, state: tuple[Array, list[_Response]]) -> tuple[Array, list[_Response]]:
        """The responses to x, to the multipliers, and to the sizes that the first gives x."""
        reach, responses = state
        found = sample(jnp.where(index == 1, 0, reach), jnp.where(index == 1, duals, 0))
        reach = jnp.where(
            index == 0, _reach(x, largest, old.guessed, slopes + found.gradient), reach
        )
        return reach, [*responses[1:], found]

    blank, passes = (
        _Response(jnp.zeros_like(duals), jnp.zeros_like(x)),
        jnp.where(go, jnp.int32(3), 0),
    )
    reach, (near, dual, wide) = lax.fori_loop(jnp.int32(0), passes, take, (x, [blank] * 3))
    moves, nfev = _equilibrated(task, run, reach, wide.arguments, go)

    blocks, errors = _block_sizes(
        task, run, at_x.found, near.arguments, moves + _bends(task, run, reach, at_x)
    )
    kinks = (at_x.weights * moves)[model.in_objective]
    objective = _objective_size(old.objective, slopes * reach, kinks, wide.gradient * reach)
    usual = jnp.minimum(objective, _geometric_mean((slopes + wide.gradient) * reach, objective))
    units = Units(largest, old.guessed, length(reach), objective, usual, blocks, errors)
    terms = dual.gradient + SHARE * (near.gradient + FLOOR * wide.gradient)
    return Sized(units, reach, terms, 3 * SAMPLES + 3 + nfev)


def _equilibrated(
    task: Task, run: Run, reach: Array, moves: Array, go: Array
) -> tuple[Array, Array | int]:
    """`moves`, with the sizes of the rows from the Jacobian alone, and the products that it took.

    Rows and columns are scaled by their geometric means, as in linear programming. That undoes
    offsets and poor guesses. It forms the Jacobian, so it waits for a sign that it is needed.
    """
    rows, x, count = task.model.rows, run.point.x, task.model.row_count
    if (
        not rows
        or count * x.size > newton.MOST_ENTRIES
        or not (product := directional(rows.values, x))
    ):
        return moves, 0
    mixed = run.scales is not None and jnp.max(run.scales) > 1 / FLOOR
    columns = jnp.where(go & (newton.is_wanted(task, run) | mixed), jnp.int32(x.size), 0)

    def add(j: Array, J: Array) -> Array:
        column = product(jnp.where(jnp.arange(x.size, dtype=j.dtype) == j, reach, 0))
        return lax.dynamic_update_index_in_dim(
            J, jnp.abs(jnp.nan_to_num(column, posinf=0, neginf=0)), j, 0
        )

    J = lax.fori_loop(jnp.int32(0), columns, add, jnp.zeros_like(x, shape=(x.size, count)))
    J = jnp.where(J > SLACK * eps(x) * jnp.max(J, 0, keepdims=True), J, 0)  # The rest is rounding.
    seen, logs = (J > 0).astype(x.dtype), jnp.log(jnp.where(J > 0, J, 1))

    def sweep(_: Array, steps: Array) -> Array:
        sizes = ratio(jnp.sum(logs, 0) + dot(steps, seen), jnp.sum(seen, 0))
        return ratio(dot(seen, sizes) - jnp.sum(logs, 1), jnp.sum(seen, 1))

    steps = jnp.exp(lax.fori_loop(jnp.int32(0), columns, sweep, 0 * x))
    sizes = jnp.sqrt(dot(steps**2, J**2))
    # The steps are known but for one factor. Both x and the guesses can overstate that.
    guessed = _geometric_mean(ratio(moves[:count], sizes), 1)
    sizes *= jnp.minimum(jnp.mean(jnp.abs(x) / reach / steps), guessed)
    return jnp.concatenate([jnp.where(sizes > 0, sizes, moves[:count]), moves[count:]]), columns


def _bends(task: Task, run: Run, reach: Array, at_x: Lagrangian) -> Array:
    """A second difference of each row, which is all that sizes one at a point where it is flat."""
    rows, x = task.model.rows, run.point.x
    if not rows:
        return jnp.zeros_like(at_x.weights)
    end = task.region.repair(x + SHARE * reach * scatter_like(x))
    middle, far = lax.map(rows.values, jnp.stack([(x + end) / 2, end]))
    bends = jnp.nan_to_num(jnp.abs(far - 2 * middle + at_x.found.values), posinf=0)
    return jnp.pad(bends, (0, at_x.weights.size - bends.size))


def _reach(x: Array, largest: Array, guessed: Array, forces: Array) -> Array:
    """The size of each variable. That of one near zero cannot be read from its value.

    Such a variable is as large as would give it a typical share of φ, in which it has these
    `forces`, but no larger than the others. If it is not in φ, only its past says more.
    """
    sizes = jnp.where(jnp.any(largest > 0), jnp.abs(x), 1)
    # What is left of a far start shrinks with x as a whole.
    past = largest * jnp.maximum(jnp.mean(ratio(jnp.abs(x), largest), where=largest > 0), FLOOR)
    past = jnp.nan_to_num(past)
    share = jnp.maximum(jnp.mean(sizes * forces), _geometric_mean(past * forces, 0))
    like = jnp.mean(jnp.maximum(sizes, past))
    guess = jnp.minimum(like, ratio(share, forces, jnp.where(guessed, like, past)))
    return jnp.maximum(jnp.abs(x), jnp.where(guess > 0, guess, like))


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


def _geometric_mean(sizes: Array, otherwise: Array | float) -> Array:
    """That of the sizes that are not zero."""
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.where(jnp.any(sizes > 0), jnp.exp(jnp.mean(logs, where=sizes > 0)), otherwise)


def _log_deviations(sizes: Array, among: Array) -> Array:
    """The logarithms of these sizes beside their geometric mean, and 0 for the others."""
    mean = _geometric_mean(jnp.where(among, sizes, 0), 1)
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
    size = jnp.where(linear > 0, jnp.clip(old, linear, curved), jnp.where(old > 0, old, curved))
    return jnp.where(size > 0, size, 1)
