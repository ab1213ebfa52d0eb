"""What a traced computation is made of, and how many copies of it fit in memory."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend import core

from bssm_jax._objective.tracing import traces

_UNKNOWN_MEMORY = 2**34  # that of a small GPU or TPU
# Where Linux states the memory of a container, in the two versions of its control groups.
_CONTAINER = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class Footprint(NamedTuple):
    operations: frozenset[str]
    largest: int  # the entries of the largest array that it computes
    bytes: int  # of all those arrays; XLA's fusion and reuse only lower this

    @classmethod
    def of(cls, jaxpr: Any, platform: str = "cuda") -> "Footprint":
        """`platform` picks among the branches of a `lax.platform_dependent`."""
        operations, largest, total = set(), 0, 0
        for eqn in _equations(jaxpr, platform):
            operations.add(eqn.primitive.name)
            operands = eqn.invars if eqn.primitive.name == "dot_general" else []
            arrays: list[Any] = [
                v.aval for v in (*eqn.outvars, *operands) if hasattr(v.aval, "dtype")
            ]
            largest = max([largest, *(math.prod(a.shape) for a in arrays)])
            total += sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays[: len(eqn.outvars)])
        return cls(frozenset(operations), largest, total)

    def copies(self, device: jax.Device | None) -> int:
        """How many runs fit in half of the memory of a local device, or of one that is absent."""
        memory = None if device is None else memory_of(device)
        return max(1, (memory or _UNKNOWN_MEMORY) // (2 * self.bytes + 1))


def size_of(tree: Any) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(tree))


@functools.cache
def memory_of(device: jax.Device) -> int | None:
    """The bytes that a local device can hold, or None if the system does not say."""
    stated = (device.memory_stats() or {}).get("bytes_limit")
    return host_memory() if stated is None and device.platform == "cpu" else stated


def host_memory() -> int | None:
    sizes = []
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER:
        with contextlib.suppress(OSError, ValueError):  # no such file, or it says "max"
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=None)


def operations(tree: Any) -> frozenset[str]:
    """What the user's functions in a pytree are made of."""
    return Footprint.of(tuple(trace.jaxpr for trace in traces(tree))).operations


def _equations(value: Any, platform: str) -> Iterator[core.JaxprEqn]:
    if isinstance(value, (core.Jaxpr, core.ClosedJaxpr)):
        for eqn in value.eqns:
            yield eqn
            inner = tuple(eqn.params.values())
            if names := eqn.params.get("branches_platforms"):  # only one of them is compiled
                branches = zip(eqn.params["branches"], names, strict=True)
                inner = tuple(b for b, on in branches if on is None or platform in on)[:1]
            yield from _equations(inner, platform)
    elif isinstance(value, tuple):
        for item in value:
            yield from _equations(item, platform)
