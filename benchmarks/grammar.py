"""Random programs of array operations and kinks, on which the reading of kinks is tested.

`python benchmarks/grammar.py 10000` checks so many, and prints each one that is misread.
A program is an expression in the variables x and the data c, so that it can be pasted and run.
"""

import argparse
import collections
import math
import random
import time

import jax
import jax.numpy as jnp
import numpy as np
import quick
from jax import lax

import bssm_jax as bssm
from bssm_jax._objective.kinks import EITHER, RISING
from bssm_jax._objective.smoothing import Smoothing
from bssm_jax._objective.tracing import Traced

SIZE = 12
SHAPES = [(), (2,), (3,), (6,), (2, 3), (3, 2), (3, 3)]


@jax.jit
def hypot(a, b):
    """This is not what its name says, and neither is the next."""
    return jnp.sqrt(a * a + 9 * b * b)


@jax.custom_jvp
def relu(r):
    return jnp.maximum(r, 0.3)


relu.defjvp(lambda r, change: (relu(*r), jnp.where(r[0] > 0.3, change[0], 0)))

NAMES = {"jax": jax, "jnp": jnp, "lax": lax, "np": np, "bssm": bssm, "inf": np.inf}
NAMES |= {"hypot": hypot, "relu": relu, "where": jnp.where}

