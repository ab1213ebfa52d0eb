"""Tracing of the user's functions, once, into a pytree that the solver can carry about."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from bssm_jax._base import meshes
from bssm_jax._base.foreign import with_refs_read
from bssm_jax._base.numerics import full_precision
from bssm_jax._base.pytree import STATIC, Module, PyTree
from bssm_jax._objective import kinks, rules


class Traced(Module):
    """A function of one array, traced once. All that it closed over is a leaf of this pytree.

    That is what lets the solver differentiate with respect to closed-over values.
    """

    consts: list[Array]
    jaxpr: core.Jaxpr = dataclasses.field(metadata=STATIC)
    treedef: Any = dataclasses.field(metadata=STATIC)
    varying: meshes.Axes = dataclasses.field(metadata=STATIC)  # of its outputs, in a `shard_map`

    @classmethod
    def of(cls, function: Callable[[Array], PyTree], size: int, dtype: Any) -> "Traced":
        seen = []
        spec = jax.ShapeDtypeStruct((size,), dtype)

        def flat(x: Array) -> list[Array]:
            leaves, treedef = jax.tree.flatten(function(x))
            seen.append((treedef, meshes.varying(leaves)))
            return meshes.retyped(leaves)

        with full_precision(), jax.disable_jit(False):
            closed = rules.closed(with_refs_read(jax.make_jaxpr(flat)(spec)))
            jaxpr = closed.jaxpr
            holders, x = list(jaxpr.constvars), jaxpr.invars[0]
            jaxpr, used = _prune(_share(jaxpr.replace(constvars=[], invars=[*holders, x])))
            consts = {v: c for v, c in zip(holders, closed.consts, strict=True) if v in used}
            jaxpr = kinks.guarded(jaxpr.replace(invars=[*consts, x]))
        return cls(meshes.retyped(list(consts.values())), jaxpr, *seen[0])

    def __call__(self, x: Array) -> Any:
        holders: list[Any] = self.jaxpr.invars
        operands = [
            meshes.retyped(a, v.aval.manual_axis_type.varying)
            for a, v in zip((*self.consts, x), holders, strict=True)
        ]
        results: list[Any] = self.jaxpr.outvars
        foreign = [meshes.is_foreign(v.aval) and not any(v.aval.sharding.spec) for v in results]
        if any(foreign):
            operands[-1] = meshes.unplaced(x)
        outputs = zip(jax.core.eval_jaxpr(self.jaxpr, [], *operands), foreign, strict=True)
        return self.treedef.unflatten(meshes.unplaced(a) if far else a for a, far in outputs)


def traces(tree: PyTree) -> list[Traced]:
    """Each of the user's functions that a pytree holds."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]


def _share(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Compute each repeated expression once.

    g and h tend to be built from the same terms. XLA would merge their values too, but by then
    autodiff has made a backward pass for each.
    """
    known: dict[Any, Any] = {}
    alias: dict[Any, Any] = {}

    def renamed(atoms: Any) -> list[Any]:
        return [a if isinstance(a, core.Literal) else alias.get(a, a) for a in atoms]

    eqns = []
    for eqn in jaxpr.eqns:
        eqn = eqn.replace(invars=renamed(eqn.invars))
        inputs = [
            (np.asarray(a.val).tobytes(), a.aval) if isinstance(a, core.Literal) else a
            for a in eqn.invars
        ]
        used = tuple(not isinstance(v, core.DropVar) for v in eqn.outvars)
        try:
            first = known.setdefault((eqn.primitive, *inputs, *eqn.params.items(), used), eqn)
        except TypeError:  # a parameter that cannot be hashed
            first = eqn
        if first is eqn or eqn.effects:
            eqns.append(eqn)
        else:
            alias.update(zip(eqn.outvars, first.outvars, strict=True))
    return jaxpr.replace(eqns=eqns, outvars=renamed(jaxpr.outvars))


def _prune(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, set[core.Var]]:
    """Drop what no output needs, which autodiff would visit. Also the variables still in use."""
    eqns, used = [], {v for v in jaxpr.outvars if isinstance(v, core.Var)}
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not used.isdisjoint(eqn.outvars):
            eqns.append(eqn)
            used.update(v for v in eqn.invars if isinstance(v, core.Var))
    return jaxpr.replace(eqns=eqns[::-1]), used
