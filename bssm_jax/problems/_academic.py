"""The paper's academic examples, whose minima are known."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.pytree import STATIC
from bssm_jax.problems.base import Problem

_EFFORT = 8, 100  # starts and rounds: ex2 has a local minimum for most patterns of signs
_MOST_FOR_ROUNDS = 1000  # variables, beyond which so many rounds would be slow


class Academic(Problem):
    """A test problem with its least value, `minimum`. Starts are uniform on [−10, 10]ⁿ."""

    _: dataclasses.KW_ONLY
    n: int = dataclasses.field(metadata=STATIC)
    minimum: float = dataclasses.field(metadata=STATIC)

    def _shape(self) -> tuple[int, ...]:
        return (self.n,)

    def _effort(self) -> tuple[int, int]:
        return _EFFORT if self.n <= _MOST_FOR_ROUNDS else (_EFFORT[0], 0)

    def _draw(self, keys: Array) -> Array:
        return jax.vmap(lambda key: jax.random.uniform(key, (self.n,), minval=-10, maxval=10))(keys)


def ex1(n: int) -> Academic:
    """φ(x) = ‖x‖² + Σ xᵢ − Σ |xᵢ|, split so that L = 3 and σ = 1.

    Every point of {−1, 0}ⁿ is critical, and the minimum is −n at (−1, …, −1).
    The example is from Aragón Artacho and Vuong (2020).
    """
    return Academic(_g1, _h1, n=inputs.count("n", n), minimum=-float(n))


def ex2(n: int) -> Academic:
    """φ(x) = ‖x‖² − Σ |xᵢ − xᵢ₋₁|, split so that L = 3 and σ = 1.

    The minimum is 1.5 − n, where the signs alternate and |xᵢ| = 1, or ½ at the two ends.
    The example is from Joki, Bagirov, Karmitsa and Mäkelä (2017).
    """
    return Academic(_g2, _h2, n=inputs.count("n", n, 2), minimum=1.5 - n)


def ridges() -> Academic:
    """φ(x, y) = log(0.2eˣ + eʸ) + x² + y² − |x| − |y| − |x − y|, of the paper's level curves.

    It has ridges on the axes and the diagonal. Its minimum is near (0.711, −1.211).
    """
    return Academic(_g3, _h3, n=2, minimum=-2.22136737827931)


def _g1(x: Array) -> Array:
    return jnp.sum(1.5 * x**2 + x)


def _h1(x: Array) -> Array:
    return jnp.sum(jnp.abs(x) + 0.5 * x**2)


def _g2(x: Array) -> Array:
    return 1.5 * jnp.sum(x**2)


def _h2(x: Array) -> Array:
    return jnp.sum(jnp.abs(jnp.diff(x))) + 0.5 * jnp.sum(x**2)


def _g3(x: Array) -> Array:
    return jnp.logaddexp(x[0] + math.log(0.2), x[1]) + jnp.sum(x**2)


def _h3(x: Array) -> Array:
    return jnp.sum(jnp.abs(x)) + jnp.abs(x[0] - x[1])
