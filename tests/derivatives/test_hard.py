"""Derivatives that are badly scaled or degenerate are right, or they are NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import convex_matrix, distance, jacobians
from generated import cases, derivatives
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import bssm_jax as bssm

pytestmark = pytest.mark.slow


def test_a_stiff_variable_does_not_hide_the_others_whether_free_or_held():
    @jacobians
    def nearest(p, weight, slope):
        def g(x):
            return (x[0] - p[0]) ** 2 + weight * (x[1] - p[1]) ** 2 + jnp.log1p(slope * x[2])

        return bssm.minimize(g, None, jnp.array([0.5, 0.5, 0]), constraints=bssm.Box(0, 1)).x

    for weight, slope in (1, 1e3), (1e6, 1), (1e12, 1e9), (1e-6, 1e6):
        for jacobian in nearest(jnp.array([0.3, 0.6]), float(weight), float(slope)):
            assert_allclose(jacobian, np.eye(3, 2), atol=1e-3)


def test_entropy_with_a_tiny_probability():
    @jacobians
    def softmax(scores):
        def g(p):
            return jnp.sum(xlogy(p, p)) - scores @ p

        return bssm.minimize(g, None, jnp.full(4, 0.25), constraints=bssm.Simplex()).x

    for low in -3.0, -17.0, -19.0:
        scores = jnp.array([1, 0.5, 0, low])
        for jacobian in softmax(scores):
            assert_allclose(jacobian, jax.jacfwd(jax.nn.softmax)(scores), atol=1e-3)


def test_entropy_in_its_temperature_where_a_probability_underflows():
    scores = jnp.array([1, 0.5, 0, -40])

    @jacobians
    def softmax(T):
        def g(p):
            return T[0] * jnp.sum(xlogy(p, p)) - scores @ p

        return bssm.minimize(g, None, jnp.full(4, 0.25), constraints=bssm.Simplex()).x

    for T in jnp.array([[1.0], [0.3]]):
        for jacobian in softmax(T):
            assert_allclose(
                jacobian, jax.jacfwd(lambda T: jax.nn.softmax(scores / T))(T), atol=2e-3
            )


def test_soft_thresholds_with_very_different_weights():
    @jacobians
    def shrunk(p, weights):
        def g(x):
            return jnp.sum(weights * ((x - p) ** 2 / 2 + jnp.abs(x)))

        return bssm.minimize(g, None, jnp.ones(4)).x

    for weights in jnp.array([[1, 1, 1, 1], [1e-3, 1, 1e3, 1], [1e4, 1e-2, 1e-2, 1e4]]):
        for jacobian in shrunk(jnp.array([2, 0.5, -3, -0.2]), weights):
            assert_allclose(jacobian, np.diag([1, 0, 1, 0]), atol=1e-2)


def test_a_matrix_that_the_nuclear_norm_holds_at_zero():
    @jacobians
    def shrunk(p):
        def g(X):
            return jnp.sum((X - p.reshape(2, 3)) ** 2) / 2 + 5 * jnp.linalg.norm(X, "nuc")

        return bssm.minimize(g, None, jnp.ones((2, 3))).x.ravel()

    assert_allclose(shrunk(jnp.array([1, 0.5, -1, 0.2, 2, 0.3])), 0, atol=1e-3)


def test_a_stiff_penalty_does_not_make_the_cost_look_like_a_symmetry():
    """x is c, moved along (1, 1, 1) until it sums to about b."""

    @jax.jit
    def slopes(stiffness, c, b):
        def first(c, b):
            def g(x):
                return jnp.sum((x - c) ** 2) + stiffness * (jnp.sum(x) - b) ** 2

            return bssm.minimize(g, None, c - jnp.mean(c) + b / 3).x[0]

        return jnp.hstack(jax.grad(first, (0, 1))(c, b))

    data, expected = (jnp.array([0.3, 0.9, 0.5]), 3.0), np.array([2, -1, -1, 1]) / 3
    assert_allclose(slopes(1e3, *data), expected, atol=1e-2)
    for stiffness in 1e6, 1e7:
        found = slopes(stiffness, *data)
        assert_allclose(np.where(np.isnan(found), expected, found), expected, atol=2e-2)


def test_supplies_and_shadow_prices_under_concave_costs():
    """The cheapest plant is full, the second makes up the rest, and the third is idle."""

    @jacobians
    def supply(data):
        limits = bssm.Polyhedron(A_eq=jnp.ones((1, 3)), b_eq=data[:1], lower=0, upper=data[1:])
        saving = lambda x: -jnp.arange(1.0, 4) @ jnp.sqrt(x + 1e-8)  # noqa: E731
        x0 = jnp.array([1.5, 1, 0.5])
        result = bssm.minimize(lambda x: 0 * x[0], saving, x0, constraints=limits)
        return jnp.append(result.x, result.fun)

    expected = [[0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 0, 0], [1, 8**-0.5 - 1, 0, 0]]
    for jacobian in supply(jnp.array([3.0, 2, 2, 2])):
        assert_allclose(jacobian, expected, atol=1e-3)


def test_a_repeated_constraint_spoils_only_the_derivatives_that_do_not_exist():
    @jacobians
    def solution(data):
        twice = bssm.Nonlinear(lambda x: jnp.full(2, jnp.sum(x)), upper=data[2] + data[3:])
        result = bssm.minimize(lambda x: distance(x, data[:2]), None, [0, 0], constraints=twice)
        return jnp.hstack([result.x, result.multipliers[0].sum(), result.multipliers[0][0]])

    forward, reverse = solution(jnp.array([2.0, 1, 1, 0, 0]))
    expected = np.array([[1, -1, 1], [-1, 1, 1], [1, 1, -1]]) / 2
    assert_allclose([forward[:3, :3], reverse[:3, :3]], [expected] * 2, atol=1e-3)
    assert np.isnan(forward[:, 3:]).all()  # One copy alone moves.
    assert np.isnan(reverse[3]).all()  # The share of one copy in the multiplier is arbitrary.


def test_a_change_that_breaks_a_tie_has_no_derivative():
    @jacobians
    def solution(tilt):
        return bssm.minimize(lambda x: (x.sum() - 1) ** 2 + tilt[0] * x[0], None, [1, 2]).x

    assert np.isnan(solution(jnp.zeros(1))).all()


def test_check_says_why_a_derivative_cannot_be_trusted():
    def g(x, Q, target):
        return (x - target) @ Q @ (x - target)

    def kinds(Q, target, x=None):
        args, x = (jnp.array(Q, float), jnp.array(target, float)), jnp.array(x or target, float)
        report = bssm.check(g, None, x, args, constraints=bssm.Box(0), samples=8, derivative=True)
        return [finding.kind for finding in report.findings if finding.function == "derivative"]

    assert kinds(np.diag([1, 1e8]), [1, 2]) == kinds(np.eye(2), [1, -2], [1, 0]) == []
    assert kinds(np.eye(2), [1, 0]) == ["no multiplier"]
    assert kinds(np.ones((2, 2)), [1, 2]) == ["singular"]
    matrices = (convex_matrix(np.random.default_rng(0), 8, c) for c in np.geomspace(1e2, 1e8, 13))
    worse = [kinds(Q, [1] * 8) for Q in matrices]
    assert worse[0] == [] and ["imprecise"] in worse and worse[-1] == ["singular"], str(worse)
    assert kinds(np.eye(2), [1, np.nan], [1, 1]) == ["no solution"]


def test_check_calls_a_minimum_singular_if_it_is_flatter_than_a_parabola():
    def g(x):
        return (x - 1) ** 4

    for x in 1.0, 0.9999998, 0.0:
        report = bssm.check(g, None, x, samples=8, derivative=True)
        assert [finding.kind for finding in report.findings] == ["singular"]


REGIONS = {
    "polyhedron": lambda t: (bssm.Polyhedron(t[None], t[:1], lower=-t), None),
    "ball": lambda t: (bssm.ConvexSet(lambda x: x / jnp.maximum(bssm.norm(x) / t[0], 1)), None),
    "lasso": lambda t: (bssm.Box(-t, t), bssm.L1(t)),
}


@pytest.mark.parametrize("name", REGIONS)
def test_strict_promotion_and_no_more_to_compile_for_a_plain_solve(x64, name):
    def solve(t):
        region, penalty = REGIONS[name](t)
        constraints = [region, bssm.Nonlinear(lambda x: jnp.sum(jnp.abs(x)), upper=t[1])]
        options = {"constraints": constraints, "penalty": penalty}
        result = bssm.minimize(lambda x: distance(x, t), None, jnp.zeros_like(t), **options)
        return result.x[0] + result.fun

    t = jnp.ones(3, jnp.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert "custom_linear_solve" not in str(jax.make_jaxpr(solve)(t))
        assert jax.eval_shape(jax.grad(solve), t).dtype == t.dtype


def test_generated_derivatives():
    kinds = [kind for _, kind, _ in derivatives.verdicts("portfolio", "float32", seed=0, count=24)]
    assert "wrong" not in kinds and kinds.count("right") >= 23


@pytest.mark.parametrize(
    ("seed", "family", "draw"),
    [
        pytest.param(43, "quantile_regression", 72, id="between two vertices"),
        pytest.param(54, "quantile_regression", 70, id="at the wrong vertex"),
        pytest.param(55, "largest_eigenvalues", 33, id="at a tie of eigenvalues"),
    ],
)
def test_a_stop_beside_a_kink_gives_the_derivative_of_the_exact_solution(seed, family, draw):
    program = cases.Program(seed, family, "float32", derivatives.WRITINGS[family], "minimize")
    trial = derivatives.trial(program, draw, stretch=0.1)  # The usual step would cross that kink.
    assert derivatives.verdict(derivatives.errors(trial)) == "right"


def test_a_stop_between_two_vertices_keeps_the_derivatives_that_they_share():
    """Most runs on so many rows end that way. At a vertex, x does not move with a small weight."""
    rng = np.random.default_rng(0)

    @jax.jit
    @jax.jacrev
    def slopes(weight, A, y):
        def g(x):
            return jnp.sum(jnp.abs(A @ x - y)) + weight * x @ x

        result = bssm.minimize(g, None, jnp.zeros(20))
        return result.fun - weight * jax.lax.stop_gradient(result.x @ result.x), result.x

    for A in rng.normal(size=(4, 2000, 20)):
        of_fun, of_x = slopes(0.5, A, A @ rng.normal(size=20) + rng.normal(size=2000))
        assert_allclose(np.append(of_x, of_fun), 0, atol=1e-2)
