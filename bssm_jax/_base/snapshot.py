"""How a Python object that JAX cannot trace becomes part of a compilation key."""

import copy
import functools
import hashlib
import pickle
import types
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

# What stands for itself, as it does for `jax.jit`.
_ATOMS = (int, str, bytes, type, types.FunctionType, types.ModuleType)


class Snapshot:
    """An object with a digest of what it holds. Two are equal only if no part has changed.

    A program that was traced with an object has its attributes built in, so the object's
    identity is not enough to find that program again.
    """

    _arrays: Sequence[weakref.ref[np.ndarray]] = ()

    def __init__(self, value: Any) -> None:
        self.value, self.parts = value, []  # type: Any, list[Any]
        digest: Any = None
        if not is_constant(type(value)):
            reader = _Reader()
            try:
                reader.dump(value)
                digest = reader.digest.digest()
            except Exception:  # too deep to read, say. Then it is taken to have changed.
                digest = object()
            self.parts = reader.opaque  # To hold them keeps their ids from being used again.
            self._arrays = reader.arrays
        try:
            hash(value)
            owner = value
        except TypeError:
            owner = id(value)
        self.contents = type(value), digest, tuple(map(id, self.parts))
        self._key = self.contents, owner
        self._hash = hash(self._key)

    @functools.cached_property
    def traceable(self) -> Any:
        """The object, or a copy of it if JAX would read old values from one of its arrays."""
        if not any(_is_remembered_wrongly(array()) for array in self._arrays):
            return self.value
        return copy.deepcopy(self.value, {id(part): part for part in self.parts})

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Snapshot, (self.value,)


def _is_remembered_wrongly(array: np.ndarray | None) -> bool:
    """Whether JAX has a copy of this array from before it was changed in place.

    JAX narrows a 64-bit NumPy array once, and uses that copy for as long as any program holds it.
    """
    if array is None or array.dtype.kind not in "iufc" or not array.dtype.isnative:
        return False
    if (dtype := jax.dtypes.canonicalize_dtype(array.dtype)) == array.dtype:
        return False
    with np.errstate(over="ignore"):
        seen, present = jax.make_jaxpr(lambda: array)().consts, array.astype(dtype)
    return not all(np.array_equal(jax.device_get(a), present, equal_nan=True) for a in seen)


class _Reader(pickle.Pickler):
    """Walks an object as `pickle` does, which knows slots, cycles, NumPy and pandas."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.opaque: list[Any] = []
        self.arrays: list[weakref.ref[np.ndarray]] = []
        super().__init__(types.SimpleNamespace(write=self.digest.update), protocol=4)

    def reducer_override(self, value: Any) -> Any:
        if value is int:
            return NotImplemented
        if type(value) is np.ndarray:
            self.arrays.append(weakref.ref(value))
            if value.dtype.kind in "biufc" and value.flags.c_contiguous:  # read it without a copy
                self.digest.update(value.data)
                return int, (*value.shape, value.dtype.str)  # never called, so any arguments do
        if not (is_constant(type(value)) or isinstance(value, jax.Array)):
            try:
                parts = value.__reduce_ex__(4)
            except Exception:  # a lock, a file, or whatever else declines to be read
                parts = None
            if isinstance(parts, tuple):
                return parts
        self.opaque.append(value)
        return int, (len(self.opaque),)


def _is_constant(cls: type) -> bool:
    """Whether objects of this class stand for themselves, as JAX's transformed functions do."""
    of_jax = cls.__module__.partition(".")[0] in ("jax", "jaxlib")
    return issubclass(cls, _ATOMS) or (of_jax and not issubclass(cls, functools.partial))


is_constant: Callable[[type], bool] = functools.lru_cache(maxsize=256)(_is_constant)
