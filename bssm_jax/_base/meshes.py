"""What keeps the user's mesh out of the solver's types.

Inside `shard_map` the type of a value names the mesh axes along which it varies, and a loop must
return the types that it was given. The solver's loops begin from constants, so the solver works
on values that are typed as if they did not vary. The user's functions see the true types, and so
does the caller. A change of type compiles to nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

Axes = frozenset[Any]
T = TypeVar("T")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying(tree: Any) -> Axes:
    """The mesh axes along which some leaf varies."""
    if not in_shard_map():
        return frozenset()
    return frozenset().union(
        *(jax.typeof(a).manual_axis_type.varying for a in jax.tree.leaves(tree))
    )


def retyped(tree: T, axes: Axes = frozenset()) -> T:
    """The same values, typed as varying along just these axes."""
    if not in_shard_map():
        return tree
    return jax.tree.map(lambda a: a if varying(a) == axes else _retype.bind(a, axes=axes), tree)


def is_foreign(aval: Any) -> bool:
    """Whether a type names a mesh, though none is set. New arrays don't, so the two can clash."""
    return not aval.sharding.mesh.empty and jax.sharding.get_abstract_mesh().empty


def is_placed(a: Array) -> bool:
    """Whether the array lies on a mesh over which the compiler may spread the work on it."""
    mesh = jax.typeof(a).sharding.mesh
    return len(mesh.manual_axes) < len(mesh.axis_names)


def unplaced(a: Array) -> Array:
    """The array with no mesh in its type, nor in that of its gradient. It must not be split."""
    return _retype.bind(a, axes=frozenset())


def off_mesh(tree: T) -> T:
    """The tree, with `unplaced` applied to each foreign array that is not split."""

    def local(a: Array) -> Array:
        aval = jax.typeof(a)
        return unplaced(a) if is_foreign(aval) and not any(aval.sharding.spec) else a

    return jax.tree.map(local, tree)


def admitted(tree: T, axes: Axes) -> T:
    """The caller's values, for a solve that varies along these axes.

    The gradient of a value that the devices share is the sum of theirs, which `pcast` sees to.
    """

    def admit(a: Array) -> Array:
        missing = tuple(axes - varying(a))
        return lax.pcast(a, missing, to="varying") if missing else a

    return retyped(jax.tree.map(admit, tree)) if axes else tree


def linearize(f: Callable[[Array], Array], x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """`jax.linearize` for a linear solve, whose answer would vary if a residual's type did."""
    value, linear = jax.linearize(f, x)
    if not varying(linear):
        return value, linear
    kept, axes = retyped(linear), [varying(a) for a in jax.tree.leaves(linear)]
    residuals, treedef = jax.tree.flatten(kept)
    return value, lambda v: jax.tree.unflatten(treedef, map(retyped, residuals, axes))(v)


def replicated(tree: T) -> T:
    """The arrays, whole on each device, if they are split along a mesh's explicit axes."""

    def whole(a: Any) -> Any:
        if not isinstance(a, jax.Array) or not any((own := jax.typeof(a).sharding).spec):
            return a
        return jax.sharding.reshard(a, NamedSharding(own.mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def _retyped_aval(aval: Any, *, axes: Axes) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(
        sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=axes)
    )


_retype = Primitive("retype")
_retype.def_impl(lambda a, axes: a)
_retype.def_abstract_eval(_retyped_aval)
mlir.register_lowering(_retype, lambda _, a, axes: [a])
ad.deflinear2(_retype, lambda t, a, axes: [_retype.bind(t, axes=a.aval.manual_axis_type.varying)])
batching.defvectorized(_retype)
