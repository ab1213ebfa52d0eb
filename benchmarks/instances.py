"""Readers for the public instances, which are not part of this repository.

They are looked for in $BSSM_DATA, or else in ../shared/data. See docs/performance.md for the
sources.
"""

import csv
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bssm_jax as bssm

DATA = Path(os.environ.get("BSSM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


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
