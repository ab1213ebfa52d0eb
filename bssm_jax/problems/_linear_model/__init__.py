"""`sparse_regression`: the problem, its data and penalties, and the path to its start."""

# Pickled results look for their named tuple in this module.
from bssm_jax.problems._linear_model.model import Coefficients as Coefficients
