"""Progress bars on standard error, drawn by tqdm."""

import math
import sys
import threading
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from bssm_jax._engine.state import Run

_FORMAT = (
    "{percentage:3.0f}%|{bar}| {n}/{total} {unit}{postfix} [{elapsed}<{remaining}, {rate_fmt}]"
)
_SECONDS_ON_SCREEN, _SECONDS_IN_LOG = 0.1, 10.0  # between two drawings


class _Lines:
    """Standard error when it is a file: each drawing is a line, since none can be erased."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


class _Bar:
    """A bar that opens at its first update. A compiled program uses it again at each call."""

    def __init__(self, total: int, unit: str) -> None:
        self.total, self.unit, self.lock = total, unit, threading.RLock()
        self._bar: Any = None

    def open(self) -> None:
        if self._bar is not None:
            return
        from tqdm.auto import tqdm  # which is slow to import, and looks for a notebook as it does

        live = "ipykernel" in sys.modules or sys.stderr.isatty()
        self._bar = tqdm(
            total=self.total,
            unit=self.unit,
            bar_format=_FORMAT,
            file=None if live else _Lines(),
            mininterval=_SECONDS_ON_SCREEN if live else _SECONDS_IN_LOG,
            position=None if live else 0,
            miniters=0,
        )

    def show(self, done: ArrayLike, best: ArrayLike, last: ArrayLike) -> None:
        with self.lock:
            self.open()
            self._bar.set_postfix_str(f"best {float(np.min(best)):.8g}", refresh=False)
            self._bar.update(int(np.max(done)) - self._bar.n)
            if np.all(last):
                self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


class Steps(_Bar):
    def __init__(self, max_steps: int) -> None:
        super().__init__(max_steps, "steps")

    def report(self, run: Run) -> None:
        """Show the state of one run, from inside its loop."""
        jax.debug.callback(self.show, run.nit, jax.lax.stop_gradient(run.point.fun), ~run.running)


class Tally(_Bar):
    """Counts the runs of a multi-start and keeps their best value."""

    def __init__(self, total: int, shown: bool) -> None:
        super().__init__(total, "runs")
        self.shown, self._done, self._best = shown, 0, math.inf

    def add(self, fun: ArrayLike, success: ArrayLike) -> None:
        """If nothing is shown, this does not wait for the values."""
        if self.shown:
            with self.lock:
                self._done += np.size(fun)
                self._best = min(self._best, float(np.min(np.where(success, fun, np.inf))))
                self.show(self._done, self._best, self._done >= self.total)

    def close(self) -> None:
        super().close()
        self._done, self._best = 0, math.inf
