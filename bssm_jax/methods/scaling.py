"""Rules for the matrix H_k. Pass one as `BSSM(scaling=...)`.

They act on x flattened in the order of `jax.tree.leaves`.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._base.pytree import STATIC, Scalar
from bssm_jax._objective.objective import Objective, as_vector
from bssm_jax.constraints.broadcast import Broadcasting, spread
from bssm_jax.methods._quasi_newton import BFGS, LBFGS
from bssm_jax.methods._scaling_base import Identity, Scaling

__all__ = [
    "BFGS",
    "LBFGS",
    "AdaptiveDiagonal",
    "Diagonal",
    "HessianOfH",
    "Identity",
    "Matrix",
    "Operator",
    "Scaling",
]


class _Weights(Scaling):
    """A diagonal H, whose state begins with the diagonal."""

    def apply(self, objective: Objective, state: Any, v: Array) -> Array:
        return v * state[0]

    def solve(self, objective: Objective, state: Any, v: Array) -> Array:
        return v / state[0]

    def diagonal(self, state: Any) -> Array:
        return state[0]


class _Given(Scaling):
    """An H that the user gives as a constant or as a function `(x, *args)`."""

    value: Any
    function: Callable[..., Any] | None = dataclasses.field(
        default=None, init=False, repr=False, metadata=STATIC
    )

    def __post_init__(self) -> None:
        if callable(self.value):
            self._set(value=None, function=self.value)
        else:
            self._set(function=None)
            self._check()

    @abc.abstractmethod
    def _check(self) -> None:
        """Check a constant `value`, and store it as arrays."""

    @abc.abstractmethod
    def _state(self, objective: Objective, value: Any) -> Any: ...

    def init(self, objective: Objective, x: Array) -> Any:
        value = self.value if self.function is None else objective.call(self.function, x)
        return self._state(objective, value)

    def update(self, objective: Objective, state: Any, x: Array, s: Array, u: Array) -> Any:
        return state if self.function is None else self.init(objective, x)


class Diagonal(_Given, _Weights, Broadcasting):
    """H = diag(value): positive numbers shaped like x, or a function `(x, *args)` giving them."""

    def _check(self) -> None:
        for leaf in self._store("value"):
            rule = "The diagonal of H must be positive and finite."
            inputs.entries("value", leaf, lambda a: (a > 0) & np.isfinite(a), rule)

    def _state(self, objective: Objective, value: Any) -> tuple[Array]:
        value = self._given("value") if self.function is None else value
        return (spread("Diagonal.value", value, objective.layout),)


class Matrix(_Given):
    """H = value: an (n, n) matrix, factored once, or a function `(x, *args)` giving one."""

    def _check(self) -> None:
        value = inputs.floats("value", self.value, ndim=2)
        if not isinstance(value, jax.core.Tracer):
            H = np.asarray(value)
            symmetric = H.shape[0] == H.shape[1] and abs(H - H.T).max() <= 1e-4 * abs(H).max()
            if not (symmetric and np.linalg.eigvalsh(H)[0] > 0):
                raise ValueError("`value` must be a symmetric positive definite matrix.")
        self._set(value=value)

    def _state(self, objective: Objective, value: Any) -> Array:
        n = objective.layout.size
        if jnp.shape(value) != (n, n):
            raise ValueError(f"`Matrix.value` has shape {jnp.shape(value)}, but x needs {(n, n)}.")
        return jnp.linalg.cholesky(jnp.asarray(value, objective.layout.dtype))

    def apply(self, objective: Objective, state: Array, v: Array) -> Array:
        return dot(state, dot(v, state))

    def solve(self, objective: Objective, state: Array, v: Array) -> Array:
        return cho_solve((state, True), v)


class _MatrixFree(Scaling):
    """An H(x) known by its products, and inverted by conjugate gradients. The state is x."""

    def init(self, objective: Objective, x: Array) -> Array:
        return x

    def update(self, objective: Objective, state: Array, x: Array, s: Array, u: Array) -> Array:
        return x

    def solve(self, objective: Objective, state: Array, v: Array) -> Array:
        size = lax.stop_gradient(magnitude(v))
        unit = v * ratio(1, size)
        return size * cg(lambda p: self.apply(objective, state, p), unit, tol=eps(v) ** 0.75)[0]


class Operator(_MatrixFree):
    """H v = matvec(x, v, *args), where v and the product have the structure of x."""

    matvec: Callable[..., Any] = dataclasses.field(metadata=STATIC)

    def __post_init__(self) -> None:
        inputs.function("matvec", self.matvec)

    def apply(self, objective: Objective, state: Array, v: Array) -> Array:
        product = objective.call(self.matvec, state, objective.layout.unravel(v))
        return as_vector("matvec", product, objective.layout)


class HessianOfH(_MatrixFree):
    """H = ∇²h(x) + sigma·I. With g = 2h and β = 1, the step is Newton's for h.

    Give a positive `sigma` unless h is strongly convex.
    """

    sigma: Scalar = 0.0

    needs_h: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(sigma=inputs.number("sigma", self.sigma, closed=True))

    def apply(self, objective: Objective, state: Array, v: Array) -> Array:
        product = jax.jvp(objective.subgradient, (state,), (v,))[1]
        return product + jnp.asarray(self.sigma, v.dtype) * v


class AdaptiveDiagonal(_Weights):
    """A diagonal that learns each coordinate's curvature, from running sums of s² and u².

    At update k an entry changes by a factor of at most 1 + ϑ_k, with ϑ_k = budget / k². The
    ϑ_k are summable, which keeps the spectrum bounded, as the paper's conclusions ask.
    """

    budget: Scalar = 100.0

    def __post_init__(self) -> None:
        self._set(budget=inputs.number("budget", self.budget))

    def init(self, objective: Objective, x: Array) -> tuple[Array, ...]:
        return jnp.ones_like(x), jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros((), x.dtype)

    def update(self, objective: Objective, state: Any, x: Array, s: Array, u: Array) -> Any:
        weights, moves, changes, k = state
        moves = 0.9 * moves + (s * ratio(1, length(s))) ** 2
        changes = 0.9 * changes + (u * ratio(1, magnitude(u))) ** 2
        k += jnp.any(s != 0).astype(k.dtype)
        seen = (moves > 0) & (changes > 0)
        target = jnp.sqrt(jnp.where(seen, changes, weights**2) / jnp.where(seen, moves, 1))
        most = 1 + jnp.asarray(self.budget, k.dtype) / jnp.maximum(k, 1) ** 2
        return jnp.clip(target, weights / most, weights * most), moves, changes, k
