"""Equations on known arrays, evaluated by NumPy so that reading a function compiles nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from bssm_jax._objective.reading.operations import COPIES, MOVES, Equation, is_real, operation

LARGEST = 2**22  # No array with more distinct entries than this is worked out.


class Unknown(Exception):
    """The answer cannot be had from what is known before the function runs."""


def _broadcast(a: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    return np.broadcast_to(_along(a, broadcast_dimensions, len(shape)), shape)


def _along(a: Any, axes: Sequence[int], rank: int) -> Any:
    """The array with its axes at these rising positions among so many."""
    return np.expand_dims(a, [i for i in range(rank) if i not in axes])


def _reshape(a: Any, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(a: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _dynamic_slice(a: Any, *starts: Any, slice_sizes: Any) -> Any:
    first = np.clip(np.array(starts, int), 0, np.subtract(a.shape, slice_sizes))
    return a[tuple(map(slice, first, first + slice_sizes))]


def _pad(a: Any, value: Any, *, padding_config: Any) -> Any:
    if any(min(low, high) < 0 or between for low, high, between in padding_config):
        raise Unknown
    return np.pad(a, [ends[:2] for ends in padding_config], constant_values=value) if a.ndim else a


def _gather(a: Any, indices: Any, *, dimension_numbers: Any, slice_sizes: Any, **more: Any) -> Any:
    numbers, batch = dimension_numbers, indices.shape[:-1]
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    window = [axis for axis in range(a.ndim) if axis not in dropped]
    rank = len(batch) + len(window)
    outer = [axis for axis in range(rank) if axis not in numbers.offset_dims]
    places = [_along(np.zeros(batch, int), outer, rank)] * a.ndim
    for column, axis in enumerate(numbers.start_index_map):
        given = indices[..., column].astype(int)
        starts = np.clip(given, 0, a.shape[axis] - slice_sizes[axis])
        if more["mode"] != lax.GatherScatterMode.CLIP and np.any(starts != given):
            raise Unknown
        places[axis] = _along(starts, outer, rank)
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    steps = [(axis, a.shape[axis], outer[own]) for axis, own in pairs]
    for axis, position in zip(window, numbers.offset_dims, strict=True):
        steps.append((axis, slice_sizes[axis], position))
    for axis, count, position in steps:
        places[axis] = places[axis] + _along(np.arange(count), [position], rank)
    return a[tuple(places)]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: np.squeeze(a, dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda a, reps: np.tile(a, reps),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}


def _round(a: Any, rounding_method: Any) -> Any:
    if rounding_method != lax.RoundingMethod.TO_NEAREST_EVEN:
        raise Unknown
    return np.rint(a)


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys((*COPIES, "stop_gradient"), np.asarray),
    **{"abs": np.abs, "ceil": np.ceil, "floor": np.floor, "neg": np.negative, "sign": np.sign},
    **{"add": np.add, "div": np.divide, "mul": np.multiply, "sub": np.subtract},
    **{"max": np.maximum, "min": np.minimum, "sqrt": np.sqrt, "square": np.square},
    **{"eq": np.equal, "ge": np.greater_equal, "gt": np.greater},
    **{"ne": np.not_equal, "le": np.less_equal, "lt": np.less},
    **{"and": np.bitwise_and, "not": np.invert, "or": np.bitwise_or},
    "clamp": lambda lower, a, upper: np.minimum(np.maximum(a, lower), upper),
    "integer_pow": np.power,
    "round": _round,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}


def entries(eqn: Equation) -> list[Any]:
    """The operands from which an operation of `MOVES` takes its entries. The rest are indices."""
    return eqn.invars[:1] if eqn.primitive.name in ("dynamic_slice", "gather") else eqn.invars


def moved(eqn: Equation, operands: Sequence[Any]) -> list[np.ndarray]:
    """The outputs of an operation of `MOVES`, on arrays of any type."""
    outputs = _MOVES[eqn.primitive.name](*map(np.asarray, operands), **eqn.params)
    return list(map(np.asarray, outputs if eqn.primitive.multiple_results else [outputs]))


def entrywise(eqn: Equation, operands: Sequence[Any]) -> np.ndarray:
    """The output of an elementwise operation, on operands of any shapes that broadcast."""
    name, (output,) = operation(eqn), eqn.outvars[:1]
    types = [getattr(v.aval.dtype, "kind", "c") for v in (*eqn.invars, output)]
    if name not in _ENTRYWISE or "c" in types or (name == "div" and not is_real(output)):
        raise Unknown
    more = [eqn.params[key] for key in ("y", "rounding_method") if key in eqn.params]
    with np.errstate(all="ignore"):
        arrays = [np.asarray(a, v.aval.dtype) for a, v in zip(operands, eqn.invars, strict=True)]
        return np.asarray(_ENTRYWISE[name](*arrays, *more)).astype(output.aval.dtype)


def compact(a: np.ndarray) -> np.ndarray:
    """The array with each axis along which it was broadcast cut to one entry."""
    return np.asarray(a[tuple(slice(None if step else 1) for step in a.strides)])


def folded(eqn: Equation, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The outputs of an equation whose operands are all known."""
    name = operation(eqn)
    if not name:
        raise Unknown
    shape, dtype = eqn.outvars[0].aval.shape, eqn.outvars[0].aval.dtype
    if name == "iota" and shape[axis := eqn.params["dimension"]] <= LARGEST:
        steps = np.arange(shape[axis]).astype(dtype)
        return [_broadcast(steps, shape=shape, broadcast_dimensions=[axis])]
    if name in MOVES and (name == "broadcast_in_dim" or eqn.outvars[0].aval.size <= LARGEST):
        return moved(eqn, operands)
    parts = list(map(compact, operands))
    if name not in _ENTRYWISE or np.broadcast(*parts).size > LARGEST:
        raise Unknown
    return [np.broadcast_to(entrywise(eqn, parts), shape)]
