"""An interpreter that evaluates a function with its kinks smoothed, and as written beside that."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from bssm_jax._base import jaxprs, meshes
from bssm_jax._objective import guards
from bssm_jax._objective.kinks import Kinks, Site
from bssm_jax._objective.spellings import Atom, Reader, is_inexact


class Smoothing(NamedTuple):
    """How to smooth the kinks. Each vector has an entry for each multiplier."""

    multipliers: Array
    mu: Array | None  # μ = 1/ρ. None holds the multipliers fixed, which gives the Lagrangian
    nudges: Array  # zeros added to the kinks; the gradient in them is each kink's weight in φ

    def part(self, span: slice) -> "Smoothing":
        return jax.tree.map(lambda a: a[span], self)


class AtKinks(NamedTuple):
    """What an evaluation found at the kinks, entry by entry."""

    arguments: Array
    multipliers: Array  # the next ones
    gaps: Array  # σ(t) less its smoothed value, shared evenly among the entries of one kink
    tied: Array  # whether x lies exactly on the kink

    @classmethod
    def joined(cls, parts: Sequence["AtKinks"]) -> "AtKinks":
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)


@jax.custom_jvp
def with_slopes(value: Array, terms: list[Array], slopes: list[Array]) -> Array:
    """The value, whose derivative in each term is its slope, summed over the last axis.

    This is the envelope theorem: the derivative of a maximum over y needs none of y.
    """
    return value


@with_slopes.defjvp
def _with_slopes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    pairs = zip(primals[2], tangents[1], strict=True)
    return with_slopes(*primals), sum(jnp.sum(slope * change, -1) for slope, change in pairs)  # type: ignore[return-value]


def interpret(
    kinks: Kinks, operands: Sequence[Array], smoothing: Smoothing
) -> tuple[list[Array], list[Array], AtKinks]:
    """The outputs with the kinks smoothed, the outputs as written, and what the kinks showed."""
    smooth: dict[Atom, Any] = dict(zip(kinks.jaxpr.invars, operands, strict=True))
    exact: dict[Atom, Any] = {}  # It holds only the variables that a kink has touched.
    found = []

    def read(atom: Atom) -> Array:
        return atom.val if isinstance(atom, core.Literal) else smooth[atom]

    def is_touched(atom: Atom) -> bool:
        return isinstance(atom, core.Var) and atom in exact

    def read_exact(atom: Atom) -> Array:
        return exact[atom] if is_touched(atom) else read(atom)

    for eqn in kinks.jaxpr.eqns:
        site = kinks.sites.get(eqn.outvars[0]) if eqn.outvars else None
        if site is not None or any(map(is_touched, eqn.invars)):
            outputs = jaxprs.bind(guards.guard(eqn), list(map(read_exact, eqn.invars)))
            exact.update(zip(eqn.outvars, outputs, strict=True))
            # A comparison, or a callback that only looks, sees the true values alone.
            if not any(map(is_inexact, eqn.outvars)):
                smooth.update(zip(eqn.outvars, outputs, strict=True))
                continue
        inputs = list(map(read, eqn.invars))
        if site is not None:
            (value,) = jaxprs.bind(eqn, lax.stop_gradient(inputs))
            smooth[eqn.outvars[0]], seen = _smoothed(site, value, read, smoothing.part(site.span))
            found.append(seen)
            continue
        if eqn.primitive.name in ("pow", "sqrt") and is_touched(eqn.invars[0]):
            # A smoothed kink lies below the true one, so it may be negative where that is not.
            inputs[0] = jnp.where((inputs[0] < 0) & (read_exact(eqn.invars[0]) >= 0), 0, inputs[0])
        smooth.update(zip(eqn.outvars, jaxprs.bind(guards.guard(eqn), inputs), strict=True))
    outputs = kinks.jaxpr.outvars
    return list(map(read, outputs)), list(map(read_exact, outputs)), AtKinks.joined(found)


def _smoothed(site: Site, value: Array, read: Reader, given: Smoothing) -> tuple[Array, AtKinks]:
    """One kink, whose value before smoothing is known."""
    kink, dtype, axes = site.kink, value.dtype, meshes.varying(value)
    multipliers, mu, nudges = jax.tree.map(lambda a: a.reshape(site.shape), given)

    def plain(a: Any) -> Array:
        return jnp.broadcast_to(meshes.retyped(jnp.asarray(a, multipliers.dtype)), site.shape)

    # An infinite bound or mask is as good as a distant one, and makes no NaN.
    t, far = plain(kink.argument(read)), float(jnp.finfo(multipliers.dtype).max) ** 0.5
    t = jnp.where(jnp.isinf(t), jnp.sign(t) * far, t)
    centred, formula = kink.support.centred(t), kink.factor
    factor = plain(jnp.asarray(formula(read))[..., None]) if callable(formula) else formula
    if mu is None:
        nearest = kink.support.project(0 * t, multipliers, jnp.ones_like(t))
        y = multipliers + lax.stop_gradient(nearest - multipliers)
        pull, on = centred, jnp.array(True)
    else:
        y = kink.support.project(centred, multipliers, mu)
        pull, on = mu * (y - multipliers), mu > 0
    terms = (
        kink.support.value(centred)
        - y * centred
        + (0 if mu is None else pull * (y - multipliers) / 2)
    )
    gaps = lax.stop_gradient(jnp.where(on, jnp.mean(terms, -1, keepdims=True), jnp.zeros_like(t)))

    def by_output(a: Array) -> Array:
        return jnp.broadcast_to(a, site.shape).reshape(*value.shape, -1)

    moving, slopes = [t, multipliers], [factor * y, factor * pull]
    if kink.base is not None:
        moving.append(plain(jnp.asarray(read(kink.base))[..., None]))
        slopes.append(jnp.ones_like(t))
    lowered = meshes.retyped(value).astype(t.dtype) - jnp.sum(by_output(factor * gaps), -1)
    result = with_slopes(lowered, list(map(by_output, moving)), list(map(by_output, slopes)))
    result += jnp.sum(by_output(factor * nudges), -1)
    tied = jnp.broadcast_to(kink.support.on_kink(centred), site.shape)
    seen = AtKinks(*(a.ravel() for a in (centred, y, gaps, tied)))
    return meshes.retyped(result.astype(dtype), axes), seen
