"""Many starts, many variables, and how busy the lanes of a batch stay."""

import jax
import jax.numpy as jnp
import numpy as np
from common import header, in_new_process, peak_gib, row, setup, timed

import bssm_jax as bssm
from bssm_jax._api.request import Request
from bssm_jax._base.pytree import Layout
from bssm_jax._schedules import lanes as lanes_schedule
from bssm_jax._schedules.grid import Grid


def lane_use(count, lanes, own_data=False):
    """The share of lane-steps that do work, with refills and without, and each run's length."""
    rng = np.random.default_rng(0)
    starts = jnp.asarray(1 + rng.normal(size=(count, 2)) * 10 ** rng.uniform(-5, 6, (count, 1)))
    # With a tolerance and no probes, each evaluation is a trip of the hot loop.
    options = {"method": bssm.BSSM(probe=False), "atol": 1e-4}

    def task(shift):
        g, h = lambda x, shift: jnp.sum((x + shift) ** 4), lambda x, shift: 4 * jnp.sum(x)
        return Request.checked(g, h, (shift,), **options).task(Layout.of(shift))

    def grid(starts):
        """The same runs are either starts of one problem, or problems with one start."""
        zeros = jnp.zeros(2)
        if not own_data:
            return Grid.of(task(zeros), starts)
        one = Grid.of(task(zeros), zeros)
        batched = [leaf is zeros for leaf in one.leaves[:-1]] + [False]
        leaves = [starts if b else leaf for b, leaf in zip(batched, one.leaves, strict=True)]
        return one.widened(count, batched)._replace(leaves=leaves)

    results, trips = jax.jit(lambda x: lanes_schedule.run(grid(x), lanes))(starts)
    lengths = np.asarray(results.nfev)
    waiting = lengths.reshape(-1, lanes).max(axis=1).sum()
    return lengths.sum() / (int(trips) * lanes), lengths.sum() / (waiting * lanes), lengths


def lanes():
    header(
        "Lane-steps that do useful work",
        "runs",
        "that differ in",
        "lanes",
        "run lengths",
        "refilled %",
        "plain vmap %",
    )
    for count, width in ((1024, 32), (65536, 1024)):
        for own_data in (False, True):
            refilled, plain, lengths = lane_use(count, width, own_data)
            what, spread = "data" if own_data else "start", f"{lengths.min()} to {lengths.max()}"
            row(count, what, width, spread, 100 * refilled, 100 * plain)


def measure(case, size):
    if case == "starts":
        problem = bssm.problems.ex1(10)
        timing = timed(lambda: problem.multistart(jax.random.key(0), size).runs, 3)
    else:
        constraints = {"free": None, "box": bssm.Box(-0.5, 1), "simplex": bssm.Simplex(size / 10)}[
            case
        ]
        problem = bssm.problems.ex1(size)
        x0 = problem.sample(jax.random.key(0), 1)[0]
        timing = timed(lambda: problem.minimize(x0, constraints=constraints), 1)
    runs = timing.value
    row(
        case,
        f"{size:,}",
        timing.warm,
        float(runs.nfev.mean()),
        f"{runs.success.mean():.0%}",
        peak_gib(),
    )


def sizes():
    columns = "seconds", "evaluations", "converged", "peak GiB"
    header("Example ex1, a process for each row", "case", "starts (n = 10) or variables", *columns)
    cases = [("starts", 10**5), ("starts", 10**6), ("free", 10**6), ("free", 10**7)]
    for case in [*cases, ("box", 10**6), ("simplex", 10**6)]:
        in_new_process("scale", f"measure{case}")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (sizes, lanes)}
    for part in setup(__doc__, parts, float32=True):
        parts[part]()
