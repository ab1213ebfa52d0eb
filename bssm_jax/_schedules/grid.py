"""Runs along several axes, as many starts and nested calls of `vmap` make them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.pytree import STATIC, Module, T
from bssm_jax._engine.task import Task


class Grid(Module):
    """A task and a start at each place of a grid. What several runs share is held once."""

    leaves: list[Array]  # These are of the pair of a task and its start.
    treedef: Any = dataclasses.field(metadata=STATIC)
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    # For each leaf and each axis of the grid, this says whether the leaf has that axis.
    varies: tuple[tuple[bool, ...], ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, task: Task, starts: Array) -> "Grid":
        """One task, from a single start or from each row of `starts`."""
        leaves, treedef = jax.tree.flatten((task, starts))
        shape = starts.shape[:-1]
        varies = [(False,) * len(shape)] * (len(leaves) - 1) + [(True,) * len(shape)]
        return cls(leaves, treedef, shape, tuple(varies))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def widened(self, size: int, batched: list[bool]) -> "Grid":
        """The grid with one more axis in front, which these of its leaves already have."""
        varies = tuple((new, *old) for new, old in zip(batched, self.varies, strict=True))
        return self._replace(shape=(size, *self.shape), varies=varies)

    def rows(self) -> tuple[list[Array | None], Callable[[list[Array | None]], "Grid"]]:
        """The leaves that have the first axis, and the way from a row of them to a smaller grid."""
        inner = self._replace(shape=self.shape[1:], varies=tuple(v[1:] for v in self.varies))
        own = [a if v[0] else None for a, v in zip(self.leaves, self.varies, strict=True)]
        return own, lambda row: inner._replace(leaves=self._beside_shared(row))

    def own(self, index: Array) -> list[Array | None]:
        """What the runs with these flat indices do not share with all the others."""
        places = jnp.unravel_index(jnp.minimum(index, self.count - 1), self.shape)
        return [
            a[tuple(p for p, has in zip(places, v, strict=True) if has)] if any(v) else None
            for a, v in zip(self.leaves, self.varies, strict=True)
        ]

    def problem(self, own: list[Array | None]) -> tuple[Task, Array]:
        """The task and the start of one run."""
        return self.treedef.unflatten(self._beside_shared(own))

    def across(self, f: Callable[..., T], indices: Array) -> Callable[..., T]:
        """`f(task, *args)` under `vmap`, for the runs with these indices."""
        own = self.own(indices)
        return lambda *args: jax.vmap(lambda row, *a: f(self.problem(row)[0], *a))(own, *args)

    def shaped(self, results: T) -> T:
        """From results in the flat order of the runs, to those on the grid."""
        return jax.tree.map(lambda a: a.reshape(*self.shape, *a.shape[1:]), results)

    def _beside_shared(self, own: list[Array | None]) -> list[Array]:
        return [a if mine is None else mine for a, mine in zip(self.leaves, own, strict=True)]
