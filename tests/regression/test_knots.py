"""The exact path against LARS, a conic solver and the prox."""

import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import lars_path

import jaxshape as js
from jaxshape.regression.knots import path as knots_module

pytestmark = pytest.mark.xdist_group("knots")
P, SLOW = 12, pytest.mark.slow
NODES = np.arange(P).reshape(3, 4)
TAILS, HEADS = np.append(NODES[:-1], NODES[:, :-1]), np.append(NODES[1:], NODES[:, 1:])
WEIGHTS, PAIRS = np.array([1, 2, 1, 0, 1, 1, 3, 1, 1, 2, 1.0]), np.triu_indices(P, 1)
ARCS = np.random.default_rng(0).integers(0, P, (16, 2))


def noisy_variation(w):
    u = cp.Variable(P)
    return cp.norm1(cp.diff(u)) + 0.75 * cp.norm1(w - u)


FAMILIES = {
    "chain": (js.chain(P, WEIGHTS), lambda w: WEIGHTS @ cp.abs(cp.diff(w))),
    "pairwise": (js.pairwise(P), lambda w: cp.norm1(w[PAIRS[0]] - w[PAIRS[1]])),
    "spread": (js.spread(P), lambda w: cp.max(w) - cp.min(w)),
    "median": (js.median_deviation(P), lambda w: cp.norm1(w - cp.Variable())),
    "grid": (js.grid((3, 4)), lambda w: cp.norm1(w[TAILS] - w[HEADS])),
}
SLOW_FAMILIES = {
    "directed": (
        js.cut(P, ARCS, directed=True),
        lambda w: cp.sum(cp.pos(w[ARCS[:, 0]] - w[ARCS[:, 1]])),
    ),
    "noisy": (js.noisy_cut(js.chain(P), 0.75), noisy_variation),
}


def tables(rng):
    """Plain, wide, with duplicate and empty columns, tied throughout, and of uneven scales."""
    duplicates = rng.normal(size=(16, P))
    duplicates[:, [1, 7]], duplicates[:, 5] = duplicates[:, [0, 3]], 0
    uneven = np.cumsum(rng.normal(size=(14, P)), axis=1) * 10.0 ** rng.integers(-1, 1, P)
    for X in rng.normal(size=(16, P)), rng.normal(size=(7, P)), duplicates, uneven:
        yield X, X @ rng.integers(-1, 2, P) + rng.normal(size=len(X))
    for X in np.eye(P), 1.0 * rng.integers(0, 2, (9, P)):
        yield X, 1.0 * rng.integers(0, 4, len(X))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", [*FAMILIES, *(pytest.param(f, marks=SLOW) for f in SLOW_FAMILIES)])
