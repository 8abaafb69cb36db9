"""The plan, and the direct methods against a conic solver and against the solvers in JAX."""

import tracemalloc

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxshape as js
from jaxshape.estimators import FactorClassifier, FactorRegressor
from jaxshape.regression import plan, route
from jaxshape.regression.choosing import cross_validation
from jaxshape.regression.direct import admm, fitter, rough_path
from jaxshape.regression.reading.problem import ModelOptions, read_problem
from jaxshape.regression.solving.problem import Unsolved
from tests import reference

pytestmark = pytest.mark.xdist_group("newton")
P, SLOW = 12, pytest.mark.slow
CHAIN, W = js.chain(P), np.repeat([0.5, -0.3, 0.0], 4)
LOSSES = {
    "squared": lambda scores, y: (scores - y) ** 2 / 2,
    "logistic": lambda scores, y: cp.logistic(cp.multiply(1 - 2 * y, scores)),
    "poisson": lambda scores, y: cp.exp(scores) - cp.multiply(y, scores),
}


def targets(rng, scores, loss):
    if loss == "logistic":
        return 1.0 * (scores + rng.logistic(size=scores.size) > 0)
    if loss == "poisson":
        return 1.0 * rng.poisson(np.exp(scores / 2 + 1))
    return scores + rng.normal(size=scores.size)


def designs(rng, rows):
    X = rng.normal(size=(rows, P))
    yield X
    yield X.cumsum(axis=1) / 3
    yield X[:, [0, 1, 1, 0, *range(4, P)]] * (np.arange(P) != 7)
    yield np.hstack([np.eye(4)[rng.integers(0, 4, rows)] for _ in range(3)])


def penalties(rng):
    """Each with its arcs and their weights."""

    def both_ways(pairs, weights):
        return np.r_[pairs, pairs[:, ::-1]], np.tile(np.broadcast_to(weights, len(pairs)), 2)

    pairs = rng.integers(0, P, (2 * P, 2))
    weights = np.r_[np.inf, np.inf, rng.choice([0.3, 1, 2], 2 * P - 2)]
    links, clique = np.c_[: P - 1, 1:P], np.transpose(np.triu_indices(8, 1)) + 4
    yield CHAIN, *both_ways(links, 1.0)
    yield js.concatenate([js.chain(4), js.pairwise(8)]), *both_ways(np.r_[links[:3], clique], 1.0)
    yield js.cut(P, pairs, weights), *both_ways(pairs, weights)
    yield js.cut(P, pairs, weights, directed=True), pairs, weights


def solver_of(F, X, l1=0.0, tasks=()):
    options = ModelOptions(l1, "squared", True, None, None, None, 9, None)
    with read_problem(F, X, np.zeros((X.shape[0], *tasks)), options, None) as (_, layout):
        return layout.plan[:3]


def test_the_plan_follows_the_shape_and_the_penalty(rng):
    X, dummies = rng.normal(size=(8192, P)), np.eye(40)[rng.integers(0, 40, 8192)]
    assert solver_of(CHAIN, X) == ("dense", "active set", "active set")
    assert solver_of(js.pairwise(P), X) == ("dense", "interior point", "admm")
    assert solver_of(js.chain(40), dummies) == ("sparse", "interior point", "admm")
    assert solver_of(js.cut(P, [[0, 1]], directed=True), X)[1:] == ("interior point", "loose fits")
    assert solver_of(CHAIN, X, l1=0.1) == ("dense", "tall", "loose fits")
    assert solver_of(js.spread(P), X[:99]) == ("dense", "newton", "loose fits")
    assert solver_of(js.grid((P, 2)), X[:99], tasks=(2,))[1] == "newton"
    assert solver_of(js.pairwise(600), rng.normal(size=(9, 600)))[1] == "newton"


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("loss", LOSSES)
def test_direct_fits_reach_a_conic_solvers_minimum_with_exact_ties(loss, rng, monkeypatch):
    monkeypatch.setattr(route, "fit", None)
    for X in designs(rng, 120):
        y = targets(rng, X @ W, loss)
        for F, arcs, weights in penalties(rng):
            lam, is_soft = 10 ** rng.uniform(-4, -1), weights < np.inf
            model = js.regress(F, X, y, lam, loss=loss)
            w, b = cp.Variable(P), cp.Variable()
            drops = w[arcs[:, 0]] - w[arcs[:, 1]]
            objective = cp.mean(LOSSES[loss](X @ w + b, y))
            objective += lam * weights[is_soft] @ cp.pos(drops[is_soft])
            reference.conic_minimum(objective, [] if is_soft.all() else [drops[~is_soft] <= 0])
            least = objective.value
            w.value, b.value = np.asarray(model.w), float(model.intercept)
            assert model.converged
            assert objective.value < least + 1e-8
            assert (drops.value[~is_soft] <= 0).all()
            assert not ((drops.value != 0) & (np.abs(drops.value) < 1e-10)).any()


