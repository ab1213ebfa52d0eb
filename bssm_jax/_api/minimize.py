"""`minimize`: one run."""

from typing import Any, Literal

from bssm_jax._api import switches, warm
from bssm_jax._api.request import DEFAULT_METHOD, Request, delivered, unflatten, with_aux
from bssm_jax._base import inputs, lifetimes
from bssm_jax._base.pytree import PyTree, Scalar, is_traced
from bssm_jax._derivatives import solve as _solve
from bssm_jax._engine.warm import Kept
from bssm_jax._objective.objective import Function
from bssm_jax._schedules import progress as _progress
from bssm_jax._schedules import vmapped
from bssm_jax.constraints.penalties import Penalty
from bssm_jax.methods.base import Method
from bssm_jax.results import Result


def minimize(
    g: Function | None,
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
    has_aux: bool = False,
    warm_start: Result | bool | None = None,
) -> Result:
    """Minimise φ(x) = g(x, *args) − h(x, *args), with g and h convex.

    It is compiled on first use, and works under `jax.jit`, `jax.vmap` and `jax.grad`. A run that
    fails does not raise: see `Result.success` and `Result.message`.

    >>> result = bssm.minimize(lambda x: x**4, lambda x: x**2 + x, 1.0)
    >>> print(result.x.round(4), result.success)
    0.8846 True

    Args:
        g: A function `(x, *args)` that returns a scalar, or None for 0. It may have kinks from
            `abs`, `maximum`, `max`, `where`, norms, `sort` and `top_k`, and from the largest
            eigenvalues or singular values. They are found and get multipliers. Some are not seen,
            such as those of `interp`, a custom rule or a callback, and `bssm.check` names those.
        h: The same, and any method takes any kink of it.
        x0: The start: a number, an array, a list of numbers, or a pytree of those, real or
            complex. Integers become floats. It may also be a model of Equinox or Flax NNX, whose
            floating leaves are optimised while the rest are carried through unchanged.
        args: More arguments for g and h. Arrays and floats are traced, also within a pytree.
            All else is static: a new integer or string, or a changed object, compiles again.
        method: `BSSM()`, `BSSM.nonsmooth()`, `BSSM.paper(beta)`, `DCA()`, `BDCA()` or `PLM()`.
        constraints: A `Box`, `Simplex`, `Polyhedron` or `ConvexSet`, on which the start is
            projected; or a list of one such set and any number of `Nonlinear` and `Semidefinite`.
            SciPy's `Bounds`, `LinearConstraint` and `NonlinearConstraint` are accepted too.
        rtol: With `atol`, stop once ‖x_{k+1} − x_k‖ < atol + rtol·‖x_{k+1}‖.
        atol: None is chosen from the dtype and the problem's scale. If both are None, the run
            also checks the curvature, and rescales the variables, before it reports success.
        max_steps: The most updates of x. None is 10,000, or 100 if unrolled.
        history: True records a `History` of `max_steps + 1` rows. "iterates" adds x to it.
            One that no device could hold is refused.
        progress: Draw a bar on standard error.
        derivative: "implicit" differentiates the solution, and gives NaN if the run failed.
            "unrolled" differentiates the steps taken, also in x0 and the method's numbers.
        phi: A function `(x, *args)` equal to g − h, if you have a faster or more exact one.
        subgradient: A function `(x, *args)` that returns an element of ∂h(x), shaped like x.
            By default autodiff gives one. For a complex x, follow the convention of `jax.grad`.
        has_aux: Whether g, or `phi` if it is given, returns a pair `(value, aux)`. Then
            `result.aux` is aux at `result.x`, and has derivatives as x does.
        penalty: An `L1`, `GroupL2` or `Prox`: a convex term r with kinks. Then φ = g + r − h.
        warm_start: True keeps the multipliers, penalties and scales in `result.warm`. A `Result`
            of a similar problem begins from those that it has kept, and keeps them again. The
            point still comes from `x0`. It changes what a solve costs, and not how it is judged.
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
        has_aux=has_aux,
    )
    x0, kept = inputs.point("x0", x0), warm.checked(warm_start)
    request = request if kept is None else request._replace(keeps_warm=True)
    with switches.aside(x0, args):
        kept, is_alone = warm.filled(request, x0, kept), not is_traced((request, x0, kept))
        result = lifetimes.call(_minimize, request, x0, kept, progress, is_alone)
    switches.blame(request, result.x, result.status)
    return delivered(result)


@lifetimes.jit(3, 4)
def _minimize(
    request: Request, x0: PyTree, kept: Kept | None, progress: bool, is_alone: bool
) -> Result:
    task, x = request.begin(x0)
    # A slower check shows only in a short solve that the caller's program repeats.
    is_long = task.has_multipliers or not task.region.rescalable
    task = task._replace(compiles_apart=is_alone or is_long)
    if progress:
        task = task._replace(report=_progress.Steps(task.max_steps).report)
    run = vmapped.run(*_solve.freeze(task, warm.starts(task, x, kept)))
    return unflatten(task.objective.layout, with_aux(task.objective, _solve.attach(task, x, run)))
