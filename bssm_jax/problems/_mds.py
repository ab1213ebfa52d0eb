"""Metric multidimensional scaling."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.custom_derivatives import SymbolicZero

from bssm_jax._base import inputs
from bssm_jax._base.numerics import ratio, sqrt
from bssm_jax._base.pytree import STATIC
from bssm_jax.problems import _data
from bssm_jax.problems._splits import squares
from bssm_jax.problems.base import Problem

_BLOCK = 2**15  # pairs at a time, so that their arrays stay in the cache


def mds(dissimilarities: Any, dim: int = 2, weights: Any = None) -> "MDS":
    """Minimise the stress Σ_{i<j} wᵢⱼ (‖xᵢ − xⱼ‖ − δᵢⱼ)² over the rows of x, of shape (n, dim).

    `dissimilarities` and `weights` are symmetric matrices, or condensed vectors as from
    `scipy.spatial.distance.pdist`. A NaN dissimilarity is a missing one, and the diagonal is
    ignored.

    >>> problem = bssm.problems.mds([3, 4, 5])
    >>> best = problem.multistart(jax.random.key(0), 4).best
    >>> print(problem.distances(best.x)[0].round(3))
    [0. 3. 4.]
    """
    delta = _square("dissimilarities", dissimilarities)
    w = jnp.ones_like(delta) if weights is None else _square("weights", weights)
    if w.shape != delta.shape:
        raise ValueError(
            f"`weights` is for {w.shape} pairs and `dissimilarities` for {delta.shape}. Match them."
        )
    inputs.entries("weights", w, np.isfinite, "Give a missing pair the weight 0.")
    args = _known(delta, w.astype(delta.dtype))
    return MDS(_g, _h, args, phi=_phi, perturb=_perturb, dim=inputs.count("dim", dim))


def _square(name: str, value: Any) -> Array:
    value = inputs.floats(name, value)
    n = (1 + math.isqrt(1 + 8 * value.size)) // 2
    if value.ndim == 1 and value.size and n * (n - 1) == 2 * value.size:
        upper = jnp.zeros_like(value, shape=(n, n)).at[np.triu_indices(n, 1)].set(value)
        value = upper + upper.T
    if value.ndim != 2 or value.shape[0] != value.shape[1] or len(value) < 2:
        raise ValueError(
            f"`{name}` has shape {value.shape}. Give a square matrix of two rows or more, or its "
            "n(n − 1)/2 entries above the diagonal."
        )

    def symmetric(a: np.ndarray) -> np.ndarray:
        scale = np.nanmax(a, initial=0)
        return (np.abs(a - a.T) <= 1e-5 * scale) | (np.isnan(a) & np.isnan(a.T))

    inputs.entries(name, value, lambda a: ~np.isinf(a), "Use NaN for a missing dissimilarity.")
    _data.nonnegative(name, value)
    inputs.entries(name, value, symmetric, "Its mirror image differs. Pass `(D + D.T) / 2`.")
    return jnp.asarray(value)


@jax.jit
def _known(delta: Array, w: Array) -> tuple[Array, Array]:
    """Both matrices, exactly symmetric, with zeros for the diagonal and the missing pairs."""
    known = ~jnp.isnan(delta) & ~jnp.eye(len(delta), dtype=bool)
    delta, w = jnp.where(known, delta, 0), jnp.where(known, w, 0)
    return (delta + delta.T) / 2, (w + w.T) / 2


class MDS(Problem):
    _: dataclasses.KW_ONLY
    dim: int = dataclasses.field(metadata=STATIC)

    def distances(self, x: Any) -> Array:
        """The fitted distances, as a square matrix."""
        x = self._point("x", x)
        return sqrt(squares(x, x))

    def stress(self, x: Any) -> Array:
        """The normalised stress, φ(x) / Σ_{i<j} wᵢⱼ δᵢⱼ²."""
        delta, w = self.args
        return 2 * self.value(x) / jnp.sum(w * delta**2)

    def _shape(self) -> tuple[int, ...]:
        return len(self.args[0]), self.dim

    def _draw(self, keys: Array) -> Array:
        delta, w = self.args
        scale = jnp.sqrt(ratio(jnp.sum(w * delta**2), 2 * self.dim * jnp.sum(w), 1))
        return scale * jax.vmap(lambda key: random.normal(key, self._shape(), delta.dtype))(keys)


def _g(x: Array, delta: Array, w: Array) -> Array:
    return jnp.sum(w * (squares(x, x) + delta**2)) / 2


def _h(x: Array, delta: Array, w: Array) -> Array:
    return jnp.sum(w * delta * sqrt(squares(x, x)))


@jax.custom_jvp
def _phi(x: Array, delta: Array, w: Array) -> Array:
    return _stress_and_gradient(x, delta, w)[0]


def _phi_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The gradient in x comes from the same pass as the value, and uses the symmetry."""
    (x, delta, w), (dx, d_delta, dw) = primals, tangents
    value, gradient = _stress_and_gradient(x, delta, w)
    change = jnp.zeros_like(value)
    if not isinstance(dx, SymbolicZero):
        change += jnp.sum(gradient * dx.astype(gradient.dtype))
    if not isinstance(d_delta, SymbolicZero):
        change -= jnp.sum(w * (sqrt(squares(x, x)) - delta) * d_delta)
    if not isinstance(dw, SymbolicZero):
        change += jnp.sum((sqrt(squares(x, x)) - delta) ** 2 * dw) / 2
    return value, change


_phi.defjvp(_phi_jvp, symbolic_zeros=True)


def _stress_and_gradient(x: Array, delta: Array, w: Array) -> tuple[Array, Array]:
    x = x.astype(delta.dtype)
    columns = x.T

    def row(parts: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        point, delta, w = parts
        offsets = [a - column for a, column in zip(point, columns, strict=True)]
        distance = sqrt(sum(offset**2 for offset in offsets))
        pull = ratio(w * (distance - delta), distance)
        gradient = jnp.stack([jnp.sum(pull * offset) for offset in offsets])
        return jnp.sum(w * (distance - delta) ** 2) / 2, 2 * gradient

    values, gradient = lax.map(row, (x, delta, w), batch_size=max(1, min(len(x), _BLOCK // len(x))))
    return jnp.sum(values), gradient


def _perturb(key: Array, x: Array, delta: Array, w: Array) -> Array:
    """Throw a few points anywhere. A point caught on the wrong side of the rest cannot cross."""
    keys = random.split(key, 3)
    share = len(x) ** random.uniform(keys[0], (), x.dtype, -1, -0.25)
    draws = random.uniform(keys[1], (len(x), 1), x.dtype)
    anywhere = jnp.mean(x, axis=0) + 1.5 * jnp.std(x) * random.normal(keys[2], x.shape, x.dtype)
    return jnp.where(draws <= jnp.maximum(share, jnp.min(draws)), anywhere, x)
