"""What a call may keep of the user's functions and arrays once it has returned, which is nothing.

`jax.jit` drops a program together with its function. Here the user's functions are arguments, which
JAX's caches would hold for ever, with all that they close over. So each set of them gets programs
of its own, in whose keys they are weak references.
"""

import contextlib
import contextvars
import functools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from bssm_jax._base.products import fast_on_cpu
from bssm_jax._base.pytree import Module, T, is_traced
from bssm_jax._base.snapshot import Snapshot

F = TypeVar("F", bound=Callable[..., Any])

_programs: dict[tuple[int, ...], dict[Any, Any]] = {}  # This goes by the ids of their owners.
_current: contextvars.ContextVar[tuple[int, ...]] = contextvars.ContextVar("owners", default=())
_groups: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("groups", default=())

_RECENT_GROUPS = 16


def call(function: Callable[..., T], problem: Any, *args: Any) -> T:
    """`function(problem, *args)`, where `problem` holds the user's functions.

    `function` must hand the problem to a `jit` from this module before it reads those.
    """
    # JAX goes on reading a NumPy array after a call has returned, when the user may refill it.
    leaves = jax.tree.leaves((problem, args))
    lends = any(type(a) is np.ndarray for a in leaves)
    if lends and is_traced(leaves):  # There is no way to wait for a traced result.
        problem, args = jax.tree.map(_own_copy, (problem, args))

    owners = list(_groups.get())
    problem = _converted(problem, lambda value: _weakened(value, owners))
    with _Ownership(owners):
        result = function(problem, *args)
    return jax.block_until_ready(result) if lends and not is_traced(result) else result


@contextlib.contextmanager
def while_recent(key: Hashable) -> Iterator[None]:
    """The programs that are made in this context go once enough other keys have been used.

    It is for callers whose functions last for ever, and whose shapes keep changing.
    """
    token = _groups.set((_group(key),))
    try:
        with _Ownership(list(_groups.get())):
            yield
    finally:
        _groups.reset(token)


class _Group:
    """The owner of the programs for one key."""


@functools.lru_cache(maxsize=_RECENT_GROUPS)
def _group(key: Hashable) -> _Group:
    return _Group()


class _Ownership:
    """A context in which new programs last only as long as all these objects do."""

    def __init__(self, owners: list[Any]) -> None:
        self._key = tuple(map(id, owners))
        if self._key not in _programs:
            forget = functools.partial(_forget, self._key)
            _programs[self._key] = {_forget: [weakref.ref(owner, forget) for owner in owners]}

    def __enter__(self) -> None:
        self._token = _current.set(self._key)

    def __exit__(self, *_: Any) -> None:
        _current.reset(self._token)


def per_problem(decorator: Callable[[Any], Any]) -> Callable[[F], F]:
    """A decorator that caches, applied anew for each set of the user's functions."""

    def decorate(function: F) -> Any:
        @functools.wraps(function)
        def looked_up(*args: Any) -> Any:
            programs = _programs.setdefault(_current.get(), {})
            if function not in programs:
                programs[function] = decorator(_restoring(function))
            return programs[function](*args)

        return looked_up

    return decorate


def jit(*static_argnums: int) -> Callable[[F], F]:
    """`jax.jit`, whose programs last only as long as the functions of the present `call`."""
    return per_problem(lambda f: jax.jit(fast_on_cpu(f), static_argnums=static_argnums))


def _own_copy(leaf: Any) -> Any:
    return leaf.copy() if type(leaf) is np.ndarray else leaf


def _forget(key: tuple[int, ...], _: Any) -> None:
    _programs.pop(key, None)


class _Weak:
    """A function or another static object, as part of a key that does not keep it alive."""

    __slots__ = ("_key", "_parts", "_reference", "_was_snapshot")

    def __init__(self, value: Any, snapshot: Snapshot | None, was_snapshot: bool) -> None:
        is_method = type(value) is types.MethodType
        self._reference = (weakref.WeakMethod if is_method else weakref.ref)(value)
        self._was_snapshot = was_snapshot
        self._key: Any = (id(value.__self__), id(value.__func__)) if is_method else id(value)
        self._parts: list[Callable[[], Any]] = [self._reference]
        if snapshot is not None:
            self._key = self._key, snapshot.contents
            self._parts += map(_reference, snapshot.parts)

    def restored(self) -> Any:
        value = self._reference()
        return Snapshot(value) if self._was_snapshot else value

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        if type(other) is not _Weak or self._key != other._key:
            return False
        # The key holds ids, which other objects may take once these have gone.
        return self is other or all(part() is not None for part in self._parts + other._parts)


def _reference(value: Any) -> Callable[[], Any]:
    return weakref.ref(value) if type(value).__weakrefoffset__ else lambda: (value,)


def _owner(value: Any) -> Any:
    return value.__self__ if type(value) is types.MethodType else value


def _weakened(field: Any, owners: list[Any]) -> Any:
    """An object that is compared by value is left as it is, since an equal one may come again."""
    if type(field) is types.FunctionType:
        owners.append(field)
        return _Weak(field, None, False)
    is_snapshot = type(field) is Snapshot
    value = field.value if is_snapshot else field
    owner = type(_owner(value))
    by_identity = owner is not type(value) or owner.__hash__ in (None, object.__hash__)
    if not (by_identity and owner.__weakrefoffset__ and (is_snapshot or callable(field))):
        return field
    owners.append(_owner(value))
    return _Weak(value, field if is_snapshot else Snapshot(value), is_snapshot)


def _restoring(function: F) -> Any:
    def restored(field: Any) -> Any:
        return field.restored() if type(field) is _Weak else field

    return functools.wraps(function)(lambda *args: function(*_converted(args, restored)))


def _converted(node: Any, convert: Callable[[Any], Any]) -> Any:
    """The tree, with `convert` applied to the fields of its modules, static ones included."""
    if node is None or type(node) in (bool, int, float):
        return node
    if type(node) in (tuple, list):
        return type(node)([_converted(child, convert) for child in node])
    if isinstance(node, Module):
        return node._replace(**{k: _converted(v, convert) for k, v in vars(node).items()})
    return convert(node)
