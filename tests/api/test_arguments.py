"""Objects in `args`, auxiliary outputs, keys, and the limits on memory."""

import dataclasses
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import distance
from numpy.testing import assert_allclose

import bssm_jax as bssm
from bssm_jax._api import limits
from bssm_jax._api.request import Request
from bssm_jax._base import inputs
from bssm_jax._base.pytree import Packed

QUICK = {"method": bssm.BSSM.paper(0.4), "atol": 1e-6}  # which compiles in little time


@dataclasses.dataclass
class Plain:
    t: object

    def g(self, x):
        return distance(x, self.t)


@dataclasses.dataclass(frozen=True)
class Frozen:
    t: object


class Slotted:
    __slots__ = ("lock", "me", "t")

    def __init__(self, t):
        self.t, self.me, self.lock = t, self, threading.Lock()


def to_target(x, c):
    return distance(x, c.t if np.all(c.t > 0) else 0)  # Python may branch on an attribute


def key_of(value):
    return jax.tree.structure(Packed.of(value))


@pytest.mark.parametrize("kind", [SimpleNamespace, Plain, Frozen, Slotted])
@pytest.mark.parametrize("holder", [np.array, pd.Series, list])
def test_a_change_deep_in_an_object_is_seen(kind, holder):
    c = kind(t=holder([1.0, 2.0]))
    before = key_of(c)
    assert key_of(c) == before and hash(key_of(c).node_data()) == hash(before.node_data())
    c.t[1] = 5.0
    assert key_of(c) != before and key_of(kind(t=holder([1.0, 3.0]))) != before


def test_what_else_is_a_new_program():
    c = Plain(jnp.ones(2))
    method = key_of(c.g)
    assert key_of(c.g) == method and key_of(Frozen(1.0)) == key_of(Frozen(1.0))
    c.t = jnp.zeros(2)
    assert key_of(c.g) != method and key_of(1) != key_of(True)


def test_a_changed_object_gives_the_new_answer():
    c = SimpleNamespace(t=1.0)
    solver = bssm.Solver(to_target, None, (c,), **QUICK)
    for c.t in (1.0, 5.0):
        assert_allclose(bssm.minimize(to_target, None, 0.0, (c,), **QUICK).x, c.t, rtol=1e-5)
    assert solver.init(0.0).fun == distance(0.0, 5.0)


@pytest.mark.slow
def test_frozen_objects_with_arrays():
    for t in (np.ones(2), np.full(2, 3.0), jnp.full(2, 4.0)):
        many = bssm.multistart(to_target, None, np.zeros((2, 2)), (Frozen(np.asarray(t)),), **QUICK)
        assert_allclose(many.best.x, t, rtol=1e-5)
    slope = jax.grad(lambda t: bssm.minimize(lambda x, c: Plain.g(c, x), None, 0.0, (Plain(t),)).x)
    assert_allclose([slope(2.0), slope(3.0)], 1, rtol=1e-5)


def with_aux(x, a):
    return distance(x, a), {"product": a * x**2, "name": "fit", "count": 3}


def test_aux_is_batched_and_differentiable():
    def total(a):
        many = bssm.multistart(with_aux, None, [0.0, 1.0], (a,), has_aux=True, **QUICK)
        assert many.runs.aux["name"] == "fit" and many.runs.aux["count"].shape == (2,)
        return many.runs.aux["product"].sum() + many.best.aux["product"]

    assert_allclose(jax.jit(jax.value_and_grad(total))(2.0), (3 * 2**3, 9 * 2**2), rtol=1e-4)


@pytest.mark.slow
def test_aux_everywhere(dtype):
    solver = bssm.Solver(with_aux, None, (2.0,), has_aux=True)
    assert solver.result(solver.init(3.0)).aux["product"] == 18
    sampler = lambda key, a: jax.random.normal(key)  # noqa: E731
    problem = bssm.Problem(with_aux, None, (2.0,), sampler=sampler, has_aux=True)
    assert problem.value(4.0) == distance(4.0, 2.0)
    apart = bssm.minimize(distance, None, 0.0, (2.0,), phi=with_aux, has_aux=True, **QUICK)
    rounds = problem.multistart(jax.random.key(0), 3, rounds=1, **QUICK)
    for result in (problem.minimize(0.0), apart, rounds.best, rounds.runs):
        assert_allclose(result.aux["product"], 8, rtol=1e-4)
    assert bssm.check(with_aux, None, 1.0, (2.0,), has_aux=True, samples=8).ok


def test_a_wrong_number_of_outputs_names_has_aux():
    for g, has_aux in ((with_aux, False), (distance, True)):
        with pytest.raises(ValueError, match="has_aux"):
            bssm.minimize(g, None, 0.0, (2.0,), has_aux=has_aux)


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_legacy_keys(generator):
    legacy = jax.random.PRNGKey(1, impl=generator)
    assert (jax.random.key_data(inputs.key(legacy)) == legacy).all()
    with jax.default_prng_impl(generator):
        assert inputs.key(legacy).dtype == jax.random.key(0).dtype


@pytest.mark.parametrize("kind", [np.uint8, bool])
def test_unsigned_arrays_become_floats(kind):
    from scipy.sparse import csr_array

    ones = np.ones((1, 2), kind)
    frame = pd.DataFrame(ones, columns=["a", "b"])
    for given in (ones, csr_array(ones), jnp.asarray(ones), frame, list(ones[0])):
        assert (-inputs.floats("A", given) == -1).all() and (-inputs.point("x", given) == -1).all()


@pytest.mark.parametrize(
    ("name", "shape", "options"),
    [
        ("history", (1, 10**6), {"history": "iterates", "max_steps": 10**7}),
        ("history", (10**5, 2), {"history": True, "max_steps": 10**7}),
        ("method", (1, 10**6), {"method": bssm.BSSM(scaling=bssm.scaling.LBFGS(10**6))}),
        ("method", (1, 2), {"method": bssm.BSSM(scaling=bssm.scaling.LBFGS(10**7))}),
        ("derivative", (1, 10**6), {"derivative": "unrolled", "max_steps": 10**9}),
    ],
)
def test_too_large_a_request_is_refused(name, shape, options):
    starts = np.zeros(shape, np.float32)
    with pytest.raises(ValueError, match=f"`{name}.*GiB"):
        if len(starts) == 1:
            bssm.minimize(distance, None, starts[0], (1.0,), **options)
        else:
            bssm.multistart(distance, None, starts, (1.0,), **options)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (60_000, {"history": "iterates"}),
        (10**6, {"method": bssm.BSSM(scaling=bssm.scaling.LBFGS(400)), "atol": 1e-6}),
        (10**6, {"derivative": "unrolled", "max_steps": 2000, **QUICK}),
    ],
)
def test_what_the_device_can_hold_is_not_refused(size, options, monkeypatch):
    monkeypatch.setattr(limits, "_capacity", lambda: 2**34)
    request = Request.checked(distance, None, (1.0,), **options)
    assert jax.eval_shape(request.begin, np.zeros(size))[1].shape == (size,)
    limits.of_samples(1000, np.zeros(size))


def test_too_many_samples_are_refused():
    with pytest.raises(ValueError, match=r"`samples.*GiB"):
        bssm.check(distance, None, np.zeros(10**5), (1.0,), samples=10**8)
