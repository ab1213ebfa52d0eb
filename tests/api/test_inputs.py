"""Input that means more than its numbers: lists, masks, labels, None, layers and references."""

import os
import subprocess
import sys
import warnings
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import bssm_jax as bssm
from bssm_jax._base import inputs
from bssm_jax._base.pytree import Layout
from bssm_jax.constraints.base import Whole
from bssm_jax.constraints.convert import separate

QUICK = {"method": bssm.BSSM.paper(0.4), "atol": 1e-6}  # which compiles in little time
TWO, THREE, INF = np.zeros(2), np.zeros(3), np.inf
Pair = namedtuple("Pair", "first second")


def bowl(x):
    return sum(jnp.sum((leaf - 10) ** 2) for leaf in jax.tree.leaves(x))


def spread_about(x, data):
    return jnp.mean((x - data) ** 2)


def test_a_tuple_of_bounds_has_one_for_each_array():
    x = bssm.minimize(bowl, None, (TWO, TWO), constraints=bssm.Box(None, (1.0, 7.0)), **QUICK).x
    assert_array_equal(x, [[1, 1], [7, 7]])


@pytest.mark.parametrize(
    ("x", "upper", "flat"),
    [
        ([TWO, TWO], [1, 7], [1, 1, 7, 7]),
        ([TWO, THREE], (1, None), [1, 1, INF, INF, INF]),
        (Pair(TWO, TWO), (1, 7), [1, 1, 7, 7]),
        ({"a": (TWO, TWO), "b": TWO}, {"a": (1, 7), "b": (2, 3)}, [1, 1, 7, 7, 2, 3]),
        (((TWO, TWO), (TWO, TWO)), ((1, 2), (3, 4)), [1, 1, 2, 2, 3, 3, 4, 4]),
        ((TWO, TWO), [[1, 2], [3, 4]], [1, 2, 3, 4]),
        ((TWO, THREE), ([1, 2], [3, 4, 5]), [1, 2, 3, 4, 5]),
        ((TWO, TWO), (1, [3, 4]), [1, 1, 3, 4]),
        ((TWO, (), TWO), (1, (), 7), [1, 1, 7, 7]),
        ((TWO, TWO), np.array([1, 7]), [1, 7, 1, 7]),
        ((TWO, TWO, TWO), (1, 7), [1, 7] * 3),
        (np.zeros((2, 2)), (1, 7), [1, 7, 1, 7]),
        (TWO, [np.array(1.0), 7], [1, 7]),
        (TWO, np.array([1, None]), [1, INF]),
    ],
)
def test_what_a_list_of_bounds_means(x, upper, flat):
    for stated in (bssm.Box(upper=upper), bssm.Polyhedron(upper=upper)):
        rebuilt = jax.tree.map(lambda a: a, stated)
        assert_array_equal(rebuilt.bind(Layout.of(x)).upper, flat)


def test_weights_and_scipys_rows_read_a_list_in_the_same_way():
    layout, x = Layout.of((TWO, TWO)), jnp.array([3.0, 4, 0, 1])
    assert bssm.L1((1, 10)).bind(layout, (), Whole()).penalty(x) == 7 + 10
    assert bssm.GroupL2([1, 10]).bind(layout, (), Whole()).penalty(x) == 5 + 10
    task, _ = bssm.Solver(bowl, None)._request.begin((TWO, TWO))
    assert_array_equal(bssm.scaling.Diagonal((1, 7)).init(task.objective, x), [[1, 1, 7, 7]])
    both, _ = separate([bssm.Box(None, (1, 7)), optimize.LinearConstraint(np.ones(4), ub=99)])
    assert_array_equal(both.bind(layout).rows.upper[1:], [1, 1, 7, 7])


def test_none_is_no_bound_in_any_constraint():
    assert_array_equal(bssm.Nonlinear(abs, upper=[1, None]).upper, [1, INF])
    assert_array_equal(bssm.Polyhedron(np.eye(2), [1, None]).b, [1, INF])
    stated = [optimize.NonlinearConstraint(abs, [None, 0], 1), optimize.Bounds([None, 0], None)]
    box, (rows,) = separate(stated)
    assert_array_equal([box.lower, rows.lower], [[-INF, 0]] * 2)


@pytest.mark.slow
def test_a_row_with_no_bound_is_free():
    result = bssm.minimize(
        bowl, None, TWO, constraints=bssm.Nonlinear(lambda x: x, None, [1, None])
    )
    assert result.success
    assert_allclose(result.x, [1, 10], rtol=1e-4)


MASKED = np.ma.masked_equal([1.0, 2, 3, 9999], 9999)


@pytest.mark.parametrize(
    "call",
    [
        lambda: bssm.minimize(spread_about, None, 0.0, ({"data": MASKED},)),
        lambda: bssm.minimize(bowl, None, MASKED),
        lambda: bssm.Problem(spread_about, None, (MASKED,)).value(0.0),
        lambda: bssm.problems.fermat_weber(MASKED[:, None], squared=True),
        lambda: bssm.problems.clustering([MASKED, MASKED], 1),
        lambda: bssm.Box(MASKED),
    ],
)
def test_a_mask_is_not_dropped(call):
    with pytest.raises(ValueError, match="masked array with 1 of its entries"):
        call()


def test_what_is_read_as_a_plain_array_in_silence():
    named = pd.DataFrame({"a": [1.0, 2, 3]}, index=[5, 3, 9])
    for data in (MASKED[:3], pd.Series([1.0, 2, 3]), pd.Series([1.0, 2, 3], list("abc")), named):
        with warnings.catch_warnings(action="error"):
            value = bssm.Problem(spread_about, None, (data,)).value(2.0)
        assert_allclose(value, 2 / 3)


