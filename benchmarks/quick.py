"""A traced function, run in NumPy. On tiny arrays that is far quicker than compiling it."""

import contextlib

import jax
import numpy as np
from jax.extend import core

from bssm_jax._base import jaxprs
from bssm_jax._objective.reading import folding
from bssm_jax._objective.reading.operations import CALLS, MOVES


def compiled(function, *examples):
    """The function of the leaves of its arguments, which returns the leaves of its results."""
    traced = jax.make_jaxpr(function)(*examples)

    def run(*leaves):
        with np.errstate(all="ignore"):
            return _run(traced, leaves)

    return run


def _run(traced, operands):
    jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *operands), strict=True))

    def read(atom):
        return np.asarray(atom.val if isinstance(atom, core.Literal) else values[atom])

    for eqn in jaxpr.eqns:
        outputs = _apply(eqn, list(map(read, eqn.invars)))
        for v, a in zip(eqn.outvars, outputs, strict=True):
            values[v] = np.asarray(a, v.aval.dtype)
    return list(map(read, jaxpr.outvars))


def _apply(eqn, operands):
    name, params = eqn.primitive.name, eqn.params
    if name in _ENTRYWISE:
        return [_ENTRYWISE[name](*operands)]
    if name in _REDUCTIONS:
        return [_REDUCTIONS[name](operands[0], tuple(params["axes"]))]
    if name in MOVES:
        with contextlib.suppress(folding.Unknown):
            return folding.moved(eqn, operands)
    if name in CALLS or name == "custom_jvp_call":
        return _run(jaxprs.body_of(eqn), operands)
    if name in _OTHERS:
        return _OTHERS[name](eqn, operands)
    return jaxprs.bind(eqn, operands)


def _scan(eqn, operands):
    (fixed, carried), step = jaxprs.scan_counts(eqn), -1 if eqn.params["reverse"] else 1
    consts, carry, rows = operands[:fixed], operands[fixed:][:carried], operands[fixed + carried :]
    kept = []
    for trip in range(eqn.params["length"])[::step]:
        outputs = _run(eqn.params["jaxpr"], [*consts, *carry, *(a[trip] for a in rows)])
        carry = outputs[:carried]
        kept.append(outputs[carried:])
    return [*carry, *map(np.stack, zip(*kept[::step], strict=True))]


def _while(eqn, operands):
    first, second = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    carry = operands[first + second :]
    while _run(eqn.params["cond_jaxpr"], [*operands[:first], *carry])[0]:
        carry = _run(eqn.params["body_jaxpr"], [*operands[first:][:second], *carry])
    return carry


def _dot(eqn, operands):
    (a, b), ((summed, theirs), (batch, their_batch)) = operands, eqn.params["dimension_numbers"]
    paired = dict(zip((*theirs, *their_batch), (*summed, *batch), strict=True))
    left, right = list(range(a.ndim)), [paired.get(i, a.ndim + i) for i in range(b.ndim)]
    free = [axis for axis in (*left, *right) if axis not in paired.values()]
    return [np.einsum(a, left, b, right, [*batch, *free])]


def _iota(eqn, _):
    return [np.indices(eqn.params["shape"])[eqn.params["dimension"]]]


_ENTRYWISE = {
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.asarray),
    **{name: getattr(np, name) for name in ("abs", "cos", "exp", "sign", "sin", "sqrt", "tanh")},
    **{name: getattr(np, name) for name in ("add", "conj", "imag", "real", "square")},
    **{"add_any": np.add, "div": np.divide, "mul": np.multiply, "sub": np.subtract},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "pow": np.power},
    **{"eq": np.equal, "ge": np.greater_equal, "gt": np.greater, "is_finite": np.isfinite},
    **{"ne": np.not_equal, "le": np.less_equal, "lt": np.less},
    **{"and": np.bitwise_and, "not": np.invert, "or": np.bitwise_or},
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_REDUCTIONS = {"reduce_max": np.max, "reduce_min": np.min, "reduce_or": np.any}
_REDUCTIONS |= {"reduce_and": np.all, "reduce_sum": np.sum}
_OTHERS = {
    "cond": lambda eqn, operands: _run(eqn.params["branches"][operands[0]], operands[1:]),
    "dot_general": _dot,
    "integer_pow": lambda eqn, operands: [operands[0] ** eqn.params["y"]],
    "iota": _iota,
    "scan": _scan,
    "while": _while,
}
