import sys

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bssm_jax as bssm

PROBLEM = bssm.problems.ridges()


@pytest.fixture(scope="module")
def many():
    return PROBLEM.multistart(jax.random.key(0), 5, history="iterates", max_steps=60)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_convergence(many, ax):
    assert bssm.plot.convergence(many, ax, minimum=-3, label="BSSM") is ax
    assert len(ax.lines) == 5 and len(ax.get_legend().get_texts()) == 1 and ax.get_yscale() == "log"
    assert_allclose(ax.lines[2].get_ydata(), many.runs.history.fun[2] + 3)


def test_convergence_keeps_the_users_ticks(many):
    logarithmic, fixed = Figure().subplots(2)
    logarithmic.set_xscale("log")
    fixed.set_xticks([0, 2.5])
    for ax in (logarithmic, fixed):
        assert len(bssm.plot.convergence(many, ax).lines) == 5
    assert logarithmic.get_xscale() == "log" and list(fixed.get_xticks()) == [0, 2.5]


def test_spread(many, ax):
    assert bssm.plot.spread(many, ax) is ax
    assert_allclose(ax.lines[0].get_ydata()[1:], np.sort(many.runs.fun))


def test_paths(many, ax):
    assert bssm.plot.paths(PROBLEM, many.best, ax) is ax and ax.collections
    assert_allclose(ax.lines[0].get_xydata(), many.best.history.x[: many.best.nit + 1])


def test_a_missing_history_is_named(many, ax):
    with pytest.raises(ValueError, match="history=True"):
        bssm.plot.convergence(many.best._replace(history=None), ax)


def test_a_missing_extra_gives_its_command(many, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        bssm.plot.spread(many)
