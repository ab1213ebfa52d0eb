"""Pytree plumbing: frozen modules, flat layouts, and mixed static and traced values."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

PyTree = Any
Scalar = float | Array
T = TypeVar("T")

STATIC = {"static": True}
"""Metadata of a field that is part of a `Module`'s structure rather than a leaf."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Module:
    """Subclasses are frozen dataclasses and pytrees.

    JAX rebuilds them without calling `__init__`, so `__post_init__` may check its input.
    """

    def __init_subclass__(cls) -> None:
        own_repr = any("_summary" in vars(base) for base in cls.__mro__)
        own_init = "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, init=not own_init, repr=not own_repr)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        static = [f.name for f in fields if f.metadata.get("static")]
        leaves = [f.name for f in fields if f.name not in static]
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]
        names = static + leaves

        def flatten(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(self)
            return [values[name] for name in leaves], tuple(values[name] for name in static)

        def flatten_with_keys(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Module:
            self = object.__new__(cls)
            vars(self).update(zip(names, (*structure, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle that is older than a field gets that field's default."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        vars(self).update(defaults | state)

    def __repr__(self) -> str:
        return self._summary()  # type: ignore[attr-defined]

    def _set(self, **values: Any) -> None:
        """Store normalised fields. For `__post_init__` alone."""
        vars(self).update(values)

    def _replace(self, **values: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **values)
        return copy


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the user's pytree maps to the one flat vector that the solver works on."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves))

    @property
    def shape(self) -> PyTree:
        """The shapes, in the structure of x, for messages."""
        return self.treedef.unflatten(self.shapes)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """The narrowest of the dtypes: no tolerance finer than its rounding can be met."""
        return min(self.dtypes, key=lambda dtype: dtype.itemsize)

    def ravel(self, tree: PyTree) -> Array:
        leaves = self.treedef.flatten_up_to(tree)
        return jnp.concatenate([jnp.asarray(a, self.dtype).ravel() for a in leaves])

    def unravel(self, flat: Array) -> PyTree:
        """Rebuild the pytree from the last axis of `flat`, keeping the leading axes."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape).astype(dtype))
            start = stop
        return self.treedef.unflatten(leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """Lets an unhashable value be part of a compilation key."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


class Packed(Module):
    """Any pytree, made fit for `jax.jit`.

    Arrays and Python floats are traced. Functions, strings, Python integers and the rest
    are static, so an integer can still give a shape.
    """

    traced: list[Any]
    static: tuple[Hashable, ...] = dataclasses.field(metadata=STATIC)
    treedef: Any = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, treedef = jax.tree.flatten(tree)
        traced: list[Any] = []
        static: list[Hashable] = []
        for leaf in leaves:
            if isinstance(leaf, (jax.Array, float)):
                traced.append(leaf)
                static.append(None)
            elif hasattr(leaf, "__array__") and np.asarray(leaf).dtype.kind not in "OSU":
                traced.append(np.asarray(leaf))
                static.append(None)
            else:
                static.append(leaf if isinstance(leaf, Hashable) else _ByIdentity(leaf))
        return cls(traced, tuple(static), treedef)

    def unpack(self) -> PyTree:
        traced = iter(self.traced)
        return self.treedef.unflatten(
            next(traced) if s is None else s.value if isinstance(s, _ByIdentity) else s
            for s in self.static
        )


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` on pytrees. The condition runs along their leading axes."""

    def where(a: Array, b: Array) -> Array:
        if a is b:
            return a
        ones = (1,) * (jnp.ndim(a) - jnp.ndim(condition))
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + ones), a, b)

    return jax.tree.map(where, if_true, if_false)


def when(condition: ArrayLike, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds, else `state`."""
    return lax.cond(condition, update, lambda state: state, state)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda a: a[index], tree)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
