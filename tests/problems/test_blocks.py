"""Passes in blocks: the same answer on every platform, from a program that suits each."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist, squareform

from bssm_jax import problems
from bssm_jax._schedules.blocks import Blocks, by_platform
from bssm_jax._schedules.footprint import Footprint
from bssm_jax.problems._clustering import problem as _clustering
from bssm_jax.problems._mds import problem as _mds

# Small enough to cut 101 rows into uneven blocks.
BLOCKS = pytest.mark.parametrize("blocks", [Blocks(True, 160), Blocks(False, 160)], ids=str)


@BLOCKS
@pytest.mark.parametrize("dim", [2, 9])
def test_clustering_in_blocks(x64, blocks, dim):
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(101, dim)), rng.random(101)
    centres = points[:5] / 2
    centres[1] = centres[0] + 0.01
    points[:2] = centres[0] + 0.005 + np.array([[1e-10], [-1e-10]])  # ties, in float32
    totals = jax.jit(partial(_clustering._totals, blocks))
    squares, _, mass = totals(centres, points, weights, _clustering._ball(points))
    expected = cdist(points, centres, "sqeuclidean")
    assert_allclose(squares.sum(), weights @ expected.min(1), rtol=1e-12)
    assert_allclose(mass, np.bincount(expected.argmin(1), weights), rtol=1e-12)


@BLOCKS
def test_mds_in_blocks(x64, blocks):
    x, points = np.random.default_rng(0).normal(size=(2, 101, 2))
    delta, w = squareform(pdist(points)), 1 - np.eye(101)
    value, gradient = jax.jit(partial(_mds._in_blocks, blocks))(x, delta, w)
    assert_allclose(value, np.sum((pdist(x) - pdist(points)) ** 2), rtol=1e-12)
    pull = w * (1 - delta / (cdist(x, x) + np.eye(101)))
    assert_allclose(gradient, 2 * (pull.sum(1)[:, None] * x - pull @ x), atol=1e-10)


def lowered(make, shapes, platform, dtype=np.float32):
    def evaluate(x, data):
        return jax.value_and_grad(make(data).value)(x)

    traced = jax.jit(evaluate).trace(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))
    return traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize(
    ("make", "shapes"),
    [
        (partial(problems.clustering, k=100), [(100, 2), (10**6, 2)]),
        (problems.mds, [(2000, 2), (2000, 2000)]),
    ],
    ids=["clustering", "mds"],
)
def test_only_a_cpu_loops_over_small_blocks(make, shapes):
    assert "stablehlo.while" in lowered(make, shapes, "cpu")
    assert "stablehlo.while" not in lowered(make, shapes, "cuda")


def test_the_bits_of_a_float64_are_never_read(x64):
    text = lowered(partial(problems.clustering, k=5), [(5, 2), (100, 2)], "cpu", np.float64)
    assert "f64" in text and not re.search("bitcast_convert.*f64", text)


def test_a_footprint_counts_the_blocks_of_one_platform():
    def total(blocks, a):
        return blocks.sum(lambda block: jnp.sum(block**2), (a,), 1)

    jaxpr = jax.make_jaxpr(partial(by_platform, total))(jax.ShapeDtypeStruct((2**20,), "float32"))
    assert Footprint.of(jaxpr, "cpu").largest == 2**16
    assert Footprint.of(jaxpr, "gpu").largest == 2**20
