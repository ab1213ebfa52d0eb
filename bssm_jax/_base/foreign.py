"""Objects of other packages that mean more than their numbers: masks, labels and settings.

They are known by their attributes or by the names of their modules, so none need be imported.
"""

import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]
# The packages whose pytrees are models, in which integers are settings or counters.
_MODELS = ("equinox.", "flax.nnx.")
_LAYERS = "equinox.nn"  # in these a Python float is a setting too, as the rate of a dropout is

FIXED_SIZES = (
    "A solve needs fixed sizes for its variables, starts, constraints and kinks. To export a batch "
    "of any size, apply `jax.vmap` to the solve."
)
_UNLABELLED = (
    "A DataFrame or a Series in `args` or `x0` reaches your function as a plain array, without "
    "its labels. To read it by label, pass a dict such as "
    "`{name: np.asarray(column) for name, column in d.items()}`."
)
_UNCONVERTED = (
    "A SciPy sparse matrix or a DataFrame with columns of mixed kinds reaches your function as it "
    "is, and cannot multiply a JAX array. If you have one, pass "
    "`jax.experimental.sparse.BCOO.from_scipy_sparse(A)` or `d.to_numpy(float)`."
)
_OPEN_LOOP = (
    "The solver needs the gradients of g, h and the constraints. Write the loop as a `scan` of its "
    "greatest length and mask the spare trips, or give `fori_loop` a Python integer."
)


def is_model(node: Any) -> bool:
    return any(cls.__module__.startswith(_MODELS) for cls in type(node).__mro__)


def is_layer(node: Any) -> bool:
    return type(node).__module__.startswith(_LAYERS)


def units(tree: Any) -> Callable[[Any], bool] | None:
    """An `is_leaf` that parts the settings of each layer in a tree from all other floats."""
    if _LAYERS not in sys.modules:
        return None
    return (lambda node: node is not tree and is_model(node)) if is_layer(tree) else is_layer


def refuse_mask(name: str, value: Any) -> None:
    """Conversion to a plain array would uncover the masked entries and use them as data."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"`{name}` holds a masked array with {np.ma.count_masked(value)} of its entries "
            "masked, and JAX has no masks. Drop those entries with `a.compressed()`, or replace "
            "them with `a.filled(value)`."
        )


def warn_of_labels(name: str, value: Any) -> None:
    """Warn if `value[i]`, for an integer i, is something else once `value` is a plain array."""
    if not hasattr(type(value), "iloc"):
        return
    is_frame = value.ndim == 2
    labels = value.columns if is_frame else value.index
    if labels.dtype.kind not in "iu":
        return
    if is_frame or not _are_positions(labels):
        warn(
            f"`{name}` holds a {type(value).__name__} with integer labels. It becomes a plain "
            f"array, in which `[i]` reads the {'row' if is_frame else 'entry'} at position i and "
            f"not the {'column' if is_frame else 'one'} with the label i. Pass its `.to_numpy()` "
            "if you mean positions, or a dict from each label to its values if you mean labels."
        )


def _are_positions(labels: Any) -> bool:
    if hasattr(labels, "step"):  # a range, which need not be read
        return (labels.start, labels.step) == (0, 1)
    return np.array_equal(labels, np.arange(len(labels)))


def for_jax(name: str, array: np.ndarray) -> np.ndarray:
    """The array in a form that `jit` reads rightly, or with a warning if there is none."""
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if array.itemsize < 8:
        return array
    if array.dtype.kind not in "iu" or jax.enable_x64.value:
        return array.view()  # JAX may have narrowed the array itself before it changed in place
    narrow = array.astype(np.int32 if array.dtype.kind == "i" else np.uint32)
    if np.count_nonzero(narrow != array):
        warn(
            f"`{name}` holds integers that are too large for {narrow.dtype}, so they wrap around. "
            "Convert them with `.astype(float)`, or turn on `jax_enable_x64`."
        )
    return narrow


def explain(error: BaseException | None) -> None:
    """Say what to pass, if the user's function failed on a table, a matrix, a size or a loop."""
    if isinstance(error, jax.errors.InconclusiveDimensionOperation):
        raise ValueError(f"An array of this problem has a symbolic size. {FIXED_SIZES}") from error
    if isinstance(error, jax.errors.TracerArrayConversionError):
        error.add_note(_UNCONVERTED)
    if isinstance(error, (TypeError, IndexError)) and "string index" in str(error):
        raise TypeError(f"An array was indexed by a string. {_UNLABELLED}") from error
    if isinstance(error, AttributeError) and "Tracer" in str(error):
        error.add_note(_UNLABELLED)
    if isinstance(error, ValueError) and "does not work for lax.while_loop" in str(error):
        error.add_note(_OPEN_LOOP)


def warn(message: str) -> None:
    """A warning that points at the line from which this package was called."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (_PACKAGE, "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def with_refs_read(traced: Any) -> Any:
    """A traced function that closes over the present value of each `jax.Ref` in place of it."""
    is_ref = [isinstance(jax.typeof(const), jax.ref.AbstractRef) for const in traced.consts]
    if not any(is_ref):
        return traced
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in traced.effects):
        raise TypeError(
            "A function writes to a `jax.Ref`, but the solver evaluates it at trial points, as "
            "often as it needs. Return that value with `has_aux=True` instead."
        )
    values = [c[...] if ref else c for c, ref in zip(traced.consts, is_ref, strict=True)]

    def reading(*operands: Any) -> Any:
        own = [jax.new_ref(v) if ref else v for v, ref in zip(values, is_ref, strict=True)]
        return jax.core.eval_jaxpr(traced.jaxpr, own, *operands)

    return jax.make_jaxpr(reading)(*traced.in_avals)
