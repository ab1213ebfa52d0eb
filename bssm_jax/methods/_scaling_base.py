"""What a rule for H must do, and the simplest one."""

import abc
from typing import Any, ClassVar

from jax import Array

from bssm_jax._base.pytree import Module, select
from bssm_jax._objective.objective import Objective
from bssm_jax.constraints.base import Region


class Scaling(Module, abc.ABC):
    """Subclass this for a rule of your own. H must be symmetric and positive definite.

    The step needs a projection in the norm of H, so constraints take only the rules whose
    `diagonal` is defined.
    """

    needs_h: ClassVar[bool] = False  # Set this if the rule calls `objective.subgradient`.
    _takes_scales: ClassVar[bool] = False  # If set, H starts from the scales of the variables.
    _costly: ClassVar[bool] = True  # If set, a use of H costs more than a few passes over x.

    def init(self, objective: Objective, x: Array) -> Any:
        """The rule's state, a pytree of arrays. x is the flat start."""
        return None

    def update(self, objective: Objective, state: Any, x: Array, s: Array, u: Array) -> Any:
        """The state at the iterate x, reached by the step s, which changed ∇g − w by u."""
        return state

    @abc.abstractmethod
    def apply(self, objective: Objective, state: Any, v: Array) -> Array:
        """H v."""

    @abc.abstractmethod
    def solve(self, objective: Objective, state: Any, v: Array) -> Array:
        """H⁻¹ v."""

    def diagonal(self, state: Any) -> Array | None:
        """The diagonal of H if it has no other entries, or None for the identity."""
        raise NotImplementedError

    def _projects(self, region: Region) -> bool:
        """Whether the region has a projection in the norm of H."""
        return region.polyhedral and type(self).diagonal is not Scaling.diagonal

    # A quasi-Newton rule is a simple H, which picks the face, and a correction within that face.

    def _corrected(self, state: Any, initial: Array, v: Array) -> Array | None:
        """H⁻¹v for the whole H, grown from the inverse diag(initial); None if there is no more."""
        return None

    def _for_penalties(self, size: int, kinked: bool) -> "Scaling":
        """As `Method.for_penalties`."""
        return self

    def _explained(self, state: Any, explained: Array) -> Any:
        """The state, given whether the sizes of the variables alone explain the last step."""
        return state

    def _merge(self, used: Array, new: Any, old: Any) -> Any:
        """As `Method.merge`. An update that is not used had s = 0."""
        return select(used, new, old)


class Identity(Scaling):
    """H = I."""

    _costly: ClassVar[bool] = False

    def apply(self, objective: Objective, state: Any, v: Array) -> Array:
        return v

    def solve(self, objective: Objective, state: Any, v: Array) -> Array:
        return v

    def diagonal(self, state: Any) -> None:
        return None

    def _projects(self, region: Region) -> bool:
        return True
