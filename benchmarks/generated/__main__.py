"""Run generated problems, and print a line for each failure and for each program."""

import argparse
import collections
import time

import jax
import numpy as np

from generated import campaign
from generated.cases import DTYPES
from generated.families import FAMILIES


def _options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of: {', '.join(FAMILIES)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", choices=DTYPES)
    parser.add_argument("--draws", type=int, default=campaign.DRAWS, help="for each program")
    parser.add_argument("--draw", type=int, help="run this draw alone, and show its result")
    parser.add_argument("--shard", default="0/1", help="i/n runs every n-th family from the i-th")
    parser.add_argument("--show", choices=["failures", "false", "none"], default="failures")
    options = parser.parse_args()
    if unknown := set(options.families) - set(FAMILIES):
        parser.error(f"unknown families: {', '.join(unknown)}")
    index, _, count = options.shard.partition("/")
    if not (index.isdigit() and count.isdigit() and int(index) < int(count)):
        parser.error("--shard must be i/n with 0 ≤ i < n")
    if options.draws < 1 or min(options.seed, options.draw or 0) < 0:
        parser.error("--draws must be positive, and --seed and --draw must not be negative")
    options.families = (options.families or list(FAMILIES))[int(index) :: int(count)]
    if not options.families:
        parser.error("this shard holds no family")
    return options


def _summary(runs):
    kinds, evaluations = zip(*runs, strict=True)
    counts = " ".join(f"{kind}={kinds.count(kind)}" for kind in ("right", "honest", "false"))
    return f"{counts} nfev={np.exp(np.mean(np.log(evaluations))):.0f} max={max(evaluations)}"


def main():
    options, totals = _options(), collections.defaultdict(list)
    draws = range(options.draws) if options.draw is None else [options.draw]
    shown = {"failures": ("honest", "false"), "false": ("false",), "none": ()}[options.show]
    dtypes = [options.dtype] if options.dtype else DTYPES
    for program in campaign.programs(options.seed, options.families, dtypes):
        runs, began = [], time.perf_counter()
        for verdict in campaign.run(program, draws):
            runs.append((verdict.kind, max(int(verdict.result.nfev), 1)))
            if options.draw is not None:
                print(verdict, verdict.result, sep="\n")
            elif verdict.kind in shown:
                print(f"    {verdict}", flush=True)
        seconds = time.perf_counter() - began
        print(f"program {program}: {_summary(runs)} seconds={seconds:.0f}", flush=True)
        totals[program.dtype] += runs
        jax.clear_caches()
    for dtype, runs in totals.items():
        print(f"total {dtype}: {_summary(runs)}")


if __name__ == "__main__":
    main()
