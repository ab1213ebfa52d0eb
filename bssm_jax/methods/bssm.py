"""The Boosted Scaled Subgradient Method: Steps 2 and 3 of the paper's Algorithms 1 and 2."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import inputs
from bssm_jax._base.batching import in_any_lane
from bssm_jax._base.numerics import dot, eps, length, magnitude, ratio
from bssm_jax._base.pytree import STATIC, Scalar, select
from bssm_jax._objective.point import Point
from bssm_jax.constraints.base import Face, Region
from bssm_jax.constraints.faces import full_change, full_gradient
from bssm_jax.methods.base import Method, Move, Proposal, Setting, Traits
from bssm_jax.methods.beta import BB2, Curvature, Fixed, Rule
from bssm_jax.methods.boost import Armijo, Boost, Off, Secant
from bssm_jax.methods.scaling import BFGS, LBFGS, Identity, Scaling

_FIRST_STEP = 0.25  # This share of ‖x‖ is far enough to measure the curvature, and seldom too far.
_ACROSS = 1e-3  # If a smaller share of a step leaves the face, that is rounding error.
_EXPLAINED = 0.02  # If D alone predicts the gradient's change to this share, H needs no more.


class BSSM(Method):
    """The Boosted Scaled Subgradient Method. With w ∈ ∂h(x), one iteration is

        y = argmin over the feasible set of  ⟨∇g(x) − w, y − x⟩ + ⟨H(y − x), y − x⟩ / 2β + r(y),
        x ← y + λ(y − x),

    where r is the `penalty`, if there is one.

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
        probe: Before stopping, move on from a kink of h or from a saddle.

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

    @staticmethod
    def nonsmooth() -> "BSSM":
        """For a g with kinks that the default method does not recognise, as in a custom rule.

        It is dense BFGS with a Wolfe search, and succeeds only where a convex combination of
        nearby gradients is small. Its solution then has no derivative. If the solver recognises
        every kink of g and of the constraints, this is the default method.

        >>> g = lambda x: jnp.interp(x, jnp.array([-9.0, 2, 9]), jnp.array([5.0, 1, 4]))
        >>> print(bssm.minimize(g, None, 0.0, method=bssm.BSSM.nonsmooth()).x.round(3))
        2.0
        """
        return _Nonsmooth(scaling=BFGS(), boost=Off())

    @property
    def traits(self) -> Traits:
        return Traits(
            needs_split=self.scaling.needs_h,
            backtracks=self.backtrack,
            escapes=self.probe,
            takes_scales=self.backtrack and self.scaling._takes_scales,
            checks_curvature=True,
            is_costly=self.scaling._costly,
        )

    def check(self, region: Region) -> None:
        if region.constrained and not self.scaling._projects(region):
            usable = "Identity, Diagonal, AdaptiveDiagonal" if region.polyhedral else "Identity"
            raise ValueError(
                f"`scaling={type(self.scaling).__name__}` needs a projection in the norm of H, "
                f"which these `constraints` or this `penalty` lack. Use {usable} or LBFGS."
            )

    def boost_rule(self) -> Boost:
        return self.boost

    def for_penalties(self, size: int, kinked: bool) -> "BSSM":
        return self._replace(scaling=self.scaling._for_penalties(size, kinked))

    def init(self, setting: Setting, x: Array) -> tuple[Any, Any]:
        return self.beta.init(x), self.scaling.init(setting.objective, x)

    def merge(self, proposed: Array, new: Any, old: Any) -> tuple[Any, Any]:
        return select(proposed, new[0], old[0]), self.scaling._merge(proposed, new[1], old[1])

    def propose(
        self, setting: Setting, state: tuple[Any, Any], point: Point, move: Move, face: Face
    ) -> tuple[Proposal, tuple[Any, Any]]:
        region, (rule, H) = setting.region, state
        move = move._replace(u=full_change(region, face, point.x, move.s, move.u))
        beta, d, rule, H = self._choose(setting, rule, H, point, move, face)
        plain = self._plain_step(region, H, point, face, beta, d)
        return self._corrected_step(region, H, point, plain), (rule, H)

    def _choose(
        self, setting: Setting, rule: Any, H: Any, point: Point, move: Move, face: Face
    ) -> tuple[Array, Array, Any, Any]:
        """Step 2: β, the step that it gives without constraints, and the new states of the rules.

        Where the variables have scales D, the matrix is D⁻¹HD⁻¹, and β is chosen for x / D.
        """
        objective, region, _ = setting
        x, v, D = point.x, point.gradient, 1 if point.scales is None else point.scales
        s, u = move.s, _along_face(region, face, move, _inverse_weights(region, point))
        H = self.scaling.update(objective, H, x, s, u)
        if objective.curved:
            H = self.scaling._explained(H, magnitude(D * u - s / D) < _EXPLAINED * magnitude(D * u))
        H_s = self.scaling.apply(objective, H, s / D)
        H_inverse_u, H_inverse_v = (self.scaling.solve(objective, H, D * a) for a in (u, v))

        fall = dot(move.u - full_gradient(region, face, x, v), s)
        first = 1 if objective.curved else _first_beta(x / D, H_inverse_v, point.steepest)
        if region.constrained and not objective.curved:

            def unblocked() -> Array:
                free = D * region.unblocked(x, v)
                return _first_beta(x / D, self.scaling.solve(objective, H, free))

            first = lax.cond(in_any_lane(~(fall > 0)), unblocked, lambda: first)
        first = first if move.beta is None else jnp.where(move.beta > 0, move.beta, first)
        guess = ratio(2 * dot(s / D, H_s), fall, first)  # This would double the last update.
        beta, rule = self.beta.choose(rule, Curvature(s / D, D * u, H_s, H_inverse_u, guess))
        beta = jnp.asarray(beta, x.dtype)
        if region.rescalable:
            return beta, -beta * (D * H_inverse_v), rule, H
        squares = _inverse_weights(region, point)
        return beta, -beta * (1 if squares is None else squares) * (H_inverse_v / D), rule, H

    def _plain_step(
        self, region: Region, H: Any, point: Point, face: Face, beta: Array, d: Array
    ) -> Proposal:
        """Step 3: y minimises the quadratic model over the region, and d becomes y − x."""
        x, inverse_weights = point.x, _inverse_weights(region, point)
        if not region.constrained:
            return Proposal(x + d, d, dot(point.gradient, d), face, beta)
        weights = self.scaling.diagonal(H) if inverse_weights is None else 1 / inverse_weights
        y, face = region.proximal(x + d, face, beta, weights)
        y = region.steady(x, y, face)
        d = y - x
        model = -ratio(dot(d, d if weights is None else weights * d), beta)
        return Proposal(y, d, jnp.minimum(_slope(region, face, point, y), model), face, beta)

    def _corrected_step(self, region: Region, H: Any, point: Point, plain: Proposal) -> Proposal:
        """The quasi-Newton step within the face of the plain one, if H has such a step.

        The plain step alone picks the face, so the fixed points are the critical points, whatever
        H has learned.
        """
        x, face, inverse_weights = point.x, plain.face, _inverse_weights(region, point)
        gradient = full_gradient(region, face, x, point.gradient)
        reduced = region.reduced(face, gradient, inverse_weights)
        squares = 1 if point.scales is None else point.scales**2
        step = self.scaling._corrected(H, plain.beta * squares, reduced)
        if step is None:
            return plain
        d = -region.tangent(face, step, inverse_weights)
        if region.constrained:  # y has already taken the plain step within the face.
            taken = full_change(region, face, plain.y, plain.d, reduced)
            taken = plain.beta * (taken if inverse_weights is None else inverse_weights * taken)
            y = region.advance(plain.y, d + taken, face, inverse_weights)
            corrected = plain._replace(y=y, d=y - x, slope=_slope(region, face, point, y))
        else:
            corrected = plain._replace(y=x + d, d=d, slope=dot(gradient, d))
        return select(corrected.slope < 0, corrected, plain)


