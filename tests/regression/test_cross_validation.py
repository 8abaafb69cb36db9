"""The choice of lam, against fits by a conic solver and scores in NumPy."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import GroupKFold, KFold

import jaxshape as js
from jaxshape.regression.reading.folds import random_folds
from tests import reference

F = js.chain(4)
W = np.array([1.0, 1, -1, -1])


def problem(rng):
    X = rng.normal(size=(40, 4))
    return X, X @ W + 0.5 * rng.normal(size=40)


def uneven_columns(rng, n):
    X = rng.normal(size=(n, 12)) * np.r_[1e4, 1e4, np.ones(10)]
    return X, X @ np.repeat([0, 1, -1], 4) + 0.1 * rng.normal(size=n)


def conic_scores(X, y, rows, lam, loss):
    """The scores of all rows, from a fit on some."""
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    scores, y = X[rows] @ w + b, y[rows]
    losses = (
        (scores - y) ** 2 / 2 if loss == "squared" else cp.logistic(cp.multiply(1 - 2 * y, scores))
    )
    reference.conic_minimum(cp.sum(losses) / len(y) + lam * cp.norm1(cp.diff(w)), [])
    return X @ w.value + b.value


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.slow
def test_scores_match_an_oracle(loss, rng):
    X, y = problem(rng)
    if loss == "logistic":
        y = 1.0 * (y + 2 * rng.logistic(size=40) > 0)
    model = js.regress(F, X, y, loss=loss)
    held_out = np.asarray(random_folds(5, y, loss == "logistic", None))
    assert (held_out.sum(axis=0) == 1).all()
    assert (held_out.sum(axis=1) == 8).all()
    assert loss == "squared" or np.ptp(held_out @ y) <= 1
    best = int(np.argmin(model.cv.scores))
    assert model.converged
    assert model.lam == model.cv.lams[best]
    for k in {0, 3, best, 32}:
        lam = float(model.cv.lams[k])
        scores = sum(rows * conic_scores(X, y, ~rows, lam, loss) for rows in held_out)
        is_squared = loss == "squared"
        losses = (scores - y) ** 2 / 2 if is_squared else np.logaddexp(0, scores) - y * scores
        assert_allclose(model.cv.scores[k], losses.mean(), rtol=1e-4)
    expected = conic_scores(X, y, slice(None), float(model.lam), loss)
    assert_allclose(model.decision_function(X), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_the_grid_grows_past_columns_of_a_large_scale(x64, rng):
    for _ in range(12):
        with jax.enable_x64(x64):
            model = js.regress(js.chain(12), *uneven_columns(rng, 200))
            X, y = uneven_columns(rng, 2000)
            assert np.mean((np.asarray(model.predict(X)) - y) ** 2) < 0.0125
        lams = np.asarray(model.cv.lams)
        assert model.converged
        assert lams[-1] < float(model.lam) < lams[0]
        assert (np.diff(lams) < 0).all()


def test_the_grid_grows_past_a_large_jump(rng):
    X, y = problem(rng)
    model = js.regress(F, X, y + 1e6 * X[:, 0])
    assert_allclose(model.w, W + np.array([1e6, 0, 0, 0]), rtol=0, atol=0.3)


def test_the_grid_grows_upward_where_a_constant_is_best(rng):
    X = problem(rng)[0]
    models = [js.regress(F, X, X.sum(axis=1) + rng.normal(size=40)) for _ in range(10)]
    at_top = [model for model in models if model.lam == model.cv.lams[0]]
    assert at_top
    for model in at_top:
        assert_allclose(model.cv.scores[0], model.cv.scores[1], rtol=1e-4)
        assert np.ptp(model.w) == 0


@pytest.mark.slow
@pytest.mark.parametrize("l1", [0.3, np.array([0.5, 0, 0.2, 0])])
def test_the_grid_starts_where_the_fit_with_l1_stops_being_constant(l1, rng):
    X, y = problem(rng)
    top = js.regress(F, X, y, l1=l1).cv.lams[0]
    above, below = (np.ptp(js.regress(F, X, y, share * top, l1=l1).w) for share in (1.001, 0.999))
    assert above == 0 < below


def test_a_fit_that_stopped_short_is_not_chosen(rng):
    X, y = problem(rng)
    X += 30 * rng.normal(size=(40, 1))
    with pytest.warns(RuntimeWarning, match="better one may lie beyond"):
        # A bound that never holds leaves the fits to Newton's method, which takes steps.
        model = js.regress(F, X, y + (X @ W - y) / 2, max_steps=5, bounds=(-99, None))
    assert not model.cv.converged[np.argmin(model.cv.scores)]
    assert model.cv.converged[model.cv.lams == model.lam].all()


@pytest.mark.slow
def test_the_grid_grows_under_jit_and_vmap(rng):
    X, y = problem(rng)
    targets = np.stack([y, y + 1e6 * X[:, 0], y * np.nan])
    models = jax.jit(jax.vmap(lambda y: js.regress(F, X, y)))(targets)
    assert models.status.tolist() == [0, 0, js.Status.INVALID_INPUT]
    for w, target in zip(models.w, targets[:2], strict=False):
        assert_allclose(w, js.regress(F, X, target).w, rtol=0, atol=1e-5)


def test_the_whole_grid_is_scored_however_x_is_stored(rng):
    X = rng.normal(size=(96, 40)) * (rng.random((96, 40)) < 0.2)
    y = X @ np.repeat([1, -1], 20) + 4 * rng.normal(size=96)
    dense, thin = (js.regress(js.chain(40), table, y).cv for table in (X, sparse.csr_array(X)))
    assert dense.coefficients.shape == (33, 40)
    assert dense.converged.all()
    assert dense.lams[-1] < 1.01e-4 * dense.lams[0]
    assert_allclose(thin.lams, dense.lams, rtol=1e-9)
    assert_allclose(thin.scores, dense.scores, rtol=1e-9)


@pytest.mark.parametrize("gap", [0.03, 0.001])
@pytest.mark.parametrize("bounds", [None, pytest.param((-1e9, None), marks=pytest.mark.slow)])
def test_a_late_gain_is_found(gap, bounds, rng):
    X = rng.normal(size=(3800, 18))
    X[:, 13] = X[:, 12] + gap * rng.normal(size=3800)
    y = X.sum(axis=1) + (X[:, 13] - X[:, 12]) / gap + rng.normal(size=3800)
    assert js.regress(js.chain(18), X, y, bounds=bounds).cv.scores.min() < 0.55


def test_one_standard_error_follows_the_spread_of_the_folds(rng):
    X = rng.normal(size=(16, 8))
    y, F = X @ np.repeat([1, -1], 4) + rng.normal(size=16), js.chain(8)
    lams, folds = np.geomspace(3, 0.01, 12), list(KFold(4).split(X))
    losses = np.array(
        [
            [
                np.mean((js.regress(F, X[a], y[a], lam).predict(X[b]) - y[b]) ** 2) / 2
                for lam in lams
            ]
            for a, b in folds
        ]
    )
    means, errors = losses.mean(axis=0), losses.std(axis=0, ddof=1) / 2
    model = js.regress(F, X, y, lams=lams, folds=folds, rule="1se")
    assert_allclose(model.cv_errors, errors, rtol=1e-3)
    assert model.lam == lams[means <= (means + errors)[means.argmin()]].max() > lams[means.argmin()]
    assert_allclose(model.w, js.regress(F, X, y, model.lam).w, rtol=0, atol=1e-6)
    bars = js.plot.cross_validation(model).collections[0].get_segments()
    assert_allclose([bar[1, 1] - bar[0, 1] for bar in bars], 2 * errors, rtol=1e-3)

    own = js.regress(F, X, y, rule="1se")
    limit = (own.cv.scores + own.cv_errors)[own.cv.scores.argmin()]
    assert own.lam == own.cv.lams[own.cv.scores <= limit].max()
    with pytest.raises(ValueError, match="two folds or more"):
        js.regress(F, X, y, folds=folds[:1], rule="1se")


def test_groups_stay_whole(rng):
    X, F, groups = rng.normal(size=(16, 8)), js.chain(8), np.tile(list("abcd"), 4)
    y, options = rng.normal(size=16), {"lams": [1, 0.1, 0.01]}
    listed = js.regress(F, X, y, folds=list(GroupKFold(4).split(X, y, groups)), **options)
    for folds in 5, GroupKFold(4):
        model = js.regress(F, X, y, folds=folds, groups=groups, **options)
        assert_allclose(model.cv.scores, listed.cv.scores, rtol=1e-9)
    for message, bad in ("one group only", np.zeros(16)), (r"groups\[0\] is missing", [None] * 16):
        with pytest.raises(ValueError, match=message):
            js.regress(F, X, y, groups=bad)


def test_signal_that_hard_edges_withhold_does_not_prolong_the_grid(rng):
    X, F = rng.normal(size=(16, 8)), js.chain(8, [np.inf] * 3 + [1] + [np.inf] * 3)
    model = js.regress(F, X, X @ [3, 2, 3, 4, -3, -2, -3, -4])
    assert model.cv.lams[-1] > 1e-9 * model.cv.lams[0]