# r and s are arrays of the result's shape. a and b are numbers or data, and w is positive data.
# k is a number, and `caps` has some infinite entries. Some of these are not continuous.
ENTRYWISE = """
    r + s | r - s | r * s | a * r | r / w | -r | jnp.sin(r) | jnp.tanh(r) ** 2
    abs(r) | jnp.maximum(r, s) | jnp.minimum(r, a) | jnp.clip(r, -w, w) | jnp.clip(r, a, inf)
    jnp.minimum(r, caps) | jnp.maximum(-caps, r) | jnp.maximum(r - caps, s) | lax.clamp(-.5, r, .7)
    jnp.maximum(jnp.maximum(r, a), jnp.maximum(s, -r)) | jnp.minimum(jnp.minimum(r, s), caps)
    jnp.maximum(jnp.minimum(r, s), a) | jax.nn.relu(r) | jax.nn.relu6(5 * r) | relu(r)
    jax.nn.leaky_relu(r, a) | jax.nn.hard_tanh(r) | jax.nn.elu(r) | jax.nn.softplus(r)
    where(r > s, r, s) | where(r <= s, r, s) | where(r > 0, a * r, b * r) | where(r < caps, r, caps)
    where(r < a, a - r, 0) | where(r < a, b - r, 0) | where(r >= a, s + b * (r - a), s)
    where(r > 0, r, s) | where(s > 0, r, 0) | where(a * r > 0, r, 0) | where(r > w, r / w - 1, 0)
    where(r > 0, r + r * r, -r) | where(r > 0, r * r, 0) | where(r > 0, r * s, 0)
    where(r > k, r - k, where(r < -k, -k - r, 0)) | where(r > 1, 3 * r - 2, where(r > 0, r, 0))
    where(r > 0, where(r > 1, 3 * r - 2, r), 0) | where(r < 1, r, where(r > 0, 2 * r - 1, r))
    where(abs(r) < w, r * r / 2, w * (abs(r) - w / 2)) | where(abs(r) > w, abs(r) - w, 0)
    r * (a - (r < 0)) | r * (r > a) | (r - a) * (r > a) | r * jnp.sign(r) | s * jnp.sign(r)
    (r > s) * r + (r <= s) * s | (r > s) * r + (r < s) * s | r * (2 * (r > 0) - 1)
    abs(a - (r < 0)) * abs(r) | where(r > 0, a, b) * abs(r) | r * jnp.heaviside(r, .5)
    where(r > 0, a * abs(r), b * abs(s)) | where(~(r > 0), -r, 0) | where(r == 0, 1, r)
    r * (a - (lax.stop_gradient(r) <= 0)) | r * lax.stop_gradient((r > 0) - .3)
    where(abs(r) < w, 0, jnp.sign(r) * (abs(r) - w)) | r * jnp.sign(lax.stop_gradient(r))
    jnp.select([r > 1, r > 0], [3 * r - 2, r]) | jnp.select([r > 0, s > 0], [r, -r], s)
    where(s.sum() > 0, s.sum() * w, 0) + r | where(r.sum() > 0, r, 0)
    jnp.hypot(r, s) | jnp.hypot(r, a) | hypot(r, s) | abs(r + 1j * s) | abs((r + 1j * s) * (a + 1j))
    jnp.sqrt(r**2 + w * s**2) | (r * r / w + jnp.square(s) + 1e-9) ** .5 | jnp.sqrt(r**2 + w)
    jnp.sqrt(r**2 + 2 * s**2 - jnp.minimum(w, 1) * s**2) | jnp.sqrt(9 * r**2 + jnp.tanh(a) * r**2)
    jnp.sqrt(jnp.maximum(r**2 + s**2, k)) | jnp.sqrt(abs(r + 1j * s) ** 2 + w * r * r)
    (lambda q: where(q > 0, jnp.sqrt(where(q > 0, q, 1)), 0))(r**2 + s**2)
    lax.cond(r.sum() > 0, lambda: r.sum() + s, lambda: s - a * r.sum())
    lax.cond(c[0] > 0, lambda: abs(r), lambda: jnp.maximum(jnp.sin(r), s))
    lax.cond(r.sum() > 0, lambda: jnp.sin(abs(r)), lambda: s) | jax.checkpoint(jnp.abs)(r)
    jax.jit(lambda t: jnp.maximum(t, s))(r) | jnp.linalg.norm(jnp.stack([r, s]), axis=0)
    lax.fori_loop(0, 2, lambda i, t: jnp.maximum(t * a + i, s), r)
    lax.scan(lambda t, _: ((t[1] - abs(t[0]), t[0]), None), (r, 0 * w), length=2)[0][0]
"""
# These keep the shape, and work along the axis i.
ALONG = """
    jnp.sort(r, i) | jnp.sort(r, i, descending=True) | lax.cummax(r, i) | jnp.flip(r, i)
    lax.cummin(r, i, reverse=True) | jnp.cumsum(r, i) | jnp.sqrt(jnp.cumsum(r**2, i))
    jnp.take_along_axis(r, jnp.argsort(r, i), i) | jnp.take_along_axis(r, jnp.argsort(-r, i), i)
    jnp.take_along_axis(r, jnp.argsort(r, i, descending=True), i) | jnp.roll(r, 1, i)
    jnp.take_along_axis(s, jnp.argsort(r, i), i) | r - r.max(i, keepdims=True)
    jnp.take_along_axis(jnp.flip(r, i), jnp.argsort(r, i), i) | lax.sort((r, s), i)[1]
    jax.vmap(jnp.hypot, i, i)(r, s) | jax.vmap(jax.nn.relu, i, i)(r) | jax.vmap(hypot, i, i)(r, s)
    jax.vmap(jnp.hypot, (i, 0), i)(r, jnp.moveaxis(s, i, 0))
    jax.vmap(jnp.hypot, (i, None), i)(r, s.sum(i)) | jnp.sqrt(r**2 + (s**2).sum(i, keepdims=True))
    jax.vmap(lambda t: lax.cond(t.sum() > 0, lambda: t.sum() + t, lambda: t), i, i)(r)
    jnp.moveaxis(lax.map(jnp.abs, jnp.moveaxis(r, i, 0)), 0, i)
    jnp.sqrt((r**2).flatten("F").reshape(r.shape) + s**2) | jnp.sqrt(jnp.flip(r**2, i) + s**2)
"""
# These take the axis i away.
ACROSS = """
    r.sum(i) | r.max(i) | r.min(i) | jnp.max(r, i, where=w > 1, initial=-inf).clip(-2)
    jnp.linalg.norm(r, axis=i) | jnp.linalg.norm(r + 1j * s, axis=i) | bssm.norm(r, i) | r.std(i)
    jnp.linalg.norm(r, 1, i) | jnp.linalg.norm(r, inf, i) | jnp.sqrt((w * r**2).mean(i))
    jnp.sqrt(jnp.sum(r**2, i, where=w > 1)) | jnp.sqrt(((w > 1) * r**2 + s**2).sum(i))
    jnp.sqrt(jnp.vecdot(r, r, axis=i)) | jnp.sqrt(jnp.vecdot(w * r, r, axis=i))
    jnp.sqrt(jnp.vecdot(w, r**2, axis=i)) | jnp.sqrt(jnp.tensordot(r**2, c[:n] ** 2, (i, 0)))
    jnp.sqrt(jnp.vecdot(r + 1j * s, r + 1j * s, axis=i).real) | jnp.sqrt(abs((r * s).sum(i)))
    jnp.sqrt((r**2).reshape(r.shape[::-1], order="F").reshape(r.shape).sum(i))
    jnp.sqrt(jnp.concatenate([r**2, s**2 + r**2], i).sum(i)) | jnp.sqrt(jnp.pad(r**2, 0).sum(i))
    jnp.sqrt(jnp.take(r**2, np.array([1, 0, 1]), i).sum(i)) | jax.nn.logsumexp(r, i)
    jnp.sqrt(jax.ops.segment_sum(jnp.moveaxis(r**2, i, 0), np.arange(n) % 2, 2)).sum(0)
    jnp.median(r, i) | jnp.quantile(r, .7, i) | jnp.quantile(r, jnp.tanh(c[1]) ** 2, i)
    lax.top_k(r, 2, axis=i)[0].sum(i) | lax.top_k(jnp.moveaxis(r, i, -1), 2)[0][..., 1]
    (c[2] * lax.top_k(r, 1, axis=i)[0]).sum(i) | jnp.tensordot(jnp.sort(r, i), c[:n], (i, 0))
    (jnp.sort(r, i) * w).sum(i) | jnp.tensordot(jnp.arange(n * 1.), jnp.sort(r, i), (0, i))
    jnp.take_along_axis(r, jnp.argmax(r, i, keepdims=True), i).sum(i)
    jnp.take_along_axis(r, jnp.argmin(-r, i, keepdims=True), i).sum(i)
    jnp.take_along_axis(r, jnp.argmin(s, i, keepdims=True), i).sum(i)
    jnp.take_along_axis(r, lax.top_k(r, 2, axis=i)[1], i).sum(i)
    jnp.take(r, jnp.argmax(r, i).ravel()[0], i) | jnp.take(r, jnp.argmax(r) % n, i)
    r.ravel()[jnp.argmax(r)] + s.sum(i) | r.ravel()[jnp.argmax(r) - 1] + s.sum(i)
    r.T.ravel()[jnp.argmin(r)] + s.sum(i) | r.ravel()[jnp.argsort(r.ravel())[-2]] + s.sum(i)
    lax.scan(lambda t, u: (jnp.maximum(t + u, 0), t), 0 * w.sum(i), jnp.moveaxis(r, i, 0))[0]
    lax.scan(lambda t, u: (u - t, abs(t)), s.sum(i), jnp.moveaxis(r, i, 0), reverse=True)[1].sum(0)
"""
ENTRYWISE, ALONG, ACROSS = (
    [form.strip() for line in text.strip().splitlines() for form in line.split(" | ")]
    for text in (ENTRYWISE, ALONG, ACROSS)
)


