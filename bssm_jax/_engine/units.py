"""The sizes of the terms of a problem, which free its penalties and tolerances of its units.

No Jacobian is formed. The size of the terms of a sum is its response to random changes of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.forward import SAMPLES, products, row_sizes
from bssm_jax._base.numerics import eps, length, magnitude, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import newton
from bssm_jax._engine.model import Evaluation, Lagrangian
from bssm_jax._engine.state import Run, Units
from bssm_jax._engine.task import Task

FLOOR = 0.01  # This share of its largest size still counts for a variable that has fallen to zero.
SHARE = 0.1  # This much of x, or of a typical multiplier, counts among the terms of the gradient.
_CHANCE = 0.9  # A few samples make equal rows differ by this much in the logarithm of their size.
_ROUNDS = 8  # So many rounds of equilibration even out a spread of about 1e6.


class Sized(NamedTuple):
    units: Units
    reach: Array  # Each variable has this size.
    terms: Array  # The terms of each entry of the Lagrangian's gradient have this size.
    nfev: Array


class _Response(NamedTuple):
    """The parts of the Lagrangian whose changes are sampled."""

    arguments: Array  # These are the t of the blocks.
    gradient: Array


class _Samples(NamedTuple):
    reach: Array
    steps: Array  # These begin as `reach`, and may be equilibrated with the rows.
    near: _Response  # This is the response to x,
    dual: _Response  # this to the multipliers,
    wide: _Response  # and this to the steps.


def measure(task: Task, run: Run, multipliers: Array, at_x: Lagrangian, go: Array) -> Sized:
    model, x, old = task.model, run.point.x, run.outer.units
    largest = jnp.maximum(old.largest, jnp.abs(x))
    slopes = jnp.abs(jnp.nan_to_num(task.objective.evaluate(x).gradient, posinf=0, neginf=0))
    slopes += jnp.abs(task.region.penalty_gradient(run.face, x))
    typical = jnp.where(multipliers != 0, old.objective / old.blocks, 0)
    duals = jnp.abs(multipliers) + SHARE * jnp.where(model.is_row, typical, 1)
    sample = _sampler(task, run, multipliers, at_x)

    def take(index: Array, s: _Samples) -> _Samples:
        """The responses to x, to the multipliers, and then in turn to the steps and to the rows."""
        primal, weights = index % 2 == 0, jnp.where(model.is_row, ratio(1, s.wide.arguments), 0)
        changes = jnp.where(index == 0, x, s.steps), jnp.where(index == 1, duals, weights)
        found = sample(jnp.where(primal, changes[0], 0), jnp.where(primal, 0, changes[1]))
        reach = _reach(x, largest, old.guessed, slopes + found.gradient)
        columns = s.steps * found.gradient
        evened = s.steps * jnp.exp(-_log_deviations(columns, columns > 0))
        s = select(index == 0, s._replace(near=found, reach=reach, steps=reach), s)
        s = select(index == 1, s._replace(dual=found), s)
        return select(
            index < 2, s, select(primal, s._replace(wide=found), s._replace(steps=evened))
        )

    # Sinkhorn's iteration sizes the rows by the steps, and the steps by the columns of those rows.
    # That undoes offsets and poor guesses, at a cost that only a long run can afford.
    passes = jnp.where(
        newton.is_wanted(task, run) & bool(model.rows), jnp.int32(3 + 2 * _ROUNDS), 3
    )
    blank = _Response(jnp.zeros_like(duals), jnp.zeros_like(x))
    s = lax.fori_loop(jnp.int32(0), jnp.where(go, passes, 0), take, _Samples(x, x, *[blank] * 3))

    blocks, errors = _block_sizes(task, run, at_x.found, s.near.arguments, s.wide.arguments)
    kinks = (at_x.weights * s.wide.arguments)[model.in_objective]
    objective = _objective_size(old.objective, slopes * s.steps, kinks, s.wide.gradient * s.steps)
    units = Units(largest, old.guessed, length(s.reach), objective, blocks, errors)
    terms = s.dual.gradient + SHARE * (s.near.gradient + FLOOR * s.wide.gradient)
    return Sized(units, s.reach, terms, SAMPLES * passes + 1)


def _reach(x: Array, largest: Array, guessed: Array, forces: Array) -> Array:
    """The size of each variable. That of one near zero cannot be read from its value.

    Such a variable is as large as would give it a typical share of φ, in which it has these
    `forces`, but no larger than the others. If it is not in φ, only its past says more.
    """
    sizes = jnp.where(jnp.any(largest > 0), jnp.abs(x), 1)
    past = largest * forces
    share = jnp.exp(jnp.mean(jnp.log(jnp.where(past > 0, past, 1)), where=past > 0))
    share = jnp.mean(sizes * forces) + FLOOR * jnp.nan_to_num(share)
    like = jnp.mean(sizes + FLOOR * largest)
    guess = jnp.minimum(like, ratio(share, forces, jnp.where(guessed, like, largest)))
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


def _log_deviations(sizes: Array, among: Array) -> Array:
    """The logarithms of these sizes beside their geometric mean, and 0 for the others."""
    logs = jnp.log(jnp.where(among, sizes, 1))
    return jnp.where(among, logs - jnp.mean(logs, where=among), 0)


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
