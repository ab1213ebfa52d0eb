"""Constraints that are known only by their function, and held by an augmented Lagrangian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.pytree import STATIC, Layout, Module, PyTree


class Nonlinear(Module):
    """The constraint lower ≤ fun(x, *args) ≤ upper, entry by entry. It need not be convex.

    Any number of these go in `constraints=[...]`, beside one set. The iterates meet them only in
    the limit, so g and h must be defined on the whole set. Only products with the Jacobian of
    `fun` are formed.

    >>> circle = bssm.Nonlinear(lambda x: x @ x, 1, 1)
    >>> result = bssm.minimize(lambda x: 3 * x[0] + 4 * x[1], None, [1, 0], constraints=circle)
    >>> print(result.x.round(3), result.multipliers[0].round(3))
    [-0.6 -0.8] 2.5

    Args:
        fun: A function `(x, *args)` that returns a number or an array.
        lower: A number, or an array that broadcasts to the value of `fun`. None or an infinite
            entry means no bound.
        upper: The same. Equal bounds make an equality.
    """

    fun: Callable[..., Any] = dataclasses.field(metadata=STATIC)
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        inputs.function("fun", self.fun)
        if self.lower is None and self.upper is None:
            raise ValueError("`lower` and `upper` are both None. For fun(x) ≤ 0, give `upper=0`.")
        self._set(
            lower=inputs.bound("lower", self.lower, -np.inf),
            upper=inputs.bound("upper", self.upper, np.inf),
        )

    def _values(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> PyTree:
        return self.fun(layout.unravel(x), *args)


class FlatNonlinear(Nonlinear):
    """A constraint from SciPy. Its function takes the flat x and its own data, and no `args`."""

    data: tuple[Any, ...] = ()

    def _values(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> PyTree:
        if layout.is_complex:  # the solver's flat vector holds the real and imaginary parts apart
            leaves, dtype = layout.variables(layout.unravel(x)), np.result_type(x.dtype, 1j)
            x = jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves])
        return jnp.atleast_1d(jnp.asarray(self.fun(x, *self.data)))
