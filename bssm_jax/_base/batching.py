"""What keeps the compiled loop lean, alone and under `vmap`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.joint_sums import joined
from bssm_jax._base.pytree import T

_FEW = 36  # entries; that takes in the small matrix of L-BFGS


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag, shared by a whole `vmap`, so that a loop or a branch on it stays one."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flag)), False


@jax.custom_batching.custom_vmap
def or_in_a_batch(flag: Array) -> Array:
    """The flag, or True under `vmap`, for a branch that some lane nearly always takes.

    XLA then drops the branch, and with it the copies of the state that go in and out.
    """
    return flag


@or_in_a_batch.def_vmap
def _or_in_a_batch_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return jnp.array(True), False


def compact_while(going: Callable[[T], Array], update: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, with the scalars and small arrays of each dtype carried as one array.

    An accelerator would launch a kernel to update each of them, and often another to copy it.
    A CPU is faster with them apart.
    """
    update = jax.jit(update)  # which is then traced once for both
    packed = partial(_packed, going, partial(joined, update))
    return lax.platform_dependent(state, cpu=partial(lax.while_loop, going, update), default=packed)


def _packed(going: Callable[[T], Array], update: Callable[[T], T], state: T) -> T:
    leaves, treedef = jax.tree.flatten(state)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    shapes = [jnp.shape(leaf) for leaf in leaves]
    groups: dict[Any, list[int]] = {}
    for i, (leaf, dtype) in enumerate(zip(leaves, dtypes, strict=True)):
        if jnp.size(leaf) <= _FEW and dtype.kind in "bif":
            groups.setdefault(jnp.dtype(jnp.int32) if dtype.kind == "b" else dtype, []).append(i)
    others = sorted(set(range(len(leaves))).difference(*groups.values()))

    def pack(state: T) -> tuple[list[Array], list[Array]]:
        leaves = jax.tree.leaves(state)
        rows = [[jnp.ravel(leaves[i]).astype(d) for i in g] for d, g in groups.items()]
        return [jnp.concatenate(row) for row in rows], [leaves[i] for i in others]

    def unpack(packed: tuple[list[Array], list[Array]]) -> T:
        found = dict(zip(others, packed[1], strict=True))
        for row, group in zip(packed[0], groups.values(), strict=True):
            parts = lax.split(row, [math.prod(shapes[i]) for i in group])
            for i, part in zip(group, parts, strict=True):
                found[i] = part.reshape(shapes[i]).astype(dtypes[i])
        return jax.tree.unflatten(treedef, [found[i] for i in range(len(leaves))])

    return unpack(
        lax.while_loop(lambda p: going(unpack(p)), lambda p: pack(update(unpack(p))), pack(state))
    )


def written_at_once(tree: T) -> T:
    """The tree, with its long vectors computed by a kernel of their own on an accelerator.

    That kernel can write in place. One that XLA has fused with later sums needs copies.
    """
    leaves, treedef = jax.tree.flatten(tree)
    vectors = [a for a in leaves if jnp.size(a) > _FEW]
    if not vectors:
        return tree
    long = iter(lax.platform_dependent(vectors, cpu=list, default=lax.optimization_barrier))
    return jax.tree.unflatten(treedef, [next(long) if jnp.size(a) > _FEW else a for a in leaves])
