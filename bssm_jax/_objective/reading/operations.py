"""What is known of each of JAX's primitives, and two primitives that mark a value."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from bssm_jax._base import meshes

Atom = Any  # a variable or a literal of a jaxpr
Equation = Any


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


CALLS = _names("jit closed_call eval_jaxpr remat2")
COMPARISONS = _names("eq ge gt le lt ne")
SWITCHES = COMPARISONS | {"sign"}
COPIES = _names("convert_element_type copy pvary reshard")

MOVES = _names("""
    broadcast_in_dim concatenate dynamic_slice gather pad reshape rev slice split squeeze stack
    tile transpose unstack
""")
"""Each entry of their outputs is an entry of an operand."""

MONOTONE = (
    COPIES
    | MOVES
    | _names("""
    add add_any cummax cummin cumsum dynamic_update_slice exp expm1 log log1p logistic max min
    reduce_max reduce_min reduce_sum scatter-add select_n sqrt tanh
""")
)
"""They never fall as a floating operand rises."""

SMOOTH = (MONOTONE - _names("cummax cummin max min reduce_max reduce_min sqrt")) | _names("""
    acos acosh all_gather asin asinh atan atan2 atanh bessel_i1e cholesky complex conj
    conv_general_dilated cos cosh cumlogsumexp cumprod device_put digamma div dot_general erf
    erf_inv erfc exp2 fft igamma igammac imag integer_pow lgamma log2 lu mul name neg
    one_minus_square optimization_barrier polygamma polynomial psum psum_invariant qr real
    reduce_prod reduce_window_sum retype rsqrt scatter scatter-mul scatter-sub
    sharding_constraint sin sinh square sub tan triangular_solve tridiagonal_solve
""")
"""They have no kink in their floating operands. Any other primitive may have one."""

TOTAL = (COMPARISONS | COPIES | MOVES).union(
    _names("abs add cos dot_general max min mul neg reduce_sum select_n sign sin square sub tanh")
)
"""They have a finite value and slope wherever their operands are finite."""

ELEMENTWISE = COMPARISONS | _names("""
    abs add add_any and ceil clamp convert_element_type copy div floor integer_pow max min mul neg
    not or pow pvary round select_n sign sqrt square stop_gradient sub
""")

PARAMETERS: dict[str, frozenset[str]] = {
    **dict.fromkeys(ELEMENTWISE | _names("exp real reshard"), frozenset()),
    **dict.fromkeys(_names("argmax argmin"), _names("axes index_dtype")),
    **dict.fromkeys(_names("cummax cummin cumsum"), _names("axis reverse")),
    **dict.fromkeys(_names("pvary reduce_and reduce_max reduce_min reduce_sum"), _names("axes")),
    **dict.fromkeys(_names("rev squeeze"), _names("dimensions")),
    **dict.fromkeys(_names("stack unstack"), _names("axis")),
    "broadcast_in_dim": _names("broadcast_dimensions shape"),
    "concatenate": _names("dimension"),
    "cond": _names("branches"),
    "conj": _names("input_dtype"),
    "convert_element_type": _names("new_dtype"),
    "custom_jvp_call": _names("call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    "dot_general": _names("dimension_numbers"),
    "dynamic_slice": _names("slice_sizes"),
    "eigh": _names("lower sort_eigenvalues subset_by_index"),
    "gather": _names("dimension_numbers fill_value mode slice_sizes"),
    "integer_pow": _names("y"),
    "iota": _names("dimension dtype shape"),
    "pad": _names("padding_config"),
    "reshape": _names("dimensions new_sizes"),
    "round": _names("rounding_method"),
    "scan": _names("ft_in ft_out jaxpr length num_carry num_consts reverse unroll"),
    "scatter-add": _names("dimension_numbers mode update_consts update_jaxpr"),
    "slice": _names("limit_indices start_indices strides"),
    "sort": _names("dimension num_keys"),
    "split": _names("axis sizes"),
    "svd": _names("compute_uv full_matrices subset_by_index"),
    "tile": _names("reps"),
    "top_k": _names("axis k"),
    "transpose": _names("permutation"),
}
"""The primitives that a rule may read, each with the parameters that the rules take account of."""

# These change the rounding or the placement of a result, or the order of equal entries.
_INCIDENTAL = _names("""
    accuracy algorithm concrete_mesh dst_sharding indices_are_sorted is_stable out_dtype
    out_sharding precision preferred_element_type reduction_order sharding
    unique_indices weak_type
""")


def operation(eqn: Equation) -> str:
    """The name of the equation's primitive if a rule may read it, and otherwise an empty string.

    No rule reads an equation with an unknown parameter, or with an array that is empty or split.
    """
    name = eqn.primitive.name
    if name not in PARAMETERS or eqn.params.keys() - PARAMETERS[name] - _INCIDENTAL:
        return ""
    return name if all(_is_whole(v.aval) for v in (*eqn.invars, *eqn.outvars)) else ""


def main_output(eqn: Equation) -> Atom:
    """The output that a rule reads. `eigh` gives its vectors before its values."""
    return eqn.outvars[eqn.primitive.name == "eigh"] if eqn.outvars else None


def settings(eqn: Equation) -> dict[str, Any]:
    """The parameters that decide what the equation computes."""
    return {key: value for key, value in eqn.params.items() if key not in _INCIDENTAL}


def _is_whole(aval: Any) -> bool:
    if not isinstance(aval, jax.core.ShapedArray) or not aval.size:
        return False
    return not meshes.is_foreign(aval) and not any(aval.sharding.spec)


def is_inexact(atom: Atom) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def is_real(atom: Atom) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.floating)


def references(eqn: Equation) -> list[Atom]:
    """The mutable arrays that the equation makes, reads or writes."""
    return [v for v in (*eqn.invars, *eqn.outvars) if isinstance(v.aval, jax.ref.AbstractRef)]


def _marker(name: str) -> core.Primitive:
    """A primitive that returns its first operand."""
    primitive = core.Primitive(name)
    primitive.def_impl(lambda value, *_: value)
    primitive.def_abstract_eval(lambda value, *_: value)
    return primitive


restated_p = _marker("restated")
"""Of a value as the user computed it and the same value in plainer operations, the first."""

as_written_p = _marker("as_written")
mlir.register_lowering(as_written_p, lambda _, value: [value])
ad.deflinear2(as_written_p, lambda change, _: [change])
batching.defvectorized(as_written_p)


def as_written(function: Callable[..., Array]) -> Callable[..., Array]:
    """The function, hidden from the search. Its kinks must be concave, or rounded off already."""

    @functools.wraps(function)
    def hidden(*args: Any) -> Array:
        return as_written_p.bind(function(*args))

    return hidden
