"""`multistart` beside L-BFGS from optax and Optimistix, on six workloads."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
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


def compare(chart=None):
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

    summarise(table, list(workloads()))
    if chart:
        draw(table, list(workloads()), chart)


def in_jit():
    """The one row of `compare` that a differentiable pipeline cares about, in far less time."""
    atol, ratios = 1e-7 if jax.config.jax_enable_x64 else 1e-4, []
    header("Inside jit", "workload", "ours ms", "optax map ms", "optax vmap ms", "ratio")
    for name, w in workloads().items():
        made, whos = dict(contestants(w, atol)), ("ours, in jit", "optax, map", "optax, vmap")
        ours, *peers = (1e3 * timed(made[who], 15, 0.5).warm for who in whos)
        ratios.append(min(peers) / ours)
        row(name, *(f"{ms:.1f}" for ms in (ours, *peers)), ratios[-1])
    row("geometric mean", "", "", "", geometric_mean(ratios))


def summarise(table, names):
    def median(name, who):
        return np.nanmedian(table[name, who].value[0])

    def as_good(name, who):
        """Within the scatter of a median over the starts."""
        return median(name, who) <= median(name, "ours") + 0.01 * abs(median(name, "ours"))

    plain = [f"{peer}, {how}" for peer in PEERS for how in ("vmap", "map")]
    groups = {
        "optax under vmap": ["optax, vmap"],
        "The fastest under vmap or map": plain,
        "The same, among those with a median as good": plain,
        "The fastest on threads, as good": [f"{peer}, threads" for peer in PEERS],
        "The same with our XLA hint": [f"{peer}, threads and hint" for peer in PEERS],
    }
    header("The peer's time over ours", "peer", *names, "geometric mean")
    for i, (label, group) in enumerate(groups.items()):
        if (names[0], group[0]) in table:
            ratios = []
            for name in names:
                rivals = [who for who in group if i < 2 or as_good(name, who)] or group
                ratios.append(
                    min(table[name, who].warm for who in rivals) / table[name, "ours"].warm
                )
            row(label, *ratios, geometric_mean(ratios))
    ratios = [
        min(table[name, f"optax, {how}"].warm for how in ("vmap", "map"))
        / table[name, "ours, in jit"].warm
        for name in names
    ]
    row("The faster of optax under vmap and map, over ours in jit", *ratios, geometric_mean(ratios))
    ratios = [table[name, "optax, vmap"].compile / table[name, "ours"].compile for name in names]
    row("Compile time of optax under vmap", *ratios, geometric_mean(ratios))


def draw(table, names, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.6), dpi=90, layout="constrained")
    ax = figure.subplots()
    for colour, peer in enumerate(PEERS):
        for marker, how in zip("so^", ("vmap", "map", "threads"), strict=True):
            if (names[0], who := f"{peer}, {how}") in table:
                ratios = [table[name, who].warm / table[name, "ours"].warm for name in names]
                heights = np.arange(len(names)) + 0.25 * (colour - 0.5)
                ax.plot(ratios, heights, marker, color=f"C{colour}", label=who)
    ax.axvline(1, color="k", linewidth=1)
    ax.set(xscale="log", xlabel="the peer's time over that of multistart")
    ax.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path)


def limit():
    columns = "bare µs", "ours µs", "ratio"
    header("Time for each evaluation, over that of a bare value_and_grad", "workload", *columns)
    made, rng = workloads(), np.random.default_rng(0)
    points = rng.normal(size=(10_000, 6))
    delta = np.linalg.norm(points[:200, None] - points[:200], axis=-1)
    cases = {
        "clustering, 4,000 points": made["clustering"]._replace(args=(5 * points[:4000, :2],)),
        "mds, 200 points": made["mds"]._replace(args=(delta,), starts=rng.normal(size=(1, 200, 2))),
        "regression, 10,000 rows": made["regression"]._replace(args=(points, np.abs(points[:, 0]))),
    }
    for name, w in cases.items():
        args, x0 = jax.device_put((w.args, w.starts[0]))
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
    columns = "outside jit µs", "inside jit µs", "difference"
    header("A small call, again and again", "call", *columns)
    w = workloads()["localization"]

    def one(starts, args):
        return bssm.minimize(w.g, w.h, starts, args).nit

    def eight(starts, args):
        return bssm.multistart(w.g, w.h, starts, args).best.nit

    def per_call(f, starts):
        return 1e4 * timed(lambda: sum(int(f(starts, w.args)) for _ in range(100)), 20).warm

    for name, f, starts in (("minimize", one, w.starts[0]), ("8 starts", eight, w.starts[:8])):
        outside, inside = per_call(f, starts), per_call(jax.jit(f), starts)
        row(name, outside, inside, outside - inside)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--chart", help="a file for the chart of `compare`; it needs matplotlib")
    parts = {
        "compare": lambda: compare(parser.parse_args().chart),
        "jit": in_jit,
        "limit": limit,
        "overhead": overhead,
    }
    for part in setup(__doc__, parts, parser=parser):
        parts[part]()
