"""MCP regression beside skglm, and the cost of new shapes.

Each time includes the checks and the preparation of the data.
"""

import time

import jax
import numpy as np
import scipy.sparse
from common import geometric_mean, header, in_new_process, row, setup, timed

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


def mcp():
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


def first_calls(name):
    X, y = correlated(507, 1000, 0.6, 100)
    thinned = scipy.sparse.csr_array(np.where(X > 1.5, X, 0))
    make = {
        "sparse_regression": lambda m: bssm.problems.sparse_regression(X[:m], y[:m], 0.1),
        "sparse_regression, sparse X": lambda m: bssm.problems.sparse_regression(
            thinned[:m], y[:m], 0.1
        ),
        "clustering": lambda m: bssm.problems.clustering(X[:m, :10], 8),
        "clusterwise_regression": lambda m: bssm.problems.clusterwise_regression(
            X[:m, :3], y[:m], 2
        ),
    }[name]
    first, *later = (timed(lambda m=m: make(m).minimize(), 1).compile for m in (500, 501, 503, 507))
    row(name, first, sum(later), sum(later) / first)


def shapes():
    columns = "500 rows, s", "then 501, 503 and 507, s", "later / first"
    header("Compile time; a process for each problem", "problem", *columns)
    regressions = "sparse_regression", "sparse_regression, sparse X"
    for name in (*regressions, "clustering", "clusterwise_regression"):
        in_new_process("regression", f"first_calls({name!r})")


def cold_search(library):
    from sklearn.model_selection import GridSearchCV

    X, y = correlated(*SIZES[-1])
    X = X.astype(jax.dtypes.canonicalize_dtype(float))
    alphas = np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 0.01, 20)
    start, cpu = time.perf_counter(), time.process_time()
    if library == "skglm":
        from skglm import MCPRegression as Model
    else:
        from bssm_jax.estimators import SparseRegressor as Model
    found = GridSearchCV(Model(gamma=3), {"alpha": alphas.astype(X.dtype)}, cv=5)
    found.fit(X, y.astype(X.dtype))
    seconds = time.perf_counter() - start, time.process_time() - cpu
    row(
        library, *seconds, f"{found.best_score_:.4f}", np.count_nonzero(found.best_estimator_.coef_)
    )


def search():
    title = "`GridSearchCV` of MCP over 20 alphas and 5 folds, 1,000 × 5,000, from a cold process"
    header(title, "library", "seconds", "CPU seconds", "best R²", "nonzeros")
    for library in ("bssm_jax", "skglm"):
        in_new_process("regression", f"cold_search({library!r})")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (mcp, shapes, search)}
    for part in setup(__doc__, parts):
        parts[part]()
