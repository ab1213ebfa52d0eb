"""The families. Each draws a model of fixed shapes in which x, φ and the rows are of size 1."""

import numpy as np

from generated.model import curved, entries, model, term

INF = np.inf
FAMILIES = {}


def family(draw):
    FAMILIES[draw.__name__] = draw
    return draw


def _regression(rng, m, n, nonzero=None):
    A, truth = rng.normal(size=(m, n)), rng.normal(size=n)
    if nonzero:
        truth = (truth + np.sign(truth)) * (rng.permutation(n) < nonzero)
    return A, A @ truth + 0.5 * rng.laplace(size=m)


def _margins(rng, m, n):
    A, y = _regression(rng, m, n)
    return A * np.sign(y + rng.normal(size=m))[:, None]


def _flows(rng, sources, sinks):
    """The balances of a transport plan. One of them is redundant."""
    plan = rng.uniform(0.05, 0.5, sources * sinks)
    E = np.r_[np.kron(np.eye(sources), np.ones(sinks)), np.kron(np.ones(sources), np.eye(sinks))]
    return E, E @ plan


# These families are convex.


@family
def bounded_least_squares(rng, m=30, n=12):
    fit = term("squares", *_regression(rng, m, n), 1 / m)
    return model(n, fit, bounds=(0, rng.uniform(0.5, 2, n)))


@family
def lasso(rng, m=20, n=30):
    fit = term("squares", *_regression(rng, m, n, 4), 0.5 / m)
    return model(n, fit, entries("abs", n, weight=rng.uniform(0.05, 0.5)))


@family
def group_lasso(rng, m=30, n=18):
    fit = term("squares", *_regression(rng, m, n, 4), 0.5 / m)
    return model(n, fit, entries("length", n, weight=rng.uniform(0.1, 1), width=3))


@family
def least_deviations(rng, m=40, n=5):
    return model(n, term("abs", *_regression(rng, m, n), 2 / m))


@family
def quantile_regression(rng, m=30, n=6):
    fit = term("pinball", *_regression(rng, m, n), 4 / m)
    return model(n, fit, bounds=(-rng.integers(0, 3, n), 2))


@family
def minimax_polynomial(rng, m=40, n=7):
    """The basis lies anywhere between Chebyshev's and the badly conditioned powers on [0, 1]."""
    t, low = np.linspace(0, 1, m), rng.uniform(-1, 0)
    basis = np.polynomial.chebyshev.chebvander if rng.random() < 0.5 else _powers
    A, y = basis(low + (1 - low) * t, n - 1), np.abs(t - rng.uniform(0.2, 0.8))
    return model(n, term("max_abs", A[None], y[None], 30))


def _powers(t, degree):
    return t[:, None] ** np.arange(degree + 1)


@family
def support_vectors(rng, m=30, n=8):
    loss = term("hinge", -_margins(rng, m, n), -1, 3 / m)
    return model(n, loss, entries("squares", n, weight=10 ** rng.uniform(-2, -0.5)))


@family
def sparse_logistic(rng, m=30, n=8):
    loss = term("logistic", -_margins(rng, m, n), 0, 3 / m)
    return model(n, loss, entries("abs", n, weight=rng.uniform(0.05, 0.3)), bounds=(-3, 3))


@family
def portfolio(rng, n=20):
    risk = term("squares", rng.normal(size=(5, n))), entries("squares", n, weight=rng.random(n))
    return model(n, *risk, cost=-rng.uniform(0, 2, n), simplex=True)


@family
def limit_on_shortfall(rng, m=30, n=10):
    losses = rng.normal(size=(1, m, n)) * rng.uniform(0.3, 1.5, n)
    risk = term("top", losses)
    rows = curved(risk, limit=risk.value(np.full(n, 1 / n)) + rng.uniform(0.05, 0.5))
    return model(n, cost=-rng.uniform(0, 2, n), rows=[rows], simplex=True)


