"""What can be said of the slopes of an equation that no rule reads."""

from bssm_jax._objective.reading.algebra import exponent
from bssm_jax._objective.reading.extremes import is_positive
from bssm_jax._objective.reading.graph import EITHER, FALLING, RISING, Graph, Signs
from bssm_jax._objective.reading.operations import (
    MONOTONE,
    SMOOTH,
    Atom,
    Equation,
    is_real,
    operation,
)


def of(graph: Graph, eqn: Equation) -> list[Signs]:
    """The signs that the equation's derivative in each operand may have."""
    name, count = eqn.primitive.name, len(eqn.invars)
    if not all(map(is_real, eqn.outvars)):
        return [EITHER] * count
    if name in MONOTONE:
        return [RISING] * count
    if name in ("neg", "sub"):
        return [RISING, FALLING][-count:]
    if name in ("div", "mul"):
        left, right = map(graph.signs, eqn.invars)
        return [right, left if name == "mul" else EITHER]
    return [EITHER] * count


def is_smooth(graph: Graph, eqn: Equation) -> bool:
    """Whether the equation is known to have no kink in its floating operands."""
    name = eqn.primitive.name
    if name not in ("pow", "sqrt"):
        return name in SMOOTH
    power, base = exponent(graph, eqn), eqn.invars[0]
    is_root = power is None or 0 < power < 1
    return not is_root or not graph.moves(base) or is_positive(graph, base)


def squared(graph: Graph, eqn: Equation) -> Atom | None:
    """r, if this equation gives r² entry by entry."""
    is_product = operation(eqn) == "mul" and eqn.invars[0] is eqn.invars[1]
    return eqn.invars[0] if is_product or exponent(graph, eqn) == 2 else None


def jumps_behind(graph: Graph, atom: Atom) -> list[Equation]:
    """The equations, such as a comparison or an `argmax`, by which x makes this atom jump."""
    eqns = graph.behind([atom], graph.jumps)
    return [eqn for eqn in eqns if any(graph.moves(graph.attached(v)) for v in eqn.invars)]
