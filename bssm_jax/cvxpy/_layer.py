"""A CVXPY problem as a function of its parameters, for use inside JAX."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax.cvxpy import _starts
from bssm_jax.cvxpy._model import Data, Model


class Layer:
    """The solution of a model, convex or not, as a function that `jit`, `vmap` and `grad` take.

    `layer(*values)` takes a value for each of the `parameters`, and gives a tuple of those of the
    `variables`. Leading axes of the values are a batch. It works in their precision, and a solve
    that fails gives NaN.

    >>> import cvxpy as cp
    >>> import bssm_jax.cvxpy
    >>> x, target = cp.Variable(2, nonneg=True), cp.Parameter(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)))
    >>> layer = bssm_jax.cvxpy.Layer(problem, [target], [x])
    >>> print(jax.grad(lambda t: layer(t)[0].sum())(jnp.array([1.0, -1])).round(3))
    [1. 0.]

    Args:
        problem: The model. Any other parameter keeps the value that it has now.
        parameters: Those that a call gives values for.
        variables: Those that a call returns.
        starts: As for `solve`. The variables' present values are the first start of every call.
        seed: The seed of the other starts.
        options: Those of `minimize`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        starts: int | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(
                f"`problem` must be a `cvxpy.Problem`, but got {type(problem).__name__}."
            )
        model = Model(problem)
        self._parameters = _leaves("parameters", parameters, model.parts.parameters)
        self._variables = _leaves("variables", variables, model.parts.variables)
        self._model, self._options = model, options
        self._fixed, self._draws = model.parameters(parameters), _starts.drawn(model, starts, seed)
        self._batched = jax.jit(self._solve_all)

    def __call__(self, *values: Any) -> tuple[Array, ...]:
        if len(values) != len(self._parameters):
            raise TypeError(
                f"The layer has {len(self._parameters)} parameters, but got {len(values)} values."
            )
        arrays = [jnp.asarray(value) for value in values]
        for a, (parameter, _) in zip(arrays, self._parameters, strict=True):
            if a.ndim < parameter.ndim or a.shape[a.ndim - parameter.ndim :] != parameter.shape:
                raise ValueError(
                    f"The value for {parameter.name()} has shape {a.shape}. Give one of shape "
                    f"{parameter.shape}, after any axes of a batch."
                )
        dtype = jnp.finfo(jnp.result_type(float, jnp.float32, *arrays)).dtype
        return self._batched(arrays, jnp.asarray(self._fixed, dtype), self._model.constants(dtype))

    def _solve_all(self, values: list[Array], fixed: Array, constants: Any) -> tuple[Array, ...]:
        def solve(*values: Array) -> tuple[Array, ...]:
            flat = fixed
            for value, (_, leaf) in zip(values, self._parameters, strict=True):
                flat = leaf.written(flat, value)
            offsets = jnp.zeros(self._model.parts.sizes["offsets"], flat.dtype)
            data = Data(flat, offsets, constants)
            points = _starts.placed(self._model, self._draws, data)
            result = self._model.solve(points, data, **self._options)
            # A sum lets the derivative of a failed solve be NaN too, where a select would give 0.
            x = result.x + jnp.where(result.success, 0, jnp.full((), jnp.nan, flat.dtype))
            return tuple(leaf.read(x) for _, leaf in self._variables)

        pairs = list(zip(values, self._parameters, strict=True))
        batches = [a.shape[: a.ndim - p.ndim] for a, (p, _) in pairs]
        batch, mapped = jnp.broadcast_shapes(*batches), solve
        for _ in batch:
            mapped = jax.vmap(mapped, [0 if own else None for own in batches])
        whole = [
            jnp.broadcast_to(a, batch + p.shape) if own else a
            for (a, (p, _)), own in zip(pairs, batches, strict=True)
        ]
        return mapped(*whole)


def _leaves(name: str, wanted: Sequence[Any], known: dict[int, Any]) -> list[Any]:
    if not isinstance(wanted, (list, tuple)):
        raise TypeError(f"`{name}` must be a list, but got {type(wanted).__name__}.")
    for leaf in wanted:
        if getattr(leaf, "id", None) not in known:
            raise ValueError(f"`{name}` holds {leaf}, which is not among those of `problem`.")
    return [known[leaf.id] for leaf in wanted]
