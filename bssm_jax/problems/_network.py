"""A two-level network, as in bilevel hierarchical clustering and multicast design."""

import dataclasses
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bssm_jax._base import inputs
from bssm_jax._base.numerics import eps, norm
from bssm_jax._base.pytree import STATIC
from bssm_jax._objective.objective import Curved
from bssm_jax.problems._clustering import seeding as _seeding
from bssm_jax.problems._shared import data, robust
from bssm_jax.problems._shared.partition import Partition
from bssm_jax.problems._shared.splits import all_but_least, is_least, rounded_root
from bssm_jax.problems.base import own_work

_CANDIDATES = 32  # nodes near a centre that may take its place
_TREES = 16  # of a batch of relaxed answers, how many to snap
_ROUNDING = 0.02  # the radius within which a length is rounded, as a share of a cluster's
_EFFORT = 16, 4  # the starts and rounds of `minimize()`


@own_work
def network(nodes: Any, k: int, metric: Literal["l2", "l1"] = "l2") -> "Network":
    """Choose k centres and a root among the nodes, for the least total length of links.

    Each node links to its nearest centre, and each centre to the root, which may be a centre.
    The `Problem` is the relaxation: the rows of x are k centres and then the root, anywhere in
    space, and lengths are rounded off near zero. `tree(x)` snaps it to nodes.

    >>> problem = bssm.problems.network([[0, 0], [1, 0], [2, 0], [8, 0], [9, 0], [10, 0]], k=2)
    >>> print(problem.tree(problem.multistart(jax.random.key(0), 8).runs.x).cost)
    12.0
    """
    nodes = data.finite("nodes", nodes, 2)
    inputs.choice("metric", metric, ("l2", "l1"))
    g, h, phi = _FUNCTIONS[metric]
    k = data.groups(k, "nodes", len(nodes))
    args = nodes, _radius(nodes, k)
    return Network(g, h, args, phi=phi, perturb=_perturb, k=k, metric=metric)


@partial(jax.jit, static_argnums=1)
def _radius(nodes: Array, k: int) -> Array:
    ones = jnp.ones_like(nodes[:, 0])
    size = robust.cluster_radius(nodes, ones, k)
    size = jnp.where(size > 0, size, robust.cluster_radius(nodes, ones, 1))
    resolution = 8 * eps(size) * robust.median(jnp.max(jnp.abs(nodes), axis=1), ones)
    return _ROUNDING * jnp.where(size > 0, size, 1) + resolution


class Tree(NamedTuple):
    """A network on the nodes, by their indices.

    Attributes:
        centres: The k centres.
        root: The root.
        parents: For each node, the centre that it links to.
        cost: The total length of the links.
    """

    centres: Array
    root: Array
    parents: Array
    cost: Array


class Network(Partition):
    _: dataclasses.KW_ONLY
    metric: str = dataclasses.field(metadata=STATIC)

    @own_work
    def tree(self, x: Any) -> Tree:
        """Snap x to nodes, then swap centres for nearby nodes while that helps.

        The best relaxed answer need not give the best tree. Pass `many.runs.x`, and the most
        promising runs are all tried.
        """
        x = self._point("x", x, batched=True)
        return _best_tree(self, x.reshape(-1, *self._shape()))

    def _shape(self) -> tuple[int, ...]:
        return self.k + 1, self.args[0].shape[1]

    def _tolerances(self, own_start: bool) -> dict[str, Any]:
        radius = lax.stop_gradient(self.args[1])  # which one far node does not change, unlike ‖x‖
        return {"atol": eps(radius) ** 0.5 * radius, "rtol": 0.0}

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"phi": _CURVED[self.metric]}

    def _effort(self) -> tuple[int, int]:
        return _EFFORT

    def _draw(self, keys: Array) -> Array:
        nodes = self.args[0]
        centres = _seeding.seeds(keys, nodes, jnp.ones_like(nodes[:, 0]), self.k)
        return jnp.concatenate([centres, jnp.median(centres, axis=1, keepdims=True)], axis=1)

    def _assign(self, x: Array) -> tuple[Array, Array]:
        lengths = _lengths(self.metric, x[:-1], *self.args)
        return jnp.any(is_least(lengths), axis=1), jnp.min(lengths, axis=0)

    def _costs(self, model: Array) -> Array:
        return _lengths(self.metric, model[None], *self.args)[0]

    def _through(self, row: Array, costs: Array) -> Array:
        return self.args[0][row]

    def _overhead(self, x: Array, model: Array) -> Array:
        return _trunk(self.metric, jnp.stack([model, x[-1]]), self.args[1])


def _lengths(metric: str, a: Array, b: Array, radius: Array | None = None) -> Array:
    """From each row of a to each row of b; rounded within `radius` if that is given."""
    offsets = a[:, None] - b[None]
    if radius is None:
        return norm(offsets, axis=-1) if metric == "l2" else jnp.sum(jnp.abs(offsets), axis=-1)
    if metric == "l2":
        return rounded_root(jnp.sum(offsets**2, axis=-1), radius)
    return jnp.sum(rounded_root(offsets**2, radius), axis=-1)


