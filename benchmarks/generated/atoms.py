"""The convex functions from which every problem is built. Each maps an m × k array to m values."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import bssm_jax as bssm

TOP = 3  # How many entries the atoms `top` and `top_abs` add up.


class Atom(NamedTuple):
    value: Callable  # in NumPy, for the judge
    spellings: dict[str, Callable]  # in JAX, for the solver
    conic: Callable | None = None  # in CVXPY, if the atom is ever added
    slope: Callable | None = None  # a subgradient in NumPy, if the atom is ever subtracted
    degree: int | None = None  # p, if atom(s·r) = sᵖ·atom(r) for s > 0


def _summed(**spellings):
    return {name: lambda r, f=f: jnp.sum(f(r), 1) for name, f in spellings.items()}


def _length(r):
    return np.linalg.norm(r, axis=1)


def _top(r):
    return np.sort(r, 1)[:, -TOP:].sum(1)


def _conic_top(r):
    return cp.hstack([cp.sum_largest(r[i], TOP) for i in range(r.shape[0])])


def matrices(r):
    """Each row as a matrix of three rows."""
    return r.reshape(len(r), 3, -1)


def symmetric(r):
    """The symmetric part of each row of nine entries."""
    return (matrices(r) + matrices(r).swapaxes(1, 2)) / 2


def _conic_matrices(function):
    def conic(r):
        shape = 3, r.shape[1] // 3
        return cp.hstack([function(cp.reshape(r[i], shape, "C")) for i in range(r.shape[0])])

    return conic


def _singular_values(r):
    return np.linalg.svd(matrices(r), compute_uv=False)


def _leading_pair(r):
    left, _, right = np.linalg.svd(matrices(r))
    return (left[:, :, :1] @ right[:, :1]).reshape(r.shape)


ATOMS = {
    "linear": Atom(
        lambda r: r.sum(1), _summed(plain=lambda r: r), lambda r: cp.sum(r, 1), np.ones_like, 1
    ),
    "squares": Atom(
        lambda r: np.sum(r**2, 1),
        _summed(plain=jnp.square),
        lambda r: cp.sum(cp.square(r), 1),
        lambda r: 2 * r,
        2,
    ),
    "logistic": Atom(
        lambda r: np.logaddexp(0, r).sum(1),
        _summed(plain=jax.nn.softplus),
        lambda r: cp.sum(cp.logistic(r), 1),
    ),
    "abs": Atom(
        lambda r: np.abs(r).sum(1),
        _summed(
            abs=jnp.abs,
            maximum=lambda r: jnp.maximum(r, -r),
            where=lambda r: jnp.where(r > 0, r, -r),
            two_relus=lambda r: jax.nn.relu(r) + jax.nn.relu(-r),
        )
        | {"norm_1": lambda r: jnp.linalg.norm(r, 1, axis=1)},
        lambda r: cp.sum(cp.abs(r), 1),
        degree=1,
    ),
    "hinge": Atom(
        lambda r: np.maximum(r, 0).sum(1),
        _summed(
            maximum=lambda r: jnp.maximum(r, 0),
            minimum=lambda r: -jnp.minimum(-r, 0),
            relu=jax.nn.relu,
            clip=lambda r: jnp.clip(r, 0),
            where=lambda r: jnp.where(r > 0, r, 0),
        ),
        lambda r: cp.sum(cp.pos(r), 1),
        degree=1,
    ),
    "pinball": Atom(
        lambda r: np.maximum(r, -r / 4).sum(1),
        _summed(
            maximum=lambda r: jnp.maximum(r, -r / 4),
            where=lambda r: jnp.where(r > 0, r, -0.25 * r),
            leaky_relu=lambda r: jax.nn.leaky_relu(r, -0.25),
        ),
        lambda r: cp.sum(cp.maximum(r, -r / 4), 1),
        degree=1,
    ),
    "max_abs": Atom(
        lambda r: np.abs(r).max(1),
        {
            "max": lambda r: jnp.max(jnp.abs(r), 1),
            "min": lambda r: -jnp.min(jnp.hstack([r, -r]), 1),
            "norm_inf": lambda r: jnp.linalg.norm(r, jnp.inf, axis=1),
        },
        lambda r: cp.max(cp.abs(r), 1),
        degree=1,
    ),
    "length": Atom(
        _length,
        {
            "norm": lambda r: jnp.linalg.norm(r, axis=1),
            "bssm_norm": lambda r: bssm.norm(r, axis=1),
            "root_of_squares": lambda r: jnp.sqrt(jnp.sum(r**2, 1)),
        },
        lambda r: cp.norm(r, 2, axis=1),
        lambda r: r / np.maximum(_length(r), 1e-300)[:, None],
        1,
    ),
    "top": Atom(
        _top,
        {
            "top_k": lambda r: jax.lax.top_k(r, TOP)[0].sum(1),
            "sort": lambda r: jnp.sort(r, 1)[:, -TOP:].sum(1),
        },
        _conic_top,
        degree=1,
    ),
    "top_abs": Atom(
        lambda r: _top(np.abs(r)),
        {"top_k": lambda r: jax.lax.top_k(jnp.abs(r), TOP)[0].sum(1)},
        slope=lambda r: np.sign(r) * (np.argsort(np.argsort(-np.abs(r), 1), 1) < TOP),
        degree=1,
    ),
    "nuclear": Atom(
        lambda r: _singular_values(r).sum(1),
        {
            "norm": lambda r: jnp.linalg.matrix_norm(matrices(r), ord="nuc"),
            "svd": lambda r: jnp.linalg.svd(matrices(r), False)[1].sum(1),
        },
        _conic_matrices(cp.normNuc),
        degree=1,
    ),
    "spectral": Atom(
        lambda r: _singular_values(r)[:, 0],
        {
            "norm": lambda r: jnp.linalg.norm(matrices(r), 2, (1, 2)),
            "svdvals": lambda r: jnp.linalg.svdvals(matrices(r))[:, 0],
        },
        _conic_matrices(cp.sigma_max),
        _leading_pair,
        1,
    ),
    "eigenvalue": Atom(
        lambda r: np.linalg.eigvalsh(symmetric(r))[:, -1],
        {
            "last": lambda r: jnp.linalg.eigvalsh(matrices(r))[:, -1],
            "min": lambda r: -jnp.linalg.eigh(-symmetric(r))[0].min(1),
            # As the only term of a row, either of these is written as a `Semidefinite`.
            "cone": lambda r: jnp.linalg.eigvalsh(matrices(r)).max(1),
            "cone_again": lambda r: jnp.sort(jnp.linalg.eigvalsh(matrices(r)))[:, -1],
        },
        _conic_matrices(lambda a: cp.lambda_max((a + a.T) / 2)),
        degree=1,
    ),
    # The log penalty is |r| less this.
    "abs_less_log": Atom(
        lambda r: np.sum(np.abs(r) - np.log1p(np.abs(r)), 1),
        _summed(plain=lambda r: jnp.abs(r) - jnp.log1p(jnp.abs(r))),
        slope=lambda r: r / (1 + np.abs(r)),
    ),
    # Its slope is infinite at 0, so the judge caps it.
    "minus_root": Atom(
        lambda r: -np.sqrt(np.maximum(r, 0)).sum(1),
        _summed(plain=lambda r: -jnp.sqrt(r)),
        slope=lambda r: -0.5 / np.sqrt(np.maximum(r, 1e-10)),
    ),
}
