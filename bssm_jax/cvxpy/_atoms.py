"""What each of CVXPY's atoms computes, in `jax.numpy`. A rule takes the atom and its operands."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular

from bssm_jax._objective.spectral import adjoint

Rule = Callable[..., Array]


class Sparse(NamedTuple):
    """A constant matrix. Only products take it as it is."""

    entries: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]

    @property
    def T(self) -> "Sparse":
        return Sparse(self.entries, self.columns, self.rows, self.shape[::-1])

    def dense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.entries.dtype)
        return zeros.at[self.rows, self.columns].add(self.entries)

    def times(self, x: Array) -> Array:
        terms = self.entries.reshape(-1, *[1] * (x.ndim - 1)) * x[self.columns]
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])


def _product(a: Any, b: Any) -> Array:
    if isinstance(a, Sparse):
        return a.times(b) if 1 <= b.ndim <= 2 else _product(a.dense(), b)
    if isinstance(b, Sparse):
        return b.T.times(a.T).T if 1 <= a.ndim <= 2 else _product(a, b.dense())
    return a @ b if a.ndim and b.ndim else a * b


def _plain(function: Callable[[Array], Array]) -> Rule:
    return lambda _, x: function(x)


def _along(function: Callable[..., Array]) -> Rule:
    return lambda atom, x: function(x, axis=atom.axis)


def _last(atom: Any, x: Array) -> Array:
    """x with the axes that the atom reduces as one last axis, in Fortran's order."""
    axes = tuple(range(x.ndim)) if atom.axis is None else tuple(np.atleast_1d(atom.axis))
    moved = jnp.moveaxis(x, axes[::-1], range(-len(axes), 0))
    return moved.reshape(*moved.shape[: x.ndim - len(axes)], -1)