@family
def limit_on_leverage(rng, n=100):
    factors = term("squares", rng.normal(size=(5, n)), weight=0.1)
    own = entries("squares", n, weight=rng.uniform(0.05, 0.5, n))
    rows = curved(entries("abs", n, width=n), limit=rng.uniform(1.5, 3))
    budget = np.ones((1, n)), 1
    return model(n, factors, own, cost=rng.normal(size=n) / 2, equal=budget, rows=[rows])


@family
def fit_within_a_limit(rng, m=30, n=8):
    A, y = _regression(rng, m, n)
    worst = term("max_abs", A[None], y[None])
    limit = rng.uniform(1, 1.5) * worst.value(np.linalg.lstsq(A, y)[0])
    return model(n, entries("abs", n), rows=[curved(worst, limit=limit)])


@family
def transport(rng):
    return model(20, cost=rng.uniform(0.1, 1, 20), equal=_flows(rng, 4, 5), bounds=(0, INF))


@family
def linear_program(rng, m=30, n=10):
    G = rng.normal(size=(m, n))
    below = G, G @ rng.uniform(0, 0.5, n) + rng.uniform(0.3, 1, m)
    return model(n, cost=rng.normal(size=n), below=below, bounds=(-rng.integers(0, 3, n), 3))


@family
def cone(rng, n=5):
    """The tip of the cone is at 0, and a row cuts it off."""
    unit, normal = np.eye(n), rng.normal(size=n - 1)
    rows = curved(term("length", unit[None, :-1]), term("linear", -unit[-1:]))
    below = np.r_[normal / np.linalg.norm(normal), 0][None], -rng.uniform(0.2, 1)
    bounds, cost = (-INF, np.r_[np.full(n - 1, INF), 2]), np.r_[rng.normal(size=n - 1), 0]
    return model(n, cost=cost, below=below, rows=[rows], bounds=bounds)


@family
def least_fuel(rng, steps=30):
    """A mass is brought to rest at 0. The variables are its positions, speeds and pushes."""
    n, dt = 3 * steps - 1, 5 / steps
    place, speed, push = np.split(np.eye(n), [steps, 2 * steps])
    laws = np.diff(place, axis=0) - dt * speed[:-1], np.diff(speed, axis=0) - dt * push
    E = np.vstack([place[0], speed[0], *laws, place[-1], speed[-1]])
    f = np.r_[rng.uniform(1, 3), rng.uniform(-0.5, 0.5), np.zeros(2 * steps)]
    most = np.r_[np.full(2 * steps, INF), np.ones(steps - 1)]
    fuel = entries("abs", n, weight=dt * np.isfinite(most))
    return model(n, fuel, equal=(E, f), bounds=(-most, most))


