"""Design problems, geometric programs, equalities and degenerate cases, with known optima."""

import jax.numpy as jnp
import numpy as np

from scores.programs import Program, verdicts

INF = np.inf


def _within(low, high, count=10):
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def _designed(fun, rows, low, high, least):
    """Rows that must not be positive, from starts throughout the bounds."""
    return Program(fun, rows, -INF, 0, _within(low, high), (np.array(low), np.array(high)), least)


def _spring_rows(x):
    d, D, N = x
    shear = (4 * D**2 - d * D) / (12566 * (D * d**3 - d**4)) + 1 / (5108 * d**2) - 1
    surge = 1 - 140.45 * d / (D**2 * N)
    return jnp.stack([1 - D**3 * N / (71785 * d**4), shear, surge, (D + d) / 1.5 - 1])


def _vessel_cost(x):
    shell, head, R, L = x
    plates = 0.6224 * shell * R * L + 1.7781 * head * R**2
    return plates + 3.1661 * shell**2 * L + 19.84 * shell**2 * R


def _vessel_rows(x):
    shell, head, R, L = x
    volume = np.pi * R**2 * (L + 4 * R / 3)
    return jnp.stack([0.0193 * R - shell, 0.00954 * R - head, 1296000 - volume])


def _truss_rows(x):
    a, b = x
    stiff = 2**0.5 * a**2 + 2 * a * b
    return 2 * jnp.stack([(2**0.5 * a + b) / stiff, b / stiff, 1 / (a + 2**0.5 * b)]) - 2


def _chain(x):
    """The heights and the squared lengths of 8 links that hang between (0, 0) and (6, 0)."""
    joints = jnp.concatenate([jnp.zeros((1, 2)), x.reshape(7, 2), jnp.array([[6.0, 0]])])
    return joints[:, 1].sum(), jnp.sum(jnp.diff(joints, axis=0) ** 2, axis=1)


_LOADS = np.array([61.0, 37, 19, 7, 1])
_FACES = np.arange(1.0, 7)
_SYMMETRIC = np.diag(np.arange(1.0, 7)) + 0.3
_ARC = np.c_[np.linspace(0, 6, 9), -np.sin(np.linspace(0, np.pi, 9))][1:-1].ravel()

PROGRAMS = {
    # The three design optima are the best published values.
    "spring": _designed(
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
        _spring_rows,
        [0.05, 0.25, 2],
        [0.2, 1.3, 15],
        0.01266524,
    ),
    "pressure vessel": _designed(
        _vessel_cost, _vessel_rows, [0.1, 0.1, 10, 10], [6, 6, 200, 200], 5885.3328
    ),
    "three-bar truss": _designed(
        lambda x: 100 * (8**0.5 * x[0] + x[1]), _truss_rows, [1e-3, 1e-3], [1, 1], 263.895844
    ),
    "cantilever": _designed(
        jnp.sum,
        lambda x: _LOADS @ x**-3 - 1,
        [0.01] * 5,
        [100] * 5,
        np.sum(_LOADS**0.25) ** (4 / 3),
    ),
    "largest box": Program(
        lambda x: -jnp.prod(x),
        lambda x: x @ jnp.roll(x, 1),
        -INF,
        12,
        _within([0.5] * 3, 9),
        (0, INF),
        -8,
    ),
    "Cobb-Douglas": Program(
        lambda x: -(x[0] ** 0.3) * x[1] ** 0.7,
        lambda x: 2e3 * x[0] + 0.05 * x[1],
        -INF,
        1e4,
        _within([0.1, 10], [4, 1e5]),
        (0, INF),
        -(1.5**0.3) * 1.4e5**0.7,
    ),
    "loaded die": Program(
        lambda p: p @ jnp.log(p),
        lambda p: jnp.stack([p.sum(), p @ _FACES]),
        np.array([1, 4.5]),
        np.array([1, 4.5]),
        _within([0.01] * 6, 1),
        (1e-9, 1),
    ),
    "eigenvalue": Program(
        lambda x: x @ _SYMMETRIC @ x,
        lambda x: x @ x,
        1,
        1,
        _within([-3] * 6, 3),
        least=np.linalg.eigvalsh(_SYMMETRIC)[0],
    ),
    "hanging chain": Program(
        lambda x: _chain(x)[0], lambda x: _chain(x)[1], 1, 1, _ARC + _within([-0.3] * 14, 0.3)
    ),
    "Rosenbrock in a disc": Program(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        lambda x: x @ x,
        -INF,
        1,
        _within([-2, -2], 2),
        least=0.04567481,
    ),
    "Maratos": Program(
        lambda x: 2 * (x @ x - 1) - x[0], lambda x: x @ x, 1, 1, _within([-2, -2], 2), least=-1
    ),
    "repeated rows": Program(
        lambda x: jnp.sum((x - 2) ** 2),
        lambda x: jnp.stack([x @ x - 2, 3 * (x @ x - 2), x.sum() - 2, x[0] - 1]),
        -INF,
        0,
        _within([-3, -3], 3),
        least=2,
    ),
    "complementarity": Program(
        lambda x: jnp.sum((x - 1) ** 2), jnp.prod, -INF, 0, _within([0, 0], 3), (0, INF), 1
    ),
    "solution at the origin": Program(
        lambda x: jnp.sum((x + 1) ** 2), jnp.expm1, 0, INF, [[0, 0], *_within([-2, -2], 3)], least=2
    ),
}


def textbook():
    return verdicts(PROGRAMS)