@pytest.mark.parametrize("data", [pd.Series([1.0, 2, 3], [2020, 2021, 2022]), pd.DataFrame(THREE)])
def test_integer_labels_get_a_warning_at_the_callers_line(data):
    with pytest.warns(UserWarning, match="`args` holds a .* integer labels") as caught:
        bssm.Solver(spread_about, None, (data,))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="`x0` holds a .* integer labels"):
        inputs.point("x0", data)


def test_reading_a_frame_by_label_says_what_to_pass():
    frame = pd.DataFrame({"a": [1.0, 2, 3]})
    for g, kind in ((lambda x, d: x * d["a"], TypeError), (lambda x, d: x * d.a, AttributeError)):
        with pytest.raises(kind, match="pass a dict"):
            bssm.minimize(g, None, 0.0, (frame,))
        with pytest.raises(kind, match="pass a dict"):
            bssm.Solver(g, None, (frame,)).init(0.0)


def test_what_cannot_multiply_an_array_says_what_to_pass():
    for A in (sparse.eye_array(2).tocsr(), pd.DataFrame({"a": [1.0, 0], "b": [False, True]})):
        with pytest.raises(jax.errors.TracerArrayConversionError, match="from_scipy_sparse"):
            bssm.minimize(lambda x, A: jnp.sum(A @ x), None, TWO, (A,))


def test_unusual_dtypes():
    swapped, records = np.array([1, 3], ">f8"), np.array([(1.0, 0), (3, 0)], "f4, i4")
    assert bssm.Problem(spread_about, None, (swapped,)).value(swapped + 0) == 0
    assert bssm.Problem(lambda x, d: x @ d["f0"], None, (records,)).value(swapped) == 10
    with pytest.warns(UserWarning, match="too large for int32"):
        bssm.Solver(spread_about, None, (np.array([1, 2**31]),))


def test_keep_feasible_gets_a_warning_where_it_is_not_kept():
    large = optimize.LinearConstraint(sparse.eye_array(10**4), 0, keep_feasible=True)
    for stated in (optimize.NonlinearConstraint(abs, 0, 1, keep_feasible=[False, True]), large):
        with pytest.warns(UserWarning, match=f"`keep_feasible` of a {type(stated).__name__}"):
            bssm.Solver(bowl, None, constraints=stated)
    with warnings.catch_warnings(action="error"):
        separate([optimize.LinearConstraint([1, 1], 0, 1, True), optimize.Bounds(0, 1, True)])


@pytest.mark.slow
def test_scipys_constraint_sees_a_complex_x():
    disc = optimize.NonlinearConstraint(jnp.abs, 0, 1)
    result = bssm.minimize(lambda z: jnp.abs(z - (3 + 4j)) ** 2, None, 0j, constraints=disc)
    assert result.success
    assert_allclose(result.x, 0.6 + 0.8j, atol=1e-3)


def test_an_empty_tuple_stays_in_x():
    x0 = [(TWO, THREE), (), {"none": []}]
    x = bssm.minimize(bowl, None, x0, **QUICK).x
    assert jax.tree.structure(x) == jax.tree.structure(x0)
    assert_allclose(x[0][1], 10, rtol=1e-5)


def test_a_layer_in_args_keeps_its_settings():
    eqx = pytest.importorskip("equinox")

    def g(x, pool, target):
        return bowl(x) + jnp.sum(pool(x[None])) * target

    x = bssm.minimize(g, None, [0.0, 1.0], (eqx.nn.MaxPool1d(2), -2.0), **QUICK).x
    assert_allclose(x, [10, 11], rtol=1e-5)


@pytest.mark.slow
def test_a_reference_is_read_at_each_call():
    ref = jax.new_ref(jnp.array(1.0))

    def closed(x):
        return spread_about(x, ref[...])

    def given(x, ref):
        return spread_about(x, ref[...])

    for value in (1.0, 5.0):
        ref[...] = value
        assert_allclose(bssm.minimize(closed, None, 0.0, **QUICK).x, value, rtol=1e-5)
        assert_allclose(bssm.minimize(given, None, 0.0, (ref,), **QUICK).x, value, rtol=1e-5)


def test_a_write_to_a_reference_is_refused():
    calls = jax.new_ref(jnp.array(0))

    def counting(x):
        calls[...] += 1
        return x**2

    with pytest.raises(TypeError, match=r"writes to a `jax\.Ref`"):
        bssm.minimize(counting, None, 0.0)


GLOBAL_SWITCHES = """
import jax, numpy as np, bssm_jax as bssm
from bssm_jax._schedules import threads

threads._cores = lambda: 2
starts = jax.numpy.linspace(0, 1, 2000)
jax.config.update("jax_debug_nans", True)
jax.config.update("jax_transfer_guard", "disallow")
options = {"method": bssm.BSSM.paper(0.4), "atol": 1e-6, "history": True, "max_steps": 50}
runs = jax.device_get(bssm.multistart(lambda x: (x - 10) ** 2, None, starts, **options).runs)
assert np.allclose(runs.x, 10) and np.isnan(runs.history.fun[:, -1]).all()
"""


@pytest.mark.slow
def test_global_switches_do_not_trip_the_threads():
    path = {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", GLOBAL_SWITCHES], check=True, env=os.environ | path)
