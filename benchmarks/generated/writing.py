"""The ways to write one model as arguments of `bssm.minimize`. Its functions are shared by all."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bssm_jax as bssm
from generated.atoms import ATOMS, matrices
from generated.model import curved, term

_PIECES = {"abs": (1, -1), "max_abs": (1, -1), "hinge": (1, 0), "pinball": (1, -0.25)}
_MOST_EPIGRAPH = 40  # More new variables than this make a dense Polyhedron slow.


class Writing(NamedTuple):
    limits: str  # Linear rows are a "set" or are "rows"; with "all_rows" the bounds are rows too.
    kink: str  # One kink of φ is "plain", a "penalty" or an "epigraph".
    spelling: int  # It picks among the spellings of each atom.
    tree: bool


def draw(model, rng):
    """A writing that the library documents for a model of this structure."""
    kinks = ["plain"] * 2
    kinks += ["penalty"] * (_penalty(model) is not None)
    kinks += ["epigraph"] * (_lifted(model) is not None)
    kink, limits = str(rng.choice(kinks)), ["set"] * 2
    if len(model.G) or len(model.E) or kink == "epigraph":
        limits = ["rows"] * 2 + ([] if kink == "penalty" else limits)
    if model.region != "free" and all(t.atom != "minus_root" for t in model.terms):
        limits.append("all_rows")
    return Writing(str(rng.choice(limits)), kink, int(rng.integers(60)), rng.random() < 0.3)


def prepared(model, writing, rng):
    """The model in the variables and spellings of this writing, with two spare slack rows."""

    def spelt(t):
        names = list(ATOMS[t.atom].spellings)
        return t.replace(spelling=names[writing.spelling % len(names)])

    if writing.kink == "epigraph":
        model = _epigraph(model)
    if len(model.G):
        spare = rng.normal(size=(2, model.n)) / model.n
        model = model.replace(G=np.r_[model.G, spare], h=np.r_[model.h, 20, 20])
    return model.map_terms(spelt)


def forbidden_units(model, writing):
    """A simplex, a penalty and a root are about 0, and the first two may tie units together."""
    if model.region == "simplex" and writing.limits == "set":
        return {"offset", "each_x"}
    if writing.kink == "penalty":
        return {"offset", "each_x"} if _width(model, writing) > 1 else {"offset"}
    return {"offset"} if any(t.atom == "minus_root" for t in model.terms) else set()


def arguments(model, writing):
    """Everything for `bssm.minimize` but x0. The model may be traced, to map or differentiate."""
    shaped, penalty = functools.partial(as_written, model=model, writing=writing), None
    if writing.kink == "penalty":
        t = model.terms[-1]
        weight = t.weight * t.A.reshape(t.b.shape)[:, 0]
        if t.atom == "abs":
            penalty = bssm.L1(shaped(weight))
        else:
            penalty = bssm.GroupL2(_split(weight) if writing.tree else weight)
    given = model.replace(terms=model.terms[:-1]) if penalty else model
    return {
        "g": convex_part,
        "h": concave_part if any(t.sign < 0 for t in model.terms) else None,
        "args": (given,),
        "constraints": _constraints(model, writing.limits, shaped) or None,
        "penalty": penalty,
    }


def as_written(x, model, writing):
    """A flat vector in the shape of the solver's variable."""
    width = _width(model, writing)
    x = x.reshape(-1, width) if width > 1 else x
    return _split(x) if writing.tree else x


def flat(x, xp=jnp):
    return xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])


def convex_part(x, model):
    x = flat(x)
    return model.constant + model.cost @ x + _total(model.terms, x, 1)


def concave_part(x, model):
    return _total(model.terms, flat(x), -1)


def _values(t, x):
    return t.weight * ATOMS[t.atom].spellings[t.spelling](t.residual(x))


def _total(terms, x, sign):
    return sum(_values(t, x).sum() for t in terms if t.sign == sign)


