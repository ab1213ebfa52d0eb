"""Checks of the user's input. Each error names the argument and the fix."""

import contextlib
import importlib
import math
import numbers
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import foreign
from bssm_jax._base.foreign import is_model
from bssm_jax._base.pytree import Carried, PyTree, is_carried


def is_number(value: Any) -> bool:
    return isinstance(value, (float, int, numbers.Number, np.bool_))


def _is_numbers(value: Any) -> bool:
    """Whether this is a list or tuple of plain numbers, nested or not: an array, not a tree.

    An empty one is a tree, as are the parameters of a layer that has none.
    """
    if type(value) not in (list, tuple) or not value:
        return False
    return all(is_number(v) or _is_numbers(v) for v in value)


def floats(name: str, value: Any, ndim: int | None = None) -> Any:
    """`value` as a real floating array: a JAX array if it was one, else a NumPy array."""
    value = _inexact(name, value)
    _refuse_symbolic(name, value)
    if value.dtype.kind == "c":
        raise TypeError(f"`{name}` is complex. Stack its real and imaginary parts instead.")
    if ndim is not None and value.ndim != ndim:
        raise ValueError(f"`{name}` must have {ndim} axes, but its shape is {value.shape}.")
    return value


def bound(name: str, value: Any, absent: float) -> Any:
    """`floats` for a lower or an upper bound, in which None, also as an entry, means `absent`."""

    def filled(value: Any) -> Any:
        if getattr(value, "dtype", None) == np.dtype(object):
            value = value.tolist()
        if type(value) in (list, tuple):
            return [filled(entry) for entry in value]
        return absent if value is None else value

    return floats(name, filled(value))


def _inexact(name: str, value: Any) -> Any:
    if type(value) in (float, int):
        return np.asarray(value, float)
    if type(value) is np.ndarray and value.dtype.kind in "fc":
        return foreign.for_jax(name, value)
    if not isinstance(value, jax.Array):
        if hasattr(value, "toarray"):  # a SciPy sparse matrix
            value = value.toarray()
        leaves = [leaf for leaf in jax.tree.leaves(value) if type(leaf) not in (float, int)]
        for leaf in leaves:
            foreign.refuse_mask(name, leaf)
        try:
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
            value = jnp.asarray(value) if traced else np.asarray(value)
            if value.dtype.kind == "O":
                value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be a regular array of numbers: {error}") from None
    if _is_whole(value):
        return value.astype(float)
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        raise TypeError(f"`{name}` must hold real numbers, but its dtype is {value.dtype}.")
    return value


def _is_whole(value: Any) -> bool:
    """Whether this is an integer or a boolean, or an array of them."""
    return isinstance(value, int) or getattr(getattr(value, "dtype", 0), "kind", 0) in tuple("iub")


def _refuse_symbolic(name: str, array: Any) -> None:
    if any(map(jax.export.is_symbolic_dim, array.shape)):
        raise ValueError(f"`{name}` has the symbolic shape {array.shape}. {foreign.FIXED_SIZES}")


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    is_array = hasattr(leaf, "__array__") or hasattr(leaf, "toarray")
    return isinstance(leaf, numbers.Number) or (is_array and not callable(leaf))


def _is_variable(leaf: Any) -> bool:
    return _is_numeric(leaf) and not _is_whole(leaf)


def _sorted(name: str, tree: PyTree, carries: bool) -> PyTree:
    """Floating arrays for the variables. If it `carries`, each other leaf becomes a `Carried`."""
    is_layer = foreign.is_layer(tree)

    def is_unit(node: Any) -> bool:
        if _is_numbers(node):
            return not carries or any(map(_is_variable, jax.tree.leaves(node)))
        return is_carried(node) or (node is not tree and is_model(node))

    def sort(node: Any) -> Any:
        if is_carried(node):
            return node
        if is_model(node) and not jax.tree_util.all_leaves([node]):
            return _sorted(name, node, True)
        is_setting = is_layer and isinstance(node, float)
        if carries and (is_setting or not (_is_numbers(node) or _is_variable(node))):
            return Carried.of(node)
        foreign.warn_of_labels(name, node)
        return _inexact(name, node)

    return jax.tree.map(sort, tree, is_leaf=is_unit)


def point(name: str, tree: PyTree) -> PyTree:
    """A start, or a batch of them, as a pytree of arrays in single or double precision.

    Integers become floats, except in a model, or beside a leaf that is no number. There the
    floating leaves alone are variables, and the rest are carried.
    """
    if isinstance(tree, (jax.Array, np.ndarray)):
        leaves = [tree := _inexact(name, tree)]
    else:
        loose = jax.tree.leaves(tree, is_leaf=is_model)
        mixed = not all(_is_numeric(leaf) or is_model(leaf) for leaf in loose)
        mixed = mixed and any(map(_is_variable, jax.tree.leaves(tree)))
        tree = _sorted(name, tree, mixed or is_model(tree))
        leaves = [a for a in jax.tree.leaves(tree, is_leaf=is_carried) if not is_carried(a)]
    for leaf in leaves:
        _refuse_symbolic(name, leaf)
    if sum(leaf.size for leaf in leaves) == 0:
        raise ValueError(f"`{name}` is empty. Give at least one floating-point number.")
    for leaf in leaves:
        if jnp.finfo(leaf.dtype).bits not in (32, 64):
            raise TypeError(f"`{name}` has dtype {leaf.dtype}. Cast it to float32 or float64.")
    return tree


