"""A distance less its target, with the digits that a plain subtraction would cancel."""

import jax.numpy as jnp
from jax import Array, lax


def exact_gaps(a: Array, b: Array, distance: Array, target: Array) -> Array:
    """`distance − target`, where `distance` is ‖a − b‖ along the first axis, as rounded.

    Each number is split into a coarse part on one grid, where squares and their sums are exact,
    and a small rest. That gains half as many digits again, and needs no wider type.
    """
    plain = distance - target
    a, b, distance, target = lax.stop_gradient((a, b, distance, target))
    # Adding this and taking it away leaves a number just under half of its bits.
    shift = 2.0 ** ((jnp.finfo(plain.dtype).nmant + 3) // 2) * jnp.maximum(distance, target)

    def square(value: Array, error: Array | float, shift: Array) -> tuple[Array, Array]:
        coarse = (value + shift) - shift
        rest = (value - coarse) + error
        return coarse * coarse, rest * (2 * coarse + rest)

    offsets = a - b
    back = offsets - a  # Knuth's two-sum gives the rounding errors of the offsets
    ours = square(offsets, (a - (offsets - back)) - (b + back), shift[None])
    theirs = square(target, 0.0, shift)
    coarse, fine = (jnp.sum(u, axis=0) - v for u, v in zip(ours, theirs, strict=True))
    gaps = (coarse + fine) / (distance + target)
    correction = jnp.where((target > 0) & jnp.isfinite(gaps), gaps - lax.stop_gradient(plain), 0)
    return plain + correction
