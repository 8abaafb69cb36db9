"""Many more rows than columns, against the optimality conditions and the solver for wide data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

import jaxshape as js
from jaxshape.kernels.sequences.sparse_products import sparse_gram
from jaxshape.kernels.xla.platforms import in_parallel
from jaxshape.regression import plan
from jaxshape.regression.solving import tall

pytestmark = [pytest.mark.xdist_group("newton"), pytest.mark.usefixtures("without_direct_methods")]
N, P, SLOW = 4096, 12, pytest.mark.slow
F, W = js.chain(P), np.repeat([0.5, -0.3, 0.0], 4)
MEANS = {"squared": lambda scores: scores, "logistic": expit, "poisson": np.exp}


def targets(rng, scores, loss):
    if loss == "squared":
        return scores + rng.normal(size=len(scores))
    return rng.poisson(np.exp(scores)) if loss == "poisson" else rng.random(N) < expit(scores)


def assert_optimal(model, X, y, loss, weights, edges=1, rtol=1e-6):
    """The residuals' flow along the chain stays within lam, and fills each jump."""
    residuals = weights / weights.sum() * (y - MEANS[loss](np.asarray(model.decision_function(X))))
    flow, jumps = np.cumsum(residuals @ (X - X.mean(axis=0))) / model.lam, np.sign(np.diff(model.w))
    assert model.converged
    assert abs(residuals.sum()) < 1e-9
    assert (np.abs(flow) < np.append(edges * np.ones(jumps.size), 0) + rtol).all()
    assert_allclose(flow[:-1][jumps != 0], -(edges * jumps)[jumps != 0], rtol=0, atol=rtol)


@pytest.fixture(autouse=True)
def these_tables_are_tall(monkeypatch):
    monkeypatch.setattr(plan, "LEAST_TALL_COST", N * P)


@pytest.fixture
def passes(monkeypatch):
    """The outer steps, each of which passes over the rows."""
    taken, after = [], tall._after
    monkeypatch.setattr(tall, "_after", lambda *given: taken.append(1) or after(*given))
    return taken


@pytest.mark.parametrize("loss", ["squared", "poisson", pytest.param("logistic", marks=SLOW)])
def test_a_fit_is_optimal_after_few_passes(loss, rng, passes):
    X, weights = rng.normal(size=(N, P)), rng.integers(0, 3, N)
    y = targets(rng, X @ W + 1, loss)
    for lam in 0.1, 1e-3:
        passes.clear()
        model = js.regress(F, X, y, lam, loss=loss, sample_weight=weights)
        assert_optimal(model, X, y, loss, weights)
        assert 0 < len(passes) <= (1 if loss == "squared" else 12)


def test_ill_conditioned_columns_are_as_accurate_as_without_the_gram_matrix(rng):
    U, V = (np.linalg.qr(rng.normal(size=(rows, P)))[0] for rows in (N, P))
    X = N**0.5 * U * np.logspace(0, -6, P) @ V.T  # Its Gram matrix has a condition of 1e12.
    y = X @ W + 1e-6 * rng.normal(size=N)
    model = js.regress(F, X, y, 0.0)
    assert model.converged
    assert_allclose(model.w, np.linalg.lstsq(X - X.mean(axis=0), y)[0], rtol=0, atol=1e-6)


def dummies(rng, rows, levels):
    edges = np.ones(sum(levels) - 1)
    edges[np.cumsum(levels)[:-1] - 1] = 0
    return np.hstack([np.eye(n)[rng.integers(0, n, rows)] for n in levels]), edges


@SLOW
def test_factors_dense_or_sparse_are_cross_validated_alike(rng):
    X, edges = dummies(rng, 8192, (20, 4, 16))
    y, G = rng.poisson(np.exp(X @ np.repeat([0, 0.5, 0, -0.5], 10))), js.chain(40, edges)
    models = [js.regress(G, table, y, loss="poisson") for table in (X, sparse.csr_array(X))]
    assert_allclose(models[0].cv.scores, models[1].cv.scores, rtol=1e-9)
    assert_optimal(models[0], X, y, "poisson", np.ones(len(y)), edges, rtol=1e-5)


@SLOW
def test_separation_along_one_component_is_found_in_a_tall_table(rng):
    X, edges = rng.normal(size=(N, P)), np.arange(1, P) % 4 > 0
    G, y = js.chain(P, 1.0 * edges), X[:, 4:8].sum(axis=1) > 0.3
    for table in X, sparse.csr_array(X):
        with pytest.warns(RuntimeWarning, match="separation"):
            model = js.regress(G, table, y, 0.1, loss="logistic")
        assert (model.predict(X) == y).all()
        assert js.regress(G, table, y ^ (rng.random(N) < 0.01), 0.1, loss="logistic").converged


def test_cross_validation_on_reduced_rows_scores_as_on_the_true_ones(rng, monkeypatch):
    X = rng.normal(size=(N, P))
    y, lams = targets(rng, X @ W, "squared"), [0.1, 0.01, 0.001]
    model = js.regress(F, X, y, lams=lams)
    assert_optimal(model, X, y, "squared", np.ones(N))
    monkeypatch.setattr(plan, "LEAST_TALL_COST", np.inf)
    assert_allclose(model.cv.scores, js.regress(F, X, y, lams=lams).cv.scores, rtol=1e-8)


@SLOW
def test_a_tall_fit_is_traced_batched_and_differentiated(rng):
    X = rng.normal(size=(N, P))
    y = targets(rng, X @ W, "poisson")

    def first(lam):
        return js.regress(js.pairwise(P), X, y, lam, loss="poisson", l1=1e-3, tol=1e-12).w[0]

    lams = np.array([0.01 - 1e-6, 0.01, 0.01 + 1e-6, -1])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(first)))(lams)
    assert_allclose(values[1], first(0.01), rtol=1e-9)
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-5)
    assert np.isnan(values[3])


@SLOW
def test_gradient_steps_put_many_blocks_in_order_before_newtons_method(rng):
    X = rng.normal(size=(150, 256))
    y, G = X @ rng.integers(-2, 3, 256) + rng.normal(size=150), js.pairwise(256)
    model = js.regress(G, X, y, 1e-3)
    gradient = X.T @ (np.asarray(model.predict(X)) - y) / 150
    assert model.converged
    assert model.steps < 40
    assert_allclose(js.prox(G, model.w - gradient, 1e-3), model.w, rtol=0, atol=1e-7)


@pytest.mark.parametrize("is_parallel", [False, True])
def test_the_sparse_gram_matrix_takes_any_order_and_repeated_places(is_parallel, rng):
    rows, columns = (rng.integers(0, side, 80, np.int32) for side in (9, 5))
    entries = rng.normal(size=80) * (rng.random(80) < 0.8)
    X = sparse.coo_array((entries, (rows, columns)), (9, 5)).toarray()
    with in_parallel(is_parallel):
        gram = sparse_gram(rows, columns, entries, shape=(9, 5))
    assert_allclose(gram, X.T @ X, rtol=0, atol=1e-13)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_dummies_without_a_penalty_need_few_steps(loss, rng):
    for _ in range(5):
        X = sparse.csr_array(dummies(rng, 6000, (4, 3, 2, 4, 4))[0])
        y = rng.poisson(np.exp(X @ rng.normal(size=17) / 3 - 1))
        model = js.regress(js.chain(17), X, y, 0.0, loss=loss)
        assert model.converged
        assert model.steps < 100
        assert np.abs(X.T @ (y - np.asarray(model.predict(X)))).max() < 1e-9
