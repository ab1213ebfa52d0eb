"""The rule for order statistics: `sort` and `top_k`, whatever is then done with their entries.

With Sⱼ for the sum of the j largest entries, which is convex, the jth largest is Sⱼ − Sⱼ₋₁. So
weights w on the entries in falling order put the weight wⱼ − wⱼ₊₁ on Sⱼ. Each Sⱼ whose weight may
be positive is a kink, and the others stay as they are written.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._objective.reading import weights
from bssm_jax._objective.reading.graph import RISING, Graph, Reader, Reading, Signs
from bssm_jax._objective.reading.operations import Atom, Equation
from bssm_jax._objective.smoother import Smoother, with_slopes
from bssm_jax._objective.supports import Capped


def ordered(graph: Graph, eqn: Equation, reached: Mapping[Atom, Signs]) -> Reading | None:
    """`reached` has the signs of φ's slope in each later variable."""
    is_sort = eqn.primitive.name == "sort"
    if (is_sort and eqn.params["num_keys"] != 1) or any(v in reached for v in eqn.outvars[1:]):
        return None
    r, output, axis = eqn.invars[0], eqn.outvars[0], sorted_axis(eqn)
    n, count = r.aval.shape[axis], output.aval.shape[axis]
    ranks = weighed_sums(graph, output, axis, is_sort, reached)[0]
    ranks = ranks[ranks < n]
    if not ranks.size:
        return Reading(None, [(r, RISING)])
    # The sum of the j largest is that of the n − j least, but for a linear term.
    sign = -1 if is_sort and ranks.mean() > n / 2 else 1
    ranks = ranks if sign > 0 else n - ranks[::-1]

    def formula(read: Reader, smoother: Smoother) -> Array:
        t = sign * jnp.moveaxis(read(r), axis, -1)
        top = jnp.sort(t, -1)[..., ::-1] if is_sort else lax.top_k(t, count)[0]
        values = sign * (top + _corrections(smoother, t, top, ranks))
        return jnp.moveaxis(values[..., ::-1] if is_sort and sign > 0 else values, -1, axis)

    return Reading(formula, [(r, RISING)], reached[output])


def sorted_axis(eqn: Equation) -> int:
    """The axis along which a `sort`, a `top_k` or an `argmax` over one axis compares entries."""
    (axis,) = eqn.params.get("axes") or [eqn.params.get("dimension", eqn.params.get("axis", -1))]
    return axis % len(eqn.invars[0].aval.shape)


def weighed_sums(
    graph: Graph, output: Atom, axis: int, rises: bool, reached: Mapping[Atom, Signs]
) -> tuple[np.ndarray, np.ndarray]:
    """Each j for which Sⱼ may have a positive weight, and each other for which it has any."""
    samples, has_either_sign = weights.sampled(graph, output, reached)
    w = np.moveaxis(samples, axis + 1, -1).reshape(-1, output.aval.shape[axis])
    w = np.pad(w[:, ::-1] if rises else w, [(0, 0), (0, 1)])
    drops = w[:, :-1] - w[:, 1:]
    counts = np.abs(drops) > 1e-12 * np.abs(w[:, :-1])
    convex = (counts & (has_either_sign | (drops > 0))).any(0)
    return 1 + np.flatnonzero(convex), 1 + np.flatnonzero(counts.any(0) & ~convex)


def _corrections(smoother: Smoother, t: Array, top: Array, ranks: np.ndarray) -> Array:
    """What smoothing each of these Sⱼ adds to the largest entries, which are `top`."""
    batch, places = t.shape[:-1], np.arange(top.shape[-1])

    def table(a: np.ndarray) -> Array:
        return jnp.broadcast_to(a.astype(t.dtype), (*batch, *a.shape))

    # Each infinite entry takes the place of one of the largest, so one k serves for every j.
    spare = ranks[-1] - ranks
    rows = jnp.broadcast_to(t[..., None, :], (*batch, len(ranks), t.shape[-1]))
    if spare.any():
        padding = np.where(np.arange(spare.max()) < spare[:, None], np.inf, -np.inf)
        rows = jnp.concatenate([rows, table(padding)], -1)
    zeros, within = jnp.zeros(rows.shape[:-1], t.dtype), table(places < ranks[:, None])
    changes = smoother.support(Capped(int(ranks[-1])), rows, zeros)
    changes -= with_slopes(zeros, [top[..., None, :]], [within])
    signs = 1.0 * (places == ranks[:, None] - 1) - (places == ranks[:, None])
    return jnp.sum(changes[..., None] * table(signs), -2)
