"""Timing and tables for the benchmarks."""

import argparse
import os
import platform
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    value: Any
    warm: float  # the least of the later calls, in seconds
    compile: float  # what the first call took beyond that


def timed(function, repeats=5, budget=4.0):
    """Call once cold, then `repeats` times, or as many as fit in `budget` seconds."""
    times = []
    while len(times) < 2 or (len(times) <= repeats and sum(times[1:]) < budget):
        start = time.perf_counter()
        value = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return Timing(value, min(times[1:]), max(times[0] - min(times[1:]), 0))


def setup(description, parts=(), float32=False, parser=None):
    """Read the command line, set the precision, and print what this runs on."""
    parser = parser or argparse.ArgumentParser()
    parser.description = description
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}; by default all")
    parser.add_argument("--dtype", choices=["float32", "float64"])
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    dtype = options.dtype or ("float32" if float32 else "float64")
    jax.config.update("jax_enable_x64", dtype == "float64")
    device = jax.devices()[0]
    print(
        f"{device.device_kind} ({device.platform}), {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}, {dtype}"
    )
    return options.parts or list(parts)


def row(*cells):
    """One line of a Markdown table."""
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def header(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def in_new_process(module, call):
    """Run `module.call` at the same precision, so that its peak memory is its own."""
    code = f"import jax, {module}; jax.config.update('jax_enable_x64', {jax.enable_x64.value})"
    subprocess.run(
        [sys.executable, "-c", f"{code}; {module}.{call}"], cwd=Path(__file__).parent, check=True
    )


def peak_gib():
    """The most memory that this process has held. Linux only."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20
