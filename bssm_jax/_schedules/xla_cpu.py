"""Hints to XLA's CPU compiler, given to one program of ours and to nothing else.

They are experimental in XLA. They change only the speed, and a program that is refused with
them is compiled again without.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from bssm_jax._base.products import fast_on_cpu
from bssm_jax._schedules.footprint import Footprint

_SMALL = 2**14  # entries of the largest array; above this, library kernels are the faster
_DTYPES = ("bool", "int32", "int64", "float32", "float64")

# What XLA can emit inside a single kernel. Sorts, scatters, LAPACK calls and the like are out.
_PLAIN = """
    abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp closed_call computed_once concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call custom_vmap_call
    div dot_general dynamic_slice dynamic_update_slice eq erf
    exp exp2 expm1 floor fused_max fused_sum gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt lt_to max min mul ne neg not one_minus_square optimization_barrier or pad
    platform_index polynomial pow reduce reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt ruled scan
    select_n shift_left shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack while xor
"""


def compile(function: Callable[..., Any], footprint: Footprint, *specs: Any) -> Callable[..., Any]:
    """Compile a loop of runs, each of which has this footprint."""
    function = fast_on_cpu(function)
    # Handing reductions to the YNNPACK library cuts them off from what they would fuse with.
    ynn = "xla_cpu_experimental_ynn_fusion_type"
    try:
        if not _fits_one_kernel(footprint, specs):
            return (
                jax.jit(function).lower(*specs).compile({ynn: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"})
            )
        lowered = jax.jit(partial(_as_one_kernel, function)).lower(*specs)
        # One kernel cannot hold another, and short sums are faster in one pass than as a tree.
        passes = "small-while-loop-hoisting,tree_reduction_rewriter"
        program = lowered.compile({ynn: "", "xla_disable_hlo_passes": passes})
        return lambda *args: program(*args)[0]
    except jax.errors.JaxRuntimeError:
        return jax.jit(function).lower(*specs).compile()


def _fits_one_kernel(footprint: Footprint, specs: Any) -> bool:
    """XLA aborts on a kernel that it cannot emit, so this keeps to what the tests have tried."""
    # From JAX 0.12.2 on, one kernel seldom gains, and takes twice as long with 30 to 100 variables.
    gains = jax.__version_info__ < (0, 12, 2)
    numeric = all(a.size and a.dtype in _DTYPES for a in jax.tree.leaves(specs))
    return (
        gains
        and numeric
        and footprint.largest <= _SMALL
        and footprint.operations <= set(_PLAIN.split())
    )


def _as_one_kernel(function: Callable[..., Any], *args: Any) -> tuple[Any, Array]:
    """Mark the call to be one kernel, loops and all.

    Otherwise XLA dispatches each fused operation on its own, which costs far more than the
    arithmetic of a small problem.
    """

    @jax.jit
    def kernel(*args: Any) -> tuple[Any, Array]:
        # The kernel must read every argument, or XLA cannot place its buffer.
        read = jnp.array([a[(0,) * a.ndim].astype(jnp.float32) for a in jax.tree.leaves(args)])
        return function(*args), read

    result, read = kernel(*args)
    return result, set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
