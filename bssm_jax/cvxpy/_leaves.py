"""Variables and parameters, as functions of the real entries that they are free in."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from bssm_jax.cvxpy import _nodes
from bssm_jax.cvxpy._nodes import Node


class Part(NamedTuple):
    """The real or the imaginary part of a leaf, which is `signs * vector[places]`."""

    places: np.ndarray
    signs: np.ndarray

    def node(self, vector: Node) -> Node:
        taken = _nodes.take(vector, self.places)
        is_plain = np.all(self.signs == 1)
        return (
            taken if is_plain else _nodes.applied(jnp.multiply, taken, _nodes.constant(self.signs))
        )


class Leaf(NamedTuple):
    real: Part
    imaginary: Part | None
    stop: int  # Its entries in the flat vector end here.

    @classmethod
    def of(
        cls, shape: tuple[int, ...], free: np.ndarray | None, kinds: set[str], start: int
    ) -> "Leaf":
        """`free` marks the entries that may be other than zero, and `kinds` are its attributes."""
        free = np.ones(shape, bool) if free is None else free
        mirrored = bool(kinds & {"symmetric", "hermitian", "PSD", "NSD"})
        real, stop = _part(free & ("imag" not in kinds), start, 1 if mirrored else None)
        if not kinds & {"complex", "hermitian", "imag"}:
            return cls(real, None, stop)
        return cls(real, *_part(free, stop, -1 if mirrored else None))

    @classmethod
    def of_variable(cls, variable: Any, start: int) -> "Leaf":
        for name in ("boolean", "integer"):
            if variable.attributes[name] is not False and np.size(variable.attributes[name]):
                raise ValueError(
                    f"The variable {variable.name()} is {name}, but method='bssm' takes only "
                    "continuous variables. Use a mixed-integer solver, or a constraint such as "
                    "x * (1 - x) == 0."
                )
        kinds = {name for name, value in variable.attributes.items() if value is True}
        free = np.eye(variable.shape[0], dtype=bool) if "diag" in kinds else None
        if variable.sparse_idx is not None:
            free = np.zeros(variable.shape, bool)
            free[tuple(variable.sparse_idx)] = True
        return cls.of(variable.shape, free, kinds, start)

    def node(self, vector: Node) -> Node:
        if self.imaginary is None:
            return self.real.node(vector)
        return _nodes.applied(lax.complex, self.real.node(vector), self.imaginary.node(vector))

    def read(self, flat: Any) -> Any:
        """Its value, from NumPy's or JAX's flat vector."""
        parts = [flat[p.places] * p.signs.astype(flat.dtype) for p in self[:2] if p is not None]  # type: ignore[attr-defined]
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

    def write(self, flat: np.ndarray, value: Any) -> None:
        value = np.broadcast_to(value, self.real.places.shape)
        for part, entries in ((self.real, value.real), (self.imaginary, value.imag)):
            if part is not None:
                flat[part.places[part.signs == 1]] = entries[part.signs == 1]

    def written(self, flat: Array, value: Array) -> Array:
        """`write`, for JAX."""
        for part, entries in ((self.real, value.real), (self.imaginary, value.imag)):
            if part is not None:
                own = np.flatnonzero(part.signs == 1)
                flat = flat.at[part.places.ravel()[own]].set(
                    entries.ravel()[own].astype(flat.dtype)
                )
        return flat


def _part(free: np.ndarray, start: int, mirror: int | None) -> tuple[Part, int]:
    """With a `mirror`, the lower triangle is that many times the upper one."""
    own = np.asarray(free) if mirror is None else np.triu(free, int(mirror < 0))
    places, signs = np.zeros(own.shape, np.int32), own.astype(float)
    places[own] = start + np.arange(own.sum())
    if mirror is not None:
        places, signs = places + np.tril(places.mT, -1), signs + mirror * np.tril(signs.mT, -1)
    return Part(places, signs), start + int(own.sum())


def value_of(leaf: Any) -> np.ndarray | None:
    """The value of a variable or a parameter as a dense array, if it has one."""
    has_pattern = leaf.sparse_idx is not None
    value = leaf.value_sparse if has_pattern else leaf.value
    if value is None:
        return None
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
