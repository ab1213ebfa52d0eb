"""Quadratic programs, convex or not."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import Layout
from bssm_jax.constraints.base import Region
from bssm_jax.problems import _data
from bssm_jax.problems.base import Problem


def quadratic(Q: Any, q: Any, constraints: Any = None) -> Problem:
    """Minimise ½xᵀQx + qᵀx. Q may be indefinite or unsymmetric.

    The split is the paper's: g = (ν/2)‖x‖² + qᵀx and h = ½xᵀ(νI − Q)x, with ν just above the
    largest eigenvalue of Q. Starts are Gaussian points at 0.1 to 100 times the size of the
    feasible set, projected on it, so that they cover its inside, its faces and its vertices.

    >>> problem = bssm.problems.quadratic([[-2, 0], [0, -2]], [0.5, 1.5], bssm.Box(0, 1))
    >>> problem.multistart(jax.random.key(0), 16).best.x.tolist()
    [1.0, 0.0]
    """
    Q = _data.finite("Q", Q, 2)
    if Q.shape[0] != Q.shape[1]:
        raise ValueError(f"`Q` must be square, but has shape {Q.shape}.")
    q = _data.per_row("q", q, "Q", len(Q))
    return Quadratic(_g, _h, (*_symmetric(Q), q), constraints, phi=_phi)


@jax.jit
def _symmetric(Q: Array) -> tuple[Array, Array]:
    """The symmetric part of Q, and ν."""
    Q = (Q + Q.T) / 2
    frozen = lax.stop_gradient(Q)
    bound = jnp.max(jnp.sum(jnp.abs(frozen), axis=1))
    largest = jnp.linalg.eigvalsh(frozen)[-1] if len(Q) <= 1000 else bound
    return Q, jnp.maximum(largest, 0) + jnp.where(bound > 0, 1e-3 * bound, 1)


def _g(x: Array, Q: Array, nu: Array, q: Array) -> Array:
    return dot(x, nu / 2 * x + q)


def _h(x: Array, Q: Array, nu: Array, q: Array) -> Array:
    return dot(x, nu * x - dot(Q, x)) / 2


def _phi(x: Array, Q: Array, nu: Array, q: Array) -> Array:
    return dot(x, dot(Q, x) / 2 + q)


class Quadratic(Problem):
    def _shape(self) -> tuple[int, ...]:
        return self.args[-1].shape

    def _draw(self, keys: Array) -> Array:
        x = jnp.zeros_like(self.args[-1], dtype=self.args[0].dtype)
        region = Region() if self.constraints is None else self.constraints.bind(Layout.of(x))
        centre, size = region.extent(x)

        def draw(key: Array) -> Array:
            keys = jax.random.split(key)
            scale = 10 ** jax.random.uniform(keys[0], (), x.dtype, -1, 2)
            return centre + scale * size * jax.random.normal(keys[1], x.shape, x.dtype)

        def project(z: Array) -> Array:
            y = region.project(z, region.no_face(z))[0]
            return jnp.where(jnp.isnan(y), z, y)  # an empty set is for the solver to report

        return lax.map(project, jax.vmap(draw)(keys))
