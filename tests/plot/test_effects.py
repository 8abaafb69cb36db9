"""The picture of a tariff shows the numbers of its table."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.estimators import FactorRegressor


@pytest.fixture(scope="module")
def tariff():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"fleet": "no", "age": rng.integers(0, 3, 2000)})
    X["zone"] = rng.choice(["a", "b"], 2000)
    X["power"] = rng.integers(0, 3, 2000)
    y = rng.poisson(np.exp(0.5 * X.power + (X.age == 2) * (X.zone == "b")))
    model = FactorRegressor({("age", "zone"): "interaction"}, 0.01, loss="poisson")
    model.fit(X[:1000], y[:1000])
    yield model, model.infer(X[1000:], y[1000:])
    plt.close("all")


def test_relativities_intervals_and_cells(tariff):
    model, inferred = tariff
    for intervals, table in (None, model.table()), (inferred, inferred):
        fleet, _, _, power, cells = js.plot.effects(model, intervals=intervals)
        assert not fleet.axison
        assert [text.get_text() for text in fleet.texts] == ["fleet: all levels merged"]
        powers = table[table.column == "power"]
        assert_allclose(power.lines[0].get_ydata(), powers.relativity, rtol=1e-12)
        oldest = table.query("high_1 == inf and level_2 == 'b'").relativity.item()
        assert_allclose(cells.images[0].get_array()[1, 2], oldest, rtol=1e-12)
    heights = [band.get_paths()[0].vertices[:, 1] for band in power.collections]
    expected = np.exp(powers[powers.se > 0][["lower", "upper"]])
    assert_allclose([(own.min(), own.max()) for own in heights], expected, rtol=1e-12)


def test_given_axes_are_used_and_other_frames_refused(tariff):
    model, inferred = tariff
    axes = plt.subplots(1, 5)[1]
    assert js.plot.effects(model, ax=axes).tolist() == axes.tolist()
    with pytest.raises(ValueError, match="lacks the columns"):
        js.plot.effects(model, intervals=model.table())
    with pytest.raises(ValueError, match="other groups in column 'age'"):
        js.plot.effects(model, intervals=inferred[inferred.column != "age"])
