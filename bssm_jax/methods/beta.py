"""Rules for the step size β_k. Pass one as `BSSM(beta=...)`; a number means `Fixed`."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, ratio
from bssm_jax._base.pytree import Module, Scalar

__all__ = ["BB1", "BB2", "Alternating", "Curvature", "Fixed", "Rule"]


class Curvature(NamedTuple):
    """What the last update showed. The vectors are flat, and zero before the first update.

    Attributes:
        s: x_k − x_{k−1}.
        u: The change in ∇g − w. Under constraints, only its part along the face and along s.
        H_s: H_k s.
        H_inverse_u: H_k⁻¹ u.
        guess: A β of the right scale, for when s and u give none: at first, one that moves x by
            a part of its length; later, one that doubles the last update.
    """

    s: Array
    u: Array
    H_s: Array
    H_inverse_u: Array
    guess: Array


class Rule(Module, abc.ABC):
    """Subclass this for a rule of your own. Annotated fields make it a frozen pytree."""

    def init(self, x: Array) -> Any:
        """The rule's state, a pytree of arrays."""
        return None

    @abc.abstractmethod
    def choose(self, state: Any, curvature: Curvature) -> tuple[Scalar, Any]:
        """β_k and the next state."""


class Fixed(Rule):
    """β_k = beta. The paper's analysis needs it below `theory.beta_bound`."""

    beta: Scalar

    def __post_init__(self) -> None:
        self._set(beta=inputs.number("beta", self.beta))

    def choose(self, state: None, curvature: Curvature) -> tuple[Scalar, None]:
        return self.beta, None


class _Spectral(Rule):
    beta_min: Scalar = 0.0
    beta_max: Scalar | None = None

    def __post_init__(self) -> None:
        low = inputs.number("beta_min", self.beta_min, closed=True)
        high = self.beta_max
        if high is not None and not (isinstance(high, float) and high == jnp.inf):
            floor = low if isinstance(low, float) else 0.0
            high = inputs.number("beta_max", high, floor, closed=floor > 0)
        self._set(beta_min=low, beta_max=high)

    def _clip(self, relative: Array, guess: Array) -> Array:
        """β from its ratio to the guess. Negative curvature gives no β, and gets the guess."""
        beta = guess * jnp.where(relative > 0, jnp.minimum(relative, 1e4), 1)
        return jnp.clip(beta, self.beta_min, self.beta_max)


# Both quotients scale u by the guess first, so that no product leaves the range of float32.
def _long(c: Curvature) -> Array:
    return ratio(dot(c.H_s, c.H_s), dot(c.H_s, c.guess * c.u))


def _short(c: Curvature) -> Array:
    return ratio(dot(c.s, c.H_inverse_u), dot(c.guess * c.H_inverse_u, c.H_inverse_u))


class BB1(_Spectral):
    """The long Barzilai-Borwein step, sᵀH²s / sᵀHu, clipped to [beta_min, beta_max]."""

    def choose(self, state: None, curvature: Curvature) -> tuple[Array, None]:
        return self._clip(_long(curvature), curvature.guess), None


class BB2(_Spectral):
    """The short Barzilai-Borwein step, sᵀH⁻¹u / uᵀH⁻²u, clipped to [beta_min, beta_max]."""

    def choose(self, state: None, curvature: Curvature) -> tuple[Array, None]:
        return self._clip(_short(curvature), curvature.guess), None


class Alternating(_Spectral):
    """`BB1` and `BB2` in turn."""

    def init(self, x: Array) -> Array:
        return jnp.array(False)

    def choose(self, state: Array, curvature: Curvature) -> tuple[Array, Array]:
        relative = jnp.where(state, _long(curvature), _short(curvature))
        return self._clip(relative, curvature.guess), ~state
