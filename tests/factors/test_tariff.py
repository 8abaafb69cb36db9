"""Rating tables, intervals and interactions, against statsmodels and against pricing by hand."""

import io
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

import jaxshape as js
from jaxshape.estimators import FactorClassifier, FactorRegressor
from tests import reference
from tests.compatibility import record

LOG = sm.families.links.Log()
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    js.tweedie(1.5): sm.families.Tweedie(LOG, 1.5),
    "logistic": sm.families.Binomial(),
}


def policies(rng, rows):
    X = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, rows).round(1),
            "zone": rng.choice(list("abcdef"), rows),
            "power": rng.normal(50, 10, rows),
        }
    )
    return X, 0.6 * (X.age < 30) + 0.5 * X.zone.isin(["b", "e"]) + 0.02 * (X.power - 50)


def targets(rng, scores, loss):
    if loss == "squared":
        return scores + rng.normal(size=len(scores))
    if loss == "logistic":
        return 1.0 * (rng.random(len(scores)) < expit(scores))
    if loss == "gamma":
        return rng.gamma(2, np.exp(scores) / 2)
    counts = rng.poisson(np.exp(scores))
    return counts if loss == "poisson" else rng.gamma(counts, 1)


def estimator(loss, *args, **options):
    if loss == "logistic":
        return FactorClassifier(*args, **options)
    return FactorRegressor(*args, loss=loss, **options)


def matches(values, level, low, high, codes):
    """Whether each value falls under this entry of a rating table."""
    if low == low:
        return (values > low) & (values <= high) & ~values.isin(codes)
    if level == "(missing)":
        return values.isna()
    return values == (float(level) if values.dtype.kind == "f" else level)


def priced(table, X):
    """The score of each row, from nothing but the table."""
    scores = np.full(len(X), table.effect[0])
    is_code = table.low.isna() & table.level.str.fullmatch(r"-?[\d.]+")
    codes = {name: table.level[is_code & (table.column == name)].astype(float) for name in X}
    for row in table[1:].itertuples():
        if row.level == "slope":
            scores += row.effect * X[row.column].mask(X[row.column].isin(codes[row.column])).fillna(
                0
            )
        elif row.column in X:
            scores += row.effect * matches(X[row.column], *row[2:5], codes[row.column])
        else:
            first = matches(
                X[row.column_1], row.level_1, row.low_1, row.high_1, codes[row.column_1]
            )
            second = matches(
                X[row.column_2], row.level_2, row.low_2, row.high_2, codes[row.column_2]
            )
            scores += row.effect * (first & second)
    return scores


def untidy_policies(rng, rows):
    X, scores = policies(rng, rows)
    X["month"] = 1.0 * rng.integers(1, 13, rows)
    X["size"] = pd.Categorical(rng.choice(list("SL"), rows), list("SML"), ordered=True)
    scores += 0.5 * X.month.isin([12, 1]) + 0.7 * ((X.age > 60) & (X.zone == "a"))
    for column, value in (
        ("age", np.nan),
        ("age", -999),
        ("power", np.nan),
        ("power", -1),
        ("zone", None),
    ):
        X.loc[rng.random(rows) < 0.05, column] = value
    return X, scores + 0.8 * (X.age == -999) + 0.3 * (X["size"] == "L")


