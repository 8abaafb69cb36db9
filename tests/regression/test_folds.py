"""Random folds: their shuffle, and tables whose rows are totals."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import jaxshape as js
from jaxshape.estimators import FactorClassifier, FactorRegressor, ShapeClassifier
from jaxshape.regression.reading import folds
from jaxshape.regression.reading.totals import cells_of_totals

CELLS = np.tile(np.arange(36), 2)
Y = np.repeat([1, 0], 36)
CHANCES = 0.27 + 0.04 * (np.arange(36) // 6 + np.arange(36) % 6)
COUNTS = np.r_[500 * CHANCES, 500 * (1 - CHANCES)].round()
ONE_HOT = np.eye(36)[CELLS]


def test_one_program_shuffles_any_number_of_rows_as_jax_does():
    key = jax.random.key(3)
    folds.random_folds(5, np.zeros(10), False, key)
    programs = folds._bits_at._cache_size(), folds._bits._cache_size()
    found = {n: folds.random_folds(5, np.zeros(n), False, key) for n in (40, 700, 5000)}
    assert programs == (folds._bits_at._cache_size(), folds._bits._cache_size())
    expected = np.argsort(np.asarray(jax.random.permutation(key, 5000))) % 5
    assert_array_equal(found[5000].argmax(axis=0), expected)
    traced = jax.jit(lambda key: folds.random_folds(5, np.zeros(40), False, key))(key)
    assert_array_equal(traced, found[40])


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_totals_are_told_from_ordinary_rows(store):
    def cells(X=ONE_HOT, y=Y, weights=COUNTS, offset=None):
        return cells_of_totals(store(X), X.shape[1:], y, weights, offset)

    for X in ONE_HOT, np.c_[np.full(72, 1e18), CELLS]:
        found = cells(X)
        assert_array_equal(found[:, None] == found, CELLS[:, None] == CELLS)
    assert cells(weights=np.ones(72)) is None
    assert cells(weights=1.0 + Y) is None
    assert cells(y=Y + 0.5) is None
    assert cells(offset=np.arange(72.0)) is None
    assert cells(np.eye(36)[CELLS // 2]) is None


@pytest.mark.slow
def test_regress_divides_the_counts_among_the_folds():
    model = js.regress(js.pairwise(36), ONE_HOT, Y, loss="logistic", sample_weight=COUNTS)
    assert_allclose(model.predict_proba(np.eye(36)), CHANCES, rtol=0, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("is_crossed", "scale"), [(False, 1), (True, 1), (True, 0.37)])
def test_a_classifier_finds_the_chances_of_cells(is_crossed, scale):
    columns = {"a": CELLS // 6, "b": CELLS % 6} if is_crossed else {"cell": CELLS}
    X = pd.DataFrame(columns).astype(str)
    model = FactorClassifier().fit(X, Y, sample_weight=scale * COUNTS)
    assert_allclose(model.predict_proba(X[:36])[:, 1], CHANCES, rtol=0, atol=0.05)


@pytest.mark.slow
def test_totals_of_three_classes_and_of_binned_numbers():
    cells = np.tile(np.arange(36), 3)
    y = np.repeat(["a", "b", "c"], 36)
    chances = np.c_[CHANCES, 0.8 - CHANCES, np.full(36, 0.2)]
    counts = (500 * chances.T).round().ravel()
    for model, X in (
        (ShapeClassifier("pairwise"), np.eye(36)[cells]),
        (FactorClassifier(), cells[:, None].astype(str)),
        (FactorClassifier(), cells[:, None] // 6 + cells[:, None] % 6 + cells[:, None] / 100),
    ):
        model.fit(X, y, sample_weight=counts)
        assert_allclose(model.predict_proba(X[:36]), chances, rtol=0, atol=0.05)


@pytest.mark.slow
def test_levels_that_no_fold_can_judge_get_a_warning():
    X = pd.DataFrame({"cell": CELLS})
    with pytest.warns(ConvergenceWarning, match="'cell'.*one cell of totals.*whole counts"):
        FactorClassifier().fit(X.astype(str), Y, sample_weight=0.37 * COUNTS)
    with pytest.warns(ConvergenceWarning, match="'cell'.*one row.*Pass lam"):
        FactorRegressor().fit(X[:36].astype(str), CHANCES)
    with pytest.warns(ConvergenceWarning, match="'cell'.*one row"):
        FactorRegressor().fit(X[:30], CHANCES[:30], sample_weight=COUNTS[:30])
