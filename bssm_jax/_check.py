"""`check`: a search, by sampling, for what breaks the method's assumptions."""

import dataclasses
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from bssm_jax import _inputs, theory
from bssm_jax._numerics import dot, eps, length, magnitude, ratio, scatter_like
from bssm_jax._objective import Function
from bssm_jax._pytree import Layout, PyTree, select
from bssm_jax._solve import Request
from bssm_jax.methods.dca import DCA

_ADVICE = {
    "not finite": (
        "{0} is NaN or infinite at x.",
        "Check the data, and choose an x inside the domain of {0}.",
    ),
    "nan gradient": (
        "The gradient of {0} is NaN or infinite where {0} is finite.",
        "Look for a division by zero, or a `jnp.where` whose unused branch is NaN: mask that "
        "branch's input too. Use `bssm.norm` inside a custom derivative rule.",
    ),
    "not convex": (
        "{0} is not convex: it lies above one of its chords.",
        "Move the concave terms of {0} to the other function with their sign changed, or add "
        "(σ/2)‖x‖² to both for a large enough σ.",
    ),
    "kink": (
        "g has a kink: its gradient jumps.",
        "Only h may have kinks. If h is smooth the two may be swapped. Otherwise smooth g, for "
        "instance |t| as sqrt(t² + μ²), or write t = p − q with p, q ≥ 0 in a Box.",
    ),
    "not a subgradient": (
        "The gradient of {0} is no subgradient: {0} dips below its tangent.",
        "Autodiff goes wrong where kinks cancel, as in relu(x) − relu(−x). Build {0} from convex "
        "pieces (`jnp.abs`, `jax.nn.softplus`, `lax.top_k`), or pass a right `subgradient`.",
    ),
}


@dataclasses.dataclass(frozen=True)
class Finding:
    """One fault: its `kind`, the `function` ("g" or "h"), a `witness` point and a `fix`."""

    kind: str
    function: str
    witness: PyTree
    message: str
    fix: str


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `check` found. Print it.

    Attributes:
        findings: The faults.
        L: The largest curvature of g that was seen.
        sigma: The least curvature of g and h that was seen.
        beta: A β for `BSSM.paper` that is within the paper's bound if those two hold.
    """

    findings: tuple[Finding, ...]
    L: float
    sigma: float
    beta: float

    @property
    def ok(self) -> bool:
        return not self.findings

    def __repr__(self) -> str:
        lines = []
        for finding in self.findings:
            with np.printoptions(threshold=12, edgeitems=3, precision=6):
                lines += [finding.message, f"  Witness: {finding.witness}"]
            lines.append(
                textwrap.fill(finding.fix, 88, initial_indent="  Fix: ", subsequent_indent="  ")
            )
        if self.ok:
            lines.append("No fault found.")
            lines.append(
                f"L ≈ {self.L:.3g} and σ ≈ {self.sigma:.3g}, for BSSM.paper({self.beta:.3g})."
            )
        return "\n".join([*lines, "Sampling proves nothing: it saw only some points around x."])


def check(
    g: Function,
    h: Function | None,
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    key: Array | None = None,
    constraints: Any = None,
    subgradient: Function | None = None,
    samples: int = 128,
) -> Report:
    """Sample around x for signs that g is not smooth and convex, or h is not convex.

    It also tests that autodiff gives finite subgradients, above all at zeros and ties.

    >>> report = bssm.check(lambda x: jnp.sum(jnp.abs(x)), lambda x: jnp.sum(x**2), [1.0, 2.0])
    >>> report.ok, report.findings[0].kind
    (False, 'kink')

    Args:
        key: A JAX random key. None is a fixed one.
        constraints: If given, only points of this set are sampled.
        samples: How many segments to test.

    The other arguments are those of `minimize`.
    """
    options = {"constraints": constraints, "subgradient": subgradient, "rtol": None, "atol": None}
    request = Request.checked(g, h, args, method=DCA(), **options)
    key = random.key(0) if key is None else _inputs.key(key)
    x = _inputs.point("x", x)
    tests, L, sigma = jax.device_get(_sample(request, x, key, _inputs.count("samples", samples)))
    layout = Layout.of(jax.tree.map(jnp.asarray, x))

    findings = []
    for name, by_kind in tests.items():
        failed = [kind for kind in _ADVICE if kind in by_kind and by_kind[kind].score.max() > 0]
        if "not convex" in failed:  # then no gradient is a subgradient
            failed = [kind for kind in failed if kind != "not a subgradient"]
        for kind in failed:
            witness = layout.unravel(by_kind[kind].witness[by_kind[kind].score.argmax()])
            findings.append(Finding(kind, name, witness, *(t.format(name) for t in _ADVICE[kind])))
    L = float(L) if np.isfinite(L) else np.nan
    sigma = float(np.clip(np.nan_to_num(sigma), 0, L))
    # The estimates err on the hopeful side, so β leaves σ out and keeps a margin.
    beta = 0.9 * theory.beta_bound(L, 0) if L > 0 else 1.0 if L == 0 else np.nan
    return Report(tuple(findings), L, sigma, beta)


class _Test(NamedTuple):
    score: Array  # positive if the test failed
    witness: Array


Evaluate = Callable[[Array], tuple[Array, Array]]


@partial(jax.jit, static_argnums=3)
def _sample(request: Request, x: PyTree, key: Array, samples: int) -> tuple[Any, Array, Array]:
    layout = Layout.of(x)
    task = request.task(layout)
    objective, region = task.objective, task.region

    def project(z: Array) -> Array:
        return region.project(z, region.no_face(z))[0]

    centre = project(layout.ravel(x))
    ends = jax.vmap(partial(_segment, centre))(random.split(key, samples), jnp.arange(samples))
    a, b = lax.map(project, jnp.concatenate(ends)).reshape(2, samples, -1)
    functions = {"g": jax.jit(jax.value_and_grad(objective.g))}
    if (h := objective.h) is not None:
        functions["h"] = jax.jit(lambda x: (h(x), objective.subgradient(x)))

    tests, least = {}, [] if h is not None else [jnp.zeros((), centre.dtype)]
    for name, f in functions.items():
        tests[name], low, high = lax.map(lambda ends, f=f: _convexity(f, *ends), (a, b))
        tests[name]["not finite"] = _Test(~jnp.isfinite(f(centre)[0])[None], centre[None])
        least.append(jnp.nanmin(low))
        if name == "g":
            tests[name]["kink"] = lax.map(lambda ends, f=f: _kink(f, *ends), (a[:64], b[:64]))
            steepest = lax.map(partial(_largest_curvature, objective.g), a[:8])
            L = jnp.nanmax(jnp.concatenate([high, steepest]))
    return tests, L, jnp.nanmin(jnp.stack(least))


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


def _kink(f: Evaluate, a: Array, b: Array) -> _Test:
    """Bisect towards the largest change of the gradient. Only a jump survives to the last digit."""
    d = b - a
    (from_value, first), (to_value, last) = f(a), f(b)

    def halve(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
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


def _largest_curvature(g: Callable[[Array], Array], x: Array) -> Array:
    """The norm of the Hessian at x, by power iteration."""
    H = jax.linearize(jax.grad(g), x)[1]
    v = lax.fori_loop(0, 30, lambda _, v: H(v * ratio(1, magnitude(v))), scatter_like(x))
    return magnitude(v)
