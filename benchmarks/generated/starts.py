"""Where a run starts. Each function gives a point in the solver's units."""

import numpy as np


def _noise(z, rng):
    return rng.normal(size=len(z))


def _random(model, units, z, rng):
    return units.point(_noise(z, rng))


def _corner(model, units, z, rng):
    """Each variable is at one of its bounds, or at the kink at 0 if that bound is infinite."""
    side = np.where(rng.random(len(z)) < 0.5, model.lower, model.upper)
    return units.point(np.where(np.isfinite(side), side, 0))


def _outside(model, units, z, rng):
    """Each variable that has a bound is beyond it."""
    beyond = np.where(np.isfinite(model.upper), model.upper + 1, 3 * _noise(z, rng))
    return units.point(np.where(np.isfinite(model.lower), model.lower - rng.random(len(z)), beyond))


# z is Clarabel's solution if the model is convex and has one, and a random point if not.
STARTS = {
    "zeros": lambda model, units, z, rng: np.zeros(len(z)),
    "ones": lambda model, units, z, rng: np.ones(len(z)),
    "random": _random,
    "corner": _corner,
    "outside": _outside,
    "near": lambda model, units, z, rng: units.point(z + 0.01 * _noise(z, rng)),
    "far": lambda model, units, z, rng: units.point(100 * _noise(z, rng)),
    "solution": lambda model, units, z, rng: units.point(z),
    # A first run starts here, and if it succeeds the run that is judged starts at "its_answer".
    "again": _random,
    # A `Solver` finishes on other costs, and its state is handed to one with the true costs.
    "stale_state": _random,
}
