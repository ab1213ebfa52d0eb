"""Custom derivatives that hold at higher orders inside a loop.

When JAX 0.10 linearises a `scan`, it replaces each `custom_jvp` in the body by its plain function.
The next derivative then misses the rule, and is zero if that function only passes a value on.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from bssm_jax._base.pytree import T

_Flat = Callable[..., list[Any]]

_ruled_p = core.Primitive("ruled")
"""It returns its first `count` operands, and has the derivative of `function` in the others."""


def with_rule(function: Callable[..., T], *args: Any) -> T:
    """A call of a `custom_jvp` function, for use as the value in its own rule."""
    results, structure = jax.tree.flatten(function(*args))
    leaves, treedef = jax.tree.flatten(args)

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(*jax.tree.unflatten(treedef, leaves)))

    ruled = _ruled_p.bind(*results, *leaves, function=flat, count=len(results))
    return jax.tree.unflatten(structure, ruled)


def _first(*operands: Any, function: _Flat, count: int) -> Sequence[Any]:
    return operands[:count]


def _jvp(primals: Any, tangents: Any, *, function: _Flat, count: int) -> Any:
    args, changes = primals[count:], tangents[count:]
    moving = {i: t for i, t in enumerate(changes) if not isinstance(t, ad.Zero)}

    def of_moving(values: dict[int, Any]) -> list[Any]:
        return function(*(values.get(i, a) for i, a in enumerate(args)))

    return jax.jvp(of_moving, ({i: args[i] for i in moving},), (moving,))


def _batched(operands: Any, axes: Any, *, function: _Flat, count: int) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    results = [
        jnp.broadcast_to(a, (size, *jnp.shape(a))) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in pairs[:count]
    ]
    mapped = jax.vmap(function, tuple(axes[count:]), axis_size=size)
    return _ruled_p.bind(*results, *operands[count:], function=mapped, count=count), [0] * count


_ruled_p.multiple_results = True
_ruled_p.def_impl(_first)
_ruled_p.def_abstract_eval(_first)
mlir.register_lowering(_ruled_p, lambda _, *operands, **params: _first(*operands, **params))
ad.primitive_jvps[_ruled_p] = _jvp
batching.primitive_batchers[_ruled_p] = _batched
