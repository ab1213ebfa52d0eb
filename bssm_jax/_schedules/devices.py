"""Spreads the starts over several devices, which may belong to several hosts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, Sharding

from bssm_jax._base import meshes
from bssm_jax._base.pytree import PyTree, T, is_traced
from bssm_jax._engine.task import Task
from bssm_jax._schedules.footprint import operations

AnyMesh = Mesh | AbstractMesh

_PLACING = {"shard_map", "sharding_constraint", "reshard"}  # operations that use a mesh themselves


def _sharding(a: Any) -> Any:
    return jax.typeof(a).sharding if is_traced(a) else getattr(a, "sharding", None)


def _is_split(a: Any) -> bool:
    sharding = _sharding(a)
    return isinstance(sharding, NamedSharding) and any(sharding.spec)


def of_starts(starts: PyTree, task: Task) -> AnyMesh | None:
    """The mesh over which the starts are sharded, unless the problem itself has a use for it."""
    split = [a for a in jax.tree.leaves(starts) if _is_split(a)]
    if not split or any(map(_is_split, jax.tree.leaves(task))):
        return None
    return None if _PLACING & operations(task) else _sharding(split[0]).mesh


def of_list(devices: tuple[jax.Device, ...], flat: Array, starts: PyTree) -> AnyMesh:
    """A mesh of these devices: the one that is in use, if it has them."""
    sharding = _sharding(jax.tree.leaves(starts)[0] if is_traced(flat) else flat)
    mesh = sharding.mesh if isinstance(sharding, NamedSharding) else None
    if is_traced(flat) and not (context := jax.sharding.get_abstract_mesh()).empty:
        mesh = context
    if isinstance(mesh, Mesh) and set(mesh.devices.flat) == set(devices):
        return mesh
    if isinstance(mesh, AbstractMesh) and not mesh.empty:
        if mesh.size == len(devices):
            return mesh
        raise ValueError(
            f"`devices` lists {len(devices)} devices, but this program is traced for a mesh of "
            f"{mesh.size}. List those, or call `multistart` outside `jit`."
        )
    return Mesh(np.array(devices), ("starts",))


def shared(f: Callable[[Any, Array], T], data: PyTree, starts: Array, mesh: AnyMesh) -> T:
    """`f(data, starts)`, where each device does a share of the rows and all get every result."""
    names, count = mesh.axis_names, len(starts)
    share = -(-count // mesh.size)

    def on_one_device(data: PyTree, starts: Array) -> T:
        results = f(data, rows(starts, lax.axis_index(names) * share, share))
        return jax.tree.map(lambda a: lax.all_gather(a, names, tiled=True)[:count], results)

    whole = PartitionSpec()
    on_all = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    return on_all(*meshes.replicated((data, starts)))


def rows(starts: Array, first: Array, count: int) -> Array:
    """Some of the starts. Past the end they are NaN, and their runs end at once."""
    index = first + jnp.arange(count, dtype=jnp.int32)
    return starts.at[index].get(mode="fill", fill_value=np.nan)


def copied(tree: T, sharding: Sharding) -> T:
    """A whole copy of each array on each device. Every host is trusted to have the same."""

    def copy(a: Any) -> Any:
        if not isinstance(a, (jax.Array, np.ndarray)):
            return a
        if isinstance(a, jax.Array) and not a.is_fully_addressable:
            if not a.is_fully_replicated:
                whole = NamedSharding(_sharding(a).mesh, PartitionSpec())
                a = jax.jit(_same, out_shardings=whole)(a)
            a = a.addressable_data(0)
        if sharding.is_fully_addressable:
            return jax.device_put(a, sharding)
        # `device_put` would compare the hosts' values, which fails for a NaN or a key.
        in_order = sharding.addressable_devices_indices_map(a.shape)
        local = [jax.device_put(a, device) for device in in_order]
        return jax.make_array_from_single_device_arrays(a.shape, sharding, local)

    return jax.tree.map(copy, tree)


def _same(a: Array) -> Array:
    return a
