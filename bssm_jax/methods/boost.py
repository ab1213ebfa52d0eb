"""Rules for the boost λ_k in x_{k+1} = y_k + λ_k d_k. Pass one as `BSSM(boost=...)`."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.numerics import ratio
from bssm_jax._base.pytree import Module, Scalar

__all__ = ["Armijo", "Boost", "Constant", "Off", "Ray", "Secant", "SelfAdaptive"]


class Ray(NamedTuple):
    """What is known of φ along d = y − x once y is accepted. All are scalars.

    Attributes:
        length: ‖d‖.
        slope_x: ⟨∇g − w, d⟩ at x.
        slope_y: The same at y.
        resolution: The least change of x that the precision can tell; 0 under constraints.
    """

    length: Array
    slope_x: Array
    slope_y: Array
    resolution: Array


class Boost(Module, abc.ABC):
    """Subclass this for a rule of your own. Only `first` is required.

    The solver caps λ to stay feasible, rejects a point that is not finite, and settles for
    λ = 0 after 60 trials.
    """

    _paper_cap: ClassVar[bool] = False  # If set, constraints cap λ by the paper's formula.

    def init(self, x: Array) -> Any:
        """The rule's state, a pytree of arrays."""
        return None

    @abc.abstractmethod
    def first(self, state: Any, ray: Ray) -> Scalar:
        """The first λ to try, or 0 for no boost."""

    def accepts(self, ray: Ray, boost: Array, change: Array) -> Array:
        """Whether to take this λ, for which φ(y + λd) − φ(y) = change."""
        return change < 0

    def retry(self, boost: Array) -> Scalar:
        """The λ to try after this one failed, or 0 to give up."""
        return 0.0

    def update(self, state: Any, boost: Array, trials: Array) -> Any:
        """The next state, once a search of so many trials has ended with this λ."""
        return state


class Off(Boost):
    """λ_k = 0: the plain scaled subgradient method."""

    def first(self, state: None, ray: Ray) -> Scalar:
        return 0.0


class Constant(Boost):
    """λ_k = boost, with no test. `theory.Constants(...).constant_boost` is a safe value."""

    boost: Scalar

    _paper_cap: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(boost=inputs.number("boost", self.boost, closed=True))

    def first(self, state: None, ray: Ray) -> Scalar:
        return self.boost

    def accepts(self, ray: Ray, boost: Array, change: Array) -> Array:
        return jnp.array(True)


class Armijo(Boost):
    """The paper's rule: the first λ = ζʲ·lambda_max with φ(y + λd) ≤ φ(y) − ρλ²‖d‖².

    When β is above the paper's bound there may be no such λ, so the search gives up below 1e-8.
    """

    lambda_max: Scalar = 0.8
    zeta: Scalar = 0.1
    rho: Scalar = 1e-3

    _paper_cap: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(
            lambda_max=inputs.number("lambda_max", self.lambda_max),
            zeta=inputs.number("zeta", self.zeta, 0, 1),
            rho=inputs.number("rho", self.rho),
        )

    def first(self, state: Any, ray: Ray) -> Scalar:
        return self.lambda_max

    def accepts(self, ray: Ray, boost: Array, change: Array) -> Array:
        return change <= -self.rho * (boost * ray.length) ** 2

    def retry(self, boost: Array) -> Scalar:
        return jnp.where(self.zeta * boost < 1e-8, 0, self.zeta * boost)


class SelfAdaptive(Armijo):
    """`Armijo` that starts from the last λ, times `growth` after two first trials succeed.

    The first search starts from `lambda_max`, and so does one after a search that failed.
    The idea is from Aragón Artacho and Vuong (2020).
    """

    growth: Scalar = 2.0

    _paper_cap: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(growth=inputs.number("growth", self.growth, 1, closed=True))

    def init(self, x: Array) -> tuple[Array, Array]:
        """The last λ, and how many first trials in a row have succeeded."""
        return jnp.zeros((), x.dtype), jnp.int32(0)

    def first(self, state: tuple[Array, Array], ray: Ray) -> Scalar:
        last, streak = state
        return jnp.where(
            last > 0, jnp.where(streak >= 2, self.growth * last, last), self.lambda_max
        )

    def update(self, state: tuple[Array, Array], boost: Array, trials: Array) -> Any:
        return boost, jnp.where((trials == 1) & (boost > 0), state[1] + 1, 0)


class Secant(Boost):
    """One trial, where the slopes at x and y put the minimum, and only if that is far from y.

    A boost that is always tried spoils the spectral and quasi-Newton steps. This one is tried
    only while the slope at y is still steeper than `gate` times the slope at x.
    """

    gate: Scalar = 0.5
    lambda_max: Scalar = 10.0

    def __post_init__(self) -> None:
        self._set(
            gate=inputs.number("gate", self.gate, 0, 1, closed=True),
            lambda_max=inputs.number("lambda_max", self.lambda_max),
        )

    def first(self, state: None, ray: Ray) -> Scalar:
        # A step too short to change x is stretched until it does.
        most = jnp.maximum(self.lambda_max, ratio(2 * ray.resolution, ray.length))
        boost = jnp.minimum(ratio(-ray.slope_y, ray.slope_y - ray.slope_x, most), most)
        return jnp.where(ray.slope_y < self.gate * ray.slope_x, boost, 0)
