"""The reference for a derivative: differences of float64 solves of the well-scaled problem.

Clarabel's own x has too few digits for a difference, and it takes no problem that is not convex.
So it judges the solution, and the forward solver, which uses no derivative of one, moves it.
"""

from typing import NamedTuple

import jax
import numpy as np

import bssm_jax as bssm
from generated import writing

STEPS = {"float32": 1e-3, "float64": 2e-4}
MOST_STEPS = 1_500  # A run that needs more is rare, and would take most of the time.
_ELSEWHERE = 0.1  # A restart that ends so far away has found another minimum.


class Care(NamedTuple):
    """How a reference is taken."""

    stretch: float = 1  # The step is so many times the usual one.
    centred: bool = False  # A constant brings φ near zero, which tightens its relative tolerance.
    radius: float = np.inf  # Bounds keep the solves within so many steps of the solution.


class Outputs(NamedTuple):
    """What has a derivative, each as a flat vector in well-scaled units."""

    x: np.ndarray
    fun: np.ndarray
    multipliers: np.ndarray


@jax.jit
def _finished(solver, state):
    return jax.lax.while_loop(lambda s: ~s.done & (s.nit < MOST_STEPS), solver.step, state)


def solved(model, x0, how, **options):
    """The last state of a run from a flat x0, and its result."""
    solver = bssm.Solver(**writing.arguments(model, how), **options)
    state = _finished(solver, solver.init(writing.as_written(x0, model, how)))
    return state, jax.device_get(solver.result(state))


def outputs(result, xp=np):
    # The multiplier of a row's limit is minus the trace of that of its matrix.
    rows = [-xp.trace(a, 0, 1, 2) if a.ndim > 1 else a for a in result.multipliers or ()]
    multipliers = xp.concatenate([result.fun[None][:0], *rows])
    return Outputs(writing.flat(result.x, xp), result.fun[None], multipliers)


def output_units(case):
    """The solver's outputs are the well-scaled ones times these."""
    (below, equal, *curved), limits = case.units.rows, case.program.writing.limits
    linear = {"set": [], "rows": [below, equal], "all_rows": [below, equal, case.units.x]}[limits]
    rows = np.concatenate([np.zeros(0), *curved, *linear])
    return Outputs(case.units.x, np.array([case.units.phi]), case.units.phi / rows)


def has_dependent_rows(case):
    E = case.model.E
    return case.flaw == "redundant_rows" or (len(E) and np.linalg.matrix_rank(E, 1e-4) < len(E))


def _of_rank(A, b, like):
    """The rows A and b, with the dependence that the rows `like` have but for rounding."""
    if not len(A):
        return A, b
    U, sizes, _ = np.linalg.svd(np.column_stack(like), full_matrices=False)
    U = U[:, sizes > 1e-5 * sizes[0]]
    return U @ (U.T @ A), U @ (U.T @ b)


def _dependent_like(change, case):
    model = case.model
    if not has_dependent_rows(case):
        return change
    E, f = _of_rank(change.E, change.f, (model.E, model.f))
    G, h = _of_rank(change.G, change.h, (model.G, model.h))
    return change.replace(E=E, f=f, G=G, h=h)


def direction(case, rng):
    """A change of one array of the well-scaled model, or of all, that its writing can follow."""
    model, how = case.model, case.program.writing
    noise = jax.tree.map(lambda a: rng.normal(size=a.shape) * np.isfinite(a), model)

    def term(t, change):
        change = change.replace(weight=t.weight * change.weight)
        own = t.atom == "minus_root" or (how.kink == "penalty" and t is model.terms[-1])
        return change.replace(A=0 * t.A, b=0 * t.b) if own else change

    noise = noise.replace(terms=tuple(map(term, model.terms, noise.terms)))
    if model.region == "simplex" and how.limits == "set":
        noise = noise.replace(E=0 * noise.E, lower=0 * noise.lower)
    if any(t.atom == "minus_root" for t in model.terms):
        noise = noise.replace(lower=0 * noise.lower)
    leaves, structure = jax.tree.flatten(noise)
    chosen = rng.choice([i for i, a in enumerate(leaves) if a.any()])
    share = 0.3 * (rng.random() < 0.5)
    noise = structure.unflatten([a * (1 if i == chosen else share) for i, a in enumerate(leaves)])
    return _dependent_like(noise, case)


def _moved(model, change, step):
    return jax.tree.map(lambda a, b: a + step * b, model, change)


def tangent(case, change):
    """The same change in the solver's units."""
    # A change of units is linear in all but the bounds.
    found = case.units.applied(change)
    return found.replace(lower=case.units.x * change.lower, upper=case.units.x * change.upper)


def _confined(model, z, radius):
    if np.isinf(radius):
        return model
    lower, upper = np.maximum(model.lower, z - radius), np.minimum(model.upper, z + radius)
    return model.replace(lower=lower, upper=upper, region="box")


def one_sided(case, change, z, care):
    """The two one-sided differences at the solution near z, or None if a solve misses it."""
    model, how = _dependent_like(case.model, case), case.program.writing
    if care.centred:
        model = model.replace(constant=model.constant - model.value(z))
    # A probe could carry the run over to a lower minimum close by, which has other derivatives.
    options = {} if model.convex else {"method": bssm.BSSM(probe=False)}
    data = case.data.astype(float).replace(constant=0.0)  # A huge one would only cost digits.
    step, along, found = care.stretch * STEPS[case.program.dtype], tangent(case, change), []
    radius = care.radius * step
    for t in (0, step, -step):
        moved = _confined(_moved(model, change, t), z, radius)
        with jax.enable_x64(True):
            result = solved(moved, z, how, **options)[1]
        # A run that starts at its solution may stall there, and the two others vouch for it.
        if not (result.success or (t == 0 and result.status == bssm.Status.STALLED)):
            return None
        here = outputs(result)
        if np.abs(here.x - z).max() > min(_ELSEWHERE, radius / 2):
            return None
        z = z if t else here.x
        # The solver's φ also holds what is huge and inert.
        fun = _moved(data, along, t).value(case.units.point(here.x)) / case.units.phi
        found.append(here._replace(fun=np.array([fun])))
    return [Outputs(*((a - b) / step for a, b in zip(*pair, strict=True))) for pair in
            ((found[1], found[0]), (found[0], found[2]))]  # fmt: skip
