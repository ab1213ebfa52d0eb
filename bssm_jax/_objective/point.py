"""An evaluated point, and how an objective may say what size its variables have."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.kernels import computed_once
from bssm_jax._base.numerics import eps
from bssm_jax._base.pytree import PyTree
from bssm_jax._base.reductions import largest


class Curved(NamedTuple):
    """What a built-in problem's φ may return: its value, with the diagonal of its Hessian.

    The diagonal is shaped like x and positive. It spares a run from measuring one.
    """

    value: Array
    diagonal: PyTree


class Parts(NamedTuple):
    """What an augmented Lagrangian was made of, and how far its multipliers are from settled."""

    fun: Array  # This is φ as written.
    values: Array  # These are the rows as written.
    multipliers: Array  # These are the next ones.
    ascent: Array  # Taking them adds about this much to the dual function.
    row_error: Array
    gap: Array
    tied: Array  # x lies exactly on a convex kink.


class Point(NamedTuple):
    """An evaluated point."""

    x: Array
    fun: Array
    gradient: Array
    noise: Array  # `fun` has about this rounding error. It is finite only if all else here is.
    steepest: Array  # This is max |gradient|, or infinity if that or x is not finite.
    scales: Array | None = None  # φ is about equally curved in each entry of x / scales.
    parts: Parts = None  # type: ignore[assignment]  # They are there only with multipliers.

    @classmethod
    def of(
        cls, x: Array, fun: Array, gradient: Array, size: Array, diagonal: Array | None = None
    ) -> "Point":
        """`size` is that of the terms whose sum is `fun`."""
        entries = jnp.where(jnp.isfinite(gradient) & jnp.isfinite(x), jnp.abs(gradient), jnp.inf)
        steepest = largest(entries)
        noise = jnp.where(jnp.isfinite(fun) & jnp.isfinite(steepest), 4 * eps(x) * size, jnp.inf)
        scales = None if diagonal is None else lax.rsqrt(diagonal)
        return cls(x, fun, gradient, computed_once(noise), steepest, scales)

    def plus(self, term: Array) -> "Point":
        """With a term added to the value alone."""
        parts = None if self.parts is None else self.parts._replace(fun=self.parts.fun + term)
        noise = self.noise + 4 * eps(term) * jnp.abs(term)
        return self._replace(fun=self.fun + term, noise=noise, parts=parts)

    @property
    def objective(self) -> Array:
        """φ, without the terms of any constraints."""
        return self.fun if self.parts is None else self.parts.fun

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.noise)