def test_a_table_read_back_from_csv_prices_as_predict_does(rng):
    X, scores = untidy_policies(rng, 4000)
    penalties = {"power": "linear", "month": "cycle", ("age", "zone"): "interaction"}
    model = FactorRegressor(penalties, 0.003, loss="poisson", special={"age": [-999], "power": -1})
    model.fit(X, rng.poisson(np.exp(scores)))
    new = untidy_policies(rng, 3000)[0]
    cuts = model.table().query("column == 'age'").high.dropna()[:-1]
    new.loc[: len(cuts) + 1, "age"] = [*cuts, 5, 200]
    new.loc[:9, "size"] = "M"
    for base in None, {"age": 22, "zone": "e", ("age", "zone"): (70, "a")}:
        table = pd.read_csv(io.StringIO(model.table(base).to_csv(index=False)))
        assert_allclose(np.exp(priced(table, new)), model.predict(new), rtol=1e-12)
        assert_allclose(table.relativity, np.exp(table.effect), rtol=1e-12)
        assert_allclose(table.groupby("column").weight.sum(), 4000, rtol=1e-12)
    assert table.query("column == 'age' and low < 22 <= high").effect.item() == 0
    assert table.query("column == 'zone' and level == 'e'").effect.item() == 0
    assert table.query("column == 'age:zone'").group.max() > 0

    table, groups = model.table(), model.apply(new.set_axis(new.index + 5))
    assert groups.index[0] == 5
    total = (
        table.effect[0]
        + priced(table.query("column in ['(intercept)', 'power']"), new)
        - table.effect[0]
    )
    for name in groups.drop(columns="power"):
        own = table[table.column == name].groupby("group").agg({"effect": "first", "weight": "sum"})
        assert own.effect[own.weight.idxmax()] == 0
        total += own.effect.to_numpy()[groups[name]]
    assert_allclose(np.exp(total), model.predict(new), rtol=1e-12)


@pytest.mark.parametrize("loss", FAMILIES, ids=str)
def test_infer_agrees_with_statsmodels(loss, rng):
    (X, scores), (new, new_scores) = policies(rng, 1500), policies(rng, 900)
    model = estimator(loss, {"power": "linear"}, 0.01, min_weight=100)
    model.fit(X, targets(rng, scores, loss))
    weights, offset = rng.integers(1, 4, 900), rng.normal(size=900) / 3
    y = targets(rng, new_scores + offset, loss)
    table = model.infer(new, y, weights, offset)
    free = table[table.se > 0].drop_duplicates(["column", "group"])
    groups = model.apply(new)
    columns = [
        new.power if row.column == "power" else groups[row.column] == row.group
        for row in free[1:].itertuples()
    ]
    glm = sm.GLM(
        y, np.column_stack([np.ones(900), *columns]), FAMILIES[loss], offset, var_weights=weights
    )
    expected = glm.fit(tol=1e-13, scale=None if loss == "logistic" else "X2")
    assert len(free) > 3
    assert_allclose(free.effect, expected.params, rtol=0, atol=1e-6)
    assert_allclose(free.se, expected.bse, rtol=1e-5)
    assert_allclose(free[["lower", "upper"]], expected.conf_int(), rtol=0, atol=1e-5)
    assert_array_equal(table.se == 0, model.table().effect == 0)


