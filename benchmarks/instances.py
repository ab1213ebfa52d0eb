"""Readers for the public instances, which are not part of this repository.

They are looked for in the folder $BSSM_DATA. docs/performance.md says where each set comes from.
"""

import csv
import json
import os
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import bssm_jax as bssm

DATA = Path(os.environ.get("BSSM_DATA", Path(__file__).resolve().parents[1] / "data"))


class QP(NamedTuple):
    """Minimise xᵀQx/2 + qᵀx + constant."""

    name: str
    Q: np.ndarray
    q: np.ndarray
    constraints: object
    optimum: float
    constant: float = 0.0


def table(path):
    with open(DATA / path) as file:
        return list(csv.DictReader(file))


def boxqp():
    for row in table("boxqp/optimal_values.csv"):
        path = DATA / "boxqp" / f"{row['instance']}.in"
        if path.exists():
            numbers = np.array(path.read_text().split(), float)
            n = int(numbers[0])
            Q, q = -numbers[n + 1 :].reshape(n, n), -numbers[1 : n + 1]
            yield QP(path.stem, Q, q, bssm.Box(0, 1), -float(row["max_value"]))


def polyhedral(folder):
    """The instances of "qp" (GLOBALLib) or "randqp"."""
    for path in sorted((DATA / folder).glob("*.json")):
        d = json.loads(path.read_text())
        lower = [-np.inf if v is None else v for v in d["lb"]]
        upper = [np.inf if v is None else v for v in d["ub"]]
        rows = bssm.Polyhedron(d["A"], d["b"], d["Aeq"], d["beq"], lower, upper)
        yield QP(
            path.stem, np.array(d["H"]), np.array(d["f"]), rows, d["optimum"], d.get("const", 0)
        )


def graphs():
    """Each graph's name, adjacency matrix and clique number."""
    for row in table("clique/clique_numbers.csv"):
        adjacency = np.zeros((int(row["vertices"]),) * 2)
        for line in (DATA / "clique" / f"{row['graph']}.clq").read_text().splitlines():
            if line.startswith("e"):
                i, j = (int(v) - 1 for v in line.split()[1:3])
                adjacency[i, j] = adjacency[j, i] = 1
        yield row["graph"], adjacency, int(row["omega"])


def points(name):
    return np.loadtxt(DATA / "mssc" / f"{name}.csv", delimiter=",")


def dissimilarities(name):
    return np.loadtxt(DATA / "mds" / f"{name}.csv", delimiter=",", skiprows=1)


def _rational(b, x):
    half = len(b) // 2 + 1
    return jnp.polyval(b[:half][::-1], x) / (1 + x * jnp.polyval(b[half:][::-1], x))


def _cycles(b, x):
    waves = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    turn = 2 * np.pi * x
    return b[0] + sum(
        c * jnp.cos(turn / period) + s * jnp.sin(turn / period) for period, c, s in waves
    )


def _saturation(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x))


NIST_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": lambda b, x: (
        b[0] * jnp.exp(-b[1] * x)
        + sum(b[i] * jnp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    ),
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos3": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Thurber": _rational,
}


class Fit(NamedTuple):
    """One of NIST's nonlinear regressions, with its certified sum of squares."""

    model: object
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: float


def nist(name):
    lines = (DATA / "nist" / f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines[:60]]
    starts = np.array([row[2:4] for row in rows if len(row) == 6 and row[1] == "="], float).T
    certified = next(float(row[-1]) for row in rows if row[:2] == ["Residual", "Sum"])
    y, x = np.loadtxt(lines[60:]).T
    return Fit(NIST_MODELS[name], x, y, starts, certified)
