"""`Problem`: a DC program with its data, its constraints and a way to draw starts."""

import dataclasses
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from chex import PRNGKey
from jax import Array, lax
from jax.tree_util import Partial

from bssm_jax._api import switches
from bssm_jax._api.minimize import minimize
from bssm_jax._api.multistart import multistart
from bssm_jax._api.request import zero
from bssm_jax._base import inputs, lifetimes
from bssm_jax._base.pytree import STATIC, Layout, Module, Packed, PyTree, unwrapped
from bssm_jax._objective.objective import Function
from bssm_jax.constraints.base import Whole
from bssm_jax.constraints.convert import as_constraints
from bssm_jax.constraints.penalties import Penalty
from bssm_jax.results import MultiResult, Result

P = ParamSpec("P")
T = TypeVar("T")

_STARTS = 16  # of `minimize()`, where nothing is known about the problem


def own_work(function: Callable[P, T]) -> Callable[P, T]:
    """Marks a function that runs none of the user's code, so JAX's debugging switches skip it.

    It may move numbers to the device, and use NaN and infinity as markers.
    """

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with switches.aside():
            return function(*args, **kwargs)

    return wrapper


class Problem(Module):
    """A DC program, ready to solve. It is a frozen pytree, so its data can be traced.

    >>> problem = bssm.Problem(
    ...     lambda x, a: x**4,
    ...     lambda x, a: 2 * x**2 + a * x,
    ...     args=(1.0,),
    ...     sampler=lambda key, a: jax.random.normal(key),
    ... )
    >>> print(problem.multistart(jax.random.key(0), 16).best.x.round(3))
    1.107

    Args:
        g, h, args, constraints, phi, penalty, has_aux: As for `minimize`.
        sampler: A function `(key, *args)` that draws one start.
        perturb: A function `(key, x, *args)` for the rounds of `multistart`.
    """

    g: Function | None = dataclasses.field(metadata=STATIC)
    h: Function | None = dataclasses.field(metadata=STATIC)
    args: tuple[Any, ...] = ()
    constraints: Any = None
    _: dataclasses.KW_ONLY
    phi: Function | None = dataclasses.field(default=None, metadata=STATIC)
    sampler: Function | None = dataclasses.field(default=None, metadata=STATIC)
    perturb: Function | None = dataclasses.field(default=None, metadata=STATIC)
    penalty: Penalty | None = None
    has_aux: bool = dataclasses.field(default=False, metadata=STATIC)

    def __post_init__(self) -> None:
        inputs.objective(self.g, self.h, self.phi, self.has_aux)
        for name in ("sampler", "perturb"):
            inputs.function(name, getattr(self, name), optional=True)
        if self.penalty is not None:
            inputs.instance("penalty", self.penalty, Penalty, "bssm.L1(0.1)")
        self._set(args=inputs.args(self.args), constraints=as_constraints(self.constraints))

    def value(self, x: PyTree) -> Array:
        """φ(x)."""
        with switches.explained:
            return _value(Packed.of(self), self._point("x", x))

    def sample(self, key: PRNGKey, n: int) -> PyTree:
        """n starts, along a leading axis."""
        with switches.aside():
            return unwrapped(_sample(Packed.of(self), inputs.key(key), inputs.count("n", n)))

    def minimize(self, x0: PyTree = None, **options: Any) -> Result:
        """One run from x0. The options are those of `bssm.minimize`.

        With no x0, a ready-made problem follows its own recipe, and any other gives the best of
        16 runs from its `sampler`. The answer is the same each time.
        """
        own_start = x0 is None
        x0 = own_work(self._start)() if own_start else x0
        if x0 is None:
            starts, rounds = self._effort()
            with switches.aside():
                key = jax.random.key(0)
            return self.multistart(key, starts, **{"rounds": rounds} | options).best
        x0, options = self._point("x0", x0), self._with(options, own_start)
        return own_work(self._polish)(minimize(self.g, self.h, x0, self.args, **options))

    def multistart(self, key: PRNGKey, n_starts: int, **options: Any) -> MultiResult:
        """Runs from `sample(key, n_starts)`. The options are those of `bssm.multistart`."""
        key = inputs.key(key)
        starts = self.sample(key, inputs.count("n_starts", n_starts))
        own = self._with(options)
        if options.get("rounds"):
            with switches.aside():
                own["key"] = jax.random.fold_in(key, n_starts)  # a key that no start has used
            if self.perturb is not None:
                own["perturb"] = Partial(_perturb, Packed.of(self))
        many = multistart(self.g, self.h, starts, self.args, **own | options)
        return MultiResult(*map(own_work(self._polish), (many.best, many.runs)))

    @own_work
    def _with(self, options: dict[str, Any], own_start: bool = False) -> dict[str, Any]:
        """The problem's own options, and the caller's over them."""
        tolerances = {} if {"atol", "rtol"} & options.keys() else self._tolerances(own_start)
        return self._options() | tolerances | options

    # The built-in problems override what follows.

    def _shape(self) -> tuple[int, ...] | None:
        """The shape that x must have, if it is known."""
        return None

    def _options(self) -> dict[str, Any]:
        own = {"phi": self.phi, "penalty": self.penalty, "has_aux": self.has_aux}
        return {"constraints": self.constraints} | own

    def _tolerances(self, own_start: bool) -> dict[str, Any]:
        """`atol` and `rtol` if the caller gives neither. `own_start` is for a run from `_start`."""
        return {}

    def _start(self) -> PyTree:
        """The one start of `minimize()`, or None if it takes several."""
        return None

    def _effort(self) -> tuple[int, int]:
        """The starts and the rounds of `minimize()`."""
        return _STARTS, 0

    def _draw(self, keys: Array) -> PyTree:
        if self.sampler is None:
            raise ValueError(
                "This Problem has no `sampler`. Give it one, or pass your own `x0` to `minimize` "
                "or your own starts to `bssm.multistart`."
            )
        sampler = self.sampler
        return jax.vmap(lambda key: inputs.model("sampler", sampler(key, *self.args)))(keys)

    def _polish(self, result: Result) -> Result:
        return result

    def _point(self, name: str, x: PyTree, batched: bool = False) -> PyTree:
        shape = self._shape()
        if shape is not None and isinstance(x, list):  # of rows, which is no pytree here
            x = inputs.floats(name, x)
        x = inputs.point(name, x)
        if shape is not None:
            got = getattr(x, "shape", ())
            if (got[-len(shape) :] if batched else got) != shape:
                raise ValueError(f"`{name}` has shape {got}, but this problem needs {shape}.")
        return x

    def _summary(self) -> str:
        shapes = [getattr(a, "shape", a) for a in self.args]
        return f"{type(self).__name__}(args with shapes {shapes}, constraints={self.constraints})"


@jax.jit
def _value(packed: Packed, x: PyTree) -> Array:
    problem, point = packed.unpack(), unwrapped(x)
    function = problem.g if problem.phi is None else problem.phi
    value = (zero if function is None else function)(point, *problem.args)
    value = value[0] if problem.has_aux else value
    if problem.phi is None and problem.h is not None:
        value -= problem.h(point, *problem.args)
    if problem.penalty is None:
        return value
    layout = Layout.of(x)
    return value + problem.penalty.bind(layout, problem.args, Whole()).penalty(layout.ravel(x))


@lifetimes.jit(2)
def _sample(packed: Packed, key: Array, n: int) -> PyTree:
    return lax.stop_gradient(packed).unpack()._draw(jax.random.split(key, n))


def _perturb(packed: Packed, key: Array, x: PyTree) -> PyTree:
    problem = lax.stop_gradient(packed).unpack()
    return problem.perturb(key, x, *problem.args)
