"""Implicit and unrolled derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import QUARTIC_MINIMISER, convex_matrix, distance, quadratic, quartic_g
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import bssm_jax as bssm

TARGET = np.array([0.9, -0.7, 0.5, 0.1])
ROWS = np.array([[1, 0.2, 1, 0], [0, 1, 0, 1.0]])
SETS = {
    "free": lambda p: None,
    "box": lambda p: bssm.Box(-0.3 * p[0], p[1] * jnp.array([0.4, 1, 1, 1])),
    "simplex": lambda p: bssm.Simplex(p[0] * p[1]),
    "polyhedron": lambda p: bssm.Polyhedron(
        ROWS + 0.1 * p[0],
        jnp.stack([0.3 * p[1], 5]),
        jnp.array([1, 0, 0, -1]) * p[1] + 0.1,
        0.1,
        -0.4 * p[0],
    ),
    "ball": lambda p: bssm.ConvexSet(lambda x: optax.projections.projection_l2_ball(x, 0.5 * p[0])),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_to_second_order(x64, name):
    """Through `args`, a closed-over value and the constraints' data at once."""

    def solve(p):
        def g(x, weight, power):
            return distance(x, TARGET * p[2]) + weight * jnp.sum(x**power)

        def h(x, *_):
            return 0.1 * p[0] * bssm.norm(x)

        result = bssm.minimize(
            g, h, jnp.full(4, 0.2), (0.3 * p[1], 4), constraints=SETS[name](p), rtol=1e-13
        )
        return result.x @ jnp.arange(1.0, 5) + 3 * result.fun

    p, steps = jnp.array([1.0, 1.1, 0.9]), 1e-5 * np.eye(3)

    @jax.jit
    def derivatives(p):
        (value, gradient), (slopes, hessian) = jax.vmap(
            lambda v: jax.jvp(jax.value_and_grad(solve), (p,), (v,)), out_axes=(None, 0)
        )(jnp.eye(3))
        return value, gradient, slopes, hessian

    _, gradient, slopes, hessian = derivatives(p)
    for order, exact in ((0, gradient), (0, slopes), (1, hessian)):
        numeric = [(derivatives(p + s)[order] - derivatives(p - s)[order]) / 2e-5 for s in steps]
        assert_allclose(exact, numeric, rtol=1e-5, atol=1e-6)
    if name != "ball":
        check_grads(jax.jit(solve), (p,), order=2, modes=["rev"], atol=1e-4, rtol=1e-4)


def test_closed_forms_without_constraints(dtype, tol):
    rng = np.random.default_rng(0)
    Q, q = convex_matrix(rng, 6, 30), rng.normal(size=6)

    def solve(q):
        result = bssm.minimize(quadratic, None, jnp.zeros(6), (Q, q))
        return result.x, result.fun

    for jacobian in (jax.jacfwd, jax.jacrev):
        dx, dfun = jacobian(solve)(q)
        assert_allclose(dx, -np.linalg.inv(Q), atol=tol)
        assert_allclose(dfun, -np.linalg.solve(Q, q), atol=tol)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["box", "simplex", "polyhedron"])
def test_closed_forms_on_a_face(dtype, tol, name):
    """The projection of (2, 1.5, −1), whose Jacobian projects on the face."""
    make, along, dx, multiplier = {
        "box": (lambda b: bssm.Box(0, b * jnp.array([1, 9, 9])), np.diag([0, 1, 0]), [1, 0, 0], 1),
        "simplex": (bssm.Simplex, np.outer([1, -1, 0], [1, -1, 0]) / 2, [0.5, 0.5, 0], 1.25),
        "polyhedron": (
            lambda b: bssm.Polyhedron([1, 1, 0], b),
            np.eye(3) - np.outer([1, 1, 0], [1, 1, 0]) / 2,
            [0.5, 0.5, 0],
            1.25,
        ),
    }[name]

    def solve(target, b):
        result = bssm.minimize(distance, None, jnp.zeros(3), (target,), constraints=make(b))
        return result.x, result.fun

    of_x, of_fun = jax.jit(jax.jacrev(solve, (0, 1)))(jnp.array([2, 1.5, -1]), 1.0)
    assert_allclose(of_x[0], along, atol=tol)
    assert_allclose(of_x[1], dx, atol=tol)
    assert_allclose(of_fun[1], -multiplier, atol=tol)


def quartic(a, x0=1.0, **options):
    return bssm.minimize(quartic_g, lambda x: x**2 + a * x, x0, **options)


SLOPE = 1 / (12 * QUARTIC_MINIMISER**2 - 2)


@pytest.mark.slow
def test_tiny_and_huge_cotangents():
    pull = jax.vjp(lambda a: quartic(a).x, 1.0)[1]
    for size in (1e-20, 1e20, 0.0):
        assert_allclose(pull(jnp.float32(size))[0], size * SLOPE, rtol=1e-5)


