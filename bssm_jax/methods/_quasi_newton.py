"""Rules for H that learn from the steps: limited-memory and dense BFGS."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, eps, magnitude, ratio
from bssm_jax._base.pytree import STATIC
from bssm_jax._objective.objective import Objective
from bssm_jax.methods._scaling_base import Identity

_MEMORY = 6
# Each active row or kink adds a stiff direction, and a longer memory learns more of them. That
# costs little while the pairs have few entries in all.
_LONG_MEMORY, _LONG_ENTRIES = 24, 4096


class _Pairs(NamedTuple):
    s: Array  # This and u are ring buffers of shape (memory, n).
    u: Array
    products: Array  # These are the sᵢ·uᵢ.
    inverse: Array  # This inverts the matrix of sᵢ·uⱼ with i no later than j. Empty slots are 0.
    slot: Array


class LBFGS(Identity):
    """The limited-memory BFGS matrix of the last `memory` steps, grown from D⁻²/β_k.

    D holds the sizes of the variables, which are 1 until the run has found them to differ.
    A step along which φ is not safely convex clears the memory. Under constraints the matrix
    acts only within the face that the Euclidean projected step has found. The default memory
    is cut to the number of variables, since more steps would cost time and save next to no
    evaluations. With `Nonlinear` constraints or smoothed kinks more do help, and a small problem
    keeps up to 24.
    """

    memory: int = dataclasses.field(default=_MEMORY, metadata=STATIC)
    _forgets: bool = dataclasses.field(default=True, init=False, repr=False, metadata=STATIC)
    _is_cut: bool = dataclasses.field(default=True, init=False, repr=False, metadata=STATIC)

    _takes_scales: ClassVar[bool] = True

    def __post_init__(self) -> None:
        memory = inputs.count("memory", self.memory)
        self._set(memory=memory, _forgets=True, _is_cut=memory == _MEMORY)

    def init(self, objective: Objective, x: Array) -> _Pairs:
        m = min(self.memory, x.size) if self._is_cut else self.memory
        shapes = (m, x.size), (m, x.size), (m,), (m, m)
        s, u, products, inverse = (jnp.zeros(shape, x.dtype) for shape in shapes)
        return _Pairs(s, u, products, inverse, jnp.int32(0))

    def update(self, objective: Objective, state: _Pairs, x: Array, s: Array, u: Array) -> _Pairs:
        if not self._forgets:
            s, u = jnp.where(_convex(s, u), s, 0), jnp.where(_convex(s, u), u, 0)
        here = jnp.arange(len(state.s), dtype=jnp.int32) == state.slot
        all_s = lax.dynamic_update_index_in_dim(state.s, s, state.slot, 0)
        all_u = lax.dynamic_update_index_in_dim(state.u, u, state.slot, 0)
        overlaps, product = dot(all_s, u), dot(s, u)
        # The matrix is triangular in order of age, so dropping the oldest pair from its inverse
        # is zeroing a row and a column, and adding the newest is one product.
        kept = jnp.where(here[:, None] | here[None], 0, state.inverse)
        column = jnp.where(here, 1, -dot(kept, overlaps)) * ratio(1, product)
        grown = jnp.where(here[None], column[:, None], kept)
        moved = dot(s, s) > 0  # With no step, only the oldest pair is lost, as it would be next.
        inverse = jnp.where(_convex(s, u), grown, jnp.where(moved, 0, kept))
        products = jnp.where(here, product, state.products)
        slot = (state.slot + moved.astype(jnp.int32)) % len(state.s)
        return _Pairs(all_s, all_u, products, inverse, slot)

    def _corrected(self, state: _Pairs, initial: Array, v: Array) -> Array:
        """The two-loop recursion, each loop as one triangular product."""
        a = dot(state.inverse, dot(state.s, v))
        r = initial * (v - dot(a, state.u))
        b = dot(state.products * a - dot(state.u, r), state.inverse)
        return r + dot(b, state.s)

    def _for_penalties(self, size: int, kinked: bool) -> "LBFGS":
        wanted = min(2 * size, _LONG_MEMORY, _LONG_ENTRIES // size)
        # Beside the kinks of g, a step across a kink of h is no reason to forget all the others.
        return self._replace(memory=max(self.memory, wanted), _forgets=not kinked, _is_cut=False)

    def _explained(self, state: _Pairs, explained: Array) -> _Pairs:
        """Pairs from before D alone explained a step are stale."""
        return state._replace(inverse=jnp.where(explained, 0, state.inverse))

    def _merge(self, used: Array, new: _Pairs, old: _Pairs) -> _Pairs:
        return new  # This spares a copy of the pairs.


class BFGS(Identity):
    """The BFGS matrix of all the steps so far. It is dense, and takes up to 4,096 variables.

    A step along which φ is not safely convex leaves it as it is. Under constraints it acts as
    `LBFGS` does.
    """

    _costly: ClassVar[bool] = True
    _MOST: ClassVar[int] = 4096  # With so many variables, the matrix takes 128 MiB in float64.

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
