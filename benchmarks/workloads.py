"""Six DC problems, written as a user would write them, with their starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bssm_jax as bssm


class Workload(NamedTuple):
    g: Callable
    h: Callable
    args: tuple
    starts: jax.Array

    def phi(self, x, *args):
        return self.g(x, *args) - self.h(x, *args)


def ex1(rng):
    def g(x):
        return 1.5 * jnp.sum(x**2) + jnp.sum(x)

    def h(x):
        return jnp.sum(jnp.abs(x)) + 0.5 * jnp.sum(x**2)

    return g, h, (), rng.uniform(-10, 10, (2048, 100))


def ex2(rng):
    def g(x):
        return 1.5 * jnp.sum(x**2)

    def h(x):
        return jnp.sum(jnp.abs(jnp.diff(x))) + 0.5 * jnp.sum(x**2)

    return g, h, (), rng.uniform(-10, 10, (2048, 100))


def localization(rng):
    def g(x, sensors, ranges):
        return jnp.sum((x - sensors) ** 2) + jnp.sum(ranges**2)

    def h(x, sensors, ranges):
        return 2 * jnp.sum(ranges * bssm.norm(x - sensors, axis=1))

    sensors = rng.uniform(-10, 10, (20, 3))
    ranges = np.linalg.norm(sensors - rng.uniform(-5, 5, 3), axis=1) + rng.normal(0, 0.3, 20)
    return g, h, (sensors, ranges), rng.uniform(-10, 10, (2048, 3))


def _least_of(costs):
    """g and h for the sum, over the rows of a matrix of convex costs, of each row's least."""

    def g(x, *args):
        return jnp.sum(costs(x, *args))

    def h(x, *args):
        c = costs(x, *args)
        return jnp.sum(jnp.max(jnp.sum(c, axis=1, keepdims=True) - c, axis=1))

    return g, h


def clustering(rng):
    g, h = _least_of(lambda centres, points: jnp.sum((points[:, None] - centres) ** 2, axis=-1))
    points = rng.uniform(-10, 10, (8, 2))[rng.integers(8, size=1000)] + rng.normal(size=(1000, 2))
    return g, h, (points,), points[[rng.choice(1000, 8, replace=False) for _ in range(128)]]


def mds(rng):
    def g(x, delta):
        return (jnp.sum((x[:, None] - x) ** 2) + jnp.sum(delta**2)) / 2

    def h(x, delta):
        # The peers need `bssm.norm`: `jnp.linalg.norm` gives them NaN on the diagonal.
        return jnp.sum(delta * bssm.norm(x[:, None] - x, axis=-1))

    points = rng.normal(size=(60, 4)) * [3, 2, 1, 0.5]
    delta = np.linalg.norm(points[:, None] - points, axis=-1)
    return g, h, (delta,), rng.normal(size=(64, 60, 2))


def regression(rng):
    g, h = _least_of(lambda w, X, y: (X @ w.T - y[:, None]) ** 2)
    X = np.column_stack([rng.normal(size=(500, 5)) * [1, 2, 4, 1, 0.5], np.ones(500)])
    y = np.sum(X * rng.normal(size=(3, 6))[rng.integers(3, size=500)], axis=1)
    return g, h, (X, y + rng.normal(0, 0.3, 500)), rng.normal(size=(128, 3, 6))


def workloads():
    """The workloads by name, in JAX's current default precision."""
    made = {}
    for make in (ex1, ex2, localization, clustering, mds, regression):
        g, h, args, starts = make(np.random.default_rng(0))
        made[make.__name__] = Workload(g, h, tuple(map(jnp.asarray, args)), jnp.asarray(starts))
    return made
