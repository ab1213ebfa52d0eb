"""The constant that a traced function adds to its value, which no tolerance should follow."""

import collections
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from bssm_jax._base import jaxprs

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "convert_element_type": (1,)}


def added(jaxpr: core.Jaxpr, output: int, operands: Sequence[Array]) -> Array | None:
    """The terms of the outermost sum that do not depend on the last operand, if there are any."""
    moving, fixed = {jaxpr.invars[-1]}, []
    for eqn in jaxpr.eqns:
        if eqn.effects or any(isinstance(v, core.Var) and v in moving for v in eqn.invars):
            moving.update(eqn.outvars)
        else:
            fixed.append(eqn)

    terms, weights = [], collections.defaultdict[object, int](int)
    if isinstance(result := jaxpr.outvars[output], core.Var):
        weights[result] = 1
    for eqn in reversed(jaxpr.eqns):
        signs = _SIGNS.get(eqn.primitive.name)
        if signs and eqn.outvars[0] in moving and (weight := weights[eqn.outvars[0]]):
            for sign, atom in zip(signs, eqn.invars, strict=True):
                if isinstance(atom, core.Var) and atom in moving:
                    weights[atom] += sign * weight
                elif isinstance(atom, core.Var) or atom.val != 0:
                    terms.append((sign * weight, atom))
    if not terms:
        return None
    factors, atoms = zip(*terms, strict=True)
    alone, _ = jaxprs.pruned(jaxpr.replace(eqns=fixed, outvars=list(atoms)))
    values = jax.core.eval_jaxpr(alone, [], *operands)
    return jnp.asarray(sum(a * b for a, b in zip(factors, values, strict=True)))
