"""`as_optax`: the solver's loop as an optax transformation."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from bssm_jax._api import switches
from bssm_jax._api.request import DEFAULT_METHOD, NO_LIMIT, Request, zero
from bssm_jax._base import inputs, lifetimes, meshes
from bssm_jax._base.numerics import dot, eps, magnitude, ratio
from bssm_jax._base.pytree import Carried, Layout, Packed, PyTree, conjugated, select
from bssm_jax._engine import descend, ends, loop
from bssm_jax._engine.descend import Descent
from bssm_jax._engine.sizes import SLACK
from bssm_jax._engine.state import Run
from bssm_jax._engine.task import Task
from bssm_jax._objective.point import Point
from bssm_jax.constraints.box import Box
from bssm_jax.methods.base import Method

_ROUNDINGS = 100  # by which two evaluations of one vector may differ


class OptaxState(NamedTuple):
    """`optax.value_and_grad_from_state` reads the first two, which saves an evaluation."""

    value: Array
    grad: PyTree
    run: list[Array]  # flat, so that optax finds no field of the same name further down
    slack: Array  # by how much adding the last updates may have rounded each parameter
    count: Array  # type: ignore[assignment]  # of the updates so far
    curvature: Array  # of φ along the last step, which says how far rounding moves the gradient
    downhill: Array | None  # what `_downhill` gave when the run ended, if there is a set


def as_optax(
    method: Method = DEFAULT_METHOD, constraints: Any = None
) -> optax.GradientTransformationExtraArgs:
    """A `BSSM` as an optax optimiser. One update is one iteration, line search included.

    Like that of `optax.lbfgs`, its `update` takes `value`, `grad` and `value_fn`, all of
    φ = g − h, and passes on those further keyword arguments that `value_fn` names. The updates are
    zero once the run has ended, until the parameters, the objective or the set change. A parameter
    whose `grad` is None, as Equinox gives for a Python float, is held fixed. On minibatches it
    does worse than Adam, so give it the same function at every update.

    In an `optax.chain`, what comes before it transforms the gradient. Entries that are set to 0,
    as by `optax.freeze`, stay where they are, unless a set that couples them moves them. Any other
    change, such as clipping or weight decay, tilts φ by a linear term for that update, so that
    its gradient is the one handed over. `value_fn` takes products at the caller's precision.

    >>> phi = lambda x: jnp.sum(x**4 - x**2 - x)
    >>> optimiser, x = bssm.as_optax(), jnp.ones(1)
    >>> state = optimiser.init(x)
    >>> for _ in range(10):
    ...     value, grad = jax.value_and_grad(phi)(x)
    ...     updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=phi)
    ...     x = optax.apply_updates(x, updates)
    >>> print(x.round(4))
    [0.8846]
    """
    blank = _request(method, constraints, zero, {})
    if blank.nonlinear:
        raise ValueError(
            "`as_optax` takes no `Nonlinear` in its `constraints`, as the function to descend "
            "would change between updates. Use `bssm.Solver`."
        )
    if method.traits.needs_split:
        raise ValueError(
            f"`method={method!r}` needs g and h apart, and optax gives only their difference. "
            "Use a BSSM whose scaling is not HessianOfH, or `bssm.Solver`."
        )
    update = partial(_checked_update, partial(_request, method, constraints))
    return optax.GradientTransformationExtraArgs(partial(_checked_init, blank), update)  # type: ignore[arg-type]


def _request(
    method: Method, constraints: Any, value_fn: Callable[..., Array], extra: dict[str, Any]
) -> Request:
    options = {"method": method, "constraints": constraints, "max_steps": NO_LIMIT}
    # The caller's value and gradient are those of φ as written, so its kinks stay.
    # For the same reason its products are no more precise than the caller's.
    args = value_fn, extra, jax.default_matmul_precision.value or "default"
    return Request.checked(_call, None, args, **options)._replace(smooths=False)


def _checked_init(blank: Request, params: PyTree) -> OptaxState:
    with switches.aside(params):
        checked = inputs.model("params", params)
        if checked is params:  # To optax, each number in a list is a leaf of its own.
            checked = inputs.point("params", jax.tree.map(jnp.asarray, params))
        return lifetimes.call(_init, blank, checked)


def _checked_update(
    request: Callable[..., Request],
    /,
    updates: PyTree,
    state: OptaxState,
    params: PyTree = None,
    *,
    value: Array,
    grad: PyTree,
    value_fn: Callable[..., Array],
    **extra: Any,
) -> tuple[PyTree, OptaxState]:
    if params is None:
        raise ValueError("`params` is missing. Call `update(grad, state, params, ...)`.")
    inputs.function("value_fn", value_fn)
    asked = request(value_fn, _named_by(value_fn, extra))
    with switches.aside(params):
        surplus = len(jax.tree.leaves(grad)) - len(jax.tree.leaves(params))
        if surplus > 0:
            raise ValueError(
                "`grad` has more leaves than `params`, as it has inside `optax.masked`. To train "
                "only some parameters, use `optax.chain(optax.freeze(mask), bssm.as_optax())`."
            )
        held = surplus < 0
        params = _held(params, grad) if held else inputs.model("params", params)
        handed = updates if _is_transformed(updates, grad) else None
        return lifetimes.call(_update, asked, state, params, value, grad, handed, held)


def _call(x: PyTree, value_fn: Callable[..., Array], extra: dict[str, Any], products: str) -> Array:
    with jax.default_matmul_precision(products):
        return value_fn(x, **extra)


def _is_transformed(updates: PyTree, grad: PyTree) -> bool:
    """Whether `updates` may be another gradient than `grad`."""
    ours, theirs = jax.tree.leaves(grad), jax.tree.leaves(updates)
    structures = {jax.tree.structure(grad), jax.tree.structure(updates)}
    return len(structures) == 1 and any(a is not b for a, b in zip(ours, theirs, strict=True))


class _Transform(NamedTuple):
    """What the earlier part of a chain did to the gradient at x, as a change of φ."""

    x: Array
    frozen: Array
    tilt: Array

    @classmethod
    def of(cls, request: Request, layout: Layout, x: Array, grad: Array, handed: Array) -> Self:
        # A frozen entry whose gradient happens to be 0 cannot be told from one that is free.
        frozen = (handed == 0) & jnp.any((handed == 0) & (grad != 0))
        frozen &= request.constraints is None or isinstance(request.constraints, Box)
        tilt = jnp.where(frozen | ~jnp.isfinite(handed - grad), 0, handed - grad)
        # Callers conjugate a complex gradient or not, so its changes cannot be read.
        return cls(x, frozen, jnp.zeros_like(x) if layout.is_complex else tilt)

    def applied(self, request: Request, layout: Layout) -> Request:
        g, _, args, *_ = request.functions.unpack()

        def phi(params: PyTree) -> Array:
            x = layout.ravel(params)
            free = layout.unravel(jnp.where(self.frozen, self.x, x))
            return g(free, *args) + dot(self.tilt, x - self.x)

        return request._replace(functions=Packed.of((phi, None, (), None, None)))


def _named_by(function: Callable[..., Array], extra: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments that are meant for this function, and not for others in a chain."""
    if not extra:
        return extra
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra
    return {name: value for name, value in extra.items() if name in parameters}


