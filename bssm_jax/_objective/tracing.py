"""Tracing of the user's functions, once, into a pytree that the solver can carry about."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from bssm_jax._base import jaxprs, meshes
from bssm_jax._base.foreign import with_refs_read
from bssm_jax._base.numerics import full_precision
from bssm_jax._base.pytree import STATIC, Module, PyTree
from bssm_jax._objective import constants, guards, rules, squared
from bssm_jax._objective.kinks import RISING, Kinks, Signs, find
from bssm_jax._objective.smoothing import AtKinks, Smoothing, interpret
from bssm_jax._objective.supports import Support


class Traced(Module):
    """A function of one array, traced once. All that it closed over is a leaf of this pytree.

    That is what lets the solver differentiate with respect to closed-over values.
    """

    consts: list[Array]
    jaxpr: core.Jaxpr = dataclasses.field(metadata=STATIC)
    treedef: Any = dataclasses.field(metadata=STATIC)
    varying: meshes.Axes = dataclasses.field(metadata=STATIC)  # of its outputs, in a `shard_map`
    unguarded: core.Jaxpr = dataclasses.field(metadata=STATIC)  # with JAX's own rules at kinks
    kinks: Kinks | None = dataclasses.field(default=None, metadata=STATIC)

    @classmethod
    def of(cls, function: Callable[[Array], PyTree], size: int, dtype: Any) -> "Traced":
        seen = []
        spec = jax.ShapeDtypeStruct((size,), dtype)

        def flat(x: Array) -> list[Array]:
            leaves, treedef = jax.tree.flatten(function(x))
            seen.append((treedef, meshes.varying(leaves)))
            return meshes.retyped(leaves)

        with full_precision(), jax.disable_jit(False):
            closed = jaxprs.hoisted(rules.closed(with_refs_read(jax.make_jaxpr(flat)(spec))))
            jaxpr = closed.jaxpr
            holders, x = list(jaxpr.constvars), jaxpr.invars[0]
            jaxpr = jaxpr.replace(constvars=[], invars=[*holders, x])
            jaxpr, used = jaxprs.pruned(jaxprs.shared(squared.without_roots(jaxpr)))
            consts = {v: c for v, c in zip(holders, closed.consts, strict=True) if v in used}
            jaxpr = jaxpr.replace(invars=[*consts, x])
            return cls(
                meshes.retyped(list(consts.values())), guards.guarded(jaxpr), *seen[0], jaxpr
            )

    def with_kinks(self, output: int = 0, signs: Signs = RISING) -> "Traced":
        """The same function, with the convex kinks behind this output found for `smoothed`."""
        return self._replace(kinks=find(self.unguarded, output, signs))

    @property
    def kink_count(self) -> int:
        return 0 if self.kinks is None else self.kinks.size

    @property
    def blocks(self) -> list[tuple[Support, tuple[int, ...]]]:
        """The set and the shape of each block of multipliers, in the order of the flat vector."""
        sites = () if self.kinks is None else self.kinks.sites.values()
        return list(sites)

    def __call__(self, x: Array) -> Any:
        return self._outputs(jax.core.eval_jaxpr(self.jaxpr, [], *self._operands(x)))

    def constant(self, output: int, x: Array) -> Array | None:
        """What is added to this output whatever x is, if anything."""
        return constants.added(self.unguarded, output, self._operands(x))

    def retraced(self, x: Array) -> Any:
        """The same value, for use inside a function that is to be traced in its turn."""
        return self._replace(jaxpr=self.unguarded)(x)

    def smoothed(self, x: Array, smoothing: Smoothing) -> tuple[Any, Any, list[AtKinks]]:
        """The outputs with the kinks smoothed, those as written, and what any kinks showed."""
        if self.kinks is None or not self.kinks.sites:
            return (outputs := self(x)), outputs, []
        smooth, exact, seen = interpret(self.kinks.program, self._operands(x), smoothing)
        return self._outputs(smooth), self._outputs(exact), [seen]

    @property
    def _foreign(self) -> list[bool]:
        results: list[Any] = self.jaxpr.outvars
        return [meshes.is_foreign(v.aval) and not any(v.aval.sharding.spec) for v in results]

    def _operands(self, x: Array) -> list[Array]:
        holders: list[Any] = self.jaxpr.invars
        operands = [
            meshes.retyped(a, v.aval.manual_axis_type.varying)
            for a, v in zip((*self.consts, x), holders, strict=True)
        ]
        return [*operands[:-1], meshes.unplaced(x)] if any(self._foreign) else operands

    def _outputs(self, leaves: list[Array]) -> Any:
        pairs = zip(leaves, self._foreign, strict=True)
        return self.treedef.unflatten(meshes.unplaced(a) if far else a for a, far in pairs)


def traces(tree: PyTree) -> list[Traced]:
    """Each of the user's functions that a pytree holds."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]
