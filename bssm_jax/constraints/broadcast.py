"""Options that give a number to each entry of x: bounds, weights and diagonals."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.pytree import STATIC, Layout, Module, PyTree


class Broadcasting(Module):
    """An object with fields that are each a number, an array, or a pytree like x.

    A list of numbers is stored as one array. It may still turn out to hold one value for each
    item of an x that is a list, so `_lists` has the field and the position of each such leaf.
    """

    _lists: frozenset[tuple[str, int]] = dataclasses.field(
        default=frozenset(), init=False, repr=False, metadata=STATIC
    )

    def _store(self, name: str, absent: float | None = None) -> list[Any]:
        """Give a field arrays for leaves, and return them. `absent` is what a None stands for."""
        tree = getattr(self, name)
        leaves, treedef = jax.tree.flatten(tree, lambda a: _is_entry(a, absent))
        if absent is None:
            arrays = [inputs.floats(name, leaf) for leaf in leaves]
        else:
            arrays = [inputs.bound(name, leaf, absent) for leaf in leaves]
        lists = {(name, i) for i, leaf in enumerate(leaves) if isinstance(leaf, (list, tuple))}
        self._set(**{name: jax.tree.unflatten(treedef, arrays)}, _lists=self._lists | lists)
        return arrays

    def _given(self, name: str) -> PyTree:
        """A field for `spread` or `by_leaf`, with the arrays that were lists marked as such."""
        leaves, treedef = jax.tree.flatten(getattr(self, name))
        marked = [_List(a) if (name, i) in self._lists else a for i, a in enumerate(leaves)]
        return jax.tree.unflatten(treedef, marked)


def _is_entry(node: Any, absent: float | None) -> bool:
    """Whether this part of a field is one array. A ragged list is a tree instead."""
    if type(node) not in (list, tuple):
        return node is None and absent is not None
    return _shape(node, absent) is not None


def _shape(node: Any, absent: float | None) -> tuple[int, ...] | None:
    """The shape of a number or a regular list of numbers, and None for anything else."""
    if type(node) not in (list, tuple):
        return () if inputs.is_number(node) or (node is None and absent is not None) else None
    shapes = {_shape(item, absent) for item in node}
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(node), *inner)


@dataclasses.dataclass
class _List:
    """An array that the user wrote as a list."""

    array: Array


def by_leaf(tree: PyTree, layout: Layout) -> list[Any]:
    """The value that a tree gives to each array of x. It raises if the structures disagree."""
    return _matched(tree, layout.treedef.unflatten(range(len(layout.shapes))))


def _matched(value: PyTree, x: PyTree) -> list[Any]:
    if isinstance(value, _List):
        if isinstance(x, (list, tuple)) and value.array.shape[:1] == (len(x),):
            return _matched([_List(row) for row in value.array], x)
        value = value.array
    if jax.tree_util.all_leaves([value]):
        return [value] * len(jax.tree.leaves(x))
    if type(value) in (list, tuple) and isinstance(x, int):  # where x has an array, so is a list
        return [jnp.asarray(_unmarked(value))]
    if type(value) in (list, tuple) and isinstance(x, (list, tuple)):
        pairs = zip(value, x, strict=True)
    else:
        treedef: Any
        children, treedef = jax.tree.flatten(value, lambda node: node is not value)
        pairs = zip(children, treedef.flatten_up_to(x), strict=True)
    return [leaf for child, part in pairs for leaf in _matched(child, part)]


def _unmarked(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a.array if isinstance(a, _List) else a, tree)


def spread(name: str, tree: PyTree, layout: Layout) -> Array:
    """Broadcast a number, or a pytree like x, to the flat vector."""
    layout.require_real(name)
    try:
        pairs = zip(by_leaf(tree, layout), layout.shapes, strict=True)
        return layout.ravel(layout.treedef.unflatten(jnp.broadcast_to(v, s) for v, s in pairs))
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` has shape {jax.tree.map(np.shape, _unmarked(tree))}, which does not "
            f"broadcast to that of x, {layout.shape}. Give a number, or the shape of x."
        ) from None
