"""The conditions of Karush, Kuhn and Tucker, measured at one point. No penalty enters them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.forward import directional
from bssm_jax._base.numerics import dot, eps, finite_or_zero, length, magnitude, ratio
from bssm_jax._base.pytree import select
from bssm_jax._engine import recession, units
from bssm_jax._engine.model import Lagrangian
from bssm_jax._engine.sizes import SLACK, finest_share
from bssm_jax._engine.state import Run, Units
from bssm_jax._engine.task import Task
from bssm_jax._engine.units import FLOOR, SHARE


class Residuals(NamedTuple):
    """What was measured. The residuals are beside the sizes of their terms, and have no units."""

    multipliers: Array  # The rest were measured with these.
    gradient: Array  # This is the gradient of the Lagrangian.
    slopes: Array  # This is the gradient of φ.
    values: Array  # These are the rows, with each kink as it stands in the Lagrangian.
    convex: Array  # For each entry, this says whether its block is convex in the Lagrangian here.
    units: Units
    reach: Array  # Each variable has this size.
    nfev: Array
    stationarity: Array
    dual_gap: Array
    row_error: Array
    row_gap: Array  # The errors of the rows change φ by this share, to first order.
    gap: Array
    violation: Array  # This is `row_error`, but blind to multipliers on rows that are slack.
    bare_violation: Array  # This is the same beside only the terms that the rows have at x.
    farkas: Array  # A change of x by its size takes this share off Σ y·violation, to first order.
    objective: Array  # It changes φ by this share of the same.
    recession: Array  # φ falls for ever in this direction, and no row gets worse. It may be 0.
    recedes: Array  # There is such a direction, and the run has sizes from before it ran off.

    @property
    def error(self) -> Array:
        return jnp.maximum(self.row_error, self.gap)


def measure(task: Task, run: Run, newton: Array | None, go: Array) -> Residuals:
    """`newton` is what a descent has left undone."""
    model, x, multipliers = task.model, run.point.x, _corrected(task, run, newton)
    at_x = model.differentiated(x, multipliers, None, run.outer.duals.restoring)
    slopes = finite_or_zero(task.objective.evaluate(x).gradient)
    sized = units.measure(task, run, multipliers, at_x, slopes, go)
    # A variable that runs off would inflate the sizes of the others.
    direction = recession.direction(task, run, slopes)
    recedes = jnp.any(direction != 0) & run.outer.has_units
    sized = sized._replace(units=select(recedes, run.outer.units, sized.units))
    found, errors = at_x.found, sized.units.errors
    stationarity, left = _stationarity(task, run, at_x.gradient, sized.terms, sized.reach)
    # The gradient that is left, times x, is the rest of the duality gap.
    rest = dot(jax.nn.relu(left - sized.noise), jnp.abs(x))

    # A descent resolves x as a whole, so it brings no entry much nearer to zero than the others.
    resolved = jnp.maximum(errors, sized.units.blocks * ratio(length(x), sized.units.reach))

    excess = model.rows.bounds.excess(found.values) if model.rows else found.values
    force = dot(multipliers[: excess.size], excess)
    size, size_for_rows = _sizes_of_value(task, x, slopes, multipliers, at_x, sized, resolved)
    unmet = jax.nn.relu(found.blocks.gaps - SLACK * eps(x) * errors)
    cost = dot(jnp.abs(multipliers[: excess.size]), unmet[: excess.size])
    return Residuals(
        multipliers=multipliers,
        gradient=at_x.gradient,
        slopes=slopes,
        values=found.blocks.arguments[: excess.size],
        convex=_weights(task, run, multipliers, at_x.weights) >= 0,
        units=sized.units,
        reach=sized.reach,
        nfev=sized.nfev + 3,
        stationarity=stationarity,
        dual_gap=ratio(rest, size),
        row_error=model.row_error(found.blocks.gaps, errors),
        row_gap=ratio(cost, size_for_rows),
        gap=model.gap(x, found, at_x.weights, errors, resolved),
        violation=model.row_error(jnp.abs(excess), errors),
        bare_violation=model.row_error(
            jnp.abs(excess), sized.near + jnp.abs(found.blocks.arguments)
        ),
        farkas=ratio(dot(left, sized.reach), force, jnp.inf),
        objective=ratio(sized.units.objective * x.size**0.5, force, jnp.inf),
        recession=direction,
        recedes=recedes,
    )


def _sizes_of_value(
    task: Task,
    x: Array,
    slopes: Array,
    multipliers: Array,
    at_x: Lagrangian,
    sized: units.Sized,
    resolved: Array,
) -> tuple[Array, Array]:
    """The sizes beside which the duality gap is judged: its part from the gradient, and the rows'.

    Each is |φ|, unless that holds a constant. Terms that cancel must not excuse a gap: huge
    multipliers, or those of kinks in a basis that is badly conditioned.
    """
    model, errors = task.model, sized.units.errors
    value = task.objective.size_of(at_x.found.terms.value, x)
    if not task.objective.kinked.kink_count:
        # With no row active, the slopes that give φ its size vanish along with the gradient.
        size = sized.units.objective * x.size
        # That size remembers a far start, so the terms that φ has at x may bring it down.
        here = magnitude(slopes * x) * x.size**0.5 + dot(sized.bends, jnp.abs(x))
        size = jnp.clip(value, jnp.clip(here, FLOOR * size, size), size / SHARE)
        size = jnp.where(jnp.any(multipliers != 0), size, jnp.inf)
        return size, jnp.minimum(size, jnp.maximum(value, here))
    kinks = dot(jnp.abs(at_x.weights), model.shared(resolved))
    is_exact_fit = value <= max(finest_share(x), SLACK**2 * eps(x)) * kinks
    smooth = dot(sized.bends + jnp.abs(at_x.gradient), jnp.abs(x))
    size = model.kink_terms(at_x.found, at_x.weights, errors) + smooth
    size = jnp.where(is_exact_fit, jnp.inf, jnp.minimum(value, size))
    return size, size


def _weights(task: Task, run: Run, multipliers: Array, weights: Array) -> Array:
    """The weights of the blocks, with a kink in a slack row given the sign that it would have."""
    rows = task.model.rows
    if not rows or not rows.values.kink_count:
        return weights
    sides = jnp.pad(rows.bounds.side, (0, multipliers.size - rows.lower.size))
    leaning = jnp.where(multipliers == 0, eps(sides) ** 3 * sides, multipliers)
    return task.model.differentiated(run.point.x, leaning, None, run.outer.duals.restoring).weights


def _corrected(task: Task, run: Run, newton: Array | None) -> Array:
    """The multipliers that a Newton step would lead to, even one that is too short to move x.

    The penalty magnifies the rounding of x in the plain multipliers, and this takes that out.
    """
    plain, rows, count = run.point.parts.multipliers, task.model.rows, task.model.row_count

    def at(x: Array) -> Array:
        return task.evaluate(run, x).parts.multipliers

    if newton is None or (along := directional(at, run.point.x)) is None:
        return plain
    moved = plain + finite_or_zero(along(newton))
    kept = [rows.bounds.on_side(moved[:count], plain[:count])] if rows else []
    return jnp.concatenate([*kept, moved[count:]])


def _stationarity(
    task: Task, run: Run, gradient: Array, terms: Array, largest: Array
) -> tuple[Array, Array]:
    """What the set leaves of the gradient: beside the size of each entry's terms, and as it is.

    A short proximal step shows that. The face of the last step might hold bounds that x is not on.
    """
    region, x = task.region, run.point.x
    # A penalty r may still hold a restoration back, but it is no reason for a violation.
    share = jnp.where(
        region.penalised & run.outer.duals.restoring, eps(x) ** 2, jnp.ones_like(x[0])
    )
    terms += jnp.abs(gradient) + share * jnp.abs(region.penalty_gradient(run.face, x))
    reach = FLOOR * (jnp.abs(x) + FLOOR * largest)
    if region.rescalable:
        weights = jnp.maximum(terms, eps(x) ** 2 * jnp.max(terms * reach) / reach) / reach
        weights = jnp.where(weights > 0, weights, 1)
        y, face = region.proximal(x - gradient / weights, run.face, share, weights)
        # A step that is lost in the rounding of x must not hide the gradient of a free variable.
        left = gradient
        if region.constrained:
            whole = gradient + share * region.penalty_gradient(face, x)
            left = jnp.where(y == x, region.reduced(face, whole, 1 / weights), (y - x) * weights)
        return length((y - x) / reach) / x.size**0.5, jnp.abs(left)
    step = ratio(length(reach), magnitude(terms))
    left = ratio(region.proximal_step(x, gradient / share, share * step, run.face), step)
    # The entries that the set couples share their terms.
    coupled = jnp.abs(left + gradient) > SHARE * terms
    terms += jnp.where(coupled | region.opaque, magnitude(terms) / x.size**0.5, 0)
    shares = jnp.minimum(ratio(jnp.abs(left), terms, jnp.abs(jnp.sign(left))), 1)
    return length(shares) / x.size**0.5, jnp.abs(left)
