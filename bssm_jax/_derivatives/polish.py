"""Newton steps that find which rows and kinks are active at the exact solution.

A run may stop within its tolerance of a kink that the solution is not on, or between two vertices.
That hardly changes x, but it changes the derivative altogether. So Newton's method follows the
conditions from there, one piece at a time (Katzenelson, 1965). A slight proximal term lets it move
along dependent multipliers and along edges, as the simplex method would.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.meshes import linearize
from bssm_jax._base.numerics import eps, geometric_mean, length, magnitude, ratio, scatter_like
from bssm_jax._base.pytree import select
from bssm_jax._derivatives import linear
from bssm_jax._derivatives.equations import Equations
from bssm_jax._derivatives.kkt import Conditions, Pattern

_MOST_STEPS = 64
_HALVINGS = 10  # A step ends within 2⁻¹⁰ of its length beyond the edge of its piece.
_JUMP = 0.1  # The slope of a projection changes by more than this between two pieces.
_SHORT = 0.01  # The steps have settled once none changes a multiplier by more than this share.


class _Iterate(NamedTuple):
    x: Array
    y: Array
    size: Array  # This is the length of both when they are scaled.
    going: Array
    has_crossed: Array  # The steps have left the piece on which the run stopped.
    steps: Array


def polished(data: Conditions, at: Pattern, scales: Array) -> tuple[Array, Array, Array]:
    """x and y on the piece of the exact solution, and whether that was found.

    They are the run's own if it was not, or if the run stopped on it. The face of the region stays
    as it is. `scales` are those of x, and 0 where it is held.
    """
    active, no = data.active(at), jnp.array(False)
    assert active is not None
    step = partial(_step, data, at, scales, Equations.of(active.normals, scales))
    start = _Iterate(at.x, at.y, jnp.zeros_like(at.step), ~no, no, jnp.int32(0))
    last = lax.while_loop(lambda s: s.going & (s.steps < _MOST_STEPS), step, start)
    found = ~last.going
    if data.region.constrained:
        found &= lax.cond(
            last.has_crossed, partial(_keeps_face, data, at, scales), lambda _: ~no, last
        )
    x, y = select(last.has_crossed & found, (last.x, last.y), (at.x, at.y))
    return x, y, found | ~last.has_crossed


def _step(
    data: Conditions, at: Pattern, scales: Array, equations: Equations, s: _Iterate
) -> _Iterate:
    """One Newton step, as far as the edge of the present piece."""
    at, u = at._replace(y=s.y), jnp.concatenate([s.x, s.y])
    n, count = s.x.size, data.model.row_count
    is_slack = jnp.pad(~data.active_rows(at), (0, s.y.size - count))
    every = jnp.concatenate([scales, jnp.where(is_slack, 0, ratio(1, jnp.sqrt(at.mu)))])
    F, K = linearize(lambda u: jnp.concatenate(data.on_face(u[:n], u[n:], at)[1:]), u)
    primal, shift = jnp.arange(u.size) < n, eps(u) ** 0.6

    def product(v: Array) -> Array:
        along = equations.along(every * K(every * equations.along(v)))
        return along + jnp.where(primal, shift, -shift) * v

    # The multiplier of a far outlier is huge when scaled, and takes no part in the rounding.
    size = length(ratio(s.x, scales)) + geometric_mean(ratio(jnp.abs(u), every), 0)
    b = -equations.along(every * F)
    b = jnp.where(magnitude(b) > eps(u) * size, b, 0)
    d = linear.roughly(linear.Matrix(product, primal, every, jnp.zeros_like(size)), b)
    dx, dy = jnp.split(every * equations.along(d), [n])

    share, crosses = _to_the_edge(data, at.mu, s.x, s.y, dx, dy)
    x, y = s.x + share * dx, s.y + share * dy
    if count:  # A row is active just if its multiplier is not zero.
        y = jnp.where(crosses & data.model.is_row, data.next_multipliers(x, y, at.mu), y)
    is_long = jnp.any(jnp.abs(dy) > _SHORT * (jnp.abs(y) + jnp.max(jnp.abs(y))))
    return _Iterate(x, y, size, crosses | is_long, s.has_crossed | crosses, s.steps + 1)


def _to_the_edge(
    data: Conditions, mu: Array, x: Array, y: Array, dx: Array, dy: Array
) -> tuple[Array, Array]:
    """The share of a step that just reaches another piece, or 1, and whether there is one."""

    def slopes(share: Array) -> Array:
        """The derivative of the next multipliers in the old ones, which tells the piece."""
        projected = partial(data.next_multipliers, x + share * dx, mu=mu)
        return jax.jvp(projected, (y + share * dy,), (scatter_like(y),))[1]

    def halve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """The first two trials are the ends of the step."""
        count, low, high, first = state
        share = jnp.where(count < 2, count.astype(x.dtype), (low + high) / 2)
        found = slopes(share)
        first = jnp.where(count == 0, found, first)
        jumps = jnp.any(jnp.abs(found - first) > _JUMP)
        return count + 1, jnp.where(jumps, low, share), jnp.where(jumps, share, high), first

    zero = jnp.zeros((), x.dtype)
    start = jnp.int32(0), zero, zero + 1, jnp.zeros_like(y)
    _, low, high, _ = lax.while_loop(lambda s: (s[1] < 1) & (s[0] < _HALVINGS + 2), halve, start)
    return high, low < 1


def _keeps_face(data: Conditions, at: Pattern, scales: Array, s: _Iterate) -> Array:
    """Whether x is still in its region, and still pressed against all that holds it."""
    region, scales = data.region, jnp.where(scales > 0, scales, geometric_mean(scales, 1))
    metric = region.metric(scales)
    step = jnp.min(scales) ** 2 if metric is None else jnp.ones_like(s.size)
    weights = None if metric is None else metric**-2
    push = step * data.gradients(s.x, s.y, at._replace(y=s.y))[0]
    z = s.x - (push if weights is None else push / weights)
    moved = region.proximal(z, region.no_face(z), step, weights)[0] - s.x
    return length(moved / scales) <= eps(z) ** 0.6 * s.size
