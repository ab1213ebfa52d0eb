"""The CVXPY front end, beside dccp and beside CVXPY's own `nlp=True`."""

import itertools
import time
import warnings

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from common import geometric_mean, header, in_new_process, row, setup

import bssm_jax as bssm
import bssm_jax.cvxpy

# These are our own instances of the nine kinds of problem in Shen, Diamond, Gu and Boyd (2016).


def circles(rng, n=10):
    radii, centres = np.linspace(1, 3, n), sampled((n, 2), -8, 8)
    pairs = itertools.combinations(range(n), 2)
    rows = [cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j] for i, j in pairs]
    return cp.Problem(cp.Minimize(cp.max(cp.max(cp.abs(centres), axis=1) + radii)), rows)


def signs(rng, n=50):
    A, x = rng.normal(size=(n, n)), sampled(n, -1, 1)
    y = A @ rng.choice([-1, 1], n) + 3 * rng.normal(size=n)
    return cp.Problem(cp.Minimize(cp.norm(A @ x - y)), [cp.square(x) == 1])


def path(rng, n=30):
    points, length = sampled((n + 1, 2), 0, 10), sampled((), 14, 30)
    rows = [points[0] == 0, points[n] == 10]
    rows += [cp.norm(points[i + 1] - points[i]) <= length / n for i in range(n)]
    for centre, radius in ((3, 3.5), 1.2), ((6.5, 6), 1.5), ((8, 8.6), 0.6):
        rows += [cp.norm(points[i] - np.array(centre)) >= radius for i in range(1, n)]
    return cp.Problem(cp.Minimize(length), rows)


def collision(rng, steps=20):
    pushes, paths, rows = [sampled((steps, 2), -0.5, 0.5) for _ in range(2)], [], []
    for push, start in zip(pushes, np.array([[-3.0, 0.1], [3, 0]]), strict=True):
        velocity = 0.5 * cp.cumsum(push, axis=0)
        paths.append(start[None] + 0.5 * cp.cumsum(velocity, axis=0))
        rows += [paths[-1][-1] == -start, velocity[-1] == 0, cp.abs(push) <= 0.5]
    rows.append(cp.norm(paths[0] - paths[1], axis=1) >= 1)
    return cp.Problem(cp.Minimize(sum(cp.sum(cp.abs(push)) for push in pushes)), rows)


def recovery(rng, m=30, n=60):
    A, x = rng.normal(size=(m, n)), sampled(n, 0, 2, nonneg=True)
    truth = rng.uniform(1, 3, n) * (rng.permutation(n) < 12)
    return cp.Problem(cp.Minimize(cp.sum(cp.sqrt(x))), [A @ x == A @ truth])


def phases(rng, m=48, n=8):
    A, x = rng.normal(size=(m, n)) + 1j * rng.normal(size=(m, n)), sampled(2 * n, -1, 1)
    y = np.abs(A @ (rng.normal(size=n) + 1j * rng.normal(size=n)))
    parts = cp.vstack([np.c_[A.real, -A.imag] @ x, np.c_[A.imag, A.real] @ x])
    error = sampled((), 0, 5)
    sizes = cp.norm(parts, axis=0)
    return cp.Problem(cp.Minimize(error), [sizes <= y + error, sizes >= y - error])


def lowpass(rng, taps=10, n=60):
    angles = np.outer(np.linspace(0, np.pi, n), np.arange(taps))
    h, ripple = sampled(taps, -0.5, 0.5), sampled((), 0, 1)
    gain = cp.norm(cp.vstack([np.cos(angles) @ h, np.sin(angles) @ h]), axis=0)
    rows = [gain[:12] >= 0.9, gain[:24] <= 1.1, gain[24:] <= ripple]
    return cp.Problem(cp.Minimize(ripple), rows)


def sparse_vector(rng, n=30):
    A, x = rng.normal(size=(n, n)), sampled(n, -0.3, 0.3)
    return cp.Problem(cp.Minimize(cp.norm(A @ x)), [cp.norm(x) == 1, cp.norm1(x) <= 2])


def covariance(rng, n=5, m=12):
    data = rng.normal(size=(n, n)) @ rng.normal(size=(n, m))
    S, t = cp.Variable((n, n), PSD=True), cp.Variable()
    rows = [cp.matrix_frac(data, S) / m <= t, S[0, 1:3] == 0, S[1, 2:] >= 0]
    return cp.Problem(cp.Minimize(cp.log_det(S) + t), rows)


# These follow the rules of DNLP.


def factorisation(rng, m=15, k=2):
    M = rng.random((m, k)) @ rng.random((k, m)) + 0.05 * rng.random((m, m))
    W, H = sampled((m, k), 0, 1, nonneg=True), sampled((k, m), 0, 1, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(W @ H - M)))


