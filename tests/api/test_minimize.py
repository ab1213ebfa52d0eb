"""The interface of `minimize`: what it takes, what it returns, and how it compiles."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import QUARTIC_MINIMISER, distance, quartic_g, quartic_h
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import bssm_jax as bssm


@pytest.mark.parametrize(
    "x0",
    [
        2,
        2.0,
        [1, 2],
        (1.0, 2),
        np.array([1, 2]),
        jnp.array([1, 2]),
        pd.Series([1, 2]),
        [[1, 2]],
        pd.DataFrame({"a": [1], "b": [2.0]}),
    ],
    ids=lambda x0: type(x0).__name__,
)
def test_kinds_of_start(x0):
    result = bssm.minimize(quartic_g, quartic_h, x0)
    assert result.x.shape == np.shape(x0) and result.x.dtype == np.float32
    assert_allclose(result.x, QUARTIC_MINIMISER, rtol=1e-6)


def test_a_pytree_keeps_its_structure_and_dtypes(x64):
    x0 = {"a": np.ones((2, 2), np.float32), "b": (np.ones(1), 3)}

    def total(f):
        return lambda x: sum(map(f, jax.tree.leaves(x)))

    result = bssm.minimize(total(quartic_g), total(quartic_h), x0, history="iterates", max_steps=50)
    assert jax.tree.map(lambda a: a.dtype.name, result.x) == {"a": "float32", "b": ("float64",) * 2}
    assert result.history.x["a"].shape == (51, 2, 2)
    assert_allclose(
        np.hstack([a.ravel() for a in jax.tree.leaves(result.x)]), QUARTIC_MINIMISER, rtol=1e-5
    )


@pytest.mark.slow
def test_float32_stays_float32_beside_float64_data(x64):
    options = {"constraints": bssm.Box(np.zeros(2), np.ones(2)), "atol": np.float64(1e-6)}
    result = bssm.minimize(
        distance, None, np.zeros(2, np.float32), (np.array([0.3, 2]),), **options
    )
    assert result.success and result.x.dtype == result.fun.dtype == np.float32
    assert_allclose(result.x, [0.3, 1], rtol=1e-6)


@pytest.mark.slow
def test_static_and_foreign_arguments():
    @dataclasses.dataclass
    class Unhashable:
        factor: float

        def __call__(self, x, k, name, target):
            return self.factor * distance(x.reshape(k, 1), getattr(jnp, name)(target))

    result = bssm.minimize(Unhashable(2), None, [0, 0], (2, "abs", pd.DataFrame([-1, 2])))
    assert_allclose(result.x, [1, 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("error", "name", "changes"),
    [
        (TypeError, "x0", {"x0": [1j]}),
        (ValueError, "x0", {"x0": []}),
        (ValueError, "x0", {"x0": None}),
        (TypeError, "x0", {"x0": "one"}),
        (TypeError, "x0", {"x0": [[1], [1, 2]]}),
        (TypeError, "x0", {"x0": jnp.ones(2, jnp.bfloat16)}),
        (ValueError, "g", {"g": lambda x: x}),
        (ValueError, "h", {"h": lambda x: (x[0], x[1])}),
        (TypeError, "g", {"g": 0.0}),
        (TypeError, r"h\(x, \*args\)", {"h": lambda x, data: 0.0}),
        (TypeError, "args", {"args": [1]}),
        (TypeError, "method", {"method": bssm.BSSM}),
        (TypeError, "method", {"method": "bssm"}),
        (TypeError, "constraints", {"constraints": (0, 1)}),
        (ValueError, "rtol", {"rtol": -1}),
        (ValueError, "atol", {"atol": np.nan}),
        (ValueError, "max_steps", {"max_steps": -1}),
        (TypeError, "max_steps", {"max_steps": 1.5}),
        (ValueError, "history", {"history": "all"}),
        (ValueError, "derivative", {"derivative": "exact"}),
        (ValueError, "subgradient", {"subgradient": lambda x: x[0]}),
        (ValueError, "subgradient", {"subgradient": lambda x: x, "h": None}),
    ],
)
def test_bad_input_is_refused_by_name(error, name, changes):
    with pytest.raises(error, match=f"`{name}`"):
        bssm.minimize(**{"g": quartic_g, "h": quartic_h, "x0": [1.0, 2.0]} | changes)


@pytest.mark.parametrize("solve", [bssm.minimize, bssm.multistart])
def test_new_values_do_not_compile_again(solve, compilations):
    traces = []

    def g(x, target):
        traces.append(1)
        return distance(x, target)

    def call(value):
        options = {"method": bssm.BSSM.paper(value / 10), "constraints": bssm.Box(-value, 9)}
        return solve(g, None, np.full((2, 2), value), (float(value),), atol=value * 1e-6, **options)

    call(1)
    assert len(traces) == 1 and compilations
    compilations.clear()
    result = call(3)
    assert len(traces) == 1 and not compilations
    assert_allclose(getattr(result, "best", result).x, 3)


def test_under_jit_and_vmap_over_beta(dtype, tol):
    def solve(beta, x0):
        return bssm.minimize(quartic_g, quartic_h, x0, method=bssm.BSSM.paper(beta))

    result = jax.jit(jax.vmap(solve))(jnp.array([0.01, 0.07]), jnp.ones(2))
    assert result.success.all() and result.nit[0] > result.nit[1]
    assert_allclose(result.x, QUARTIC_MINIMISER, atol=tol)


def test_history():
    plain = bssm.minimize(quartic_g, quartic_h, [2.0, 1.0])
    result = bssm.minimize(quartic_g, quartic_h, [2.0, 1.0], history="iterates", max_steps=40)
    history, end = result.history, int(result.nit) + 1
    assert plain.history is None and result.nit == plain.nit
    assert history.fun[0] == 9 and history.fun[end - 1] == result.fun
    assert np.isnan(history.fun[end:]).all() and np.isnan(history.step[0])
    assert_allclose(
        history.step[1:end], np.linalg.norm(np.diff(history.x[:end], axis=0), axis=1), rtol=1e-5
    )
    assert (history.beta[1:end] > 0).all() and (history.boost[1:end] >= 0).all()


@pytest.mark.slow
def test_criticality_is_the_projected_gradient():
    free = bssm.minimize(distance, None, [0, 0], (jnp.array([3.0, 4]),), max_steps=0)
    boxed = bssm.minimize(
        distance,
        None,
        [0, 0],
        (jnp.array([3.0, 4]),),
        max_steps=0,
        constraints=bssm.Box(None, [9, 0]),
    )
    assert (free.criticality, boxed.criticality, free.nit, free.nfev) == (5, 3, 0, 1)


def test_results_print_briefly():
    many = bssm.multistart(
        quartic_g, quartic_h, np.vstack([np.ones((99, 500)), np.full(500, np.nan)])
    )
    text = str(many)
    assert "99 CONVERGED, 1 NON_FINITE" in text and "0.8846" in text and len(text) < 800


def test_a_given_subgradient_is_used():
    options = {"method": bssm.BSSM.paper(0.3), "subgradient": lambda x: jnp.where(x > 0, 1, -1) + x}
    problem = bssm.problems.ex1(2)
    assert_allclose(bssm.minimize(problem.g, problem.h, [0, 0], **options).x, -1, rtol=1e-5)
    assert_allclose(bssm.minimize(problem.g, problem.h, [0, 0], method=options["method"]).x, 0)


def test_plain_norms_work_on_a_zero_diagonal(dtype, tol):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(6, 2))
    delta = squareform(pdist(points))

    def g(x):
        return jnp.sum((x[:, None] - x) ** 2)

    def h(x):
        return 2 * jnp.sum(delta * jnp.linalg.norm(x[:, None] - x, axis=-1))

    result = bssm.minimize(g, h, points + 0.1 * rng.normal(size=(6, 2)))
    assert result.success
    assert_allclose(pdist(result.x), pdist(points), atol=10 * tol)


@pytest.mark.slow
def test_roots_at_zero_wherever_they_stand(dtype, tol):
    def h(x):
        norm = jnp.linalg.norm
        looped = jax.lax.scan(lambda total, _: (total + norm(x), None), 0 * x[0], length=2)[0]
        branched = jax.lax.cond(x[0] > 99, jnp.sum, jax.checkpoint(norm), x)
        return looped + branched + jnp.sqrt(x @ x) + (x @ x) ** 0.5 + jnp.hypot(*x) + bssm.norm(x)

    result = bssm.minimize(lambda x: x @ x / 2, h, [0, 0])
    assert result.success
    assert_allclose(np.linalg.norm(result.x), 7, rtol=tol)


@pytest.mark.slow
@pytest.mark.parametrize("root", [jnp.sqrt, lambda x: x**0.5], ids=["sqrt", "power"])
def test_a_root_is_steep_at_its_bound(dtype, tol, root):
    """x − √x is least at 1/4, and falls infinitely fast at 0."""
    starts = [0.0, 1e-3, 5.0, 100.0]
    runs = bssm.multistart(lambda x: x - root(x), None, starts, constraints=bssm.Box(0)).runs
    assert runs.success.all()
    assert_allclose(runs.x, 0.25, atol=tol)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_maximum_has_the_gradient_of_its_largest_term(x64):
    """With plain `jax.grad`, XLA's fused arithmetic can lose the largest term of this one."""
    rng = np.random.default_rng(0)
    X, y, w = rng.normal(size=(500, 6)), rng.normal(size=500), rng.normal(size=(3, 6))

    def h(w):
        costs = (X @ w.T - y[:, None]) ** 2
        return jnp.sum(jnp.max(jnp.sum(costs, axis=1, keepdims=True) - costs, axis=1))

    errors = X @ w.T - y[:, None]
    errors[range(500), np.argmin(errors**2, axis=1)] = 0
    result = bssm.minimize(lambda w: 0.0, h, w, max_steps=0)
    assert_allclose(result.criticality, np.linalg.norm(2 * errors.T @ X), rtol=1e-12)


