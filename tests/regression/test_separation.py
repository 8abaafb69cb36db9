"""Logistic models without a minimum, against a linear program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, nnls
from sklearn.datasets import load_iris

import jaxshape as js
from jaxshape.kernels.polytopes.nonnegative_least_squares import nonnegative_least_squares
from jaxshape.proximal.penalty import Penalty
from jaxshape.regression.losses.logistic import Logistic
from jaxshape.regression.route import Route
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.matrices import DenseMatrix
from jaxshape.regression.solving.problem import RegressionProblem
from jaxshape.regression.solving.separation import find_separation

F = js.chain(4)
ROWS = np.r_[:20, 100:120]
X, Y = load_iris().data[ROWS], (ROWS >= 100).astype(int)


def classify(X, y, lam=0.01, F=F, **options):
    return js.regress(F, X, y, lam, loss="logistic", **options)


def is_separated(X, y, arcs, l1):
    """Whether a d that rises along each arc and is zero under l1 has margins ≥ 0, not all 0."""
    A, unit = (2 * y - 1)[:, None] * np.c_[X, np.ones(len(y))], np.eye(X.shape[1] + 1)
    rows = np.r_[A, -A, unit[arcs[0]] - unit[arcs[1]]]
    bounds = [(0, 0) if threshold else (None, None) for threshold in [*l1, 0]]
    return linprog(-A.sum(axis=0), rows, np.arange(len(rows)) < len(y), bounds=bounds).fun < -0.5


@pytest.mark.parametrize("lam", [0.01, None, 0, np.inf])
def test_separated_irises_diverge_at_once(lam):
    with pytest.warns(RuntimeWarning, match="separation"):
        model = classify(X, Y, lam)
    assert (model.status, model.steps) == (js.Status.DIVERGED, 0)
    assert_array_equal(model.predict(X), Y)


@pytest.mark.parametrize(
    "options", [{"l1": 0.01}, pytest.param({"intercept": False}, marks=pytest.mark.slow)]
)
def test_a_minimum_exists_with_l1_or_without_the_intercept(options):
    assert classify(X, Y, **options).converged


def test_quasi_separation_counts_and_a_slight_overlap_does_not(rng):
    table = rng.normal(size=(40, 4))
    totals = np.r_[-np.arange(20), np.arange(20)] / 10
    table += (totals - table.sum(axis=1))[:, None] / 4
    with pytest.warns(RuntimeWarning, match="separation"):
        assert classify(table, Y).status == js.Status.DIVERGED
    table[0] += 1e-4
    assert classify(table, Y).converged


def test_rows_with_a_constant_sum_raise_no_alarm(rng):
    assert classify(X / X.sum(axis=1, keepdims=True), Y).converged


@pytest.mark.slow
def test_separation_and_bad_labels_show_in_the_status_under_vmap(rng):
    labels = np.stack([Y, rng.permutation(Y) + 1, np.arange(40) % 3])
    models = jax.jit(jax.vmap(lambda y: classify(X, y)))(labels)
    assert models.status.tolist() == [js.Status.DIVERGED, 0, js.Status.INVALID_INPUT]
    assert_allclose(models.w[1], classify(X, labels[1]).w, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_separated_fold_is_left_out():
    table, y = np.r_[X[:-1], 1.2 * X[-1:]], np.r_[Y[:-1], 0]
    with pytest.warns(RuntimeWarning, match="left out 1 of 5 folds.*separation"):
        model = classify(table, y, None)
    assert model.converged
    assert np.isfinite(model.cv.scores).all()


def test_l1_does_not_hold_the_intercept_of_a_fold_with_one_class():
    rows = np.arange(40)
    usual, one_class = (rows[::2], rows[1::2]), (rows[:20], rows[20:])
    options = {"l1": 0.01, "lams": [0.1, 0.01]}
    with pytest.warns(RuntimeWarning, match="left out 1 of 2 folds"):
        model = classify(X, Y, None, folds=[usual, one_class], **options)
    expected = classify(X, Y, None, folds=[usual], **options)
    assert_allclose(model.cv.scores, expected.cv.scores, rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_directed_and_disconnected_graphs_match_a_linear_program(dtype, rng):
    n, p, verdicts = 30, 8, []
    arcs = np.argwhere(1 - np.eye(p))
    for draw in range(90):
        matrix = (rng.random((p, p)) < 0.15) * (1 - np.eye(p))
        matrix = matrix if draw % 2 else np.triu(matrix) + np.triu(matrix).T
        G = js.cut(p, arcs, matrix[tuple(arcs.T)], directed=True).astype(dtype)
        table = rng.normal(size=(n, p)) if draw % 3 else 1.0 * (rng.random((n, p)) < 0.2)
        scores = table @ (rng.normal(size=p) + 1) + rng.normal(size=n)
        y = 1.0 * (scores > np.median(scores))
        lam, l1 = draw % 5 > 0, rng.random(p) < 0.1
        arrays = table - table.mean(axis=0), y, np.full(n, 1 / n), lam, l1
        centred, labels, weights, lam, l1 = (jnp.asarray(a, dtype) for a in arrays)
        verdicts.append(is_separated(table, y, np.nonzero(matrix * float(lam)), l1))
        data = DataTerm(DenseMatrix(centred.T), labels[None], weights, Logistic(), True)
        problem = RegressionProblem(data, Penalty(G, lam, l1), 0, 0, None)
        assert find_separation(problem).is_found == verdicts[-1]
    assert 20 < sum(verdicts) < 70


def test_nonnegative_least_squares_matches_scipy(rng):
    solve = jax.jit(nonnegative_least_squares)
    for shift in np.linspace(0, 1, 20):
        rows, start = rng.normal(size=(30, 12)) + shift, rng.normal(size=12)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        u, shortest = solve(rows, start)
        assert u.min() >= 0
        for found in shortest, start + u @ rows:
            assert_allclose(found, start + nnls(rows.T, -start)[0] @ rows, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_path_tests_for_separation_once_with_the_penalty_and_once_without(rng, monkeypatch):
    # Each pair of rows has equal sums, so only lam = 0 leaves the separating direction free.
    X, y = np.repeat(rng.normal(size=(8, 4)), 2, axis=0), np.arange(16) % 2
    X[1::2] += [20, -20, 0, 0]
    tested, find = [], Route.separation
    monkeypatch.setattr(Route, "separation", lambda *given: tested.append(1) or find(*given))
    with pytest.warns(RuntimeWarning, match="1 of 4 values of lam. No minimum"):
        found = js.regress_path(js.chain(4), X, y, [0, 1, 0.5, 0.1], loss="logistic")
    assert found.converged.tolist() == [True, True, True, False]
    assert np.isnan(found.coefficients).any(axis=1).tolist() == [False, False, False, True]
    assert len(tested) == 2
