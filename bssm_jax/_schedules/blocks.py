"""Passes over the rows of large data, in blocks whose size suits the platform."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot

T = TypeVar("T")

_LEAST_ROWS = 8  # of a block, however wide: fewer would leave the vector units idle


class Blocks(NamedTuple):
    """How a platform cuts up a pass. `width` is the entries that a row adds to a block's arrays."""

    on_cpu: bool
    entries: int  # that the arrays of a block may hold together

    def rows(self, count: int, width: int) -> int:
        """The rows of a block: at most what fits, and as even a share of `count` as can be."""
        blocks = -(-count // max(_LEAST_ROWS, self.entries // width))
        return -(-count // blocks)

    def row_sums(self, a: Array) -> Array:
        """On a CPU a product with ones is twice as fast as a sum. Elsewhere a sum fuses."""
        return dot(a, jnp.ones(a.shape[1], a.dtype)) if self.on_cpu else jnp.sum(a, axis=1)

    def sum(self, function: Callable[..., T], arrays: tuple[Array, ...], width: int) -> T:
        """The sum of `function(*block)` over the blocks."""
        count = len(arrays[0])
        size = self.rows(count, width)
        if size == count:
            return function(*arrays)

        def part(first: Any, size: int) -> T:
            return function(*(lax.dynamic_slice_in_dim(a, first, size) for a in arrays))

        def add(total: T, first: Array) -> tuple[T, None]:
            return jax.tree.map(jnp.add, total, part(first, size)), None

        whole, rest = divmod(count, size)
        if rest:
            total = part(count - rest, rest)
        else:
            total = jax.tree.map(jnp.zeros_like, jax.eval_shape(partial(part, 0, size)))
        return lax.scan(add, total, size * jnp.arange(whole))[0]

    def map(self, function: Callable[..., T], arrays: tuple[Array, ...], width: int) -> T:
        """`function(*block)` for each block, joined along the rows."""
        count = len(arrays[0])
        size = self.rows(count, width)
        if size == count:
            return function(*arrays)
        # The last block overlaps the one before it, so that one program serves them all.
        firsts = jnp.minimum(jnp.arange(0, count, size), count - size)
        parts = lax.map(
            lambda first: function(*(lax.dynamic_slice_in_dim(a, first, size) for a in arrays)),
            firsts,
        )

        def joined(a: Array) -> Array:
            return jnp.concatenate([a[:-1].reshape(-1, *a.shape[2:]), a[-1, -count % size :]])

        return jax.tree.map(joined, parts)


CPU = Blocks(True, 2**16)  # a block's arrays stay in the cache
ACCELERATOR = Blocks(False, 2**27)  # few launches, and 512 MiB in float32


def by_platform(function: Callable[..., T], *args: Any) -> T:
    """`function(blocks, *args)`, with the blocks of the platform that it is compiled for."""
    return lax.platform_dependent(
        *args, cpu=partial(function, CPU), default=partial(function, ACCELERATOR)
    )
