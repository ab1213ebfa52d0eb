"""Checks of the user's input. Each error names the argument and the fix."""

import importlib
import math
import numbers
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base.pytree import PyTree


def _is_numbers(value: Any) -> bool:
    """Whether this is a list or tuple of plain numbers, nested or not: an array, not a tree."""
    if type(value) not in (list, tuple):
        return False
    return all(isinstance(v, (numbers.Number, np.bool_)) or _is_numbers(v) for v in value)


def floats(name: str, value: Any, ndim: int | None = None) -> Any:
    """`value` as a real floating array: a JAX array if it was one, else a NumPy array."""
    if not isinstance(value, jax.Array):
        if hasattr(value, "toarray"):  # a SciPy sparse matrix
            value = value.toarray()
        try:
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
            value = jnp.asarray(value) if traced else np.asarray(value)
            if value.dtype.kind == "O":
                value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be a regular array of numbers: {error}") from None
    if value.dtype.kind == "c":
        raise TypeError(f"`{name}` is complex. Stack its real and imaginary parts instead.")
    if value.dtype.kind in "iub":
        value = value.astype(float)
    elif not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"`{name}` must hold real numbers, but its dtype is {value.dtype}.")
    if ndim is not None and value.ndim != ndim:
        raise ValueError(f"`{name}` must have {ndim} axes, but its shape is {value.shape}.")
    return value


def float_tree(name: str, tree: PyTree) -> PyTree:
    """`tree` with floating arrays for leaves. A list of plain numbers is one array."""
    return jax.tree.map(lambda leaf: floats(name, leaf), tree, is_leaf=_is_numbers)


def point(name: str, tree: PyTree) -> PyTree:
    """A start, or a batch of them, as a pytree of float32 or float64 arrays."""
    tree = float_tree(name, tree)
    leaves = jax.tree.leaves(tree)
    if sum(leaf.size for leaf in leaves) == 0:
        raise ValueError(f"`{name}` is empty. Give at least one number.")
    for leaf in leaves:
        if leaf.dtype.itemsize not in (4, 8):
            raise TypeError(f"`{name}` has dtype {leaf.dtype}. Cast it to float32 or float64.")
    return tree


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
    value = float(value)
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
        if value.dtype == jnp.uint32 and value.shape == (2,):
            return jax.random.wrap_key_data(value)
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
    array = np.asarray(array)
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
