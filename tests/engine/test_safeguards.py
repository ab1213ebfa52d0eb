"""Each test here fails without the one safeguard of the engine that its docstring names."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import logsumexp
from scores import kinked

import bssm_jax as bssm

pytestmark = pytest.mark.slow


def each(solve, *columns):
    """The results for the rows of these arrays."""
    return jax.lax.map(lambda row: solve(*row), tuple(map(jnp.asarray, columns)))


def test_entropy_leaves_a_vertex_of_the_simplex():
    """The long gradient step in `rays.py`."""
    rng = np.random.default_rng(0)
    costs, starts = 5 * rng.normal(size=(200, 5)), np.eye(5)[rng.integers(5, size=200)]

    def solve(c, x0):
        return bssm.minimize(
            lambda x: c @ x + jnp.sum(x * jnp.log(x + 1e-30)), None, x0, constraints=bssm.Simplex()
        )

    runs = each(solve, costs, starts)
    assert runs.success.mean() > 0.95
    assert_allclose(runs.fun[runs.success], -logsumexp(-costs, axis=1)[runs.success], atol=1e-3)


def test_a_hidden_kink_beside_a_large_constant_is_no_success():
    """`examine.py` does not take a gradient for noise if the probes have crossed a kink."""

    @jax.custom_jvp
    def hidden_abs(x):
        return jnp.where(x > 0, x, -x) * 1

    hidden_abs.defjvp(lambda x, dx: (hidden_abs(*x), jnp.sign(*x) * dx[0]))
    rng = np.random.default_rng(0)
    As, bs = rng.normal(size=(100, 12, 3)), rng.normal(size=(100, 12))
    constants = 10 ** rng.uniform(0, 4, 100)

    def solve(A, b, c):
        return bssm.minimize(lambda x: jnp.sum(hidden_abs(A @ x - b)) + c, None, jnp.ones(3))

    runs = each(solve, As, bs, constants)
    errors = []
    for A, b, x in zip(As, bs, np.asarray(runs.x), strict=True):
        least = -linprog(-b, A_eq=A.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun
        errors.append(np.abs(A @ x - b).sum() - least)
    assert max(errors) > 5e-3
    assert (np.array(errors)[np.asarray(runs.success)] < 5e-3).all()


def test_the_multiplier_of_a_ball_far_from_the_origin():
    """The Newton correction of the multipliers in `kkt.py`."""
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(100, 5)) * 10 ** rng.uniform(0.3, 3, (100, 1))
    centres = 10 ** rng.uniform(0, 3, (100, 1)) * np.ones(5)

    def solve(offset, centre):
        ball = bssm.Nonlinear(lambda x: jnp.sum((x - centre) ** 2), upper=1)
        return bssm.minimize(
            lambda x: jnp.sum((x - centre - offset) ** 2), None, centre, constraints=ball
        )

    runs = each(solve, offsets, centres)
    assert runs.success.all()
    assert_allclose(np.ravel(runs.multipliers), np.linalg.norm(offsets, axis=1) - 1, rtol=1e-3)


def test_a_large_constant_does_not_blur_a_median(x64):
    """`model.py` judges the gap beside the terms of the kinks, and not only beside φ."""
    points = np.random.default_rng(0).normal(size=(21, 3))
    result = bssm.minimize(lambda x: jnp.sum(jnp.abs(x - points)) + 1e7, None, np.ones(3))
    assert result.success
    assert_allclose(result.x, np.median(points, axis=0), atol=1e-5)


def test_a_start_where_the_slopes_of_the_kinks_cancel():
    """The kinks count in the size of φ in `units.py`, or the first penalty is far too soft."""
    samples = np.random.default_rng(0).normal(size=(60, 20, 3))

    def solve(points, x0):
        above = bssm.Nonlinear(jnp.sum, lower=3)
        return bssm.minimize(lambda x: jnp.sum(jnp.abs(x - points)), None, x0, constraints=above)

    runs = each(solve, samples, np.median(samples, axis=1))
    assert runs.success.all()
    assert runs.nfev.mean() < 300


def test_smoothing_does_not_carry_a_run_far_along_a_valley(x64):
    """`has_drifted` in `multipliers.py`. Smoothing tilts the half axis on which φ is 0."""

    def g(x):
        return jnp.sum(jnp.abs(x)) + jax.nn.relu(1 - x[0] - x[1])

    starts = 3 * np.random.default_rng(0).normal(size=(200, 4))[100:]
    runs = each(lambda x0: bssm.minimize(g, bssm.norm, x0), starts)
    assert runs.success.all()
    assert np.abs(runs.x).max() < 1e3


def test_rows_that_are_alike_share_a_penalty(x64):
    """The pooling of sizes in `units.py`. With a penalty each, this takes far longer."""
    rng = np.random.default_rng(0)
    cost, margins = rng.uniform(size=(316, 316)), rng.uniform(0.5, 1.5, (2, 316))
    margins *= cost.size / 10 / margins.sum(axis=1, keepdims=True)
    sums = bssm.Nonlinear(lambda x: jnp.stack([x.sum(axis=1), x.sum(axis=0)]), margins, margins)
    result = bssm.minimize(
        lambda x: jnp.sum(cost * x + x**2 / 2), None, 0 * cost, constraints=[bssm.Box(0), sums]
    )
    assert result.success
    assert result.nfev < 350


def test_kinks_that_are_never_smoothed_cost_no_finer_steps():
    """`Task.refinement`. optax writes Huber's loss with `abs` and `minimum`, and it is smooth."""
    rng = np.random.default_rng(0)
    As = rng.normal(size=(10, 200, 10))
    bs = As @ rng.normal(size=10) + rng.laplace(size=(10, 200))

    def without_kinks(r):
        return jnp.where(r**2 < 1, r**2 / 2, jnp.copysign(1, r) * r - 0.5)

    def evaluations(loss):
        def solve(A, b):
            return bssm.minimize(lambda x: jnp.sum(loss(A @ x - b)), None, jnp.zeros(10))

        runs = each(solve, As, bs)
        assert runs.success.all()
        return runs.nfev.mean()

    assert evaluations(optax.huber_loss) < 1.15 * evaluations(without_kinks)


