"""What the search makes of each operation: its kinks, its values, and what it leaves unseen."""

import ast
import gc
from pathlib import Path

import grammar
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import quick
from jax import lax
from jax.extend import core
from numpy.testing import assert_allclose

from bssm_jax._objective import kinks
from bssm_jax._objective.reading import lengths, operations, squares
from bssm_jax._objective.smoother import Smoothing, WithMultipliers
from bssm_jax._objective.supports import Ball, Capped, Interval
from bssm_jax._objective.tracing import Traced

DATA = np.arange(1.0, 7)
HINGE, ABS = (Interval(0.0), (6, 1)), (Interval(-1.0), (6, 1))


def traced(function, size=6):
    return Traced.of(lambda r: jnp.sum(function(r)), size, jnp.float32).with_kinks()


def chain(r):
    largest = r[0]
    for entry in r[1:]:
        largest = jnp.maximum(largest, entry)
    return largest


def grid(r):
    return r.reshape(2, 3)


def masked_norm(r, axis, tested=None):
    zero = jnp.all(r == 0, axis if tested is None else tested, keepdims=True)
    return jnp.where(zero.squeeze(), 0, jnp.linalg.norm(jnp.where(zero, 1, r), axis=axis))


BLOCKS = {
    "a quantile's level from the data": (lambda r: r * (DATA - (r < 0)), [HINGE]),
    "a detached mask": (lambda r: r * lax.stop_gradient((r >= 0) - DATA), [HINGE]),
    "a detached residual": (lambda r: r * (0.8 - (lax.stop_gradient(r) < 0)), [HINGE]),
    "sign": (lambda r: r * jnp.sign(r), [HINGE]),
    "heaviside": (lambda r: r * jnp.heaviside(r, 0.5), [HINGE]),
    "two masks": (lambda r: (r > DATA) * r + (r <= DATA) * DATA, [HINGE]),
    "slopes on abs": (lambda r: jnp.abs(DATA - (r < 0)) * jnp.abs(r), [HINGE]),
    "a factor that x moves": (lambda r: jnp.where(r > 0, r * jnp.cos(r[0]), 0), [HINGE]),
    "one condition": (lambda r: jnp.where(r[0] > 0, r[0] * DATA, 0), [HINGE]),
    "three pieces": (lambda r: jnp.where(r > 1, r - 1, jnp.where(r < -1, -1 - r, 0)), [HINGE] * 2),
    "select": (lambda r: jnp.select([r > 1, r > 0], [3 * r - 2, r]), [HINGE] * 2),
    "cond under vmap": (jax.vmap(lambda v: lax.cond(v > 0, lambda: v, lambda: -v)), [HINGE]),
    "cond in map": (
        lambda r: lax.map(lambda v: lax.cond(v > 0, lambda: v, lambda: -v), r),
        [HINGE],
    ),
    "relu6": (jax.nn.relu6, [HINGE]),
    "relu under vmap": (lambda r: jax.vmap(jax.nn.relu, 1)(grid(r)), [(HINGE[0], (2, 3, 1))]),
    "clamp": (lambda r: lax.clamp(0.0, r, 1.0), [HINGE]),
    "a chain of maximum": (chain, [(Capped(1), (6,))]),
    "argmax": (lambda r: r[jnp.argmax(r)], [(Capped(1), (6,))]),
    "argmax of rows": (
        lambda r: jnp.take_along_axis(grid(r), jnp.argmax(grid(r), 1)[:, None], 1),
        [(Capped(1), (2, 3))],
    ),
    "argsort": (lambda r: r[jnp.argsort(-r)[:2]], [(Capped(2), (1, 6))]),
    "indices of top_k": (lambda r: r[lax.top_k(r, 2)[1]], [(Capped(2), (1, 6))]),
    "the third largest": (lambda r: lax.top_k(r, 3)[0][-1], [(Capped(3), (1, 6))]),
    "its negative": (lambda r: -lax.top_k(r, 3)[0][-1], [(Capped(2), (1, 6))]),
    "median": (jnp.median, [(Capped(2), (1, 6))]),
    "quantile": (lambda r: jnp.quantile(r, 0.8), [(Capped(2), (1, 6))]),
    "a factor on top_k": (lambda r: r[0] * lax.top_k(r, 2)[0], [(Capped(2), (1, 6))]),
    "std": (jnp.std, [(Ball(), (6,))]),
    "a tree's norm": (lambda r: optax.tree.norm([r[:2], r[2:]]), [(Ball(), (6,))]),
    "einsum": (lambda r: jnp.einsum("ij,ij->i", grid(r), grid(r)) ** 0.5, [(Ball(), (2, 3))]),
    "a masked norm": (lambda r: masked_norm(grid(r), 0), [(Ball(), (3, 2))]),
    "weights": (lambda r: jnp.sqrt(DATA @ r**2), [(Ball(), (6,))]),
    "groups": (
        lambda r: jnp.sqrt(jax.ops.segment_sum(r**2, np.arange(6) % 2, 2)),
        [(Ball(), (2, 6))],
    ),
    "hypot under vmap": (
        lambda r: jax.vmap(jnp.hypot, (1, 0))(grid(r), r.reshape(3, 2)),
        [(Ball(), (3, 2, 2))],
    ),
    "fori_loop": (lambda r: lax.fori_loop(0, 6, lambda i, s: s + jnp.abs(r[i]), 0.0), [ABS]),
    "a loop in a loop": (
        lambda r: lax.map(lambda row: lax.map(jnp.abs, row), grid(r)),
        [(ABS[0], (2, 3, 1))],
    ),
    "a concave kink in a loop": (lambda r: -lax.map(jnp.abs, r), []),
    "the least few": (lambda r: jnp.sort(r)[:3], []),
    "a squared hinge by where": (lambda r: jnp.where(r > 0, r, 0) ** 2, []),
    "pieces whose slopes meet": (lambda r: jnp.where(r > 0, 3, 1) * r**2, []),
    "infinite bounds": (lambda r: jnp.clip(r, -jnp.inf, jnp.inf), []),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_the_blocks_of_multipliers(name):
    function, blocks = BLOCKS[name]
    f = traced(function)
    assert f.blocks == blocks and f.kinks.unseen == ()


def with_another_rule(function):
    """The same body under the same name, with a slope that is always 1."""
    own = jax.custom_jvp(function)
    own.defjvp(lambda r, change: (own(*r), *change))
    return own


def relu(r):
    return jnp.maximum(r, 0)


strange_p = core.Primitive("strange")
strange_p.def_abstract_eval(lambda aval: aval)

UNSEEN = {
    "a step": (lambda r: r * (r > 1), "gt"),
    "a gap at the joint": (lambda r: (r > 1) * r + (r < 1) * 1.0, "gt"),
    "a pole": (lambda r: jnp.where(r > 0, 1 / r, 0), "gt"),
    "a piece with a domain": (lambda r: jnp.where(r > 0, r * jnp.log(r), 0), "gt"),
    "another's argmax": (lambda r: r[jnp.argmax(r[::-1])], "argmax"),
    "the entry before the largest": (lambda r: r[jnp.argmax(r) - 1], "argmax"),
    "a quadratic form": (lambda r: jnp.sqrt(r @ np.tri(6) @ r), "sqrt"),
    "a rule of the user's": (with_another_rule(relu), "custom_jvp_call"),
    "hypot with data": (lambda r: jnp.hypot(r, DATA - 1), "select_n"),
    "a new primitive": (strange_p.bind, "strange"),
}


@pytest.mark.parametrize("name", UNSEEN)
def test_what_no_rule_reads_is_named_with_its_line(name):
    function, operation = UNSEEN[name]
    found = traced(function).kinks
    assert not found.size and not found.complete and found.unseen[0].operation == operation
    assert found.unseen[0].line.startswith(__file__)


def test_a_reference_is_written_once_and_as_the_user_has_it():
    def function(r):
        total = jax.new_ref(jnp.abs(r))
        total[...] += r
        return total[...]

    f, ones = traced(function), jnp.ones(6)
    both = jax.jit(lambda r: f.smoothed(r, Smoothing(0 * ones, ones, 0 * ones))[:2])(ones)
    assert both == (12, 12) and not f.kinks.complete


@pytest.mark.parametrize(("axis", "tested"), [(0, 0), (1, 1), (0, 1)])
def test_a_masked_norm_is_read_only_if_the_mask_fits(axis, tested):
    f = traced(lambda r: DATA[:2] * masked_norm(r.reshape(2, 2), axis, tested), 4)
    both = jax.jit(lambda r: f.smoothed(r, Smoothing(*jnp.zeros((3, 4))))[:2])
    assert_allclose(*both(jnp.array([0.0, 0, 3, 4])), rtol=1e-6)
    assert f.kinks.complete == (axis == tested)


def test_a_rule_declines_a_parameter_that_it_does_not_know():
    jaxpr = jax.make_jaxpr(jnp.max)(DATA).jaxpr
    eqns = [eqn.replace(params={**eqn.params, "initial": 9}) for eqn in jaxpr.eqns]
    assert kinks.find(jaxpr, 0, kinks.RISING).size
    assert not kinks.find(jaxpr.replace(eqns=eqns), 0, kinks.RISING).size


def test_multipliers_grow_in_proportion_to_the_data():
    assert traced(lax.cummax, 5000).kink_count < 20 * 5000
    too_many = traced(lambda r: jnp.sort(r) ** 2, 5000).kinks
    assert not too_many.size and not too_many.complete


def test_a_long_running_maximum(x64):
    assert grammar.faults("(lax.cummax(jnp.outer(x, c).ravel()[:70]) ** 3).sum()", 1)[0] == []


@pytest.mark.parametrize("mu", [0.0, 1.0, None])
def test_an_infinite_cap_keeps_its_slope(mu):
    caps = np.array([np.inf, 1e30, -1])
    f, zeros = traced(lambda r: -jnp.minimum(r, caps), 3), jnp.zeros(3)
    given = Smoothing(jnp.array([0.5, 1, 0]), None if mu is None else zeros + mu, zeros)
    slope = jax.jit(jax.grad(lambda r: f.smoothed(r, given)[0]))(jnp.ones(3))
    assert slope.tolist() == [-1, -1, 0]


WITH_DATA = {
    "a slope": lambda r, c: jnp.where(r > 0, c * r, -r),
    "a base": lambda r, c: jnp.maximum(r, c[::-1] ** 2),
    "a factor of top_k": lambda r, c: c[0] * lax.top_k(r, 2)[0],
    "weights under a root": lambda r, c: jnp.sqrt(c @ r**2),
}


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("name", WITH_DATA)
def test_first_and_second_derivatives_in_the_data(x64, name, held):
    """Each is a difference of the one before, along x, the data and the multipliers at once."""
    rng = np.random.default_rng(0)

    def value(v):
        f = Traced.of(lambda r: WITH_DATA[name](r, v[1]).sum(), 3, float).with_kinks()
        multipliers = 0.5 + v[2] - v[2].mean()  # For `top_k` these keep their sum.
        multipliers += (name == "a factor of top_k") / 6
        return f.smoothed(v[0], Smoothing(multipliers, None if held else jnp.ones(3), 0 * v[2]))[0]

    def slope(v):
        return jnp.vdot(jax.grad(value)(v), d)

    v, d = rng.uniform(0, 0.3, (3, 3)), rng.normal(size=(3, 3))
    run = quick.compiled(lambda v: (value(v), *jax.jvp(slope, (v,), (d,))), v)
    differences = np.subtract(run(v + 1e-6 * d), run(v - 1e-6 * d)) / 2e-6
    assert_allclose(run(v)[1:], differences[:2], rtol=1e-6, atol=1e-7)


def test_a_weight_of_zero_under_a_root_has_its_derivative():
    def value(c):
        f, zeros = traced(lambda r: jnp.sqrt(c @ r**2), 2), jnp.zeros(2)
        return f.smoothed(jnp.array([2.0, 3]), Smoothing(zeros, zeros, zeros))[0]

    assert_allclose(jax.jit(jax.grad(value))(jnp.array([1.0, 0])), [1, 2.25], rtol=1e-6)


@pytest.mark.parametrize("first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_generated_programs(x64, first):
    sources = {seed: grammar.program(seed) for seed in range(80 * first, 80 * first + 80)}
    found = {source: grammar.faults(source, seed) for seed, source in sources.items()}
    assert {source: faults for source, (faults, _) in found.items() if faults} == {}
    assert sum(count > 0 for _, count in found.values()) > len(found) / 2


def in_c_order(monkeypatch):
    def reshaped(eqn, terms, moved=squares._moved):
        plain = {"dimensions": None} if eqn.primitive.name == "reshape" else {}
        return moved(eqn.replace(params=eqn.params | plain), terms)

    monkeypatch.setattr(squares, "_moved", reshaped)


def without_transposes(monkeypatch):
    monkeypatch.setattr(lengths, "placed", lambda a, axes, rank: a)


def with_any_two_squares_as_hypot(monkeypatch):
    monkeypatch.setattr(squares, "_scaled", lambda graph, factors, step: step)


def with_no_slope_at_an_infinite_cap(monkeypatch):
    def either(self, above, below, t, k, right=WithMultipliers.either):
        return right(self, above, jnp.where(jnp.isinf(t), lax.stop_gradient(below), below), t, k)

    monkeypatch.setattr(WithMultipliers, "either", either)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "word"),
    [
        (in_c_order, '"F"'),
        (without_transposes, "vmap(jnp.hypot"),
        (with_any_two_squares_as_hypot, " hypot(r, s)"),
        (with_no_slope_at_an_infinite_cap, "caps"),
    ],
)
def test_the_generated_programs_catch_a_wrong_rule(x64, monkeypatch, spoil, word):
    def is_caught(seed):
        try:
            return grammar.faults(grammar.program(seed), seed)[0]
        except (TypeError, ValueError):  # A clash of shapes would be no silent misreading.
            return False

    spoil(monkeypatch)
    assert any(is_caught(seed) for seed in range(1000) if word in grammar.program(seed))


