"""Tables as people hold them: dates, proportions, labelled arrays and sparse layouts."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import StratifiedKFold

import jaxshape as js
from jaxshape.regression import plan
from tests import reference

pytestmark = pytest.mark.xdist_group("newton")
N, P = 60, 12
F, NAMES = js.chain(P), list("abcdefghijkl")
NORMAL, NOISE = np.split(np.random.default_rng(0).normal(size=(N, P + 1)), [P], axis=1)
Y = NORMAL[:, 1:-1] @ np.repeat([1.0, -1.0], 5) + 0.3 * NOISE[:, 0]
YEAR = 3.15e16  # in nanoseconds


def with_dates(rng, columns, span):
    X = NORMAL.copy()
    X[:, columns] = 1.7e18 + span * rng.random((N, len(columns)))
    return X


def explained(model, X):
    return 1 - np.var(Y - np.asarray(model.predict(X))) / np.var(Y)


@pytest.mark.parametrize(
    ("columns", "span", "hold"),
    [
        ([11], YEAR, np.asarray),
        ([11], 50 * YEAR, np.asarray),
        ([0, 11], YEAR, np.asarray),
        ([11], 1e12, sparse.csr_array),
    ],
)
def test_dates_in_nanoseconds_leave_the_other_columns_their_say(columns, span, hold, rng):
    X = with_dates(rng, columns, span)
    model = js.regress(F, hold(X), Y, 0.01)
    centred, scaled, b = X - X.mean(axis=0), cp.Variable(P), cp.Variable()
    w = cp.multiply(scaled, 1 / centred.std(axis=0))
    fit = cp.sum_squares(centred / centred.std(axis=0) @ scaled + b - Y) / (2 * N)
    reference.conic_minimum(fit + 0.01 * cp.norm1(cp.diff(w)), [])
    assert model.converged
    assert explained(model, hold(X)) > 0.8
    assert_allclose(model.w * centred.std(axis=0), scaled.value, rtol=0, atol=1e-5)


def test_dates_do_not_mislead_the_grid_of_lam(rng):
    path = js.regress_path(F, with_dates(rng, [11], YEAR), Y)
    assert np.ptp(path.coefficients[0]) < 1e-6 < 1e-2 < np.ptp(path.coefficients[1])
    X = with_dates(rng, [0, 11], 50 * YEAR)
    assert explained(js.regress(F, X, Y), X) > 0.8


@pytest.mark.slow
def test_dates_under_jit_in_float32(rng, default_precision):
    X = with_dates(rng, [11], YEAR)
    model = jax.jit(lambda X: js.regress(F, X, Y, 0.01))(X)
    assert model.converged
    assert_allclose(model.w, js.regress(F, X, Y, 0.01).w, rtol=0, atol=1e-4)


def test_a_polars_column_of_dates_is_refused_by_name():
    days = pl.Series("day", np.arange(N).astype("M8[D]"))
    with pytest.raises(TypeError, match="Drop the column 'day'"):
        js.regress(F, pl.DataFrame(NORMAL[:, 1:]).with_columns(days), Y, 0.1)


HOLDERS = {
    "xarray": lambda X: xr.DataArray(X, dims=("row", "feature")),
    "polars": lambda X: pl.DataFrame(X, NAMES),
    "telling names": lambda X: pd.DataFrame(X, columns=["nse", "tocoo", "toarray", *NAMES[3:]]),
    "batched BCOO": lambda X: BCOO.fromdense(X, n_batch=1),
    "BCOO of dense rows": lambda X: BCOO.fromdense(X, n_dense=1),
    "BCSR": BCSR.fromdense,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_other_holders_give_the_fit_of_a_clean_array(holder):
    X = np.where(NORMAL > -1, NORMAL, 0)
    table = HOLDERS[holder](X)
    y = xr.DataArray(Y, dims="row") if holder == "xarray" else Y
    expected = js.regress(F, X, Y, 0.1).predict(X)
    assert_allclose(js.regress(F, table, y, 0.1).predict(table), expected, rtol=0, atol=1e-6)


def test_a_sparse_matrix_may_have_rows_of_fs_shape():
    X, G = np.where(NORMAL > -1, NORMAL, 0).reshape(N, 3, 4), js.grid((3, 4))
    model = js.Regression(NORMAL[0].reshape(G.shape), 1.0, 0.1, 0, 0, None, None)
    assert_allclose(model.predict(BCOO.fromdense(X, nse=X.size)), model.predict(X), rtol=1e-12)


@pytest.mark.parametrize("groups", [1, 2])
def test_rounded_proportions_give_a_fit_or_name_their_sums(groups, rng, recwarn, monkeypatch):
    warnings.simplefilter("always")
    G, stalls = js.chain(P, np.where(np.arange(1, P) % (P // groups), 1.0, 0.0)), 0
    for decimals in 4, 6, 6, 7:
        X = np.hstack([rng.dirichlet(np.ones(P // groups), N) for _ in range(groups)])
        X, y = X.round(decimals), X @ np.repeat([10, -10, 5], 4) + 0.3 * rng.normal(size=N)
        model = js.regress(G, X, y, 1e-3, max_steps=300)
        assert model.converged
        with monkeypatch.context() as patch:
            patch.setattr(plan, "MAX_RANGE_RATIO", 0)  # This leaves the fit to Newton's method.
            model = js.regress(G, X, y, 1e-3, max_steps=300)
        stalls += not model.converged
        assert np.std(y - np.asarray(model.predict(X))) < 0.35
    assert len(recwarn) == stalls > 0
    assert all("constant row sums" in str(warning.message) for warning in recwarn)


def test_an_ordinary_fit_that_stops_short_blames_no_sums():
    with pytest.warns(RuntimeWarning, match="Raise max_steps"):
        js.regress(F, NORMAL, Y, 0.01, max_steps=2)


def test_a_splitter_sees_the_targets_as_they_were_given(rng):
    counts, splitter, seen = rng.integers(0, 3, N), StratifiedKFold(2), []
    model, expected = (
        js.regress(F, NORMAL, counts, lams=[0.1], folds=folds)
        for folds in (splitter, splitter.split(NORMAL, counts))
    )
    assert_array_equal(model.cv.scores, expected.cv.scores)

    class Watching:
        def split(self, X, y):
            seen.append(y)
            return splitter.split(X, y)

    words = np.where(counts > 0, "some", "none")
    js.regress(F, NORMAL, words, lams=[0.1], folds=Watching(), loss="logistic")
    assert seen[0] is words


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_fit_makes_no_nan_on_the_way(loss):
    y = Y if loss == "squared" else Y + 5 * NOISE[:, 0] > 0
    with jax.debug_nans():
        assert js.regress(F, NORMAL, y, loss=loss).converged
        assert js.regress_path(F, NORMAL, y, loss=loss).converged.all()
