"""The parts of BSSM, and the DCA family."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import QUARTIC_MINIMISER, convex_matrix, quadratic, quartic_g, quartic_h, solve_qp
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax import BDCA, BSSM, DCA, PLM, Status, beta, boost, scaling
from bssm_jax._objective.point import Point
from bssm_jax.constraints.box import Bounds
from bssm_jax.methods.bssm import _slope

RNG = np.random.default_rng(0)
Q, q, WEIGHTS = convex_matrix(RNG, 4, 10), 4 * RNG.normal(size=4), np.array([1.0, 2, 3, 5])
ARGS = Q + np.eye(4), q


def h(x, Q, q):
    return x @ x / 2


class Halving(beta.Rule):
    """A rule of the user's own."""

    first: float

    def init(self, x):
        return jnp.asarray(self.first, x.dtype)

    def choose(self, state, curvature):
        return state, state / 2


# Every part occurs at least once.
METHODS = {
    "bb1": BSSM(beta=beta.BB1(), scaling=scaling.Identity(), boost=boost.Armijo()),
    "diagonal": BSSM(beta=beta.Alternating(), scaling=scaling.Diagonal(WEIGHTS), boost=boost.Off()),
    "diagonal(x)": BSSM(
        beta=0.2, scaling=scaling.Diagonal(lambda x, Q, q: 1 + x**2), boost=boost.SelfAdaptive()
    ),
    "adaptive": BSSM(scaling=scaling.AdaptiveDiagonal(), boost=boost.Constant(0.1)),
    "dca": DCA(),
    "bdca": BDCA(boost=boost.SelfAdaptive(), sigma=0.5),
    "plm": PLM(),
}
UNCONSTRAINED = {
    "matrix": BSSM(scaling=scaling.Matrix(Q)),
    "matrix(x)": BSSM(beta=1, scaling=scaling.Matrix(lambda x, Q, q: Q)),
    "operator": BSSM(scaling=scaling.Operator(lambda x, v, Q, q: Q @ v)),
    "hessian": BSSM(scaling=scaling.HessianOfH()),
}


@pytest.mark.parametrize("name", METHODS | UNCONSTRAINED)
def test_each_method_solves(dtype, tol, name):
    result = bssm.minimize(quadratic, h, np.ones(4), ARGS, method=(METHODS | UNCONSTRAINED)[name])
    assert result.success and result.x.dtype == dtype
    assert_allclose(result.x, np.linalg.solve(Q, -q), atol=tol)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("simplex", [False, True], ids=["box", "simplex"])
def test_each_method_solves_under_constraints(name, simplex):
    constraints = bssm.Simplex(3) if simplex else bssm.Box(0, 0.6)
    rows, lower, upper = np.vstack([np.eye(4), np.ones(4)]), np.zeros(5), np.array([0.6] * 4 + [9])
    if simplex:
        lower[4], upper[:] = 3, 3
    result = bssm.minimize(
        quadratic, h, np.ones(4), ARGS, method=METHODS[name], constraints=constraints
    )
    assert result.success
    assert_allclose(result.x, solve_qp(Q, q, rows, lower, upper), atol=2e-4)


@pytest.mark.parametrize("name", UNCONSTRAINED)
def test_a_scaling_with_no_projection_is_refused(name):
    method = UNCONSTRAINED[name]
    with pytest.raises(ValueError, match=f"scaling={type(method.scaling).__name__}"):
        bssm.minimize(quadratic, h, np.ones(4), ARGS, method=method, constraints=bssm.Box(0, 1))


def test_weights_are_refused_on_a_general_convex_set():
    with pytest.raises(ValueError, match="scaling=Diagonal"):
        bssm.minimize(
            quadratic,
            h,
            np.ones(4),
            ARGS,
            method=METHODS["diagonal"],
            constraints=bssm.ConvexSet(abs),
        )


def bare_history(steps, **parts):
    method = BSSM(**{"boost": boost.Off(), "scaling": scaling.Identity()} | parts, backtrack=False)
    options = {"method": method, "max_steps": steps, "history": "iterates"}
    return jax.device_get(bssm.minimize(quadratic, h, np.ones(4), ARGS, **options).history)


@pytest.mark.slow
def test_the_scaled_barzilai_borwein_formulas(x64):
    history = bare_history(3, beta=beta.Alternating(), scaling=scaling.Diagonal(WEIGHTS))
    s = np.diff(history.x, axis=0)
    u, H = s @ Q, WEIGHTS
    assert_allclose(history.beta[2], (H * s[0]) @ (H * s[0]) / (s[0] @ (H * u[0])))
    assert_allclose(history.beta[3], s[1] @ (u[1] / H) / ((u[1] / H) @ (u[1] / H)))


@pytest.mark.slow
def test_beta_is_clipped(x64):
    assert set(bare_history(9, beta=beta.BB1(0.15, 0.15)).beta[1:]) == {0.15}


@pytest.mark.slow
def test_a_rule_of_the_users_own(x64):
    assert_allclose(bare_history(3, beta=Halving(0.1)).beta[1:], [0.1, 0.05, 0.025])


