"""Matrix inequalities."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.pytree import STATIC, Layout, Module, PyTree


class Semidefinite(Module):
    """The symmetric part of fun(x, *args) has no negative eigenvalue. `fun` need not be affine.

    It goes in `constraints=[...]` as a `Nonlinear` does, and the iterates meet it only in the
    limit. Its entry of `Result.multipliers` is a matrix Λ ⪯ 0, with the Lagrangian φ + ⟨Λ, fun⟩.

    >>> C = jnp.array([[1.0, 2], [2, 1]])
    >>> distance = lambda X: jnp.sum((X - C) ** 2) / 2
    >>> print(bssm.minimize(distance, None, C, constraints=bssm.Semidefinite()).x.round(3))
    [[1.5 1.5]
     [1.5 1.5]]

    Args:
        fun: A function `(x, *args)` that returns a square matrix, real or complex, or a batch of
            them along leading axes. None stands for x itself.
    """

    fun: Callable[..., Any] | None = dataclasses.field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        inputs.function("fun", self.fun, optional=True)

    def _values(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> PyTree:
        point = layout.unravel(x)
        if self.fun is not None:
            return self.fun(point, *args)
        if not isinstance(point, jax.Array):
            raise ValueError(
                f"`Semidefinite()` holds x itself, but x is a {type(point).__name__}. Give it a "
                "`fun(x, *args)` that returns the matrix."
            )
        return point
