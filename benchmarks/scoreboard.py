"""How far each status can be trusted, on every set of problems that it is judged on."""

import argparse
import functools
import itertools
import os
from pathlib import Path

# Nearly all of the time goes to compiling, so the programs are plain and are kept for the next run.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import jax
import numpy as np
from common import geometric_mean, header, row, setup
from scores import constrained, drawn, kinked, nonsmooth, smooth, textbook

import bssm_jax as bssm

SETS = {
    "nist": smooth.nist,
    "bowls": smooth.bowls,
    "workloads": smooth.six_workloads,
    "orthant": constrained.orthant,
    "planted": constrained.planted,
    "textbook": textbook.textbook,
    "hock_schittkowski": constrained.hock_schittkowski,
    "kinks": kinked.kinks,
    "nonsmooth": nonsmooth.nonsmooth,
    "generated": drawn.generated,
}


def tally(name, verdicts):
    right, false = (sum(bool(getattr(v, kind)) for v in verdicts) for kind in ("right", "false"))
    counts = [max(int(v.result.nfev), 1) for v in verdicts]
    precision = "float64" if jax.enable_x64.value else "float32"
    others = len(verdicts) - right - false
    row(
        name,
        precision,
        len(verdicts),
        right,
        false,
        others,
        f"{geometric_mean(counts):.0f}",
        max(counts),
    )


def details(verdicts):
    """A row for one problem, and a line for each of its first few runs that were not right."""
    tally(f"· {verdicts[0].name}", verdicts)
    for index, v in [(i, v) for i, v in enumerate(verdicts) if not v.right][:3]:
        status, word = bssm.Status(int(v.result.status)).name, "false" if v.false else "honest"
        print(
            f"    run {index}: {word} {status} at {v.result.fun:.8g}, {v.result.nfev} evaluations"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--details", action="store_true", help="show each problem")
    parser.add_argument("--seed", type=int, default=0, help="of the set `generated`")
    parts = setup(__doc__, SETS, parser=parser)
    options = parser.parse_args()
    SETS["generated"] = functools.partial(drawn.generated, options.seed)
    columns = "set", "precision", "runs", "right", "false statuses", "honest failures"
    header("Evaluations are a geometric mean over the runs.", *columns, "evaluations", "most")
    for part in parts:
        for dtype in [options.dtype] if options.dtype else ["float32", "float64"]:
            with jax.enable_x64(dtype == "float64"), np.errstate(all="ignore"):
                verdicts = []
                for _, group in itertools.groupby(SETS[part](), lambda v: v.name):
                    verdicts += (own := list(group))
                    if options.details:
                        details(own)
                tally(part, verdicts)
            jax.clear_caches()