def test_a_run_that_jams_at_the_tip_of_a_hidden_norm_is_no_success(x64):
    """The promise of the Newton step in `examine.py`. The root of a quadratic form is not seen."""
    first, second = np.triu_indices(6, 1)
    metric = np.array([[2.0, 1], [1, 2]])
    root, sites = np.linalg.cholesky(metric), np.random.default_rng(0).normal(size=(20, 6, 2))

    def g(x, sites):
        d = x[first] - x[second]
        return jnp.sum((x - sites) ** 2) / 2 + jnp.sum(jnp.sqrt(jnp.sum(d @ metric * d, 1))) / 5

    def least(sites):
        def convex(x):
            lengths = cp.norm((x[first] - x[second]) @ root, axis=1)
            return cp.sum_squares(x - sites) / 2 + cp.sum(lengths) / 5

        return kinked.clarabel((6, 2), convex)

    runs = each(lambda sites: bssm.minimize(g, None, sites, (sites,)), sites)
    errors = np.asarray(runs.fun) / [least(s) for s in sites] - 1
    assert errors.max() > 1e-5
    assert (errors[np.asarray(runs.success)] < 1e-6).all()


@pytest.mark.parametrize("side", [64, 128])
def test_a_large_image_is_finished(x64, side):
    """The patience in `multipliers.py`, without which the last descent is too stiff to end."""
    assert kinked.judge("image", kinked.image(side)).right


def test_every_run_to_a_vertex_succeeds(x64, data):
    """`examine.py` counts only what a Newton step could gain within its face."""
    (case,) = (c for c in data.polyhedral("qp") if c.name == "ex2_1_3")
    problem = bssm.problems.quadratic(case.Q, case.q, case.constraints)
    many = problem.multistart(jax.random.key(0), 256)
    assert many.runs.success.all()
    assert_allclose(many.best.fun + case.constant, case.optimum)


def test_a_cost_that_falls_for_ever_beside_an_active_row_is_unbounded():
    """The direction of recession in `recession.py`."""
    rng = np.random.default_rng(0)
    costs, starts = rng.uniform(0.1, 10, (20, 4)), rng.normal(size=(20, 4))

    def solve(c, x0):
        ball = bssm.Nonlinear(lambda x: x[:3] @ x[:3], upper=1)
        return bssm.minimize(lambda x: c @ x, None, x0, constraints=ball)

    assert (each(solve, costs, starts).status == bssm.Status.UNBOUNDED).all()


def test_many_rows_that_do_not_interact_take_few_steps():
    """`equilibrate` takes back a round that followed chance. Without that, this takes 2,400."""
    targets = np.random.default_rng(0).normal(size=(30_000, 2))

    def g(x):
        return jnp.sum((x - targets) ** 2)

    outside = bssm.Nonlinear(lambda x: jnp.sum(x**2, 1), lower=1)
    result = bssm.minimize(g, None, 1.5 * targets, constraints=outside, max_steps=1000)
    depths = np.maximum(1 - np.linalg.norm(targets, axis=1), 0)
    assert result.success
    assert_allclose(result.fun, depths @ depths, rtol=1e-4)
