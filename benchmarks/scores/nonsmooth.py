"""DC problems with kinks in both parts, from Joki, Bagirov, Karmitsa and Mäkelä (2017)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bssm_jax as bssm
from scores.verdict import Verdict, by_precision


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


def _can_fall(phi, x, allowed):
    """Whether a random search within 1% finds a point that is lower at a steady rate.

    A run may end where the kinks of g and h meet. That is a minimum only if no direction falls.
    """
    rng, reach = np.random.default_rng(0), 0.01 * max(np.abs(x).max(), 1)
    steps = reach * rng.uniform(-1, 1, (2000, len(x))) * rng.integers(2, size=(2000, len(x)))
    with jax.enable_x64(True):
        here, near, far = (phi(x + share * steps) for share in (0, 0.1, 1))
        return bool(np.any((far < here - allowed) & (near < here - allowed / 10)))


def runs(name, count=32, **options):
    """The first is from the published start. A run is right if it succeeds at the least value."""
    g, h, start, least = INSTANCES[name]
    starts = start + 2 * np.random.default_rng(0).normal(size=(count, len(start)))
    starts[0] = start
    phi = jax.jit(jax.vmap(lambda x: g(x) - h(x)))
    for x0 in starts:
        result = jax.device_get(bssm.minimize(g, h, x0, **options))
        terms = abs(float(g(result.x)))  # φ is a difference of terms that may be far larger.
        allowed = by_precision(1e-3 + 1e-5 * terms, 1e-5 + 1e-9 * terms)
        right = bool(result.success and result.fun <= least + allowed)
        false = not right and result.success and _can_fall(phi, result.x.astype(float), allowed)
        yield Verdict(name, result, right, false or result.status == bssm.Status.UNBOUNDED)


def nonsmooth():
    for name in INSTANCES:
        yield from runs(name)
