"""A pass that takes the root out of a squared length, such as `norm(r) ** 2` or `abs(z) ** 2`.

The square is smooth, but autodiff loses its curvature where the length is zero. Exact fits end on
such points.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from bssm_jax._base import jaxprs
from bssm_jax._objective.reading import slopes
from bssm_jax._objective.reading.algebra import exponent
from bssm_jax._objective.reading.graph import Graph
from bssm_jax._objective.reading.operations import Atom, Equation, is_real

_MOVES = "broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose"
_MOST_STEPS = 8  # A root is sought so far behind its square.


def without_roots(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same function, which is that very object if it squares no length."""
    if not any(jaxprs.uses(jaxpr, name) for name in ("sqrt", "pow", "abs")):
        return jaxpr
    flat = jaxprs.inlined(jaxpr, _is_jit)
    rewriter = _Rewriter(Graph(flat))
    for eqn in flat.eqns:
        rewriter.visit(eqn)
    return flat.replace(eqns=rewriter.eqns) if rewriter.has_changed else jaxpr


def _is_jit(eqn: Equation) -> bool:
    return eqn.primitive is core.primitives.jit_p


class _Rewriter:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.has_changed = graph, False
        self.eqns: list[Equation] = []

    def visit(self, eqn: Equation) -> None:
        base = slopes.squared(self.graph, eqn)
        is_plain = base is not None and base.aval.shape == eqn.outvars[0].aval.shape
        if is_plain and (square := self._square(base, _MOST_STEPS)) is not None:
            eqn = eqn.replace(primitive=lax.copy_p, params={}, invars=[square])
            self.has_changed = True
        elif eqn.primitive.name in ("cond", "scan"):
            eqn = eqn.replace(params={key: self._within(v) for key, v in eqn.params.items()})
        self.eqns.append(eqn)

    def _within(self, value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(self._within, value))
        if not isinstance(value, core.ClosedJaxpr) or value.consts:
            return value
        body = without_roots(value.jaxpr)
        self.has_changed |= body is not value.jaxpr
        return value if body is value.jaxpr else value.replace(jaxpr=body)

    def _square(self, atom: Atom, steps: int) -> Atom | None:
        """The square of a length or of a multiple of one, or None if the atom is neither."""
        name, eqn = self.graph.maker(atom)
        if not (name and steps and is_real(atom)):
            return None
        if exponent(self.graph, eqn) == 0.5:
            return self._applied(eqn, _radicand, eqn.invars[0], atom)
        if name == "abs" and not is_real(eqn.invars[0]):
            return self._applied(eqn, lambda z: z.real**2 + z.imag**2, *eqn.invars)
        if name in _MOVES and len(eqn.invars) == 1:
            inner = self._square(eqn.invars[0], steps - 1)
            return inner and self._applied(eqn, lambda s: jaxprs.bind(eqn, [s])[0], inner)
        orders = {"mul": [eqn.invars, eqn.invars[::-1]], "div": [eqn.invars]}.get(name, [])
        for length, factor in orders:
            if (inner := self._square(length, steps - 1)) is not None:
                scaled = lax.mul if name == "mul" else lax.div
                return self._applied(eqn, lambda s, c, f=scaled: f(f(s, c), c), inner, factor)
        return None

    def _applied(self, beside: Equation, function: Callable[..., Array], *operands: Atom) -> Atom:
        with beside.ctx.manager, jax.disable_jit(False):
            traced = jax.make_jaxpr(function)(*(v.aval for v in operands))
        eqns, (result,) = jaxprs.spliced(traced, operands, _is_jit)
        self.eqns += [eqn.replace(source_info=beside.source_info) for eqn in eqns]
        return result


def _radicand(s: Array, root: Array) -> Array:
    """s, or NaN where it has no root."""
    return s + jnp.minimum(lax.stop_gradient(root), 0)
