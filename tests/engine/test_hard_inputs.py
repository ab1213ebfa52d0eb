"""One small input for each kind of problem on which a status is hard to get right."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from generated import campaign, cases
from numpy.testing import assert_allclose
from scores.kinked import clarabel, linear_data

import bssm_jax as bssm
from bssm_jax import Box, Nonlinear, Status

pytestmark = pytest.mark.slow


def deviations(x, A, b, constant):
    return jnp.sum(jnp.abs(A @ x - b)) + constant


def test_neither_far_outliers_nor_a_constant_blur_a_fit():
    A, b = linear_data(100, 5)
    b[:3] += 100
    x = cp.Variable(5)
    cp.Problem(cp.Minimize(cp.norm1(A @ x - b))).solve(cp.CLARABEL)
    for data in (A, b + 1e6 * (np.arange(100) < 3), 0.0), (A, b, 1e6):
        result = bssm.minimize(deviations, None, np.zeros(5), data)
        assert result.success
        assert_allclose(result.x, x.value, atol=3e-3)


def test_nor_do_they_blur_a_fit_that_is_far_from_the_origin(x64):
    A, b = linear_data(100, 5)
    b[:3] += 100
    least = clarabel(5, lambda x: cp.norm1(A @ x - b))
    offset = np.full(5, 1e5)
    for outliers, constant in (1e9 * (np.arange(100) < 3), 0.0), (0, 1e8):
        data = A, b + A @ offset + outliers, constant
        result = bssm.minimize(deviations, None, offset, data)
        assert result.success
        assert_allclose(np.abs(A @ (result.x - offset) - b).sum(), least, rtol=5e-6)


def test_a_minimax_fit_in_a_poor_basis_is_no_false_success():
    t = np.linspace(0, 1, 200)
    A, b = np.vander(t, 9, increasing=True), np.abs(t - 0.4)
    least = clarabel(9, lambda x: cp.norm_inf(np.linalg.qr(A)[0] @ x - b))
    result = bssm.minimize(lambda x: jnp.max(jnp.abs(A @ x - b)), None, np.zeros(9), max_steps=3000)
    assert not result.success or result.fun < 1.01 * least


def test_a_kinked_limit_in_any_units(x64):
    A, b = linear_data(40, 8)
    limit = 1.2 * clarabel(8, lambda x: cp.norm_inf(A @ x - b))
    least = clarabel(8, cp.norm1, lambda x: [cp.norm_inf(A @ x - b) <= limit])
    length, worst = lambda x, b: jnp.sum(jnp.abs(x)), lambda x, b: jnp.max(jnp.abs(A @ x - b))
    for unit in 1e-4, 1.0, 1e7:
        within = Nonlinear(worst, upper=unit * limit)
        result = bssm.minimize(length, None, np.zeros(8), (unit * b,), constraints=within)
        assert result.success
        assert_allclose(result.fun, unit * least, rtol=1e-5)


def test_a_cone_from_its_tip(dtype, tol):
    """The least c·x with ‖x‖ ≤ t, 1 ≤ x₀ and t ≤ 2 is at x = 2c/‖c‖ turned round."""
    rows = Nonlinear(lambda v: jnp.stack([jnp.linalg.norm(v[:2]) - v[2], 1 - v[0]]), upper=0)
    limits = [rows, Box(upper=[np.inf, np.inf, 2])]
    result = bssm.minimize(lambda v: 3 * v[1] - 4 * v[0], None, np.zeros(3), constraints=limits)
    assert result.success
    assert_allclose(result.x, [1.6, -1.2, 2], atol=10 * tol)


def test_a_row_that_is_flat_at_a_bound_is_not_called_infeasible(x64):
    """The legs of a way from 0 to 9 are at most a twelfth of its length each, and that is 9."""

    def legs(v):
        return jnp.diff(v[1:], prepend=0, append=9) ** 2 - (v[0] / 12) ** 2

    limits = [Nonlinear(legs, upper=0), Box([0] + [-np.inf] * 11)]
    for length in 0.0, 1.0:
        start = np.r_[length, np.linspace(0, 9, 13)[1:-1]]
        result = bssm.minimize(lambda v: v[0], None, start, constraints=limits)
        assert result.success
        assert_allclose(result.fun, 9, rtol=1e-6)


def test_more_equations_than_unknowns_under_a_constant(x64):
    rng = np.random.default_rng(0)
    A, z = rng.normal(size=(30, 4)) + 1j * rng.normal(size=(30, 4)), np.array([1, 2j, -1, 1 + 1j])
    moduli = Nonlinear(lambda z: jnp.abs(A @ z), abs(A @ z), abs(A @ z))
    result = bssm.minimize(lambda z: 0 * z[0].real, None, z + 0.2, constraints=moduli)
    assert result.success
    assert_allclose(abs(np.vdot(result.x, z)), np.vdot(z, z).real, rtol=1e-7)


@pytest.mark.parametrize(("steps", "max_steps", "rtol"), [(60, None, 1e-3), (200, 700, 0.3)])
def test_a_long_chain_of_equations_does_not_diverge(x64, steps, max_steps, rtol):
    """A mass is brought to rest with the least fuel, and its dynamics are rows."""
    rate = steps / 7.5

    def laws(v, join):
        place, speed, push = v[:steps], v[steps : 2 * steps], v[2 * steps :]
        moves = place[1:] - place[:-1] - speed[:-1] / rate, speed[1:] - speed[:-1] - push / rate
        return join([*moves, place[:1] - 8, speed[:1], place[-1:], speed[-1:]])

    n, most = 3 * steps - 1, np.r_[np.full(2 * steps, 1e3), np.ones(steps - 1)]
    least = clarabel(
        n,
        lambda v: cp.norm1(v[2 * steps :]),
        lambda v: [laws(v, cp.hstack) == 0, cp.abs(v) <= most],
    )
    limits = [Box(-most, most), Nonlinear(lambda v: laws(v, jnp.concatenate), 0, 0)]
    fuel = lambda v: jnp.sum(jnp.abs(v[2 * steps :]))  # noqa: E731
    result = bssm.minimize(fuel, None, np.zeros(n), constraints=limits, max_steps=max_steps)
    assert result.status in (Status.CONVERGED, Status.MAX_STEPS) and result.violation < 0.1
    assert_allclose(result.fun, least, rtol=rtol)


@pytest.mark.parametrize(
    ("family", "precision"),
    [
        ("bounded_least_squares", "float64"),
        ("transport", "float32"),
        ("support_vectors", "float32"),
        ("fit_on_spheres", "float32"),
        ("robust_log_penalty", "float64"),
    ],
)
def test_a_sample_of_the_generated_problems(family, precision):
    program = cases.program(0, family, precision)._replace(runner="minimize")
    verdicts = list(campaign.run(program, range(24)))
    assert not [str(verdict) for verdict in verdicts if verdict.false]
    assert sum(verdict.right for verdict in verdicts) >= 21


@pytest.mark.parametrize(
    ("seed", "family", "precision", "draws"),
    [
        pytest.param(26, "way_past_discs", "float32", [29, 41, 46], id="a bound as a row"),
        pytest.param(26, "total_variation", "float64", [13, 15], id="no minimum"),
        pytest.param(41, "minimax_polynomial", "float32", [4, 53], id="a constant in a poor basis"),
        pytest.param(52, "way_past_discs", "float64", [42], id="a run from zeros that goes far"),
        pytest.param(56, "way_past_discs", "float32", [19, 22, 52], id="a start far too small"),
        pytest.param(61, "minimax_polynomial", "float32", [9, 39, 73], id="an epigraph from afar"),
        pytest.param(63, "concave_transport", "float32", [16], id="huge multipliers that cancel"),
        pytest.param(63, "way_past_discs", "float32", [81], id="a row that is flat for a long way"),
        pytest.param(58, "way_past_discs", "float32", [29], id="a restoration on a flat row"),
        pytest.param(57, "way_past_discs", "float32", [46, 51], id="an offset beside the rows"),
        pytest.param(51, "least_fuel", "float32", [58], id="no minimum, and barely infeasible"),
        pytest.param(41, "cone", "float32", [55], id="a small variable that is only in the rows"),
        pytest.param(80, "least_fuel", "float32", [68], id="ones on a chain in large units"),
    ],
)
def test_generated_problems_that_invite_a_false_status(seed, family, precision, draws):
    program = cases.program(seed, family, precision)
    program = program if program.runner == "cvxpy" else program._replace(runner="minimize")
    assert not [str(verdict) for verdict in campaign.run(program, draws) if verdict.false]


@pytest.mark.parametrize(
    ("family", "precision", "draws"),
    [
        pytest.param("transport", "float64", [9], id="a variable that has run off far"),
        pytest.param("concave_transport", "float64", [14, 26], id="a long restoration from zeros"),
        pytest.param("fit_within_a_limit", "float64", [34, 63], id="a row that smoothing meets"),
        pytest.param("linear_program", "float64", [9], id="a descent that the penalty holds"),
        pytest.param("minimax_polynomial", "float32", [21, 31], id="a constant beside the gap"),
    ],
)
def test_generated_problems_that_need_the_outer_rule_to_recover(family, precision, draws):
    program = cases.program(51, family, precision)._replace(runner="minimize")
    assert not [str(verdict) for verdict in campaign.run(program, draws) if not verdict.right]


@pytest.mark.parametrize(
    ("seed", "family", "draws"),
    [
        pytest.param(56, "transport", [16, 24, 41], id="no point, or no minimum along equations"),
        pytest.param(56, "least_fuel", [3, 73], id="a chain of columns in mixed units"),
        pytest.param(56, "robust_log_penalty", [52], id="a warm start beside a large offset"),
        pytest.param(63, "minimax_polynomial", range(82), id="warm starts from other units"),
        pytest.param(61, "minimax_polynomial", [5], id="a tiny variable that starts at zero"),
        pytest.param(70, "least_fuel", [0, 8, 32], id="a start at φ = 0 on a polyhedron"),
    ],
)
def test_generated_problems_that_hide_their_sizes(seed, family, draws):
    program = cases.program(seed, family, "float64")
    assert not [str(verdict) for verdict in campaign.run(program, draws) if not verdict.right]
