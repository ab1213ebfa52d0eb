"""The ready-made problems: their quality with rounds, and their speed beside scikit-learn."""

from functools import partial

import instances
import jax
import numpy as np
from common import header, in_new_process, peak_gib, row, setup, timed
from scipy.spatial.distance import pdist, squareform

import bssm_jax as bssm

KEY = jax.random.key


def quality():
    header("8 starts and 100 rounds", "problem", "best known", "ours", "excess %", "no rounds %")

    def report(name, problem, known, measure=lambda best: best.fun):
        values = [float(measure(problem.multistart(KEY(0), 8, rounds=r).best)) for r in (100, 0)]
        excess = (f"{100 * (value - known) / abs(known):.3f}" for value in values)
        row(name, f"{known:.6g}", f"{values[0]:.6g}", *excess)

    for case in instances.table("mssc/best_known.csv"):
        problem = bssm.problems.clustering(instances.points(case["dataset"]), int(case["k"]))
        report(f"{case['dataset']}, k = {case['k']}", problem, float(case["sse"]))
    for name, stress in (("ekman", 0.0172132), ("gruijter", 0.0444297)):
        problem = bssm.problems.mds(instances.dissimilarities(name))
        report(name, problem, stress, lambda best, problem=problem: problem.stress(best.x))
    report("ex2, n = 100", bssm.problems.ex2(100), -98.5)


def blobs(count, dim, k, spread=3.0):
    rng, dtype = np.random.default_rng(0), jax.numpy.zeros(()).dtype
    centres = rng.normal(size=(k, dim)).astype(dtype) * spread
    return centres[rng.integers(k, size=count)] + rng.standard_normal((count, dim), dtype)


def kmeans():
    from sklearn.cluster import KMeans

    columns = "ours ms", "compile s", "KMeans ms", "speed-up", "value / KMeans's"
    header("Clustering, 10 starts, seeding included; means over 5 seeds", "data", "k", *columns)
    cases = [("u1060", instances.points("u1060"), k) for k in (10, 50)]
    cases += [("d15112", instances.points("d15112"), k) for k in (10, 25, 100)]
    cases += [("blobs, 20,000 × 3", blobs(20_000, 3, 32), 32)]
    for dim in (16, 64):
        cases += [(f"blobs, 20,000 × {dim}", blobs(20_000, dim, 32), 32)]
        cases += [(f"overlapping, 20,000 × {dim}", blobs(20_000, dim, 32, 2 / dim**0.5), 32)]
    for name, points, k in cases:
        points = points.astype(jax.numpy.zeros(()).dtype)

        def ours(seed, points=points, k=k):
            return bssm.problems.clustering(points, k).multistart(KEY(seed), 10).best.fun

        def theirs(seed, points=points, k=k):
            return KMeans(k, n_init=10, random_state=seed).fit(points).inertia_

        a, b = (timed(lambda f=f: [f(seed) for seed in range(5)], 2) for f in (ours, theirs))
        quotient = f"{np.mean(a.value) / np.mean(b.value):.4f}"
        row(name, k, round(200 * a.warm), a.compile, round(200 * b.warm), b.warm / a.warm, quotient)


def smacof():
    from sklearn import manifold

    columns = "ours s", "compile s", "smacof s", "speed-up", "stress / smacof's"
    header("MDS of 5-D points in 2-D, from the same 4 starts", "points", *columns)
    for n in (500, 2000):
        points = np.random.default_rng(0).normal(size=(n, 5)) * [3, 2, 1, 0.5, 0.5]
        delta = squareform(pdist(points)).astype(jax.numpy.zeros(()).dtype)
        problem = bssm.problems.mds(delta)
        starts = np.asarray(problem.sample(KEY(0), 4))
        peer = partial(manifold.smacof, delta, n_init=1, normalized_stress=False)
        a = timed(lambda delta=delta: bssm.problems.mds(delta).multistart(KEY(0), 4).best.fun, 2)
        b = timed(lambda peer=peer, starts=starts: [peer(init=x)[0] for x in starts], 1)
        quotient = f"{a.value / min(map(problem.value, b.value)):.5f}"
        row(n, a.warm, a.compile, b.warm, b.warm / a.warm, quotient)


def digits():
    from sklearn import manifold
    from sklearn.cluster import KMeans
    from sklearn.datasets import load_digits

    columns = "ours s", "compile s", "peer s", "speed-up", "value / peer's"
    header("scikit-learn's digits, 1,797 × 64", "task", *columns)
    points = load_digits().data.astype(jax.numpy.zeros(()).dtype)

    def report(name, ours, theirs):
        a, b = timed(ours), timed(theirs)
        row(name, a.warm, a.compile, b.warm, b.warm / a.warm, f"{a.value / b.value:.5f}")

    report(
        "Clustering, k = 25, 32 starts",
        lambda: bssm.problems.clustering(points, 25).multistart(KEY(0), 32).best.fun,
        lambda: KMeans(25, n_init=32, tol=0, random_state=0).fit(points).inertia_,
    )
    delta = squareform(pdist(points[:500])).astype(points.dtype)
    problem = bssm.problems.mds(delta)
    peer = partial(manifold.smacof, n_init=1, eps=1e-10, max_iter=10_000, normalized_stress=False)
    starts = {
        "a random start": problem.sample(KEY(0), 1)[0],
        "classical scaling": problem.minimize(max_steps=0).x,
    }
    for name, x0 in starts.items():
        report(
            f"MDS of 500, from {name}",
            lambda x0=x0: bssm.problems.mds(delta).minimize(x0).fun,
            lambda x0=x0: problem.value(peer(delta, init=np.array(x0))[0]),
        )


def no_start():
    from sklearn import datasets
    from sklearn.cluster import KMeans

    ks = 2, 3, 5, 10, 25
    title = "Clustering by `minimize()`: the value / that of `KMeans(n_init=20)`"
    header(title, "data", *(f"k = {k}" for k in ks))
    for name in ("iris", "wine", "breast_cancer", "diabetes", "digits"):
        points = getattr(datasets, f"load_{name}")().data
        ours = [bssm.problems.clustering(points, k).minimize().fun for k in ks]
        theirs = [KMeans(k, n_init=20, random_state=0).fit(points).inertia_ for k in ks]
        row(name, *(f"{a / b:.4f}" for a, b in zip(ours, theirs, strict=True)))


def one_size(count):
    problem = bssm.problems.clustering(blobs(count, 10, 100), 100)
    timing = timed(lambda: problem.multistart(KEY(0), 2).runs, 1)
    nfev = int(timing.value.nfev.sum())
    row(count, timing.warm, nfev, 1e9 * timing.warm / nfev / count, peak_gib())


def million():
    columns = "seconds", "evaluations", "ns per point and evaluation", "peak GiB"
    header("10-D blobs, k = 100, 2 starts; a process for each size", "points", *columns)
    for count in (100_000, 1_000_000):
        in_new_process("specialists", f"one_size({count})")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (quality, no_start, kmeans, smacof, digits, million)}
    for part in setup(__doc__, parts, float32=True):
        parts[part]()
