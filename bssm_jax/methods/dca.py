"""The DCA family: methods that linearise h alone and solve a convex subproblem for y."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, length, magnitude, ratio
from bssm_jax._base.pytree import STATIC, Scalar
from bssm_jax._objective.objective import as_vector
from bssm_jax._objective.point import Point
from bssm_jax.constraints.base import Face
from bssm_jax.constraints.faces import full_gradient
from bssm_jax.methods.base import Method, Move, Proposal, Setting, Traits
from bssm_jax.methods.boost import Armijo, Boost, Off
from bssm_jax.results import Status

_NUDGE = 1e-3  # A step of this share of ‖y‖ outweighs rounding, and meets no other face.


class DCA(Method):
    """The DC algorithm: x ← argmin over the feasible set of g(y) − ⟨w, y⟩, with w ∈ ∂h(x).

    >>> g, h = lambda x: x**4, lambda x: x**2 + x
    >>> closed_form = bssm.DCA(subproblem=lambda v, c: jnp.cbrt(v / 4))
    >>> print(bssm.minimize(g, h, 1.0, method=closed_form).x.round(4))
    0.8846

    Args:
        sigma: Add (sigma/2)‖x‖² to both g and h. Then every subproblem has one minimiser.
        subproblem: A function `(v, c, *args)` that returns the feasible minimiser of
            g(y) + r(y) + (c/2)‖y‖² − ⟨v, y⟩. Here r is the `penalty`, if any, and c is `sigma`,
            plus the weight of `PLM`. By default `BSSM` solves the subproblem, from x, and `nfev`
            counts its evaluations.
    """

    _: dataclasses.KW_ONLY
    sigma: Scalar = 0.0
    subproblem: Callable[..., Any] | None = dataclasses.field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        self._set(sigma=inputs.number("sigma", self.sigma, closed=True))
        inputs.function("subproblem", self.subproblem, optional=True)

    def boost_rule(self) -> Boost:
        return Off()

    @property
    def traits(self) -> Traits:
        return Traits(solves_subproblems=True)

    def _proximal(self) -> Scalar:
        """Adding (σ/2)‖x‖² to both parts adds (σ/2)‖y − x‖² to the subproblem."""
        return self.sigma

    def propose(
        self, setting: Setting, state: None, point: Point, move: Move, face: Face
    ) -> tuple[Proposal, None]:
        objective, region, solve = setting
        g = objective.g
        assert g is not None  # `needs_split` has asked for it.
        x, w = point.x, objective.subgradient(point.x)
        c = jnp.asarray(self._proximal(), x.dtype)
        nfev: Array | int = 0
        unbounded: Array | bool = False
        solved: Array | bool = True
        if self.subproblem is None:
            inner = solve(lambda y: g.retraced(y) - dot(w - c / 2 * (y - x), y - x), x)
            y, nfev, solved = inner.x, inner.nfev, inner.success
            if getattr(inner, "kinks", None) is not None:
                # Smoothing leaves y a little off its kinks, so x itself may be better.
                y = jnp.where(inner.fun < g(x) + region.penalty(x) - point.noise, y, x)
            # An inexact y still lowers φ. Only a subproblem with no minimiser ends the run.
            unbounded = inner.status == int(Status.UNBOUNDED)
        else:
            y = objective.call(self.subproblem, w + c * x, c)
            y = as_vector("subproblem", y, objective.layout)
        if region.constrained:  # The probes need the face that holds y.
            step = ratio(_NUDGE * length(y), magnitude(point.gradient))
            face = region.proximal(y - step * point.gradient, face, step)[1]
        slope = dot(full_gradient(region, face, x, point.gradient), y - x)
        return Proposal(y, y - x, slope, face, jnp.zeros_like(slope), nfev, unbounded, solved), None


class BDCA(DCA):
    """The boosted DC algorithm: DCA's y, then x ← y + λ(y − x).

    `boost` is `bssm.boost.Armijo()` with the paper's numbers, `bssm.boost.SelfAdaptive()`, or
    any other rule. The other arguments are those of `DCA`.
    """

    _: dataclasses.KW_ONLY
    boost: Boost = dataclasses.field(default_factory=Armijo)

    def __post_init__(self) -> None:
        super().__post_init__()
        inputs.instance("boost", self.boost, Boost, "bssm.boost.SelfAdaptive()")

    def boost_rule(self) -> Boost:
        return self.boost


class PLM(DCA):
    """The proximal linearised method: DCA with (weight/2)‖y − x‖² added to the subproblem.

    The paper gives the number 0.01 without the formula. Here it multiplies the proximal term;
    for the convention that divides, pass `weight=100`. The other arguments are those of `DCA`.
    """

    _: dataclasses.KW_ONLY
    weight: Scalar = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(weight=inputs.number("weight", self.weight))

    def _proximal(self) -> Scalar:
        return self.sigma + self.weight
