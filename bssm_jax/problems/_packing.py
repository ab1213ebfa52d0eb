"""Equal circles in a square."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, random

from bssm_jax._base import inputs
from bssm_jax._base.numerics import eps, sqrt
from bssm_jax._base.pytree import PyTree, take
from bssm_jax._objective.reading.operations import as_written
from bssm_jax._schedules.rounds import scores
from bssm_jax.constraints.box import Box
from bssm_jax.constraints.nonlinear import Nonlinear
from bssm_jax.methods.bssm import BSSM
from bssm_jax.methods.scaling import LBFGS
from bssm_jax.problems.base import Problem, own_work
from bssm_jax.results import MultiResult, Result

_STARTS = 256  # of `minimize()`; they reach the best known packings of up to 30 circles
_MEMORY = 12  # many contacts make many stiff directions; this takes a quarter fewer steps than 6


class Packing(NamedTuple):
    centres: Any
    radius: Any


@own_work
def circle_packing(n: int) -> Problem:
    """n equal circles, as large as can be, in the unit square.

    x is the named tuple `(centres, radius)`, with centres of shape (n, 2), and φ = −radius. The
    radius of a result is the largest that its centres allow, so no circles overlap.

    >>> print(bssm.problems.circle_packing(4).minimize().x.radius.round(4))
    0.25
    """
    n = inputs.count("n", n)
    constraints = [Box(0, Packing(1.0, 0.5)), Nonlinear(_clearances, lower=0)]
    return _Packing(_loss, None, (n,), constraints, sampler=_scattered)


def _loss(x: Packing, n: int) -> Array:
    return -x.radius


def _room(centres: Array) -> Array:
    """The radius that each wall and each other circle leaves a circle."""
    n, coordinates = len(centres), centres.T
    # Row k holds the circles k + 1 places further on. That meets every pair, with no gather.
    repeated = jnp.tile(coordinates, (1, n // 2 + 2))
    others = repeated[:, 1 : 1 + n // 2 * (n + 1)].reshape(2, n // 2, n + 1)[..., :n]
    dx, dy = others - coordinates[:, None]
    return jnp.concatenate([coordinates, 1 - coordinates, sqrt(dx**2 + dy**2) / 2])


@as_written
def _clearances(x: Packing, n: int) -> Array:
    return _room(x.centres) - x.radius


def _scattered(key: Array, n: int) -> Packing:
    radius = 0.5 / n**0.5  # that of a square grid
    return Packing(random.uniform(key, (n, 2), minval=radius, maxval=1 - radius), jnp.array(radius))


@jax.jit
def _valid(result: Result) -> Result:
    room = jnp.vectorize(lambda centres: jnp.min(_room(centres)), signature="(n,2)->()")
    radius = room(result.x.centres) * (1 - 4 * eps(result.fun))  # so rounding hides no overlap
    x = result.x._replace(radius=radius)
    return result._replace(x=x, fun=-radius, violation=0 * radius)


@own_work
def _best(runs: Result) -> Result:
    return take(runs, scores(runs).argmin())


class _Packing(Problem):
    def multistart(self, key: PRNGKey, n_starts: int, **options: Any) -> MultiResult:
        # The best run is the one whose radius is largest once it is valid.
        runs = super().multistart(key, n_starts, **options).runs
        return MultiResult(_best(runs), runs)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"method": BSSM(scaling=LBFGS(_MEMORY))}

    def _tolerances(self, own_start: bool) -> dict[str, Any]:
        # A circle that is free to rattle has no curvature, which would mislead the check of it.
        return {"atol": 1e-7 if jax.enable_x64.value else 2e-7, "rtol": 0.0}

    def _effort(self) -> tuple[int, int]:
        return _STARTS, 0

    def _polish(self, result: Result) -> Result:
        return _valid(result)

    def _point(self, name: str, x: PyTree, batched: bool = False) -> PyTree:
        shapes = (self.args[0], 2), ()
        if isinstance(x, (tuple, list)) and len(x) == 2:
            x = inputs.point(name, Packing(*(inputs.floats(name, part) for part in x)))
            if (x.centres.shape, x.radius.shape) == shapes:
                return x
        raise ValueError(f"`{name}` must be `(centres, radius)`, with shapes {shapes}.")
