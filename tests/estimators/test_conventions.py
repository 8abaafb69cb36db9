"""What every estimator owes to scikit-learn's tools, and to tables as people hold them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GroupKFold, KFold, cross_val_score, permutation_test_score

import jaxshape as js
from jaxshape.estimators import (
    ConvexClustering,
    FactorClassifier,
    FactorRegressor,
    ShapeClassifier,
    ShapeRegressor,
)

pytestmark = pytest.mark.xdist_group("newton")
MODELS = [ShapeRegressor, ShapeClassifier, FactorRegressor, FactorClassifier]
ROWS = 60
GROUPS = np.arange(ROWS) % 4
LIBRARIES = {"arrow": pa.table, "xarray": xr.DataArray, "dataset": xr.Dataset}


@pytest.fixture
def table(rng):
    X = pd.DataFrame(rng.integers(0, 4, (ROWS, 4)), columns=list("abcd"))
    return X, 1 * (X.a + rng.normal(size=ROWS) > 1.5)


@pytest.mark.parametrize("library", LIBRARIES)
def test_columns_are_known_by_name(table, library):
    X, y = table
    convert = LIBRARIES[library]
    reordered = convert(X[list("dcba")])
    for kind in FactorRegressor, FactorClassifier:
        model = kind(lam=0.01).fit(convert(X), y.to_numpy())
        assert_array_equal(model.predict(reordered), kind(lam=0.01).fit(X, y).predict(X))
    for model in ShapeRegressor(lam=0.01), ShapeClassifier(lam=0.01), ConvexClustering(lam=0.0):
        with pytest.raises(ValueError, match="same order"):
            model.fit(convert(X), y.to_numpy()).predict(reordered)
    if library != "dataset":
        model = js.regress(js.chain(4), convert(X), y.to_numpy(), 0.01)
        assert_array_equal(model.w, js.regress(js.chain(4), X, y, 0.01).w)
        with pytest.raises(ValueError, match="another order"):
            model.predict(reordered)


def test_arrow_keeps_the_order_of_categories(table):
    X, y = table
    sizes = pd.Categorical.from_codes(X.a - 1, ["S", "M", "L", "XL"], ordered=True)
    plain = pd.DataFrame({"size": sizes, "b": X.b.where(X.c > 0)})
    expected = FactorRegressor(lam=0.01).fit(plain, y).table()
    arrow = pa.table(plain)
    for given in arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype):
        pd.testing.assert_frame_equal(FactorRegressor(lam=0.01).fit(given, y).table(), expected)


def test_ordered_labels_keep_their_order(table):
    X, y = table
    labels = pd.Series(pd.Categorical.from_codes(y, ["low", "high"], ordered=True))
    enum = pl.Series(labels.tolist(), dtype=pl.Enum(["low", "high"]))
    arrow = pa.table({"y": labels})
    backed = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    for given in labels, enum, enum.to_frame(), arrow, arrow["y"], backed, backed.y:
        model = js.regress(js.chain(4), X, given, 0.01, loss="logistic")
        assert model.classes.tolist() == ["low", "high"]
    with pytest.raises(ValueError, match=r"y\[0\] is missing"):
        js.regress(js.chain(4), X, pa.array(labels.shift()), 0.01, loss="logistic")


def test_slips_of_typing_are_named(table):
    X, y = table
    for cause, levels in [
        ("holds numbers as text", ["1,5", "2,5", "10,0", "1.200,5"]),
        ("holds numbers as text", ["$1", "$2", "$3", "$4"]),
        ("has levels that differ only in capitals", ["north", "North", "north ", "south"]),
    ]:
        with pytest.warns(UserWarning, match=f"'a' {cause}") as caught:
            FactorRegressor(lam=0.01).fit(X.assign(a=np.take(levels, X.a)), y)
        assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_codes_are_no_slip(table):
    X, y = table
    codes = X.astype(str).assign(b=X.b.astype(str) + ".1")
    assert len(FactorRegressor({"b": "pairwise"}, 0.01).fit(codes, y).effects_["b"]) == 4


@pytest.mark.parametrize("kind", MODELS)
def test_groups_that_nothing_uses_are_refused(table, kind):
    folds = list(KFold(2).split(GROUPS))
    with config_context(enable_metadata_routing=True):
        for model in kind(lam=0.01), kind(cv=KFold(2)), kind(cv=folds):
            with pytest.raises(TypeError, match="not routed to any object"):
                cross_val_score(model, *table, params={"groups": GROUPS})
        scores = cross_val_score(
            kind(lam=0.01), *table, cv=GroupKFold(2), params={"groups": GROUPS}
        )
        assert np.isfinite(scores).all()
        for model in kind(), kind(cv=GroupKFold(2)), FactorRegressor(lam=0.01, adaptive=True):
            assert model.get_metadata_routing().consumes("fit", ["groups"])


@pytest.mark.parametrize("kind", MODELS)
def test_a_fitted_model_outlives_new_options_and_a_failed_fit(table, kind):
    X, y = table
    model = kind(lam=0.01).fit(X, y)
    expected = model.predict(X)
    if not is_classifier(model):
        model.set_params(loss="poisson")
    model.set_params(lam=None, cv=0)
    fresh = clone(model)
    for failing in model, fresh:
        with pytest.raises(ValueError, match="cv is 0"):
            failing.fit(X[["b", "c"]], y + 5)
    assert_array_equal(model.predict(X), expected)
    assert not hasattr(fresh, "n_features_in_")


def test_a_clustering_outlives_a_failed_fit():
    model = ConvexClustering(lam=0.0).fit(np.eye(3))
    with pytest.raises(ValueError, match="lam"):
        model.set_params(lam=-1.0).fit(np.eye(4))
    assert_array_equal(model.predict(np.eye(3)), model.labels_)


@pytest.mark.parametrize("kind", MODELS)
def test_a_permutation_test_matches_rows_by_position(table, kind):
    X, y = table
    options = {"groups": GROUPS, "cv": GroupKFold(2), "n_permutations": 2}
    found = permutation_test_score(kind(lam=0.01), X, y, **options)
    expected = permutation_test_score(kind(lam=0.01), X, y.to_numpy(), **options)
    assert_array_equal(found[1], expected[1])


@pytest.mark.parametrize("kind", [ShapeClassifier, FactorClassifier])
def test_a_class_without_weight_is_never_predicted(table, kind):
    X, y = table
    labels = np.where(X.index < 10, "absent", np.where(y, "yes", "no"))
    model = kind(lam=0.01).fit(X, labels, sample_weight=1.0 * (X.index >= 10))
    without = kind(lam=0.01).fit(X[10:], labels[10:])
    assert_array_equal(model.predict_proba(X)[:, 0], 0)
    assert_allclose(model.predict_proba(X)[:, 1:], without.predict_proba(X), rtol=1e-5)
    with pytest.raises(ValueError, match="one class only"):
        kind(lam=0.01).fit(X, labels, sample_weight=1.0 * (labels == "yes"))
