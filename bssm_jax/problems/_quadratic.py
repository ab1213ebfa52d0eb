"""Quadratic programs, convex or not."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.numerics import dot
from bssm_jax._base.pytree import Layout
from bssm_jax.constraints.base import Region, Whole
from bssm_jax.constraints.box import Bounds
from bssm_jax.constraints.polyhedron import Halfspaces
from bssm_jax.constraints.simplex import Simplex
from bssm_jax.problems._shared import data, sparse
from bssm_jax.problems._shared.sparse import Sparse
from bssm_jax.problems.base import Problem, own_work

_MOST_FOR_EIGENVALUES = 1000  # variables; beyond them ν comes from Gershgorin's bound
_MOST_STARTS = 128  # of `minimize()`
_WORK = 2**22  # entries of Q times starts, at most, unless that leaves no start


@own_work
def quadratic(Q: Any, q: Any, constraints: Any = None) -> Problem:
    """Minimise ½xᵀQx + qᵀx. Q may be indefinite or unsymmetric.

    A sparse Q, from SciPy or `jax.experimental.sparse`, stays sparse.

    The split is the paper's: g = (ν/2)‖x‖² + qᵀx and h = ½xᵀ(νI − Q)x, with ν just above the
    largest eigenvalue of Q. Starts are Gaussian points at 0.1 to 100 times the size of the
    feasible set, projected on it, so that they cover its inside, its faces and its vertices.

    >>> problem = bssm.problems.quadratic([[-2, 0], [0, -2]], [0.5, 1.5], bssm.Box(0, 1))
    >>> problem.minimize().x.tolist()
    [1.0, 0.0]
    """
    Q = sparse.matrix("Q", Q) if sparse.is_sparse(Q) else data.finite("Q", Q, 2)
    if Q.shape[0] != Q.shape[1]:
        raise ValueError(f"`Q` must be square, but has shape {Q.shape}.")
    q = data.on_device(data.per_row("q", q, "Q", Q.shape[0]))
    args = (Q, _sparse_nu(Q)) if isinstance(Q, Sparse) else _symmetric(Q)
    return Quadratic(_g, _h, (*args, q), constraints, phi=_phi)


@jax.jit
def _symmetric(Q: Array) -> tuple[Array, Array]:
    """The symmetric part of Q, and ν."""
    Q = (Q + Q.T) / 2
    frozen = lax.stop_gradient(Q)
    bound = jnp.max(jnp.sum(jnp.abs(frozen), axis=1))
    largest = jnp.linalg.eigvalsh(frozen)[-1] if len(Q) <= _MOST_FOR_EIGENVALUES else bound
    return Q, _above(largest, bound)


@jax.jit
def _sparse_nu(Q: Sparse) -> Array:
    Q, n = lax.stop_gradient(Q), Q.shape[0]
    if n <= _MOST_FOR_EIGENVALUES:
        return _symmetric(Q.dense())[1]
    rows, columns = (jax.ops.segment_sum(jnp.abs(Q.values), i, n) for i in (Q.rows, Q.columns))
    bound = jnp.max(rows + columns) / 2
    return _above(bound, bound)


def _above(largest: Array, bound: Array) -> Array:
    """A positive number just above the largest eigenvalue, given a bound on all their sizes."""
    return jnp.maximum(largest, 0) + jnp.where(bound > 0, 1e-3 * bound, 1)


def _times(Q: Array | Sparse, x: Array) -> Array:
    return Q @ x if isinstance(Q, Sparse) else dot(Q, x)


def _g(x: Array, Q: Array | Sparse, nu: Array, q: Array) -> Array:
    return dot(x, nu / 2 * x + q)


def _h(x: Array, Q: Array | Sparse, nu: Array, q: Array) -> Array:
    return dot(x, nu * x - _times(Q, x)) / 2


def _phi(x: Array, Q: Array | Sparse, nu: Array, q: Array) -> Array:
    return dot(x, _times(Q, x) / 2 + q)


class Quadratic(Problem):
    def _shape(self) -> tuple[int, ...]:
        return self.args[-1].shape

    def _effort(self) -> tuple[int, int]:
        entries = sum(a.size for a in jax.tree.leaves(self.args))
        return max(1, min(_MOST_STARTS, _WORK // entries)), 0

    def _draw(self, keys: Array) -> Array:
        x = jnp.zeros_like(self.args[-1], dtype=self.args[1].dtype)
        region = Whole() if self.constraints is None else self.constraints.bind(Layout.of(x))
        centre, size = _extent(region, x)

        def draw(key: Array) -> Array:
            keys = jax.random.split(key)
            scale = 10 ** jax.random.uniform(keys[0], (), x.dtype, -1, 2)
            return centre + scale * size * jax.random.normal(keys[1], x.shape, x.dtype)

        def project(z: Array) -> Array:
            y = region.project(z, region.no_face(z))[0]
            return jnp.where(jnp.isnan(y), z, y)  # an empty set is for the solver to report

        return lax.map(project, jax.vmap(draw)(keys))


def _extent(region: Region, x: Array) -> tuple[Array, Array]:
    """The centre and the rough size of the set, for drawing starts."""
    if isinstance(region, Simplex):
        share = jnp.full_like(x, region.total / x.size)
        return share, share
    if isinstance(region, Bounds):
        width = region.upper - region.lower
        bounded = jnp.isfinite(width)
        centre = jnp.where(bounded, region.lower + width / 2, region.repair(jnp.zeros_like(x)))
        return centre, jnp.where(bounded, width, jnp.maximum(jnp.abs(centre), 1))
    if isinstance(region, Halfspaces):
        _, lower, upper = region.rows
        bounds = Bounds(lower[-x.size :], upper[-x.size :])
        centre, width = _extent(bounds, x)
        # Where the bounds say nothing, the rows' distances from the origin give the size.
        offsets = jnp.abs(jnp.concatenate([lower, upper]))
        typical = jnp.nanmedian(jnp.where(jnp.isfinite(offsets) & (offsets > 0), offsets, jnp.nan))
        known = jnp.isfinite(bounds.upper - bounds.lower) | jnp.isnan(typical)
        return centre, jnp.where(known, width, typical)
    return jnp.zeros_like(x), jnp.ones_like(x)
