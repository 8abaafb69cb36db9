"""The input of `regress`: offsets, labels and tables."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxshape as js

F = js.chain(4)
X, NOISE = np.split(np.random.default_rng(0).normal(size=(40, 5)), [4], axis=1)
W = np.array([1.0, 1, 2, 2])
Y = X @ W
IS_YES = Y + 3 * NOISE[:, 0] > 0
WORDS = np.where(IS_YES, "yes", "no")


def classify(y):
    return js.regress(F, X, y, 0.02, loss="logistic")


@pytest.mark.usefixtures("default_precision")
def test_offsets_are_removed_before_rounding():
    expected = js.regress(F, X, Y, 1e-3)
    assert_allclose(expected.w, W, rtol=0, atol=1e-2)
    shifted = js.regress(F, X, Y + 1e9, 1e-3)
    assert_allclose(shifted.w, expected.w, rtol=1e-5)
    assert_allclose(shifted.intercept, 1e9, rtol=1e-7)
    moved = js.regress(F, X + 1e9, Y, 1e-3)
    assert moved.w.dtype == moved.intercept.dtype == np.float32
    assert_allclose(moved.w, expected.w, rtol=1e-5)
    for scores in moved.predict(X + 1e9), jax.jit(lambda model: model.predict(X + 1e9))(moved):
        assert_allclose(scores, expected.predict(X), rtol=0, atol=1e-4)


@pytest.mark.usefixtures("default_precision")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_constant_column_takes_its_neighbours_value(dtype):
    table = np.column_stack([X[:, :3], np.full(40, 1e6 + 0.1)]).astype(dtype)
    y = X[:, :3] @ W[:3] + 5
    model = js.regress(F, table, y, 1e-4)
    assert_allclose(model.w, W, rtol=1e-3)
    assert_allclose(model.intercept, 5 - float(model.w[3]) * (1e6 + 0.1), rtol=2e-7)
    assert_allclose(model.predict(table), y, rtol=0, atol=2e-3)


def test_an_edited_model_predicts_from_its_own_fields():
    model = js.regress(F, X + 3, Y, 0.1)
    edited = dataclasses.replace(model, w=W, intercept=7.0)
    assert_allclose(edited.predict(X), Y + 7, rtol=1e-13)
    slope = jax.grad(lambda w: dataclasses.replace(model, w=w).predict(X).sum())(model.w)
    assert_allclose(slope, X.sum(axis=0), rtol=1e-12)


def test_a_model_pickled_without_the_centre_predicts():
    model = js.regress(F, X + 3, Y, 0.1)
    old = pickle.loads(pickle.dumps(model))
    del old.__dict__["_centre"]
    assert_allclose(jax.jit(js.Regression.predict)(old, X), model.predict(X), rtol=1e-12)


@pytest.mark.parametrize(
    "y",
    [
        WORDS,
        WORDS.tolist(),
        pd.Series(WORDS, dtype="string"),
        pd.Series(WORDS, dtype="category"),
        pd.DataFrame({"answer": WORDS}),
        pd.Categorical(np.where(IS_YES, "high", "low"), ["low", "high"], ordered=True),
        IS_YES,
        pd.Series(IS_YES, dtype="boolean"),
        IS_YES + 1,
        IS_YES + 0.1,
        IS_YES + 2**60,
    ],
)
def test_any_two_labels_come_back(y):
    expected, model = classify(IS_YES.astype(int)), classify(y)
    given = np.ravel(y)
    pair = np.array([given[IS_YES.argmin()], given[IS_YES.argmax()]])
    for copy in model, jax.jit(lambda m: m)(model), pickle.loads(pickle.dumps(model)):
        assert_array_equal(copy.w, expected.w)
        assert copy.classes.tolist() == pair.tolist()
        assert copy.predict(X).tolist() == pair[np.asarray(expected.predict(X))].tolist()


def test_words_cannot_be_predicted_under_jit_but_their_probabilities_can():
    model = classify(WORDS)
    chances = jax.jit(js.Regression.predict_proba)(model, X)
    assert_array_equal(chances > 0.5, model.predict(X) == "yes")
    with pytest.raises(TypeError, match="decision_function"):
        jax.jit(js.Regression.predict)(model, X)


@pytest.mark.parametrize(
    "y",
    [
        [*WORDS[:-1], None],
        [*WORDS[:-1], np.nan],
        pd.Series([*WORDS[:-1], None], dtype="string"),
        pd.Categorical([*WORDS[:-1], None]),
        np.append(IS_YES[:-1], np.nan),
        np.ma.masked_array(IS_YES, np.arange(40) == 39),
    ],
)
def test_a_missing_label_is_named(y):
    with pytest.raises(ValueError, match=r"y\[39\] is missing"):
        classify(y)


def test_a_third_class_is_named():
    with pytest.raises(ValueError, match=r"3 classes.*'maybe'"):
        classify(["maybe", *WORDS[1:]])


def test_tables_give_the_numbers_of_clean_arrays():
    expected = js.regress(F, X, Y, 0.1)
    for table in pd.DataFrame(X, dtype="Float64"), sparse.csr_array(X), X.astype(">f8"):
        model = js.regress(F, table, pd.DataFrame(Y), 0.1)
        assert_allclose(model.predict(table), expected.predict(X), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("loss", "y"), [("squared", Y), ("logistic", IS_YES)])
def test_regress_under_jaxs_strict_modes(loss, y):
    def predict(F, X, y):
        return js.regress(F, X, y, l1=np.arange(4.0), loss=loss).predict(X)

    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
    ):
        assert jax.eval_shape(predict, F, X, y).shape == (40,)
