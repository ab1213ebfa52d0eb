"""A one-line progress bar on standard error, which terminals and notebooks both redraw."""

import math
import sys
import time
from functools import partial

import jax
import numpy as np
from jax.typing import ArrayLike

from bssm_jax._engine.state import Run

_WIDTH = 24
_last_drawn = -math.inf


def draw(unit: str, total: int, done: ArrayLike, best: ArrayLike, last: ArrayLike = False) -> None:
    """Redraw the bar, at most ten times a second. The last call ends the line."""
    global _last_drawn
    last = bool(np.all(last))
    if not last and time.monotonic() < _last_drawn + 0.1:
        return
    _last_drawn = -math.inf if last else time.monotonic()
    count = int(np.max(done))
    bar = "#" * (_WIDTH * count // max(total, 1))
    line = f"[{bar:<{_WIDTH}}] {count}/{total} {unit}, best {np.min(best):<14.8g}"
    print("\r" + line, end="\n" if last else "", file=sys.stderr, flush=True)


def report(max_steps: int, run: Run) -> None:
    """Show the state of one run, from inside its loop."""
    fun = jax.lax.stop_gradient(run.point.fun)
    jax.debug.callback(partial(draw, "steps", max_steps), run.nit, fun, ~run.running)


class Tally:
    """Counts the runs of a multi-start and keeps their best value."""

    def __init__(self, total: int, shown: bool) -> None:
        self.total, self.shown, self.done, self.best = total, shown, 0, math.inf

    def add(self, fun: ArrayLike, success: ArrayLike) -> None:
        if self.shown:
            self.done += np.size(fun)
            self.best = min(self.best, float(np.min(np.where(success, fun, np.inf))))
            draw("runs", self.total, self.done, self.best, self.done == self.total)
