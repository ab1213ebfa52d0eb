"""Schedules and rounds."""

import dataclasses
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import QUARTIC_MINIMISER, distance, quartic_g, quartic_h
from numpy.testing import assert_allclose, assert_array_equal
from scale import lane_use

import bssm_jax as bssm
from bssm_jax._schedules import xla_cpu

KEY = jax.random.key(0)


def wells_h(x):
    return jnp.sum(2 * x**2 + 0.3 * x)


@pytest.mark.slow
def test_schedules_agree(dtype, tol):
    starts = np.random.default_rng(0).uniform(-2, 2, (37, 3))

    def solve(starts=starts, **options):
        return bssm.multistart(quartic_g, wells_h, starts, history=True, max_steps=99, **options)

    expected = jax.vmap(lambda x0: bssm.minimize(quartic_g, wells_h, x0))(starts)
    for many in (
        solve(),
        solve(batch_size=5),
        jax.jit(solve)(starts),
        solve(devices=jax.devices()),
    ):
        assert many.runs.success.all() and many.best.fun == many.runs.fun.min()
        assert_allclose(many.runs.x, expected.x, atol=tol)
        assert_allclose(
            many.runs.history.fun[:, 0],
            np.sum(starts**4 - 2 * starts**2 - 0.3 * starts, 1),
            atol=1e-5,
        )


def test_refilled_lanes_stay_busy():
    use, _, lengths = lane_use(count=1024, lanes=32)
    assert lengths.max() >= 10 * lengths.min() and use > 0.85


def test_every_core_takes_a_share(monkeypatch):
    from bssm_jax._schedules import threads

    # Each thread's first chunk waits for the other's, so one thread alone would time out.
    meeting, met, compile_ = threading.Barrier(2, timeout=60), set(), threads._compile

    def compile_and_watch(*key):
        program = compile_(*key)

        def chunk(*args):
            if threading.get_ident() not in met:
                met.add(threading.get_ident())
                meeting.wait()
            return program.chunk(*args)

        return dataclasses.replace(program, chunk=chunk, workers=2, capacity=10)

    monkeypatch.setattr(threads, "_compile", compile_and_watch)
    assert bssm.multistart(quartic_g, quartic_h, np.ones((50, 2))).runs.success.all()
    assert len(met) == 2


