"""Pytree plumbing: frozen modules, flat layouts, and mixed static and traced values."""

import dataclasses
import math
import operator
import types
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bssm_jax._base import foreign, meshes
from bssm_jax._base.kernels import computed_once
from bssm_jax._base.snapshot import Snapshot, is_constant

PyTree = Any
Scalar = float | Array
T = TypeVar("T")

STATIC = {"static": True}
"""Metadata of a field that is part of a `Module`'s structure rather than a leaf."""

_NO_NUMBERS = "OSUMm"  # NumPy's kinds of dtype for objects, strings and times


def _getter(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    """Reads these attributes, quickly: a small solve spends much of its time on flattening."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    return (lambda node: (getattr(node, names[0]),)) if names else (lambda node: ())


class _Snapshots(tuple[Any, ...]):
    """The static fields of a `Module`, where some callable among them has become a `Snapshot`."""


def _keyed(fields: tuple[Any, ...]) -> tuple[Any, ...]:
    """Static fields as a key for compiled programs, which changes when a callable object does."""
    for field in fields:
        if callable(field) and type(field) is not types.FunctionType and _can_change(field):
            return _Snapshots([Snapshot(f) if _can_change(f) else f for f in fields])
    return fields


def _restored(field: Any) -> Any:
    return field.traceable if isinstance(field, Snapshot) else field


def _can_change(field: Any) -> bool:
    return callable(field) and not is_constant(type(field))


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Module:
    """Subclasses are frozen dataclasses and pytrees.

    JAX rebuilds them without calling `__init__`, so `__post_init__` may check its input. A
    static field may be a bound method or any other callable object: what it holds is read each
    time that the module is flattened, so `jit` never reuses a program that has old values in it.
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

        # A class whose leaves depend on when they are read defines `_leaves` to give them.
        get_leaves, get_static = getattr(cls, "_leaves", _getter(leaves)), _getter(static)

        def flatten(self: Module) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            return get_leaves(self), _keyed(get_static(self)) if static else ()

        def flatten_with_keys(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Module:
            if type(structure) is _Snapshots:
                structure = tuple(map(_restored, structure))
            self = object.__new__(cls)
            self.__dict__.update(zip(names, (*structure, *children), strict=False))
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


class Carried(Module):
    """A leaf that is no variable, such as a model's activation or counter, made fit for `jit`."""

    array: Array | None
    static: Snapshot | None = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, leaf: Any) -> "Carried":
        is_array = isinstance(leaf, (jax.Array, np.ndarray)) and _has_numbers(leaf)
        return cls(leaf, None) if is_array else cls(None, Snapshot(leaf))

    @property
    def value(self) -> Any:
        return self.array if self.static is None else self.static.value


def is_carried(node: Any) -> bool:
    return isinstance(node, Carried)


def wrapped(tree: PyTree) -> PyTree:
    """The tree in a form that `jit` can return, whatever its leaves are."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else Carried.of(a), tree)


def unwrapped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a.value if is_carried(a) else a, tree, is_leaf=is_carried)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """How the user's pytree maps to the one flat real vector that the solver works on.

    The first three fields describe the variables alone. A complex entry takes two places.
    """

    treedef: Any = dataclasses.field(metadata=STATIC)
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)
    dtypes: tuple[np.dtype, ...] = dataclasses.field(metadata=STATIC)
    whole: Any = dataclasses.field(metadata=STATIC)  # the structure, with the carried leaves
    carried: tuple[Carried | None, ...]  # for each of its leaves; None stands for a variable
    varying: meshes.Axes = dataclasses.field(metadata=STATIC)  # of x, inside a `shard_map`

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        whole: Any
        leaves, whole = jax.tree.flatten(tree, is_leaf=is_carried)
        arrays, treedef = jax.tree.flatten(
            whole.unflatten(None if is_carried(a) else a for a in leaves)
        )
        shapes = tuple(a.shape for a in arrays)
        dtypes = tuple(np.dtype(jax.dtypes.canonicalize_dtype(a.dtype)) for a in arrays)
        carried = tuple(a if is_carried(a) else None for a in leaves)
        return cls(treedef, shapes, dtypes, whole, carried, meshes.varying(arrays))

    @property
    def shape(self) -> PyTree:
        """The shapes, in the structure of x, for messages."""
        return self.treedef.unflatten(self.shapes)

    @property
    def size(self) -> int:
        return sum(map(_places, self.shapes, self.dtypes))

    @property
    def dtype(self) -> np.dtype:
        """The narrowest of the dtypes: no tolerance finer than its rounding can be met."""
        return min((jnp.finfo(dtype).dtype for dtype in self.dtypes), key=lambda d: d.itemsize)

    @property
    def is_complex(self) -> bool:
        return any(dtype.kind == "c" for dtype in self.dtypes)

    def require_real(self, name: str) -> None:
        if self.is_complex:
            raise TypeError(
                f"`{name}` needs real variables, but `x0` is complex. Make its real and imaginary "
                "parts two real arrays, or state a constraint as a `ConvexSet`."
            )

    def variables(self, tree: PyTree) -> list[Any]:
        """What a tree like x has in the places of the variables."""
        pairs = zip(self.whole.flatten_up_to(tree), self.carried, strict=True)
        return [leaf for leaf, carried in pairs if carried is None]

    def ravel(self, tree: PyTree) -> Array:
        parts = []
        for a, dtype in zip(meshes.replicated(self.variables(tree)), self.dtypes, strict=True):
            parts += [jnp.real(a), jnp.imag(a)] if dtype.kind == "c" else [a]
        flat = jnp.concatenate([jnp.asarray(a, self.dtype).ravel() for a in parts])
        return (
            meshes.unplaced(flat) if meshes.is_foreign(jax.typeof(flat)) else meshes.retyped(flat)
        )

    def unravel(self, flat: Array) -> PyTree:
        """Rebuild the pytree from the last axis of `flat`, keeping the leading axes."""
        flat = meshes.retyped(flat, self.varying) if self.varying else flat
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + _places(shape, dtype)
            part = flat[..., start:stop]
            if dtype.kind == "c":
                part = lax.complex(*jnp.split(part, 2, axis=-1))
            leaves.append(part.reshape(flat.shape[:-1] + shape).astype(dtype))
            start = stop
        variables = iter(leaves)
        return self.whole.unflatten(next(variables) if c is None else c.value for c in self.carried)


def conjugated(tree: PyTree) -> PyTree:
    """From a gradient as `jax.grad` gives it to the direction of steepest ascent, or back."""
    return jax.tree.map(
        lambda a: jnp.conj(a) if _has_numbers(a) and jnp.iscomplexobj(a) else a, tree
    )


def _places(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * (2 if dtype.kind == "c" else 1)


def _has_numbers(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (
        hasattr(leaf, "__array__") and np.asarray(leaf).dtype.kind not in _NO_NUMBERS
    )


class Packed(Module):
    """Any pytree, made fit for `jax.jit`.

    Arrays and Python floats are traced. Functions, strings, Python integers, the settings of a
    model's layers and the rest are static, so an integer can still give a shape. An object that
    has changed since it was last packed compiles again.
    """

    traced: list[Any]  # arrays, floats, and a `Packed` for each layer
    # For each leaf: a plain function, the `Snapshot` of any other static value, or None if traced.
    static: tuple[Any, ...] = dataclasses.field(metadata=STATIC)
    treedef: Any = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, treedef = jax.tree_util.tree_flatten(tree, foreign.units(tree))
        traced: list[Any] = []
        static: list[Any] = []
        for leaf in leaves:
            if type(leaf) is types.FunctionType:
                static.append(leaf)
            elif (data := _as_data(leaf, tree)) is None:
                static.append(Snapshot(leaf))
            else:
                traced.append(data)
                static.append(None)
        return cls(traced, tuple(static), treedef)

    def refreshed(self) -> "Packed":
        """The same tree, with each static object as it is at this moment."""
        static = [Snapshot(s.value) if isinstance(s, Snapshot) else s for s in self.static]
        traced = [a.refreshed() if type(a) is Packed else a for a in self.traced]
        return self._replace(traced=traced, static=tuple(static))

    def unpack(self) -> PyTree:
        traced = (a.unpack() if isinstance(a, Packed) else a for a in self.traced)
        return self.treedef.unflatten(
            next(traced) if s is None else _restored(s) for s in self.static
        )


def _as_data(leaf: Any, tree: PyTree) -> Any:
    """A leaf of this tree in a form that `jit` can trace, or None if it is to be static."""
    if type(leaf) is float:
        return None if foreign.is_layer(tree) else leaf
    if type(leaf) is not np.ndarray:
        if isinstance(leaf, (float, jax.Array)):
            return leaf
        if not jax.tree_util.all_leaves([leaf]):
            return Packed.of(leaf)
        if not hasattr(leaf, "__array__") or isinstance(leaf, type):
            return None
        if isinstance(leaf, jax.Ref):
            return leaf[...]
    array = np.asarray(leaf)
    if array.dtype.kind in _NO_NUMBERS or array.dtype.names:
        return None
    if array is not leaf:
        foreign.refuse_mask("args", leaf)
        foreign.warn_of_labels("args", leaf)
    return foreign.for_jax("args", array)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` on pytrees. The condition runs along their leading axes."""
    if jnp.ndim(condition) == 0 and len(jax.tree.leaves(if_true)) > 2:
        condition = computed_once(condition)  # type: ignore[arg-type]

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
