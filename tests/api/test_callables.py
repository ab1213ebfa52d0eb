"""A callable object is read at each call, whichever argument it is given as."""

import dataclasses
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import bssm_jax as bssm
from bssm_jax import scaling

PAPER = bssm.BSSM.paper(0.4)
QUICK = {"method": PAPER, "atol": 1e-6}  # which compiles in little time
X, KEY = np.zeros(2, np.float32), jax.random.key(0)


def bowl(x):
    return jnp.sum((x - 10) ** 2)


# A function for each argument, by its owner and its name, or else by its name alone.
FUNCTIONS = {
    "g": bowl,
    "h": jnp.sum,
    "phi": bowl,
    "value_fn": bowl,
    "subgradient": jnp.ones_like,
    "fun": lambda x: x[0],
    "Semidefinite.fun": jnp.diag,
    "project": lambda x: x.clip(0, 1),
    "Prox.value": jnp.sum,
    "prox": lambda x, step: x - step,
    "subproblem": lambda v, c: 10 + v / 2,
    "Diagonal.value": jnp.ones_like,
    "Matrix.value": lambda x: jnp.eye(2),
    "matvec": lambda x, v: v,
    "sampler": lambda key: jax.random.normal(key, (2,)),
    "perturb": lambda key, x: -x,
}


def solve(**options):
    return bssm.minimize(bowl, None, X, **QUICK | options)


def scaled(rule):
    return solve(method=dataclasses.replace(PAPER, scaling=rule))


def update(value_fn):
    optimiser = bssm.as_optax(PAPER)
    return optimiser.update(X, optimiser.init(X), X, value=1.0, grad=X, value_fn=value_fn)


def problem_of(g, h, phi, sampler, perturb):
    problem = bssm.Problem(g, h, sampler=sampler, perturb=perturb)
    many = problem.multistart(KEY, 2, rounds=1, **QUICK)
    return many, bssm.Problem(bowl, None, phi=phi).value(X), problem.value(X)


# Each call takes its functions by the names of the arguments that they are given as. `phi` and
# `subgradient` exclude each other, so an owner of both makes two calls.
CALLS = {
    "minimize": lambda g, h, phi, subgradient: (
        bssm.minimize(g, h, X, subgradient=subgradient, **QUICK),
        solve(phi=phi),
    ),
    "multistart": lambda g, h, phi, subgradient, perturb: (
        bssm.multistart(g, h, X[None], subgradient=subgradient, **QUICK),
        bssm.multistart(bowl, None, X[None], phi=phi, rounds=1, key=KEY, perturb=perturb, **QUICK),
    ),
    "Solver": lambda g, h, phi, subgradient: (
        bssm.Solver(g, h, subgradient=subgradient, **QUICK).init(X),
        bssm.Solver(bowl, None, phi=phi, **QUICK).init(X),
    ),
    "check": lambda g, h, phi, subgradient: (
        bssm.check(g, h, X, subgradient=subgradient, samples=1),
        bssm.check(bowl, None, X, phi=phi, samples=1),
    ),
    "Problem": problem_of,
    "as_optax": update,
    "Nonlinear": lambda fun: solve(constraints=bssm.Nonlinear(fun, 0), method=bssm.BSSM()),
    "Semidefinite": lambda fun: solve(constraints=bssm.Semidefinite(fun), method=bssm.BSSM()),
    "SciPy": lambda fun: solve(constraints=NonlinearConstraint(fun, 0, 1), method=bssm.BSSM()),
    "ConvexSet": lambda project: solve(constraints=bssm.ConvexSet(project)),
    "Prox": lambda value, prox: solve(penalty=bssm.Prox(value, prox)),
    "DCA": lambda subproblem: solve(method=bssm.DCA(subproblem=subproblem)),
    "BDCA": lambda subproblem: solve(method=bssm.BDCA(subproblem=subproblem)),
    "PLM": lambda subproblem: solve(method=bssm.PLM(subproblem=subproblem)),
    "Diagonal": lambda value: scaled(scaling.Diagonal(value)),
    "Matrix": lambda value: scaled(scaling.Matrix(value)),
    "Operator": lambda matvec: scaled(scaling.Operator(matvec)),
    "paths": lambda phi: bssm.plot.paths(phi, ax=Figure().subplots(), limits=((0, 1), (0, 1))),
}


