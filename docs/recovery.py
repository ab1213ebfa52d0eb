"""Draws the README's picture from the README's own example."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bssm_jax as bssm

DOCS = Path(__file__).resolve().parent
readme, names = (DOCS.parent / "README.md").read_text("utf-8"), {}
exec(re.search(r"```python\n(.*?)```", readme, re.S)[1], names)
truth = names["truth"]

# The lasso gets the weight that brings it nearest to the truth.
weights = np.geomspace(1e-3, 1, 10)
lassos = [bssm.minimize(names["g"], None, 0 * truth, penalty=bssm.L1(w)).x for w in weights]
lasso = min(lassos, key=lambda x: np.linalg.norm(x - truth))

figure = Figure(figsize=(9, 2.4), dpi=90, layout="constrained")
fits = {"ℓ1 alone, at its best weight": lasso, "The log penalty": names["best"].x}
for ax, (title, x) in zip(figure.subplots(1, 2, sharey=True), fits.items(), strict=True):
    support = np.flatnonzero(x)
    ax.vlines(np.arange(truth.size), 0, truth, color="0.6", label="truth")
    ax.plot(support, x[support], "o", markersize=3.5, label="found")
    ax.set(title=f"{title}: {support.size} nonzeros")
figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
figure.savefig(DOCS / "recovery.png")
