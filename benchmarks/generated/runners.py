"""The ways to call the solver. A runner takes `batch` cases and gives a `Result` for each."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import bssm_jax as bssm
from generated import modelled, writing

MAX_STEPS = 10_000  # This is the default of `minimize`.


class Runner(NamedTuple):
    run: Callable
    chance: float
    batch: int = 1


def _stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _nudged(case):
    cost = case.data.cost + 0.1 * case.units.phi / case.units.x
    return case.data.replace(cost=cost.astype(case.program.dtype))


def _minimize(cases):
    return [case.minimize() for case in cases]


def _multistart(cases):
    """The best run from the case's start and two others is judged. A restart has no others."""
    (case,) = cases
    noise = np.random.default_rng(case.draw).normal(size=(2, case.model.n))
    others = [case.x0 if case.at_solution else case.units.point(z) for z in noise]
    starts = _stacked([case.written(x) for x in (case.x0, *others)])
    return [bssm.multistart(starts=starts, **case.arguments()).best]


@functools.partial(jax.jit, static_argnums=2)
def _mapped(models, starts, how):
    def solve(model, x0):
        return bssm.minimize(x0=x0, **writing.arguments(model, how))

    return jax.vmap(solve)(models, starts)


def _vmap(cases):
    models, starts = _stacked([(case.data, case.written(case.x0)) for case in cases])
    results = jax.device_get(_mapped(models, starts, cases[0].program.writing))
    return [jax.tree.map(lambda a, i=i: a[i], results) for i in range(len(cases))]


@jax.jit
def _finished(solver, state):
    """Steps until the state is done. It takes at least one, as a user's loop may."""

    def going(carry):
        state, steps = carry
        return (steps == 0) | (~state.done & (steps < MAX_STEPS))

    return jax.lax.while_loop(going, lambda c: (solver.step(c[0]), c[1] + 1), (state, 0))[0]


def _solver(cases):
    (case,) = cases
    solver, x0 = bssm.Solver(**case.arguments()), case.written(case.x0)
    if case.start == "stale_state":
        other = bssm.Solver(**case.arguments(_nudged(case)))
        state = _finished(other, other.init(x0))
    else:
        state = solver.init(x0)
    return [solver.result(_finished(solver, state))]


def _warm(cases):
    """The first case is warmed by a near copy of itself, and the second by the first."""
    results = []
    for case, other in zip(cases, (_nudged(cases[0]), cases[0].data), strict=True):
        earlier = case.minimize(other, warm_start=True)
        follows = case is cases[0] and earlier.success and not case.at_solution
        x0 = jax.device_get(earlier.x) if follows else case.written(case.x0)
        results.append(case.minimize(x0=x0, warm_start=earlier))
    return results


def _cvxpy(cases):
    return [modelled.solve(case) if modelled.suits(case) else case.minimize() for case in cases]


RUNNERS = {
    "minimize": Runner(_minimize, 0.4),
    "cvxpy": Runner(_cvxpy, 0.15),
    "warm_start": Runner(_warm, 0.15, batch=2),
    "multistart": Runner(_multistart, 0.1),
    "vmap": Runner(_vmap, 0.1, batch=4),
    "Solver": Runner(_solver, 0.1),
}