def _itself(x, model):
    return flat(x)


def _inequalities(x, model):
    return model.G @ flat(x)


def _equations(x, model):
    return model.E @ flat(x) - model.f


@functools.cache
def _curved_rows(index):
    return lambda x, model: sum(t.sign * _values(t, flat(x)) for t in model.curved[index].terms)


@functools.cache
def _slack_matrices(index):
    def slack(x, model):
        (t,), limit = model.curved[index].terms, model.curved[index].limit
        scaled = matrices(t.weight[:, None] * t.residual(flat(x)))
        return limit[:, None, None] * jnp.eye(3) - scaled

    return slack


def _curved(index, rows):
    if len(rows.terms) == 1 and rows.convex and rows.terms[0].spelling.startswith("cone"):
        return bssm.Semidefinite(_slack_matrices(index))
    return bssm.Nonlinear(_curved_rows(index), rows.limit if rows.equal else None, rows.limit)


def _constraints(model, limits, shaped):
    found = [_curved(i, rows) for i, rows in enumerate(model.curved)]
    bounds = {"lower": shaped(model.lower), "upper": shaped(model.upper)}
    if limits == "set" and model.region == "simplex":
        return [bssm.Simplex(model.f[0] / model.E[0, 0]), *found]
    if limits == "set" and (len(model.G) or len(model.E)):
        linear = {"A": model.G, "b": model.h} if len(model.G) else {}
        linear |= {"A_eq": model.E, "b_eq": model.f} if len(model.E) else {}
        return [bssm.Polyhedron(**linear, **bounds), *found]
    if len(model.G):
        found.append(bssm.Nonlinear(_inequalities, upper=model.h))
    if len(model.E):
        found.append(bssm.Nonlinear(_equations, 0, 0))
    if limits == "all_rows":
        return [*found, bssm.Nonlinear(_itself, model.lower, model.upper)]
    return found if model.region == "free" else [bssm.Box(**bounds), *found]


def _split(x):
    return {"head": x[:2], "tail": x[2:]}


def _width(model, writing):
    return model.terms[-1].b.shape[1] if writing.kink == "penalty" else 1


def _penalty(model):
    """The last term, if it is a kink of x itself."""
    for t in model.terms[-1:]:
        if t.diagonal and t.sign > 0 and t.atom in ("abs", "length") and not t.b.any():
            return t
    return None


def _lifted(model):
    """The first term that has an epigraph form."""
    for t in model.terms:
        if t.sign > 0 and t.atom in (*_PIECES, "length") and len(t.b) <= _MOST_EPIGRAPH:
            return t
    return None


def _epigraph(model):
    """Each value of one term becomes a new variable, which rows keep above that value."""
    lifted = _lifted(model)
    (m, k), n = lifted.b.shape, model.n

    def wide(A):
        return np.concatenate([A, np.zeros((*A.shape[:-1], m))], -1)

    def widened(t):
        return t.replace(A=wide(t.matrix))

    rest = model.replace(terms=tuple(t for t in model.terms if t is not lifted))
    new, free = np.eye(n + m)[n:], np.full(m, np.inf)
    model = rest.map_terms(widened).replace(
        cost=np.r_[model.cost, lifted.weight],
        G=wide(model.G),
        E=wide(model.E),
        lower=np.r_[model.lower, -free],
        upper=np.r_[model.upper, free],
    )
    if lifted.atom == "length":
        rows = curved(widened(lifted).replace(weight=np.ones(m)), term("linear", -new))
        return model.replace(curved=(*model.curved, rows))
    A, slopes = wide(lifted.matrix).reshape(m * k, -1), _PIECES[lifted.atom]
    G = np.vstack([model.G, *(slope * A - np.repeat(new, k, 0) for slope in slopes)])
    return model.replace(G=G, h=np.concatenate([model.h, *(s * lifted.b.ravel() for s in slopes)]))
