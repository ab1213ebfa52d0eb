"""Convex problems with kinks, by the default call. Clarabel gives their least values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import bssm_jax as bssm
from scores.verdict import Verdict, by_precision


class Kinked(NamedTuple):
    g: Callable
    start: Any
    least: float
    constraints: Any = None
    h: Callable | None = None
    looser: float = 1  # times the usual tolerance

    def solve(self, **options):
        return bssm.minimize(self.g, self.h, self.start, constraints=self.constraints, **options)


def clarabel(shape, objective, constraints=lambda x: []):
    x = cp.Variable(shape)
    problem = cp.Problem(cp.Minimize(objective(x)), constraints(x))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def linear_data(m, n):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n))
    return A, A @ rng.normal(size=n) + rng.laplace(size=m)


def _fit(A, b, ours, theirs):
    least = clarabel(A.shape[1], lambda x: theirs(A @ x - b))
    return Kinked(lambda x: ours(A @ x - b), np.zeros(A.shape[1]), least)


def deviations():
    return _fit(*linear_data(300, 20), lambda r: jnp.sum(jnp.abs(r)), cp.norm1)


def minimax():
    return _fit(*linear_data(200, 10), lambda r: jnp.max(jnp.abs(r)), cp.norm_inf)


def quantile():
    def loss(module):
        return lambda r: module.sum(module.maximum(0.1 * r, -0.9 * r)) / 1000

    return _fit(*linear_data(1000, 10), loss(jnp), loss(cp))


def worst_squares():
    def ours(r):
        return jnp.mean(jax.lax.top_k(r**2, 20)[0])

    return _fit(*linear_data(200, 10), ours, lambda r: cp.sum_largest(cp.square(r), 20) / 20)


def calendar_years():
    t = np.arange(1990, 2021.0)
    data = np.c_[np.ones(31), t], 2 * (t - 2000) + 3 * np.sin(t)
    return _fit(*data, lambda r: jnp.sum(jnp.abs(r)), cp.norm1)._replace(looser=by_precision(10, 1))


def svm(standardised=True):
    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0) if standardised else X
    A = (2 * y[:, None] - 1) * np.c_[X, np.ones(len(X))]
    least = clarabel(31, lambda w: cp.sum(cp.pos(1 - A @ w)) + cp.sum_squares(w[:-1]) / 2)
    return Kinked(
        lambda w: jnp.sum(jax.nn.relu(1 - A @ w)) + w[:-1] @ w[:-1] / 2, np.zeros(31), least
    )


def raw_svm():
    return svm(standardised=False)._replace(looser=by_precision(10, 1))


def variation():
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(0, 2, 5), 20) + rng.normal(0, 0.5, 100)
    least = clarabel(100, lambda x: cp.sum_squares(x - y) / 2 + cp.tv(x))
    return Kinked(lambda x: jnp.sum((x - y) ** 2) / 2 + jnp.sum(jnp.abs(jnp.diff(x))), y, least)


def noisy_image(side):
    image = np.kron(np.random.default_rng(0).uniform(size=(4, 4)), np.ones((side // 4,) * 2))
    return image + np.random.default_rng(1).normal(0, 0.1, image.shape)


def image_loss(x, y):
    down, across = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
    return jnp.sum((x - y) ** 2) / 2 + 0.1 * jnp.sum(jnp.sqrt(down**2 + across**2))


def image(side=32):
    y = noisy_image(side)
    least = clarabel(y.shape, lambda x: cp.sum_squares(x - y) / 2 + 0.1 * cp.tv(x))
    return Kinked(lambda x: image_loss(x, y), y, least)


def weber():
    """The first site outweighs all the others, so it is the solution."""
    sites, weights = np.random.default_rng(0).normal(size=(9, 2)), np.r_[9.0, np.ones(8)]
    least = weights @ np.linalg.norm(sites - sites[0], axis=1)
    return Kinked(lambda x: weights @ jnp.linalg.norm(x - sites, axis=1), np.ones(2), least)


def portfolio(turnover=True, risk=True):
    rng = np.random.default_rng(0)
    spreads = np.linspace(0.01, 0.06, 8)
    returns = 0.3 * spreads + spreads * rng.normal(size=(200, 8))
    limits = [
        (lambda w: jnp.sum(jnp.abs(w - 1 / 8)), lambda w: cp.norm1(w - 1 / 8), 0.6),
        (
            lambda w: jnp.mean(jax.lax.top_k(-returns @ w, 10)[0]),
            lambda w: cp.sum_largest(-returns @ w, 10) / 10,
            0.02,
        ),
    ]
    limits = [limit for limit, wanted in zip(limits, (turnover, risk), strict=True) if wanted]

    def loss(w):
        return -returns.mean(0) @ w

    least = clarabel(8, loss, lambda w: [w >= 0, sum(w) == 1, *(f(w) <= c for _, f, c in limits)])
    constraints = [bssm.Simplex(), *(bssm.Nonlinear(f, upper=c) for f, _, c in limits)]
    return Kinked(loss, np.full(8, 1 / 8), least, constraints, looser=10)


def phase_retrieval():
    rng = np.random.default_rng(0)
    A, signal = rng.normal(size=(80, 10)), rng.normal(size=10)

    def residuals(x):
        return (A @ x) ** 2 - (A @ signal) ** 2

    def g(x):
        return 2 * jnp.sum(jnp.maximum(residuals(x), 0))

    return Kinked(g, signal + 0.1 * rng.normal(size=10), 0, h=lambda x: jnp.sum(residuals(x)))


def nearly_absolute():
    return Kinked(lambda x: jnp.sum(jnp.abs(x - 1) ** 1.05), np.array([3.0, -2]), 0)


PROBLEMS = {
    "deviations": deviations,
    "minimax": minimax,
    "quantile": quantile,
    "worst squares": worst_squares,
    "SVM": svm,
    "variation": variation,
    "image": image,
    "Weber": weber,
    "turnover": lambda: portfolio(risk=False),
    "CVaR": lambda: portfolio(turnover=False),
    "turnover and CVaR": portfolio,
    "phase retrieval": phase_retrieval,
    "nearly absolute": nearly_absolute,
    "calendar years": calendar_years,
    "raw SVM": raw_svm,
}


def judge(name, problem, **options):
    result = jax.device_get(problem.solve(**options))
    allowed = by_precision(1e-3, 1e-6) * problem.looser * (abs(problem.least) or 1)
    right = bool(result.success and abs(result.fun - problem.least) <= allowed)
    return Verdict(name, result, right, not right and result.status in (0, 4, 5))


def kinks():
    return (judge(name, make()) for name, make in PROBLEMS.items())
