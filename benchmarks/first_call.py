"""The wait for the first answer, beside that for a first `jit` of `optax.lbfgs`."""

import os
import tempfile
import time
from functools import partial

import jax
import numpy as np
from common import geometric_mean, header, in_new_process, row, setup, timed
from peers import optax_lbfgs
from workloads import workloads

import bssm_jax as bssm


def stages(function, *args):
    """The seconds of tracing, of lowering and of XLA, and the kernels of the program."""
    times = [time.perf_counter()]
    traced = jax.jit(function).trace(*args)
    times.append(time.perf_counter())
    lowered = traced.lower()
    times.append(time.perf_counter())
    compiled = lowered.compile()
    times.append(time.perf_counter())
    return np.diff(times), compiled.as_text().count(" fusion(")


def compare():
    made, ratios = workloads(), []
    columns = "trace s", "lower s", "XLA s", "kernels", "top level s", "optax s"
    columns += "its time / ours in jit", "at the top level"
    header("One solve with default options", "workload", *columns)
    # The first entry only takes the libraries' first-use costs.
    for name, w in [(None, made["ex1"]._replace(starts=np.ones((1, 2)))), *made.items()]:
        solve = partial(bssm.minimize, w.g, w.h)
        alone = timed(partial(solve, w.starts[0], w.args), 1).compile
        # New functions keep the trace of that call from being used again.
        solve = partial(bssm.minimize, partial(w.g), partial(w.h))
        ours, kernels = stages(solve, w.starts[0], w.args)
        peer, _ = stages(partial(optax_lbfgs, w.phi, atol=1e-7), w.starts[0], w.args)
        if name:
            ratios.append([peer.sum() / ours.sum(), peer.sum() / alone])
            row(name, *ours, kernels, alone, peer.sum(), *ratios[-1])
    row("geometric mean", *[""] * 6, *map(geometric_mean, np.transpose(ratios)))


def features():
    w, rng = workloads()["ex2"], np.random.default_rng(0)
    polyhedron = bssm.Polyhedron(rng.normal(size=(10, 80)), np.ones(10))
    solve = partial(bssm.minimize, w.g, w.h)
    solves = {
        "Default options": solve,
        "A tolerance": partial(solve, atol=1e-7),
        "A Box": partial(solve, constraints=bssm.Box(-1, 1)),
        "A Polyhedron": partial(solve, constraints=polyhedron),
        "A Nonlinear": partial(solve, constraints=bssm.Nonlinear(lambda x: x @ x, upper=1)),
        "Kinks in g": partial(bssm.minimize, lambda x: w.g(x) + abs(x).sum(), w.h),
    }
    peer, _ = stages(partial(optax_lbfgs, w.phi, atol=1e-7), w.starts[0, :80], w.args)
    header("ex2 with n = 80", "with", "seconds", "kernels", "over optax on the plain problem")
    for name, function in solves.items():
        seconds, kernels = stages(function, w.starts[0, :80])
        row(name, seconds.sum(), kernels, seconds.sum() / peer.sum())


def first(name):
    w = workloads()["ex2"]
    row(name, timed(lambda: bssm.minimize(w.g, w.h, w.starts[0]), 1).compile)


def cache():
    header("A first plain call of ex2, with JAX's persistent cache", "process", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        for name in ("first", "second"):
            in_new_process("first_call", f"first({name!r})")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (compare, features, cache)}
    for part in setup(__doc__, parts):
        parts[part]()