def test_every_argument_that_takes_a_callable_has_a_case():
    modules = [bssm, *(m for n in bssm.__all__ if inspect.ismodule(m := getattr(bssm, n)))]
    found = {
        (name, parameter.name)
        for module in modules
        for name in module.__all__
        if callable(owner := getattr(module, name))
        for parameter in inspect.signature(owner).parameters.values()
        if re.search("Callable|Function", str(parameter.annotation))
    }
    covered = {
        (name, p) for name, call in CALLS.items() for p in inspect.signature(call).parameters
    }
    assert ("Nonlinear", "fun") in found and found <= covered


class Changed(Exception):
    pass


@dataclasses.dataclass
class Watched:
    """It ends a trace as soon as it finds its data changed, which spares a second program."""

    function: object
    data: np.ndarray
    traces = []

    def __call__(self, *args):
        Watched.traces.append(self)
        if self.data.any():
            raise Changed
        return self.function(*args)


@pytest.mark.slow
@pytest.mark.parametrize("owner", CALLS)
def test_a_changed_callable_is_traced_again(owner):
    names = inspect.signature(CALLS[owner]).parameters
    given = [Watched(FUNCTIONS.get(f"{owner}.{n}") or FUNCTIONS[n], np.zeros(2)) for n in names]

    def call():
        if owner in ("check", "paths"):  # these need values, and the rest need not be compiled
            return CALLS[owner](*given)
        return jax.eval_shape(lambda: CALLS[owner](*given))

    call()
    for function in given:
        function.data[0] = 1
        with pytest.raises(Changed):
            call()
        function.data[0] = 0
    Watched.traces.clear()
    call()
    assert not Watched.traces or owner == "paths"  # which keeps no program


class Limit:
    top = 2.0

    def excess(self, x):
        return x[0] - self.top

    def project(self, x):
        return jnp.minimum(x, self.top)


@pytest.mark.parametrize("kind", ["ConvexSet", pytest.param("Nonlinear", marks=pytest.mark.slow)])
def test_a_changed_method_gives_the_new_answer(kind, compilations):
    limit = Limit()
    options = {"constraints": bssm.ConvexSet(limit.project)}
    if kind == "Nonlinear":
        options = {"constraints": bssm.Nonlinear(limit.excess, upper=0), "method": bssm.BSSM()}
    for limit.top in (2.0, 6.0):
        assert_allclose(np.asarray(solve(**options).x)[0], limit.top, rtol=1e-4)
    compilations.clear()
    solve(**options)
    assert not compilations


@dataclasses.dataclass
class Below:
    top: np.ndarray

    def __call__(self, x):
        return jnp.minimum(x, self.top)


@dataclasses.dataclass
class Distance:
    centre: np.ndarray

    def __call__(self, x):
        return jnp.sum((x - self.centre) ** 2)


def test_an_array_that_is_changed_in_place_is_read_again():
    """JAX itself remembers the float32 copy of a float64 array."""
    g = Distance(np.zeros(2))
    problem = bssm.Problem(g, None)
    for centre in (1, 5, 1, 3):
        g.centre[:] = centre
        assert problem.value(X) == 2 * centre**2
        assert bssm.Problem(lambda x, g: g(x), None, (g,)).value(X) == 2 * centre**2
        assert bssm.Problem(lambda x, a: a @ a, None, (g.centre,)).value(X) == 2 * centre**2
    assert problem.g is g


@pytest.mark.slow
def test_a_solver_is_read_again_as_an_argument_of_jit():
    g = Distance(np.ones(2))
    solver, first = bssm.Solver(g, None, **QUICK), jax.jit(lambda solver: solver.init(X).fun)
    assert first(solver) == 2
    g.centre = np.full(2, 3.0)
    assert first(solver) == 18


@pytest.mark.slow
def test_two_callable_dataclasses_in_turn():
    for top in (np.array([1.0, 2.0]), np.array([3.0, 4.0])):
        assert_allclose(solve(constraints=bssm.ConvexSet(Below(top))).x, top)
        assert bssm.Problem(Distance(top), None).value(X) == top @ top
        ball = bssm.Nonlinear(Distance(top), upper=1)
        nearest = top + (10 - top) / np.linalg.norm(10 - top)
        assert_allclose(solve(constraints=ball, method=bssm.BSSM()).x, nearest, rtol=1e-3)
