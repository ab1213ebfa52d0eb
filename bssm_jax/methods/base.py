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
    failure: Array | int = 0  # This is a `Status` if there is no y.
    solved: Array | bool = True  # y is known to minimise its subproblem.


class Method(Module, abc.ABC):
    """A rule for y_k. The search along y_k − x_k and the decision to stop are the same for all."""

    def needs_split(self) -> bool:
        """Whether it uses g and h apart, and not only φ."""
        return True

    def takes_scales(self) -> bool:
        """Whether it steps in x / D, for the D of `Point.scales`. If not, it has its own units."""
        return False

    def checks_curvature(self) -> bool:
        """Whether a stop is examined with products of the Hessian, and not only by probes."""
        return False

    def takes_kinks(self) -> bool:
        """Whether g may have kinks. Then the search is Wolfe's, and gradients check a stop."""
        return False

    def solves_subproblems(self) -> bool:
        """Whether y minimises g less a linear term, so that y = x shows x to be critical."""
        return False

    def costly(self) -> bool:
        """Whether a proposal costs more than the branch that skips one that is not needed."""
        return True

    def check(self, region: Region) -> None:
        """Raise ValueError if the method cannot work on this region."""

    @abc.abstractmethod
    def boost_rule(self) -> Boost:
        """The rule for λ."""

    def backtracks(self) -> bool:
        """Whether y is pulled back towards x until φ(y) is low enough."""
        return False

    def search(self) -> tuple[Boost, bool]:
        """All that Step 4 needs: the rule for λ, and whether to backtrack."""
        return self.boost_rule(), self.backtracks()

    def escapes(self) -> bool:
        """Whether a run moves on when a probe finds that it has stopped on a kink or a saddle."""
        return False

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
