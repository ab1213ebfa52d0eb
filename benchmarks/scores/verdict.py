"""What the scoreboard records of a run."""

from typing import NamedTuple

import jax

import bssm_jax as bssm


class Verdict(NamedTuple):
    name: str
    result: bssm.Result
    right: bool  # The status is true, and it is the one that the problem calls for.
    false: bool  # The status claims what is not so. Any other run is an honest failure.


def by_precision(single, double):
    return double if jax.enable_x64.value else single
