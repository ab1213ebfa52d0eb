"""The kernels and bytes of a trip on an A100, as its compiler counts them. No GPU is needed."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from a100 import compile_for_a100, cost
from common import header, row, setup
from peers import optax_lbfgs, optimistix_lbfgs
from workloads import workloads

import bssm_jax as bssm

ATOL = 1e-4


def gradient_steps(phi, x, args, atol):
    def step(carry):
        move = 0.1 * jax.grad(phi)(carry[0], *args)
        return carry[0] - move, jnp.linalg.norm(move)

    return jax.lax.while_loop(lambda carry: carry[1] >= atol, step, (x, jnp.inf))[0]


def _report(name, function, *args):
    """The hot loop is the descent, or a peer's dearest. Each other loop is listed by one pass."""
    whole = cost(compile_for_a100(function, *args))
    loops = [loop for _, loop in whole.all_loops()]
    descents = [
        loop for at, loop in whole.all_loops() if re.search(r'descend/(\w+/)*while"', at.rest)
    ]
    hot = max(descents or loops, key=lambda loop: loop.bytes)
    inner = [loop for _, loop in hot.all_loops()]
    rest = [loop for loop in loops if loop is not hot and not any(loop is i for i in inner)]
    inside = ", ".join(f"{len(loop.kernels)} ({loop.bytes >> 20} MiB)" for loop in inner)
    others = ", ".join(str(len(loop.kernels)) for loop in rest)
    row(name, len(hot.kernels), round(hot.bytes / 2**20), inside, others)


def _table(title, solve, start, peers, variants):
    w, columns = workloads()["ex1"], ("kernels", "MiB", "loops inside it", "other loops")
    header(title, "one trip of", *columns)
    for name, peer in peers.items():
        one = partial(peer, w.phi, args=(), atol=ATOL)
        _report(name, jax.vmap(one) if start.ndim == 2 else one, start)
    for name, options in variants.items():
        _report(name, partial(solve, w.g, w.h, **options), start)


def _with_multipliers(solve, start):
    """Rows and kinks in proportion to n. A loop over them or over starts would show inside."""
    w, rows = workloads()["ex1"], bssm.Nonlinear(lambda x: x[1:] * x[:-1], upper=1)

    def kinked(x):
        return w.g(x) + jnp.sum(jnp.abs(jnp.diff(x)))

    _report("ours, with Nonlinear", partial(solve, w.g, w.h, constraints=rows), start)
    _report("ours, with kinks", partial(solve, kinked, w.h), start)


PEERS = {"a gradient step": gradient_steps, "optax": optax_lbfgs, "Optimistix": optimistix_lbfgs}
GIVEN = {"atol": ATOL, "rtol": 0}
OURS = {"ours, with a tolerance": GIVEN, "ours, with the check": {}}


def batch():
    rows = np.random.default_rng(0).normal(size=(10, 80))
    sets = {"a Box": bssm.Box(-5, 5), "a Polyhedron": bssm.Polyhedron(rows, np.ones(10))}
    variants = OURS | {f"ours, on {name}": GIVEN | {"constraints": s} for name, s in sets.items()}
    # By default a Polyhedron would get fewer lanes, and its counts would not compare with the rest.
    solve = partial(bssm.multistart, batch_size=4096)
    _table("4,096 starts of ex1, n = 80", solve, jnp.zeros((4096, 80)), PEERS, variants)
    _with_multipliers(solve, jnp.zeros((4096, 80)))


def single():
    _table("One solve of ex1, n = 1,000,000", bssm.minimize, jnp.zeros(10**6), PEERS, OURS)
    _with_multipliers(bssm.minimize, jnp.zeros(10**6))


def clustering():
    """Its loops of fixed length pass over the blocks of points, and over the centres to seed."""
    header("Clustering 800,000 points into 64", "dimensions", "trips × kernels of each such loop")
    for d in (2, 64):
        program = compile_for_a100(
            lambda points: bssm.problems.clustering(points, 64).minimize().x,
            jax.ShapeDtypeStruct((800_000, d), jnp.float32),
        )
        loops = [
            (int(trips[1]), len(loop.kernels))
            for at, loop in cost(program).all_loops()
            if (trips := re.search(r'known_trip_count":{"n":"(\d+)', at.rest))
        ]
        row(d, ", ".join(f"{trips} × {kernels}" for trips, kernels in loops))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (batch, single, clustering)}
    for part in setup(__doc__, parts, float32=True):
        parts[part]()