def _entries(rng, name, shape):
    size = math.prod(shape)
    first = rng.choice([0, SIZE - size])
    return f"{name}[{first}:{first + size}].reshape({shape})"


def _applied(rng, form, shape, depth, axis=0):
    """The form, with something drawn for each of its letters."""

    def number():
        return rng.choice(["0.7", "-0.4", "c[3]", _entries(rng, "c", shape)])

    letters = {
        "r": lambda: expression(rng, shape, depth - 1),
        "s": lambda: expression(rng, shape, rng.randrange(depth)),
        "a": number,
        "b": number,
        "w": lambda: f"(0.5 + {_entries(rng, 'c', shape)} ** 2)",
        "k": lambda: rng.choice(["0.25", "1."]),
        "caps": lambda: f"where({_entries(rng, 'c', shape)} > 0, inf, c[5])",
        "i": lambda: str(axis),
        "n": lambda: str(shape[axis]),
    }
    used = [name for name in letters if name in _words(form)]
    return f"(lambda {', '.join(used)}: {form})({', '.join(letters[name]() for name in used)})"


def _words(form):
    return "".join(letter if letter.isidentifier() else " " for letter in form).split()


def expression(rng, shape, depth):
    """An expression of this shape, in which operations are nested up to so deep."""
    if depth == 0:
        return f"({_entries(rng, 'x', shape)} - {_entries(rng, 'c', shape)})"
    kind = rng.random()
    wider = [(s, i) for s in SHAPES for i in range(len(s)) if s[:i] + s[i + 1 :] == shape]
    if kind < 0.45 and wider:
        larger, axis = rng.choice(wider)
        return _applied(rng, rng.choice(ACROSS), larger, depth, axis)
    if kind < 0.15:
        other = rng.choice([s for s in SHAPES if math.prod(s) == math.prod(shape)])
        return f"{expression(rng, other, depth - 1)}.reshape({shape}, order='{rng.choice('CF')}')"
    if kind < 0.2:
        return f"jnp.broadcast_to({expression(rng, shape[1:], depth - 1)}, {shape})"
    if kind < 0.6 and shape:
        return _applied(rng, rng.choice(ALONG), shape, depth, rng.randrange(len(shape)))
    return _applied(rng, rng.choice(ENTRYWISE), shape, depth)


