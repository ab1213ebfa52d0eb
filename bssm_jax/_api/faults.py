"""The sampled tests behind `check`: convexity, subgradients, kinks and curvature."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from bssm_jax._api.request import Request
from bssm_jax._base import lifetimes
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio, scatter_like
from bssm_jax._base.pytree import STATIC, Layout, Module, PyTree, select
from bssm_jax._objective.kinks import Unseen
from bssm_jax._objective.smoother import Smoothing, distant
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints.base import Region


class _Test(NamedTuple):
    score: Array  # positive if the test failed
    witness: Array


class Suspects(Module):
    """The operations of g that are not known to be smooth, in a form that `jit` can return."""

    operations: tuple[Unseen, ...] = dataclasses.field(metadata=STATIC)


Value = Callable[[Array], Array]
Evaluate = Callable[[Array], tuple[Array, Array]]


@lifetimes.jit(3)
def sample(request: Request, x: PyTree, key: Array, samples: int) -> tuple[Any, ...]:
    """The tests by function and kind of fault, the estimates of L and σ, and the `Suspects`."""
    layout = Layout.of(x)
    task = request.task(layout)
    objective, region = task.objective, task.region

    def project(z: Array) -> Array:
        return region.project(z, region.no_face(z))[0]

    centre = project(layout.ravel(x))
    ends = jax.vmap(partial(_segment, centre))(random.split(key, samples), jnp.arange(samples))
    a, b = lax.map(project, jnp.concatenate(ends)).reshape(2, samples, -1)
    g, h = objective.g, objective.h
    assert g is not None and h is not None  # the request's method needs the split
    functions: dict[str, Evaluate] = {
        "g": jax.jit(jax.value_and_grad(g)),
        "h": jax.jit(lambda x: (h(x), objective.subgradient(x))),
    }

    tests, least, kinked = {}, [], g.with_kinks()
    assert kinked.kinks is not None
    for name, f in functions.items():
        tests[name], low, high = lax.map(lambda ends, f=f: _convexity(f, *ends), (a, b))
        tests[name]["not finite"] = _Test(~jnp.isfinite(f(centre)[0])[None], centre[None])
        least.append(jnp.nanmin(low))
        if name == "g":
            smooth = jax.jit(jax.value_and_grad(_with_known_kinks_smoothed(kinked, a[:8])))
            tests[name]["kink"] = lax.map(partial(_unknown_kink, smooth, f), (a[:64], b[:64]))
            steepest = lax.map(partial(_largest_curvature, g), a[:8])
            L = jnp.nanmax(jnp.concatenate([high, steepest]))
    tests["phi"] = {"not the difference": lax.map(partial(_difference, objective.value, g, h), b)}
    if region.penalised:
        tests["penalty"] = {"not the proximal point": lax.map(partial(_proximal, region), (a, b))}
    return tests, L, jnp.nanmin(jnp.stack(least)), Suspects(kinked.kinks.unseen)


def _with_known_kinks_smoothed(g: Traced, points: Array) -> Value:
    """g, less the kinks that the solver handles, which are smoothed as widely as they range."""
    if not g.kink_count:
        return g
    zeros, far = jnp.zeros(g.kink_count, points.dtype), distant(points.dtype)

    def reach(x: Array) -> Array:
        (seen,) = g.smoothed(x, Smoothing(zeros, zeros, zeros))[2]
        sizes = jnp.abs(seen.arguments)
        return jnp.max(jnp.where(sizes < far / 4, sizes, 0))  # An infinite bound has no range.

    widest = jnp.nanmedian(lax.map(reach, points))
    smoothing = Smoothing(zeros, zeros + jnp.where(widest > 0, widest, 1), zeros)
    return lambda x: g.smoothed(x, smoothing)[0]


def _segment(x: Array, key: Array, index: Array) -> tuple[Array, Array]:
    """Two points near x. Autodiff errs only at kinks, so the first often has zeros or ties."""
    keys = random.split(key, 5)
    size = jnp.sqrt(jnp.mean(x**2))
    size = jnp.where(size > 0, size, 1) * 10 ** random.uniform(keys[0], (), x.dtype, -2, 0.6)
    near = x + size * random.normal(keys[1], x.shape, x.dtype)
    some = random.bernoulli(keys[2], 0.5, x.shape)
    special = [x, 0 * x, jnp.where(some, 0, near), jnp.where(some, near[0], near), jnp.round(near)]
    a = jnp.stack([*special, near[0] + 0 * x, near, near])[index % 8]
    # Moving few coordinates finds a fault that the convexity of the others would hide.
    few = jnp.arange(x.size) == random.randint(keys[3], (), 0, x.size)
    moved = few | ((index // 8) % 2 == 0)
    return a, a + jnp.where(moved, size * random.normal(keys[4], x.shape, x.dtype), 0)


def _noise(x: Array, value: Array, gradient: Array) -> Array:
    return 100 * eps(x) * (jnp.abs(value) + dot(jnp.abs(gradient), jnp.abs(x)))


def _convexity(f: Evaluate, a: Array, b: Array) -> tuple[dict[str, _Test], Array, Array]:
    """The tests on one segment, and a lower and an upper estimate of the curvature along it."""
    points = jnp.stack([a, (a + b) / 2, b])
    values, gradients = lax.map(f, points)
    d, bend = b - a, gradients[2] - gradients[0]
    noise = jnp.max(jax.vmap(_noise)(points, values, gradients))
    # Cancellation inside f can hide its size, so a fault must also be a fair part of its change.
    noise += 1e-3 * jnp.abs(dot(bend, d))

    def score(excess: Array) -> Array:
        return jnp.nan_to_num(
            jnp.where(excess > noise, excess / (noise + jnp.max(jnp.abs(values))), 0), posinf=0
        )

    broken = jnp.isfinite(values) & ~jnp.all(jnp.isfinite(gradients), axis=1)
    # Near an overflow the gradient may be the first to go, which is no fault.
    broken &= jnp.abs(values) < float(jnp.finfo(a.dtype).max) ** 0.5
    below = jnp.maximum(
        dot(gradients[0], d) - (values[2] - values[0]),
        dot(gradients[0], d) / 2 - (values[1] - values[0]),
    )
    tests = {
        "nan gradient": _Test(jnp.any(broken), points[jnp.argmax(broken)]),
        "not convex": _Test(score(values[1] - (values[0] + values[2]) / 2), points[1]),
        "not a subgradient": _Test(score(below), a),
    }
    resolved = magnitude(bend) > 1e3 * eps(a) * magnitude(gradients[0])
    low = jnp.where(
        resolved | (length(d) > 0.1 * length(a)), ratio(dot(bend, d), dot(d, d), jnp.nan), jnp.nan
    )
    return tests, low, jnp.where(resolved, ratio(magnitude(bend), length(d)), 0)


def _difference(phi: Value, g: Value, h: Value, x: Array) -> _Test:
    error = ratio(jnp.abs(phi(x) - (g(x) - h(x))), jnp.abs(g(x)) + jnp.abs(h(x)))
    return _Test(jnp.where(error > 1e-2, error, 0), x)


def _proximal(region: Region, ends: tuple[Array, Array]) -> _Test:
    """At the proximal point y of z, (z − y)/step must be a subgradient of r."""
    other, z = ends
    step = ratio(dot(z, z), 4 * jnp.abs(region.penalty(z)), 1)
    y = region.proximal(z, region.no_face(z), step)[0]
    points = jnp.stack([z, other, region.repair(y - (z - y) / 10)])
    values, at_y = lax.map(region.penalty, points), region.penalty(y)
    rises = dot(points - y, z - y) / step
    noise = 100 * eps(z) * (jnp.abs(at_y) + dot(z, z) / step) + 1e-3 * jnp.abs(rises)
    excess = (at_y + rises - values - noise) / (jnp.abs(at_y) + jnp.abs(rises))
    return _Test(jnp.max(jnp.where(excess > 0, excess, 0)), z)


def _unknown_kink(smoothed: Evaluate, written: Evaluate, ends: tuple[Array, Array]) -> _Test:
    """A jump that survives smoothing. g must have it too, as smoothing can part two branches."""
    found, near = _kink(smoothed, *ends), 1e-2 * (ends[1] - ends[0])
    own = _kink(written, found.witness - near, found.witness + near)
    return found._replace(score=jnp.minimum(found.score, own.score))


def _kink(f: Evaluate, a: Array, b: Array) -> _Test:
    """Bisect towards the largest change of the gradient. Only a jump survives to the last digit."""
    d = b - a
    (from_value, first), (to_value, last) = f(a), f(b)

    def halve(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        a, b, at_a, at_b = state
        middle = (a + b) / 2
        at_middle = f(middle)[1]
        left = magnitude(at_middle - at_a) >= magnitude(at_b - at_middle)
        state = select(left, (a, middle, at_a, at_middle), (middle, b, at_middle, at_b))
        return state, (magnitude(state[3] - state[2]), length(state[1] - state[0]))

    (a, b, at_a, _), (jumps, widths) = lax.scan(
        halve, (a, b, first, last), length=jnp.finfo(a.dtype).nmant + 8
    )
    # A kink's jump stays the same down to the resolution of x. A smooth change halves each time.
    finest = jnp.maximum(jnp.sum(widths > eps(a) * (length(a) + 1e-2 * length(d))) - 1, 0)
    kept = (finest >= 6) & (jumps[finest] > 0.7 * jumps[jnp.maximum(finest - 6, 0)])
    size = magnitude(last - first)
    real = (jumps[finest] > 1e-3 * size) & (jumps[finest] > 1e3 * eps(a) * magnitude(at_a))
    real &= jnp.isfinite(from_value + to_value)  # or else it is the edge of the domain
    return _Test(jnp.where(kept & real, ratio(jumps[finest], size), 0), a)


def _largest_curvature(g: Value, x: Array) -> Array:
    """The norm of the Hessian at x, by power iteration."""
    H = jax.linearize(jax.grad(g), x)[1]
    v = lax.fori_loop(0, 30, lambda _, v: H(v * ratio(1, magnitude(v))), scatter_like(x))
    return magnitude(v)
