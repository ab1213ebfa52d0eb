"""The ready-made problems."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist, squareform

import bssm_jax as bssm
from bssm_jax import problems

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
POINTS, WIDE = RNG.normal(size=(30, 2)), RNG.normal(size=(30, 9))
WEIGHTS, RANGES = RNG.uniform(0, 2, 30), RNG.uniform(1, 3, 30)
DELTA, BOX = pdist(WIDE[:7]), bssm.Box([3, 3], [4, 5])


def regression_value(x):
    errors = (WIDE - WIDE.mean(0)) @ x[:, :-1].T + x[:, -1] + RANGES.mean() - RANGES[:, None]
    return np.sum(np.min(errors**2, axis=1))


def fermat_weber_value(x, power):
    distances = np.append(cdist([x], POINTS[:2]), np.linalg.norm(x - x.clip([3, 3], [4, 5])))
    return [1, 3, 2] @ distances**power


# A maker and an independent formula for each.
CASES = {
    "clustering": (
        lambda: problems.clustering(POINTS, 3, WEIGHTS),
        lambda x: WEIGHTS @ cdist(POINTS, x).min(1) ** 2,
    ),
    "clustering-wide": (
        lambda: problems.clustering(WIDE, 3),
        lambda x: np.sum(cdist(WIDE, x).min(1) ** 2),
    ),
    "mds": (
        lambda: problems.mds(DELTA, weights=WEIGHTS[:21]),
        lambda x: WEIGHTS[:21] @ (pdist(x) - DELTA) ** 2,
    ),
    "fermat-weber": (
        lambda: problems.fermat_weber([POINTS[0], BOX, POINTS[1]], [1, 2, 3]),
        lambda x: fermat_weber_value(x, 1),
    ),
    "squared": (
        lambda: problems.fermat_weber([POINTS[0], BOX, POINTS[1]], [1, 2, 3], True),
        lambda x: fermat_weber_value(x, 2),
    ),
    "localization": (
        lambda: problems.source_localization(POINTS, RANGES),
        lambda x: np.sum((RANGES - cdist([x], POINTS)) ** 2),
    ),
    "regression": (lambda: problems.clusterwise_regression(WIDE, RANGES, 2), regression_value),
    "network": (lambda: problems.network(POINTS, 3), None),
    "network-l1": (lambda: problems.network(POINTS, 3, "l1"), None),
    "quadratic": (
        lambda: problems.quadratic(WIDE[:9], WIDE[9], bssm.Box(0, 1)),
        lambda x: x @ WIDE[:9] @ x / 2 + WIDE[9] @ x,
    ),
    "ex1": (lambda: problems.ex1(5), lambda x: x @ x + x.sum() - abs(x).sum()),
    "ex2": (lambda: problems.ex2(5), lambda x: x @ x - abs(np.diff(x)).sum()),
    "ridges": (
        problems.ridges,
        lambda x: (
            np.log(0.2 * np.exp(x[0]) + np.exp(x[1])) + x @ x - abs(x).sum() - abs(x[0] - x[1])
        ),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_direct_value_is_g_minus_h(x64, name):
    make, formula = CASES[name]
    problem = make()
    x = np.asarray(problem.sample(KEY, 1)[0]) + 0.123

    def split(x):
        return problem.g(x, *problem.args) - problem.h(x, *problem.args)

    direct, expected = (jax.jit(jax.value_and_grad(f))(x) for f in (problem.value, split))
    assert_allclose(direct[0], expected[0], rtol=1e-10)
    assert_allclose(direct[1], expected[1], atol=1e-10)
    if formula:
        assert_allclose(direct[0], formula(x), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_check_raises_no_false_alarm(dtype, name):
    problem = CASES[name][0]()
    for x in problem.sample(KEY, 5):
        report = bssm.check(problem.g, problem.h, x, problem.args, key=KEY)
        assert report.ok, report


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "data"),
    [
        (lambda points: problems.clustering(points, 3), POINTS),
        (lambda weights: problems.clustering(WIDE, 3, weights), WEIGHTS),
        (lambda delta: problems.mds(delta, weights=delta), DELTA),
        (problems.fermat_weber, POINTS),
        (lambda ranges: problems.source_localization(POINTS, ranges), RANGES),
        (lambda X: problems.clusterwise_regression(X, RANGES, 2), POINTS),
        (lambda nodes: problems.network(nodes, 2), POINTS),
    ],
    ids=["points", "weights", "mds", "fermat-weber", "localization", "regression", "network"],
)
def test_differentiable_in_the_data(x64, make, data):
    x0 = make(data).sample(KEY, 1)[0]

    @jax.jit
    @jax.value_and_grad
    def solve(data, x0):
        result = make(data).minimize(x0, rtol=1e-13)
        return result.fun + jnp.sum((result.x[0] - result.x[1]) ** 2)

    x0, step = make(data).minimize(x0).x, 1e-6 * np.random.default_rng(1).normal(size=data.shape)
    numeric = (solve(data + step, x0)[0] - solve(data - step, x0)[0]) / 2
    assert_allclose(np.sum(solve(data, x0)[1] * step), numeric, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 9])
def test_clustering_far_from_the_origin(dim):
    """Enough points to be sampled for seeding and cut into blocks, in float32."""
    rng = np.random.default_rng(0)
    truth = rng.integers(4, size=20_001)
    points = (
        1e5 + 20 * rng.normal(size=(4, dim))[truth] + rng.normal(size=(20_001, dim)) / 2
    ).astype("f4")
    problem = problems.clustering(pd.DataFrame(points), 4)
    best = problem.multistart(KEY, 4).best
    groups = [points[truth == j].astype(float) for j in range(4)]
    assert best.success and len(set(zip(problem.labels(best.x).tolist(), truth, strict=True))) == 4
    assert_allclose(best.fun, sum(len(g) * g.var(0).sum() for g in groups), rtol=1e-3)


@pytest.mark.slow
def test_clustering_with_more_centres_than_distinct_points(dtype):
    problem = problems.clustering([[0, 0]] * 3 + [[1, 5]] * 2, 4)
    many = problem.multistart(KEY, 4, rounds=2)
    assert many.runs.success.all() and many.best.fun == 0
    assert_allclose(many.best.x[problem.labels(many.best.x, [[2, 6]])], [[1, 5]])


@pytest.mark.slow
def test_published_values(data, dtype):
    """`benchmarks/specialists.py` has them all."""
    best = problems.clustering(data.points("u1060"), 30).multistart(KEY, 8, rounds=100).best
    assert best.fun <= 0.48125e9 * 1.002
    problem = problems.mds(data.dissimilarities("gruijter"))
    assert_allclose(
        problem.stress(problem.multistart(KEY, 8, rounds=100).best.x), 0.0444297, atol=1e-7
    )


@pytest.mark.slow
def test_mds_fills_in_what_is_missing(dtype, tol):
    full = squareform(pdist(POINTS[:8]))
    holed = full.copy()
    holed[0, 5] = holed[5, 0] = holed[2, 2] = np.nan
    problem = problems.mds(holed)
    assert_allclose(problem.distances(problem.multistart(KEY, 16).best.x), full, atol=10 * tol)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1.42, 3.0])
def test_fermat_weber_at_a_site(dtype, weight):
    """The other two sites pull with √2."""
    problem = problems.fermat_weber([[5, 5], [6, 5], [5, 7]], [weight, 1, 1])
    runs = problem.multistart(KEY, 32).runs
    assert runs.success.all() and (runs.x == 5).all()
    assert_allclose(runs.fun, 3, rtol=1e-6)


@pytest.mark.slow
def test_fermat_weber_on_the_boundary_of_a_set(dtype):
    ball = bssm.ConvexSet(lambda x: x / jnp.maximum(1, bssm.norm(x)))
    best = problems.fermat_weber([ball, [3, 4], [4, 3]], [5, 1, 1]).multistart(KEY, 4).best
    assert best.success
    assert_allclose(best.x, 0.5**0.5, atol=1e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.slow
def test_ten_thousand_sources_under_one_vmap(dtype, tol):
    sensors, sources = 3 * POINTS[:6], np.random.default_rng(0).uniform(-1, 1, (10_000, 2))

    def locate(ranges):
        return problems.source_localization(sensors, ranges).multistart(KEY, 8).best

    best = jax.jit(jax.vmap(locate))(cdist(sources, sensors))
    assert best.success.all() and np.mean(np.abs(best.x - sources).max(1) < tol) > 0.99


def test_localization_agrees_with_least_squares(dtype):
    problem = problems.source_localization(POINTS, RANGES)
    best = problem.multistart(KEY, 32).best
    fit = scipy.optimize.least_squares(
        lambda x: RANGES - cdist([x], POINTS)[0], np.asarray(best.x, float), ftol=1e-14
    )
    assert_allclose(problem.residuals(best.x), fit.fun, atol=1e-4)


@pytest.mark.slow
def test_regression_far_from_the_origin(dtype):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(200, 2)) * [10, 1000] + 1e5).astype(dtype)
    slopes, truth = np.array([[1, 0.01], [-2, 0.03]]), rng.integers(2, size=200)
    y = np.sum((X - 1e5) * slopes[truth], axis=1) + 50 * truth
    problem = problems.clusterwise_regression(X, y, 2)
    best = problem.multistart(KEY, 8, rounds=3).best
    got, intercepts = problem.coefficients(best.x)
    order = np.argsort(-got[:, 0])
    assert best.success and np.mean(order[truth] == problem.labels(best.x)) == 1
    assert_allclose(got[order], slopes, rtol=1e-3)
    assert_allclose(intercepts[order], [0, 50] - 1e5 * slopes.sum(1), rtol=1e-3)
    assert_allclose(problem.fitted(best.x), y, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("metric", "name"), [("l2", "euclidean"), ("l1", "cityblock")])
def test_networks_against_brute_force(dtype, metric, name):
    for seed in range(10):
        nodes = np.random.default_rng(seed).uniform(0, 10, (12, 2))
        D = cdist(nodes, nodes, name)
        least = min(
            D[list(c)].min(0).sum() + D[list(c)].sum(0).min()
            for c in itertools.combinations(range(12), 3)
        )
        problem = problems.network(nodes, 3, metric)
        tree = jax.device_get(problem.tree(problem.multistart(KEY, 64).runs.x))
        assert len(set(tree.centres)) == 3 and set(tree.parents) <= set(tree.centres)
        assert_allclose(D[range(12), tree.parents].sum() + D[tree.root, tree.centres].sum(), least)
        assert_allclose(tree.cost, least, rtol=1e-5)


@pytest.mark.parametrize(
    ("pattern", "make"),
    [
        ("`points` has nan in row 1", lambda: problems.clustering([[0, 0], [np.nan, 1]], 1)),
        ("`k` is 3", lambda: problems.clustering([[0, 0], [1, 1]], 3)),
        ("`weights` has -2 in row 1", lambda: problems.clustering([[0], [1]], 1, [1, -2])),
        ("`weights` has shape", lambda: problems.clustering([[0], [1]], 1, [1])),
        ("`points` must be", lambda: problems.clustering([0, 1], 1)),
        ("`x0` has shape", lambda: problems.clustering(POINTS, 3).minimize(POINTS[:2])),
        ("`dissimilarities` has 1 in row 0, column 1", lambda: problems.mds([[0, 1], [2, 0]])),
        ("`dissimilarities` has -1", lambda: problems.mds([1, -1, 1])),
        ("`dissimilarities` has shape", lambda: problems.mds([1, 2])),
        ("`dim`", lambda: problems.fermat_weber([bssm.Simplex()])),
        ("`y` has shape", lambda: problems.clusterwise_regression(POINTS, [1], 2)),
        ("`metric`", lambda: problems.network(POINTS, 2, "l3")),
        ("`Q` must be square", lambda: problems.quadratic(POINTS, RANGES)),
        ("`sampler`", lambda: bssm.Problem(jnp.sum, None).sample(KEY, 2)),
    ],
)
def test_bad_data_is_refused(pattern, make):
    with pytest.raises(ValueError, match=pattern):
        make()