@pytest.mark.parametrize("loss", ["squared", pytest.param("poisson", marks=SLOW)])
def test_all_routes_agree_eager_and_traced(loss, rng, monkeypatch):
    X = rng.normal(size=(64, P))
    y = targets(rng, X @ W, loss)

    def fit(y, F=CHAIN):
        return js.regress(F, X, y, loss=loss)

    expected = fit(y)
    # With its arcs reversed, the same chain is a graph.
    others = [fit(y, js.cut(P, np.c_[1:P, : P - 1])), jax.jit(fit)(y)]
    monkeypatch.setattr(plan, "MAX_RANGE_RATIO", 0)
    others.append(fit(y))
    monkeypatch.setattr(plan, "LEAST_TALL_COST", 0)
    others.append(fit(y))
    for model in others:
        assert model.converged
        assert_allclose(model.cv.lams, expected.cv.lams, rtol=1e-6)
        assert_allclose(model.cv.scores, expected.cv.scores, rtol=1e-3)
        assert_allclose(model.lam, expected.lam, rtol=1e-6)
        assert_allclose(model.w, expected.w, rtol=0, atol=1e-6)
        assert_array_equal(np.diff(model.w) == 0, np.diff(expected.w) == 0)


@pytest.mark.parametrize("loss", LOSSES)
def test_rough_scores_are_close_and_the_chosen_row_is_exact(loss, rng):
    X = list(designs(rng, 300))[-1]
    y, F = targets(rng, 3 * X @ W, loss), js.concatenate([js.chain(4), js.pairwise(8)])
    train, test = np.arange(200), np.arange(200, 300)
    model = js.regress(F, X, y, loss=loss, folds=[(train, test)])
    path = js.regress_path(F, X[train], y[train], model.cv.lams, loss=loss)
    scores = np.asarray(path.coefficients @ X[test].T + path.intercepts[:, None])
    exact = [cp.mean(LOSSES[loss](row, y[test])).value for row in scores]
    assert_allclose(model.cv.scores, exact, rtol=2e-3)
    assert_array_equal(model.cv.coefficients[model.cv.lams == model.lam][0], model.w)
    alone = js.regress(F, X, y, model.lam, loss=loss)
    assert_allclose(model.decision_function(X), alone.decision_function(X), rtol=0, atol=1e-7)


def test_each_method_has_another_behind_it(rng, monkeypatch):
    def fail(*args):
        raise Unsolved

    X = rng.normal(size=(64, P))
    y, graph = targets(rng, X @ W, "squared"), js.cut(P, np.c_[1:P, : P - 1])
    expected = js.regress(CHAIN, X, y)
    monkeypatch.setattr(admm, "MAX_BATCHES", 1)
    models = [js.regress(graph, X, y)]
    monkeypatch.setattr(fitter, "exact_fit", fail)
    monkeypatch.setattr(rough_path, "minimize_on_chain", fail)
    for model in [*models, js.regress(CHAIN, X, y)]:
        assert model.converged
        assert_allclose(model.cv.scores, expected.cv.scores, rtol=1e-3)
        assert_allclose(model.w, expected.w, rtol=0, atol=1e-6)


def test_other_counts_of_rows_and_levels_compile_nothing(rng, caplog):
    def fit(rows, levels):
        make = rng.integers(0, levels, rows)
        table = pd.DataFrame({"make": [f"make {n}" for n in make], "age": rng.normal(size=rows)})
        FactorRegressor(lam=0.01, loss="poisson").fit(table, rng.poisson(1 + make % 2))
        FactorClassifier(bins=4, cv=2).fit(table, rng.random(rows) < 0.3 + 0.3 * (make % 2))

    fit(900, 111)
    with jax.log_compiles():
        fit(5000, 101)
        fit(300, 7)
    assert "Compiling" not in caplog.text


def test_a_sparse_x_stays_sparse_in_cross_validation(rng):
    rows, levels = 50_000, rng.integers(0, 2000, 50_000)
    X = sparse.csr_array((np.ones(rows), (np.arange(rows), levels)))
    truth = np.repeat(rng.normal(size=10), 200)
    tracemalloc.start()
    model = js.regress(js.chain(2000), X, truth[levels] + rng.normal(size=rows), folds=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000**2 * 8  # not even one dense matrix of the columns
    assert np.std(model.w - truth) < 0.06


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_folds_that_share_a_factor_choose_as_those_with_their_own(loss, rng, monkeypatch):
    X = sparse.csr_array(np.hstack([np.eye(20)[rng.integers(0, 20, 900)] for _ in range(4)]))
    y = targets(rng, X @ np.tile(np.repeat([0.5, -0.5], 10), 4), loss)
    F = js.concatenate([js.chain(20), js.chain(20), js.pairwise(20) * 0.1, js.chain(20)])
    own = js.regress(F, X, y, loss=loss)
    monkeypatch.setattr(rough_path, "WIDE", 0)
    shared = js.regress(F, X, y, loss=loss)
    is_close = own.cv.scores < 1.01 * own.cv.scores.min()
    assert_allclose(shared.cv.scores[is_close], own.cv.scores[is_close], rtol=1e-3)
    assert shared.lam == own.lam


@pytest.mark.parametrize("loss", LOSSES)
def test_rough_fits_of_far_more_blocks_than_rows_stay_sane(loss, rng, monkeypatch):
    monkeypatch.setattr(cross_validation, "LooseFits", None)
    X = np.hstack([np.eye(4)[rng.integers(0, 4, 16)] for _ in range(30)])
    y, F = targets(rng, 2 * X[:, 0] - 1, loss), js.chain(120, np.arange(1, 120) % 4 > 0)
    cv = js.regress(F, X, y, loss=loss, folds=2).cv
    assert np.abs(cv.coefficients).max() < 50
    assert np.abs(cv.scores).max() < 50
