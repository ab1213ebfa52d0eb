"""MCP regression beside skglm. Each time includes the checks and the preparation of the data."""

import numpy as np
from common import geometric_mean, header, row, setup, timed

import bssm_jax as bssm

SIZES = (200, 500, 0.5, 20), (500, 1000, 0.6, 100), (500, 2000, 0.7, 80), (1000, 5000, 0.6, 200)


def correlated(m, n, correlation, nonzeros, seed=0):
    """Columns that follow one another as an autoregression, and a signal five times the noise."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(m, n))
    for j in range(1, n):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    signal = X[:, rng.choice(n, nonzeros, replace=False)] @ rng.normal(size=nonzeros)
    return X, signal + signal.std() / 5 * rng.normal(size=m)


def objective(X, y, alpha, coef, intercept, gamma=3):
    size = np.minimum(np.abs(np.asarray(coef, float)), gamma * alpha)
    residual = y - X @ np.asarray(coef, float) - float(intercept)
    return np.mean(residual**2) / 2 + np.sum(alpha * size - size**2 / (2 * gamma))


def compare(X, y, alpha):
    from skglm import MCPRegression

    ours = timed(lambda: bssm.problems.sparse_regression(X, y, alpha).minimize(), 3)
    theirs = timed(lambda: MCPRegression(alpha, gamma=3, tol=1e-6).fit(X, y), 3)
    peer = objective(X, y, alpha, theirs.value.coef_, theirs.value.intercept_)
    assert ours.value.success
    return objective(X, y, alpha, *ours.value.x) / peer, ours, theirs


if __name__ == "__main__":
    setup(__doc__)
    columns = "size", "α / α_max", "value / skglm's", "ms", "skglm / ours"
    header("MCP, γ = 3", *columns, "first call, s", "skglm's, s")
    speeds = []
    for size in SIZES:
        X, y = correlated(*size)
        for share in 0.1, 0.01:
            alpha = share * np.abs(X.T @ (y - y.mean())).max() / len(y)
            value, ours, theirs = compare(X, y, alpha)
            speeds.append(theirs.warm / ours.warm)
            firsts = ours.compile + ours.warm, theirs.compile + theirs.warm
            row(
                "{} × {}".format(*size), share, f"{value:.4f}", 1e3 * ours.warm, speeds[-1], *firsts
            )
    print(f"\nThe geometric mean of the speeds is {geometric_mean(speeds):.2f}.")
