"""Every atom has CVXPY's own value and gradient. Nothing here compiles a solve."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cvxpy.atoms.atom import Atom
from numpy.testing import assert_allclose

from bssm_jax.cvxpy import _atoms, _nodes
from bssm_jax.cvxpy._leaves import value_of
from bssm_jax.cvxpy._translation import Translation, _name

RNG = np.random.default_rng(0)
A, SPARSE = RNG.normal(size=(3, 3)), scipy.sparse.random_array((3, 3), density=0.5, rng=0)
x, y, X, T = cp.Variable(3), cp.Variable(3), cp.Variable((3, 2)), cp.Variable((2, 3, 2))
s, S, z = (
    cp.Variable(nonneg=True),
    cp.Variable((3, 3), symmetric=True),
    cp.Variable(3, complex=True),
)
P, H = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), hermitian=True)
D, w = cp.Variable((3, 3), diag=True), cp.Variable(3, imag=True)
p = cp.Parameter(value=1.5)
for variable in x, y, X, T, s:
    variable.value = RNG.uniform(0.1, 0.9, variable.shape)
S.value, P.value, D.value = A @ A.T / 9 + 0.01, A.T @ A + np.eye(3), np.diag(A[0])
z.value, H.value, w.value = A[0] + 1j * A[1], P.value + 0.1j * (A - A.T), 1j * A[2]

UNARY = "abs entr exp log log1p logistic sqrt square inv_pos xexp pos neg cumsum cumprod cummax"
NLP = "sin cos tan sinh tanh asinh atanh normcdf"
REDUCTIONS = "sum prod max min norm1 norm_inf log_sum_exp geo_mean sum_squares"
OF_MATRICES = "trace lambda_max lambda_min log_det tr_inv normNuc sigma_max von_neumann_entr"
EXPRESSIONS = {
    "entries": [getattr(cp, name)(X) for name in UNARY.split()],
    "nlp": [getattr(cp.nlp, name)(x) for name in NLP.split()],
    "reductions": [getattr(cp, name)(X, axis=a) for name in REDUCTIONS.split() for a in (None, 1)],
    "powers": [
        *(x**q for q in (-1, 0.3, 3, 4, p)),
        *(cp.pnorm(X, q) for q in (-1, 0.5, 2, 3)),
        cp.norm(X, axis=0, keepdims=True),
        cp.geo_mean(x, [1, 0, 3]),
        cp.harmonic_mean(x),
    ],
    "pairs": [
        *(f(x, y) for f in (cp.kl_div, cp.rel_entr, cp.maximum, cp.minimum, cp.multiply)),
        x / y - s,
        cp.quad_over_lin(X, s),
        cp.huber(x - y, 0.2),
        cp.sum_largest(X, 2.5),
        cp.sum_largest(T, 2, axis=1),
        cp.dotsort(X, [3, -1, 2]),
        cp.dist_ratio(x, A[0], A[1]),
        cp.one_minus_pos(x),
        cp.perspective(cp.log_sum_exp(x), s),
        cp.tv(X),
        cp.std(x),
    ],
    "products": [
        *(a for M in (A, SPARSE) for a in (M @ x, M @ X, X.T @ M, x @ M, cp.multiply(M, S))),
        cp.quad_form(x, SPARSE + SPARSE.T),
        cp.quad_form(x, cp.psd_wrap(A @ A.T)),
        cp.kron(A, X),
        cp.convolve(A[0], x),
        cp.gmatmul(A, cp.Variable((3, 2), pos=True, value=X.value)),
        x @ S @ y * p,
        D @ x,
    ],
    "moves": [
        *(
            X.T,
            T[1, ::-1],
            X[[0, 2], [1, 0]],
            (x + y)[1:],
            x[A[0] > 0],
            cp.transpose(2 * T, (2, 0, 1)),
        ),
        *(cp.reshape(a, (2, 3), order) for a in (X, -X) for order in "CF"),
        *(cp.diag(a, 1) for a in (x, S)),
        cp.upper_tri(S),
        cp.broadcast_to(2 * x, (2, 3)),
        cp.exp(s) + x,
        cp.concatenate([T, -T], 1),
    ],
    "loops": [
        sum(cp.abs(x[i % 3] - A.flat[i]) for i in range(9)) + s,
        cp.maximum(*(A[i % 3] @ x + i / 9 for i in range(9))),
        cp.hstack([*(cp.exp(i * x) for i in range(2, 7)), y]),
        cp.vstack([y, *((A @ x)[i % 3] * y for i in range(5))]),
    ],
    "matrices": [
        *(getattr(cp, name)(P + S) for name in OF_MATRICES.split()),
        cp.lambda_sum_largest(S, 1.5),
        cp.matrix_frac(X, P),
        cp.condition_number(P),
        cp.gen_lambda_max(S, P),
        cp.quantum_rel_entr(S, P),
        cp.eye_minus_inv(cp.exp(S) / 9),
        cp.pf_eigenvalue(cp.exp(S)),
    ],
    "complex": [cp.abs(z), cp.real(z + w), cp.imag(cp.conj(z)), cp.norm(H @ z), cp.lambda_max(H)],
}


def translated(expressions):
    """A function of x that gives their values, that x, and the leaves."""
    parts = Translation()
    nodes = [_nodes.compacted(parts.node(e)) for e in expressions]
    flat = {name: np.zeros(size) for name, size in parts.sizes.items()}
    for name, leaves in ("x", parts.variables), ("parameters", parts.parameters):
        for leaf, place in leaves.values():
            place.write(flat[name], value_of(leaf))

    def values(x):
        for leaf, operand, is_factor in parts.lifts:
            value = operand(_nodes.Scope(flat | {"x": x}, {}))
            x = leaf.written(x, jnp.linalg.cholesky(value) if is_factor else value)
        return [node(_nodes.Scope(flat | {"x": x}, {})) for node in nodes]

    return values, flat["x"], parts.variables.values()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_gradients(x64, name):
    expressions = EXPRESSIONS[name]
    values, at, leaves = translated(expressions)
    change = np.random.default_rng(1).normal(size=at.size)

    def theirs(step):
        for variable, leaf in leaves:
            variable.save_value(leaf.read(at + step * change))
        return [
            e.value.toarray() if scipy.sparse.issparse(e.value) else e.value for e in expressions
        ]

    found = jax.jit(lambda x: jax.jvp(values, (x,), (change,)))(at)
    expected = theirs(1e-6), theirs(-1e-6), theirs(0)
    for e, value, slope, ahead, behind, here in zip(expressions, *found, *expected, strict=True):
        assert value.shape == e.shape, str(e)
        assert_allclose(value.ravel(), np.ravel(here), 1e-10, 1e-12, err_msg=str(e))
        assert_allclose(slope.ravel(), np.ravel(ahead - behind) / 2e-6, 1e-6, 1e-7, err_msg=str(e))


def subclasses(cls):
    return {cls}.union(*map(subclasses, cls.__subclasses__()))


def test_every_atom_has_a_rule_that_is_tested_or_is_refused_by_name():
    def names(e):
        is_atom = isinstance(e, Atom) and not isinstance(e, cp.perspective)
        return {_name(e) if is_atom else ""}.union(*map(names, e.args))

    tested = set().union(*(names(e) for group in EXPRESSIONS.values() for e in group))
    assert _atoms.RULES.keys() - tested == {"conv"}  # CVXPY has deprecated it for `convolve`.
    known = {*_atoms.RULES, "index", "special_index", "perspective"}
    left = {c for c in subclasses(Atom) if known.isdisjoint(b.__name__ for b in c.__mro__)}
    refused = {c.__name__ for c in left if not c.__subclasses__()} - {"SymbolicQuadForm"}
    assert refused <= {"And", "Not", "Or", "Xor", "ceil", "floor", "length", "sign", "SuppFuncAtom"}
    with pytest.raises(ValueError, match="does not cover the atom ceil"):
        translated([cp.ceil(x)])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["entries", "nlp", "reductions", "powers", "pairs"])
def test_an_atom_gets_bounds_just_if_it_has_a_domain(name):
    for e in EXPRESSIONS[name]:
        parts = Translation()
        parts.node(e)
        own = sum(len(variable.domain) for variable in e.variables())
        real = [c for c in e.domain if c.variables()]
        if not isinstance(e, cp.perspective):  # CVXPY leaves out that its scale is positive.
            assert any(bound.is_domain for bound in parts.bounds) == (len(real) > own), str(e)