@pytest.mark.parametrize("tables", [50, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_overdispersed", [False, True])
def test_intervals_hold_the_truth(is_overdispersed, tables, rng):
    def draw():
        X = pd.DataFrame({"age": rng.integers(0, 8, 800), "zone": rng.choice(list("abcd"), 800)})
        means = np.exp(0.5 * (X.age > 3) + 0.3 * X.zone.isin(["a", "c"]))
        return X, rng.poisson(means * rng.gamma(1, 1, 800) if is_overdispersed else means), means

    holds = []
    for _ in range(tables):
        model = FactorRegressor(lam=0.03, loss="poisson").fit(*draw()[:2])
        X, y, means = draw()
        table = model.infer(X, y)
        # The truth for these groups is their fit to the true means.
        is_inside = model.infer(X, means).effect.between(table.lower, table.upper)
        holds += is_inside[
            table.drop_duplicates(["column", "group"]).query("se > 0").index
        ].tolist()
    assert 0.92 < np.mean(holds) < 0.98


def test_a_group_without_an_interval_says_why(rng):
    def draw():
        X = pd.DataFrame({"zone": rng.choice(list("abcde"), 600, p=[0.4, 0.15, 0.15, 0.15, 0.15])})
        X["side"] = rng.choice(["left", "right"], 600, p=[0.7, 0.3])
        return X.assign(twin=X.side), rng.poisson(2, 600)

    model = FactorRegressor(lam=0.0, loss="poisson").fit(*draw())
    X, y = draw()
    is_kept = X.zone != "b"
    with pytest.warns(UserWarning, match="3 rows of the table have no interval"):
        table = model.infer(X[is_kept], (y * (X.zone != "c"))[is_kept]).set_index(
            ["column", "level"]
        )
    assert table.note[table.note != ""].to_dict() == {
        ("zone", "b"): "no rows",
        ("zone", "c"): "no finite effect",
        ("twin", "right"): "implied by other groups",
    }
    assert_array_equal(table.se.isna(), table.note != "")
    rest = ~X.zone.isin(["b", "c"])
    columns = np.c_[np.ones(600), X.zone == "d", X.zone == "e", X.side == "right"]
    expected = sm.GLM(y[rest], columns[rest], FAMILIES["poisson"]).fit(scale="X2")
    assert_allclose(
        table.loc[("zone", "d"), ["effect", "se"]].astype(float),
        [expected.params[1], expected.bse[1]],
        rtol=1e-5,
    )
    with pytest.warns(UserWarning, match="no interval"):
        table = model.infer(X, y * (X.zone != "a")).query("column == 'zone'").set_index("level")
    assert table.note.tolist().count("") == 4
    assert table.note["a"] == "no finite effect"


def test_infer_refuses_the_rows_that_chose_the_groups(rng):
    X, scores = policies(rng, 600)
    y = targets(rng, scores, "squared")
    model = FactorRegressor(lam=0.05).fit(X[:300], y[:300])
    for rows in slice(299, None, -1), slice(None):
        with pytest.raises(ValueError, match="rows that chose the groups"):
            model.infer(X[rows], y[rows])
    assert model.infer(X[300:], y[300:]).se.notna().all()


def test_an_interaction_matches_a_conic_solver(rng):
    age, zone = rng.integers(0, 4, 400), rng.integers(0, 3, 400)
    y = 2.0 * ((age > 1) & (zone == 0)) + rng.normal(size=400)
    X = pd.DataFrame({"age": age, "zone": zone.astype(str)})
    model = FactorRegressor({"age": "chain", ("age", "zone"): "interaction"}, 0.05).fit(X, y)
    cells, ages, zones = cp.Variable(12), cp.Variable(4), cp.Variable(3)
    below, of_zones = np.bincount(age).cumsum()[:-1] / 400, np.bincount(zone) / 400
    table = np.arange(12).reshape(4, 3)
    splits = [(ages, table, i, i + 1, (c * (1 - c)) ** 0.5) for i, c in enumerate(below)]
    for i, j in (0, 1), (0, 2), (1, 2):
        splits.append((zones, table.T, i, j, (of_zones[i] + of_zones[j]) ** 0.5 / 3))
    total, counts = 0, np.bincount(3 * age + zone)
    for effects, slices, i, j, weight in splits:
        roots = np.sqrt(counts[slices[i]] + counts[slices[j]])
        in_cells = 1.25 * roots / roots.sum() @ cp.abs(cells[slices[i]] - cells[slices[j]])
        total += weight * (cp.abs(effects[i] - effects[j]) + in_cells)
    scores = cells[3 * age + zone] + ages[age] + zones[zone]
    reference.conic_minimum(cp.mean((scores - y) ** 2) / 2 + 0.05 * total, [])
    assert_allclose(model.predict(X), scores.value, rtol=0, atol=1e-6)
    assert model.effects_["age", "zone"][3, "0"] > 0.5


def test_a_columns_own_effect_stays_out_of_its_interaction(rng):
    X = pd.DataFrame({"age": rng.integers(0, 40, 4000), "sex": rng.choice(list("fm"), 4000)})
    y = 2.0 * (X.age < 20) + (X.sex == "m") + 0.1 * rng.normal(size=4000)
    model = FactorRegressor({("age", "sex"): "interaction"}, 0.02).fit(X, y)
    assert np.ptp([*model.effects_["age", "sex"].values()]) == 0


def test_free_factors_own_bins_and_unseen_levels(rng, capsys):
    X, scores = policies(rng, 900)
    y = targets(rng, scores, "squared")
    bins = {"age": [10, 30, 50], "power": 3}
    model = FactorRegressor({"zone": "free", "age": "free"}, 9.0, bins=bins, unseen="error").fit(
        X, y
    )
    table = model.table()
    assert table.groupby("column").group.nunique().to_dict() == {
        "(intercept)": 1,
        "age": 3,
        "power": 1,
        "zone": 6,
    }
    assert table.query("column == 'age'").high.tolist() == [30, 50, np.inf]
    assert len(model.effects_["power"]) == 3
    dummies = np.c_[pd.get_dummies(X.zone), X.age <= 30, X.age > 50].astype(float)
    assert_allclose(model.predict(X), dummies @ np.linalg.lstsq(dummies, y)[0], rtol=0, atol=1e-8)
    for method in model.predict, model.apply:
        with pytest.raises(ValueError, match="did not see: 'z'"):
            method(X.assign(zone="z"))
    with pytest.warns(UserWarning, match="the group -1"):
        assert (model.set_params(unseen="warn").apply(X.assign(zone="z")).zone == -1).all()
    FactorRegressor(bins=4, cv=2, verbose=True).fit(X, y)
    assert capsys.readouterr().err.count("held-out loss") >= 33


@pytest.mark.parametrize("refit", [False, True])
def test_no_group_is_lighter_than_min_weight(refit, rng):
    X, scores = policies(rng, 1500)
    X["make"] = [f"make {n}" for n in rng.zipf(1.3, 1500).clip(0, 120)]
    y, weights = targets(rng, scores, "squared"), rng.uniform(0.1, 1, 1500)
    penalties = {"power": "increasing", ("age", "zone"): "interaction"}
    model = FactorRegressor(penalties, 0.002, refit=refit)
    assert model.fit(X, y, weights).summary().weight.min() < 5
    summary = model.set_params(min_weight=60).fit(X, y, weights).summary()
    assert summary.weight.min() >= 60
    assert len(summary) > 10
    assert (np.diff([*model.effects_["power"].values()]) >= 0).all()
    with pytest.warns(ConvergenceWarning, match="'zone'.* stay below min_weight"):
        FactorRegressor({"zone": "free"}, 0.1, min_weight=400).fit(X, y)


@pytest.mark.parametrize("seed", range(2))
def test_a_tiny_group_does_not_stand_alone(seed):
    rng = np.random.default_rng(seed)
    level = np.append(rng.integers(0, 10, 2000), [10, 10])
    claims = np.append(rng.poisson(np.where(level[:-2] < 5, 0.1, 0.2)), [1, 1])
    for column in level, level.astype(str):
        model = FactorRegressor(loss="poisson", rule="1se", refit=True)
        assert model.fit(pd.DataFrame({"level": column}), claims).summary().weight.min() > 2


@pytest.mark.parametrize("common", [0, 50, 200])
def test_one_common_value_leaves_bins_for_the_rest(common, rng):
    x = np.where(rng.random(20_000) < 0.97, common, rng.integers(1, 101, 20_000))
    model = FactorRegressor(cv=2).fit(x[:, None], 3 * (x > 50) + rng.normal(size=20_000))
    assert_allclose(model.predict([[10], [90]]), [0, 3], rtol=0, atol=0.4)


@pytest.mark.parametrize("codes", [[-999], [999], [-9, -8, -7]], ids=str)
def test_a_frequent_code_gets_its_own_bin(codes, rng):
    is_code = rng.random(20_000) < 0.01
    x = np.where(is_code, rng.choice(codes, 20_000), rng.integers(300, 851, 20_000))
    model = FactorRegressor(cv=2).fit(x[:, None], 3 * is_code + rng.normal(size=20_000))
    assert_allclose(model.predict([[codes[0]], [305], [845]]), [3, 0, 0], rtol=0, atol=0.4)


def test_an_ordered_level_without_rows_takes_a_neighbours_effect(rng):
    codes = rng.choice([0, 1, 2, 4], 200)
    X, every = (pd.DataFrame({"g": pd.Categorical(c, range(6), True)}) for c in (codes, range(6)))
    for penalty in None, "increasing", "cycle":
        model = FactorRegressor({"g": penalty}, 0.01, unseen="error").fit(X, 1.0 * codes)
        assert_allclose(model.predict(every), [0, 1, 2, 2, 4, 4], rtol=0, atol=0.05)
        assert len(model.table()) == 7


def test_values_are_not_taken_for_others(rng):
    g = rng.integers(0, 2, 100)
    for levels in 2**60 + g, pd.array(2**60 + g, "Int64"):
        X = pd.DataFrame({"g": levels})
        assert_allclose(FactorRegressor(lam=0.0).fit(X, 1.0 * g).predict(X), g, rtol=0, atol=1e-9)
    model = FactorRegressor({0: zip([0], [1], strict=True)}, 9.0)
    for _ in range(2):
        assert len(model.fit(g[:, None], 1.0 * g).summary()) == 1


def test_polars_frames_and_many_classes(rng):
    X, scores = policies(rng, 1200)
    labels = np.array(["low", "mid", "top"])[
        np.digitize(scores + rng.normal(size=1200) / 2, [0, 0.6])
    ]
    frame = pl.DataFrame(X.to_dict("list"))
    model = FactorClassifier({("zone", "age"): "interaction"}, 0.03, bins=4, min_weight=99)
    model.fit(frame[:600], labels[:600])
    alone = pickle.loads(pickle.dumps(model)).fit(X[:600], labels[:600] == "top")
    table = model.infer(frame[600:], labels[600:]).filter(pl.col("class") == "top")
    assert_allclose(table["se"], alone.infer(X[600:], labels[600:] == "top").se, rtol=1e-9)
    assert_array_equal(model.apply(frame)["age[top]"], alone.apply(X).age)
    assert "zone:age" in model.summary()["column"]
    with pytest.raises(ValueError, match="'new', which is no class"):
        model.infer(frame[600:602], ["low", "new"])


def test_models_of_an_earlier_release_get_the_new_methods(rng):
    stored = Path(record.__file__).with_name("format_3.pickle").read_bytes()
    model = pickle.loads(stored)[0]["third"]["factor models"]["amounts"]
    X, claims = record.policies()
    X["month"] = 1.0 * X.month
    assert_allclose(np.exp(priced(model.table(), X)), model.predict(X), rtol=1e-12)
    assert list(model.apply(X)) == list(X)
    assert model.infer(X, rng.permutation(claims)).se.notna().all()
    assert model.get_params()["min_weight"] == 0


def test_bad_options_are_named(rng):
    X, y = policies(rng, 100)
    for message, options in [
        ("bins names 'aeg'", {"bins": {"aeg": 3}}),
        ("finite, and rising", {"bins": {"age": [40, 30]}}),
        ("Give edges by column", {"bins": [30, 40]}),
        ("'zone', but that column does not hold numbers", {"special": {"zone": [0]}}),
        ("under its penalty each number", {"penalties": {"age": "pairwise"}, "bins": {"age": 3}}),
        ("needs a pair of two", {"penalties": {"age": "interaction"}}),
        ("takes the value", {"penalties": {("age", "zone"): "chain"}}),
        ("can be read only once", {"penalties": {"zone": (p for p in [("a", "b")])}}),
        ("min_weight is -1", {"min_weight": -1}),
        ("unseen is 'drop'", {"unseen": "drop"}),
    ]:
        with pytest.raises(ValueError, match=message):
            FactorRegressor(lam=0.1, **options).fit(X, y)
    with pytest.raises(ValueError, match=r"\['a'\] hold no positive count, so under \"free\""):
        FactorRegressor({"zone": "free"}, 0.1, loss="poisson").fit(X, 1 * (X.zone != "a"))
    model = FactorRegressor({"power": "linear"}, 0.1).fit(X, y)
    for message, base in (
        ("no column", {"aeg": 1}),
        ("not among", {"zone": "z"}),
        ("linear", {"power": 1}),
    ):
        with pytest.raises(ValueError, match=message):
            model.table(base)
