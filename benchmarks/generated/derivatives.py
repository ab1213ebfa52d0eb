"""Generated derivatives: `jvp` and `vjp` of x, of `fun` and of the multipliers, beside differences.

Run `python -m generated.derivatives` from `benchmarks/`.
"""

import argparse
import collections
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bssm_jax as bssm
from generated import cases, differences, writing
from generated.differences import Care, Outputs
from generated.judge import judge
from generated.writing import Writing

# Between them these have every kind of set, penalty, kink and row. The last five are not convex.
WRITINGS = {
    "bounded_least_squares": Writing("set", "plain", 0, True),
    "group_lasso": Writing("set", "penalty", 0, False),
    "portfolio": Writing("set", "plain", 0, False),
    "quantile_regression": Writing("set", "plain", 0, False),
    "support_vectors": Writing("set", "plain", 2, False),
    "cone": Writing("rows", "plain", 0, False),
    "fit_within_a_limit": Writing("set", "penalty", 0, False),
    "matrix_completion": Writing("set", "plain", 0, False),
    "largest_eigenvalues": Writing("set", "plain", 0, False),
    "semidefinite_program": Writing("set", "plain", 2, False),
    "concave_transport": Writing("set", "plain", 0, False),
    "indefinite_quadratic": Writing("set", "plain", 0, False),
    "trimmed_lasso": Writing("set", "plain", 0, False),
    "fit_on_spheres": Writing("set", "plain", 0, False),
    "outside_balls": Writing("set", "plain", 0, False),
}
TOLERANCES = {"float32": 2e-2, "float64": 1e-3}
_AGREE = 2e-2  # One-sided differences that are further apart show a kink of the solution.

# A reference that disagrees is taken again in these ways. The tolerances stay as they are.
SECOND_LOOKS = {
    # A difference divides the errors of its solves by the step.
    "with more digits": {"stretch": 10, "centred": True},
    # A restart has a weak penalty at first, which may let it slip to a lower minimum close by.
    "at the same minimum": {"stretch": 0.1, "radius": 50},
}


class Trial(NamedTuple):
    """A solved case, a change of its data, and the differences along that change."""

    case: cases.Case
    state: bssm.State
    values: Outputs
    tangent: object
    sides: list[Outputs]


def trial(program, draw, **care):
    """A `Trial` whose reference is taken with these fields of `Care`, or why there is none."""
    case = cases.case(program, draw)
    if case.truth.status != "optimal":
        return "no solution"
    with jax.enable_x64(program.dtype == "float64"):
        state, result = differences.solved(
            case.data, case.x0.astype(program.dtype), program.writing
        )
    if not (result.success and judge(case, result).right):
        return "not solved"
    change = differences.direction(case, np.random.default_rng([program.seed, draw]))
    sides = differences.one_sided(case, change, case.well_scaled(result.x), Care(**care))
    if sides is None:
        return "no reference"
    tangent = differences.tangent(case, change).astype(program.dtype)
    return Trial(case, state, differences.outputs(result), tangent, sides)


def _outputs(state, how, data):
    return differences.outputs(bssm.Solver(**writing.arguments(data, how)).result(state), jnp)


@functools.partial(jax.jit, static_argnums=1)
def _jvp(state, how, data, tangent):
    return jax.jvp(functools.partial(_outputs, state, how), (data,), (tangent,))[1]


@functools.partial(jax.jit, static_argnums=1)
def _vjp(state, how, data, cotangent):
    return jax.vjp(functools.partial(_outputs, state, how), data)[1](cotangent)[0]


def errors(trial):
    """For each mode and each output that has a derivative, the error over what is allowed."""
    case, found = trial.case, {}
    dtype, units = case.program.dtype, differences.output_units(case)
    at, rng = (trial.state, case.program.writing, case.data), np.random.default_rng(case.draw)
    with jax.enable_x64(dtype == "float64"):
        forward = jax.device_get(_jvp(*at, trial.tangent))
        for i, name in enumerate(Outputs._fields):
            ahead, behind = (side[i] for side in trial.sides)
            central, apart = (ahead + behind) / 2, np.abs(ahead - behind).max(initial=0)
            size = np.abs(central).max(initial=0) + 0.1
            arbitrary = name == "multipliers" and differences.has_dependent_rows(case)
            if not central.size or apart > _AGREE * size or arbitrary:
                continue
            allowed = TOLERANCES[dtype] * size + apart
            found["jvp", name] = np.abs(forward[i] / units[i] - central).max() / allowed
            weights = rng.normal(size=central.size)
            cotangent = Outputs(*map(np.zeros_like, trial.values))
            cotangent = cotangent._replace(**{name: (weights / units[i]).astype(dtype)})
            pairs = map(jax.tree.leaves, (jax.device_get(_vjp(*at, cotangent)), trial.tangent))
            reverse = sum(np.sum(a.astype(float) * b) for a, b in zip(*pairs, strict=True))
            found["vjp", name] = (
                abs(reverse - weights @ central) / allowed / np.linalg.norm(weights)
            )
    return found


def verdict(found):
    """One word for the errors of a trial. Only the trials whose x has a derivative count."""
    if any(error > 1 for error in found.values()):
        return "wrong"
    if ("jvp", "x") not in found:
        return "no derivative"
    return "nan" if np.isnan(list(found.values())).any() else "right"


def _judged(made):
    if isinstance(made, str):
        return made, {}
    found = errors(made)
    return verdict(found), found


def verdicts(family, dtype, seed, count):
    """The verdict on each draw, and its errors, until so many have had a derivative."""
    program = cases.Program(seed, family, dtype, WRITINGS[family], "minimize")
    for draw in itertools.count():
        if not count:
            return
        kind, found = _judged(trial(program, draw))
        for name, care in SECOND_LOOKS.items():
            if kind == "wrong" and _judged(trial(program, draw, **care))[0] == "right":
                kind = f"right {name}"
        count -= kind.startswith(("right", "nan", "wrong"))
        yield draw, kind, found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of: {', '.join(WRITINGS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=84, help="derivatives for each program")
    options = parser.parse_args()
    totals = {dtype: collections.Counter() for dtype in cases.DTYPES}
    for family in options.families or WRITINGS:
        for dtype in cases.DTYPES:
            counts = collections.Counter()
            for draw, kind, found in verdicts(family, dtype, options.seed, options.count):
                counts[kind] += 1
                if kind in ("wrong", "nan"):
                    bad = (f"{m} of {o}: {e:.2g}" for (m, o), e in found.items() if not e <= 1)
                    print(f"    {kind} at draw {draw}: {', '.join(bad)}", flush=True)
            print(f"{family} {dtype}: {dict(counts)}", flush=True)
            totals[dtype] += counts
        jax.clear_caches()
    for dtype, counts in totals.items():
        print(f"total {dtype}: {dict(counts)}")


if __name__ == "__main__":
    main()
