"""Data of nearly the same size share a program, and the padding does not show."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import bssm_jax as bssm
from bssm_jax import problems
from bssm_jax.problems._shared import padding

RNG = np.random.default_rng(0)
X = RNG.normal(size=(507, 12)) + 5 * RNG.normal(size=(3, 12))[np.arange(507) % 3]
Y = X[:, 0] * (np.arange(507) % 2) + X[:, 1] + RNG.normal(size=507) / 10
SPARSE = scipy.sparse.csr_array(X.clip(0))
MAKERS = {
    "dense": lambda m: problems.sparse_regression(X[:m], Y[:m], 0.1),
    "sparse": lambda m: problems.sparse_regression(SPARSE[:m], Y[:m], 0.1),
    "clustering": lambda m: problems.clustering(X[:m], 3),
    "clusterwise": lambda m: problems.clusterwise_regression(X[:m, :2], Y[:m], 2),
}


def test_padding_adds_an_eighth_at_most_or_a_few_entries():
    for width in 1, 7, 5000:
        for count in [*range(1, 3000), 10**6 + 1]:
            size = padding.size(count, width)
            assert 0 <= size - count <= max(count / 8, 1024 / width)
            assert padding.size(size, width) == size


@pytest.mark.slow
@pytest.mark.parametrize("name", MAKERS)
def test_a_few_more_rows_share_the_program_and_the_answer_is_that_without_padding(
    name, compilations, monkeypatch
):
    MAKERS[name](500).minimize()
    compilations.clear()
    results = [MAKERS[name](m).minimize() for m in (501, 503, 507)]
    # Only the centring of a design matrix, which keeps its shape, is compiled for each.
    assert len(compilations) == (3 if name == "clusterwise" else 0)
    monkeypatch.setattr(padding, "suits", lambda *data: False)
    plain = MAKERS[name](507).minimize()
    assert compilations and plain.success and results[-1].success
    assert_allclose(results[-1].fun, plain.fun, rtol=2e-5)
    # Runs that tie may number the same models differently.
    for a, b in zip(*(jax.tree.leaves(r.x) for r in (results[-1], plain)), strict=True):
        assert_allclose(np.sort(a, None), np.sort(b, None), atol=2e-3)


def test_what_the_user_sees_has_the_users_rows():
    clusters, lines = MAKERS["clustering"](501), MAKERS["clusterwise"](501)
    assert [a.shape for a in clusters.args + lines.args] == [(501, 12), (501,), (501, 3), (501,)]
    assert clusters.labels(X[:3]).shape == lines.fitted(X[:2, :3]).shape == (501,)
    assert_array_equal(clusters.labels(X[:3], X[:3]), [0, 1, 2])


def test_a_constraint_gets_the_users_rows():
    def rows(x, points, weights):
        raise LookupError(points.shape)

    with pytest.raises(LookupError, match="501, 12"):
        MAKERS["clustering"](501).minimize(X[:3], constraints=bssm.Nonlinear(rows, lower=0))
