"""The generator's judge, on answers that are made up. Nothing here compiles a solve."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from generated import campaign, cases, oracle, writing
from generated.atoms import ATOMS
from generated.families import FAMILIES
from generated.judge import judge

import bssm_jax as bssm
from bssm_jax import Status

MODELS = {name: draw(np.random.default_rng(0)) for name, draw in FAMILIES.items()}
CONVEX = [name for name, model in MODELS.items() if model.convex]
PLAIN = writing.Writing("set", "plain", 0, False)


def first(family, wanted, dtype="float64"):
    program = cases.Program(0, family, dtype, PLAIN, "minimize")
    return next(filter(wanted, (cases.case(program, draw) for draw in range(300))))


def unflawed(family):
    return first(family, lambda case: case.flaw == "none")


def verdict(case, z, status=Status.CONVERGED, error=0.0):
    """The verdict on a run that ends at the well-scaled point z."""
    x = case.written(case.units.point(z))
    fun = case.data.astype(float).value(writing.flat(x, np).astype(float)) + error * case.units.phi
    return judge(case, bssm.Result(x, fun, int(status), 1, 1, 0.0, None))


def feasible(model, seed=0):
    """A point that meets convex rows, chosen with no regard to φ."""
    cost = np.random.default_rng(seed).normal(size=model.n)
    lower, upper = np.maximum(model.lower, -4), np.minimum(model.upper, 4)
    return oracle.solve(model.replace(cost=cost, terms=(), lower=lower, upper=upper)).x


def test_a_third_of_the_families_are_not_convex():
    assert len(FAMILIES) >= 15 and 3 * len(CONVEX) <= 2 * len(FAMILIES)


@pytest.mark.parametrize("name", ATOMS)
def test_every_form_of_an_atom_is_one_function(name):
    atom, rng = ATOMS[name], np.random.default_rng(0)
    r, direction = rng.normal(size=(2, 2, 9))
    r = np.abs(r) if name == "minus_root" else r
    for spelling in atom.spellings.values():
        np.testing.assert_allclose(jax.jit(spelling)(r), atom.value(r), rtol=1e-5)
    if atom.conic:
        np.testing.assert_allclose(atom.conic(cp.Constant(r)).value, atom.value(r))
    if atom.slope:
        change = atom.value(r + 1e-6 * direction) - atom.value(r - 1e-6 * direction)
        np.testing.assert_allclose(np.sum(atom.slope(r) * direction, 1), change / 2e-6, rtol=1e-5)
    if atom.degree:
        np.testing.assert_allclose(atom.value(3 * r), 3**atom.degree * atom.value(r))


@pytest.mark.parametrize("family", CONVEX)
def test_the_oracles_answer_is_right(family):
    for program, draw in itertools.product(campaign.programs(0, [family]), range(6)):
        case = cases.case(program, draw)
        if case.truth.x is not None:
            found = verdict(case, np.clip(case.truth.x, case.model.lower, case.model.upper))
            assert found.right, str(found)


@pytest.mark.parametrize("family", CONVEX)
def test_a_wrong_status_on_a_convex_problem_is_false(family):
    case = unflawed(family)
    best = case.truth.x
    assert verdict(case, 0.9 * best + 0.1 * feasible(case.model)).reason == "φ can be lower"
    assert verdict(case, best, error=1.0).reason == "fun is not φ(x)"
    for status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.NON_FINITE):
        assert verdict(case, best, status).false
    for status in (Status.MAX_STEPS, Status.STALLED):
        assert verdict(case, best, status).kind == "honest"


def test_a_success_outside_the_set_is_false():
    case = unflawed("transport")
    assert verdict(case, 0.99 * case.truth.x).reason == "x is not feasible"


@pytest.mark.parametrize("flaw", ["outliers", "constant", "inert_cost"])
def test_what_is_huge_and_inert_hides_no_error(flaw):
    case = first("quantile_regression", lambda case: case.flaw == flaw, "float32")
    best = np.clip(case.truth.x, case.model.lower, case.model.upper)
    moved = np.where(best > case.model.lower + 1e-3, 0.8 * best, best)
    assert verdict(case, best).right and verdict(case, moved).false


@pytest.mark.parametrize("status", [Status.INFEASIBLE, Status.UNBOUNDED])
def test_a_problem_with_no_solution_calls_for_its_own_status(status):
    case = first("linear_program", lambda case: case.truth.status == status.name.lower())
    z = np.zeros(case.model.n)
    assert verdict(case, z, status).right and verdict(case, z).false


@pytest.mark.parametrize("family", ["localization", "indefinite_quadratic", "fit_on_spheres"])
def test_only_a_critical_point_is_right_if_the_problem_is_not_convex(family):
    case = unflawed(family)
    z = np.full(case.model.n, 3**-0.5) if case.model.curved else feasible(case.model)
    assert verdict(case, z).reason == "φ can be lower"
    for _ in range(300):
        if case.model.curved:  # A gradient step, projected on the spheres.
            z = (z - 0.2 * case.model.terms[0].tangent(z).A.sum((0, 1))).reshape(-1, 3)
            z = (z / np.linalg.norm(z, axis=1, keepdims=True)).ravel()
        else:
            z = oracle.solve(oracle.majorant(case.model, z)).x
    assert verdict(case, z).right


def test_infeasible_is_honest_only_at_a_local_minimum_of_the_violation():
    way = unflawed("way_past_discs")
    assert verdict(way, np.zeros(way.model.n), Status.INFEASIBLE).false
    spheres = unflawed("fit_on_spheres")
    assert verdict(spheres, np.zeros(12), Status.INFEASIBLE).false
    trapped = spheres.model.replace(lower=np.full(12, -0.1), upper=np.full(12, 0.1))
    assert (
        verdict(spheres._replace(model=trapped), trapped.upper, Status.INFEASIBLE).kind == "honest"
    )


@pytest.mark.parametrize("family", ["least_deviations", "group_lasso", "minimax_polynomial"])
def test_an_epigraph_has_the_same_least_value(family):
    model = MODELS[family]
    lifted = writing.prepared(model, PLAIN._replace(kink="epigraph"), np.random.default_rng(0))
    assert lifted.n > model.n
    np.testing.assert_allclose(*(m.value(oracle.solve(m).x) for m in (model, lifted)), rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_solver_is_given_the_function_that_is_judged(family, x64):
    case = cases.case(cases.program(1, family, "float64"), 0)
    x, given = case.units.point(np.linspace(0.1, 1, case.model.n)), case.arguments()

    @jax.jit
    def phi(x, *args):
        return given["g"](x, *args) - (given["h"](x, *args) if given["h"] else 0)

    penalty = case.data.terms[-1].value(x).sum() if given["penalty"] else 0
    found = phi(case.written(x), *given["args"]) + penalty
    np.testing.assert_allclose(found, case.data.value(x), rtol=1e-8)


def test_a_case_depends_on_its_seed_and_its_draw_alone():
    def data(seed, draw):
        return cases.case(cases.program(seed, "portfolio", "float32"), draw).data.cost

    assert (data(0, 5) == data(0, 5)).all()
    assert (data(0, 5) != data(0, 6)).any() and (data(0, 5) != data(1, 5)).any()
