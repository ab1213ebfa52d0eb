"""Kinks in g by the default call: beside scikit-learn, and at scale."""

import jax.numpy as jnp
import numpy as np
from common import header, in_new_process, peak_gib, row, setup, timed
from scores.kinked import image_loss, linear_data, noisy_image
from sklearn.linear_model import QuantileRegressor

import bssm_jax as bssm

LEVEL = 0.9


def pinball(x, A, b):
    r = b - A @ x
    return jnp.mean(jnp.maximum(LEVEL * r, (LEVEL - 1) * r))


def quantile():
    columns = "our value / its", "evaluations", "seconds", "its time / ours"
    header("Quantile regression, 10,000 × 30, beside `QuantileRegressor`", *columns)
    A, b = map(jnp.asarray, linear_data(10_000, 30))
    ours = timed(lambda: bssm.minimize(pinball, None, np.zeros(30), (A, b)))
    peer = QuantileRegressor(quantile=LEVEL, alpha=0, fit_intercept=False)
    theirs = timed(lambda: peer.fit(A, b).coef_, 1)
    quotient = float(ours.value.fun / pinball(theirs.value, A, b))
    row(f"{quotient:.9f}", ours.value.nfev, ours.warm, theirs.warm / ours.warm)


def one(kind, size):
    if kind == "quantile":
        g, start, args = pinball, np.zeros(30), tuple(map(jnp.asarray, linear_data(size, 30)))
    else:
        g, start, args = image_loss, noisy_image(size), (jnp.asarray(noisy_image(size)),)
    ours = timed(lambda: bssm.minimize(g, None, start, args), 1)
    result, terms = ours.value, size if kind == "quantile" else size**2
    each = 1e9 * ours.warm / int(result.nfev) / terms
    row(kind, terms, bool(result.success), result.nfev, ours.warm, each, peak_gib())


def scale():
    columns = "problem", "kinks", "success", "evaluations", "seconds"
    header("At scale", *columns, "ns an evaluation and kink", "peak GiB")
    for kind, size in ("quantile", 10_000), ("quantile", 100_000), ("image", 64), ("image", 256):
        in_new_process("kinks", f"one({kind!r}, {size})")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (quantile, scale)}
    for part in setup(__doc__, parts):
        parts[part]()
