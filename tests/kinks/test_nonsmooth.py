"""DC problems with kinks in both parts, and the dense method for kinks that no rule knows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import convex_matrix, quadratic
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scores.nonsmooth import runs

import bssm_jax as bssm
from bssm_jax._objective.reading.operations import as_written

slow = pytest.mark.slow
NONSMOOTH = bssm.BSSM.nonsmooth()


@slow
@pytest.mark.parametrize("name", ["1", "3", "4, n = 10", "5, n = 10", "7"])
def test_the_standard_set(dtype, name):
    verdicts = list(runs(name, 16))
    assert any(v.right for v in verdicts)
    # Problem 7 has a critical point where the kinks of g and h meet, which is no minimum.
    assert all(name == "7" and abs(v.result.fun - 1) < 1e-2 for v in verdicts if v.false)


def deviations(x, A, b):
    """Its kinks are hidden from the solver."""
    return jnp.sum(as_written(jnp.abs)(A @ x - b))


@pytest.mark.parametrize(
    ("precision", "lower"),
    [("float32", None), *(pytest.param("float64", low, marks=slow) for low in (None, 0))],
)
def test_least_absolute_deviations_in_a_batch(precision, lower):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(20, 6)), rng.normal(size=20)
    rows, bounds = np.c_[A, np.eye(20), -np.eye(20)], [(lower, None)] * 6 + [(0, None)] * 40
    least = linprog(np.r_[np.zeros(6), np.ones(40)], A_eq=rows, b_eq=b, bounds=bounds).fun
    options = {"method": NONSMOOTH, "constraints": lower if lower is None else bssm.Box(lower)}
    with jax.enable_x64(precision == "float64"):
        starts = rng.normal(size=(8, 6))
        runs = bssm.multistart(deviations, None, starts, (A, b), batch_size=8, **options).runs
    assert runs.success.all()
    assert_allclose(runs.fun, least, rtol=1e-4 if precision == "float32" else 1e-8)


@slow
@pytest.mark.parametrize("method", [NONSMOOTH, bssm.BSSM(scaling=bssm.scaling.BFGS())])
def test_a_smooth_bowl(dtype, method):
    rng = np.random.default_rng(0)
    Q, solution = convex_matrix(rng, 10, 1e3), rng.normal(size=10)
    result = bssm.minimize(quadratic, None, np.zeros(10), (Q, -Q @ solution), method=method)
    assert result.success and result.nit < 150
    assert_allclose(result.x, solution, atol=1e-3 if dtype == np.float32 else 1e-7)


def test_what_is_refused():
    def solution(t, n=1, **options):
        args = np.eye(n), t
        return bssm.minimize(deviations, None, np.zeros(n), args, method=NONSMOOTH, **options).x[0]

    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(solution), 1.0)
    with pytest.raises(ValueError, match="no derivative"):
        solution(1.0, derivative="unrolled")
    with pytest.raises(ValueError, match="up to 4096"):
        solution(1.0, n=5000)
    with pytest.raises(ValueError, match="ConvexSet"):
        solution(1.0, constraints=bssm.ConvexSet(jax.nn.relu))


def known_deviations(x, A, b):
    return jnp.sum(jnp.abs(A @ x - b))


@slow
@pytest.mark.parametrize(
    ("g", "method"),
    [
        (known_deviations, NONSMOOTH),
        (deviations, NONSMOOTH),
        (deviations, bssm.BSSM(boost=bssm.boost.SelfAdaptive())),
    ],
    ids=["known", "hidden", "boosted"],
)
def test_every_point_stays_in_a_polyhedron(g, method):
    rng = np.random.default_rng(73)
    A, y, starts = (rng.normal(size=shape) for shape in ((8, 4), 8, (16, 4)))
    options = {"method": method, "constraints": bssm.Polyhedron([[1, 1, 1, 1]], [-1])}
    for start in starts:
        assert bssm.minimize(g, None, start, (A, 3 * y), **options).x.sum() <= -1 + 1e-4
