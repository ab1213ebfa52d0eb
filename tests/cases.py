"""Problems that several test files share, and the paper's algorithms in plain NumPy."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

QUARTIC_MINIMISER = brentq(lambda x: 4 * x**3 - 2 * x - 1, 0, 2, xtol=1e-15)

# Longitude and latitude of Brazil's 27 capitals, from kelvins/municipios-brasileiros, truncated to
# whole degrees and made negative, which is what reproduces the paper's figure.
CAPITALS = -np.array([
    (37, 10), (48, 1), (43, 19), (60, 2), (47, 15), (54, 20), (56, 15), (49, 25), (48, 27),
    (38, 3), (49, 16), (34, 7), (51, 0), (35, 9), (60, 3), (35, 5), (48, 10), (51, 30),
    (63, 8), (34, 8), (67, 9), (43, 22), (38, 12), (44, 2), (46, 23), (42, 5), (40, 20),
], float)  # fmt: skip


def quartic_g(x):
    return jnp.sum(x**4)


def quartic_h(x):
    return jnp.sum(x**2 + x)


def quadratic(x, Q, q):
    return x @ Q @ x / 2 + q @ x


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def convex_matrix(rng, n, condition):
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return basis * np.geomspace(1, condition, n) @ basis.T


def solve_qp(Q, q, A, lower, upper):
    """DAQP's minimiser of a convex quadratic over lower ≤ A x ≤ upper."""
    sense = np.where(lower == upper, 5, 0).astype(np.int32)
    arrays = (np.array(a, float, order="C") for a in (Q, q, A, upper, lower))
    x, _, flag, _ = daqp.solve(*arrays, sense, primal_tol=1e-12)
    assert flag == 1
    return x


def paper_iterates(phi, gradient, x, beta, steps, A=None, b=None, H=None):
    """Algorithm 1, or Algorithm 2 on A x ≤ b, with the paper's λ_max, ζ and ρ."""
    H = np.eye(len(x)) if H is None else H
    iterates = [x]
    for _ in range(steps):
        boost = 0.8
        if A is None:
            y = x - beta * np.linalg.solve(H, gradient(x))
        else:
            y = solve_qp(H / beta, gradient(x) - H @ x / beta, A, np.full(len(b), -1e30), b)
            at_x, at_y = b - A @ x < 1e-11, b - A @ y < 1e-11
            rates = np.abs(A @ (y - x))
            free = ~at_x & (rates > 0)
            cap = np.min((b - A @ y)[free] / rates[free], initial=boost)
            boost = 0 if (at_y & ~at_x).any() else cap
        d = y - x
        while phi(y + boost * d) > phi(y) - 1e-3 * boost**2 * d @ d:
            boost *= 0.1
        x = y + boost * d
        iterates.append(x)
    return np.array(iterates)


def jacobians(f):
    """Both modes from one solve, as a function of the point and of more arguments."""

    @jax.jit
    def both(at, *more):
        value, linear = jax.linearize(lambda at: f(at, *more), at)
        transposed = jax.vmap(jax.linear_transpose(linear, at))
        return jax.vmap(linear, out_axes=1)(jnp.eye(at.size)), *transposed(jnp.eye(value.size))

    return both
