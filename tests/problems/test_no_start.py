"""`problem.minimize()` with no x0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist, squareform

import bssm_jax as bssm
from bssm_jax import problems

POINTS = np.random.default_rng(0).normal(size=(40, 2))
LINE = np.linspace(1, 2, 20)

# A maker and the least value for each.
CASES = {
    "clustering": (lambda: problems.clustering([[0], [1], [10], [11], [30]], 3), 1),
    "mds": (lambda: problems.mds(pdist(POINTS)), 0),
    "fermat-weber": (lambda: problems.fermat_weber([[0, 0], [2, 0], [0, 2], [2, 2]]), 32**0.5),
    "sets": (lambda: problems.fermat_weber([bssm.Box([0, 0], [1, 1]), [4, 5]], squared=True), 12.5),
    "localization": (lambda: problems.source_localization(POINTS, cdist([[3, 4]], POINTS)[0]), 0),
    "regression": (
        lambda: problems.clusterwise_regression(np.tile(LINE, 2)[:, None], np.r_[LINE, -LINE], 2),
        0,
    ),
    "quadratic": (lambda: problems.quadratic(-2 * np.eye(2), [0.5, 1.5], bssm.Box(0, 1)), -0.5),
    "ex1": (lambda: problems.ex1(10), -10),
    "ex2": (lambda: problems.ex2(10), -8.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_problem_finds_its_least_value_and_repeats_it(dtype, name):
    make, least = CASES[name]
    result = make().minimize()
    assert result.success
    assert_allclose(result.fun, least, rtol=1e-5, atol=1e-7)
    assert_array_equal(result.x, make().minimize().x)


@pytest.mark.slow
def test_a_network_needs_no_start():
    problem = problems.network([[0], [1], [2], [8], [9], [10]], 2)
    assert problem.tree(problem.minimize().x).cost == 12


@pytest.mark.slow
def test_a_problem_of_ones_own_uses_its_sampler():
    def sampler(key):
        return jax.random.normal(key)

    problem = bssm.Problem(lambda x: x**4, lambda x: 2 * x**2 + x, sampler=sampler)
    assert_allclose(problem.minimize(atol=1e-6).x, max(np.roots([4, 0, -4, -1]).real), rtol=1e-5)


@pytest.mark.slow
def test_mds_starts_from_classical_scaling(data, dtype):
    """De Leeuw gives the stress at which that start ends."""
    problem = problems.mds(data.dissimilarities("gruijter"))
    assert_allclose(problem.stress(problem.minimize().x), 0.0446034, atol=2e-7)


@pytest.mark.slow
def test_mds_starts_well_with_most_pairs_missing(dtype):
    full = squareform(pdist(POINTS))
    missing = squareform(np.random.default_rng(0).random(780) < 0.6)
    problem = problems.mds(np.where(missing, np.nan, full))
    assert_allclose(problem.distances(problem.minimize().x), full, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "k"), [("iris", 8), ("wine", 10), ("digits", 10)])
def test_clustering_is_as_good_as_kmeans(name, k):
    cluster, datasets = (pytest.importorskip(f"sklearn.{m}") for m in ("cluster", "datasets"))
    points = getattr(datasets, f"load_{name}")().data
    peer = cluster.KMeans(k, n_init=20, random_state=0).fit(points)
    assert problems.clustering(points, k).minimize().fun <= 1.01 * peer.inertia_


@pytest.mark.slow
def test_no_start_is_needed_under_jit_and_vmap():
    sets = jnp.array([[0.0, 1, 10, 11], [0, 2, 10, 14]])[..., None]
    values = jax.jit(jax.vmap(lambda points: problems.clustering(points, 2).minimize().fun))(sets)
    assert_allclose(values, [1, 10], rtol=1e-6)