def _trunk(metric: str, x: Array, radius: Array) -> Array:
    return jnp.sum(_lengths(metric, x[:-1], x[-1:], radius))


def _g(metric: str, x: Array, nodes: Array, radius: Array) -> Array:
    return jnp.sum(_lengths(metric, nodes, x[:-1], radius)) + _trunk(metric, x, radius)


def _h(metric: str, x: Array, nodes: Array, radius: Array) -> Array:
    return jnp.sum(all_but_least(_lengths(metric, x[:-1], nodes, radius)))


def _phi(metric: str, x: Array, nodes: Array, radius: Array) -> Array:
    lengths = _lengths(metric, x[:-1], nodes, radius)
    return jnp.sum(jnp.where(is_least(lengths), lengths, 0)) + _trunk(metric, x, radius)


def _curved(metric: str, x: Array, nodes: Array, radius: Array) -> Curved:
    """With this diagonal the plain step is Weiszfeld's, however far from the origin x may be."""
    centres, root = lax.stop_gradient((x[:-1], x[-1:]))

    def stiffness(offsets: Array) -> Array:
        lengths = norm(offsets, axis=-1, keepdims=True) if metric == "l2" else jnp.abs(offsets)
        return 1 / jnp.maximum(lengths, radius)

    own = is_least(_lengths(metric, centres, nodes, radius))[..., None]
    trunk = stiffness(centres - root)
    links = jnp.sum(jnp.where(own, stiffness(centres[:, None] - nodes[None]), 0), axis=1)
    diagonal = jnp.concatenate([links + trunk, jnp.sum(trunk, axis=0, keepdims=True)])
    return Curved(_phi(metric, x, nodes, radius), jnp.broadcast_to(diagonal, x.shape))


_CURVED = {metric: partial(_curved, metric) for metric in ("l2", "l1")}
_FUNCTIONS = {metric: [partial(f, metric) for f in (_g, _h, _phi)] for metric in ("l2", "l1")}


def _perturb(key: Array, x: Array, nodes: Array, radius: Array) -> Array:
    return x.at[:-1].set(_seeding.swap(key, x[:-1], nodes, jnp.ones_like(nodes[:, 0])))


@jax.jit
def _best_tree(problem: Network, xs: Array) -> Tree:
    nodes, metric = problem.args[0], problem.metric
    xs, frozen = lax.stop_gradient((xs.astype(nodes.dtype), problem.args))
    values = lax.map(lambda x: _phi(metric, x, *frozen), xs)
    order = jnp.argsort(values)
    repeats = jnp.diff(values[order], prepend=-jnp.inf) <= 1e-5 * values[order]
    # Equal values can lie along a flat valley and snap differently, so each value gets its turns.
    index = jnp.arange(len(xs))
    turn = index - lax.cummax(jnp.where(repeats, 0, index))
    promising = xs[order[jnp.argsort(turn)[:_TREES]], :-1]
    options = lax.map(partial(_snap, metric, frozen[0]), promising)
    best = options[jnp.argmin(lax.map(partial(_cost, metric, frozen[0]), options))]
    lengths = _lengths(metric, nodes[best], nodes)
    root, parents = jnp.argmin(jnp.sum(lengths, axis=0)), best[jnp.argmin(lengths, axis=0)]
    return Tree(best, root, parents, _cost(metric, nodes, best))


def _cost(metric: str, nodes: Array, centres: Array) -> Array:
    """The length of the network on these centres, with the root that suits them best."""
    lengths = _lengths(metric, nodes[centres], nodes)
    return jnp.sum(jnp.min(lengths, axis=0)) + jnp.min(jnp.sum(lengths, axis=0))


def _snap(metric: str, nodes: Array, relaxed: Array) -> Array:
    """The indices of distinct nodes near the relaxed centres, which no single swap improves."""
    k, cost = len(relaxed), partial(_cost, metric, nodes)

    def remoteness(centres: Array, j: Array, point: Array) -> Array:
        """Of each node from the point; infinite for those that the other centres hold."""
        holds = (jnp.arange(k) != j)[None] & (centres[None] == jnp.arange(len(nodes))[:, None])
        return jnp.where(holds.any(axis=1), jnp.inf, _lengths(metric, nodes, point[None])[:, 0])

    def place(j: Array, centres: Array) -> Array:
        return centres.at[j].set(jnp.argmin(remoteness(centres, j, relaxed[j])))

    def improve(j: Array, centres: Array) -> Array:
        # The first option is the centre itself, so only a real gain changes anything.
        far = remoteness(centres, j, nodes[centres[j]]).at[centres[j]].set(-1)
        closeness, near = lax.top_k(-far, min(_CANDIDATES, len(nodes)))
        options = jax.vmap(centres.at[j].set)(near.astype(centres.dtype))
        return options[jnp.argmin(jnp.where(jnp.isinf(closeness), jnp.inf, lax.map(cost, options)))]

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.fori_loop(0, k, improve, state[0]), state[0]

    none = jnp.full(k, -1)
    placed = lax.fori_loop(0, k, place, none)
    return lax.while_loop(lambda s: jnp.any(s[0] != s[1]), sweep, (placed, none))[0]
