"""Losses as people spell them, solved by the default call and judged by Clarabel.

`python benchmarks/spellings.py` runs them all in both precisions. Each is a function of the
residuals of a regression, in JAX and in CVXPY.
"""

import argparse

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from scores.kinked import clarabel

import bssm_jax as bssm

SIGNS = np.where(np.arange(60) % 3, 1.0, -1.0)
LABELS = np.arange(20) % 3
LEVELS = np.array([0.1, 0.5, 0.9])


def at_a_tip(loss, peer):
    """A loss of the first four residuals, weighted so that its tip is where the minimum lies."""
    return (
        lambda r: jnp.sum(r**2) / 200 + 9 * loss(r[:4]),
        lambda r: cp.sum_squares(r) / 200 + 9 * peer(r[:4]),
    )


def pinball(r, level=0.8):
    return cp.sum(cp.maximum(level * r, (level - 1) * r))


def two_lengths(r):
    return cp.norm(r[:2]) + cp.norm(r[2:])


def outside(r):
    return cp.sum(cp.pos(cp.abs(r) - 0.5))


PLANNED = {
    "a comparison as a factor": (lambda r: jnp.sum(r * (0.8 - (r < 0))), pinball),
    "a hinge by where": (
        lambda r: jnp.sum(jnp.where(r < 1, 1 - r, 0) + jnp.where(r > -1, 1 + r, 0)),
        lambda r: cp.sum(cp.pos(1 - r) + cp.pos(1 + r)),
    ),
    "argmax": (lambda r: jnp.abs(r)[jnp.argmax(jnp.abs(r))], cp.norm_inf),
    "map": (lambda r: lax.map(jnp.abs, r).sum(), cp.norm1),
    "scan": (lambda r: lax.scan(lambda s, v: (s + jnp.abs(v), None), 0 * r[0], r)[0], cp.norm1),
    "cond": (
        lambda r: jax.vmap(lambda v: lax.cond(v > 0, lambda: v, lambda: -v))(r).sum(),
        cp.norm1,
    ),
    "a drawdown": (lambda r: jnp.max(lax.cummax(r) - r), lambda r: cp.max(cp.cummax(r) - r)),
    "a sort with weights": (
        lambda r: jnp.sort(jnp.abs(r))[::-1][:3] @ jnp.array([3.0, 2, 1]),
        lambda r: sum(cp.sum_largest(cp.abs(r), k) for k in (1, 2, 3)),
    ),
    "std": at_a_tip(jnp.std, cp.std),
    "a tree's norm": at_a_tip(lambda r: optax.tree.norm([r[:2], r[2:]]), cp.norm),
    "einsum": at_a_tip(
        lambda r: jnp.sqrt(jnp.einsum("ij,ij->i", r.reshape(2, 2), r.reshape(2, 2))).sum(),
        two_lengths,
    ),
}
"""The spellings for which the rules were written."""


def masked_norm(r):
    is_zero = jnp.allclose(r, 0.0)
    return jnp.where(is_zero, 0.0, jnp.linalg.norm(jnp.where(is_zero, jnp.ones_like(r), r)))


def masked_rows(r):
    rows = r.reshape(2, 2)
    is_zero = jnp.all(rows == 0, -1, keepdims=True)
    lengths = jnp.linalg.norm(jnp.where(is_zero, 1.0, rows), axis=-1)
    return jnp.where(is_zero.squeeze(), 0.0, lengths).sum()


def masked_root(r):
    s = jnp.sum(r * r)
    return jnp.where(s > 0, jnp.sqrt(jnp.where(s > 0, s, 1.0)), 0.0)


def shrunk(r):
    excess = jnp.abs(r) - 0.5
    return jnp.where(excess < 0, 0, jnp.sign(r) * excess)


@jax.custom_jvp
def norm_with_a_rule(r):
    return jnp.sqrt(jnp.sum(r * r))


@norm_with_a_rule.defjvp
def _(primals, tangents):
    length = norm_with_a_rule(*primals)
    slope = jnp.vdot(*primals, *tangents) / jnp.where(length == 0, 1.0, length)
    return length, jnp.where(length == 0, 0.0, slope)


def multiclass(r, margin):
    scores, chosen = cp.reshape(r, (20, 3), order="C"), np.eye(3)[LABELS]
    return cp.sum(cp.max(scores + margin * (1 - chosen), 1)) - cp.sum(cp.multiply(scores, chosen))


def triplets(r):
    anchors = r[:4].reshape(2, 2)
    return optax.losses.triplet_margin_loss(anchors, 0 * anchors, anchors, eps=1e-14).sum()