@pytest.fixture
def ctrl_c():
    """A shell makes the jobs that it starts in the background ignore SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 2])
def test_ctrl_c_stops_the_work(ctrl_c, monkeypatch, batch_size):
    from bssm_jax._schedules.progress import Tally

    done = []

    def interrupt(self, fun, success):
        done.append(len(fun))
        if len(done) == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Tally, "add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bssm.multistart(quartic_g, quartic_h, np.ones((10**6, 2)), batch_size=batch_size)
    assert sum(done) < 5 * 10**5


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"batch_size": 2}, {"devices": jax.devices()}])
def test_a_cpu_never_queues_a_piece_that_ctrl_c_could_not_stop(monkeypatch, options):
    from bssm_jax._schedules import choose

    pieces, solve = [], choose._piece

    def watched(*args):
        assert all(piece.status.is_ready() for piece in pieces)
        pieces.append(solve(*args))
        return pieces[-1]

    monkeypatch.setattr(choose, "_piece", watched)
    many = bssm.multistart(quartic_g, quartic_h, jnp.ones((10**4, 2)), **options)
    assert len(pieces) > 2 and many.runs.success.all()


def test_progress(capfd):
    many = bssm.multistart(quartic_g, quartic_h, np.ones((50, 2)), rounds=1, key=KEY, progress=True)
    assert f"100/100 runs, best {float(many.best.fun):.8g}" in capfd.readouterr().err


@pytest.mark.slow
@pytest.mark.optimised
def test_the_single_kernel_takes_every_operation_on_its_list(dtype, monkeypatch):
    seen, fits = [], xla_cpu._fits_one_kernel
    monkeypatch.setattr(xla_cpu, "_fits_one_kernel", lambda *a: seen.append(fits(*a)) or seen[-1])
    unary = "acos asin atan cbrt ceil cos cosh exp exp2 expm1 floor log log1p round "
    unary += "rsqrt sign sin sinh sqrt square tan tanh erf logistic"

    def g(x, data, index, unused):
        u = jax.nn.sigmoid(x)
        parts = [getattr(jax.lax, name)(u) for name in unary.split()]
        parts += [
            jnp.arctan2(u, 2),
            u**u,
            jnp.flip(u),
            jnp.pad(u, 1),
            jax.lax.rem(u, 2.0),
            *jnp.split(u, 2),
        ]
        parts += [
            (data[index] @ jnp.outer(u, u)).T.ravel(),
            jnp.stack([u.prod(), (u + jnp.arange(4)).max(), u[:1].min()]),
        ]
        parts += [
            jax.lax.clamp(0.0, u, 0.9),
            jnp.einsum("bij,bj->bi", data.reshape(2, 4, 4), jnp.stack([u, u])).ravel(),
        ]
        return distance(x, 1) + 1e-3 * jnp.sum(jnp.concatenate(parts))

    starts, args = np.ones((3, 4)), (np.ones((8, 4)), np.array([0, 2]), np.ones(5))
    got = bssm.multistart(g, None, starts, args).best
    assert seen == [jax.__version_info__ < (0, 12, 2)] and got.success
    assert_allclose(got.x, bssm.minimize(g, None, starts[0], args).x, atol=1e-4)


@pytest.mark.slow
def test_rounds_reach_the_minimum_of_ex2(dtype):
    problem = bssm.problems.ex2(100)
    plain, many, again = (problem.multistart(KEY, 8, rounds=r) for r in (0, 100, 100))
    assert plain.best.fun > -95 and (many.runs.fun <= plain.runs.fun).all()
    assert_allclose(many.best.fun, problem.minimum, rtol=1e-5)
    assert_array_equal(many.runs.x, again.runs.x)


@pytest.mark.slow
def test_rounds_with_a_given_perturbation_under_jit_and_grad():
    def best(tilt):
        options = {"rounds": 2, "key": KEY, "perturb": lambda key, x: -x}
        return bssm.multistart(quartic_g, lambda x: x**2 + tilt * x, [-0.7], **options).best.fun

    roots = np.roots([4, 0, -2, -0.1])
    assert_allclose(jax.jit(jax.grad(best))(0.1), -roots.max(), rtol=1e-5)


@pytest.mark.slow
def test_unrolled_batches():
    def total(beta, batch_size):
        options = {"method": bssm.BSSM.paper(beta), "max_steps": 2, "derivative": "unrolled"}
        return bssm.multistart(
            distance, None, [1, 2, 3], (0.0,), batch_size=batch_size, **options
        ).runs.x.sum()

    assert_allclose(jax.grad(total)(0.1, 2), -6 * 3.6 * 0.82, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("starts", {"starts": 1.0}),
        ("starts", {"starts": np.zeros((0, 2))}),
        ("starts", {"starts": {"a": np.ones(2), "b": np.ones(3)}}),
        ("batch_size", {"batch_size": 0}),
        ("devices", {"devices": []}),
        ("devices", {"devices": jax.devices() * 2}),
        ("rounds", {"rounds": -1}),
        ("key", {"rounds": 1}),
        ("key", {"rounds": 1, "key": 0}),
        ("perturb", {"rounds": 1, "key": KEY, "perturb": lambda key, x: x[0]}),
    ],
)
def test_bad_input_is_refused_by_name(name, changes):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        bssm.multistart(quartic_g, quartic_h, **{"starts": np.ones((50, 2))} | changes)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_accelerators(platform):
    def loss(target, starts):
        rows = bssm.Polyhedron(jnp.ones((1, 3), jnp.float32), target[:1], lower=jnp.float32(0))
        many = bssm.multistart(distance, None, starts, (target,), constraints=rows, batch_size=4)
        options = {"constraints": bssm.Simplex(target[0]), "derivative": "unrolled"}
        one = bssm.minimize(
            lambda x: x @ x + x @ target, lambda x, *_: jnp.abs(x).max(), starts[0], **options
        )
        return many.best.x[0] + one.fun

    specs = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((3,), (16, 3)))
    text = jax.export.export(jax.jit(jax.grad(loss)), platforms=[platform])(*specs).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "callback" not in text and "f64" not in text and "xla_cpu" not in text
    assert products and all("HIGHEST" in line for line in products)


def run_on_devices(*ranks_and_address):
    script = Path(__file__).with_name("on_devices.py")
    path = os.pathsep.join([*map(str, script.parents[1:3]), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, script, *map(str, ranks_and_address)]
    # A proxy must not stand between two processes of this machine.
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    # Two CPU hosts that load their programs from a shared cache can wait for each other forever.
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    return subprocess.Popen(
        command, env=env | {"PYTHONPATH": path}, stdout=subprocess.PIPE, text=True
    )


def check_output(processes):
    try:
        for process in processes:
            output = process.communicate(timeout=300)[0]
            assert process.returncode == 0
            assert_allclose(float(output.split()[-1]), QUARTIC_MINIMISER, rtol=1e-5)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_several_devices():
    check_output([run_on_devices()])


@pytest.mark.slow
def test_two_hosts():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    check_output([run_on_devices(rank, address) for rank in range(2)])


@pytest.mark.slow
def test_numpy_starts_under_a_derivative_after_a_plain_call():
    starts, box = np.random.default_rng(0).uniform(size=(4, 2)), bssm.Box(0, 1)

    def g(x, target):
        return jnp.sum(jnp.abs(x - target))

    def solve(target):
        return bssm.multistart(g, None, starts, (target,), constraints=box).best.x

    assert_allclose(solve(np.array([0.3, 0.6])), [0.3, 0.6], atol=1e-3)
    assert_allclose(jax.jacrev(solve)(jnp.array([0.3, 0.6])), np.eye(2), atol=1e-3)