def test_the_value_needs_no_linear_solve():
    def loops(f):
        return jax.jit(f).lower(1.0).as_text().count("stablehlo.while")

    forward = loops(lambda a: quartic(a).x)
    assert loops(jax.grad(lambda a: quartic(a).fun)) == forward
    assert loops(jax.grad(lambda a: quartic(a).x)) > forward


@pytest.mark.slow
def test_memory_does_not_grow_with_the_budget():
    def memory(max_steps):
        gradient = jax.jit(jax.grad(lambda a: quartic(a, max_steps=max_steps).x))
        return gradient.lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(10**6)


def test_a_failed_run_gives_nan_unless_it_is_masked(dtype, tol):
    def total(a, masked):
        results = jax.vmap(lambda x0: quartic(a, x0, max_steps=15))(jnp.array([1, jnp.nan, 1e6]))
        return jnp.sum(jnp.where(results.success | ~masked, results.x + results.fun, 0))

    gradient = jax.jit(jax.grad(total))
    assert np.isnan(gradient(1.0, False))
    assert_allclose(gradient(1.0, True), SLOPE - QUARTIC_MINIMISER, atol=tol)
    assert np.isnan(jax.jacfwd(lambda a: quartic(a, 9.0, max_steps=1).fun)(1.0))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_through_the_best_of_many(dtype, tol, transform):
    def best(a):
        return bssm.multistart(quartic_g, lambda x: x**2 + a * x, [np.nan, 1, -2, np.inf]).best.x

    assert_allclose(transform(jax.grad(best))(1.0), SLOPE, atol=tol)


@pytest.mark.slow
def test_a_symmetry_gives_the_least_norm_answer(dtype):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(6, 2))
    delta = pdist(points) * rng.uniform(0.9, 1.1, 15)

    def solve(delta):
        x = bssm.problems.mds(delta).minimize(points).x
        return x, x

    jacobian, x = jax.jit(jax.jacrev(solve, has_aux=True))(delta)
    with jax.enable_x64(True):

        def stress(x, delta):
            i, j = np.triu_indices(6, 1)
            x = x.reshape(6, 2)
            return jnp.sum((jnp.linalg.norm(x[i] - x[j], axis=1) - delta) ** 2)

        H, mixed = jax.jit(jax.jacfwd(jax.grad(stress), (0, 1)))(
            np.asarray(x, float).ravel(), delta
        )
    expected = -np.linalg.pinv(np.asarray(H), 1e-4) @ np.asarray(mixed)
    assert_allclose(jacobian.reshape(12, 15), expected, atol=2e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.slow
def test_unrolled_in_closed_form(dtype):
    """Each step multiplies x − a by 1 − 1.8β."""

    def solve(beta, x0, a):
        options = {"method": bssm.BSSM.paper(beta), "max_steps": 5, "derivative": "unrolled"}
        return bssm.minimize(distance, None, x0, (a,), **options).x

    gradient = jax.jit(jax.vmap(jax.grad(solve, (0, 1, 2)), (0, None, None)))
    betas = jnp.array([0.1, 0.2])
    got = gradient(betas, 3.0, 1.0)
    rate = 1 - 1.8 * np.array([0.1, 0.2])
    assert_allclose(got, [-18 * rate**4, rate**5, 1 - rate**5], rtol=1e-4)
    assert gradient(betas, 1.0, 1.0)[2].tolist() == [0, 0]  # from the solution, no step is taken


@pytest.mark.slow
@pytest.mark.parametrize("name", ["free", "box", "simplex", "polyhedron"])
def test_unrolled_default_method(x64, name):
    @jax.jit
    @jax.value_and_grad
    def solve(p):
        def g(x):
            return distance(x, TARGET * p[2]) + jnp.sum(x**4)

        options = {"constraints": SETS[name](p), "derivative": "unrolled", "max_steps": 3}
        return bssm.minimize(
            g, None, p[1] * jnp.array([0.1, 0.2, 0.15, 0.3]), **options
        ).x @ jnp.arange(4.0)

    p = jnp.array([1.0, 1.1, 0.9])
    numeric = [(solve(p + s)[0] - solve(p - s)[0]) / 2e-6 for s in 1e-6 * np.eye(3)]
    assert_allclose(solve(p)[1], numeric, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_unrolled_to_convergence_past_an_overflow(dtype):
    def solve(centre):
        def g(x):
            return jnp.log(jnp.exp(1e3 * (x - centre)) + jnp.exp(1e3 * (centre - x)))

        return bssm.minimize(g, None, 4.02, derivative="unrolled").x

    assert_allclose(jax.grad(solve)(4.0), 1, rtol=1e-2)
