"""Every example in the README, the manual, the docstrings and the notebooks runs."""

import doctest
import importlib
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import bssm_jax as bssm

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(bssm.__path__, "bssm_jax.")
]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


def run(sources, path):
    """Each source asserts what it shows."""
    assert any("assert " in source for source in sources)
    names = {"__name__": "__main__"}
    for source in sources:
        exec(compile(source, str(path), "exec"), names)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda path: path.name)
def test_page(page):
    plt.switch_backend("agg")
    try:
        run(blocks(page), page)
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


@pytest.mark.slow
@pytest.mark.parametrize(
    "module",
    [m for m in MODULES if ">>>" in Path(m.__file__).read_text("utf-8")],
    ids=lambda module: module.__name__,
)
def test_docstrings(module):
    names = {"bssm": bssm, "jax": jax, "jnp": jnp, "optax": optax}
    with np.printoptions(precision=4):
        results = doctest.testmod(module, extraglobs=names)
    assert results.attempted and not results.failed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert any("image/png" in out.get("data", ()) for cell in cells for out in cell["outputs"])
    assert path.stat().st_size < 500_000
    plt.switch_backend("agg")
    try:
        run(["".join(cell["source"]) for cell in cells], path)
    finally:
        plt.close("all")
        jax.config.update("jax_enable_x64", False)


@pytest.mark.slow
def test_demo():
    command = [sys.executable, "-m", "bssm_jax"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "fun: -100" in output and "1000 CONVERGED" in output and "Device: " in output
