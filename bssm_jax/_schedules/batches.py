"""A function of each row, in batches as wide as memory allows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from bssm_jax._base.pytree import PyTree, take
from bssm_jax._schedules.footprint import Footprint

_BYTES = 2**31  # for the footprints of one batch, which overstate what it needs several times


def takes_vmap(f: Callable[[Any], Any], rows: PyTree, footprint: Footprint) -> bool:
    """Whether f can be batched. A callback or a foreign function may have no rule for that."""
    if any("callback" in name or name == "ffi_call" for name in footprint.operations):
        try:
            jax.eval_shape(jax.vmap(f), rows)
        except (NotImplementedError, ValueError):
            return False
    return True


def width(f: Callable[[Any], Any], rows: PyTree, times: int = 1, more: int = 0) -> int:
    """How many rows fit in a batch, if each costs so many times f, and so many more bytes."""
    footprint = Footprint.of(jax.make_jaxpr(f)(take(rows, 0)))
    fitting = _BYTES // (times * footprint.bytes + more + 1)
    return max(1, fitting) if takes_vmap(f, rows, footprint) else 1


def mapped(f: Callable[[Any], Any], rows: PyTree, width: int) -> Any:
    """`lax.map` with a `batch_size`, but with no second copy of f for the remainder."""
    count = len(jax.tree.leaves(rows)[0])
    if width == 1:
        return lax.map(f, rows)
    if width >= count:
        return jax.vmap(f)(rows)
    trips = -(-count // width)
    width = -(-count // trips)

    def stacked(a: jax.Array) -> jax.Array:
        return jnp.concatenate([a, a[: trips * width - count]]).reshape(trips, width, *a.shape[1:])

    parts = lax.map(jax.vmap(f), jax.tree.map(stacked, rows))
    return jax.tree.map(lambda a: a.reshape(trips * width, *a.shape[2:])[:count], parts)
