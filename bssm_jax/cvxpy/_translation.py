"""From CVXPY's expressions and constraints to trees, bounds and rows.

The solver's iterates keep to its bounds, but meet its rows only in the limit. So an operand that
has a domain, and is not itself a variable, becomes a new variable that a row ties to it.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy import constraints as cones

from bssm_jax.cvxpy import _atoms, _formulas, _nodes
from bssm_jax.cvxpy._leaves import Leaf
from bssm_jax.cvxpy._nodes import Node, applied

_MOVES = "Promote", "broadcast_to", "reshape", "transpose"


class Row(NamedTuple):
    kind: str  # This is "≤" or "=" for node ≤ 0 or node = 0, or "⪰" for a semidefinite node.
    node: Node
    owner: Any = None  # The multiplier is the dual value of this constraint of the user's.


class Bound(NamedTuple):
    side: int  # With 1, x[places] ≤ value. With −1, x[places] ≥ value.
    places: np.ndarray
    value: Node
    is_domain: bool = False  # A function may be infinite on such a bound.


class Lift(NamedTuple):
    """A new variable that stands for an operand, or for the Cholesky factor of one."""

    leaf: Leaf
    operand: Node
    is_factor: bool


class Translation:
    """The leaves, the bounds and the rows that have been met so far."""

    def __init__(self) -> None:
        self.variables: dict[int, tuple[Any, Leaf]] = {}
        self.parameters: dict[int, tuple[Any, Leaf]] = {}
        self.rows: list[Row] = []
        self.bounds: list[Bound] = []
        self.lifts: list[Lift] = []
        # The derivatives of the value in these offsets are the dual values of each constraint.
        self.priced: list[tuple[Any, list[np.ndarray]]] = []
        self.sizes = {"x": 0, "parameters": 0, "offsets": 0}
        self._vectors = {name: _nodes.vector(name) for name in self.sizes}
        self._known: dict[int, tuple[Any, Node]] = {}
        # Atoms that share an operand share its new variable, or one could drift from the other.
        self._lifts: dict[tuple[Node, bool], Node] = {}
        self._divisor: Node | None = None  # Inside a perspective, it divides every variable.

    # Expressions

    def node(self, expression: Any) -> Node:
        if id(expression) not in self._known:
            self._known[id(expression)] = expression, self._translated(expression)
        return self._known[id(expression)][1]

    def _translated(self, e: Any) -> Node:
        if isinstance(e, cp.Variable):
            node = self.variable(e).node(self._vectors["x"])
            return node if self._divisor is None else applied(jnp.divide, node, self._divisor)
        if isinstance(e, cp.Parameter):
            return self._parameter(e).node(self._vectors["parameters"])
        if isinstance(e, cp.transforms.indicator):
            for constraint in e.args:
                self.constrain(constraint)
            return _nodes.constant(0.0)
        if _is_number(e):
            value = e.value.toarray() if scipy.sparse.issparse(e.value) else e.value
            return _nodes.constant(np.reshape(value, e.shape))
        if isinstance(e, cp.perspective):
            return self._perspective(e)
        name = _name(e)
        if name in ("index", "special_index"):
            return _indexed(self.node(e.args[0]), e.get_data()[-1], e.shape)
        operands = self._operands(e, name)
        if name in _MOVES and operands[0].kind == "take":
            places = np.asarray(e.numeric([operands[0].data[0]])).reshape(e.shape)
            return _nodes.take(operands[0].children[0], places)
        kind = name, *map(_setting, e.get_data() or ())
        return Node(kind, partial(_atoms.RULES[name], e), e.shape, tuple(operands))

    def _operands(self, atom: Any, name: str) -> list[Node]:
        args, intervals = list(atom.args), _intervals(atom, name)
        if name in _atoms.MORE_OPERANDS:
            args.append(getattr(atom, _atoms.MORE_OPERANDS[name]))
        elif name == "Power" and atom.p.parameters():
            args.append(atom.p)
        operands = []
        for i, arg in enumerate(args):
            is_sparse = name in _atoms.TAKE_SPARSE and _is_sparse(arg)
            node = _sparse(arg.value) if is_sparse else self.node(arg)
            if (
                i in _atoms.HERMITIAN.get(name, ())
                and node.has_variables
                and not arg.is_hermitian()
            ):
                self.rows.append(
                    Row("=", _triangle(applied(_formulas.skew, node), arg.is_complex()))
                )
            if i in _atoms.DEFINITE.get(name, ()):
                node = self._definite(node, arg.is_complex())
            elif i in intervals:
                node = self._within(arg, *intervals[i])
            operands.append(node)
        return operands

    def _perspective(self, atom: Any) -> Node:
        scale, outer = self._within(atom.args[0], 0.0, math.inf), (self._known, self._divisor)
        self._known = {}
        self._divisor = scale if outer[1] is None else applied(jnp.multiply, scale, outer[1])
        inner = self.node(atom.f)
        self._known, self._divisor = outer
        return applied(jnp.multiply, scale, inner, shape=atom.shape)

    # Leaves

    def variable(self, variable: Any) -> Leaf:
        if variable.id in self.variables:
            return self.variables[variable.id][1]
        leaf = Leaf.of_variable(variable, self.sizes["x"])
        self.variables[variable.id], self.sizes["x"] = (variable, leaf), leaf.stop
        outer, self._divisor = self._divisor, None
        free, attributes = leaf.real.signs != 0, variable.attributes
        sides = [(-1, 0.0)] * (attributes["nonneg"] or attributes["pos"])
        sides += [(1, 0.0)] * (attributes["nonpos"] or attributes["neg"])
        sides += zip((-1, 1), variable.bounds or (), strict=False)
        for side, bound in sides:
            value = self.node(bound if isinstance(bound, cp.Expression) else cp.Constant(bound))
            kept = _nodes.take(_broadcast(value, variable.shape), np.flatnonzero(free))
            self.bounds.append(Bound(side, leaf.real.places[free], kept, attributes["pos"]))
        if attributes["PSD"] or attributes["NSD"]:
            node = leaf.node(self._vectors["x"])
            self.rows.append(Row("⪰", node if attributes["PSD"] else applied(jnp.negative, node)))
        self._divisor = outer
        return leaf

    def _parameter(self, parameter: Any) -> Leaf:
        if parameter.id not in self.parameters:
            kinds = {"complex"} if parameter.is_complex() else set()
            leaf = Leaf.of(parameter.shape, None, kinds, self.sizes["parameters"])
            self.parameters[parameter.id], self.sizes["parameters"] = (parameter, leaf), leaf.stop
        return self.parameters[parameter.id][1]

    def _offset(self, node: Node) -> tuple[Node, np.ndarray]:
        """The node plus new offsets, which are zero, and their places."""
        start = self.sizes["offsets"]
        self.sizes["offsets"] += math.prod(node.shape)
        places = np.arange(start, self.sizes["offsets"]).reshape(node.shape)
        return applied(jnp.add, node, _nodes.take(self._vectors["offsets"], places)), places

    # Domains

    def _lifted(self, operand: Node, free: Any, kinds: set[str], is_factor: bool) -> Leaf:
        leaf = Leaf.of(operand.shape, free, kinds, self.sizes["x"])
        self.sizes["x"] = leaf.stop
        self.lifts.append(Lift(leaf, operand, is_factor))
        return leaf

    def _within(self, expression: Any, lower: float, upper: float) -> Node:
        """A node for the expression, which every iterate keeps between these two."""
        node = self.node(expression)
        is_sure = lower <= 0 and upper == math.inf and expression.is_nonneg()
        if node.places is None and (is_sure or not node.has_variables):
            return node
        if node.places is None and (node, False) not in self._lifts:
            new = self._lifted(node, None, set(), False).node(self._vectors["x"])
            self.rows.append(Row("=", applied(jnp.subtract, node, new)))
            self._lifts[node, False] = new
        node = self._lifts.get((node, False), node)
        for side, value in (-1, lower), (1, upper):
            if math.isfinite(value):
                self.bounds.append(Bound(side, node.data[0], _nodes.constant(value), True))
        return node

    def _definite(self, node: Node, is_complex: bool) -> Node:
        """A node for the Hermitian part of a matrix, which is LLᴴ for a new triangular L."""
        if not node.has_variables or (node, True) in self._lifts:
            return self._lifts.get((node, True), node)
        n, kinds = node.shape[-1], {"complex"} if is_complex else set()
        leaf = self._lifted(node, np.tri(n, dtype=bool), kinds, True)
        self.bounds.append(Bound(-1, np.diag(leaf.real.places), _nodes.constant(0.0), True))
        if leaf.imaginary is not None:
            self.bounds += [
                Bound(side, np.diag(leaf.imaginary.places), _nodes.constant(0.0))
                for side in (-1, 1)
            ]
        product = self._lifts[node, True] = applied(_formulas.gram, leaf.node(self._vectors["x"]))
        self.rows.append(Row("=", _triangle(applied(_formulas.off_by, node, product), is_complex)))
        return product

    # Constraints

    def constrain(self, c: Any) -> None:
        if isinstance(c, (cones.Equality, cones.Zero)):
            node = self.node(c.expr)
            parts = applied(_formulas.parts, node, shape=(2, *node.shape))
            self.rows.append(Row("=", parts if c.expr.is_complex() else node, c))
        elif isinstance(c, cones.Inequality):
            self._at_most(c, *map(self.node, c.args))
        elif isinstance(c, (cones.NonNeg, cones.NonPos)):
            pair = _nodes.constant(0.0), self.node(c.args[0])
            self._at_most(c, *(pair if isinstance(c, cones.NonNeg) else pair[::-1]))
        elif isinstance(c, cones.PSD):
            self.rows.append(Row("⪰", self.node(c.args[0]), c))
        elif isinstance(c, cones.SOC):
            (t, x), places = zip(*(self._offset(self.node(a)) for a in c.args), strict=True)
            rule = (
                _formulas.beyond_columns
                if c.axis == 0 or len(x.shape) < 2
                else _formulas.beyond_rows
            )
            self.rows.append(Row("≤", applied(rule, t, x, shape=(math.prod(t.shape),))))
            self.priced.append((c, list(places)))
        else:
            self.rows.append(Row("≤", self._beyond_cone(c)))

    def _at_most(self, c: Any, left: Node, right: Node) -> None:
        for side, own, other in (1, left, right), (-1, right, left):
            if own.places is not None and not other.has_variables:
                # As in a cone, a positive offset makes room.
                value, places = self._offset(_broadcast(_signed(side, other), c.shape))
                self.bounds.append(
                    Bound(side, _broadcast(own, c.shape).data[0], _signed(side, value))
                )
                self.priced.append((c, [places]))
                return
        node = applied(jnp.subtract, left, right)
        # A limit that is a parameter may be infinite in any later solve.
        is_open = any(side.has_parameters and not side.has_variables for side in (left, right))
        if is_open or any(a.dtype.kind == "f" and np.isinf(a).any() for a in node.every_datum()):
            node = applied(_formulas.slack_if_infinite, node)
        self.rows.append(Row("≤", node, c))

    def _beyond_cone(self, c: Any) -> Node:
        if isinstance(c, cones.ExpCone):
            return self.node(cp.rel_entr(c.y, c.z) + c.x)
        if isinstance(c, cones.RelEntrConeQuad):
            return self.node(cp.rel_entr(c.x, c.y) - c.z)
        if isinstance(c, cones.PowCone3D):
            sides = [self._within(a, 0.0, math.inf) for a in (c.x, c.y)]
            alpha = applied(jnp.asarray, self.node(c.alpha), shape=(math.prod(c.alpha.shape),))
            return applied(_formulas.beyond_mean, *sides, self.node(c.z), alpha, shape=(c.z.size,))
        if isinstance(c, cones.PowConeND):
            operands = self._within(c.W, 0.0, math.inf), self.node(c.z), self.node(c.alpha)
            axis = c.axis if c.W.ndim > 1 else 0
            return applied(partial(_formulas.beyond_means, axis), *operands, shape=(c.z.size,))
        raise ValueError(f"method='bssm' does not cover the constraint {type(c).__name__}.")


def _name(atom: Any) -> str:
    """That of the atom's own class, or of the nearest one above it that has a rule."""
    for name in (cls.__name__ for cls in type(atom).__mro__):
        if name in _atoms.RULES or name in ("index", "special_index"):
            return name
    raise ValueError(
        f"method='bssm' does not cover the atom {type(atom).__name__}. It takes the atoms that are "
        "continuous functions with a formula, so state this part of the model by those."
    )