def test_between_knots_the_path_matches_a_conic_solver(name, rng):
    F, penalty = (FAMILIES | SLOW_FAMILIES)[name]
    for X, y in tables(rng):
        weights = rng.integers(1, 3, len(y))
        path = js.regress_path(F, X, y, "knots", sample_weight=weights)
        w, b, lam = cp.Variable(P), cp.Variable(), cp.Parameter(nonneg=True)
        fit = weights / weights.sum() @ cp.square(X @ w + b - y) / 2
        conic, lams = cp.Problem(cp.Minimize(fit + lam * penalty(w))), np.asarray(path.lams)
        assert (np.diff(lams) < 0).all()
        assert lams[-1] == 0
        for lam.value in 2 * lams[0], *rng.choice((lams[1:] + lams[:-1]) / 2, 4):
            least = conic.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
            w.value, b.value = np.ravel(path.at(lam.value)), float(path.intercept_at(lam.value))
            found = fit.value + lam.value * js.lovasz(F, path.at(lam.value))
            assert_allclose(found, least, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("shape", [(16, P), (9, P), pytest.param((120, 90), marks=SLOW)])
def test_the_knots_of_a_chain_are_those_of_lars(shape, rng):
    X = np.cumsum(rng.normal(size=shape), axis=1)
    y = X @ np.repeat([1, 0, -1], shape[1] // 3) + rng.normal(size=shape[0])
    # The jumps of w are a lasso's coefficients, once its level and the intercept are projected out.
    sums = np.cumsum(X[:, ::-1], axis=1)[:, ::-1]
    free = np.linalg.qr(np.c_[np.ones(len(X)), sums[:, 0]])[0]
    A, b = (a - free @ (free.T @ a) for a in (sums[:, 1:], y))
    knots, _, jumps = lars_path(A, b, method="lasso", max_iter=10**4)
    path, count = js.regress_path(js.chain(shape[1]), X, y, "knots"), np.sum(knots > 1e-6)
    assert np.sum(path.lams > 1e-6) == count
    # LARS subtracts its way down, so its last knots carry the rounding of its first.
    assert_allclose(path.lams[:count], knots[:count], rtol=1e-8, atol=1e-14 * knots[0])
    assert_allclose(np.diff(path.coefficients[:count]), jumps.T[:count], rtol=0, atol=1e-8)


def test_with_the_identity_it_is_the_path_of_the_prox_with_its_ties_and_splits(rng):
    F, counts = js.grid((3, 4)), []
    # The first holds two rows on which a block splits as lam grows.
    splitting = np.array([[1, 0, 10, 10], [-10, 10, 10, 10], [-10, 10, 10, 10.0]])
    for z in splitting, rng.normal(size=(3, 4)), 1.0 * rng.integers(0, 3, (3, 4)):
        path = js.regress_path(F, np.eye(P), z.ravel(), "knots", intercept=False)
        lams = np.asarray(path.lams)
        for lam in (lams[1:] + lams[:-1]) / 2:
            w, expected = path.at(lam), js.prox(F, z, P * lam)
            assert_allclose(w, expected, rtol=0, atol=1e-12)
            drops = (np.ravel(v)[TAILS] - np.ravel(v)[HEADS] for v in (w, expected))
            assert_array_equal(next(drops) == 0, np.abs(next(drops)) < 1e-12)
        slopes = np.diff(path.coefficients, axis=0).reshape(-1, P) / np.diff(lams)[:, None]
        assert np.abs(np.diff(slopes, axis=0)).max(axis=1).min(initial=1) > 1e-6  # Each knot bends.
        counts.append(len(lams))
    assert min(counts) > 3


def test_the_ramp_has_its_known_knots_and_a_constant_has_none():
    F = js.chain(10)
    path = js.regress_path(F, np.eye(10), np.arange(1, 11), "knots", intercept=False)
    assert_allclose(10 * path.lams, [12.5, 10, 6, 3, 1, 0], rtol=1e-12)
    flat = js.regress_path(F, np.eye(10), np.ones(10), "knots", intercept=False)
    assert flat.lams.tolist() == [0]
    assert_allclose(flat.at(np.inf), 1, rtol=1e-14)


def test_a_path_interpolates_under_transformations_and_pickles(rng):
    X, y = next(tables(rng))
    path = pickle.loads(pickle.dumps(js.regress_path(js.chain(P), X, y, "knots")))
    lams = np.array([0.05, 0.3, np.inf, -1])
    found = jax.jit(jax.vmap(lambda path, lam: path.at(lam), (None, 0)))(path, lams)
    assert_allclose(found[:3], [path.at(lam) for lam in lams[:3]], rtol=0, atol=1e-14)
    assert np.isnan(found[3]).all()
    slope = (path.at(0.05 + 1e-7) - path.at(0.05)) / 1e-7
    assert_allclose(jax.jacfwd(path.at)(0.05), slope, rtol=0, atol=1e-6)
    with pytest.raises(ValueError, match="lam is -1"):
        path.at(-1)


@SLOW
def test_sparse_rows_hard_edges_and_several_tasks(rng):
    X, y = next(tables(rng))
    hard = js.chain(P, np.where(WEIGHTS == 2, np.inf, 1))
    for F, table, target in (
        (hard, sparse.csr_array(X * (X > 0)), y),
        (js.grid((4, 3)), X[:, :4], X[:, 4:7]),
    ):
        path = js.regress_path(F, table, target, "knots")
        model = js.regress(F, table, target, 0.03, tol=1e-12)
        assert_allclose(path.at(0.03), model.w, rtol=0, atol=1e-9)
        assert_allclose(path.intercept_at(0.03), model.intercept, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"loss": "poisson", "y": np.arange(16)}, ValueError, 'loss="poisson" has a curved path'),
        ({"loss": "logistic", "y": np.arange(16) % 2}, ValueError, 'loss="logistic"'),
        ({"l1": 0.1}, ValueError, "neither l1 nor bounds"),
        ({"bounds": (0, None)}, ValueError, "neither l1 nor bounds"),
        ({"F": js.chain(P) + js.pairwise(P)}, TypeError, "a cut or a function of cardinality"),
        ({"max_steps": 3}, ValueError, "merges and splits is limited to 3"),
        ({"lams": "knot"}, ValueError, "must be one of knots"),
        ({"X": np.eye(16, P) * np.logspace(0, 9, P)}, ValueError, "scales of X's columns"),
    ],
)
def test_what_has_no_exact_path_is_refused(options, error, message, rng):
    X, y = next(tables(rng))
    with pytest.raises(error, match=message):
        js.regress_path(**{"F": js.chain(P), "X": X, "y": y, "lams": "knots"} | options)


@pytest.mark.parametrize("powers", [6, 8, 10, 12])
def test_a_path_on_nearly_dependent_columns_is_right_or_refused(powers):
    refusals = []
    for seed in range(6, 12):
        rng = np.random.default_rng(seed)
        t = rng.random(16)
        X = np.c_[t[:, None] ** np.arange(1, powers + 1), rng.normal(size=(16, P - powers))]
        y = np.sin(5 * t) + 0.3 * rng.normal(size=16)
        try:
            path = js.regress_path(js.chain(P), X, y, "knots")
        except ValueError as error:
            refusals.append(str(error))
            continue
        basis = np.linalg.qr(np.c_[np.ones(16), X])[0]
        fitted = X @ path.at(0.0) + path.intercept_at(0.0)
        assert_allclose(fitted, basis @ (basis.T @ y), rtol=0, atol=1e-4)
    assert all("lost to rounding" in refusal for refusal in refusals)
    assert powers > 6 or not refusals


def test_it_refuses_to_be_traced_or_to_outgrow_its_limit(rng, monkeypatch):
    X, y = next(tables(rng))
    with pytest.raises(TypeError, match="runs eagerly"):
        jax.eval_shape(lambda y: js.regress_path(js.chain(P), X, y, "knots"), y)
    monkeypatch.setattr(knots_module, "MAX_ENTRIES", 50)
    with pytest.raises(ValueError, match="limited to 50"):
        js.regress_path(js.chain(P), X, y, "knots")
