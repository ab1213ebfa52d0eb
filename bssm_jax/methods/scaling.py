"""Rules for the matrix H_k. Pass one as `BSSM(scaling=...)`.

They act on x flattened in the order of `jax.tree.leaves`.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._base.pytree import STATIC, Module, Scalar, select
from bssm_jax._objective.objective import Objective, as_vector
from bssm_jax.constraints.base import Region, spread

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


class Scaling(Module, abc.ABC):
    """Subclass this for a rule of your own. H must be symmetric and positive definite.

    The step needs a projection in the norm of H, so constraints take only the rules whose
    `diagonal` is defined.
    """

    needs_h: ClassVar[bool] = False  # whether the rule calls `objective.subgradient`
    _takes_sizes: ClassVar[bool] = False  # whether H is grown from the sizes of the variables
    _costly: ClassVar[bool] = True  # whether a use of H costs more than a few passes over x

    def init(self, objective: Objective, x: Array) -> Any:
        """The rule's state, a pytree of arrays. x is the flat start."""
        return None

    def update(self, objective: Objective, state: Any, x: Array, s: Array, u: Array) -> Any:
        """The state at the iterate x, reached by the step s, which changed ∇g − w by u."""
        return state

    @abc.abstractmethod
    def apply(self, objective: Objective, state: Any, v: Array) -> Array:
        """H v."""

    @abc.abstractmethod
    def solve(self, objective: Objective, state: Any, v: Array) -> Array:
        """H⁻¹ v."""

    def diagonal(self, state: Any) -> Array | None:
        """The diagonal of H if it has no other entries, or None for the identity."""
        raise NotImplementedError

    def _projects(self, region: Region) -> bool:
        """Whether the region has a projection in the norm of H."""
        return region.weighted and type(self).diagonal is not Scaling.diagonal

    # A quasi-Newton rule is a simple H, which picks the face, and a correction within that face.

    def _corrected(self, state: Any, initial: Array, v: Array) -> Array | None:
        """H⁻¹v for the whole H, grown from the inverse diag(initial); None if there is no more."""
        return None

    def _explained(self, state: Any, explained: Array) -> Any:
        """The state, given whether the sizes of the variables alone explain the last step."""
        return state

    def _merge(self, used: Array, new: Any, old: Any) -> Any:
        """As `Method.merge`. An update that is not used had s = 0."""
        return select(used, new, old)


class Identity(Scaling):
    """H = I."""

    _costly: ClassVar[bool] = False

    def apply(self, objective: Objective, state: Any, v: Array) -> Array:
        return v

    def solve(self, objective: Objective, state: Any, v: Array) -> Array:
        return v

    def diagonal(self, state: Any) -> None:
        return None

    def _projects(self, region: Region) -> bool:
        return True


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
            self._set(value=self._checked(self.value), function=None)

    @abc.abstractmethod
    def _checked(self, value: Any) -> Any: ...

    @abc.abstractmethod
    def _state(self, objective: Objective, value: Any) -> Any: ...

    def init(self, objective: Objective, x: Array) -> Any:
        value = self.value if self.function is None else objective.call(self.function, x)
        return self._state(objective, value)

    def update(self, objective: Objective, state: Any, x: Array, s: Array, u: Array) -> Any:
        return state if self.function is None else self.init(objective, x)


class Diagonal(_Given, _Weights):
    """H = diag(value): positive numbers shaped like x, or a function `(x, *args)` giving them."""

    def _checked(self, value: Any) -> Any:
        value = inputs.float_tree("value", value)
        for leaf in jax.tree.leaves(value):
            rule = "The diagonal of H must be positive and finite."
            inputs.entries("value", leaf, lambda a: (a > 0) & np.isfinite(a), rule)
        return value

    def _state(self, objective: Objective, value: Any) -> tuple[Array]:
        return (spread("Diagonal.value", value, objective.layout),)


class Matrix(_Given):
    """H = value: an (n, n) matrix, factored once, or a function `(x, *args)` giving one."""

    def _checked(self, value: Any) -> Any:
        value = inputs.floats("value", value, ndim=2)
        if not isinstance(value, jax.core.Tracer):
            H = np.asarray(value)
            symmetric = H.shape[0] == H.shape[1] and abs(H - H.T).max() <= 1e-4 * abs(H).max()
            if not (symmetric and np.linalg.eigvalsh(H)[0] > 0):
                raise ValueError("`value` must be a symmetric positive definite matrix.")
        return value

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


class _Pairs(NamedTuple):
    s: Array  # (memory, n), a ring buffer
    u: Array
    products: Array  # sᵢ·uᵢ
    inverse: Array  # of the matrix of sᵢ·uⱼ with i no later than j; zero for an empty slot
    slot: Array


