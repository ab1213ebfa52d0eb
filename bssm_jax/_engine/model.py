"""The one model of every problem: φ, whose kinks and rows are blocks σ(t(x)) of one kind.

σ(t) is the maximum of y·t over a set of multipliers y, which is bounded for a kink and not
for a row. In the augmented Lagrangian a block becomes y·t − μ‖y − λ‖²/2, where y is the projection
of λ + t/μ on that set. The gradient is then that of the ordinary Lagrangian at y, and y is the next
multiplier. Blocks nest. Their multipliers lie in one flat vector: those of the rows, of the kinks
in φ, and of the kinks in the rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import dot, eps, full_precision, ratio
from bssm_jax._base.pytree import Module
from bssm_jax._engine.outer import Duals
from bssm_jax._engine.sizes import SLACK, finest_share
from bssm_jax._objective import sums
from bssm_jax._objective.objective import Objective, Terms
from bssm_jax._objective.point import Parts, Point
from bssm_jax._objective.smoothing import AtKinks, Smoothing
from bssm_jax._objective.supports import Spectral, Support
from bssm_jax._objective.tracing import Traced
from bssm_jax.constraints.rows import NonlinearRows


class Evaluation(NamedTuple):
    """What went into a value of the Lagrangian."""

    smooth_fun: Array  # This is φ with its kinks smoothed.
    terms: Terms  # These are φ as written.
    values: Array  # These are the rows as written.
    blocks: AtKinks


class Lagrangian(NamedTuple):
    value: Array
    gradient: Array
    weights: Array  # This is the derivative of the value in each entry of a block.
    found: Evaluation


class Model(Module):
    objective: Objective
    rows: NonlinearRows | None = None

    def with_kinks(self) -> "Model":
        """The same model, with a block for each convex kink."""
        return Model(self.objective.with_kinks(), self.rows and self.rows.with_kinks())

    @property
    def _functions(self) -> list[Traced]:
        return [self.objective.kinked, *([self.rows.values] if self.rows else [])]

    @property
    def blocks(self) -> list[tuple[Support | None, tuple[int, ...]]]:
        """The set and the shape of each block, with None for rows. A σ runs along the last axis."""
        rows = [(None, shape) for shape in self.rows.blocks] if self.rows else []
        return [*rows, *(block for function in self._functions for block in function.blocks)]

    @property
    def size(self) -> int:
        """The number of multipliers."""
        return sum(math.prod(shape) for _, shape in self.blocks)

    @property
    def row_count(self) -> int:
        return self.rows.lower.size if self.rows else 0

    @property
    def is_row(self) -> Array:
        return jnp.arange(self.size, dtype=jnp.int32) < self.row_count

    @property
    def in_objective(self) -> slice:
        """Where the kinks of φ have their multipliers."""
        return slice(self.row_count, self.row_count + self.objective.kinked.kink_count)

    @property
    def has_kinks(self) -> bool:
        return self.size > self.row_count

    @property
    def has_spectra(self) -> bool:
        return any(isinstance(support, Spectral) for support, _ in self.blocks)

    @property
    def begins_at_once(self) -> bool:
        """Rows need a penalty, and a spectral kink slows a descent without ever stopping it."""
        return bool(self.rows) or self.has_spectra

    @property
    def knows_every_kink(self) -> bool:
        """Whether there are kinks, and nothing else could hide one that has no multiplier."""
        return self.has_kinks and all(f.kinks and f.kinks.complete for f in self._functions)

    def mu(self, duals: Duals) -> Array:
        """In a restoration the violation is magnified, so that a penalty r is lost in it."""
        rows, kinks = duals.penalty
        rows = jnp.where(duals.restoring, eps(rows) ** -1, rows)
        return ratio(duals.scales, jnp.where(self.is_row, rows, kinks))

    def pooled(self, entries: Array, reduce: Callable[..., Array]) -> Array:
        """A reduction of the entries of each σ, given to each of them."""
        parts, start = [entries[:0]], 0
        for _, shape in self.blocks:
            part = entries[start : (start := start + math.prod(shape))].reshape(shape)
            parts.append(jnp.broadcast_to(reduce(part, -1, keepdims=True), shape).ravel())
        return jnp.concatenate(parts)

    def shared(self, sizes: Array) -> Array:
        """The size of each σ, shared among its entries."""
        return self.widened(sizes) / self.pooled(jnp.ones_like(sizes), jnp.sum)

    def widened(self, sizes: Array) -> Array:
        """From the size of an entry to that of its σ. A spectrum is √n times its entries."""
        if not self.has_spectra:
            return sizes
        factors = [
            jnp.full(
                math.prod(shape), shape[-1] ** (isinstance(support, Spectral) / 4), sizes.dtype
            )
            for support, shape in self.blocks
        ]
        return sizes * jnp.concatenate(factors)

    def lagrangian(
        self, x: Array, smoothing: Smoothing, restoring: Array | bool = False
    ) -> tuple[Array, Evaluation]:
        """The augmented Lagrangian, or the ordinary one if the smoothing has no μ."""
        own = self.in_objective
        fun, terms, seen = self.objective.smoothed(x, smoothing.part(own))
        value, values = fun, x[:0]
        if self.rows:
            parts = smoothing.part(slice(own.start)), smoothing.part(slice(own.stop, None))
            term, values, (rows, *inner) = self.rows.smoothed(x, *parts)
            value, seen = jnp.where(restoring, 0, fun) + term, [rows, *seen, *inner]
        return value, Evaluation(fun, terms, values, AtKinks.joined(seen))

    def differentiated(
        self, x: Array, multipliers: Array, mu: Array | None, restoring: Array
    ) -> Lagrangian:
        def value(x: Array, nudges: Array) -> tuple[Array, Evaluation]:
            return self.lagrangian(x, Smoothing(multipliers, mu, nudges), restoring)

        def both(x: Array) -> tuple:
            return jax.value_and_grad(value, (0, 1), has_aux=True)(x, jnp.zeros_like(multipliers))

        with full_precision():
            (fun, found), (gradient, weights) = sums.fused(both, x, self.objective.phi.jaxpr)
        return Lagrangian(fun, gradient, weights, found)

    def evaluate(self, x: Array, duals: Duals, sizes: Array, rounded: Array) -> Point:
        """The augmented Lagrangian at x.

        The errors of the blocks are judged beside `sizes`. Terms of the size `rounded` go into
        their arguments, and add to the noise of the value.
        """
        # In a restoration the rows keep no multipliers, so that their term is the violation.
        idle, mu = self.is_row & duals.restoring, self.mu(duals)
        old = jnp.where(idle, 0, duals.multipliers)
        fun, gradient, weights, found = self.differentiated(x, old, mu, duals.restoring)
        new, phi = found.blocks.multipliers, found.terms
        gains = jnp.where(idle, 0, jnp.abs(weights) * (mu * (new - old)) * (new - old))
        ascent = jnp.stack([jnp.sum(gains[: self.row_count]), jnp.sum(gains[self.row_count :])])
        if self.in_objective.stop < self.size:
            ascent = ascent.at[1].add(self._hidden_violation(found, mu))
        tied = jnp.any(found.blocks.tied & (weights > 0))
        errors = self.row_error(found.blocks.gaps, sizes), self.gap(x, found, weights, sizes, sizes)
        size = jnp.where(duals.restoring, jnp.abs(fun), phi.size + jnp.abs(fun - phi.value))
        size += dot(jnp.abs(weights * new), rounded)
        parts = Parts(phi.value, found.values, new, ascent, *errors, tied)
        return Point.of(x, fun, gradient, size)._replace(parts=parts)

    def _hidden_violation(self, found: Evaluation, mu: Array) -> Array:
        """What the penalty would charge for the rows that only the smoothing of their kinks meets.

        Those kinks have no weight in the Lagrangian, so nothing else would show that they lag.
        """
        rows = slice(self.row_count)
        hidden = jnp.where(found.blocks.multipliers[rows] == 0, found.blocks.gaps[rows], 0)
        return dot(hidden, ratio(hidden, mu[rows]))

    def row_error(self, residuals: Array, sizes: Array) -> Array:
        """The largest residual of a row, beside the size of its terms."""
        return jnp.max(ratio(residuals[: self.row_count], sizes[: self.row_count]), initial=0)

    def gap(
        self, x: Array, found: Evaluation, weights: Array, sizes: Array, resolved: Array
    ) -> Array:
        """The gap that the kinks leave between φ and the Lagrangian, beside the blocks' terms.

        For a convex φ it bounds the error of the value. Only the part of a term that x can move
        counts, so that neither a constant nor a far outlier hides the gap. No descent can close the
        finest share of the `resolved` sizes, so that is left out.
        """
        own, phi = self.in_objective, found.terms
        if own.start == own.stop:
            return jnp.zeros_like(phi.value)
        terms, sizes = self.kink_terms(found, weights, sizes), self.shared(resolved)[own]
        weights, gaps = jnp.abs(weights[own]), found.blocks.gaps[own]
        finest = jnp.where(gaps > 0, finest_share(sizes) * sizes, 0)
        # The sum by entries keeps its digits. The difference also shows a function misread.
        whole = jnp.abs(phi.value - found.smooth_fun) - 4 * eps(sizes) * phi.size
        gap = jnp.maximum(dot(weights, jax.nn.relu(gaps - finest)), whole - dot(weights, finest))
        size = jnp.minimum(self.objective.size_of(phi.value, x), terms)
        return ratio(gap, size, (gap > 0).astype(gap.dtype))

    def kink_terms(self, found: Evaluation, weights: Array, sizes: Array) -> Array:
        """The size of φ as its kinks and the rows show it, which no constant or outlier changes.

        An offset of x or a poor basis makes terms large that then cancel. So they count only in the
        share that is left of them in the arguments of the kinks.
        """
        own, blocks = self.in_objective, found.blocks
        rows = dot(jnp.abs(blocks.multipliers[: own.start]), sizes[: own.start])
        weights, sizes = jnp.abs(weights[own]), self.shared(sizes)[own]
        left = self.shared(jnp.abs(blocks.arguments))[own]
        live = jnp.where(left < SLACK * sizes, weights * sizes, 0)
        # In a geometric mean, a few outliers that an offset hides cannot outweigh the rest.
        off = jnp.where(left > eps(sizes) ** 0.5 * sizes, live, 0)
        logs = jnp.log(jnp.where(off > 0, ratio(left, sizes), 1))
        typical = jnp.exp(ratio(dot(off, logs), jnp.sum(off)))
        share = ratio(SLACK * typical * jnp.sum(off), jnp.sum(live), 1)
        return jnp.clip(share, eps(sizes) ** 0.25, 1) * (dot(weights, sizes) + rows)
