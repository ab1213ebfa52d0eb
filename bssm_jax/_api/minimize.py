"""`minimize`: one run."""

from functools import partial
from typing import Any, Literal

import jax

from bssm_jax._api.request import DEFAULT_METHOD, Request, unflatten
from bssm_jax._base import inputs
from bssm_jax._base.pytree import Layout, PyTree, Scalar
from bssm_jax._derivatives import solve as _solve
from bssm_jax._objective.objective import Function
from bssm_jax._schedules import progress as _progress
from bssm_jax.constraints.penalties import Penalty
from bssm_jax.methods.base import Method
from bssm_jax.results import Result


def minimize(
    g: Function,
    h: Function | None,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: Method = DEFAULT_METHOD,
    constraints: Any = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_steps: int | None = None,
    history: bool | Literal["iterates"] = False,
    progress: bool = False,
    derivative: Literal["implicit", "unrolled"] = "implicit",
    phi: Function | None = None,
    subgradient: Function | None = None,
    penalty: Penalty | None = None,
) -> Result:
    """Minimise φ(x) = g(x, *args) − h(x, *args), with g smooth and convex and h convex.

    It is compiled on first use, and works under `jax.jit`, `jax.vmap` and `jax.grad`. A run that
    fails does not raise: see `Result.success` and `Result.message`.

    >>> result = bssm.minimize(lambda x: x**4, lambda x: x**2 + x, 1.0)
    >>> print(result.x.round(4), result.success)
    0.8846 True

    Args:
        g: A function `(x, *args)` that returns a scalar.
        h: The same, and it may have kinks. None means 0.
        x0: The start: a number, an array, a list of numbers, or a pytree of those.
        args: More arguments for g and h. Arrays and floats are traced. Python integers, strings
            and functions are static, so a new value compiles again.
        method: `BSSM()`, `BSSM.paper(beta)`, `DCA()`, `BDCA()` or `PLM()`.
        constraints: A `Box`, `Simplex`, `Polyhedron` or `ConvexSet`, on which the start is
            projected; or a list of one such set and any number of `Nonlinear`. SciPy's `Bounds`,
            `LinearConstraint` and `NonlinearConstraint` are accepted too.
        rtol: With `atol`, stop once ‖x_{k+1} − x_k‖ < atol + rtol·‖x_{k+1}‖.
        atol: None is chosen from the dtype and the problem's scale. If both are None, the run
            also verifies that the point is critical before it reports success.
        max_steps: The most updates of x. None is 10,000, or 100 if unrolled.
        history: True records a `History` of `max_steps + 1` rows. "iterates" adds x to it.
        progress: Draw a bar on standard error.
        derivative: "implicit" differentiates the solution, and gives NaN if the run failed.
            "unrolled" differentiates the steps taken, also in x0 and the method's numbers.
        phi: A function `(x, *args)` equal to g − h, if you have a faster or more exact one.
        subgradient: A function `(x, *args)` that returns an element of ∂h(x), shaped like x.
            By default autodiff gives one.
        penalty: An `L1`, `GroupL2` or `Prox`: a convex term r with kinks. Then φ = g + r − h.
    """
    inputs.choice("progress", progress, (False, True))
    request = Request.checked(
        g,
        h,
        args,
        method=method,
        constraints=constraints,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        history=history,
        derivative=derivative,
        phi=phi,
        subgradient=subgradient,
        penalty=penalty,
    )
    return _minimize(request, inputs.point("x0", x0), progress)


@partial(jax.jit, static_argnums=2)
def _minimize(request: Request, x0: PyTree, progress: bool) -> Result:
    layout = Layout.of(x0)
    task = request.task(layout)
    if progress:
        task = task._replace(report=partial(_progress.report, task.max_steps))
    result = _solve.solve(task, layout.ravel(x0))
    return unflatten(layout, result)
