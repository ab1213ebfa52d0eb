"""Classical scaling (Torgerson, 1952), in time that is quadratic in the number of points."""

import jax.numpy as jnp
from jax import Array, lax, random

from bssm_jax._base.numerics import dot, ratio
from bssm_jax.problems._shared import robust

_SPARE = 10  # vectors beyond those wanted, which speed up the subspace iteration
_ITERATIONS = 12
_PIVOTS = 32  # points through which a missing dissimilarity is estimated
_JITTER = 1e-3  # of a typical dissimilarity: descent cannot leave a subspace that it starts in


def classical_scaling(delta: Array, known: Array, dim: int) -> Array:
    """Coordinates from the leading eigenvectors of the doubly centred squares."""
    n, keys = len(delta), random.split(random.key(0))
    delta = jnp.where(known, delta, 0)
    size = jnp.sqrt(robust.typical(delta.ravel() ** 2, known.ravel().astype(delta.dtype)))
    known |= jnp.eye(n, dtype=bool)
    delta = lax.cond(jnp.all(known), lambda: delta, lambda: _filled(delta, known, size))
    unit = jnp.max(delta)
    squares = ratio(delta, unit) ** 2

    def gram(v: Array) -> Array:
        product = dot(squares, v - jnp.mean(v, axis=0, keepdims=True))
        return (jnp.mean(product, axis=0, keepdims=True) - product) / 2

    basis = random.normal(keys[0], (n, min(n, dim + _SPARE)), delta.dtype)
    basis = lax.fori_loop(0, _ITERATIONS, lambda _, v: jnp.linalg.qr(gram(v))[0], basis)
    values, vectors = jnp.linalg.eigh(dot(basis.T, gram(basis)))
    x = unit * (dot(basis, vectors) * jnp.sqrt(jnp.maximum(values[None], 0)))[:, ::-1][:, :dim]
    x = jnp.pad(x, ((0, 0), (0, dim - x.shape[1])))
    # About the median, most points keep their digits however far the others are.
    x -= jnp.median(x, axis=0, keepdims=True)
    return x + _JITTER * size * random.normal(keys[1], x.shape, x.dtype)


def _filled(delta: Array, known: Array, otherwise: Array) -> Array:
    """Each missing entry as the length of the shortest path by way of a pivot."""
    links = jnp.where(known, delta, jnp.inf)

    def relax(state: tuple[Array, Array]) -> tuple[Array, Array]:
        paths = jnp.min(links + state[0][None], axis=1)
        return paths, jnp.any(paths < state[0])

    def by_way_of(best: Array, pivot: Array) -> tuple[Array, None]:
        paths = lax.while_loop(lambda state: state[1], relax, (links[pivot], jnp.array(True)))[0]
        return jnp.minimum(best, paths[:, None] + paths[None]), None

    count = min(_PIVOTS, len(delta))
    paths = lax.scan(by_way_of, links, jnp.arange(count) * len(delta) // count)[0]
    return jnp.where(known, delta, jnp.where(jnp.isinf(paths), otherwise, paths))
