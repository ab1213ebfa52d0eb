"""CVXPY models, convex or not, from the `cvxpy` extra.

Importing this module registers `problem.solve(method="bssm")`.
"""

try:
    import cvxpy as _cvxpy
except ImportError as error:
    raise ImportError(
        "bssm_jax.cvxpy needs CVXPY, from the `cvxpy` extra of bssm_jax. Run "
        '`pip install "cvxpy>=1.9,<1.10"`, or `pip install ".[cvxpy]"` in a clone.'
    ) from error

from bssm_jax.cvxpy._layer import Layer
from bssm_jax.cvxpy._solve import solve

__all__ = ["Layer", "solve"]

_cvxpy.Problem.register_solve("bssm", solve)
