"""The products whose request for full precision is dropped on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax._base.products import fast_on_cpu

pytestmark = pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="JAX needs no help.")

A = np.random.default_rng(0).normal(size=(3, 20, 9)).astype("f4")


def twice(A, v):
    def step(v, _):
        return jnp.dot(jnp.sin(jnp.dot(A, v, precision="highest")), A, precision="highest"), None

    return lax.scan(step, v / 9, length=2)[0].sum()


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: lambda A, v: jax.grad(f, (0, 1))(A[0], v),
        lambda f: lambda A, v: jax.hessian(f, 1)(A[0], v),
        lambda f: jax.vmap(jax.value_and_grad(f), (0, None)),
    ],
)
def test_they_are_transformed_as_those_of_jax_are(transform):
    ours, plain = (jax.jit(transform(f))(A / 4, A[0, 0]) for f in (fast_on_cpu(twice), twice))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        assert_allclose(a, b, atol=1e-4 * np.abs(b).max())


def test_one_trace_of_a_batch_of_solves_suits_every_platform():
    def solve(A):
        return bssm.minimize(lambda x: jnp.sum((A @ x - 1) ** 2), None, np.zeros(9, "f4")).x

    traced = jax.jit(jax.vmap(solve)).trace(A)
    for platform in "cpu", "cuda":
        lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
        products = [line for line in lines if "dot_general" in line and "20x9" in line]
        assert {"HIGHEST" in line for line in products} == {platform == "cuda"}
