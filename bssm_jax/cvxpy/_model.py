"""A CVXPY problem as the arguments of `minimize`. Its functions last as long as it does."""

from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._api.minimize import minimize
from bssm_jax._api.multistart import multistart
from bssm_jax.constraints.box import Box
from bssm_jax.constraints.nonlinear import Nonlinear
from bssm_jax.constraints.semidefinite import Semidefinite
from bssm_jax.cvxpy import _nodes
from bssm_jax.cvxpy._leaves import value_of
from bssm_jax.cvxpy._nodes import Node, Scope
from bssm_jax.cvxpy._translation import Bound, Row, Translation
from bssm_jax.results import Result

_LARGE = 256  # A constant with more entries goes in `args`, and stays out of the program.


class Data(NamedTuple):
    """The one argument of the model's functions."""

    parameters: Any
    offsets: Any  # These are zeros, in which the value has the dual values as its derivatives.
    constants: list[Array]


class Model:
    def __init__(self, problem: cp.Problem) -> None:
        self.parts = parts = Translation()
        for variable in problem.variables():
            parts.variable(variable)
        self.sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
        objective = _nodes.compacted(parts.node(problem.objective.expr))
        for constraint in problem.constraints:
            parts.constrain(constraint)
        self.is_convex, self.size = problem.is_dcp(), max(parts.sizes["x"], 1)

        # Rows of one kind and one structure are a single constraint of the solver's.
        self.groups: list[list[Row]] = []
        for kind in "≤=⪰":
            rows = [row for row in parts.rows if row.kind == kind]
            like = _nodes.groups([row.node for row in rows])
            self.groups += [[rows[i] for i in group] for group in like]
        stacks = [_nodes.stack([row.node for row in group]) for group in self.groups]
        self._bounds = _stacked(parts.bounds)

        nodes = objective, *stacks, *(bound.value for bound in self._bounds)
        data = {id(a): a for node in nodes for a in node.every_datum()}
        self._constants = [a for a in data.values() if a.size > _LARGE and a.dtype.kind != "i"]
        self._objective = lambda x, data: (
            self.sign * self.value(objective, x, data).real.reshape(())
        )
        self._rows = [
            _constraint(group[0].kind, partial(self.value, node))
            for group, node in zip(self.groups, stacks, strict=True)
        ]
        self.box = jax.jit(self._box, static_argnums=1)

    def value(self, node: Node, x: Array, data: Data) -> Array:
        vectors = {"x": x, "parameters": data.parameters, "offsets": data.offsets}
        given = dict(zip(map(id, self._constants), data.constants, strict=True))
        return node(Scope(vectors, given))

    def constants(self, dtype: Any) -> list[np.ndarray]:
        return [_nodes.in_precision(a, np.dtype(dtype)) for a in self._constants]

    def parameters(self, later: Any = ()) -> np.ndarray:
        """Their values as one vector, with zeros for those that are given `later`."""
        flat = np.zeros(self.parts.sizes["parameters"])
        for key, (parameter, leaf) in self.parts.parameters.items():
            if key in {p.id for p in later}:
                continue
            if (value := value_of(parameter)) is None:
                raise cp.error.ParameterError(
                    f"The parameter {parameter.name()} has no value. Set its `value` first."
                )
            leaf.write(flat, value)
        return flat

    def _box(self, data: Data, only_domains: bool = False) -> tuple[Array, Array]:
        x = jnp.zeros(self.size, data.parameters.dtype)
        lower, upper = x - jnp.inf, x + jnp.inf
        for side, places, node, is_domain in self._bounds:
            if is_domain or not only_domains:
                value = self.value(node, x, data)
                lower = lower.at[places].max(value) if side < 0 else lower
                upper = upper.at[places].min(value) if side > 0 else upper
        return lower, upper

    def solve(self, starts: Array, data: Data, **options: Any) -> Result:
        """The best run from these starts."""
        constraints = self._rows + ([Box(*self.box(data, False))] if self._bounds else [])
        options |= {"args": (data,), "constraints": constraints or None}
        if len(starts) == 1:
            return minimize(self._objective, None, starts[0], **options)
        return multistart(self._objective, None, starts, **options).best


def _constraint(kind: str, function: Any) -> Nonlinear | Semidefinite:
    def rows(x: Array, data: Data) -> Array:
        return function(x, data)

    return Semidefinite(rows) if kind == "⪰" else Nonlinear(rows, 0 if kind == "=" else None, 0)


def _stacked(bounds: list[Bound]) -> list[Bound]:
    like: dict[Any, list[Bound]] = {}
    for bound in bounds:
        key = bound.side, bound.is_domain, bound.places.shape, bound.value.structure
        like.setdefault(key, []).append(bound)
    found = []
    for group in like.values():
        places, value = np.stack([b.places for b in group]), _nodes.stack([b.value for b in group])
        shape = value.shape + (1,) * (places.ndim - len(value.shape))
        found.append(
            group[0]._replace(places=places, value=_nodes.applied(jnp.asarray, value, shape=shape))
        )
    return found
