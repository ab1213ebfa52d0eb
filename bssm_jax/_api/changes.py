"""Whether a `Solver` still has the problem that made a `State`.

A checksum of the problem is cheap, and finds any change. It also finds some that are none, as two
programs may round one expression differently. So where it differs from that of a run that has
ended, the problem is sampled around the answer, and only more than rounding counts.
"""

import re
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from bssm_jax._api.request import Request
from bssm_jax._base import meshes
from bssm_jax._base.numerics import eps, magnitude, ratio, scatter_like
from bssm_jax._engine.state import Run
from bssm_jax._engine.task import Task
from bssm_jax._objective.tracing import traces

_ROUNDINGS = 32  # Two programs may differ by so many in a sample.
# Each sample lies at a random offset and down the gradient, by these shares of the size of x.
_OFFSETS = np.array([[0, 0], [0, 1], [0.01, 0], [-0.01, 0], [1, 0], [-1, 0]])


def checksum(request: Request, task: Task) -> Array:
    """A hash of the traced functions, every bit of their data, the set and the options."""
    functions = [trace.unguarded for trace in traces(task)]
    text = re.sub(r"0x[0-9a-f]+", "", "".join(map(str, functions)))
    stated = jax.tree.leaves(request._replace(functions=None))
    closed = [a for trace in traces(task) for a in trace.consts]
    hidden = [a for function in functions for a in _inner_arrays(function)]
    total = jnp.uint32(zlib.crc32(text.encode()))
    for leaf in {id(a): a for a in (*stated, *closed, *hidden)}.values():
        total = total * jnp.uint32(0x01000193) + _hashed(leaf)
    return total


def _inner_arrays(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """The arrays that a function holds, which its text does not spell out."""
    for eqn in jaxpr.eqns:
        yield from (a.val for a in eqn.invars if isinstance(a, core.Literal) and a.aval.shape)  # type: ignore[attr-defined]
        for param in jax.tree.leaves(eqn.params.get("branches", list(eqn.params.values()))):
            if isinstance(param, core.ClosedJaxpr):
                yield from param.consts
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _inner_arrays(inner)


def _hashed(leaf: Any) -> Array:
    a = meshes.retyped(lax.stop_gradient(jnp.asarray(leaf)))
    if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
        a = jax.random.key_data(a)
    if jnp.iscomplexobj(a):
        a = jnp.stack([a.real, a.imag])
    if a.dtype.itemsize < 4:
        a = a.astype(jnp.float32)
    bits = lax.bitcast_convert_type(a, jnp.uint32)
    # The shift lets the sign bits of two entries reach the lower bits, so that they cannot cancel.
    bits ^= bits >> 15
    while bits.ndim:
        place = lax.broadcasted_iota(jnp.uint32, bits.shape, 0)
        bits = jnp.sum(bits * (place * jnp.uint32(0x3C6EF362 + 2 * bits.ndim) + 1), 0, jnp.uint32)
    return meshes.off_mesh(bits)


class Samples(NamedTuple):
    """What the problem is at a few points. The first point is the answer."""

    values: Array  # These are x, φ, its gradient, the rows, their bounds and the tolerances.
    errors: Array


def _limits(task: Task) -> list[Array]:
    given = [a[None] for a in (task.rtol, task.atol) if a is not None]
    return given if (rows := task.model.rows) is None else [*given, rows.lower, rows.upper]


def blank(task: Task, x: Array) -> Samples:
    """What stands for the samples until they are taken. Any real ones differ from it."""
    errors = jnp.zeros(
        2 * x.size + 1 + task.model.row_count + sum(map(len, _limits(task))), x.dtype
    )
    return Samples(jnp.full((len(_OFFSETS), errors.size), -jnp.inf, x.dtype), errors)


def sampled(task: Task, run: Run) -> Samples:
    region, rows, x = task.region, task.model.rows, run.point.x
    scales = jnp.ones_like(x) if run.scales is None else run.scales
    size = jnp.where(run.sizes.size > 0, run.sizes.size, 1)
    downhill = -scales * run.point.gradient
    rays = scatter_like(x) / x.size**0.5, ratio(downhill, magnitude(downhill))
    # A huge cost that holds a variable at its bound must not hide a change in the other costs.
    held = region.presses(x, run.point.gradient)

    def sample(shares: Array) -> Samples:
        z = x + size * scales * (shares[0] * rays[0] + shares[1] * rays[1])
        metric = region.metric(scales)
        y = region.project(z, run.face, None if metric is None else metric**-2)[0]
        point = task.objective.evaluate(y)
        point = point.plus(region.penalty(y)) if region.penalised else point
        # At the answer the gradient is what is left of terms that cancel, or lies on a kink.
        slopes = jnp.where(shares[0] == 0, 0, point.gradient)
        values = x[:0] if rows is None else rows.values(y)
        terms = point.noise / eps(x) + jnp.sum(
            jnp.abs(point.gradient) * size * scales / x.size**0.5
        )
        steepness = magnitude(scales * region.unblocked(y, jnp.where(held, 0, slopes))) / scales
        parts = [(y, size * scales), (point.fun[None], terms), (slopes, steepness)]
        parts += [(a, jnp.zeros_like(a)) for a in (values, *_limits(task))]
        errors = jnp.concatenate([jnp.abs(a) + more for a, more in parts])
        return Samples(jnp.concatenate([a for a, _ in parts]), errors)

    values, sizes = lax.map(sample, jnp.asarray(_OFFSETS, x.dtype))
    # Terms that cancel at one point show their size at the others.
    sizes = jnp.where(jnp.isfinite(sizes), sizes, 0)
    return Samples(values, _ROUNDINGS * eps(x) * jnp.max(sizes, 0))


def differ(old: Samples, new: Samples) -> Array:
    same = (old.values == new.values) | (jnp.isnan(old.values) & jnp.isnan(new.values))
    return ~jnp.all(same | (jnp.abs(new.values - old.values) <= old.errors[None]))