ONLY_IN_ONE_VERSION = {"closed_call", "eval_jaxpr", "log2", "one_minus_square", "polynomial"}


def compared_names(path):
    """Each string with which the source compares the name of a primitive."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        left = ast.unparse(node.left) if isinstance(node, ast.Compare) else ""
        if left == "name" or left.endswith("primitive.name") or left.startswith("operation("):
            constants = [n for n in ast.walk(node.comparators[0]) if isinstance(n, ast.Constant)]
            yield from (n.value for n in constants if isinstance(n.value, str))


def test_every_primitive_that_a_rule_names_exists():
    existing = {p.name for p in gc.get_objects() if issubclass(type(p), core.Primitive)}
    tables = [t for t in vars(operations).values() if isinstance(t, frozenset)]
    tables.remove(operations._INCIDENTAL)
    named = set().union(*tables, operations.PARAMETERS, kinks._RULES, squares._STEPS)
    for path in Path(kinks.__file__).parent.rglob("*.py"):
        named.update(compared_names(path) if path.name != "objective.py" else ())
    missing = named - existing
    assert missing <= ONLY_IN_ONE_VERSION
    if jax.__version_info__[:2] == (0, 10):
        assert "closed_call" not in missing
    elif jax.__version_info__[:2] == (0, 12):
        assert missing <= {"closed_call"}
