"""The augmented Lagrangian, which holds the rows of `Nonlinear` constraints and the convex kinks.

Both are the maximum of y·t over a set of multipliers y, and both get the term y·t − μ‖y − λ‖²/2,
where y is the projection of λ + t/μ on that set. The softness μ is one over the usual penalty ρ.
The gradient is then that of the ordinary Lagrangian at y, and y is the next multiplier. All the
multipliers lie in one flat vector, with those of the rows first.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot, eps, full_precision, ratio
from bssm_jax._base.pytree import Module
from bssm_jax._engine.sizes import shares
from bssm_jax._objective import sums
from bssm_jax._objective.objective import Objective, Terms
from bssm_jax._objective.point import Parts, Point
from bssm_jax._objective.smoothing import AtKinks, Smoothing, with_slopes
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints.rows import NonlinearRows


class Augmentation(NamedTuple):
    """The numbers that define the augmented Lagrangian, with an entry for each multiplier."""

    multipliers: Array
    softness: Array  # Where it is 0, a row is left out and a kink is taken as written.
    sizes: Array  # The error of each row and kink is judged beside this size of its terms.


class Evaluation(NamedTuple):
    """φ and the rows at one point, each with its kinks smoothed and as written."""

    smooth_fun: Array
    terms: Terms
    smooth_values: Array
    values: Array
    kinks: AtKinks


class Lagrangian(Module):
    objective: Objective
    rows: NonlinearRows | None

    @property
    def row_count(self) -> int:
        return 0 if self.rows is None else self.rows.lower.size

    @property
    def kink_count(self) -> int:
        own = self.objective.kinked.kink_count
        return own if self.rows is None else own + self.rows.values.kink_count

    @property
    def _functions(self) -> list[Traced]:
        return [self.objective.kinked, *([] if self.rows is None else [self.rows.values])]

    @property
    def knows_every_kink(self) -> bool:
        """Whether there are kinks, and nothing else could hide one that has no multiplier."""
        return self.kink_count > 0 and all(f.kinks and f.kinks.complete for f in self._functions)

    def split(self, flat: Array) -> tuple[Array, Array]:
        """The entries of the rows, and those of the kinks."""
        return flat[..., : self.row_count], flat[..., self.row_count :]

    def spread(self, for_rows: Array, for_kinks: Array) -> Array:
        """One flat vector, from a number or a vector for the rows and another for the kinks."""
        pairs = (for_rows, self.row_count), (for_kinks, self.kink_count)
        return jnp.concatenate([jnp.broadcast_to(a, (count,)) for a, count in pairs if count])

    def pooled(self, for_kinks: Array, reduce: Callable[..., Array]) -> Array:
        """A reduction of the entries of each kink, given to each of them."""
        parts, start = [for_kinks[:0]], 0
        for shape in self._kink_shapes:
            part = for_kinks[start : (start := start + math.prod(shape))].reshape(shape)
            parts.append(jnp.broadcast_to(reduce(part, -1, keepdims=True), shape).ravel())
        return jnp.concatenate(parts)

    @property
    def _kink_shapes(self) -> list[tuple[int, ...]]:
        return [s.shape for f in self._functions if f.kinks for s in f.kinks.sites.values()]

    def smoothed(self, x: Array, smoothing: Smoothing) -> Evaluation:
        own, none = self.objective.kinked.kink_count, x[:0]
        fun, terms, seen = self.objective.smoothed(x, smoothing.part(slice(own)))
        smooth_values = values = none
        if self.rows is not None:
            smooth_values, values, more = self.rows.values.smoothed(
                x, smoothing.part(slice(own, None))
            )
            seen = seen + more
        kinks = AtKinks.joined(seen) if seen else AtKinks(none, none, none, none > 0)
        return Evaluation(fun, terms, smooth_values, values, kinks)

    def evaluate(self, x: Array, given: Augmentation) -> Point:
        """The augmented Lagrangian at x, with the `Parts` that the outer rule reads."""
        (row_old, kink_old), (row_soft, kink_soft) = map(self.split, given[:2])

        def augmented(x: Array, nudges: Array) -> tuple[Array, tuple[Evaluation, Array, Array]]:
            found = self.smoothed(x, Smoothing(kink_old, kink_soft, nudges))
            if self.rows is None:
                return found.smooth_fun, (found, row_old, row_old)
            shift, y = self.rows.project(found.smooth_values, row_old, row_soft)
            term = with_slopes(dot(shift, row_old + y) / 2, [found.smooth_values], [y])
            return found.smooth_fun + term, (found, shift, y)

        def differentiated(x: Array) -> tuple:
            both = jax.value_and_grad(augmented, (0, 1), has_aux=True)
            return both(x, jnp.zeros_like(kink_old))

        with full_precision():
            (fun, (found, shift, y)), (gradient, weights) = sums.fused(
                differentiated, x, self.objective.phi.jaxpr
            )
        multipliers = self.spread(y, found.kinks.multipliers)
        steps = found.kinks.multipliers - kink_old
        worth = dot(shift, y - row_old), dot(jnp.abs(weights) * kink_soft, steps**2)
        errors = self.errors(found, multipliers, weights, given.sizes)
        tied = jnp.any(found.kinks.tied & (weights > 0))
        parts = Parts(found.terms.value, found.values, multipliers, *worth, *errors, tied)
        size = found.terms.size + jnp.abs(fun - found.terms.value)
        return Point.of(x, fun, gradient, size)._replace(parts=parts)

    def errors(
        self, found: Evaluation, multipliers: Array, weights: Array, sizes: Array
    ) -> tuple[Array, Array]:
        """How far the rows, and the kinks, are from fitting these multipliers. Neither has units.

        A row is judged beside the size of its terms. The kinks are judged together, by the gap
        between φ and the Lagrangian, since for a convex φ that bounds the error in its value.
        """
        (y, _), (row_sizes, kink_sizes) = self.split(multipliers), self.split(sizes)
        row_error = kink_error = jnp.zeros_like(found.smooth_fun)
        if self.rows is not None:
            residual = self.rows.residual(found.values, y)
            row_error = jnp.max(ratio(residual, row_sizes), initial=0)
        if self.kink_count:
            fun, weights = found.terms.value, jnp.abs(weights)
            gap = jnp.abs(fun - found.smooth_fun)
            gap += dot(jnp.abs(y), jnp.abs(found.values - found.smooth_values))
            # No descent can bring x nearer to a kink than the length of its finest step.
            finest = shares(fun).rtol * kink_sizes / self.pooled(jnp.ones_like(weights), jnp.sum)
            unavoidable = jnp.minimum(found.kinks.gaps, finest)
            gap -= dot(weights, unavoidable) + 4 * eps(fun) * found.terms.size
            # A constant in φ must not hide the gap, so the kinks' own terms are a limit too.
            limit = jnp.minimum(jnp.abs(fun), dot(weights, kink_sizes))
            kink_error = ratio(gap, limit, (gap > 0).astype(gap.dtype))
        return row_error, kink_error
