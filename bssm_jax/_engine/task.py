"""All that defines a run, but for its start."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.forward import products
from bssm_jax._base.numerics import eps, ratio
from bssm_jax._base.pytree import STATIC, Module
from bssm_jax._engine.model import Model
from bssm_jax._engine.sizes import FINER
from bssm_jax._engine.state import Check, Run
from bssm_jax._objective.objective import Objective
from bssm_jax._objective.point import Point
from bssm_jax.constraints.base import Linear, Region
from bssm_jax.methods.base import Method, Setting
from bssm_jax.methods.search import Search
from bssm_jax.results import Result


class Scheme(NamedTuple):
    """The parts of a run, which `schemes.py` chooses once."""

    search: Search  # This is Step 4, the line search.
    rests: Callable[..., Any]  # This says when a descent has come to rest.
    check: Callable[["Task", Run], Check]
    measure: Callable[..., Any]  # This is the first part of the usual check,
    rays: tuple[Callable[..., Any], ...]  # these give its rays in the order in which to try them,
    judge: Callable[..., Array]  # and this gives its stationarity.
    moves: bool  # The run goes on from a lower point that the check finds.
    escapes: bool  # It also does so from a probe that has crossed a kink of h.
    learns_scales: bool  # The method steps by the scales of the variables that the check measures.
    ends_at_small_step: bool  # The paper's rule ends the run, with no check.
    skips_proposals: bool  # A proposal costs more than the branch that skips it.
    has_plain_kinks: bool  # φ has convex kinks for which this method keeps no multipliers.
    is_nonsmooth: bool  # Its kinks are unknown, so no gradient is small and x has no derivative.


class Task(Module):
    model: Model
    region: Region
    method: Method
    rtol: Array | None
    atol: Array | None
    max_steps: int = dataclasses.field(metadata=STATIC)
    history: bool | str = dataclasses.field(metadata=STATIC)
    unrolled: bool = dataclasses.field(metadata=STATIC)
    # This solves the subproblems of DCA by the same engine, so every rule here applies to them too.
    solve: Callable[..., Result] = dataclasses.field(metadata=STATIC)
    report: Callable[[Run], None] | None = dataclasses.field(default=None, metadata=STATIC)
    scheme: Scheme = dataclasses.field(default=None, metadata=STATIC)  # type: ignore[assignment]
    # These are the shapes of the `Nonlinear`, if none of them has a row.
    empty_rows: tuple[tuple[int, ...], ...] = dataclasses.field(default=(), metadata=STATIC)
    # The start has more than x, and the result keeps as much. See `warm.py`.
    keeps_warm: bool = dataclasses.field(default=False, metadata=STATIC)
    # On a CPU the check is compiled apart from the descent, which is sooner done but slower to run.
    compiles_apart: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def objective(self) -> Objective:
        return self.model.objective

    @property
    def has_multipliers(self) -> bool:
        return self.model.size > 0

    @property
    def setting(self) -> Setting:
        return Setting(self.objective, self.region, partial(self.solve, self))

    def refinement(self, run: Run) -> Array | float:
        """The share of the usual tolerance down to which a descent goes on."""
        if not self.has_multipliers:
            return 1
        return jnp.where(run.outer.begun, FINER, jnp.ones_like(run.point.fun))

    def evaluate(self, run: Run, x: Array) -> Point:
        """The function that a run descends. r is in its value, and not in its gradient.

        With multipliers it is the augmented Lagrangian, and φ itself is `Point.objective`.
        """
        if self.has_multipliers:
            # The sizes of a warm start may steer the run, but must not excuse anything as noise.
            sizes = run.outer.units.errors
            rounded = sizes if run.warm is None else jnp.where(run.outer.has_units, sizes, 0)
            point = self.model.evaluate(x, run.outer.duals, sizes, rounded)
        elif self.unrolled:
            point = self.objective.evaluate_safely(x, run.point.x)
        else:
            point = self.objective.evaluate(x)
        return point.plus(self.region.penalty(x)) if self.region.penalised else point

    def hvp(self, run: Run) -> Linear:
        """Products with the Hessian of that function at the run's point."""
        x, exact = run.point.x, self.objective.given is None

        def nudged(v: Array) -> tuple[Array, Array]:
            t = ratio(eps(v) ** 0.5 * run.sizes.size, run.length(v), 1)
            return self.region.repair(x + t * v), t

        def gradient(x: Array) -> Array:
            return self.evaluate(run, x).gradient

        return products(gradient, x, run.point.gradient, nudged, exact)
