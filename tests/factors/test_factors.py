"""The estimators of factors, on tables that pad to the same few shapes."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jaxshape as js
from jaxshape.estimators import FactorClassifier, FactorRegressor
from tests import reference

pytestmark = pytest.mark.xdist_group("factors")
ROWS, LAM = 240, 0.05


@pytest.fixture
def table(rng):
    """Two columns of six levels, each with two true groups."""
    X = pd.DataFrame({"age": rng.integers(0, 6, ROWS), "make": rng.choice(list("abcdef"), ROWS)})
    return X, 2.0 * (X.age > 2) + 2.0 * X.make.isin(["a", "d"]) + 0.3 * rng.normal(size=ROWS)


def groups_of(model, column):
    summary = model.summary()
    return sorted(map(list, summary.levels[summary.column == column]), key=str)


@pytest.mark.parametrize(
    ("penalty", "edges"),
    [
        ("chain", [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]),
        ("decreasing", [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]),
        ("cycle", [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)]),
        ("pairwise", [(i, j) for i in range(6) for j in range(i)]),
        (pd.DataFrame([(0, 3), (3, 0), (1, 2), (4, 1)]), [(0, 3), (1, 2), (1, 4)]),
    ],
    ids=["chain", "decreasing", "cycle", "pairwise", "pairs"],
)
def test_the_fit_matches_a_conic_solver(penalty, edges, table, rng):
    (X, y), weights, offset = table, rng.uniform(0.5, 2, ROWS), rng.normal(size=ROWS)
    y = y - 0.5 * X.age + offset
    model = FactorRegressor({"age": penalty}, LAM).fit(X, y, weights, offset)
    name = penalty if isinstance(penalty, str) else "pairs"
    codes = [X.age.to_numpy(), X.make.factorize(sort=True)[0]]
    effects, total = cp.Variable((2, 6)), 0
    pairs = [edges, [(i, j) for i in range(6) for j in range(i)]]
    for row, (own, listed) in enumerate(zip(codes, pairs, strict=True)):
        shares, (i, j) = np.bincount(own, weights) / weights.sum(), np.transpose(listed)
        scales = 5 / len(listed) * np.sqrt(shares[i] + shares[j]) / 2
        if row == 0 and name in ("chain", "decreasing"):
            scales = np.sqrt(shares.cumsum() * (1 - shares.cumsum()).clip(0))[:-1]
        total += scales @ cp.abs(effects[row, i] - effects[row, j])
    scores = effects[0, codes[0]] + effects[1, codes[1]] + offset
    fit = weights / weights.sum() @ (scores - y.to_numpy()) ** 2 / 2
    order = [cp.diff(effects[0]) <= 0] if name == "decreasing" else []
    reference.conic_minimum(fit + LAM * total, order)
    assert_allclose(model.predict(X, offset), scores.value, rtol=0, atol=1e-6)
    parts = [X[column].map(model.effects_[column]) for column in X]
    assert_allclose(model.intercept_ + sum(parts), model.predict(X), rtol=0, atol=1e-12)
    assert_allclose([weights @ part for part in parts], 0, rtol=0, atol=1e-10)


def test_known_groups_are_found_and_refitted(table):
    X, y = table
    model = FactorRegressor(rule="1se", refit=True).fit(X, y)
    assert groups_of(model, "age") == [[0, 1, 2], [3, 4, 5]]
    assert groups_of(model, "make") == [["a", "d"], ["b", "c", "e", "f"]]
    merged = np.column_stack([np.ones(ROWS), X.age > 2, X.make.isin(["a", "d"])])
    assert_allclose(model.predict(X), merged @ np.linalg.lstsq(merged, y)[0], rtol=0, atol=1e-7)
    assert list(model.summary()) == ["column", "levels", "effect", "weight"]
    assert model.summary().weight.sum() == 2 * ROWS
    again = FactorRegressor(lam=model.lam_, adaptive=True).fit(X, y)
    assert_allclose(again.predict(X), FactorRegressor(rule="1se").fit(X, y).predict(X), rtol=1e-6)
    panels = js.plot.effects(model)
    assert [ax.get_title() for ax in panels] == ["age", "make"]
    assert_allclose(panels[0].lines[0].get_ydata(), [*model.effects_["age"].values()], rtol=0)
    assert js.plot.cross_validation(model).collections


def test_names_orders_and_libraries_change_no_prediction(table):
    X, y = table
    pipeline = make_pipeline(FunctionTransformer(), FactorRegressor()).fit(X, y)
    expected = pickle.loads(pickle.dumps(pipeline)).predict(X)
    assert_allclose(pipeline[-1].predict(X[["make", "age"]]), expected, rtol=0)
    renamed = X.assign(make=X.make.map(dict(zip("abcdef", "zuxywv", strict=True))))
    words = np.array(["none", "few", "some", "many", "most", "all"])
    ranked = X.assign(age=pd.Categorical(words[X.age], [*words, "unused"], ordered=True))
    polars = pl.DataFrame({"age": pl.Series(words[X.age], dtype=pl.Enum(words)), "make": [*X.make]})
    nullable = X.astype({"age": "Int64", "make": "category"})
    for other in renamed[["make", "age"]], ranked, polars, nullable, X.to_numpy(object):
        model = FactorRegressor().fit(other, y.to_numpy())
        assert_allclose(model.predict(other), expected, rtol=0, atol=1e-6)
        assert isinstance(model.summary(), pl.DataFrame if other is polars else pd.DataFrame)


def test_missing_and_new_values(table):
    X, y = table
    X, y = X.assign(age=X.age.where(X.index >= 30)), y + 9 * (X.index < 30)
    model = FactorRegressor(lam=LAM).fit(X, y)
    assert [None] in groups_of(model, "age")
    age, make = model.effects_["age"], model.effects_["make"]
    new = pd.DataFrame({"age": [np.nan, 99, 2.6, 0], "make": ["a", "a", "new", None]})
    with pytest.warns(UserWarning, match="'make' has levels .* not see: None, 'new'"):
        found = model.predict(new) - model.intercept_
    expected = [age[None] + make["a"], age[5] + make["a"], age[3], age[0]]
    assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_numbers_are_cut_into_quantiles_or_get_a_slope(table, rng):
    X, y = table
    size = np.where(X.index % 2, 0, rng.uniform(1, 2, ROWS))
    model = FactorRegressor(lam=LAM, bins=8).fit(X.assign(age=size), 5 * (size > 0) + y / 9)
    assert len(model.effects_["age"]) == 5
    assert groups_of(model, "age") == [["0"], [f"{size[size > 0].min():.6g} to {size.max():.6g}"]]

    dates = X.assign(age=1.7e9 + 1e6 * X.age)
    model = FactorRegressor({"age": "linear"}, 0.0).fit(dates, y)
    plain = np.column_stack([X.age, pd.get_dummies(X.make)]).astype(float)
    w = np.linalg.lstsq(plain, y)[0]
    assert_allclose(model.effects_["age"]["slope"], w[0] / 1e6, rtol=1e-7)
    by_hand = model.intercept_ + w[0] / 1e6 * dates.age + X.make.map(model.effects_["make"])
    assert_allclose([model.predict(dates), by_hand], [plain @ w] * 2, rtol=0, atol=1e-3)
    assert js.plot.effects(model)[0].has_data()


def test_a_refit_keeps_the_order_and_a_finite_effect(table):
    X, y = table
    X, counts = X.assign(make=X.make.isin(["a", "d"])), np.round(y).clip(0) * (X.age > 0)
    with pytest.warns(ConvergenceWarning, match=r"'age', the rows of \[0\] hold no positive count"):
        model = FactorRegressor({"age": "increasing"}, 0.01, loss="poisson", refit=True).fit(
            X, counts
        )
    effects = np.array([*model.effects_["age"].values()])
    assert (np.diff(effects) >= 0).all()
    assert effects[0] > -6
    is_high = X.age > 2
    assert_allclose(model.predict(X)[is_high].sum(), counts[is_high].sum(), rtol=1e-6)
    with pytest.raises(ValueError, match="so lam must be positive"):
        FactorRegressor(lam=0, loss="poisson").fit(X, counts)


@pytest.mark.slow
def test_labels(table):
    X, y = table
    labels = np.array(["low", "mid", "top"])[np.digitize(y, [1, 3])]
    model = FactorClassifier(lam=0.02).fit(X, labels)
    alone = FactorClassifier(lam=0.02).fit(X, labels == "top")
    assert_allclose(model.decision_function(X)[:, 2], alone.decision_function(X), rtol=1e-12)
    assert_array_equal(alone.predict(X), (X.age > 2) & X.make.isin(["a", "d"]))
    assert set(model.summary()["class"]) == set(labels)
    assert js.plot.effects(model)[0].get_legend()
    with pytest.raises(ValueError, match=r"separation of the classes .* \['age'\]"):
        FactorClassifier({"age": "linear"}, 0.02).fit(X, X.age > 2)


@pytest.mark.slow
def test_a_thousand_levels(rng):
    X = pd.DataFrame({"model": rng.integers(0, 1000, 20_000), "age": rng.integers(0, 6, 20_000)})
    truth = 4.0 * (X.model % 2) + (X.age > 2)
    model = FactorRegressor({"model": "pairwise"}, 0.01, refit=True)
    model.fit(X, y := truth + 0.3 * rng.normal(size=len(X)))
    assert len(model.summary()) < 100
    assert np.std(model.predict(X) - truth) < 0.05
    groups = groups_of(model.set_params(lam=None, rule="1se").fit(X, y), "model")
    assert len(groups) < 30
    assert all(np.ptp(np.array(levels) % 2) == 0 for levels in groups)


def test_bad_input_names_its_column(table):
    X, y = table
    days, ids = pd.date_range("2020", periods=ROWS), np.arange(3000).astype(str)
    for message, options, data, target in [
        ("names 'aeg', which is no column", {"penalties": {"aeg": "chain"}}, X, y),
        ("column 'age' is 'smooth'", {"penalties": {"age": "smooth"}}, X, y),
        ("column 'make' has the level 'z'", {"penalties": {"make": [("a", "z")]}}, X, y),
        ("column 'make' must be a name, or a list", {"penalties": {"make": ["ab"]}}, X, y),
        ("'make' must hold numbers", {"penalties": {"make": "linear"}}, X, y),
        ("'day' holds dates", {}, X.assign(day=days), y),
        ("'day' holds dates", {}, X.assign(day=days.date), y),
        ("'day' holds dates", {}, pl.DataFrame({"day": days.to_numpy()}), y.to_numpy()),
        ("'age' is infinite in row 0", {}, X.assign(age=np.inf), y),
        ("column 'id' is limited to 2,000", {}, pd.DataFrame({"id": ids}), np.arange(3000)),
        ("several columns named 'age'", {}, X[["age", "age"]], y),
        (r"cost\[0\] is 0.0, but the gamma loss", {"loss": "gamma"}, X, abs(0 * y).rename("cost")),
        (r"y\[0\] is nan", {}, X, y * np.nan),
        ("different indexes", {}, X, y[::-1]),
        ("y must be of shape", {}, X, y.to_numpy()[1:]),
    ]:
        with pytest.raises(ValueError, match=message):
            FactorRegressor(**options).fit(data, target)
    with pytest.warns(UserWarning, match="'make' holds text, .* alphabetical order"):
        model = FactorRegressor({"make": "cycle"}, LAM).fit(X, y)
    with pytest.raises(ValueError, match=r"lacks the columns \['age'\]"):
        model.predict(X[["make"]])