def model(name: str, tree: PyTree) -> PyTree:
    """`point` for a tree that has something to carry. Any other is left just as it is."""
    checked = point(name, tree)
    return checked if any(map(is_carried, jax.tree.leaves(checked, is_leaf=is_carried))) else tree


def starts(tree: PyTree) -> PyTree:
    """A batch of starts whose leaves share a leading axis."""
    tree = point("starts", tree)
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "Every array in `starts` needs the same leading axis, with one entry per start, but "
            f"the shapes are {shapes}. For a single start, use `minimize`."
        )
    return tree


def args(value: Any) -> tuple[Any, ...]:
    if not isinstance(value, tuple):
        raise TypeError(
            f"`args` must be a tuple, not {type(value).__name__}. For one argument, write "
            "`args=(value,)`."
        )
    return value


def function(name: str, value: Any, optional: bool = False) -> None:
    if not (callable(value) or (optional and value is None)):
        expected = "a function or None" if optional else "a function"
        raise TypeError(f"`{name}` must be {expected}, not {type(value).__name__}.")


def objective(g: Any, h: Any, phi: Any, has_aux: Any) -> None:
    """The functions that state φ. Either of g and h may be None."""
    for name, value in (("g", g), ("h", h), ("phi", phi)):
        function(name, value, optional=True)
    choice("has_aux", has_aux, (False, True))
    if g is None and h is None:
        raise TypeError("`g` and `h` are both None. Give a function for at least one of them.")
    if has_aux and g is None and phi is None:
        raise ValueError("`has_aux` takes aux from `g` or `phi`, which are None. Give one of them.")


def instance(name: str, value: Any, cls: type, example: str) -> None:
    if not isinstance(value, cls):
        got = f"the class {value.__name__} itself" if isinstance(value, type) else repr(value)
        raise TypeError(f"`{name}` must be an object such as `{example}`, but got {got}.")


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> Any:
    """A scalar in (low, high), or [low, high) if closed. A traced value passes unchecked."""
    if not (isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()):
        raise TypeError(f"`{name}` must be a single number, but got {value!r}.")
    if isinstance(value, jax.core.Tracer):
        return value
    value = float(jax.device_get(value) if isinstance(value, jax.Array) else value)
    if not (low < value < high or (closed and value == low)):
        bracket = "[" if closed else "("
        raise ValueError(f"`{name}` must lie in {bracket}{low:g}, {high:g}), but got {value:g}.")
    return value


def count(name: str, value: Any, low: int = 1) -> int:
    """A concrete integer of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer (static in `jit`), but got {value!r}.")
    if not low <= int(value) < 2**31:
        raise ValueError(f"`{name}` must be at least {low} and below 2**31, but got {value}.")
    return int(value)


def choice(name: str, value: Any, options: tuple[Any, ...]) -> None:
    if not any(type(value) is type(option) and value == option for option in options):
        raise ValueError(f"`{name}` must be one of {options}, but got {value!r}.")


def key(value: Any) -> Array:
    """A JAX random key, of the new kind or the old."""
    if isinstance(value, jax.Array):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key) and value.shape == ():
            return value
        if value.dtype == jnp.uint32 and value.ndim == 1:
            # Such a key does not say whose it is. JAX takes it for the default generator's.
            for generator in (None, "threefry2x32", "rbg"):
                with contextlib.suppress(TypeError):
                    return jax.random.wrap_key_data(value, impl=generator)
    raise TypeError(f"`key` must be one random key, such as `jax.random.key(0)`, not {value!r}.")


def devices(value: Any) -> tuple[jax.Device, ...]:
    listed = list(value) if isinstance(value, (list, tuple, np.ndarray)) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"`devices` must be a list such as `jax.devices()`, but got {value!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError("`devices` names a device twice. List each once.")
    return tuple(listed)


def entries(name: str, array: Any, valid: Any, rule: str) -> None:
    """Refuse the first entry of a concrete array at which `valid(array)` is false."""
    if isinstance(array, jax.core.Tracer):
        return
    array = np.asarray(jax.device_get(array))
    passed = np.asarray(valid(array))
    if not passed.all():
        index = tuple(int(i) for i in np.argwhere(~passed)[0])
        where = f" in row {index[0]}" if index else ""
        where += f", column {index[1]}" if len(index) > 1 else ""
        raise ValueError(f"`{name}` has {array[index]:g}{where}. {rule}")


def extra(module: str, name: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, from the `{name}` extra of bssm_jax. Run "
            f'`pip install {package}`, or `pip install ".[{name}]"` in a clone.'
        ) from error
