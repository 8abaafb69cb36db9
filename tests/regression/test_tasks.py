"""Several tasks against a conic solver, and their derivatives against differences."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import KFold

import jaxshape as js

pytestmark = pytest.mark.xdist_group("newton")
N, P, K, SLOW = 15, 4, 3, pytest.mark.slow
NODES, PAIRWISE = np.arange(P * K).reshape(P, K), js.pairwise(P * K)
FAMILIES = {
    "pairwise": (PAIRWISE, *np.triu_indices(P * K, 1)),
    "grid": (
        js.grid((P, K)),
        np.append(NODES[:-1], NODES[:, :-1]),
        np.append(NODES[1:], NODES[:, 1:]),
    ),
}


def problem(rng, n=N):
    X = rng.normal(size=(n, P)) + 2
    return X, X @ rng.integers(-1, 2, (P, K)) + [5, -3, 0] + 0.5 * rng.normal(size=(n, K))


def conic(name, X, Y, lam, sample_weight=None, l1=0.0, bounds=None, intercept=True):
    _, tails, heads = FAMILIES[name]
    W, b = cp.Variable((P, K)), cp.Variable((1, K))
    w, weights = cp.vec(W, order="C"), np.ones(len(X)) if sample_weight is None else sample_weight
    squares = cp.square(Y - X @ W - np.ones((len(X), 1)) @ b)
    objective = cp.sum(weights @ squares) / (2 * weights.sum())
    objective += lam * cp.norm1(w[tails] - w[heads]) + cp.sum(cp.multiply(l1, cp.abs(W)))
    rules = ([] if intercept else [b == 0]) + ([w >= bounds[0], w <= bounds[1]] if bounds else [])
    cp.Problem(cp.Minimize(objective), rules).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    return W.value, b.value[0]


@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("pairwise", "plain"),
        ("pairwise", "weights"),
        pytest.param("grid", "plain", marks=SLOW),
        pytest.param("grid", "few rows", marks=SLOW),
        pytest.param("pairwise", "sparse", marks=SLOW),
        pytest.param("pairwise", "scales, l1, bounds and no intercept", marks=SLOW),
    ],
)
def test_the_fit_matches_a_conic_solver(rng, name, case):
    (X, Y), options = problem(rng, 3 if case == "few rows" else N), {}
    if case == "weights":
        options = {"sample_weight": np.arange(N) % 4.0}
    if case == "sparse":
        X *= rng.random(X.shape) < 0.6
    if case.startswith("scales"):
        X *= [1, 300, 0.5, 1]
        options = {"l1": rng.random((P, K)), "bounds": (-0.2, 0.6), "intercept": False}
    given = sparse.csr_array(X) if case == "sparse" else X
    model = js.regress(FAMILIES[name][0], given, Y, 0.03, **options)
    W, b = conic(name, X, Y, 0.03, **options)
    assert model.converged
    assert_allclose(model.w, W, rtol=0, atol=1e-6, strict=True)
    assert_allclose(model.intercept, b, rtol=0, atol=1e-5, strict=True)
    assert_allclose(model.predict(given), X @ W + b, rtol=0, atol=1e-5, strict=True)


def test_tables_pickles_and_one_column(rng):
    X, Y = problem(rng)
    table, targets = pd.DataFrame(X, columns=list("abcd")), pd.DataFrame(Y)
    model = pickle.loads(pickle.dumps(js.regress(PAIRWISE, table, targets, 0.03)))
    expected = js.regress(PAIRWISE, X.tolist(), Y.tolist(), 0.03).predict(X)
    assert_allclose(model.predict(table), expected, rtol=0, atol=1e-10)
    assert_allclose(jax.jit(lambda model: model.predict(X))(model), expected, rtol=0, atol=1e-10)
    one, column = (js.regress(js.chain(P), X, y, 0.03) for y in (Y[:, 0], Y[:, :1]))
    assert_array_equal(column.w, one.w, strict=True)
    assert column.predict(X).shape == (N,)


def test_cross_validation_scores_the_sum_of_the_tasks(rng):
    (X, Y), lams, weights = problem(rng), [0.1, 0.01, 0.001], 1.0 + np.arange(N) % 3
    model = js.regress(PAIRWISE, X, Y, lams=lams, folds=KFold(3), sample_weight=weights)
    scores = np.zeros(3)
    for index, lam in enumerate(lams):
        for train, test in KFold(3).split(X):
            W, b = conic("pairwise", X[train], Y[train], lam, weights[train])
            scores[index] += weights[test] @ ((Y[test] - X[test] @ W - b) ** 2).sum(axis=1)
    assert_allclose(model.cv.scores, scores / (2 * weights.sum()), rtol=1e-4)
    assert model.lam == lams[scores.argmin()]
    assert model.cv.coefficients.shape == (3, P, K)


@SLOW
def test_the_default_grid_the_path_and_their_plots(rng):
    X, Y = problem(rng)
    path, model = js.regress_path(PAIRWISE, X, Y), js.regress(PAIRWISE, X, Y)
    assert path.converged.all()
    assert model.converged
    assert np.ptp(path.coefficients[0]) < 1e-6 < np.ptp(path.coefficients[1])
    W, b = conic("pairwise", X, Y, float(path.lams[9]))
    assert_allclose(path.coefficients[9], W, rtol=0, atol=1e-6)
    assert_allclose(path.intercepts[9], b, rtol=0, atol=1e-5)
    assert_allclose(model.w, conic("pairwise", X, Y, float(model.lam))[0], rtol=0, atol=1e-6)
    lines = js.plot.path(path).lines
    assert len(lines) == P * K
    assert len({line.get_color() for line in lines}) == K
    js.plot.cross_validation(model)
    plt.close("all")


@SLOW
def test_jit_vmap_and_grad(rng):
    X, Y = problem(rng)

    def error(X, Y, lam):
        return jnp.sum(jnp.sin(js.regress(PAIRWISE, X, Y, lam).predict(X[:5] + 1)))

    lams, moves = np.array([0.01, 0.05]), (rng.normal(size=X.shape), rng.normal(size=Y.shape), 0.1)
    batched = jax.vmap(jax.value_and_grad(error, (0, 1, 2)), (None, None, 0))
    values, slopes = jax.jit(batched)(X, Y, lams)
    for index, lam in enumerate(lams):
        up, down = (
            error(*(a + step * move for a, move in zip((X, Y, lam), moves, strict=True)))
            for step in (1e-5, -1e-5)
        )
        slope = sum(np.sum(a[index] * move) for a, move in zip(slopes, moves, strict=True))
        assert_allclose(values[index], error(X, Y, lam), rtol=0, atol=1e-6)
        assert_allclose(slope, (up - down) / 2e-5, rtol=1e-4)


@SLOW
def test_memory_is_linear_in_x_and_y():
    n, p, k = 1000, 2000, 100
    X, Y = jax.ShapeDtypeStruct((n, p), float), jax.ShapeDtypeStruct((n, k), float)
    X = jax.eval_shape(lambda X: BCOO.fromdense(X, nse=n * p), X)
    fit = jax.jit(lambda X, Y: js.regress(js.chain(p * k), X, Y, 0.1).w)
    used = fit.lower(X, Y).compile().memory_analysis().temp_size_in_bytes
    assert used < 8 * n * p * k / 3  # A third of what a copy of X for each task would take.


def test_what_does_not_suit_several_tasks_is_refused(rng):
    X, Y = problem(rng)
    for F in js.chain(P), js.grid((K, P)):
        with pytest.raises(ValueError, match=r"F must be of shape \(4, 3\) or \(12,\)"):
            js.regress(F, X, Y, 0.1)
    with pytest.raises(ValueError, match=r"X must have shape \(14, features\)"):
        js.regress(PAIRWISE, X, Y[1:], 0.1)
    for loss in "logistic", "poisson":
        with pytest.raises(ValueError, match="Only the squared loss"):
            js.regress(PAIRWISE, X, Y > 0, 0.1, loss=loss)
    Y[2, 1] = np.nan
    with pytest.raises(ValueError, match=r"y\[2, 1\]"):
        js.regress(PAIRWISE, X, Y, 0.1)
