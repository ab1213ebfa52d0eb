"""What lets code that is written for one run stay lean under `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag, shared by a whole `vmap`, so that a loop or a branch on it stays one."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flag)), False