def program(seed):
    rng = random.Random(seed)
    shape = rng.choice(SHAPES)
    weights = rng.choice([_entries(rng, "c", shape), "1", "-1"])
    return f"({weights} * {expression(rng, shape, rng.choice([1, 1, 2, 2, 3]))}).sum()"


def faults(source, seed=0):
    """What is wrong in the reading of this program, and how many multipliers it has.

    With μ = 0 the rules must give the program's value, and its slope in x and in c. With μ > 0
    their slope in x, c and the multipliers must be that of their value. It needs float64.
    """
    function, rng = eval(f"lambda x, c: {source}", NAMES), np.random.default_rng(seed)
    counts = []

    def smoothed(x, c, level, mu):
        f = Traced.of(lambda x: function(x, c), SIZE, float)
        f = f.with_kinks(signs=EITHER if seed % 4 else RISING)
        counts.append(f.kink_count)
        shares = rng.uniform(size=f.kink_count)
        return f.smoothed(x, Smoothing(level * shares, mu * (shares > 0), 0 * shares))[:2]

    def pushed(point, direction, mu):
        return jax.jvp(lambda *point: smoothed(*point, mu), point, direction)

    point, direction = ([*rng.normal(size=(2, SIZE)), rng.uniform()] for _ in range(2))
    written = quick.compiled(function, *point[:2])
    read = quick.compiled(pushed, point, direction, 0.0)

    def at(step):
        return [a + step * b for a, b in zip(point, direction, strict=True)]

    def softly(step):
        return read(*at(step), *direction, 0.5)

    (true,), (smooth, exact, slope, _) = written(*point[:2]), read(*point, *direction, 0.0)
    tests = {
        "the value as written": _differ(exact, true, 1e-11),
        "the value": _differ(smooth, true, 1e-9),
        "the slope": _is_no_slope(slope, lambda step: written(*at(step)[:2])[0]),
        "the smoothed slope": counts[0] and _is_no_slope(softly(0)[2], lambda t: softly(t)[0]),
    }
    return [name for name, failed in tests.items() if failed], counts[0]


def _differ(a, b, tolerance):
    return not abs(a - b) <= tolerance * (1 + abs(b))


def _is_no_slope(slope, along):
    """A shorter step is tried if a longer one fails, since that may have crossed a kink."""
    steps = {1e-5: 1e-6, 1e-7: 1e-6, 1e-9: 1e-4}
    return all(_differ(slope, (along(t) - along(-t)) / (2 * t), steps[t]) for t in steps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first program")
    options, tally, start = parser.parse_args(), collections.Counter(), time.process_time()
    for seed in range(options.first, options.first + options.count):
        try:
            found, count = faults(program(seed), seed)
        except Exception as error:
            found, count = [repr(error)[:200]], 0
        tally.update(programs=1, kinked=int(count > 0), misread=int(bool(found)))
        if found:
            print(seed, found, program(seed), flush=True)
        if seed % 500 == 499:
            jax.clear_caches()
    print(f"JAX {jax.__version__}: {dict(tally)} in {time.process_time() - start:.0f} s")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
