"""The Boosted Scaled Subgradient Method: Steps 2 and 3 of the paper's Algorithms 1 and 2."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from bssm_jax._base import inputs
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._base.pytree import STATIC, Scalar, select
from bssm_jax._objective.objective import Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.methods.base import Method, Move, Proposal, Setting
from bssm_jax.methods.beta import BB2, Curvature, Fixed, Rule
from bssm_jax.methods.boost import Armijo, Boost, Secant
from bssm_jax.methods.scaling import LBFGS, Identity, Scaling


class BSSM(Method):
    """The Boosted Scaled Subgradient Method. With w ∈ ∂h(x), one iteration is

        y = argmin over the feasible set of  ⟨∇g(x) − w, y − x⟩ + ⟨H(y − x), y − x⟩ / 2β,
        x ← y + λ(y − x).

    `BSSM()` needs no tuning, and `BSSM.paper(beta)` is the method as published.

    >>> method = bssm.BSSM(beta=bssm.beta.BB1(), scaling=bssm.scaling.Identity())
    >>> print(bssm.minimize(lambda x: x**4, lambda x: x**2 + x, 1.0, method=method).x.round(4))
    0.8846

    Args:
        beta: A rule from `bssm.beta`, or a number.
        scaling: A rule for H from `bssm.scaling`.
        boost: A rule for λ from `bssm.boost`.
        backtrack: Pull y towards x until φ(y) is low enough. This stands in for the paper's
            bound on β, which needs L and σ.
        probe: Before stopping, look on both sides of x, and move on from a kink of h.

    Reference:
        Ferreira, Santos and Souza, "Boosted scaled subgradient method for DC programming".
    """

    _: dataclasses.KW_ONLY
    beta: Any = dataclasses.field(default_factory=BB2)
    scaling: Scaling = dataclasses.field(default_factory=LBFGS)
    boost: Boost = dataclasses.field(default_factory=Secant)
    backtrack: bool = dataclasses.field(default=True, metadata=STATIC)
    probe: bool = dataclasses.field(default=True, metadata=STATIC)

    def __post_init__(self) -> None:
        if not isinstance(self.beta, Rule):
            self._set(beta=Fixed(self.beta))
        inputs.instance("scaling", self.scaling, Scaling, "bssm.scaling.LBFGS()")
        inputs.instance("boost", self.boost, Boost, "bssm.boost.Armijo()")
        inputs.choice("backtrack", self.backtrack, (True, False))
        inputs.choice("probe", self.probe, (True, False))

    @classmethod
    def paper(
        cls, beta: Scalar, lambda_max: Scalar = 0.8, zeta: Scalar = 0.1, rho: Scalar = 1e-3
    ) -> "BSSM":
        """Algorithm 1, or Algorithm 2 under constraints, with a fixed β and H = I."""
        boost = Armijo(lambda_max, zeta, rho)
        return cls(beta=beta, scaling=Identity(), boost=boost, backtrack=False, probe=False)

    def needs_split(self) -> bool:
        return self.scaling.needs_h

    def takes_diagonal(self, region: Region) -> bool:
        return isinstance(self.scaling, LBFGS) and not region.constrained

    def check(self, region: Region) -> None:
        diagonal = type(self.scaling).diagonal is not Scaling.diagonal
        if region.constrained and not (
            isinstance(self.scaling, Identity) or (diagonal and region.weighted)
        ):
            usable = "Identity, Diagonal, AdaptiveDiagonal" if region.weighted else "Identity"
            raise ValueError(
                f"`scaling={type(self.scaling).__name__}` needs a projection in the norm of H, "
                f"which these `constraints` lack. Use {usable} or LBFGS."
            )

    def search(self) -> tuple[Boost, bool]:
        return self.boost, self.backtrack

    def escapes(self) -> bool:
        return self.probe

    def picks_units(self) -> bool:
        return self.backtrack and isinstance(self.scaling, LBFGS)

    def init(self, setting: Setting, x: Array) -> tuple[Any, Any]:
        return self.beta.init(x), self.scaling.init(setting.objective, x)

    def propose(
        self, setting: Setting, state: tuple[Any, Any], point: Point, move: Move, face: Face
    ) -> tuple[Proposal, tuple[Any, Any]]:
        objective, region, _ = setting
        x, v = point.x, point.gradient  # v = ∇g(x) − w
        s, u = move.s, _along_face(region, face, move)
        rule, H = state

        # Step 2: choose H and β.
        H = self.scaling.update(objective, H, x, s, u)
        if isinstance(self.scaling, LBFGS) and point.diagonal is not None:
            H = self.scaling._seeded(H, point.diagonal, s, u)
        H_s = self.scaling.apply(objective, H, s)
        H_inverse_u, H_inverse_v = (self.scaling.solve(objective, H, a) for a in (u, v))
        guess = _guess(point, move, H_s, H_inverse_v)
        beta, rule = self.beta.choose(rule, Curvature(s, u, H_s, H_inverse_u, guess))
        beta = jnp.asarray(beta, x.dtype)

        # Steps 2 and 3: minimise the quadratic model, and set d = y − x.
        d = -beta * H_inverse_v
        if region.constrained:
            y, face = region.project(x + d, face, self.scaling.diagonal(H))
            y = region.steady(x, y, face)
            d = y - x
            model = -ratio(dot(d, self.scaling.apply(objective, H, d)), beta)
            slope = jnp.minimum(_slope(region, face, point, y), model)
        else:
            y, slope = x + d, dot(v, d)
        proposal = Proposal(y, d, slope, face, beta)

        if isinstance(self.scaling, LBFGS):
            proposal = _quasi_newton(self.scaling, H, region, point, proposal)
        return proposal, (rule, H)


def _guess(point: Point, move: Move, H_s: Array, H_inverse_v: Array) -> Array:
    """The β that doubles the last update or, if there was none, moves x by a part of its size."""
    size = length(point.x)
    first = ratio(0.25 * jnp.where(size > 0, size, 1), magnitude(H_inverse_v), 1)
    if point.diagonal is not None:  # H has the right scale already
        first = jnp.ones_like(first)
    return ratio(2 * dot(move.s, H_s), dot(move.u - point.gradient, move.s), first)


def _along_face(region: Region, face: Face, move: Move) -> Array:
    """The part of u in the span of the face and s. The rest only changes the multipliers."""
    if not region.constrained:
        return move.u
    across = move.s - region.tangent(face, move.s)
    size = dot(across, across)
    size = jnp.where(size > 1e-6 * dot(move.s, move.s), size, 0)
    return region.tangent(face, move.u) + ratio(dot(across, move.u), size) * across


def _slope(region: Region, face: Face, point: Point, y: Array) -> Array:
    """⟨v, y − x⟩, less the term in which large multipliers meet the rounding of x and y."""
    along = region.tangent(face, point.gradient)
    normal, d = point.gradient - along, y - point.x
    rounding = 4 * eps(y) * dot(jnp.abs(normal), jnp.abs(point.x) + jnp.abs(y))
    across = dot(normal, d)
    return dot(along, d) + jnp.where(jnp.abs(across) > rounding, across, 0)


def _quasi_newton(
    scaling: LBFGS, pairs: Any, region: Region, point: Point, plain: Proposal
) -> Proposal:
    """Correct the plain step within its face, if the corrected one descends.

    The plain step pairs H = I with the Euclidean projection, and it alone picks the face. So
    the fixed points are the critical points, whatever the pairs hold.
    """
    v = region.tangent(plain.face, point.gradient)
    d = -region.tangent(plain.face, scaling._step(pairs, plain.beta, v))
    if region.constrained:
        y = region.advance(plain.y, d + plain.beta * v, plain.face)
        d, slope = y - point.x, _slope(region, plain.face, point, y)
    else:
        y, slope = point.x + d, dot(v, d)
    return select(slope < 1e-3 * plain.slope, plain._replace(y=y, d=d, slope=slope), plain)
