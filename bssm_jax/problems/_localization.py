"""Source localization from ranges."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random

from bssm_jax._base.numerics import norm
from bssm_jax._base.pytree import is_traced
from bssm_jax._objective.reading.operations import as_written
from bssm_jax.problems._shared import data
from bssm_jax.problems._shared.gaps import exact_gaps
from bssm_jax.problems.base import Problem, own_work


@own_work
def source_localization(sensors: Any, distances: Any) -> "Localization":
    """Minimise Σᵢ (cᵢ − ‖x − bᵢ‖)², for sensors at the rows bᵢ that measured the ranges cᵢ.

    For many sources, make the problem inside a function and `jax.vmap` it over the ranges.

    >>> problem = bssm.problems.source_localization([[0, 0], [6, 0], [0, 8]], [5, 5, 5])
    >>> print(problem.minimize().x.round(3))
    [3. 4.]
    """
    sensors = data.finite("sensors", sensors, 2)
    distances = data.per_row("distances", distances, "sensors", len(sensors))
    kinked = not is_traced(distances) and jax.device_get(distances).min() < 0
    distances = data.on_device(distances.astype(sensors.dtype))
    phi = _kinked_phi if kinked else _phi
    return Localization(_g, _h, (sensors, distances), phi=phi, sampler=_sample)


class Localization(Problem):
    @own_work
    def residuals(self, x: Any) -> Array:
        """Each measured range less the fitted one."""
        return -_gaps(self._point("x", x), *self.args)

    def _shape(self) -> tuple[int, ...]:
        return self.args[0].shape[1:]


# Noise can make a short range negative. Its cross term is then convex, and belongs to g.
def _g(x: Array, sensors: Array, distances: Array) -> Array:
    cross = 2 * jnp.minimum(distances, 0) * norm(x[None] - sensors, axis=1)
    return jnp.sum((x[None] - sensors) ** 2) + jnp.sum(distances**2 - cross)


def _h(x: Array, sensors: Array, distances: Array) -> Array:
    return 2 * jnp.sum(jnp.maximum(distances, 0) * norm(x[None] - sensors, axis=1))


@as_written
def _phi(x: Array, sensors: Array, distances: Array) -> Array:
    return jnp.sum(_gaps(x, sensors, distances) ** 2)


def _kinked_phi(x: Array, sensors: Array, distances: Array) -> Array:
    """φ, with the convex kinks of the negative ranges in view, since x may end on one of them."""
    short = jnp.minimum(distances, 0)
    cross = short * (short - 2 * norm(x[None] - sensors, axis=1))
    return _phi(x, sensors, distances - short) + jnp.sum(cross)


def _gaps(x: Array, sensors: Array, distances: Array) -> Array:
    """Exact ones, since the range of a far sensor has few digits to spare."""
    return exact_gaps(x[:, None], sensors.T, norm(x[None] - sensors, axis=1), distances)


def _sample(key: Array, sensors: Array, distances: Array) -> Array:
    """A point at the measured range from one of the sensors."""
    keys = random.split(key)
    i = random.randint(keys[0], (), 0, len(sensors))
    direction = random.normal(keys[1], sensors.shape[1:], sensors.dtype)
    return sensors[i] + distances[i] * direction / norm(direction)
