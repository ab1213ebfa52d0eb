"""`BSSM.nonsmooth()` on the test problems of Joki, Bagirov, Karmitsa and Mäkelä (2017)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from common import header, row, setup

import bssm_jax as bssm


class Instance(NamedTuple):
    g: Any
    h: Any
    start: Any
    least: float


def largest(*terms):
    return jnp.max(jnp.stack(terms))


def valley(a, b, weight):
    return abs(a - 1) + weight * jnp.maximum(abs(a) - b, 0)


def _parts(x):
    a, b = x
    return (
        a**2 - 2 * a + b**2 - 4 * b + 4,
        2 * a**2 - 5 * a + b**2 - 2 * b + 4,
        a**2 + 2 * b**2 - 4 * b + 1,
    )


def g1(x):
    a, b = x
    return largest(a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)) + sum(_parts(x))


def h1(x):
    p, q, r = _parts(x)
    return largest(p + q, p + r, q + r)


def g3(x):
    a, b, c, d = x
    near = 4.95 * abs(b + d - 2) + 10.1 * (abs(b - 1) + abs(d - 1))
    return valley(a, b, 200) + valley(c, d, 180) + near


def h3(x):
    a, b, c, d = x
    return 100 * (abs(a) - b) + 90 * (abs(c) - d) + 4.95 * abs(b - d)


def _polynomial(x):
    powers = np.vander(0.05 * np.arange(1, 21), x.size, increasing=True)
    return abs(jnp.asarray(powers, x.dtype) @ (x - 1 / x.size))


def g7(x):
    (a, b), s = x, x @ x + abs(x[1])
    return valley(a, b, 200) + 10 * largest(s, s + a - 0.5, abs(a - b) + abs(b) - 1, a + x @ x)


def g8(x):
    a, b, c = x
    smooth = 9 - 8 * a - 6 * b - 4 * c + 4 * a**2 + 2 * b**2 + 2 * c**2
    return smooth + 2 * abs(x).sum() + 10 * largest(0 * a, a + b + 2 * c - 3, -a, -b, -c)


def _squares(x):
    points = jnp.array([[2, 0], [2, 1], [3, 0], [0, 2], [1, 2]], x.dtype)
    return jnp.sum((points[:, None] - x.reshape(1, 2, 2)) ** 2, axis=2)


def fourth(n):
    start = np.arange(1.0, n + 1) * np.where(np.arange(n) < n // 2, 1, -1)
    return Instance(lambda x: n * abs(x).max(), lambda x: abs(x).sum(), start, 0)


def fifth(n):
    return Instance(
        lambda x: 20 * _polynomial(x).max(), lambda x: _polynomial(x).sum(), np.zeros(n), 0
    )


INSTANCES = {
    "1": Instance(g1, h1, [2, 2], 2),
    "2": Instance(lambda x: valley(*x, 200), lambda x: 100 * (abs(x[0]) - x[1]), [-1.2, 1], 0),
    "3": Instance(g3, h3, [1, 3, 3, 1], 0),
    **{f"4, n = {n}": fourth(n) for n in (10, 50, 200)},
    **{f"5, n = {n}": fifth(n) for n in (10, 50, 200)},
    "6": Instance(
        lambda x: x[1] + 0.1 * x @ x + 10 * jnp.maximum(-x[1], 0),
        lambda x: abs(x).sum(),
        [10, 1],
        -2.5,
    ),
    "7": Instance(g7, lambda x: 10 * (x @ x + abs(x[1])) + 100 * (abs(x[0]) - x[1]), [-2, 1], 0.5),
    "8": Instance(g8, lambda x: abs(x[0] - x[1]) + abs(x[0] - x[2]), [0.5, 0.5, 0.5], 3.5),
    "9": Instance(
        lambda x: _squares(x).sum(), lambda x: _squares(x).max(axis=1).sum(), [4, 2, 4, 2], 11 / 6
    ),
}


def solve(instance):
    """32 runs, the first from the published start, and which succeeded at the least value."""
    g, h, start, least = instance
    starts = start + 2 * np.random.default_rng(0).normal(size=(32, len(start)))
    starts[0] = start
    runs = bssm.multistart(g, h, starts, method=bssm.BSSM.nonsmooth()).runs
    # φ is a difference of terms that may be far larger.
    terms = np.array([abs(g(x)) for x in np.asarray(runs.x)])
    allowed = 1e-3 + 1e-5 * terms if runs.x.dtype == np.float32 else 1e-5 + 1e-9 * terms
    return runs, np.asarray(runs.success & (runs.fun <= least + allowed))


if __name__ == "__main__":
    setup(__doc__)
    columns = "problem", "above the least", "status", "evaluations"
    header("From the published start, and from 32", *columns, "solved of 32", "converged of 32")
    for name, instance in INSTANCES.items():
        runs, solved = solve(instance)
        first = float(runs.fun[0]) - instance.least, bssm.Status(int(runs.status[0])).name
        row(name, *first, runs.nfev[0], solved.sum(), runs.success.sum())