class _Nonsmooth(BSSM):
    @property
    def traits(self) -> Traits:
        return super().traits._replace(is_nonsmooth=True)

    def check(self, region: Region) -> None:
        if region.opaque:
            raise ValueError(
                "`method=BSSM.nonsmooth()` must see the faces of the set and the penalty, which "
                "ConvexSet and Prox hide. State the set as `Nonlinear`, and add the penalty to g."
            )

    def _summary(self) -> str:
        return "BSSM.nonsmooth()"


def _inverse_weights(region: Region, point: Point) -> Array | None:
    """D², or as near to it as the region can project, if that is not in the Euclidean norm."""
    metric = None if point.scales is None else region.metric(point.scales)
    return None if metric is None else metric**2


def _first_beta(x: Array, gradient: Array, steepest: Array | None = None) -> Array:
    size = length(x)
    return ratio(_FIRST_STEP * jnp.where(size > 0, size, 1), magnitude(gradient, steepest), 1)


def _along_face(region: Region, face: Face, move: Move, inverse_weights: Array | None) -> Array:
    """The part of u in the span of the face and s. The rest only changes the multipliers."""
    if not region.constrained:
        return move.u
    inverse_weights = region.inverse_weights(face, inverse_weights)
    weights = 1 if inverse_weights is None else 1 / inverse_weights
    across = move.s - region.tangent(face, move.s, inverse_weights)
    size = dot(across, weights * across)
    size = jnp.where(size > _ACROSS**2 * dot(move.s, weights * move.s), size, 0)
    return (
        region.reduced(face, move.u, inverse_weights)
        + ratio(dot(across, move.u), size) * weights * across
    )


def _slope(region: Region, face: Face, point: Point, y: Array) -> Array:
    """⟨v, y − x⟩, less the term in which large multipliers meet the rounding of x and y."""
    gradient = full_gradient(region, face, point.x, point.gradient)
    along = region.reduced(face, gradient, _inverse_weights(region, point))
    normal, d = gradient - along, y - point.x
    sizes = jnp.abs(point.x) + jnp.abs(y)
    if region.separable:  # A variable that stays at its bound adds no rounding.
        sizes = jnp.where(d == 0, 0, sizes)
    rounding = 4 * eps(y) * dot(jnp.abs(normal), sizes)
    across = dot(normal, d)
    return dot(along, d) + jnp.where(jnp.abs(across) > rounding, across, 0)
