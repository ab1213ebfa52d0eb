"""Every ready-made problem under JAX's commonly used switches."""

import contextlib
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import bssm_jax as bssm
from bssm_jax import problems

RNG = np.random.default_rng(0)
POINTS, WIDE = RNG.normal(size=(30, 2)).astype("f4"), RNG.normal(size=(30, 9)).astype("f4")
Y, SPARSE = WIDE[:, 0] - 2 * WIDE[:, 1], scipy.sparse.csr_array(WIDE.clip(0))
MANY = RNG.normal(size=(2100, 7)).astype("f4")  # so many that the seeding takes a sample

# The switches do not interfere with each other, so one compilation can test them all.
STRICT = [
    partial(jax.numpy_dtype_promotion, "strict"),
    partial(jax.numpy_rank_promotion, "raise"),
    partial(jax.debug_key_reuse, True),
]
OTHERS = [
    partial(jax.debug_nans, True),
    partial(jax.debug_infs, True),
    partial(jax.transfer_guard, "disallow"),
    partial(jax.default_matmul_precision, "bfloat16"),
    partial(jax.default_prng_impl, "rbg"),
]
CASES = {
    "circle_packing": lambda: problems.circle_packing(3),
    "clustering": lambda: problems.clustering(POINTS, 3),
    "clustering-many": lambda: problems.clustering(MANY, 3, np.arange(2100)),
    "clustering-float64": lambda: problems.clustering(WIDE.astype(float), 3),
    "clusterwise_regression": lambda: problems.clusterwise_regression(POINTS, Y, 2),
    "ex1": lambda: problems.ex1(3),
    "ex2": lambda: problems.ex2(3),
    "fermat_weber": lambda: problems.fermat_weber(POINTS),
    "fermat_weber-sets": lambda: problems.fermat_weber([bssm.Box(3, 4), *POINTS], squared=True),
    "mds": lambda: problems.mds(pdist(WIDE[:7]).astype("f4")),
    "network": lambda: problems.network(POINTS, 3),
    "quadratic": lambda: problems.quadratic(WIDE[:9], WIDE[9], bssm.Box(0, 1)),
    "quadratic-sparse": lambda: problems.quadratic(SPARSE[:9], WIDE[9], bssm.Box(0, 1)),
    "ridges": problems.ridges,
    "source_localization": lambda: problems.source_localization(POINTS, abs(Y)),
    "sparse_regression": lambda: problems.sparse_regression(WIDE, Y, 0.1),
    "sparse_regression-logistic": lambda: problems.sparse_regression(
        SPARSE, Y > 0, 0.1, loss="logistic", penalty="l1-l2", weights=np.arange(30)
    ),
}
# What each problem derives from an answer.
READERS = "labels", "coefficients", "fitted", "distances", "stress", "residuals", "tree"


@contextlib.contextmanager
def switched(switches):
    with contextlib.ExitStack() as stack:
        for switch in switches:
            stack.enter_context(switch())
        yield


def use(problem):
    best = problem.minimize()
    readings = [getattr(problem, name)(best.x) for name in READERS if hasattr(problem, name)]
    return best, problem.value(best.x), readings


def test_no_problem_is_left_out():
    assert {name.partition("-")[0] for name in CASES} == set(problems.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in CASES if "-" not in n and n not in ("ex1", "ex2")])
def test_under_all_the_switches(name):
    """The cases that are left out differ from one of these only in what they trace."""
    with switched(STRICT + OTHERS):
        best, value, _ = use(CASES[name]())
    assert best.success
    assert_allclose(value, best.fun, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_traced_under_the_strict_switches_with_x64_on(x64, name):
    with switched(STRICT):
        best, value, _ = jax.eval_shape(lambda: use(CASES[name]()))
    assert (best.fun.shape, best.fun.dtype) == ((), value.dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clustering", "sparse_regression"])
def test_the_solves_inside_a_recipe_leak_no_tracer(name):
    jax.clear_caches()  # A trace that is found in the cache is not checked.
    with jax.checking_leaks():
        best, value, _ = jax.eval_shape(lambda: use(CASES[name]()))
    assert best.fun.shape == value.shape == ()
