"""Models and complex numbers as x."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import bssm_jax as bssm
from bssm_jax._base import inputs
from bssm_jax._base.pytree import unwrapped

QUICK = {"method": bssm.BSSM.paper(0.4), "atol": 1e-6}  # which compiles in little time
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(20, 2)).astype(np.float32), RNG.normal(size=20).astype(np.float32)
FIT = np.linalg.lstsq(np.column_stack([X, np.ones(20)]), Y)[0]


def misfit(model):
    return jnp.mean((jax.vmap(model)(X)[:, 0] - Y) ** 2)


def test_which_leaves_are_variables():
    whole = {"a": np.array([1, 2]), "b": [1, 2], "c": 1.0}
    assert {a.dtype.kind for a in jax.tree.leaves(inputs.point("x0", whole))} == {"f"}
    mixed = unwrapped(inputs.point("x0", whole | {"f": jnp.tanh}))
    assert mixed["a"] is whole["a"] and mixed["b"] == [1, 2] and mixed["f"] is jnp.tanh


def equinox_model(key, shift=0):
    eqx = pytest.importorskip("equinox")

    class Model(eqx.Module):
        layer: eqx.nn.Linear
        dropout: eqx.nn.Dropout
        order: jax.Array
        shape: tuple
        activation: object

        def __call__(self, x):
            return self.activation(self.dropout(self.layer(x[self.order]))).reshape(self.shape)

    layer, dropout = eqx.nn.Linear(2, 1, key=key), eqx.nn.Dropout(0.25, inference=True)
    return Model(layer, dropout, (jnp.arange(2) + shift) % 2, (1,), jnp.positive)


def test_an_equinox_model():
    model = equinox_model(jax.random.key(0))
    fitted = bssm.minimize(misfit, None, model, **QUICK).x
    assert_allclose([*fitted.layer.weight[0], *fitted.layer.bias], FIT, atol=1e-4)
    assert (fitted.activation, fitted.shape, fitted.order.dtype) == (jnp.positive, (1,), np.int32)
    assert type(fitted.dropout.p) is float and fitted.dropout.inference is True


@pytest.mark.slow
def test_equinox_models_in_every_entry_point():
    eqx = pytest.importorskip("equinox")
    keys = jax.random.split(jax.random.key(0), 3)
    model, models = equinox_model(keys[0]), eqx.filter_vmap(equinox_model)(keys)
    many = bssm.multistart(misfit, None, models, rounds=1, key=keys[0], history="iterates")
    assert_allclose(many.runs.x.layer.bias, FIT[2], atol=1e-4)
    assert many.runs.x.order.shape == (3, 2) and many.best.history.x.activation is jnp.positive
    assert_allclose(misfit(many.best.x), many.best.fun, rtol=1e-5)
    with pytest.raises(ValueError, match="`starts`"):
        bssm.multistart(misfit, None, eqx.filter_vmap(equinox_model)(keys, jnp.arange(3)))

    problem = bssm.Problem(misfit, None, sampler=equinox_model)
    assert_allclose(problem.value(problem.minimize(**QUICK).x), many.best.fun, rtol=1e-5)

    boxed = eqx.filter_jit(bssm.minimize)(misfit, None, model, constraints=bssm.Box(1), **QUICK)
    assert (boxed.x.layer.weight >= 1).all()
    solver = bssm.Solver(misfit, None, **QUICK)
    state = solver.step(solver.init(model))
    assert misfit(state.x) == pytest.approx(float(state.fun)) and state.fun < misfit(model)
    optimiser = bssm.as_optax(QUICK["method"])
    value, grad = eqx.filter_value_and_grad(misfit)(model)
    given = {"value": value, "grad": grad, "value_fn": misfit}
    updates, _ = optimiser.update(grad, optimiser.init(model), model, **given)
    assert misfit(eqx.apply_updates(model, updates)) == pytest.approx(float(state.fun), rel=1e-4)
    assert bssm.check(misfit, None, model, samples=8).ok


@pytest.mark.slow
def test_a_flax_model(dtype):
    nnx = pytest.importorskip("flax.nnx")

    class Model(nnx.Module):
        def __init__(self, rngs):
            self.layer = nnx.Linear(2, 1, rngs=rngs)
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
            self.calls = nnx.Variable(jnp.array(7))

        def __call__(self, x):
            return self.dropout(self.layer(x))

    model = Model(nnx.Rngs(0))
    before = np.array(model.layer.kernel[...])
    result = bssm.minimize(misfit, None, model)
    fitted = result.x
    assert "CONVERGED" in repr(result)
    assert_allclose([*fitted.layer.kernel[...][:, 0], *fitted.layer.bias[...]], FIT, atol=1e-4)
    assert fitted.calls[...] == 7 and fitted.calls[...].dtype.kind == "i"
    assert fitted.dropout.rngs.key[...] == model.dropout.rngs.key[...]
    assert_array_equal(model.layer.kernel[...], before)


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.slow
def test_phase_retrieval(dtype, tol):
    rng = np.random.default_rng(0)
    A, z = complex_normal(rng, 64, 6), complex_normal(rng, 6)

    def g(z, A, b):
        return jnp.sum(jnp.abs(A @ z) ** 2) + b @ b

    def h(z, A, b):
        return 2 * b @ jnp.abs(A @ z)

    starts = np.vstack([np.zeros(6), complex_normal(rng, 7, 6)])
    many = bssm.multistart(g, h, starts, (A, np.abs(A @ z)))
    found = np.asarray(many.best.x)
    assert many.runs.success.all() and found.real.dtype == many.best.fun.dtype == dtype
    assert_allclose(found * np.exp(1j * np.angle(np.vdot(found, z))), z, atol=10 * tol)


def pulled(x, c):
    return jnp.sum(jnp.abs(x["z"] - c) ** 2 + jnp.abs(x["z"]) ** 4) + (x["t"] - 1) ** 2


@pytest.mark.slow
def test_complex_derivatives(x64):
    @jax.jit
    def solve(c):
        result = bssm.minimize(pulled, None, {"z": np.zeros(2, complex), "t": 0.0}, (c,))
        return result.x["z"], result.fun

    check_grads(solve, (jnp.array([1 + 2j, -0.5j]),), order=1, eps=1e-4, rtol=1e-4)


def test_a_complex_subgradient_is_as_jax_gives_it():
    """|z|²/2 − Re(c̄z) is least at c."""
    c = np.array([1 + 2j, -3j])

    def h(z):
        return jnp.vdot(c, z).real

    g = lambda z: jnp.vdot(z, z).real / 2  # noqa: E731
    result = bssm.minimize(g, h, [0j, 0], subgradient=jax.grad(h), **QUICK)
    assert_allclose(result.x, c, atol=1e-4)
    for constraints in (bssm.Box(0, 1), bssm.Simplex(), bssm.Polyhedron(np.ones(4), 1)):
        with pytest.raises(TypeError, match="`x0` is complex"):
            bssm.minimize(g, h, c, constraints=constraints)


@pytest.mark.slow
def test_complex_variables_on_a_ball_and_in_optax():
    def g(z):
        return jnp.abs(z - (3 + 4j)) ** 2

    ball = bssm.ConvexSet(lambda z: z / jnp.maximum(jnp.abs(z), 1))
    assert_allclose(bssm.minimize(g, None, 0.1j, constraints=ball).x, 0.6 + 0.8j, atol=1e-4)
    optimiser, z = bssm.as_optax(), jnp.array(1j)
    state = optimiser.init(z)
    for _ in range(5):
        value, grad = optax.value_and_grad_from_state(g)(z, state=state)
        updates, state = optimiser.update(grad, state, z, value=value, grad=grad, value_fn=g)
        z = optax.apply_updates(z, updates)
    assert_allclose(z, 3 + 4j, atol=1e-4)