def test_progress(capfd):
    result = bssm.minimize(quartic_g, quartic_h, 2.0, progress=True)
    jax.effects_barrier()
    assert f"{result.nit}/10000 steps, best -1.05478" in capfd.readouterr().err


@pytest.mark.parametrize(
    "constraints", [None, bssm.Box(-1, 2), bssm.Polyhedron([1, 1], 5)], ids=["free", "box", "rows"]
)
def test_under_strict_promotion(x64, constraints):
    def loss(target):
        return bssm.minimize(
            distance, None, jnp.zeros(2, jnp.float32), (target,), constraints=constraints
        ).x[0]

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(jax.grad(loss), jnp.ones(2, jnp.float32)).dtype == jnp.float32


def test_a_concave_objective_needs_no_g():
    problem = bssm.Problem(None, lambda x: x @ x, constraints=bssm.Box(-1, 2))
    result = problem.minimize([-0.5, 0.5])
    assert result.success and result.fun == problem.value([-1.0, 2.0]) == -5
    with pytest.raises(TypeError, match="both None"):
        bssm.minimize(None, None, 1.0)
    with pytest.raises(ValueError, match="`has_aux`"):
        bssm.minimize(None, jnp.square, 1.0, has_aux=True)


def test_a_loop_that_has_no_gradient_gets_advice():
    def g(x, count):
        return jax.lax.fori_loop(0, count, lambda i, total: total + (x - i) ** 2, 0 * x)

    with pytest.raises(ValueError, match="mask the spare trips"):
        bssm.minimize(g, None, 0.3, (jnp.array(3),))


@pytest.mark.slow
def test_export_with_a_symbolic_batch():
    def solve(target):
        return bssm.minimize(lambda x, a: jnp.sum((x - a) ** 2), None, 0 * target, (target,)).x

    def exported(function):
        spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), np.float32)
        return jax.export.export(jax.jit(function))(spec)

    targets = jnp.arange(6.0).reshape(3, 2)
    assert_allclose(exported(jax.vmap(solve)).call(targets), targets, atol=1e-5)

    def mean(rows):
        return bssm.minimize(lambda x, a: jnp.sum((x - a) ** 2), None, 0.0, (rows,)).x

    assert_allclose(exported(jax.grad(mean)).call(targets), 1 / targets.size, rtol=1e-4)
    with pytest.raises(ValueError, match=r"`x0` has the symbolic shape.*jax\.vmap"):
        exported(solve)
    with pytest.raises(ValueError, match=r"symbolic size.*jax\.vmap"):
        exported(lambda A: bssm.minimize(lambda x: jnp.abs(A @ x).sum(), None, jnp.ones(2)).x)
    with pytest.raises(ValueError, match="`starts` has the symbolic shape"):
        exported(lambda starts: bssm.multistart(jnp.sum, None, starts).best.x)
