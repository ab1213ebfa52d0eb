"""Compile for an A100 with no device present, and count what each loop of the program does.

This needs `jax[cuda13]` and JAX_PLATFORMS=cpu. The counts are the compiler's, and no timings.
"""

import math
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

# The 80 GB A100, in the fields of XLA's GpuDeviceInfoProto.
_HARDWARE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_NO_LAUNCH = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")


def compile_for_a100(function, *args):
    fields = " ".join(f"{name}: {value}" for name, value in _HARDWARE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100"'
    target += " dnn_version_info { major: 9 }"
    gpus = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    there = jax.NamedSharding(jax.sharding.Mesh(np.array(gpus.devices), "gpu"), jax.P())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), args)
    return jax.jit(function).lower(*shapes).compile()


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    rest: str  # the operands and the attributes


class Cost(NamedTuple):
    """One pass through a computation. A branch counts its dearest arm."""

    kernels: list[Instruction]
    bytes: int  # of every kernel's operands and results, which bounds the traffic
    loops: list[tuple[Instruction, "Cost"]]  # inside it, and not counted above

    def all_loops(self):
        for instruction, loop in self.loops:
            yield instruction, loop
            yield from loop.all_loops()


def _bytes(shape):
    arrays = re.findall(r"(pred|[a-z]+\d+)\[([\d,]*)\]", shape)
    widths = [1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8 for kind, _ in arrays]
    sizes = [math.prod(int(size) for size in re.findall(r"\d+", axes)) for _, axes in arrays]
    return int(np.dot(widths, sizes))


def cost(program):
    """The `Cost` of a whole compiled program."""
    computations, entry = {}, None
    for line in program.as_text().splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(", line):
            body = computations[head[2]] = []
            entry = head[2] if head[1] else entry
        elif parts := re.match(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*)", line):
            body.append(Instruction(*parts.groups()))

    def total(costs):
        kernels, loops = ([item for c in costs for item in c[field]] for field in (0, 2))
        return Cost(kernels, sum(c.bytes for c in costs), loops)

    def of(name):
        shapes = {instruction.name: instruction.shape for instruction in computations[name]}
        costs = []
        for instruction in computations[name]:
            named = re.findall(r"%([\w.-]+)", instruction.rest)
            if instruction.opcode in ("while", "call", "conditional"):
                inner = [of(other) for other in named if other in computations]
                if instruction.opcode == "while":
                    costs.append(Cost([], 0, [(instruction, total(inner))]))
                else:
                    dearest = max(inner, key=lambda c: (len(c.kernels), c.bytes))
                    costs.append(dearest._replace(loops=total(inner).loops))
            elif instruction.opcode not in _NO_LAUNCH:
                operands = re.findall(r"%([\w.-]+)", instruction.rest.partition(")")[0])
                moved = instruction.shape + "".join(shapes.get(other, "") for other in operands)
                costs.append(Cost([instruction], _bytes(moved), []))
        return total(costs)

    return of(entry)