COLLECTED = {
    "optax's hinge": (
        lambda r: optax.losses.hinge_loss(r, SIGNS).sum(),
        lambda r: cp.sum(cp.pos(1 - cp.multiply(r, SIGNS))),
    ),
    "optax's multiclass hinge": (
        lambda r: optax.losses.multiclass_hinge_loss(r.reshape(20, 3), LABELS).sum(),
        lambda r: multiclass(r, 1),
    ),
    "optax's multiclass perceptron": (
        lambda r: optax.losses.multiclass_perceptron_loss(r.reshape(20, 3), LABELS).sum(),
        lambda r: multiclass(r, 0),
    ),
    "optax's triplet loss": at_a_tip(triplets, lambda r: two_lengths(r) + 2),
    "optax's safe norm": at_a_tip(lambda r: optax.safe_norm(r, 0.0), cp.norm),
    "optax's safe root mean square": at_a_tip(
        lambda r: optax.safe_root_mean_squares(r, 0.0), lambda r: cp.norm(r) / 2
    ),
    "optax's ∞-norm of a tree": (
        lambda r: optax.tree.norm([r[:20], r[20:40], r[40:]], ord="inf"),
        cp.norm_inf,
    ),
    "optax's distance from a box": (
        lambda r: jnp.abs(r - optax.projections.projection_box(r, -0.5, 0.5)).sum(),
        outside,
    ),
    "JAX's ptp": (jnp.ptp, cp.ptp),
    "JAX's Laplace density": (
        lambda r: -jax.scipy.stats.laplace.logpdf(r, scale=0.5).sum(),
        lambda r: 2 * cp.norm1(r),
    ),
    "JAX's matrix 1-norm": (
        lambda r: jnp.linalg.norm(r.reshape(6, 10), 1),
        lambda r: cp.max(cp.sum(cp.abs(cp.reshape(r, (6, 10), order="C")), 0)),
    ),
    "Flax's PReLU": (
        lambda r: jnp.where(r >= 0, r, jnp.asarray(np.full(60, -0.25), r.dtype) * r).sum(),
        lambda r: cp.sum(cp.maximum(r, -0.25 * r)),
    ),
    "a pinball loss at three levels": (
        lambda r: jnp.maximum(LEVELS[None] * r[:, None], (LEVELS[None] - 1) * r[:, None]).sum(),
        lambda r: sum(pinball(r, level) for level in LEVELS),
    ),
    "a pinball loss with a detached mask": (
        lambda r: jnp.sum(lax.stop_gradient((-r >= 0).astype(r.dtype) - 0.8) * -r),
        pinball,
    ),
    "a pinball loss with a detached residual": (
        lambda r: jnp.sum((0.8 - (lax.stop_gradient(r) <= 0).astype(r.dtype)) * r),
        pinball,
    ),
    "a norm with a clipped square": at_a_tip(
        lambda r: jnp.sqrt((r * r).sum(-1).clip(1e-7)), lambda r: cp.maximum(cp.norm(r), 1e-7**0.5)
    ),
    "a norm masked by allclose": at_a_tip(masked_norm, cp.norm),
    "norms masked by all": at_a_tip(masked_rows, two_lengths),
    "a root masked twice": at_a_tip(masked_root, cp.norm),
    "a norm with a custom rule": at_a_tip(norm_with_a_rule, cp.norm),
    "a soft threshold by where": (lambda r: jnp.abs(shrunk(r)).sum(), outside),
    "a soft threshold by sign": (
        lambda r: jnp.abs(jnp.sign(r) * jnp.maximum(0, jnp.abs(r) - 0.5)).sum(),
        outside,
    ),
    "the mean of the worst drawdowns": (
        lambda r: jnp.sort(jnp.maximum.accumulate(r) - r)[-6:].mean(),
        lambda r: cp.sum_largest(cp.cummax(r) - r, 6) / 6,
    ),
    "SLOPE": (
        lambda r: jnp.sum(jnp.sort(jnp.abs(r)) * np.linspace(2, 1, 60)[::-1]),
        lambda r: cp.dotsort(cp.abs(r), np.linspace(2, 1, 60)),
    ),
}
"""Functions of optax and JAX, and idioms of public code."""


def verdict(loss, peer, seed=0):
    """The result, its relative error, and whether its value is the loss as written."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(60, 8))
    y = A @ rng.normal(size=8) + rng.standard_t(3, 60)
    result = bssm.minimize(lambda x: loss(y - A @ x), None, np.zeros(8))
    error = abs(float(result.fun) / clarabel(8, lambda x: peer(y - A @ x)) - 1)
    written = jax.jit(loss)(y - A @ np.asarray(result.x, float))
    return result, error, np.isclose(result.fun, written, rtol=1e-4)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the losses whose names hold one")
    parser.add_argument("--precision", type=int, nargs="+", default=[32, 64])
    options = parser.parse_args()
    for name, pair in (PLANNED | COLLECTED).items():
        for bits in options.precision if any(w in name for w in options.words or [""]) else ():
            with jax.enable_x64(bits == 64):
                result, error, is_as_written = verdict(*pair)
            status = bssm.Status(int(result.status)).name + ("" if is_as_written else ", misread")
            print(f"{name:40} float{bits} {status:10} {error:.0e} {result.nfev:6}", flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    main()
