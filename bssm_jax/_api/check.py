"""`check`: a search, by sampling, for what breaks the method's assumptions."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import random

from bssm_jax._api import faults, limits, switches, trust
from bssm_jax._api.request import Request
from bssm_jax._base import inputs, lifetimes
from bssm_jax._base.pytree import Layout, PyTree
from bssm_jax._objective.kinks import Unseen
from bssm_jax._objective.objective import Function
from bssm_jax.constraints.convert import separate
from bssm_jax.constraints.penalties import Penalty
from bssm_jax.methods.dca import DCA

_MOST_NAMED = 8
_ADVICE = {
    "not finite": (
        "{0} is NaN or infinite at x.",
        "Check the data, and choose an x inside the domain of {0}.",
    ),
    "nan gradient": (
        "The gradient of {0} is NaN or infinite where {0} is finite.",
        "Look for a division by zero, or a `jnp.where` whose unused branch is NaN: mask that "
        "branch's input too. Use `bssm.norm` inside a custom derivative rule.",
    ),
    "not convex": (
        "{0} is not convex: it lies above one of its chords.",
        "Move the concave terms of {0} to the other function with their sign changed, or add "
        "(σ/2)‖x‖² to both for a large enough σ.",
    ),
    "not the difference": (
        "phi differs from g − h.",
        "The solver minimises phi, so make it equal to g − h, constants included.",
    ),
    "kink": (
        "g has a kink that the solver does not recognise: its gradient jumps.",
        "Write it with `abs`, `maximum`, `max`, `where`, `norm` or `sort`, outside any custom "
        "rule or callback, or use `method=BSSM.nonsmooth()`. If h is smooth, the two may be "
        "swapped.",
    ),
    "not the proximal point": (
        "The penalty's `prox` does not minimise step·value(y) + ‖y − x‖²/2.",
        "See that `prox` scales its threshold by `step` and by the weights in `value`, and that "
        "`value` is convex.",
    ),
    "not a subgradient": (
        "The gradient of {0} is no subgradient: {0} dips below its tangent.",
        "Autodiff goes wrong where kinks cancel, as in relu(x) − relu(−x). Build {0} from convex "
        "pieces (`jnp.abs`, `jax.nn.softplus`, `lax.top_k`), or pass a right `subgradient`.",
    ),
}


@dataclasses.dataclass(frozen=True)
class Finding:
    """One fault: its `kind`, the `function` that has it, a `witness` point and a `fix`."""

    kind: str
    function: str
    witness: PyTree
    message: str
    fix: str


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `check` found. Print it.

    Attributes:
        findings: The faults.
        L: The largest curvature of g that was seen.
        sigma: The least curvature of g and h that was seen.
        beta: A β for `BSSM.paper` that is within the paper's bound if those two hold.
    """

    findings: tuple[Finding, ...]
    L: float
    sigma: float
    beta: float

    @property
    def ok(self) -> bool:
        return not self.findings

    def __repr__(self) -> str:
        lines = []
        for finding in self.findings:
            with np.printoptions(threshold=12, edgeitems=3, precision=6):
                lines += [finding.message, f"  Witness: {finding.witness}"]
            lines.append(
                textwrap.fill(finding.fix, 88, initial_indent="  Fix: ", subsequent_indent="  ")
            )
        if self.ok:
            lines.append("No fault found.")
            lines.append(
                f"L ≈ {self.L:.3g} and σ ≈ {self.sigma:.3g}, for BSSM.paper({self.beta:.3g})."
            )
        return "\n".join([*lines, "Sampling proves nothing: it saw only some points around x."])


def _whereabouts(operations: Sequence[Unseen]) -> str:
    """The operations of g that may hold its kink, each on a line of its own."""
    lines = [f"`{name}`" + (f" at {line}" if line else "") for name, line in operations]
    if len(lines) > _MOST_NAMED:
        lines[_MOST_NAMED:] = [f"and {len(lines) - _MOST_NAMED} more"]
    lead = " It is in:" if len(lines) == 1 else " It is in one of:"
    return "\n    ".join([lead, *lines]) if lines else ""


def check(
    g: Function | None,
    h: Function | None,
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    key: PRNGKey | None = None,
    constraints: Any = None,
    phi: Function | None = None,
    subgradient: Function | None = None,
    samples: int = 128,
    penalty: Penalty | None = None,
    has_aux: bool = False,
    derivative: bool = False,
) -> Report:
    """Sample around x for signs that g or h is not convex, or that g has an unknown kink.

    It also tests that autodiff gives finite subgradients, above all at zeros and ties. For an
    unknown kink it names the operations that may hold it, each with its line of your source.

    >>> report = bssm.check(lambda x: jnp.sum(jnp.sin(x)), lambda x: jnp.sum(x**2), [1.0, 2.0])
    >>> report.ok, report.findings[0].kind
    (False, 'not convex')

    Args:
        key: A JAX random key. None is a fixed one.
        constraints: If given, only points of its set are sampled. A run may visit points that
            violate a `Nonlinear`, so those are sampled too.
        samples: How many segments to test.
        derivative: Also solve from x, under all the constraints, and report why the derivative
            of that solution cannot be trusted, if it cannot. Pass the x of a result.

    The other arguments are those of `minimize`.
    """
    inputs.choice("has_aux", has_aux, (False, True))
    inputs.choice("derivative", derivative, (False, True))
    # With DCA for a method, g and h stay apart.
    whole, constraints = constraints, separate(constraints)[0]
    options: Any = {"phi": phi, "subgradient": subgradient, "penalty": penalty}
    request = Request.checked(g, h, args, method=DCA(), constraints=constraints, **options)
    x, samples = inputs.point("x", x), inputs.count("samples", samples)
    limits.of_samples(samples, x)
    with switches.aside(x, args):
        key = random.key(0) if key is None else inputs.key(key)
        tests, L, sigma, suspects = jax.device_get(
            lifetimes.call(faults.sample, request._replace(has_aux=has_aux), x, key, samples)
        )
    layout = Layout.of(jax.tree.map(jnp.asarray, x))

    findings = []
    for name, by_kind in tests.items():
        failed = [kind for kind in _ADVICE if kind in by_kind and by_kind[kind].score.max() > 0]
        if "not convex" in failed:  # then no gradient is a subgradient
            failed = [kind for kind in failed if kind != "not a subgradient"]
        for kind in failed:
            witness = layout.unravel(by_kind[kind].witness[by_kind[kind].score.argmax()])
            message, fix = (text.format(name) for text in _ADVICE[kind])
            message += _whereabouts(suspects.operations) if kind == "kink" else ""
            findings.append(Finding(kind, name, witness, message, fix))
    if derivative:
        request = Request.checked(g, h, args, constraints=whole, has_aux=has_aux, **options)
        for kind, at in trust.doubts(request, x):
            findings.append(Finding(kind, "derivative", layout.unravel(at), *trust.ADVICE[kind]))
    L = float(L) if np.isfinite(L) else np.nan
    sigma = float(np.clip(np.nan_to_num(sigma), 0, L))
    # The estimates err on the hopeful side, so β leaves σ out of the bound 1/(L − σ).
    beta = 0.9 / L if L > 0 else 1.0 if L == 0 else np.nan
    return Report(tuple(findings), L, sigma, beta)