def _squares(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def _power(x: Array, p: Any) -> Array:
    if not isinstance(p, float):
        return x**p
    return jnp.sqrt(x) if p == 0.5 else x ** (int(p) if p.is_integer() else p)


def _pnorm(atom: Any, x: Array) -> Array:
    p = float(atom.p)
    terms = _squares(x) if p == 2 else _power(jnp.abs(x) if p >= 1 else x, p)
    return _power(jnp.sum(terms, atom.axis), 1 / p)


def _geometric_mean(atom: Any, x: Array) -> Array:
    weights, kept = np.array(atom.w, float), _last(atom, x)[..., atom._keep]
    if np.ptp(weights) == 0:
        return jnp.prod(_power(kept, float(weights[0])), -1)
    return math.prod(_power(kept[..., i], w) for i, w in enumerate(weights.tolist()))  # type: ignore[return-value]


def _sum_of_first(top: Array, k: float) -> Array:
    """The sum of the first k entries, of which the last may count only in part."""
    whole = jnp.sum(top[..., : int(k)], -1)
    return whole + k % 1 * top[..., int(k)] if k % 1 and k < top.shape[-1] else whole


def _sum_largest(atom: Any, x: Array) -> Array:
    x, k = _last(atom, x), float(atom.k)
    return _sum_of_first(lax.top_k(x, min(math.ceil(k), x.shape[-1]))[0], k)


def _dotsort(_: Any, x: Array, weights: Array) -> Array:
    padded = jnp.pad(weights.ravel(), (0, x.size - weights.size))
    return jnp.sort(x.ravel()) @ jnp.sort(padded)


def _huber(_: Any, x: Array, width: Array) -> Array:
    size = jnp.abs(x)
    return jnp.where(size <= width, _squares(x), 2 * width * size - width**2)


def _running(function: Callable[..., Array]) -> Rule:
    return lambda e, x: function(x.ravel(), 0) if e.axis is None else function(x, e.axis % x.ndim)


def _whitened(x: Array, matrix: Array) -> Array:
    return solve_triangular(jnp.linalg.cholesky(matrix), x, lower=True)


def _generalised_eigenvalue(_: Any, a: Array, b: Array) -> Array:
    return jnp.linalg.eigvalsh(_whitened(adjoint(_whitened(a, b)), b))[-1]


def _condition_number(_: Any, a: Array) -> Array:
    w = jnp.linalg.eigvalsh(a)
    return w[-1] / w[0]


def _entropy(x: Array) -> Array:
    return -special.xlogy(x, x)


def _relative_entropy(x: Array, y: Array) -> Array:
    return special.xlogy(x, x) - special.xlogy(x, y)


def _von_neumann(a: Array) -> Array:
    return jnp.sum(_entropy(jnp.abs(jnp.linalg.eigvalsh(a))))


def _quantum_relative_entropy(_: Any, a: Array, b: Array) -> Array:
    w, vectors = jnp.linalg.eigh(b)
    return -_von_neumann(a) - jnp.diag(adjoint(vectors) @ a @ vectors).real @ jnp.log(w)


def _identity(a: Array) -> Array:
    return jnp.eye(len(a), dtype=a.dtype)


_ELEMENTWISE = "abs asinh atanh conj cos exp imag log log1p real sin sinh tan tanh"

RULES: dict[str, Rule] = {
    **{name: _plain(getattr(jnp, name)) for name in _ELEMENTWISE.split()},
    "AddExpression": lambda _, *terms: functools.reduce(jnp.add, terms),
    "Concatenate": lambda e, *parts: jnp.concatenate(parts, e.axis),
    "DivExpression": lambda _, a, b: a / b,
    "GeoMean": _geometric_mean,
    "Hstack": lambda _, *parts: jnp.hstack(parts),
    "MatrixFrac": lambda _, x, matrix: jnp.sum(_squares(_whitened(x, matrix))),
    "MulExpression": lambda _, a, b: _product(a, b),
    "NegExpression": lambda _, x: -x,
    "Pnorm": _pnorm,
    "Power": lambda e, x, p=None: _power(x, float(e.p.value) if p is None else p),
    "Prod": _along(jnp.prod),
    "Promote": lambda e, x: jnp.broadcast_to(x.reshape(()), e.shape),
    "QuadForm": lambda _, x, matrix: jnp.vdot(x, _product(matrix, x.ravel())).real,
    "Sum": _along(jnp.sum),
    "Trace": lambda _, a: jnp.linalg.trace(a),
    "Vstack": lambda _, *parts: jnp.vstack(parts),
    "Wrap": lambda _, x: x,
    "broadcast_to": lambda e, x: jnp.broadcast_to(x, e.shape),
    "condition_number": _condition_number,
    "conv": lambda _, a, b: jnp.convolve(a.ravel(), b.ravel()),
    "convolve": lambda _, a, b: jnp.convolve(a.ravel(), b.ravel()),
    "cummax": _running(lax.cummax),
    "cumprod": _running(jnp.cumprod),
    "cumsum": _running(jnp.cumsum),
    "diag_mat": lambda e, a: jnp.diag(a, e.k),
    "diag_vec": lambda e, x: jnp.diag(x.ravel(), e.k),
    "dist_ratio": lambda _, x, a, b: jnp.linalg.norm(x - a) / jnp.linalg.norm(x - b),
    "dotsort": _dotsort,
    "entr": lambda _, x: _entropy(x),
    "eye_minus_inv": lambda _, a: jnp.linalg.inv(_identity(a) - a),
    "gen_lambda_max": _generalised_eigenvalue,
    "gmatmul": lambda _, x, powers: jnp.exp(powers @ jnp.log(x)),
    "huber": _huber,
    "kl_div": lambda _, x, y: _relative_entropy(x, y) - x + y,
    "kron": lambda _, a, b: jnp.kron(a, b),
    "lambda_max": lambda _, a: jnp.linalg.eigvalsh(a)[..., -1],
    "lambda_sum_largest": lambda e, a: _sum_of_first(jnp.linalg.eigvalsh(a)[..., ::-1], float(e.k)),
    "log_det": lambda _, a: 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(a)).real)),
    "log_sum_exp": _along(special.logsumexp),
    "logistic": lambda _, x: jax.nn.softplus(x),
    "max": _along(jnp.max),
    "maximum": lambda _, *terms: functools.reduce(jnp.maximum, terms),
    "min": _along(jnp.min),
    "minimum": lambda _, *terms: functools.reduce(jnp.minimum, terms),
    "multiply": lambda _, a, b: a * b,
    "norm1": lambda e, x: jnp.sum(jnp.abs(x), e.axis),
    "normNuc": lambda _, a: jnp.sum(jnp.linalg.svdvals(a)),
    "norm_inf": lambda e, x: jnp.max(jnp.abs(x), e.axis),
    "normcdf": lambda _, x: (1 + special.erf(x / 2**0.5)) / 2,
    "one_minus_pos": lambda _, x: 1 - x,
    "pf_eigenvalue": lambda _, a: jnp.max(jnp.linalg.eigvals(a).real),
    "quad_over_lin": lambda e, x, y: jnp.sum(_squares(x), e.axis) / y.reshape(()),
    "quantum_rel_entr": _quantum_relative_entropy,
    "rel_entr": lambda _, x, y: _relative_entropy(x, y),
    "reshape": lambda e, x: jnp.reshape(x, e.shape, e.order),
    "sigma_max": lambda _, a: jnp.linalg.svdvals(a)[0],
    "sum_largest": _sum_largest,
    "tr_inv": lambda _, a: jnp.sum(_squares(_whitened(_identity(a), a))),
    "transpose": lambda e, x: jnp.transpose(x, e.axes),
    "upper_tri": lambda _, a: a[..., *np.triu_indices(a.shape[-1], 1)],
    "von_neumann_entr": lambda _, a: _von_neumann(a),
    "xexp": lambda _, x: x * jnp.exp(x),
}

TAKE_SPARSE = frozenset({"MulExpression", "QuadForm"})

MORE_OPERANDS = {"gmatmul": "A", "huber": "M"}
"""These atoms keep an operand as an attribute."""

_POSITIVE = 0.0, math.inf
INTERVALS: dict[str, dict[int, tuple[float, float]]] = {
    **{name: {0: _POSITIVE} for name in ("GeoMean", "entr", "gmatmul", "log", "xexp")},
    **{name: {0: _POSITIVE, 1: _POSITIVE} for name in ("kl_div", "rel_entr")},
    "atanh": {0: (-1.0, 1.0)},
    "log1p": {0: (-1.0, math.inf)},
    "quad_over_lin": {1: _POSITIVE},
    "tan": {0: (-math.pi / 2, math.pi / 2)},
}
"""The domain of each operand that has one. Those of a power and a norm depend on the exponent."""

DEFINITE = {
    **dict.fromkeys(("condition_number", "log_det", "tr_inv", "von_neumann_entr"), (0,)),
    **dict.fromkeys(("MatrixFrac", "gen_lambda_max"), (1,)),
    "quantum_rel_entr": (0, 1),
}
"""These operands must be positive definite."""

HERMITIAN = {
    **dict.fromkeys(("condition_number", "lambda_max", "lambda_sum_largest"), (0,)),
    "gen_lambda_max": (0, 1),
}
