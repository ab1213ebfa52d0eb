"""Expression trees that JAX can evaluate, in which like subtrees are stacked and mapped over.

All the variables are entries of one flat x, and all the parameters of one flat vector. So two
constraints of a loop differ only in their constants and in the places that they take.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Scope(NamedTuple):
    """What a tree is evaluated at."""

    vectors: dict[str, Array]  # These are x, the parameters and the offsets.
    data: dict[int, Array]  # An array here stands for the datum that has this id.


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """`rule(*children, *data)`. Nodes with equal kinds have the same rule."""

    kind: Hashable
    rule: Callable[..., Any]
    shape: tuple[int, ...]
    children: tuple["Node", ...] = ()
    data: tuple[np.ndarray, ...] = ()

    @functools.cached_property
    def structure(self) -> Hashable:
        """Nodes with equal structures can be stacked."""
        data = tuple((a.shape, a.dtype.kind) for a in self.data)
        return self.kind, self.shape, data, tuple(child.structure for child in self.children)

    @functools.cached_property
    def has_variables(self) -> bool:
        return self.kind == "x" or any(child.has_variables for child in self.children)

    @functools.cached_property
    def has_parameters(self) -> bool:
        return self.kind == "parameters" or any(child.has_parameters for child in self.children)

    @property
    def places(self) -> np.ndarray | None:
        """Where its entries lie in x, if it is no more than that."""
        return self.data[0] if self.kind == "take" and self.children[0].kind == "x" else None

    def every_datum(self) -> Iterator[np.ndarray]:
        yield from self.data
        for child in self.children:
            yield from child.every_datum()

    def __call__(self, scope: Scope) -> Any:
        if self.kind in ("x", "parameters", "offsets", "stack"):
            return self.rule(scope, self)
        data = [scope.data.get(id(a), a) for a in self.data]
        data = [in_precision(a, scope.vectors["x"].dtype) for a in data]
        value = self.rule(*(child(scope) for child in self.children), *data)
        return value.reshape(self.shape) if hasattr(value, "reshape") else value


def in_precision(a: Any, real: np.dtype) -> Any:
    if a.dtype.kind == "i":
        return a
    dtype = np.result_type(real, 1j) if a.dtype.kind == "c" else real
    return a if a.dtype == dtype else a.astype(dtype)


def vector(name: str) -> Node:
    return Node(name, lambda scope, _: scope.vectors[name], ())


def constant(value: Any) -> Node:
    value = np.asarray(value, complex if np.iscomplexobj(value) else float)
    return Node("constant", jnp.asarray, value.shape, data=(value,))


def applied(function: Callable[..., Array], *children: Node, shape: Any = None) -> Node:
    """A function of these nodes, with the shape to which they broadcast unless one is given."""
    shape = np.broadcast_shapes(*(child.shape for child in children)) if shape is None else shape
    return Node(function, function, shape, children)


def take(node: Node, places: np.ndarray) -> Node:
    """The entries of a node at these flat places."""
    if node.kind == "take":
        return take(node.children[0], node.data[0].ravel()[places])
    places = np.asarray(places, np.int32)
    return Node("take", _take, places.shape, (node,), (places,))


def _take(a: Array, places: Any) -> Array:
    if isinstance(places, np.ndarray) and places.size and np.all(np.diff(places.ravel()) == 1):
        return a.ravel()[int(places.flat[0]) : int(places.flat[-1]) + 1]
    return a.ravel()[places]


def groups(nodes: Sequence[Node]) -> list[list[int]]:
    """The positions of the nodes that have each structure."""
    found: dict[Hashable, list[int]] = {}
    for position, node in enumerate(nodes):
        found.setdefault(node.structure, []).append(position)
    return list(found.values())


def stack(nodes: Sequence[Node]) -> Node:
    """Nodes of one structure along a new first axis. What they share is evaluated once."""
    differing: list[np.ndarray] = []

    def merged_datum(arrays: Sequence[np.ndarray]) -> np.ndarray:
        if all(a is arrays[0] or np.array_equal(a, arrays[0]) for a in arrays):
            return arrays[0]
        differing.append(np.stack(arrays))
        return differing[-1]

    def merged(like: Sequence[Node]) -> Node:
        children = map(merged, zip(*(node.children for node in like), strict=True))
        data = map(merged_datum, zip(*(node.data for node in like), strict=True))
        return dataclasses.replace(like[0], children=tuple(children), data=tuple(data))

    def mapped(scope: Scope, own: Node) -> Array:
        def one(rows: list[Array]) -> Array:
            data = scope.data | dict(zip(map(id, differing), rows, strict=True))
            return own.children[0](scope._replace(data=data))

        dtype = scope.vectors["x"].dtype
        rows = [in_precision(scope.data.get(id(a), a), dtype) for a in differing]
        return jax.vmap(one, axis_size=len(nodes))(rows)

    if len(nodes) == 1:
        return applied(lambda a: a, compacted(nodes[0]), shape=(1, *nodes[0].shape))
    return Node("stack", mapped, (len(nodes), *nodes[0].shape), (merged(nodes),))


_REDUCTIONS: dict[Any, Any] = {"AddExpression": jnp.sum, "maximum": jnp.max, "minimum": jnp.min}
_JOINS: dict[Any, Any] = {"Concatenate": np.concatenate, "Hstack": np.hstack, "Vstack": np.vstack}
_FEW = 3  # Up to so many like terms cost less to compile than their stack does.


def compacted(node: Node) -> Node:
    """The same function, with the like operands of its sums, extremes and stacks mapped over."""
    name = node.kind[0] if isinstance(node.kind, tuple) else None
    like = groups(node.children) if name in (*_REDUCTIONS, *_JOINS) else []
    if not any(len(group) > _FEW for group in like):
        return dataclasses.replace(node, children=tuple(map(compacted, node.children)))
    stacks = [stack([node.children[i] for i in group]) for group in like]

    def rule(*arrays: Array) -> Array:
        if name in _REDUCTIONS:
            return node.rule(*(_REDUCTIONS[name](a, 0) for a in arrays))
        return jnp.concatenate([a.ravel() for a in arrays])[_order(node, like)]

    return Node(rule, rule, node.shape, tuple(stacks))


def _order(node: Node, like: list[list[int]]) -> np.ndarray:
    """For each entry of a joined array, its place among those of the stacks of its operands."""
    parts, start = {}, 0
    for i in (i for group in like for i in group):
        size = int(np.prod(node.children[i].shape))
        parts[i] = np.arange(start, start := start + size).reshape(node.children[i].shape)
    kind: Any = node.kind  # This is the atom's name, and then the axis if it has one.
    return _JOINS[kind[0]]([parts[i] for i in sorted(parts)], *kind[1:])
