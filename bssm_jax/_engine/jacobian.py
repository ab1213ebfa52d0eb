"""What samples of their Jacobian cannot tell of the sizes of the rows."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base.forward import directional
from bssm_jax._base.numerics import dot, eps, finite_or_zero, geometric_mean, ratio, scatter_like
from bssm_jax._engine import newton
from bssm_jax._engine.sizes import NEAR, SLACK
from bssm_jax._engine.state import Run
from bssm_jax._engine.task import Task


def row_sizes(task: Task, run: Run, reach: Array, sampled: Array, go: Array) -> tuple[Array, Array]:
    """Better sizes than those that were `sampled` by steps of `reach`, and what they cost.

    Forming the Jacobian waits until a long run shows that it is needed.
    """
    assert task.model.rows is not None
    values, x, columns = task.model.rows.values, run.point.x, jnp.int32(0)
    if sampled.size * x.size <= newton.MOST_ENTRIES and (product := directional(values, x)):
        columns = jnp.where(go & newton.is_wanted(task, run), x.size, columns)
        steps, sizes = _equilibrated(product, reach, columns, sampled.size)
        # The steps are known but for one factor. Both x and the guesses can overstate that.
        factor = jnp.minimum(jnp.mean(jnp.abs(x) / steps), geometric_mean(ratio(sampled, sizes), 1))
        sampled = jnp.where(factor * sizes > 0, factor * sizes, sampled)
        reach = jnp.where((columns > 0) & (factor > 0), jnp.minimum(factor * steps, reach), reach)

    # A second difference is all that sizes a row at a point where it is flat.
    end = task.region.repair(x + NEAR**2 * reach * scatter_like(x))
    middle, far = lax.map(values, jnp.stack([(x + end) / 2, end]))
    return sampled + finite_or_zero(jnp.abs(far - 2 * middle + run.point.parts.values)), columns + 2


def _equilibrated(
    product: Callable[[Array], Array], reach: Array, columns: Array, count: int
) -> tuple[Array, Array]:
    """A step for each variable, and the size of each row, from so many columns of the Jacobian.

    Rows and columns are scaled by their geometric means, as in linear programming. The outcome does
    not depend on x, so it is not misled by offsets or by variables that are zero.
    """

    def add(j: Array, J: Array) -> Array:
        column = product(jnp.where(jnp.arange(reach.size, dtype=j.dtype) == j, reach, 0))
        return lax.dynamic_update_index_in_dim(J, jnp.abs(finite_or_zero(column)), j, 0)

    J = lax.fori_loop(jnp.int32(0), columns, add, jnp.zeros_like(reach, shape=(reach.size, count)))
    J = jnp.where(SLACK * eps(J) * jnp.max(J, 0, keepdims=True) < J, J, 0)  # The rest is rounding.
    seen, logs = (J > 0).astype(J.dtype), jnp.log(jnp.where(J > 0, J, 1))

    def sweep(_: Array, steps: Array) -> Array:
        sizes = ratio(jnp.sum(logs, 0) + dot(steps, seen), jnp.sum(seen, 0))
        return ratio(dot(seen, sizes) - jnp.sum(logs, 1), jnp.sum(seen, 1))

    steps = jnp.exp(lax.fori_loop(jnp.int32(0), columns, sweep, jnp.zeros_like(reach)))
    return steps * reach, jnp.sqrt(dot(steps**2, J**2))
