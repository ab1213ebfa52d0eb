"""Ready-made problems. Each function returns a `bssm.Problem`."""

from bssm_jax.problems._academic import ex1, ex2, ridges
from bssm_jax.problems._clustering.problem import clustering
from bssm_jax.problems._clusterwise import clusterwise_regression
from bssm_jax.problems._fermat_weber import fermat_weber
from bssm_jax.problems._linear_model.problem import sparse_regression
from bssm_jax.problems._localization import source_localization
from bssm_jax.problems._mds.problem import mds
from bssm_jax.problems._network import network
from bssm_jax.problems._packing import circle_packing
from bssm_jax.problems._quadratic import quadratic

__all__ = [
    "circle_packing",
    "clustering",
    "clusterwise_regression",
    "ex1",
    "ex2",
    "fermat_weber",
    "mds",
    "network",
    "quadratic",
    "ridges",
    "source_localization",
    "sparse_regression",
]
