"""An array indexed by its own `argmax`, `argsort` or `top_k`, restated without the index."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bssm_jax._objective.reading import folding
from bssm_jax._objective.reading.folding import Unknown
from bssm_jax._objective.reading.graph import Graph
from bssm_jax._objective.reading.operations import COPIES, MOVES, Atom, Equation, is_real
from bssm_jax._objective.reading.orders import sorted_axis

_TRIALS = 24


class _Origin(NamedTuple):
    """An array whose entries are those of another, or their negatives."""

    atom: Atom
    places: np.ndarray  # of its entries in that other, flattened
    sign: int


def by_order(graph: Graph, eqn: Equation) -> tuple[Callable[[Array], Array], Atom]:
    """A `gather` or `dynamic_slice` as a function of the array that was ordered, and that array.

    Between the ordering and the index, entries are only moved about. So each entry of the output
    follows one entry of the order, and trying some orders shows which, or that none fits.
    """
    orders: list[Equation] = []

    def listed(order: Equation, output: Atom) -> np.ndarray:
        orders.append(order)
        return np.zeros(output.aval.shape, int)

    for index in eqn.invars[1:]:
        _index(graph, index, listed)
    if not orders or any(order is not orders[0] for order in orders):
        raise Unknown
    order, key = orders[0], orders[0].invars[0]
    taken, compared = _origin(graph, eqn.invars[0]), _origin(graph, key)
    if taken.atom is not compared.atom or not is_real(key):
        raise Unknown
    places, sign = _places(graph, eqn, order, taken, compared), taken.sign * compared.sign

    def restated(key: Array) -> Array:
        values = _in_order(order, key).ravel()
        is_whole = np.array_equal(places.ravel(), np.arange(values.size))
        picked = values.reshape(places.shape) if is_whole else values[places]
        return picked if sign > 0 else -picked

    return restated, key


def _origin(graph: Graph, atom: Atom, depth: int = 16) -> _Origin:
    name, eqn = graph.maker(atom := graph.source(atom))
    if atom.aval.size > folding.LARGEST:
        raise Unknown
    if depth and name == "neg":
        inner = _origin(graph, eqn.invars[0], depth - 1)
        return inner._replace(sign=-inner.sign)
    if depth and name in MOVES and len(eqn.invars) == len(eqn.outvars) == 1:
        inner = _origin(graph, eqn.invars[0], depth - 1)
        return inner._replace(places=folding.moved(eqn, [inner.places])[0])
    return _Origin(atom, np.arange(atom.aval.size).reshape(atom.aval.shape), 1)


def _index(graph: Graph, atom: Atom, given: Callable[[Equation, Atom], np.ndarray]) -> np.ndarray:
    """An array of indices, if `given` says what each ordering returns."""
    name, eqn = graph.maker(atom)
    if (known := graph.known(atom)) is not None:
        return known
    if name in ("argmax", "argmin", "sort", "top_k") and graph.moves(eqn.invars[0]):
        return given(eqn, atom)
    if name in MOVES and not any(map(graph.varies, eqn.invars[len(folding.entries(eqn)) :])):
        outputs = folding.moved(eqn, [_index(graph, v, given) for v in eqn.invars])
        return outputs[eqn.outvars.index(atom)]
    if name in COPIES and atom.aval.dtype.kind in "iu":
        return _index(graph, eqn.invars[0], given).astype(atom.aval.dtype)
    wraps = name == "select_n" and _wraps(graph, eqn)
    if wraps and np.all((index := _index(graph, eqn.invars[1], given)) >= 0):
        return index
    raise Unknown


def _wraps(graph: Graph, eqn: Equation) -> bool:
    """Whether this changes only a negative index, as indexing does to count from the end."""
    name, test = graph.maker(eqn.invars[0])
    return name == "lt" and test.invars[0] is eqn.invars[1] and graph.number(test.invars[1]) == 0


def _places(
    graph: Graph, eqn: Equation, order: Equation, taken: _Origin, compared: _Origin
) -> np.ndarray:
    """For each entry of the output, its place among the values that the ordering gives."""
    axis, shape = sorted_axis(order), list(compared.places.shape)
    n, rng = shape[axis], np.random.default_rng(0)
    shape[axis] = order.outvars[0].aval.size * n // compared.places.size
    wanted, offered = np.zeros(eqn.outvars[0].aval.shape, np.uint64), np.zeros(shape, np.uint64)
    for trial in range(_TRIALS):
        choice = rng.integers(n, size=shape) if trial > 1 else np.full(shape, trial * (n - 1))
        indices = [_index(graph, v, partial(_returned, graph, choice)) for v in eqn.invars[1:]]
        wanted = _hashed(wanted, folding.moved(eqn, [taken.places, *indices])[0])
        offered = _hashed(offered, np.take_along_axis(compared.places, choice, axis))
    by_hash = np.argsort(offered.ravel())
    places = by_hash[np.searchsorted(offered.ravel()[by_hash], wanted) % by_hash.size]
    if np.any(offered.ravel()[places] != wanted):
        raise Unknown
    return np.asarray(places, np.int32)


def _hashed(earlier: np.ndarray, more: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return earlier * np.uint64(0x9E3779B97F4A7C15) + more.astype(np.uint64)


def _returned(graph: Graph, choice: np.ndarray, order: Equation, output: Atom) -> np.ndarray:
    """The indices that the ordering returns if it chooses the entries at these positions."""
    if order.primitive.name != "sort":
        return choice.reshape(output.aval.shape)
    carried = graph.known(order.invars[-1])
    if carried is None or len(order.invars) != 2 or order.params["num_keys"] != 1:
        raise Unknown
    return np.take_along_axis(carried, choice, sorted_axis(order))


def _in_order(order: Equation, key: Array) -> Array:
    """The entries that the ordering chooses."""
    name, axis = order.primitive.name, sorted_axis(order)
    if name == "sort":
        return lax.sort(key, dimension=axis)
    if name == "top_k":
        top = lax.top_k(jnp.moveaxis(key, axis, -1), order.params["k"])[0]
        return jnp.moveaxis(top, -1, axis)
    return (jnp.max if name == "argmax" else jnp.min)(key, axis)