def _held(params: PyTree, grad: PyTree) -> PyTree:
    """The parameters, of which those that have no gradient are carried."""
    try:
        held = jax.tree.map(lambda a, slope: Carried.of(a) if slope is None else a, params, grad)
    except ValueError as error:
        raise ValueError(f"`grad` must have the structure of `params`. {error}") from None
    return inputs.model("params", held)


@lifetimes.jit()
def _init(request: Request, params: PyTree) -> OptaxState:
    task, x = request.begin(params)
    layout = task.objective.layout
    descent, value = descend.begin(task, ends.init(task, x)), jnp.full((), jnp.inf, x.dtype)
    state = OptaxState(
        value=value,
        grad=_like_grad(layout, 0 * x),
        run=jax.tree.leaves(descent),
        slack=0 * x,
        count=jnp.int32(0),
        curvature=jnp.zeros((), x.dtype),
        downhill=0 * x if task.region.constrained else None,
    )
    return meshes.retyped(state, layout.varying)


def _like_grad(layout: Layout, v: Array) -> PyTree:
    """The flat vector as a pytree, with None for what a model carries."""
    return layout.treedef.unflatten(layout.variables(layout.unravel(v)))


@lifetimes.jit(6)
def _update(
    request: Request,
    state: OptaxState,
    params: PyTree,
    value: Array,
    grad: PyTree,
    handed: PyTree,
    held: bool,
) -> tuple[PyTree, OptaxState]:
    """`handed` is the transformed gradient, or None.

    `held` says whether `grad` has left out some parameters, which `init` could not know.
    """
    task = lax.stop_gradient(request.pose(Layout.of(params)))
    if state.slack.size != (size := task.objective.layout.size):
        if not held:
            raise ValueError(
                f"`state` is for {state.slack.size} variables, but `params` has {size}. Call "
                "`init` on these parameters."
            )
        state = _init(request, params)._replace(count=state.count)
    layout, (state, value) = task.objective.layout, meshes.retyped((state, value))
    x, value = layout.ravel(params), jnp.asarray(value, layout.dtype)
    slope, plain, transform = layout.ravel(grad), task.objective, None
    if handed is not None:
        transform = _Transform.of(
            request, layout, *lax.stop_gradient((x, slope, layout.ravel(handed)))
        )
        task = lax.stop_gradient(transform.applied(request, layout).pose(Layout.of(params)))
        slope = jnp.where(transform.frozen, 0, slope + transform.tilt)
    if layout.is_complex:  # callers of optax conjugate `grad` or not, so it cannot be relied on
        given = task.objective.evaluate(x)
    else:
        given = Point.of(x, value, slope, jnp.abs(value))
    given = lax.stop_gradient(given)
    descent = loop.iterate(task, _resume(task, state, given))
    point = descent.run.point

    step = jnp.where(point.finite, point.x - x, 0)
    if transform is not None:
        step = jnp.where(transform.frozen, 0, step)
    slack = 2 * eps(x) * (jnp.abs(x) + jnp.abs(point.x))
    if task.region.constrained:  # x + (y − x) can round to just outside a bound that y is on
        outside = task.region.repair(x + step) - (x + step)
        step += jnp.sign(outside) * eps(x) * jnp.abs(step)
    told = point  # The caller reads the value and the gradient of φ itself from the state.
    if transform is not None:
        changed = jnp.any(transform.frozen | (transform.tilt != 0))
        told = lax.cond(changed, plain.evaluate, lambda _: point, x + step)
    secant = ratio(magnitude(point.gradient - given.gradient), magnitude(point.x - x), jnp.nan)
    known = OptaxState(
        value=told.fun,
        grad=conjugated(_like_grad(layout, told.gradient)),
        run=jax.tree.leaves(descent),
        slack=slack,
        count=optax.safe_increment(state.count),
        curvature=jnp.where(jnp.isfinite(secant), secant, state.curvature),
        downhill=_downhill(task, descent.run) if task.region.constrained else None,
    )
    return _like_grad(layout, step), meshes.retyped(known, layout.varying)


