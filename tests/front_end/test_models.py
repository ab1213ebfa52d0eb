"""CVXPY's models, solved and differentiated."""

import itertools
import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers
from numpy.testing import assert_allclose, assert_array_equal

import bssm_jax.cvxpy
from bssm_jax.cvxpy._model import Data, Model

slow = pytest.mark.slow


def duals(problem):
    return [np.ravel(dual.value) for c in problem.constraints for dual in c.dual_variables]


@slow
def test_values_duals_and_a_second_solve_with_other_parameters(compilations):
    x, X, target = cp.Variable(3), cp.Variable((2, 2), symmetric=True), cp.Parameter(3)
    cost = cp.sum_squares(x - target) + cp.sum_squares(X - np.array([[1, 3], [3, -1]]))
    rows = [x[0] <= 0.3, 0.1 <= x[1], cp.NonNeg(X[0, 0] - 2), X >> 0, cp.sum(x) == X[1, 1]]  # noqa: SIM300
    rows += [cp.SOC(X[0, 1] - 0.8, x[1:]), cp.Zero(X[0, 0] - X[0, 1] - 1)]
    problem, peer = (cp.Problem(cp.Maximize(-cost), rows) for _ in range(2))
    for value in [2, -1, 3], [2.1, -1, 3]:
        target.value = value
        compilations.clear()
        found = problem.solve(method="bssm"), x.value, *duals(problem)
        count, ours = len(compilations), (x.value, X.value)
        expected = peer.solve(solver="CLARABEL"), x.value, *duals(peer)
        assert problem.status == cp.OPTIMAL and problem.solver_stats.solver_name == "BSSM"
        for pair in zip(found, expected, strict=True):
            assert_allclose(*pair, atol=2e-3)
        x.value, X.value = ours
    assert count == 0 and not jax.config.jax_enable_x64


@slow
@pytest.mark.parametrize("name", ["lp_3", "lp_4", "expcone_1"])
def test_some_of_cvxpys_own_problems(name):
    helper = getattr(helpers, name)()
    helper.prob.solve(method="bssm")
    helper.verify_objective(5)
    assert helper.prob.status == {"lp_3": cp.UNBOUNDED, "lp_4": cp.INFEASIBLE}.get(name, cp.OPTIMAL)


@slow
def test_a_domain_is_a_constraint():
    x, y, X = cp.Variable(), cp.Variable(), cp.Variable((2, 2), symmetric=True)
    cost = cp.sqrt(x) + cp.sqrt(y - 3) + cp.trace(X) - cp.log_det(X)
    problem = cp.Problem(cp.Minimize(cost), [x >= -1])
    assert_allclose(problem.solve(method="bssm", starts=1), 2, atol=1e-5)
    assert_allclose([x.value, y.value], [0, 3], atol=1e-5)


def circles(count):
    centres, radius = [cp.Variable(2) for _ in range(count)], cp.Variable()
    rows = [cp.norm(a - b) >= 2 * radius for a, b in itertools.combinations(centres, 2)]
    rows += [row for c in centres for row in (c >= radius, c <= 1 - radius, c >= 0, c <= 1)]
    return cp.Problem(cp.Maximize(radius), rows)


def test_a_loop_of_constraints_does_not_grow_the_program():
    def equations(model):
        data = Data(np.zeros(0), np.zeros(model.parts.sizes["offsets"]), [])
        data = data._replace(constants=model.constants(np.float32))
        return [
            len(jax.make_jaxpr(rows.fun)(jnp.zeros(model.size), data).eqns) for rows in model._rows
        ]

    assert equations(Model(circles(5))) == equations(Model(circles(20)))


@slow
def test_many_starts_and_the_same_answer_for_the_same_seed():
    problem, answers = circles(5), []
    for _ in range(2):
        for variable in problem.variables():
            variable.value = None
        assert_allclose(problem.solve(method="bssm", seed=3), (2**0.5 - 1) / 2, rtol=1e-6)
        answers.append(np.hstack([variable.value for variable in problem.variables()]))
    assert_array_equal(*answers)


@slow
def test_a_layer_that_is_not_convex():
    x, target, radius = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum_squares(x) == radius])
    layer = bssm_jax.cvxpy.Layer(problem, [target, radius], [x], starts=2)
    targets, radii = jnp.array([[3.0, 4], [0.1, -0.2], [1, 1]]), jnp.array([1.0, 4, -1])

    def exact(targets):
        return (targets / jnp.linalg.norm(targets, axis=1, keepdims=True) * radii[:, None] ** 0.5,)

    def with_gradient(f):
        (value,), back = jax.vjp(f, targets)
        return value, back((jnp.ones_like(value).at[2].set(0),))[0][:2]

    ours = with_gradient(lambda targets: layer(targets, radii))
    assert np.isnan(ours[0][2]).all()  # No point has a negative squared norm.
    for pair in zip(ours, with_gradient(exact), strict=True):
        assert_allclose(*pair, atol=5e-3)


def test_errors_name_what_is_wrong():
    x, n, p = cp.Variable(2), cp.Variable(integer=True, name="count"), cp.Parameter(2, name="price")
    with pytest.raises(ValueError, match="count is integer"):
        cp.Problem(cp.Minimize(n)).solve(method="bssm")
    with pytest.raises(ValueError, match="does not cover the constraint FiniteSet"):
        cp.Problem(cp.Minimize(0), [cp.FiniteSet(x, [0, 1])]).solve(method="bssm")
    problem = cp.Problem(cp.Minimize(p @ x))
    with pytest.raises(cp.error.ParameterError, match="price has no value"):
        problem.solve(method="bssm")
    with pytest.raises(ValueError, match="`variables` holds count"):
        bssm_jax.cvxpy.Layer(problem, [p], [n])
    with pytest.raises(ValueError, match=r"price has shape \(3,\)"):
        bssm_jax.cvxpy.Layer(problem, [p], [x])(jnp.ones(3))


@slow
def test_without_the_extra_the_import_says_how_to_install_it():
    code = "import sys; sys.modules['cvxpy'] = None; import bssm_jax; import bssm_jax.cvxpy"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "from the `cvxpy` extra" in done.stderr


@slow
def test_a_limit_that_is_a_parameter_may_be_infinite():
    x, limit = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.sum_squares(x) <= limit])
    for value, entry in (0.5, 0.5), (np.inf, 1):
        limit.value = value
        problem.solve(method="bssm")
        assert problem.status == cp.OPTIMAL
        assert_allclose(x.value, entry, atol=1e-3)