def charges(rng, n=12):
    x, (i, j) = sampled((n, 3), -1, 1), np.triu_indices(n, 1)
    # The potential is Gaussian, since on Coulomb's the peer can loop for ever at a NaN.
    energy = cp.sum(cp.exp(-cp.sum(cp.square(x[i] - x[j]), axis=1)))
    return cp.Problem(cp.Minimize(energy), [cp.sum(cp.square(x), axis=1) == 1])


def packing(rng, n=10):
    x, radius, (i, j) = sampled((n, 2), 0, 1), sampled((), 0, 0.2), np.triu_indices(n, 1)
    apart = cp.sum(cp.square(x[i] - x[j]), axis=1) >= 4 * cp.square(radius)
    return cp.Problem(cp.Maximize(radius), [apart, x >= radius, x <= 1 - radius])


def box_quadratic(rng, n=30):
    Q, x = rng.normal(size=(n, n)), sampled(n, 0, 1, bounds=[0, 1])
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(x, Q @ x)) + rng.normal(size=n) @ x))


def network(rng, m=40, width=3):
    t, weights = np.linspace(-2, 2, m), sampled((3, width), -2, 2, bounds=[-5, 5])
    hidden = cp.nlp.tanh(np.c_[t, np.ones(m)] @ weights[:2])
    return cp.Problem(cp.Minimize(cp.sum_squares(hidden @ weights[2] - np.sin(3 * t))))


def intensities(rng, m=40, n=10):
    A, x = rng.normal(size=(m, n)), sampled(n, -1, 1)
    y = (A @ rng.normal(size=n)) ** 2 + rng.normal(size=m)
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.square(A @ x) - y)))


def sampled(shape, low, high, **attributes):
    variable = cp.Variable(shape, **attributes)
    variable.sample_bounds = low, high
    return variable


def timed_solve(problem, **options):
    """The value as one to be minimised, or NaN after a failure, and the seconds."""
    for variable in problem.variables():
        variable.value = None
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(**options)
            solved = problem.status == cp.OPTIMAL
        except Exception as error:
            print(f"    {options}: {type(error).__name__}: {str(error)[:100]}")
            solved = False
    seconds, sign = time.perf_counter() - began, 1 if problem.objective.NAME == "minimize" else -1
    return sign * float(problem.objective.value) if solved else np.nan, seconds


def beside(title, models, ours, theirs):
    columns = "model", "our value", "its value", "our first call", "our next", "its seconds"
    header(title, *columns, "its / our next")
    ratios = []
    for model in models:
        problem = model(np.random.default_rng(0))
        first, (value, seconds) = timed_solve(problem, **ours)[1], timed_solve(problem, **ours)
        other, its = timed_solve(model(np.random.default_rng(0)), **theirs)
        ratios += [] if np.isnan(other) else [its / seconds]
        row(model.__name__, f"{value:.6g}", f"{other:.6g}", first, seconds, its, its / seconds)
    print(f"\nThe geometric mean is {geometric_mean(ratios):.2g}, where the peer has succeeded.")


def dccp():
    import dccp  # noqa: F401

    models = circles, signs, path, collision, recovery, phases, lowpass, sparse_vector, covariance
    beside("Default calls, beside dccp", models, {"method": "bssm"}, {"method": "dccp", "seed": 0})


def nlp():
    models = factorisation, charges, packing, box_quadratic, network, intensities
    theirs = {"nlp": True, "best_of": 64, "solver": "UNO"}
    beside("64 starts, beside Uno", models, {"method": "bssm", "starts": 64}, theirs)


def first_circles(in_cvxpy, n=30):
    i, j = np.triu_indices(n, 1)
    began = time.perf_counter()
    if in_cvxpy:
        c, r = sampled((n, 2), 0, 1), sampled((), 0, 0.1)
        rows = [cp.norm(c[a] - c[b]) >= 2 * r for a, b in zip(i, j, strict=True)]
        best = cp.Problem(cp.Maximize(r), [*rows, c >= r, c <= 1 - r]).solve(method="bssm")
    else:

        def slacks(x):
            c, r = x[:-1].reshape(n, 2), x[-1]
            apart = jnp.linalg.norm(c[i] - c[j], axis=1) - 2 * r
            return jnp.concatenate([apart, x[:-1] - r, 1 - r - x[:-1]])

        starts = np.random.default_rng(0).uniform(0, [1] * 2 * n + [0.1], (32, 2 * n + 1))
        rows = bssm.Nonlinear(slacks, lower=0)
        best = -bssm.multistart(lambda x: -x[-1], None, starts, constraints=rows).best.fun
    row("CVXPY" if in_cvxpy else "JAX", f"{best:.6f}", time.perf_counter() - began)


def loop():
    header("30 circles, with 435 constraints in a loop", "written in", "radius", "first call")
    for in_cvxpy in (True, False):
        in_new_process("modelling", f"first_circles({in_cvxpy})")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (dccp, nlp, loop)}
    for part in setup(__doc__, parts):
        parts[part]()
