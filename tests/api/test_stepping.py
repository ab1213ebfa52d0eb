"""`Solver` and `as_optax`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import QUARTIC_MINIMISER, distance, quartic_g, quartic_h
from numpy.testing import assert_allclose

import bssm_jax as bssm


def test_stepping_gives_the_answer_of_minimize(dtype):
    problem, x0 = bssm.problems.ex1(3), [2.0, 0.0, -3.0]
    expected = problem.minimize(x0, history=True, max_steps=50)
    solver = bssm.Solver(problem.g, problem.h)
    state = solver.init(x0)
    assert solver.result(state).status == bssm.Status.MAX_STEPS
    while not state.done:
        assert_allclose(state.fun, expected.history.fun[state.nit], atol=1e-5)
        state = solver.step(pickle.loads(pickle.dumps(state)))
    result = solver.result(solver.step(state))
    assert result.success and (result.nit, result.nfev) == (expected.nit, expected.nfev)
    assert_allclose(result.x, expected.x, rtol=1e-6)


@pytest.mark.slow
def test_stepping_under_scan_vmap_and_grad():
    def solve(target):
        solver = bssm.Solver(distance, None, (target,), constraints=bssm.Box(0, 1))
        state = jax.lax.scan(lambda s, _: (solver.step(s), None), solver.init(0.1), length=10)[0]
        return solver.result(state).x

    x, slope = jax.vmap(jax.value_and_grad(solve))(jnp.array([0.5, 2.0]))
    assert_allclose([x, slope], [[0.5, 1], [1, 0]], atol=1e-6)


def train(optimiser, phi, x, steps, reuse=False, **extra):
    def step(carry, _):
        x, state = carry
        if reuse:
            value, grad = optax.value_and_grad_from_state(phi)(x, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(phi)(x, **extra)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=phi, **extra
        )
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return jax.lax.scan(step, (x, optimiser.init(x)), length=steps)[1]


def quartic(x):
    return quartic_g(x) - quartic_h(x)


@pytest.mark.slow
@pytest.mark.parametrize("method", [bssm.BSSM(), bssm.BSSM.paper(0.02)], ids=["default", "paper"])
def test_optax_takes_the_solvers_steps(dtype, tol, method):
    x0 = jnp.array([1.5, -1.0])
    path = train(bssm.as_optax(method), quartic, x0, 150, reuse=True)
    expected = bssm.minimize(quartic, None, x0, method=method, history="iterates", max_steps=4)
    assert path.dtype == dtype and (path[-1] == path[-2]).all()
    assert_allclose(path[:4], expected.history.x[1:], atol=tol)
    assert_allclose(path[-1], QUARTIC_MINIMISER, atol=tol)


@pytest.mark.slow
def test_optax_in_a_chain_with_extra_arguments(dtype, tol):
    def phi(params, target):
        return distance(params["w"], target) + quartic(params["b"])

    optimiser = optax.chain(bssm.as_optax(), optax.scale(0.5))
    path = train(
        optimiser, phi, {"w": jnp.zeros(2), "b": jnp.ones(())}, 80, target=jnp.array([1.0, 2.0])
    )
    assert_allclose([*path["w"][-1], path["b"][-1]], [1, 2, QUARTIC_MINIMISER], atol=tol)


@pytest.mark.slow
def test_optax_keeps_to_a_box(dtype):
    optimiser = bssm.as_optax(constraints=bssm.Box(1e-6, 1))
    path = train(optimiser, lambda x: x @ (jnp.log(x) + 30), jnp.linspace(0.1, 3, 20), 10)
    assert path.min() >= dtype.type(1e-6) and path.max() <= 1
    assert_allclose(path[-1], 1e-6, rtol=1e-5)


def test_optax_mends_a_nan_gradient_at_a_kink():
    path = train(bssm.as_optax(), lambda x: x @ x / 2 - jnp.linalg.norm(x), jnp.zeros(2), 15)
    assert_allclose(np.linalg.norm(path[-1]), 1, rtol=1e-5)


@pytest.mark.slow
def test_optax_follows_an_objective_that_changes():
    optimiser, x = bssm.as_optax(), jnp.zeros(2)
    state = optimiser.init(x)
    for target in (1.0, 4.0):
        for _ in range(8):
            value, grad = jax.value_and_grad(distance)(x, target)
            extra = {
                "value": value,
                "grad": grad,
                "value_fn": distance,
                "target": target,
                "other": 0,
            }
            updates, state = optimiser.update(grad, state, x, **extra)
            x = optax.apply_updates(x, updates)
        assert_allclose(x, target, rtol=1e-6)


def test_optax_leaves_frozen_parameters_where_they_are():
    def phi(p):
        return (p["a"] - p["b"]) ** 2 + (p["b"] - 5) ** 2

    optimiser = optax.chain(optax.freeze({"a": True, "b": False}), bssm.as_optax())
    path = train(optimiser, phi, {"a": jnp.ones(()), "b": jnp.ones(())}, 12, reuse=True)
    assert (path["a"] == 1).all()
    assert_allclose(path["b"][-1], 3, rtol=1e-5)


@pytest.mark.slow
def test_optax_respects_a_transformed_gradient():
    optimiser = optax.chain(optax.add_decayed_weights(0.5), bssm.as_optax())
    path = train(optimiser, lambda x: jnp.sum((x - 5) ** 2), jnp.zeros(2), 30, reuse=True)
    assert_allclose(path[-1], 4, rtol=1e-4)


def test_optax_refuses_to_be_masked():
    optimiser, x = optax.masked(bssm.as_optax(), [True, False]), [jnp.ones(2), jnp.ones(2)]
    with pytest.raises(ValueError, match=r"optax\.freeze"):
        step(optimiser, lambda x: x[0] @ x[1], x, optimiser.init(x))


@pytest.mark.parametrize("precision", [None, "highest"])
def test_optax_takes_products_at_the_precision_of_the_caller(precision):
    optimiser, x, A = bssm.as_optax(), jnp.ones(3), np.ones((7, 3), "f4")
    with jax.default_matmul_precision(precision):
        update = jax.jit(lambda x: step(optimiser, lambda x: (A @ x).sum(), x, optimiser.init(x)))
        lines = update.trace(x).lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line and "7x3" in line]
    assert len(products) > 2 and {"HIGHEST" in line for line in products} == {bool(precision)}


def test_optax_refuses_a_method_that_needs_the_split():
    with pytest.raises(ValueError, match="`method=DCA"):
        bssm.as_optax(bssm.DCA())


def step(optimiser, phi, x, state, **extra):
    value, grad = jax.value_and_grad(phi)(x, **extra)
    updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=phi, **extra)
    return optax.apply_updates(x, updates), state


def test_optax_sees_a_new_gradient_under_the_same_value_and_counts_its_updates():
    def phi(x, t):
        return x @ x / 2 - t * x.sum()

    optimiser, x = bssm.as_optax(bssm.BSSM.paper(0.5)), jnp.zeros(2)
    state = optimiser.init(x)
    assert optax.tree_utils.tree_get(state, "count") == 0
    for t in [0.0] * 3 + [1.0] * 9:
        x, state = step(optimiser, phi, x, state, t=t)
    assert_allclose(x, 1, rtol=1e-5)
    assert optax.tree_utils.tree_get(state, "count") == 12
    with pytest.raises(ValueError, match="`state` is for 2 variables"):
        step(optimiser, phi, jnp.zeros(3), state, t=1.0)


@pytest.mark.slow
def test_optax_holds_a_python_float_that_has_no_gradient():
    eqx = pytest.importorskip("equinox")

    class Model(eqx.Module):
        weight: jax.Array
        gain: float

    def phi(model):
        return distance(model.weight * model.gain, 6.0 if model.gain > 1 else 0.0)

    optimiser, start = bssm.as_optax(bssm.BSSM.paper(0.1)), Model(jnp.zeros(2), 2.0)
    for params in (start, eqx.filter(start, eqx.is_array)):
        model, state = start, optimiser.init(params)
        for _ in range(15):
            value, grad = eqx.filter_value_and_grad(phi)(model)
            given = {"value": value, "grad": grad, "value_fn": phi}
            updates, state = optimiser.update(grad, state, model, **given)
            model = eqx.apply_updates(model, updates)
        assert_allclose(model.weight, 3, rtol=1e-5)
        assert type(model.gain) is float and model.gain == 2


@pytest.mark.slow
def test_optax_follows_a_set_that_changes():
    x, method = [jnp.zeros(()), jnp.zeros(())], bssm.BSSM.paper(0.5)
    state = bssm.as_optax(method, bssm.Box()).init([0.0, 0.0])
    assert jax.tree.structure(state.grad) == jax.tree.structure(x)

    def phi(x):
        return distance(jnp.stack(x), 10.0)

    for top in (2.0, 6.0, 1.0):
        for _ in range(6):
            x, state = step(bssm.as_optax(method, bssm.Box(0, top)), phi, x, state)
        assert_allclose(x, top, rtol=1e-6)
