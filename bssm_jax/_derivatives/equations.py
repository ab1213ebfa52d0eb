"""The linear equations of a face, which the linear system meets exactly by elimination."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bssm_jax._base.numerics import dot, eps, full_precision, norm, ratio


class Equations(NamedTuple):
    """The factors (NS)ᵀ = QR of the normals N in variables of the scales S."""

    q: Array
    r: Array
    independent: Array

    @classmethod
    def of(cls, normals: Array, scales: Array) -> "Equations":
        rows = normals * scales[None]
        if not len(rows):
            return cls(rows.T, rows[:, :0], jnp.array(True))
        # A row of zeros gets a variable of its own, which is dropped again.
        sizes = norm(rows, axis=1)
        spare = jnp.diag((sizes == 0).astype(rows.dtype))
        with full_precision():
            q, r = jnp.linalg.qr(jnp.concatenate([rows.T, spare]))
        least = jnp.min(ratio(jnp.abs(jnp.diag(r)), sizes, 1))
        return cls(jnp.where(scales[:, None] > 0, q[: scales.size], 0), r, least > 64 * eps(r))

    def along(self, v: Array) -> Array:
        """The part of v that keeps to the face. v may go on with multipliers."""
        if not len(self.r):
            return v
        return v - self._padded(dot(self.q, dot(v[: len(self.q)], self.q)), v)

    def reaching(self, offsets: Array, like: Array) -> Array:
        """The shortest step that changes the rows by these offsets."""
        return self._padded(dot(self.q, solve_triangular(self.r, offsets, trans=1)), like)

    def multipliers(self, force: Array) -> Array:
        """The ν for which (NS)ᵀν is nearest to this force."""
        return solve_triangular(self.r, dot(force[: len(self.q)], self.q))

    def _padded(self, v: Array, like: Array) -> Array:
        return jnp.pad(v, (0, like.size - v.size))