def _resume(task: Task, state: OptaxState, given: Point) -> Descent:
    """Carry on from the caller's point, which the rest of a chain may have moved."""
    fresh = descend.begin(task, ends.init(task, given.x))
    old = jax.tree.unflatten(jax.tree.structure(fresh), state.run)
    run = old.run
    rounding = state.slack + 4 * task.region.rounding(given.x)
    same = (run.nfev > 0) & jnp.all(jnp.abs(given.x - run.point.x) <= rounding)
    noise = SLACK * jnp.fmax(run.point.noise, run.sizes.first_noise)
    same &= jnp.abs(given.fun - run.point.fun) <= noise
    same &= ~_has_new_gradient(run.point, given, state.curvature, run.running)
    if state.downhill is not None:
        shift = magnitude(_downhill(task, run) - state.downhill)
        same &= ~(shift > _ROUNDINGS * eps(given.x) * magnitude(state.downhill))
    # The way from our last point to the caller's is a step like any other to learn from.
    last = select((run.nfev > 0) & run.point.finite, run.point, given)
    moved = fresh._replace(method=old.method, boost=old.boost)
    moved = moved._replace(run=fresh.run._replace(point=last, scales=run.scales))
    # An infeasible point, or a NaN gradient at a kink, needs an evaluation of our own.
    usable = given.finite & jnp.all(jnp.abs(fresh.run.trial - given.x) <= rounding)
    return select(same, old, select(usable, descend.process_trial(task, moved, given), fresh))


def _downhill(task: Task, run: Run) -> Array:
    """The projection of a long step down the gradient, which shows whether the set has changed.

    It is zero while the run is under way, as each of its steps meets the set in any case.
    """
    x, gradient = run.point.x, run.point.gradient

    def projected() -> Array:
        z = x - gradient * ratio(jnp.maximum(magnitude(x), 1), magnitude(gradient))
        return task.region.project(z, task.region.no_face(z))[0]

    return lax.cond(run.running, lambda: jnp.zeros_like(x), projected)


def _has_new_gradient(ours: Point, given: Point, curvature: Array, running: Array) -> Array:
    """Whether two gradients at one x differ by more than rounding. Then φ has changed.

    The terms that cancel in a gradient are about L‖x‖ in size, for the curvature L, or √(L|φ|)
    where they are residuals. A run that is under way evaluates φ again in any case, so it begins
    anew only if its direction might not descend now.
    """
    size = magnitude(ours.gradient)
    terms = size + curvature * magnitude(ours.x) + jnp.sqrt(curvature * jnp.abs(ours.fun))
    allowed = _ROUNDINGS * eps(ours.x) * terms + jnp.where(running, size, 0)
    return magnitude(given.gradient - ours.gradient) > allowed
