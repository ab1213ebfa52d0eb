"""The ready-made problems on awkward data: far rows, idle models, zero weights and sparsity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.neighbors import kneighbors_graph

import bssm_jax as bssm
from bssm_jax import problems

KEY = jax.random.key(0)
PAIRS = np.array([0.0, 1, 10, 11])  # two clusters, whose squares sum to 1
slow = pytest.mark.slow


def pairs_and(far, dim):
    """Each row 12 times, for the shape of the property test below, whose program this shares."""
    points = np.full((5, dim), far)
    points[:4] = PAIRS[:, None] * np.eye(dim)[0]
    return np.tile(points, (12, 1))


@pytest.mark.parametrize("dim", [7, pytest.param(1, marks=slow), pytest.param(40, marks=slow)])
def test_a_far_row_leaves_the_other_clusters_alone(dim):
    for far in (1e5, -9999.0, 1e9, 1e15):
        points = pairs_and(far, dim)
        problem = problems.clustering(points, 3)
        result = problem.minimize(points[[0, 1, 4]])
        assert result.success
        assert_allclose(result.fun, 12, rtol=1e-6)
        assert_array_equal(problem.labels(result.x), [0, 0, 1, 1, 2] * 12)


def test_an_idle_centre_is_put_to_work():
    points = pairs_and(1e5, 7)
    result = problems.clustering(points, 3).minimize([points[1], -points[4], points[4]])
    assert result.success
    assert_allclose(result.fun, 12, rtol=1e-6)


def test_a_mean_between_two_floats_ends_the_run():
    points = pairs_and(0, 7) + 2.0**23  # where float32 has only integers
    points[4::5] += 1000
    result = problems.clustering(points, 3).minimize(points[[0, 2, 4]])
    assert result.success and result.nit < 5 and result.fun == 24


def test_a_row_of_weight_zero_does_not_count():
    for far in (1e20, -3e38):
        points = pairs_and(far, 7)
        result = problems.clustering(points, 3, [1, 1, 1, 1, 0] * 12).minimize(points[:3])
        assert result.success
        assert_allclose(result.fun, 6, rtol=1e-6)


@slow
@pytest.mark.parametrize("dim", [1, 7])
def test_a_row_of_weight_zero_is_not_a_seed(dtype, dim):
    problem = problems.clustering(pairs_and(1e20, dim), 2, [1, 1, 1, 1, 0] * 12)
    runs = problem.multistart(KEY, 8, rounds=2).runs
    assert runs.success.all()
    assert_allclose(runs.fun, 12, rtol=1e-6)


@slow
def test_a_site_or_a_pair_of_weight_zero_does_not_count(dtype, tol):
    sites = [[0, 0], [2, 0], [0, 2], [2, 2], [1e20, 1e30]]
    for squared, least in ((False, 32**0.5), (True, 8)):
        result = problems.fermat_weber(sites, [1, 1, 1, 1, 0], squared).minimize()
        assert result.success
        assert_allclose([*result.x, result.fun], [1, 1, least], rtol=tol)
    for code in (1e30, np.inf, -1):
        result = problems.mds([3, 4, code, 5, 4, 3], weights=[1, 1, 0, 1, 1, 1]).minimize()
        assert result.success and result.fun < tol**2


@slow
@pytest.mark.parametrize("count", [5_000, 50_000])
def test_an_outlier_does_not_loosen_the_tolerance(dtype, count):
    points = np.append(np.linspace(0, 1, count), 1e5)[:, None]
    runs = problems.clustering(points, 4).multistart(KEY, 8).runs
    assert runs.success.all()
    assert_allclose(runs.fun, count / 108, rtol=1e-3)  # three cells, each of variance (1/3)²/12


@slow
def test_beside_a_far_centre_the_others_reach_their_means():
    points = np.random.default_rng(0).random((2001, 2)).astype(np.float32).astype(float)
    for far in (1e5, 1e7):
        points[-1] = far
        runs = jax.device_get(problems.clustering(points, 8).multistart(KEY, 32).runs)
        assert runs.success.all()
        for x in runs.x:
            labels = cdist(points, x).argmin(1)
            assert_allclose(x, [points[labels == j].mean(0) for j in range(8)], atol=1e-5)


@slow
def test_idle_models_in_every_kind_of_partition(dtype, tol):
    problem, x0 = problems.clustering(PAIRS[:, None], 2), np.array([[5.0], [100.0]])
    for solve in (problem.minimize, jax.jit(problem.minimize)):
        assert_allclose(solve(x0).fun, 1, rtol=tol)
    result = problem.minimize(x0, history=True, max_steps=20)
    assert np.all(np.diff(result.history.fun[: result.nit + 1]) <= 0)
    assert result.history.fun[result.nit] == result.fun

    t = np.linspace(1, 2, 20)
    problem = problems.clusterwise_regression(np.tile(t, 2)[:, None], np.append(t, 3 * t), 2)
    assert problem.minimize([[2.0, 0.0], [0.0, 1e3]]).fun < tol

    problem = problems.network([[0], [1], [2], [20], [21], [22], [23], [24]], 2)
    assert problem.tree(problem.minimize([[22.0], [500.0], [22.0]]).x).cost == 29


@slow
def test_the_derivative_passes_through_a_moved_centre(x64):
    def value(points):
        return problems.clustering(points, 2).minimize([[5.0], [100.0]]).fun

    for gradient in (jax.grad(value), jax.jit(jax.grad(value))):
        assert_allclose(gradient(PAIRS[:, None]).ravel(), [-1, 1, -1, 1], rtol=1e-8)


def test_the_diagonal_of_sammons_weights_is_ignored():
    points, x = np.random.default_rng(0).normal(size=(2, 6, 2))
    delta = pdist(points)
    with np.errstate(divide="ignore"):
        problem = problems.mds(squareform(delta), 2, 1 / squareform(delta))
    assert_allclose(problem.value(x), np.sum((pdist(x) - delta) ** 2 / delta), rtol=1e-5)


@slow
@pytest.mark.parametrize(
    ("problem", "x0"),
    [
        (lambda: problems.mds(1 - np.tile(np.eye(3), (4, 4))), [[0.0, 0], [1, 0], [2, 0]] * 4),
        (lambda: problems.mds([1, 1, 1]), [[0.0, 0], [1, 0], [2, 0]]),
        (lambda: problems.mds([1, 1, 1]), np.zeros((3, 2))),
        (
            lambda: problems.source_localization([[0, 0], [5, 0], [10, 0]], np.hypot([3, 2, 7], 4)),
            [5.0, 0],
        ),
    ],
    ids=["collinear copies", "collinear points", "coincident points", "collinear sensors"],
)
def test_a_saddle_is_no_success(problem, x0):
    result = problem().minimize(x0)
    assert result.success and result.fun < 1e-9


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.dia_array,
        pytest.param(sparse.BCOO.fromdense, marks=slow),
        pytest.param(lambda Q: sparse.BCOO.fromdense(Q, nse=40), marks=slow, id="padded"),
        pytest.param(lambda Q: sparse.BCOO.fromdense(Q, n_batch=1), marks=slow, id="batched"),
        pytest.param(sparse.BCSR.fromdense, marks=slow),
        pytest.param(sparse.CSR.fromdense, marks=slow),
        pytest.param(sparse.CSC.fromdense, marks=slow),
        pytest.param(sparse.COO.fromdense, marks=slow),
    ],
)
def test_a_sparse_matrix_means_what_the_dense_one_does(convert):
    Q, (q, x) = np.triu(np.arange(-7.0, 18).reshape(5, 5)), np.arange(10.0).reshape(2, 5)
    problem = problems.quadratic(convert(Q), q)
    assert_allclose(problem.value(x), x @ Q @ x / 2 + q @ x, rtol=1e-6)


@pytest.mark.parametrize("convert", [scipy.sparse.coo_array, sparse.BCOO.from_scipy_sparse])
def test_a_pair_that_a_sparse_graph_lacks_is_missing(convert):
    """One pair is stored on both sides, one on one side, and one as a distance of 0."""
    graph = scipy.sparse.csr_array(([3.0, 3, 4, 0], ([0, 1, 2, 2], [1, 0, 1, 3])), (4, 4))
    problem = problems.mds(convert(graph), dim=1)
    assert problem.value([[0.0], [1], [8], [9]]) == (1 - 3) ** 2 + (7 - 4) ** 2 + 1


@slow
def test_mds_of_a_neighbour_graph(dtype):
    points = np.random.default_rng(0).random((60, 2))
    problem = problems.mds(kneighbors_graph(points, 12, mode="distance"))
    result = problem.minimize()
    assert result.success
    assert_allclose(problem.distances(result.x), cdist(points, points), atol=1e-3)


@slow
def test_a_sparse_matrix_stays_sparse(dtype, tol):
    n = 200_000
    Q = scipy.sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (n, n))
    solution = np.sin(np.arange(n))
    result = problems.quadratic(Q, -(Q @ solution)).minimize()
    assert result.success
    assert_allclose(result.x, solution, atol=10 * tol)


@slow
def test_differentiable_in_a_sparse_matrix(x64):
    def value(diagonal):
        Q = sparse.BCOO((diagonal, jnp.arange(3)[:, None] * jnp.ones((1, 2), int)), shape=(3, 3))
        return problems.quadratic(Q, jnp.ones(3)).minimize(jnp.zeros(3)).fun

    diagonal = np.array([1.0, 2, 4])
    assert_allclose(jax.grad(value)(diagonal), 0.5 / diagonal**2, rtol=1e-8)


@pytest.mark.parametrize(
    ("pattern", "make"),
    [
        (
            "`Q` has nan in row 1",
            lambda: problems.quadratic(scipy.sparse.diags([1, np.nan]), [0, 0]),
        ),
        ("`Q` must be square", lambda: problems.quadratic(scipy.sparse.eye(2, 3), [0, 0])),
        (
            "`weights` has inf in row 0, column 1",
            lambda: problems.mds([0, 1, 1], 2, [np.inf, 1, 1]),
        ),
        ("must be positive", lambda: problems.clustering([[0], [1]], 1, [0, 0])),
        ("too large for float32", lambda: problems.clustering([[0], [1e300]], 1)),
        ("`sampler`", lambda: bssm.Problem(jnp.sum, None).minimize()),
    ],
)
def test_what_cannot_be_meant_is_refused(pattern, make):
    with pytest.raises(ValueError, match=pattern):
        make()


def awkward(seed, rows, columns):
    """float32 data, with outliers, duplicates, a constant column and an offset in every mixture."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(rows, columns)) + 4 * rng.normal(size=(3, columns))[np.arange(rows) % 3]
    if seed & 1:
        data[rng.integers(rows, size=rows // 3)] = data[0]
    if seed & 2:
        data[:, -1] = 7
    if seed & 4:
        data += 10.0 ** rng.integers(3, 6)
    if seed & 8:
        data[-1, : rng.integers(1, columns + 1)] = rng.choice([-9999, 99999, 1e7])
    return data.astype(np.float32).astype(float)


def solved(problem):
    result = problem.minimize(problem.sample(KEY, 1)[0])
    assert result.success and result.x.dtype == np.float32
    return np.asarray(result.x, float), float(result.fun)


def assert_least(costs, labels, atol=0.0):
    assert_allclose(costs[np.arange(len(costs)), labels], costs.min(1), rtol=1e-6, atol=atol)


def assert_sum_of_squares(fun, residuals, sizes):
    """Each residual may bear the rounding of a number of its size in `sizes`."""
    rounding = 2 * np.finfo(np.float32).eps * sizes
    slack = np.sum(rounding * (2 * np.abs(residuals) + rounding))
    assert_allclose(fun, np.sum(residuals**2), rtol=1e-5, atol=slack)


SEEDS = range(32)


@pytest.mark.parametrize("columns", [pytest.param(2, marks=slow), 7])
def test_clustering_tells_the_truth(columns):
    for seed in SEEDS:
        points = awkward(seed, 60, columns)
        problem = problems.clustering(points, 3)
        x, fun = solved(problem)
        squares = cdist(points, x, "sqeuclidean")
        assert_allclose(fun, squares.min(1).sum(), rtol=1e-5)
        assert_least(squares, problem.labels(x))
        for j in set(labels := squares.argmin(1)):
            assert_allclose(x[j], points[labels == j].mean(0), rtol=3e-7, atol=1e-4)


@slow
def test_regression_tells_the_truth():
    for seed in SEEDS:
        data = awkward(seed, 60, 4)
        X, y = data[:, 1:], data[:, 0]
        problem = problems.clusterwise_regression(X, y, 2)
        x, fun = solved(problem)
        X, y = X - np.asarray(problem.centre), y - float(problem.level)
        residuals = X @ x[:, :-1].T + x[:, -1] - y[:, None]
        own = np.arange(60), np.asarray(problem.labels(x))
        sizes = (np.abs(X) @ np.abs(x[:, :-1]).T + np.abs(x[:, -1]) + np.abs(y[:, None]))[own]
        assert_sum_of_squares(fun, np.abs(residuals).min(1), sizes)
        assert np.all(np.abs(residuals[own]) <= np.abs(residuals).min(1) + 3e-7 * sizes)


@slow
@pytest.mark.parametrize(("metric", "name"), [("l2", "euclidean"), ("l1", "cityblock")])
def test_a_network_tells_the_truth(metric, name):
    for seed in SEEDS:
        nodes = awkward(seed, 30, 3)
        problem = problems.network(nodes, 3, metric)
        x, fun = solved(problem)
        exact = cdist(nodes, x[:-1], name).min(1).sum() + cdist(x[:-1], x[-1:], name).sum()
        rounding = 33 * (3 if metric == "l1" else 1) * float(problem.args[1]) / 2
        assert exact * (1 - 1e-6) <= fun <= exact * (1 + 1e-6) + rounding


def test_mds_tells_the_truth():
    for seed in SEEDS:
        delta = pdist(awkward(seed, 12, 4)).astype(np.float32).astype(float)
        x, fun = solved(problems.mds(delta))
        assert_sum_of_squares(fun, pdist(x) - delta, delta / 1000)


@pytest.mark.parametrize("power", [1, pytest.param(2, marks=slow)])
def test_fermat_weber_tells_the_truth(power):
    for seed in SEEDS:
        sites = awkward(seed, 20, 3)
        x, fun = solved(problems.fermat_weber(sites, squared=power == 2))
        assert_allclose(fun, np.sum(cdist([x], sites) ** power), rtol=1e-5)
        least = scipy.optimize.minimize(
            lambda z, a=sites - x: np.sum(cdist([z], a) ** power), 0 * x
        )
        assert fun <= least.fun * (1 + 1e-4)


@slow
def test_localization_tells_the_truth():
    for seed in SEEDS:
        source, *sensors = awkward(seed, 9, 3)[[1, 0, *range(2, 9)]]
        noise = np.random.default_rng(seed).normal(size=8) / 10
        ranges = (cdist([source], sensors)[0] + noise).astype(np.float32).astype(float)
        x, fun = solved(problems.source_localization(sensors, ranges))
        assert_sum_of_squares(fun, cdist([x], sensors)[0] - ranges, np.abs(ranges) / 1000)


def test_masked_data_are_refused():
    points = np.ma.masked_equal([[0.0, 1], [9999, 2], [3, 4]], 9999)
    column, whole = points[:, 0], np.ones((3, 2))
    for make in (
        lambda: problems.clustering(points, 2),
        lambda: problems.clustering(whole, 2, column),
        lambda: problems.clusterwise_regression(whole, column, 2),
        lambda: problems.fermat_weber(points),
        lambda: problems.mds(column),
        lambda: problems.network(points, 2),
        lambda: problems.quadratic(np.eye(3), column),
        lambda: problems.source_localization(whole, column),
        lambda: problems.sparse_regression(points, whole[:, 0], 0.1),
        lambda: problems.sparse_regression(whole, column, 0.1),
    ):
        with pytest.raises((TypeError, ValueError), match="mask"):
            make()
