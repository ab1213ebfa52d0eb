"""The constant that a function adds to its value."""

import jax.numpy as jnp
import pytest

from bssm_jax._objective.tracing import Traced

DATA = jnp.array([3.0, 4.0])


def doubled(x):
    inner = jnp.sum(x) + 5
    return inner + inner


@pytest.mark.parametrize(
    "function, constant",
    [
        (lambda x: jnp.sum(x) + 7, 7),
        (lambda x: DATA @ DATA + x @ x - 1, 24),
        (lambda x: x @ x - (jnp.sum(x) - DATA[0]), 3),
        (lambda x: -(jnp.sum(x) + 2), -2),
        (doubled, 10),
        (lambda x: jnp.exp(jnp.sum(x) + 2), None),
        (lambda x: jnp.sum(jnp.abs(x - DATA)) - 0.0, None),
    ],
)
def test_only_the_outermost_sum_holds_a_constant(function, constant):
    assert Traced.of(function, 2, jnp.float32).constant(0, jnp.ones(2)) == constant
