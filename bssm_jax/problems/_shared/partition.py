"""Problems in which each row of the data goes to the cheapest of k models.

A model that wins no row has no gradient, so no descent can move it. A run that ends with such an
idle model puts it where it gains most, and goes on.
"""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from bssm_jax._base import lifetimes
from bssm_jax._base.batching import in_any_lane
from bssm_jax._base.pytree import STATIC, Packed, PyTree, is_traced, select
from bssm_jax.constraints.convert import as_constraints
from bssm_jax.problems._shared import padding, robust
from bssm_jax.problems.base import Problem, own_work
from bssm_jax.results import MultiResult, Result

_CANDIDATES = 16  # rows at which an idle model is tried
_RESTARTS = 3  # each moves every idle model, and it is rare for another to fall idle after that
_BATCH_OPTIONS = ("batch_size", "devices", "rounds", "perturb", "key")
_READ_ARGS = {"constraints", "penalty", "phi", "subgradient", "method"}  # options that may do so


class Partition(Problem, abc.ABC):
    """The models are the first k rows of x."""

    _: dataclasses.KW_ONLY
    k: int = dataclasses.field(metadata=STATIC)

    def sample(self, key: PRNGKey, n: int) -> PyTree:
        return Problem.sample(self._shared({}), key, n)

    def minimize(self, x0: PyTree = None, **options: Any) -> Result:
        problem = self._shared(options, x0)
        result = Problem.minimize(problem, x0, **options)
        return result if x0 is None else _employed(problem, result, options)

    def multistart(self, key: PRNGKey, n_starts: int, **options: Any) -> MultiResult:
        problem = self._shared(options, key)
        many = Problem.multistart(problem, key, n_starts, **options)
        options = {name: value for name, value in options.items() if name not in _BATCH_OPTIONS}
        best = _employed(problem, many.best, options)
        return many if best is many.best else _with_best(many, best)

    def _shared(self, options: dict[str, Any], start: Any = None) -> Self:
        """The problem with its rows padded, so that it shares programs with others of its size.

        `args` stay as the user gave them, and so do those that a function of the user's gets.
        """
        hidden = self.constraints is None and self.penalty is None and not _READ_ARGS & set(options)
        if hidden and not is_traced(start) and padding.suits_a_copy(*self.args):
            return self._replace(args=self._padded())
        return self

    def _padded(self) -> tuple[Array, ...]:
        """`args` with rows that change nothing, if the problem can have such rows."""
        return self.args

    @abc.abstractmethod
    def _assign(self, x: Array) -> tuple[Array, Array]:
        """Whether each model wins a row that counts, and what each row costs."""

    @abc.abstractmethod
    def _costs(self, model: Array) -> Array:
        """What each row would cost under this model."""

    @abc.abstractmethod
    def _through(self, row: Array, costs: Array) -> Array:
        """A model under which this row costs the least that it can."""

    def _overhead(self, x: Array, model: Array) -> Array | float:
        """What a model costs apart from its rows."""
        return 0.0


def _employed(problem: Partition, result: Result, options: dict[str, Any]) -> Result:
    """The result, or a better one with its idle models put to work."""
    options = options | {"progress": False}
    if "constraints" in options:
        options["constraints"] = as_constraints(options["constraints"])
    if is_traced(result):
        return _traced_restarts(Packed.of((problem, options)), result)
    for _ in range(_RESTARTS):
        if not jax.device_get(_has_idle(problem, result)):
            break
        result = _restart(problem, options, result)
    return result


@lifetimes.jit()
def _traced_restarts(packed: Packed, result: Result) -> Result:
    problem, options = packed.unpack()

    def restart(_: Array, result: Result) -> Result:
        idle = _has_idle(problem, result)

        def better() -> Result:
            return select(idle, _restart(problem, options, result), result)

        return lax.cond(in_any_lane(idle), better, lambda: result)

    return lax.fori_loop(0, _RESTARTS, restart, result)


def _restart(problem: Partition, options: dict[str, Any], old: Result) -> Result:
    new = Problem.minimize(problem, _moved(problem, old.x), **options)
    return _joined(old, new, options.get("max_steps"))


@own_work
@lifetimes.jit()
def _has_idle(problem: Partition, result: Result) -> Array:
    problem, result = lax.stop_gradient((problem, result))
    busy, costs = problem._assign(result.x)
    return result.success & ~jnp.all(busy) & jnp.any(costs > 0)


@own_work
@lifetimes.jit()
def _moved(problem: Partition, x: Array) -> Array:
    """x with each idle model in turn at the best of some costly rows, if it gains there."""
    problem, x = lax.stop_gradient((problem, x))

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, busy, costs = state
        j = jnp.argmin(busy)

        def gain(row: Array) -> tuple[Array, Array]:
            model = problem._through(row, costs).astype(x.dtype)
            saved = jnp.sum(jnp.fmax(costs - problem._costs(model), 0))
            return saved + problem._overhead(x, x[j]) - problem._overhead(x, model), model

        rows = jnp.append(robust.evenly(costs, _CANDIDATES), lax.argmax(costs, 0, jnp.int32))
        gains, models = lax.map(gain, rows)
        model = jnp.where(jnp.max(gains) > 0, models[jnp.argmax(gains)], x[j])
        return x.at[j].set(model), busy.at[j].set(True), jnp.fmin(costs, problem._costs(model))

    return lax.while_loop(lambda state: ~jnp.all(state[1]), move, (x, *problem._assign(x)))[0]


@own_work
@lifetimes.jit()
def _joined(old: Result, new: Result, max_steps: int | None) -> Result:
    """Both runs as one, in which the move is a step, if the second gained within the budget."""
    first = old.nit + 1

    def spliced(a: Array, b: Array) -> Array:
        return select(jnp.arange(len(a)) < first, a, jnp.roll(b, first, axis=0))

    history = jax.tree.map(spliced, old.history, new.history)
    new = new._replace(nit=first + new.nit, nfev=old.nfev + new.nfev, history=history)
    in_budget = True if max_steps is None else new.nit <= max_steps
    return select(old.success & new.success & (new.fun < old.fun) & in_budget, new, old)


@own_work
@lifetimes.jit()
def _with_best(many: MultiResult, best: Result) -> MultiResult:
    """`best` in place of the best run, which it continues."""
    same = (many.runs.fun == many.best.fun) & (many.runs.status == many.best.status)
    here = (jnp.arange(len(same)) == jnp.argmax(same)) & (best.fun < many.best.fun)
    rows = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), best, many.runs)
    return MultiResult(best, select(here, rows, many.runs))
