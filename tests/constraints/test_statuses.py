"""Under `Nonlinear` constraints a status is true, and the multipliers are those of the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scores import constrained, programs, textbook
from scores.constrained import CAN_RADIUS, ORTHANT_PROGRAMS, STEPS, STEPS_LEAST

import bssm_jax as bssm
from bssm_jax import Nonlinear, Status

slow = pytest.mark.slow

SOLUTIONS = {
    "product": ([2, 2], -0.5),
    "can": ([CAN_RADIUS, 2 * CAN_RADIUS], -2 / CAN_RADIUS),
    "roots": ([16, 4, 1], -8),
    "logarithms": ([2, 1, 0.5], -2),
}


@pytest.mark.parametrize(
    "name", [n if n == "product" else pytest.param(n, marks=slow) for n in SOLUTIONS]
)
def test_products_and_roots_on_the_orthant(dtype, tol, name):
    program, (solution, multiplier) = ORTHANT_PROGRAMS[name], SOLUTIONS[name]
    ones = np.ones(len(solution))
    results = [program.solve(x0) for x0 in (5 * ones, 10 * ones, 3 * ones, *program.starts)]
    failures = [int(r.status) for r in results if not r.success]
    assert all(r.success for r in results[:3]) and len(failures) <= 3
    assert set(failures) <= {Status.STALLED, Status.MAX_STEPS}
    for result in filter(lambda r: r.success, results):
        assert_allclose(result.x, solution, rtol=10 * tol)
        assert_allclose(result.multipliers[0], multiplier, rtol=10 * tol)


@slow
def test_a_root_from_its_bound(dtype, tol):
    for start in [0, 0, 0], [0, 3, 0], [100, 0, 0]:
        result = ORTHANT_PROGRAMS["roots"].solve(start)
        assert result.success
        assert_allclose(result.x, [16, 4, 1], rtol=10 * tol)


@slow
def test_rows_whose_terms_vanish(dtype, tol):
    result = constrained.denoised_steps()
    assert result.success and abs(result.fun - STEPS_LEAST) < tol + 1e-6
    levels = np.repeat([0.5 / 6, 2 - 0.5 / 4], [6, 4])
    assert_allclose(result.multipliers[0], np.cumsum(levels - STEPS)[:-1], atol=10 * tol)


@slow
def test_a_start_of_zeros_does_not_raise_the_penalty_step_after_step(dtype):
    """The first step of any length violates a row by all of its terms, which is no straying."""
    start = {"u": np.zeros(10), "d": np.zeros(9)}
    rows = Nonlinear(lambda x, signal: jnp.diff(x["u"]) - x["d"], 0, 0)
    signals = STEPS + 0.05 * np.random.default_rng(0).normal(size=(40, 10))

    def misfit(x, signal):
        return jnp.sum((x["u"] - signal) ** 2) / 2

    options = {"constraints": rows, "penalty": bssm.L1({"u": 0, "d": 0.5})}
    runs = [bssm.minimize(misfit, None, start, (signal,), **options) for signal in signals]
    assert all(run.success for run in runs) and np.mean([run.nfev for run in runs]) < 600
    for run, signal in zip(runs, signals, strict=True):
        levels = signal[:6].mean() + 0.5 / 6, signal[6:].mean() - 0.5 / 4
        assert_allclose(run.x["u"], np.repeat(levels, [6, 4]), atol=2e-2)


@slow
def test_planted_problems(dtype):
    verdicts = list(constrained.planted(50))
    assert not any(v.false for v in verdicts) and np.mean([v.right for v in verdicts]) >= 0.99


@slow
@pytest.mark.parametrize(
    "name",
    ["spring", "pressure vessel", "largest box", "complementarity", "solution at the origin"],
)
def test_textbook_problems(dtype, name):
    verdicts = list(programs.verdicts({name: textbook.PROGRAMS[name]}))
    assert not any(v.false for v in verdicts) and sum(not v.right for v in verdicts) <= 1


@slow
@pytest.mark.parametrize("number", [24, 40, 74, 78, 106, 116])
def test_hock_schittkowski(x64, number):
    program = constrained.hock_schittkowski_programs()[f"HS{number}"]
    verdict = programs.judge(number, program, program.starts[0])
    assert verdict.right
    x, (multipliers,) = jnp.asarray(verdict.result.x), verdict.result.multipliers
    terms = jnp.vstack(
        [jax.grad(program.fun)(x), multipliers[:, None] * jax.jacfwd(program.rows)(x)]
    )
    lower, upper = program.bounds or (-np.inf, np.inf)
    left = jnp.where((lower < x) & (x < upper), terms.sum(0), 0)
    assert np.all(abs(left) <= 1e-4 * abs(terms).sum(0) + 1e-9)


def rescaled_area(x, units, sizes):
    r, h = x / units
    return sizes[0] * 2 * np.pi * r * (r + h)


def rescaled_rows(x, units, sizes):
    r, h = x / units
    return sizes[1:] * jnp.stack([np.pi * r**2 * h, r + h])


def test_rescaling_changes_neither_the_status_nor_the_answer(dtype, tol):
    rng = np.random.default_rng(0)
    for trial in range(60):
        units, sizes = (10 ** rng.choice([-4.0, 0, 4], count) for count in (2, 3))
        girth = 100 if trial % 4 else 2  # No can of this volume fits within 2.
        rows = Nonlinear(rescaled_rows, sizes[1:] * [330, -np.inf], sizes[1:] * [np.inf, girth])
        start, constraints = units * rng.uniform(5, 15, 2), [bssm.Box(0), rows]
        result = bssm.minimize(rescaled_area, None, start, (units, sizes), constraints=constraints)
        assert result.status == (Status.CONVERGED if trial % 4 else Status.INFEASIBLE)
        if result.success:
            assert_allclose(result.x / units, [CAN_RADIUS, 2 * CAN_RADIUS], rtol=10 * tol)
            multipliers = result.multipliers[0] * sizes[1:] / sizes[0]
            assert_allclose(multipliers, [-2 / CAN_RADIUS, 0], rtol=10 * tol)


@slow
def test_a_start_beside_a_pole_does_not_make_a_problem_infeasible(dtype):
    """The row is huge at such a start, so even the stiffest penalty in its units is soft later."""
    program = textbook.PROGRAMS["cantilever"]
    starts = np.random.default_rng(0).uniform(1, 90, (40, 5))
    starts[:, 1] = np.geomspace(0.1, 1, 40)
    results = [program.solve(start) for start in starts]
    assert {int(result.status) for result in results} <= {Status.CONVERGED, Status.STALLED}
    values = [result.fun for result in results if result.success]
    assert len(values) >= 38
    assert_allclose(values, program.least, rtol=1e-4)
