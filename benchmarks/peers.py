"""L-BFGS from optax and from Optimistix on g − h, with the solver's stopping rule.

Each returns the last value of φ and the number of evaluations.
"""

import jax
import jax.numpy as jnp
import optax
import optimistix as optx

MAX_STEPS = 10_000


def optax_lbfgs(phi, x0, args, atol):
    def f(x):
        return phi(x, *args)

    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(f)

    def step(carry):
        x, state, _, nit, nfev = carry
        value, grad = value_and_grad(x, state=state)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=f)
        nfev += optax.tree.get(state, "num_linesearch_steps")
        return x + update, state, jnp.linalg.norm(update), nit + 1, nfev

    start = (x0, optimiser.init(x0), jnp.inf, 0, 1)
    _, state, _, _, nfev = jax.lax.while_loop(
        lambda carry: (carry[2] >= atol) & (carry[3] < MAX_STEPS), step, start
    )
    return optax.tree.get(state, "value"), nfev


def optimistix_solve(phi, x0, args, atol):
    # Optimistix applies its tolerance to the change in φ too. This norm leaves that test out.
    def norm(change):
        return optx.two_norm(change) if jnp.ndim(change) else jnp.zeros((), x0.dtype)

    solver = optx.LBFGS(rtol=0, atol=atol, norm=norm)
    return optx.minimise(
        lambda x, a: phi(x, *a), solver, x0, args, max_steps=MAX_STEPS, throw=False
    )


def optimistix_lbfgs(phi, x0, args, atol):
    solution = optimistix_solve(phi, x0, args, atol)
    return phi(solution.value, *args), solution.stats["num_steps"]
