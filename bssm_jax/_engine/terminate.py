"""The one function that gives a status, for every method and every set."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._engine.sizes import SLACK
from bssm_jax.results import Status


class Evidence(NamedTuple):
    """What has been measured at a point. A default says that nothing was found.

    Each residual is a multiple of its tolerance, so it passes if it is at most 1.
    """

    stationarity: Array | float = math.inf  # This is the gradient of the Lagrangian.
    complementarity: Array | float = 0.0  # The blocks are so far from fitting their multipliers.
    violation: Array | float = 0.0  # The rows are so far outside their bounds.
    small_step: Array | bool = False  # The step passed the paper's test, which the user chose.
    lower_point: Array | bool = False  # The check found one nearby.
    least_violation: Array | bool = False  # x is a local minimum of the violation alone.
    empty: Array | bool = False  # The set, or the bounds of a row, admit no point.
    out_of_range: Array | bool = False  # φ has fallen out of the range of its dtype.
    non_finite: Array | bool = False
    stuck: Array | bool = False  # Nothing is left to try.
    out_of_steps: Array | bool = False

    @property
    def is_optimal(self) -> Array:
        return jnp.logical_and(self.stationarity <= 1, self.complementarity <= 1) & (
            self.violation <= 1
        )

    @property
    def is_unbounded(self) -> Array:
        return jnp.logical_and(self.out_of_range, self.violation <= 1)


def terminate(seen: Evidence) -> tuple[Array, Array]:
    """Whether the run is over, and its status. That of a run under way is MAX_STEPS."""
    # The first line that holds decides.
    table = [
        (seen.non_finite, Status.NON_FINITE),
        (seen.empty, Status.INFEASIBLE),
        (seen.is_unbounded, Status.UNBOUNDED),
        (seen.small_step | (seen.is_optimal & jnp.logical_not(seen.lower_point)), Status.CONVERGED),
        # A violation of a few tolerances may be only the errors of the run.
        (seen.least_violation & (seen.violation > SLACK), Status.INFEASIBLE),
        (seen.stuck, Status.STALLED),
    ]
    over, status = jnp.asarray(seen.out_of_steps), jnp.int32(Status.MAX_STEPS)
    for holds, outcome in reversed(table):
        over, status = over | holds, jnp.where(holds, jnp.int32(outcome), status)
    return over, status
