"""The constants and the complexity bounds of the paper's analysis."""

import dataclasses
import math

from bssm_jax._base import inputs

__all__ = ["Constants", "beta_bound"]


def beta_bound(L: float, sigma: float, omega: float = 1.0) -> float:
    """ω/(L − σ), which β must stay below. It is infinite if L = σ.

    Args:
        L: A Lipschitz constant of ∇g.
        sigma: A modulus of strong convexity of both g and h. It may be 0.
        omega: A lower bound on the eigenvalues of H.
    """
    sigma, omega = inputs.number("sigma", sigma, closed=True), inputs.number("omega", omega)
    gap = inputs.number("L", L, sigma, closed=True) - sigma
    return omega / gap if gap > 0 else math.inf


@dataclasses.dataclass(frozen=True)
class Constants:
    """What the paper proves for a run with β_k ≤ beta and its Armijo rule.

    >>> constants = bssm.theory.Constants(L=3, sigma=1, beta=0.25)
    >>> constants.alpha, constants.kappa, round(constants.lambda_min, 4)
    (3.0, 2.0, 0.1998)

    Args:
        L, sigma, omega: As for `beta_bound`.
        beta: The largest β of the run.
        lambda_max, zeta, rho: As for `BSSM.paper`.
    """

    L: float
    sigma: float
    beta: float
    omega: float = 1.0
    lambda_max: float = 0.8
    zeta: float = 0.1
    rho: float = 1e-3

    def __post_init__(self) -> None:
        inputs.number("beta", self.beta, 0, beta_bound(self.L, self.sigma, self.omega))
        inputs.number("lambda_max", self.lambda_max)
        inputs.number("zeta", self.zeta, 0, 1)
        inputs.number("rho", self.rho)

    @property
    def alpha(self) -> float:
        """α, with φ(y) ≤ φ(x) − α‖d‖²."""
        return self.omega / self.beta - (self.L - self.sigma) / 2

    @property
    def kappa(self) -> float:
        """κ, with the slope of φ along d at y at most −κ‖d‖²."""
        return self.alpha - (self.L - self.sigma) / 2

    @property
    def lambda_min(self) -> float:
        """The least λ that the search can end with, if there are no constraints."""
        return min(
            self.lambda_max, 2 * self.kappa * self.zeta / (self.L - self.sigma + 2 * self.rho)
        )

    @property
    def constant_boost(self) -> float:
        """2(κ − ρ)/L, a λ that needs no search. It needs κ − L/2 < ρ < κ."""
        if not max(self.kappa - self.L / 2, 0) < self.rho < self.kappa:
            raise ValueError(
                f"A constant boost needs `rho` between {max(self.kappa - self.L / 2, 0):g} and "
                f"κ = {self.kappa:g}, but it is {self.rho:g}."
            )
        return 2 * (self.kappa - self.rho) / self.L

    def iterations(self, gap: float, epsilon: float) -> int:
        """The most directions d to compute until one has ‖d‖ ≤ epsilon, if φ(x0) − φ* ≤ gap."""
        gap, epsilon = inputs.number("gap", gap, closed=True), inputs.number("epsilon", epsilon)
        return max(1, math.ceil(gap / ((self.alpha + self.rho * self.lambda_min**2) * epsilon**2)))

    def evaluations(self, gap: float, epsilon: float) -> int:
        """The most trials of λ in those iterations.

        The paper counts nothing else. `Result.nfev` also counts x0 and each y.
        """
        trials = 1 + math.log(self.lambda_min / self.lambda_max) / math.log(self.zeta)
        return math.floor(self.iterations(gap, epsilon) * trials)
