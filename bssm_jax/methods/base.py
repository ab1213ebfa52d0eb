"""What the loop needs from a method."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from bssm_jax._base.pytree import Module, select
from bssm_jax._objective.objective import Objective
from bssm_jax._objective.point import Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.methods.boost import Boost
from bssm_jax.results import Result


class Setting(NamedTuple):
    """The problem, as a method sees it."""

    objective: Objective
    region: Region
    solve: Callable[[Callable[[Array], Array], Array], Result]
    """`solve(f, x)` minimises a smooth function of the flat vector over the region, from x."""


class Move(NamedTuple):
    """The last update: s = x_k − x_{k−1}, and u is the change in ∇g − w. Zero at a restart."""

    s: Array
    u: Array
    beta: Array | None = None  # Where restarts are routine, this is the last β, or 0.


class Proposal(NamedTuple):
    """The outcome of Steps 2 and 3 of the paper's algorithms."""

    y: Array
    d: Array  # This is y − x, without the rounding of y where there are no constraints.
    slope: Array  # This is ⟨∇g − w, d⟩.
    face: Face
    beta: Array  # It is 0 if the method has none.
    nfev: Array | int = 0  # So many evaluations were spent on finding y.
    unbounded: Array | bool = False  # There is no y, since its subproblem has no minimiser.
    solved: Array | bool = True  # y is known to minimise its subproblem.


class Traits(NamedTuple):
    """What kind of method it is. The parts of a run are chosen from these, once."""

    needs_split: bool = True  # It uses g and h apart, and not only φ.
    solves_subproblems: bool = False  # y minimises g less a linear term, so y = x is critical.
    backtracks: bool = False  # y is pulled back towards x until φ(y) is low enough.
    escapes: bool = False  # A run moves on from a kink of h or a saddle.
    takes_scales: bool = False  # It steps in x / D, for the D of `Point.scales`.
    checks_curvature: bool = False  # A stop is examined with products of the Hessian.
    is_nonsmooth: bool = False  # g may have kinks that have no multipliers.
    is_costly: bool = True  # A proposal costs more than the branch that skips one.


class Method(Module, abc.ABC):
    """A rule for y_k. The search along y_k − x_k and the decision to stop are the same for all."""

    @property
    @abc.abstractmethod
    def traits(self) -> Traits: ...

    def check(self, region: Region) -> None:
        """Raise ValueError if the method cannot work on this region."""

    @abc.abstractmethod
    def boost_rule(self) -> Boost:
        """The rule for λ."""

    def for_penalties(self, size: int, kinked: bool) -> "Method":
        """The method, made ready for the uneven curvature of an augmented Lagrangian."""
        return self

    def init(self, setting: Setting, x: Array) -> Any:
        return None

    def merge(self, proposed: Array, new: Any, old: Any) -> Any:
        """The state to keep. Every trip may ask for a proposal, but only some use it."""
        return select(proposed, new, old)

    @abc.abstractmethod
    def propose(
        self, setting: Setting, state: Any, point: Point, move: Move, face: Face
    ) -> tuple[Proposal, Any]: ...
