"""What a solve returns: `Result`, `Status`, `History` and `MultiResult`."""

import dataclasses
import enum
import textwrap
from typing import Any

import jax
import numpy as np
from jax import Array

from bssm_jax._base.pytree import Module, PyTree, is_traced


class Status(enum.IntEnum):
    """Why a run ended. `Result.message` gives the likely causes and their fixes."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5


_CHECK = "`bssm.check(g, h, result.x, args)` looks for faults in g and h."
_KINK = (
    "g or a constraint may have a kink that the solver does not recognise, as in a custom rule or "
    "a callback: write it outside them, with `abs`, `maximum`, `max`, `where`, `norm` or `sort`, "
    "or use `method=BSSM.nonsmooth()`. "
)
_MESSAGES = {
    Status.CONVERGED: "Converged to a critical point.",
    Status.MAX_STEPS: (
        "The budget of steps ran out. Raise `max_steps` or start again from `result.x`. If "
        "progress is slow, rescale the variables to similar sizes, or raise a fixed beta. Or "
        + _KINK
        + _CHECK
    ),
    Status.STALLED: (
        "The steps vanished at a point that could not be shown to be a solution. Likely causes: g "
        "and h cancel beyond the precision (pass `phi`, or use float64), the data are in very "
        "different units (centre and scale them), a subgradient is wrong, or a fixed beta is too "
        "small. Or " + _KINK + _CHECK
    ),
    Status.NON_FINITE: (
        "The objective or its gradient is NaN or infinite. Likely causes: x0 or the data are not "
        "finite, x left the domain of g or h (keep it inside with `constraints`), or a fixed beta "
        "is too large. " + _CHECK
    ),
    Status.UNBOUNDED: (
        "The objective, or a convex subproblem, seems to have no lower bound. Likely causes: h "
        "grows faster than g, the two are swapped, or a constraint is missing. For DCA and BDCA, "
        "`sigma > 0` gives every subproblem a minimiser. " + _CHECK
    ),
    Status.INFEASIBLE: (
        "The constraints admit no point. Look for a lower bound above its upper bound, rows that "
        "contradict each other, or NaN in their data. With `Nonlinear` constraints this is only a "
        "local finding: the run settled where their violation is least nearby, and another start "
        "may meet them."
    ),
}


class History(Module):
    """One row per iterate: row 0 is the start, and the rows after `nit` are NaN.

    Attributes:
        fun: φ(x_k).
        step: ‖x_k − x_{k−1}‖. This and the next two are NaN in row 0.
        beta: The β of the step that led to x_k. NaN for DCA, BDCA and PLM, and for a probe.
        boost: The λ of that step.
        x: The iterates with `history="iterates"`, else None.
    """

    fun: Array
    step: Array
    beta: Array
    boost: Array
    x: PyTree


class Result(Module):
    """The outcome of a run, or of a batch of runs along the leading axes.

    Attributes:
        x: The last good point, with the structure and floating dtype of x0.
        fun: φ(x).
        status: An integer that compares equal to a `Status`.
        nit: The number of updates of x.
        nfev: The number of evaluations of φ with its gradient, those in subproblems included.
            A product with the Hessian, or with the Jacobian of a `Nonlinear`, counts as one.
        criticality: ‖x − P(x − v)‖, where v = ∇g(x) − w and P projects on the constraints.
            Without constraints that is ‖v‖. With a penalty, P is its proximal point, and with
            `Nonlinear` constraints, v is the gradient of the Lagrangian.
        history: A `History` if one was asked for, else None.
        aux: With `has_aux`, the second output of g, or of `phi`, at x. Else None.
        violation: The largest violation of a `Nonlinear` constraint, in its own units, or None
            if there is no such constraint.
        multipliers: A tuple with an array λ for each `Nonlinear`, in order, such that the
            Lagrangian is φ + Σ λ·fun. None if there is no such constraint.
        warm: With `warm_start`, a dict of the arrays from which a later solve can begin. They
            are zeros if the run failed. Else None.
    """

    x: PyTree
    fun: Array
    status: Array
    nit: Array
    nfev: Array
    criticality: Array
    history: History | None
    _: dataclasses.KW_ONLY
    aux: PyTree = None
    violation: Array | None = None
    multipliers: tuple[Array, ...] | None = None
    warm: dict[str, Array] | None = None

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """The status in words: a string, or an array of them for a batch. Not for use in `jit`."""
        messages = np.array([_MESSAGES[status] for status in Status], dtype=object)
        return messages[np.asarray(self.status)]

    def _summary(self) -> str:
        if is_traced(self) or not isinstance(self.status, (jax.Array, np.ndarray, np.generic)):
            return f"Result(x={self.x}, fun={self.fun}, status={self.status}, ...)"
        status = np.asarray(self.status)
        if status.ndim == 0:
            with np.printoptions(threshold=12, edgeitems=3, precision=6):
                x = str(jax.tree.map(_printable, self.x))
            rows = {
                "status": Status(int(status)).name,
                "message": textwrap.fill(self.message, 80),
                "fun": f"{float(self.fun):.8g}",
                "x": x,
                "nit": str(self.nit),
                "nfev": str(self.nfev),
                "criticality": f"{float(self.criticality):.2g}",
            }
        else:
            counts = zip(*np.unique(status, return_counts=True), strict=True)
            rows = {
                "runs": " × ".join(map(str, status.shape)),
                "status": ", ".join(f"{count} {Status(code).name}" for code, count in counts),
                **{name: _spread(getattr(self, name)) for name in ("fun", "nit", "nfev")},
            }
        indent = "\n" + " " * 13
        return "\n".join(f"{k:>11}: " + v.replace("\n", indent) for k, v in rows.items())


def _printable(leaf: Any) -> Any:
    """A model may also hold functions and random keys."""
    is_numbers = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, np.number)
    return np.asarray(leaf) if is_numbers else leaf


def _spread(values: Array) -> str:
    finite = np.asarray(values)[np.isfinite(values)]
    if finite.size == 0:
        return "nan"
    return f"min {finite.min():.8g}, median {np.median(finite):.8g}, max {finite.max():.8g}"


class MultiResult(Module):
    """The outcome of `multistart`.

    Attributes:
        best: The converged run with the least φ. If no run converged, it is the failed run
            with the least finite φ, and its status says so.
        runs: Every run, along a leading axis in the order of the starts.
    """

    best: Result
    runs: Result

    def _summary(self) -> str:
        return f"best\n{self.best}\nruns\n{self.runs}"