class LBFGS(Identity):
    """The limited-memory BFGS matrix of the last `memory` steps, grown from D⁻²/β_k.

    D holds the sizes of the variables, which are 1 until the run has found them to differ.
    A step along which φ is not safely convex clears the memory. Under constraints the matrix
    acts only within the face that the Euclidean projected step has found.
    """

    memory: int = dataclasses.field(default=6, metadata=STATIC)

    _takes_sizes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(memory=inputs.count("memory", self.memory))

    def init(self, objective: Objective, x: Array) -> _Pairs:
        m = self.memory
        shapes = (m, x.size), (m, x.size), (m,), (m, m)
        s, u, products, inverse = (jnp.zeros(shape, x.dtype) for shape in shapes)
        return _Pairs(s, u, products, inverse, jnp.int32(0))

    def update(self, objective: Objective, state: _Pairs, x: Array, s: Array, u: Array) -> _Pairs:
        here = jnp.arange(self.memory, dtype=jnp.int32) == state.slot
        all_s = lax.dynamic_update_index_in_dim(state.s, s, state.slot, 0)
        all_u = lax.dynamic_update_index_in_dim(state.u, u, state.slot, 0)
        overlaps, product = dot(all_s, u), dot(s, u)
        # The matrix is triangular in order of age, so dropping the oldest pair from its inverse
        # is zeroing a row and a column, and adding the newest is one product.
        kept = jnp.where(here[:, None] | here[None], 0, state.inverse)
        column = jnp.where(here, 1, -dot(kept, overlaps)) * ratio(1, product)
        grown = jnp.where(here[None], column[:, None], kept)
        moved = dot(s, s) > 0  # without a step, only the oldest pair is lost, as it would be next
        inverse = jnp.where(_convex(s, u), grown, jnp.where(moved, 0, kept))
        products = jnp.where(here, product, state.products)
        slot = (state.slot + moved.astype(jnp.int32)) % self.memory
        return _Pairs(all_s, all_u, products, inverse, slot)

    def _corrected(self, state: _Pairs, initial: Array, v: Array) -> Array:
        """The two-loop recursion, each loop as one triangular product."""
        a = dot(state.inverse, dot(state.s, v))
        r = initial * (v - dot(a, state.u))
        b = dot(state.products * a - dot(state.u, r), state.inverse)
        return r + dot(b, state.s)

    def _explained(self, state: _Pairs, explained: Array) -> _Pairs:
        return state._replace(inverse=jnp.where(explained, 0, state.inverse))  # they are stale

    def _merge(self, used: Array, new: _Pairs, old: _Pairs) -> _Pairs:
        return new  # which spares a copy of the pairs


class BFGS(Identity):
    """The BFGS matrix of all the steps so far. It is dense, and takes up to 4,096 variables.

    A step along which φ is not safely convex leaves it as it is. Under constraints it acts as
    `LBFGS` does.
    """

    _costly: ClassVar[bool] = True
    _MOST: ClassVar[int] = 4096  # variables; the matrix then takes 128 MiB in float64

    def init(self, objective: Objective, x: Array) -> Array:
        """The state is H⁻¹, or zero before the first step."""
        if x.size > self._MOST:
            raise ValueError(
                f"`scaling=BFGS()`, which `BSSM.nonsmooth()` uses, takes up to {self._MOST} "
                f"variables, but x has {x.size}. Use `LBFGS()`, and `penalty=` for the kinks of g."
            )
        return jnp.zeros((x.size, x.size), x.dtype)

    def update(self, objective: Objective, state: Array, x: Array, s: Array, u: Array) -> Array:
        product = dot(s, u)
        scaled = jnp.where(_convex(s, u), ratio(u, product), 0)
        first = jnp.where(state[0, 0] == 0, ratio(dot(s, scaled), magnitude(u)), 0)
        state += first * ratio(product, magnitude(u)) * jnp.eye(s.size, dtype=s.dtype)
        image = dot(state, scaled)
        half = (dot(scaled, image) + ratio(dot(s, scaled), product)) / 2 * s - image
        return state + (jnp.outer(s, half) + jnp.outer(half, s))

    def _corrected(self, state: Array, initial: Array, v: Array) -> Array:
        return jnp.where(state[0, 0] == 0, initial * v, dot(state, v))


def _convex(s: Array, u: Array) -> Array:
    """The cautious test: ⟨s, u⟩ stands out from its own rounding, in any units."""
    return dot(s, u) > eps(s) * dot(jnp.abs(s), jnp.abs(u))