def _is_number(e: Any) -> bool:
    return not e.variables() and not e.parameters()


def _is_sparse(e: Any) -> bool:
    return e.ndim == 2 and _is_number(e) and scipy.sparse.issparse(e.value)


def _sparse(matrix: Any) -> Node:
    coo = matrix.tocoo()
    entries = coo.data.astype(np.result_type(coo.dtype, float))
    data = entries, coo.row.astype(np.int32), coo.col.astype(np.int32)

    def rule(entries: Any, rows: Any, columns: Any) -> _atoms.Sparse:
        return _atoms.Sparse(jnp.asarray(entries), rows, columns, coo.shape)

    return Node("sparse", rule, coo.shape, (), data)


def _setting(value: Any) -> Hashable:
    """An item of an atom's own data, in a form that can be compared."""
    if isinstance(value, cp.Expression):
        is_scalar = value.shape == () and _is_number(value)
        return np.asarray(value.value).item() if is_scalar else "an operand"
    if isinstance(value, (list, tuple, np.ndarray)):
        return tuple(map(_setting, value if np.ndim(value) else [value.item()]))  # type: ignore[union-attr]
    return value


def _intervals(atom: Any, name: str) -> dict[int, tuple[float, float]]:
    if name == "Power":
        # The only powers of the whole line are 0, 1, 2, 4, 8 and so on.
        p = math.nan if atom.p.value is None else float(atom.p.value)
        has_domain = not (p.is_integer() and p >= 0 and int(p).bit_count() <= 1)
    else:
        has_domain = name == "Pnorm" and atom.p < 1
    return {0: (0.0, math.inf)} if has_domain else _atoms.INTERVALS.get(name, {})


def _indexed(node: Node, key: Any, shape: tuple[int, ...]) -> Node:
    if node.kind == "take":
        return _nodes.take(node.children[0], np.reshape(node.data[0][key], shape))
    places = np.arange(math.prod(node.shape)).reshape(node.shape)[key]
    return _nodes.take(node, np.reshape(places, shape))


def _broadcast(node: Node, shape: tuple[int, ...]) -> Node:
    if node.shape == shape:
        return node
    places = np.arange(math.prod(node.shape)).reshape(node.shape)
    return _nodes.take(node, np.broadcast_to(places, shape))


def _signed(sign: int, node: Node) -> Node:
    return node if sign > 0 else applied(jnp.negative, node)


def _triangle(node: Node, is_complex: bool) -> Node:
    """The entries of a Hermitian or skew matrix on and above its diagonal."""
    places = np.arange(math.prod(node.shape)).reshape(node.shape)
    upper = _nodes.take(node, places[..., *np.triu_indices(node.shape[-1])])
    return applied(_formulas.parts, upper, shape=(2, *upper.shape)) if is_complex else upper