@pytest.mark.slow
def test_lbfgs_is_the_bfgs_update_of_the_last_pairs(x64):
    history = bare_history(6, beta=0.1, scaling=scaling.LBFGS(2))
    steps = np.diff(history.x, axis=0)
    for k in range(6):
        inverse = 0.1 * np.eye(4)
        for s in steps[max(k - 2, 0) : k]:
            V = np.eye(4) - np.outer(Q @ s, s) / (s @ Q @ s)
            inverse = V.T @ inverse @ V + np.outer(s, s) / (s @ Q @ s)
        assert_allclose(steps[k], -inverse @ (Q @ history.x[k] + q), atol=1e-12)


@pytest.mark.slow
def test_the_adaptive_diagonal_changes_summably(x64):
    history = bare_history(12, beta=0.02, scaling=scaling.AdaptiveDiagonal(0.5))
    H = -0.02 * (history.x[:-1] @ Q + q) / np.diff(history.x, axis=0)
    change, most = np.abs(np.log(H[1:] / H[:-1])), np.log(1 + 0.5 / np.arange(1, 12) ** 2)
    assert change.max() > 0.1 and np.all(change <= most[:, None] + 1e-9)


@pytest.mark.slow
def test_the_hessian_of_h_gives_newtons_step(x64):
    method = BSSM(beta=1, scaling=scaling.HessianOfH(), boost=boost.Off())
    result = bssm.minimize(lambda x: 2 * jnp.cosh(x), jnp.cosh, 1.0, method=method, max_steps=1)
    assert_allclose(result.x, 1 - np.tanh(1))


@pytest.mark.slow
def test_the_self_adaptive_boost_grows(x64):
    history = bare_history(4, beta=0.001, boost=boost.SelfAdaptive(lambda_max=1, growth=3))
    assert_allclose(history.boost[1:], [1, 1, 3, 9])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "c"), [(DCA(), 0), (DCA(sigma=2), 2), (PLM(), 0.01), (PLM(weight=1, sigma=2), 3)]
)
def test_the_first_iterate_solves_the_subproblem(x64, method, c):
    result = bssm.minimize(quadratic, h, np.ones(4), ARGS, method=method, max_steps=1)
    assert_allclose(result.x, np.linalg.solve(ARGS[0] + c * np.eye(4), 1 + c - q), atol=1e-8)
    assert result.nfev > 6  # the inner work counts


def test_a_closed_form_subproblem(dtype, tol):
    def subproblem(v, c, Q, q):
        return jnp.linalg.solve(Q + c * jnp.eye(4), v - q)

    result = bssm.minimize(quadratic, h, np.ones(4), ARGS, method=PLM(subproblem=subproblem))
    assert result.success and result.nfev <= result.nit + 4
    assert_allclose(result.x, np.linalg.solve(Q, -q), atol=tol)


@pytest.mark.slow
def test_the_boost_finds_the_minimum_that_dca_misses(x64):
    problem, key = bssm.problems.ex1(10), jax.random.key(0)
    plain, boosted = (
        problem.multistart(key, 50, method=m, atol=1e-7, rtol=0).runs for m in (DCA(), BDCA())
    )
    assert plain.success.all() and np.median(plain.fun) > -8
    assert_allclose(boosted.fun, -10)


@pytest.mark.slow
def test_a_subproblem_with_no_minimiser(dtype):
    result = bssm.minimize(lambda x: 0 * x, jnp.abs, 1.0, method=DCA())
    assert result.status == Status.UNBOUNDED and result.x == 1 and "sigma" in result.message


@pytest.mark.slow
def test_dca_has_the_same_derivatives(x64):
    def solution(a, **options):
        return bssm.minimize(quartic_g, lambda x: x**2 + a * x, 1.0, method=BDCA(), **options).x

    expected = 1 / (12 * QUARTIC_MINIMISER**2 - 2)
    assert_allclose(jax.grad(solution)(1.0), expected, rtol=1e-7)
    assert_allclose(
        jax.grad(solution)(1.0, derivative="unrolled", max_steps=30), expected, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("beta", lambda: BSSM.paper(0)),
        ("beta", lambda: BSSM(beta="bb")),
        ("zeta", lambda: BSSM.paper(0.1, zeta=1)),
        ("rho", lambda: BSSM.paper(0.1, rho=-1)),
        ("lambda_max", lambda: BSSM.paper(0.1, lambda_max=np.inf)),
        ("scaling", lambda: BSSM(scaling=scaling.LBFGS)),
        ("boost", lambda: BDCA(boost=0.5)),
        ("beta_max", lambda: beta.BB2(2, 1)),
        ("memory", lambda: scaling.LBFGS(0)),
        ("value", lambda: scaling.Diagonal([1, 0])),
        ("value", lambda: scaling.Matrix([[1, 2], [2, 1]])),
        ("sigma", lambda: DCA(sigma=-1)),
        ("weight", lambda: PLM(weight=0)),
        (
            "Matrix.value",
            lambda: bssm.minimize(quartic_g, quartic_h, 1, method=UNCONSTRAINED["matrix"]),
        ),
    ],
)
def test_bad_options_are_refused_by_name(name, make):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        make()


def test_a_short_step_to_a_bound_keeps_its_slope_beside_large_multipliers():
    """The first variable stays at its bound, so none of its rounding is in the step."""
    box = Bounds(jnp.zeros(2), jnp.ones(2))
    x, gradient = jnp.array([1, 1 - 2.0**-16]), jnp.array([-1, -(2.0**-16)])
    point = Point.of(x, jnp.array(0.0), gradient, jnp.array(1.0))
    assert _slope(box, jnp.zeros(2, bool), point, jnp.ones(2)) == -(2.0**-32)
