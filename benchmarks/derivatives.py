"""The cost of a gradient through the solution, beside Optimistix's implicit adjoint."""

import jax
import jax.numpy as jnp
import numpy as np
from common import header, row, setup, timed
from peers import optimistix_solve
from workloads import Workload, workloads

import bssm_jax as bssm


def sparse_regression():
    """Least squares with the penalty Σ log(1 + x²), whose second derivative is at least −1/4."""
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(1000, 300)) / 10, rng.normal(size=300) * (rng.random(300) < 0.1)

    def g(x, A, y):
        return jnp.sum((A @ x - y) ** 2) / 2 + jnp.sum(jnp.log1p(x**2) + x**2 / 8)

    def h(x, A, y):
        return jnp.sum(x**2) / 8

    return Workload(
        g, h, (jnp.asarray(A), jnp.asarray(A @ truth)), jnp.asarray(rng.normal(size=(16, 300)))
    )


def compare():
    atol = 1e-7 if jax.config.jax_enable_x64 else 1e-4
    columns = (
        "solve ms",
        "with gradient ms",
        "ratio",
        "Optimistix ms",
        "its time / ours",
        "difference",
    )
    header(
        "The gradient of a loss on x in the last of the args, over a map of solves",
        "problem",
        *columns,
    )
    made = workloads()
    cases = {name: made[name] for name in ("localization", "clustering", "mds")}
    for name, w in (cases | {"sparse regression": sparse_regression()}).items():
        starts = w.starts[: 256 if name == "localization" else 8]

        def ours(x0, args, w=w):
            return bssm.minimize(w.g, w.h, x0, args, atol=atol, rtol=0).x

        def theirs(x0, args, w=w):
            return optimistix_solve(w.phi, x0, args, atol).value

        def loss(solve, w=w):
            def one(data, x0):
                x = solve(x0, (*w.args[:-1], data))
                return jnp.sum((x[0] - x[1]) ** 2)  # which a rotation or shift of MDS keeps

            return one

        def run(f, w=w, starts=starts):
            mapped = jax.jit(lambda data, starts: jax.lax.map(lambda x0: f(data, x0), starts))
            return timed(lambda: mapped(w.args[-1], starts), 20, 2)

        alone, both, peer = map(
            run, (loss(ours), *map(jax.value_and_grad, map(loss, (ours, theirs))))
        )
        a, b = (np.reshape(t.value[1], (len(starts), -1)) for t in (both, peer))
        difference = float(np.median(np.linalg.norm(a - b, axis=1) / np.linalg.norm(a, axis=1)))
        times = 1e3 * alone.warm, 1e3 * both.warm, both.warm / alone.warm
        row(name, *times, 1e3 * peer.warm, peer.warm / both.warm, difference)


if __name__ == "__main__":
    setup(__doc__)
    compare()