@family
def total_variation(rng, n=100):
    signal = np.repeat(rng.normal(size=5), n // 5) + 0.3 * rng.normal(size=n)
    jumps = term("abs", np.diff(np.eye(n), axis=0), weight=rng.uniform(0.05, 0.3))
    return model(n, entries("squares", n, signal, 0.1), jumps)


@family
def matrix_completion(rng, n=15):
    return model(n, _observed(rng, n), entries("nuclear", n, weight=rng.uniform(0.3, 1.5), width=n))


def _observed(rng, n):
    truth = np.outer(rng.normal(size=3), rng.normal(size=n // 3)).ravel()
    return entries("squares", n, truth + 0.3 * rng.normal(size=n), rng.uniform(0.1, 1, n))


@family
def largest_eigenvalues(rng, n=8):
    largest = term("eigenvalue", rng.normal(size=(2, 9, n)), rng.normal(size=(2, 9)))
    return model(n, largest, entries("abs", n, weight=0.1), bounds=(-2, 2))


def _matrix_inequalities(rng, n):
    return curved(term("eigenvalue", rng.normal(size=(3, 9, n))), limit=rng.uniform(0.5, 2, 3))


@family
def semidefinite_program(rng, n=8):
    return model(n, cost=rng.normal(size=n), rows=[_matrix_inequalities(rng, n)], bounds=(-2, 2))


# These families are not convex. Each is bounded below on its set.


@family
def concave_transport(rng):
    costs = entries("minus_root", 20, weight=rng.uniform(0.1, 1, 20), sign=-1)
    return model(20, costs, equal=_flows(rng, 4, 5), bounds=(0, INF))


@family
def robust_log_penalty(rng, m=20, n=6):
    fit, weight = term("abs", *_regression(rng, m, n, 3), 2 / m), rng.uniform(0.1, 0.5)
    concave = entries("abs_less_log", n, weight=weight, sign=-1)
    return model(n, fit, entries("abs", n, weight=weight), concave)


@family
def trimmed_lasso(rng, m=30, n=15):
    """The largest entries are free. The signal has more than those, so h is smooth at a minimum."""
    fit, weight = term("squares", *_regression(rng, m, n, 5), 0.5 / m), rng.uniform(0.05, 0.3)
    free = entries("top_abs", n, weight=weight, sign=-1, width=n)
    return model(n, fit, entries("abs", n, weight=weight), free)


@family
def indefinite_quadratic(rng, m=6, n=12):
    up, down = (term("squares", rng.normal(size=(6, n)), 0, 1 / n, sign) for sign in (1, -1))
    G = rng.normal(size=(m, n))
    below = G, G @ rng.uniform(0, 0.5, n) + rng.uniform(0.3, 1, m)
    return model(n, up, down, cost=rng.normal(size=n) / 2, below=below, bounds=(0, 1))


@family
def localization(rng, m=8, n=3):
    """Σ (‖x − aᵢ‖ − dᵢ)², less its constant."""
    anchors, units = rng.normal(size=(m, n)), np.tile(np.eye(n), (m, 1, 1))
    ranges = np.linalg.norm(anchors - rng.normal(size=n), axis=1) * rng.uniform(0.8, 1.2, m)
    concave = term("length", units, anchors, 2 * ranges / m, -1)
    return model(n, term("squares", units, anchors, 1 / m), concave)


@family
def fit_on_spheres(rng, m=20, n=12):
    spheres = curved(entries("squares", n, width=3), limit=1, equal=True)
    return model(n, term("squares", *_regression(rng, m, n), 1 / m), rows=[spheres])


@family
def outside_balls(rng, m=6, n=5):
    units, target = np.tile(np.eye(n), (m, 1, 1)), rng.normal(size=n) / 2
    centres = target + rng.normal(size=(m, n)) / 2
    rows = curved(term("length", units, centres, sign=-1), limit=-rng.uniform(0.8, 1.5, m))
    return model(n, entries("abs", n, target), rows=[rows], bounds=(-4, 4))


@family
def way_past_discs(rng, legs=10):
    """The last variable is the length, and each leg is at most its share of that."""
    n = 2 * legs - 1
    points, length = np.eye(n)[:-1].reshape(-1, 2, n), np.eye(n)[-1]
    ends = np.zeros((legs, 2))
    ends[-1, 0] = -rng.uniform(2.8, 3.5)
    steps = term("squares", np.diff(points, axis=0, prepend=0, append=0), ends, legs)
    short = curved(steps, term("squares", np.tile(length / legs, (legs, 1)), 0, legs, -1))
    discs = np.repeat(np.c_[[1, 2], rng.uniform(-0.2, 0.2, 2)], legs - 1, 0)
    clear = curved(term("squares", np.r_[points, points], discs, 4, -1), limit=-0.5)
    return model(n, cost=length, rows=[short, clear], bounds=(np.where(length, 0, -INF), INF))


@family
def phase_equations(rng, m=24, n=4):
    """There are more equations than unknowns, φ is constant, and a solution is planted."""
    measured = term("squares", rng.normal(size=(m, n)) / 2)
    return model(n, rows=[curved(measured, limit=measured.value(rng.normal(size=n)), equal=True)])


@family
def truncated_nuclear_norm(rng, n=15):
    weight = rng.uniform(0.3, 1.5)
    norms = entries("nuclear", n, 0, weight, 1, n), entries("spectral", n, 0, weight, -1, n)
    return model(n, _observed(rng, n), *norms)


@family
def concave_cost_on_a_spectrahedron(rng, n=6):
    far = term("squares", rng.normal(size=(3, n)), rng.normal(size=3), 0.3, -1)
    return model(n, far, rows=[_matrix_inequalities(rng, n)], bounds=(-2, 2))
