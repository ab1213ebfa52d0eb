"""Rounds of a multi-start: perturb the best points, solve again, and keep what improves."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from bssm_jax._base import lifetimes, meshes
from bssm_jax._base.pytree import Layout, Packed, select
from bssm_jax._objective.objective import as_vector
from bssm_jax._schedules import batches
from bssm_jax.results import Result


def scores(runs: Result) -> Array:
    """φ of the runs that converged, and infinity for the rest, unless none did.

    Failed runs compete only if they are as near to feasible as any of them.
    """
    eligible = (runs.success | ~runs.success.any()) & jnp.isfinite(runs.fun)
    if runs.violation is not None:
        least = jnp.min(jnp.where(eligible, runs.violation, jnp.inf))
        eligible &= runs.success | (runs.violation <= least)
    return jnp.where(eligible, lax.stop_gradient(runs.fun), jnp.inf)


@lifetimes.jit()
def offspring(
    layout: Layout, perturb: Packed, key: Array, index: Array, starts: Array, runs: Result
) -> Array:
    """The starts of a round. They have zeros where the first ones have a warm start."""
    points = _points(layout, perturb, key, index, starts[:, : layout.size], runs)
    return jnp.pad(points, ((0, 0), (0, starts.shape[1] - layout.size)))


def _points(
    layout: Layout, perturb: Packed, key: Array, index: Array, starts: Array, runs: Result
) -> Array:
    """Perturbed solutions.

    The worse half of the runs begin from the best point. The others begin from their own,
    which keeps some variety.
    """
    count, order = len(starts), jnp.argsort(scores(runs))
    own = (jnp.argsort(order) < count // 2) & runs.success
    x, starts = lax.stop_gradient((runs.x, starts))
    parents = jnp.where(own[:, None], x, x[order[0]])
    keys = random.split(random.fold_in(meshes.retyped(key), index), count)
    function = perturb.unpack()
    if function is not None:

        def moved(pair: tuple[Array, Array]) -> Array:
            # Each key is used once. JAX's check of key reuse cannot see that through the branches.
            own = random.clone(pair[0])
            return as_vector("perturb", function(own, layout.unravel(pair[1])), layout)

        def batched(pairs: tuple[Array, Array]) -> Array:
            return batches.mapped(moved, pairs, batches.width(moved, pairs))

        moves = lax.platform_dependent(
            (keys, parents), cpu=partial(lax.map, moved), default=batched
        )
        return lax.stop_gradient(moves)
    spread = jnp.sqrt(
        jnp.nanmean(jnp.nanvar(jnp.where(jnp.isinf(starts), jnp.nan, starts), axis=0))
    )
    others = jnp.where(runs.success[:, None], x, parents)
    return jax.vmap(_general, (0, 0, None, None))(keys, parents, others, spread)


def _general(key: Array, x: Array, others: Array, spread: Array) -> Array:
    """Change one stretch of coordinates, in a way that assumes nothing about the problem.

    The stretch gets noise of a random size, or is mirrored, or is taken from another run.
    """
    keys = random.split(key, 5)
    ends = jnp.sort(random.uniform(keys[0], (2,), x.dtype, -0.25, 1.25).clip(0, 0.999)) * x.size
    place = jnp.arange(x.size, dtype=x.dtype)
    inside = (place >= jnp.floor(ends[0])) & (place <= ends[1])

    size = jnp.where(spread > 0, spread, jnp.maximum(jnp.sqrt(jnp.mean(x**2)), 1))
    size *= 10 ** random.uniform(keys[1], (), x.dtype, -1.5, 0.3)
    noisy = x + size * random.normal(keys[2], x.shape, x.dtype)
    moves = jnp.stack([noisy, 2 * jnp.mean(x) - x, random.choice(keys[3], others)])
    moved = jnp.where(inside, random.choice(keys[4], moves), x)
    return jnp.where(jnp.all(jnp.isclose(moved, x)), noisy, moved)


@jax.jit
def survivors(runs: Result, children: Result) -> Result:
    """Each run, or its successor if that converged and is no worse."""
    return select(children.success & ~(runs.success & (runs.fun < children.fun)), children, runs)
