"""DC programming in JAX, by the Boosted Scaled Subgradient Method."""

from bssm_jax import plot, problems, theory
from bssm_jax._api.as_optax import as_optax
from bssm_jax._api.check import check
from bssm_jax._api.minimize import minimize
from bssm_jax._api.multistart import multistart
from bssm_jax._api.stepwise import Solver, State
from bssm_jax._base.numerics import norm
from bssm_jax.constraints.box import Box
from bssm_jax.constraints.convex_set import ConvexSet
from bssm_jax.constraints.nonlinear import Nonlinear
from bssm_jax.constraints.penalties import L1, GroupL2, Prox
from bssm_jax.constraints.polyhedron import Polyhedron
from bssm_jax.constraints.semidefinite import Semidefinite
from bssm_jax.constraints.simplex import Simplex
from bssm_jax.methods import beta, boost, scaling
from bssm_jax.methods.bssm import BSSM
from bssm_jax.methods.dca import BDCA, DCA, PLM
from bssm_jax.problems.base import Problem
from bssm_jax.results import History, MultiResult, Result, Status

__version__ = "0.3.0"

__all__ = [
    "BDCA",
    "BSSM",
    "DCA",
    "L1",
    "PLM",
    "Box",
    "ConvexSet",
    "GroupL2",
    "History",
    "MultiResult",
    "Nonlinear",
    "Polyhedron",
    "Problem",
    "Prox",
    "Result",
    "Semidefinite",
    "Simplex",
    "Solver",
    "State",
    "Status",
    "as_optax",
    "beta",
    "boost",
    "check",
    "minimize",
    "multistart",
    "norm",
    "plot",
    "problems",
    "scaling",
    "theory",
]
