"""The draws. A program is what must be compiled, and a case is one set of data for it."""

import zlib
from typing import NamedTuple

import jax
import numpy as np

import bssm_jax as bssm
from generated import oracle, units, writing
from generated.families import FAMILIES
from generated.flaws import FLAWS
from generated.model import Model
from generated.runners import RUNNERS
from generated.starts import STARTS

DTYPES = "float32", "float64"


class Program(NamedTuple):
    seed: int
    family: str
    dtype: str
    writing: writing.Writing
    runner: str

    def __str__(self):
        limits, kink, spelling, tree = self.writing
        how = f"limits={limits} kink={kink} spelling={spelling} x={'tree' if tree else 'flat'}"
        return f"{self.family} {self.dtype} {self.runner} {how}"


class Case(NamedTuple):
    """One run.

    `data` is a pytree of every number in the problem, bounds included, and `arguments` can be
    traced in it. So `jax.jvp` of `lambda data: case.minimize(data).x` is a derivative of the
    solution, and `case.oracle(data)` at data on either side gives its central difference.
    """

    program: Program
    draw: int
    flaw: str
    scaling: str  # the kind of its units
    start: str
    data: Model  # what the solver gets, in its units and its precision
    x0: np.ndarray  # flat, in the solver's units
    units: units.Units
    model: Model  # `data` in well-scaled units, with whatever is huge and inert made tame
    truth: oracle.Answer  # of `model`; its x is None unless that is convex and has a minimum

    @property
    def at_solution(self):
        return self.start == "its_answer" or (self.start == "solution" and self.truth.x is not None)

    @property
    def command(self):
        seed, family, dtype, *_ = self.program
        options = f"--dtype {dtype} --seed {seed} --draw {self.draw}"
        return f"python benchmarks/generate.py {family} {options}"

    def written(self, x):
        """A flat point as the solver takes it."""
        x = np.asarray(x, self.program.dtype)
        return writing.as_written(x, self.data, self.program.writing)

    def well_scaled(self, x):
        """A point of the solver's, flat or not, in the variables of `model`."""
        return self.units.inverse().point(writing.flat(x, np).astype(float))

    def arguments(self, data=None):
        """Everything for `bssm.minimize` but x0."""
        return writing.arguments(self.data if data is None else data, self.program.writing)

    def minimize(self, data=None, **options):
        with jax.enable_x64(self.program.dtype == "float64"):
            options = {"x0": self.written(self.x0)} | self.arguments(data) | options
            return bssm.minimize(**options)

    def oracle(self, data):
        """Clarabel's flat solution in the solver's units, for convex data with nothing huge."""
        z = oracle.solve(self.units.inverse().applied(data.astype(float))).x
        return None if z is None else self.units.point(z)


def _generator(seed, family, dtype, *more):
    return np.random.default_rng([seed, zlib.crc32(f"{family} {dtype}".encode()), *more])


def _pick(rng, chances):
    weights = np.array(list(chances.values()), float)
    return str(rng.choice(list(chances), p=weights / weights.sum()))


def program(seed, family, dtype):
    rng = _generator(seed, family, dtype, 0)
    how = writing.draw(FAMILIES[family](rng), rng)
    return Program(seed, family, dtype, how, _pick(rng, {k: r.chance for k, r in RUNNERS.items()}))


def case(program, draw):
    """A draw on which Clarabel is not sure, or to which its flaw does not apply, is made again."""
    rng = _generator(*program[:3], 1, draw)
    while (found := _attempt(program, draw, rng)) is None:
        pass
    return found


def _attempt(program, draw, rng):
    single, how = program.dtype == "float32", program.writing
    clean = writing.prepared(FAMILIES[program.family](rng), how, rng)
    flaw = _pick(rng, {name: chance for name, (_, chance) in FLAWS.items()})
    if (flawed := FLAWS[flaw][0](clean, rng, single)) is None:
        return None

    barred = writing.forbidden_units(clean, how)
    if flaw == "inert_cost":  # A huge cost is inert only at a bound of exactly 0.
        barred |= {"offset"}
    if not (len(clean.G) or len(clean.E) or clean.curved):
        barred |= {"rows", "each_row"}
    chances = {kind: 1 for kind in units.KINDS if kind not in barred}
    scaling = _pick(rng, chances | {"none": 1.5 if flaw == "none" else len(chances)})
    change = units.draw(scaling, clean, rng, single)
    data, tame = (change.applied(model).astype(program.dtype) for model in flawed)
    model = change.inverse().applied(tame.astype(float))

    guess = rng.normal(size=model.n)
    if not _clear(truth := _truth(model, guess), flaw):
        return None
    truth = truth if model.convex else oracle.Answer(truth.status)
    start = _pick(rng, {k: k != "stale_state" or program.runner == "Solver" for k in STARTS})
    x0 = STARTS[start](model, change, guess if truth.x is None else truth.x, rng)
    return Case(program, draw, flaw, scaling, start, data, x0, change, model, truth)


def _clear(truth, flaw):
    """A solution far out may reach the tame outliers, or exist only because of rounding."""
    if flaw == "no_feasible_point":
        return truth.status == "infeasible"
    if truth.status == "optimal":
        return np.abs(truth.x).max() < (10 if flaw == "outliers" else 300)
    return truth.status != "unknown"


def _truth(model, guess):
    """Of a model that is not convex, "optimal" says only that it is not known to be otherwise."""
    if model.convex:
        answer = oracle.solve(model)
        # Clarabel's "unbounded" says that the dual is infeasible, and the primal may be so too.
        if answer.status == "unbounded":
            feasible = oracle.solve(oracle.without_objective(model))
            return answer if feasible.status == "optimal" else feasible
        return answer
    if not model.convex_rows:
        kept = tuple(rows for rows in model.curved if rows.convex)
        model = oracle.without_objective(model.replace(curved=kept))
    return oracle.solve(oracle.majorant(model, np.abs(guess)))
