"""`multistart` beside L-BFGS from optax and Optimistix, on six workloads."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import geometric_mean, header, row, setup, timed
from peers import optax_lbfgs, optimistix_lbfgs
from workloads import workloads

import bssm_jax as bssm

PEERS = {"optax": optax_lbfgs, "Optimistix": optimistix_lbfgs}
# The hint that `multistart` gives to XLA's CPU compiler, for the peers that are tuned by hand.
HINT = {"xla_cpu_experimental_ynn_fusion_type": ""}


def contestants(w, atol):
    """Functions that return the values and evaluation counts from all the starts."""

    def ours(starts=w.starts, args=w.args):
        runs = bssm.multistart(w.g, w.h, starts, args, atol=atol, rtol=0).runs
        return runs.fun, runs.nfev

    yield "ours", ours
    yield "ours, in jit", partial(jax.jit(ours), w.starts, w.args)
    for name, peer in PEERS.items():

        def mapped(starts, args, peer=peer):
            return jax.lax.map(lambda x: peer(w.phi, x, args, atol), starts)

        def vmapped(starts, args, peer=peer):
            return jax.vmap(lambda x: peer(w.phi, x, args, atol))(starts)

        yield f"{name}, vmap", partial(jax.jit(vmapped), w.starts, w.args)
        yield f"{name}, map", partial(jax.jit(mapped), w.starts, w.args)
        if jax.default_backend() == "cpu":
            yield f"{name}, threads", partial(on_threads, jax.jit(mapped), w)
            hinted = jax.jit(mapped, compiler_options=HINT)
            yield f"{name}, threads and hint", partial(on_threads, hinted, w)


def on_threads(function, w, pool=ThreadPoolExecutor(os.cpu_count())):  # noqa: B008
    pieces = np.array_split(np.asarray(w.starts), 2 * os.cpu_count())
    parts = pool.map(lambda piece: jax.device_get(function(piece, w.args)), pieces)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def warm_up():
    """Keep the libraries' first-use costs out of the first workload's compile times."""
    w = workloads()["ex1"]
    for _, function in contestants(w._replace(starts=w.starts[:8, :2]), 1e-3):
        function()


def compare():
    atol = 1e-7 if jax.config.jax_enable_x64 else 1e-4
    warm_up()
    table = {}
    for name, w in workloads().items():
        count, n = len(w.starts), w.starts[0].size
        columns = "ms", "compile s", "evaluations", "median φ", "best φ"
        header(f"{name}: {count} starts, n = {n}, to a step under {atol:g}", "", *columns)
        for who, function in contestants(w, atol):
            t = table[name, who] = timed(function, 15, 2)
            fun, nfev = map(np.asarray, t.value)
            values = f"{np.nanmedian(fun):.7g}", f"{np.nanmin(fun):.7g}"
            row(who, f"{1e3 * t.warm:.1f}", t.compile, f"{nfev.mean():.1f}", *values)

    groups = {
        "optax, vmap": ["optax, vmap"],
        "fastest under vmap or map": [f"{p}, {how}" for p in PEERS for how in ("vmap", "map")],
        "fastest on threads": [f"{p}, threads" for p in PEERS],
        "fastest on threads with the hint": [f"{p}, threads and hint" for p in PEERS],
    }
    names = list(workloads())
    header("The peer's time over ours", "peer", *names, "geometric mean")
    for label, group in groups.items():
        if all((names[0], who) in table for who in group):
            ratios = [
                min(table[n, who].warm for who in group) / table[n, "ours"].warm for n in names
            ]
            row(label, *ratios, geometric_mean(ratios))
    ratios = [table[n, "optax, vmap"].compile / table[n, "ours"].compile for n in names]
    row("compile time of optax, vmap", *ratios, geometric_mean(ratios))


def limit():
    columns = "bare µs", "ours µs", "ratio"
    header("Time for each evaluation, over that of a bare value_and_grad", "workload", *columns)
    all_workloads, rng = workloads(), np.random.default_rng(0)
    cases = {name: all_workloads[name] for name in ("clustering", "mds")}
    w, points = all_workloads["regression"], rng.normal(size=(10_000, 6))
    cases["regression, 10,000 rows"] = w._replace(
        args=(points, points[:, 0] * np.sign(points[:, 1]))
    )
    for name, w in cases.items():
        args, x0 = jax.device_put(w.args), w.starts[0]
        ours = timed(partial(bssm.minimize, w.g, w.h, x0, args), 30)
        count = int(ours.value.nfev)

        @jax.jit
        def bare(x, args, count, w=w):
            def step(_, x):
                value, gradient = jax.value_and_grad(w.phi)(x, *args)
                return x - 1e-12 * value * gradient

            return jax.lax.fori_loop(0, count, step, x)

        floor = timed(partial(bare, x0, args, count), 30).warm
        row(name, round(1e6 * floor / count), round(1e6 * ours.warm / count), ours.warm / floor)


def overhead():
    header("A small solve, again and again", "outside jit µs", "inside jit µs", "difference")
    w = workloads()["localization"]
    x0 = jnp.array(w.starts[0])

    def solve(x0, args):
        return bssm.minimize(w.g, w.h, x0, args)

    def per_call(f):
        return 1e3 * timed(lambda: sum(int(f(x0, w.args).nit) for _ in range(1000))).warm

    outside, inside = per_call(solve), per_call(jax.jit(solve))
    row(outside, inside, outside - inside)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (compare, limit, overhead)}
    for part in setup(__doc__, parts):
        parts[part]()
