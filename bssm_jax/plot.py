"""Pictures of runs. They need matplotlib, from the `plot` extra.

Each function draws on `ax`, or on new axes if that is None, and returns the axes.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from bssm_jax._base import inputs
from bssm_jax.problems.base import Problem
from bssm_jax.results import History, MultiResult, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "paths", "spread"]


def convergence(
    result: Result | MultiResult,
    ax: "Axes | None" = None,
    *,
    quantity: Literal["fun", "step"] = "fun",
    minimum: float | None = None,
    **style: Any,
) -> "Axes":
    """φ(x_k) − minimum, or the length of each step, on a log scale; a curve for each run.

    It needs `history=True`. `minimum` defaults to the least value reached, and `style` goes to
    `Axes.plot`. A gap of zero is drawn at the level of rounding.
    """
    inputs.choice("quantity", quantity, ("fun", "step"))
    values = np.asarray(getattr(_history(result, "True"), quantity))
    curves = values.reshape(-1, values.shape[-1])
    if quantity == "fun":
        least = np.nanmin(curves) if minimum is None else minimum
        rounding = np.finfo(curves.dtype).eps * (abs(least) or np.finfo(curves.dtype).eps)
        curves = np.maximum(np.abs(curves - least), rounding)
    ax = _axes(ax)
    _lines(ax, [(np.arange(len(curve)), curve) for curve in curves], style)
    label = r"$|\phi(x_k) - \phi^*|$" if quantity == "fun" else r"$\|x_k - x_{k-1}\|$"
    ax.set(xlabel="iteration", ylabel=label, yscale="log")
    ticks = ax.xaxis.get_major_locator()
    if isinstance(ticks, inputs.extra("matplotlib.ticker", "plot").MaxNLocator):
        ticks.set_params(integer=True)  # any other kind of ticks is the user's choice
    return ax


def spread(result: Result | MultiResult, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The values of the converged runs in rising order, against their share of all the runs."""
    runs = _runs(result)
    values = np.sort(np.ravel(runs.fun)[np.ravel(runs.success)])
    ax = _axes(ax)
    share = 100 * np.arange(len(values) + 1) / np.size(runs.fun)
    steps = np.append(values[:1], values)
    _lines(ax, [(share[: len(steps)], steps)], {"drawstyle": "steps-pre"} | style)
    ax.set(xlabel="runs that are at least this good (%)", ylabel=r"$\phi$", xlim=(0, 100))
    return ax


def paths(
    phi: Problem | Callable[[jax.Array], jax.Array],
    result: Result | MultiResult | None = None,
    ax: "Axes | None" = None,
    *,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    levels: int = 20,
    **style: Any,
) -> "Axes":
    """The level curves of a problem or function of two variables, with the path of each run.

    The paths need `history="iterates"`. `limits` is ((left, right), (bottom, top)), by default
    a margin around the paths.
    """
    tracks = []
    if result is not None:
        iterates = _history(result, '"iterates"').x
        if getattr(iterates, "shape", ())[-1:] != (2,):
            raise ValueError('`result` needs `history="iterates"` and an x of shape (2,).')
        batch = np.asarray(iterates).reshape(-1, *iterates.shape[-2:])
        tracks = [track[np.isfinite(track).all(axis=1)] for track in batch]
    if limits is None:
        if not tracks:
            raise ValueError("Give `limits`, or a `result` whose paths set them.")
        low, high = np.min(np.vstack(tracks), axis=0), np.max(np.vstack(tracks), axis=0)
        margin = 0.1 * (np.max(high - low) or 1)
        limits = (low[0] - margin, high[0] + margin), (low[1] - margin, high[1] + margin)
    function = phi.value if isinstance(phi, Problem) else phi
    inputs.function("phi", function)
    grid = np.stack(np.meshgrid(*(np.linspace(*ends, 200) for ends in limits)), axis=-1)
    heights = np.asarray(jax.lax.map(jax.vmap(function), grid))

    ax = _axes(ax)
    # Levels at quantiles stay visible near a minimum, where even ones would be sparse.
    quantiles = np.linspace(0.03, 0.99, inputs.count("levels", levels)) ** 2
    heights_at = np.unique(np.nanquantile(heights, quantiles))
    ax.contour(
        grid[..., 0],
        grid[..., 1],
        heights,
        heights_at,
        colors="0.65",
        linewidths=0.7,
        linestyles="solid",
    )
    _lines(ax, [tuple(track.T) for track in tracks], {"marker": "."} | style)
    for track in tracks:
        ax.plot(*track[-1:].T, "k*", markersize=9)
    ax.set(xlabel="$x_1$", ylabel="$x_2$", xlim=limits[0], ylim=limits[1])
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    return inputs.extra("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def _lines(ax: "Axes", lines: list[tuple[Any, ...]], style: dict[str, Any]) -> None:
    """Draw the lines in one colour, under one label."""
    for line in lines:
        (drawn,) = ax.plot(*line, **style)
        style = {k: v for k, v in style.items() if k not in ("label", "c")}
        style["color"] = drawn.get_color()
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def _runs(result: Result | MultiResult) -> Result:
    runs = result.runs if isinstance(result, MultiResult) else result
    inputs.instance("result", runs, Result, "bssm.minimize(...)")
    return runs


def _history(result: Result | MultiResult, setting: str) -> History:
    history = _runs(result).history
    if history is None:
        raise ValueError(f"`result` has no history. Solve with `history={setting}`.")
    return history
