"""Counts, changes in spread, and keeping every reading."""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy import repeat
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import gamma, poisson

import jaxshape as js
from jaxshape.changes import segments

pytestmark = pytest.mark.xdist_group("change points")
DRAWS = 50

# A loss, a series, its changes, and how far off they may be.
CASES = {
    "low counts": ("poisson", lambda r: r.poisson(repeat([0.05, 0.3], 300)), [300], 50),
    "rare disasters": (
        "poisson",
        lambda r: r.poisson(repeat([0.06, 0.018], [2000, 3800])),
        [2000],
        400,
    ),
    "a small step beside a huge one": (
        "poisson",
        lambda r: r.poisson(repeat([10, 20, 5000], 40)),
        [40, 80],
        3,
    ),
    "overdispersed": ("poisson", lambda r: r.negative_binomial(2, 0.2, 400), [], 0),
    "very overdispersed": ("poisson", lambda r: r.negative_binomial(0.5, 0.1, 400), [], 0),
    "doubled": ("variance", lambda r: 7 + r.normal(size=400) * repeat([1, 2], 200), [200], 25),
    "rounded": ("variance", lambda r: r.normal(0, repeat([0.5, 2], 200)).round(), [200], 25),
    "a gross error": (
        "variance",
        lambda r: r.normal(size=400) * repeat([1, 2], 200) + 99 * (np.arange(400) == 70),
        [200],
        25,
    ),
    "heavy tails": ("variance", lambda r: r.standard_t(5, 400), [], 0),
}


@pytest.mark.parametrize("case", CASES)
def test_the_changes_are_found_and_no_others(case, rng):
    loss, draw, expected, margin = CASES[case]
    fits = [js.change_points(draw(rng), loss=loss).indices for _ in range(DRAWS)]
    right = [len(f) == len(expected) and np.all(np.abs(f - expected) <= margin) for f in fits]
    assert np.mean(right) >= 0.9


@pytest.mark.parametrize("loss", ["poisson", "variance"])
def test_the_search_and_the_intervals_match_brute_force(loss, rng):
    weights = rng.uniform(0.5, 2, 9)
    counts = rng.poisson(weights * repeat([0.3, 9, 2], 3))
    values = counts / weights if loss == "poisson" else rng.normal(0, repeat([1, 30, 3], 3)) ** 2

    def cost(changes):
        parts = np.split(np.arange(9), changes)
        means = np.concatenate(
            [[np.average(values[p], weights=weights[p])] * p.size for p in parts]
        )
        if loss == "poisson":
            return -2 * poisson.logpmf(counts, means * weights).sum()
        return -2 * gamma.logpdf(values, weights / 2, scale=2 * means / weights).sum()

    columns = values[:, None], weights[:, None], np.zeros((9, 1))
    series = segments.Series(*columns, np.arange(9) > 0, loss=loss)
    dynamics = segments.plain_dynamics(1)
    every = [np.flatnonzero(mask) + 1 for mask in itertools.product([0, 1], repeat=8)]
    best = min(every, key=lambda changes: cost(changes) + 2 * changes.size)
    assert_array_equal(segments.segment(series, dynamics, 2.0).changes, best)
    profile = np.array([cost([place]) for place in range(1, 9)])
    single = segments.segment_into(series, dynamics, 1)
    assert single.tolist() == [profile.argmin() + 1]
    plausible = np.flatnonzero(profile <= profile.min() + 7.352) + 1
    assert_array_equal(segments.intervals(series, dynamics, single), [plausible[[0, -1]]])


def test_counts_keep_their_total_and_follow_their_exposure(rng):
    exposure = repeat([100.0, 900, 300], 100) * rng.uniform(0.5, 1.5, 300)
    exposure[7] = 0
    z = rng.poisson(exposure * repeat([0.02, 0.05], 150)).astype(float)
    z[20] = exposure[20] = np.nan
    found = js.change_points(z, loss="poisson", exposure=exposure)
    assert (found.indices.tolist(), found.outliers.any()) == ([150], False)
    assert_allclose(np.nansum(found.signal), np.nansum(z), rtol=1e-12)
    table = found.table()
    assert_allclose(table["rate"][0], np.nansum(z[:150]) / np.nansum(exposure[:150]), rtol=1e-12)
    assert_allclose(table["mean"], [np.nanmean(z[:150]), z[150:].mean()], rtol=1e-12)
    for options in {"n": 1}, {"penalty": found.penalty}:
        again = js.change_points(z, loss="poisson", exposure=1e-9 * exposure, **options)
        assert again.indices.tolist() == [150]
    assert js.change_points(np.zeros(50), loss="poisson").signal.tolist() == [0] * 50


def test_the_spread_is_tabled_and_drawn(rng):
    z = 1e-9 * (5 + rng.normal(size=400) * repeat([1, 9], 200))
    found = js.change_points(z, loss="variance", outliers=False)
    spreads = [part.std() for part in np.split(z, found.indices)]
    assert_allclose(found.table()["spread"], spreads, rtol=1e-9)
    assert "constant spread" in str(found)
    upper = js.plot.signal(z, found).lines[3].get_ydata()
    assert_allclose(upper, found.signal + 2 * found.spread, rtol=1e-6)
    plt.close("all")
    assert js.change_points(np.ones(50), loss="variance").indices.size == 0
    with pytest.warns(RuntimeWarning, match="seems to move"):
        js.change_points(np.cumsum(rng.normal(size=400)), loss="variance")


def test_low_counts_without_their_loss_get_the_change_or_a_warning(rng):
    for rates, margin in (repeat([0.05, 0.3], 300), 50), (repeat([0.06, 0.018], [2000, 3800]), 400):
        change = np.flatnonzero(np.diff(rates))[0] + 1
        right = 0
        for _ in range(10):
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = js.change_points(rng.poisson(rates))
            is_warned = any('loss="poisson"' in str(warning.message) for warning in caught)
            right += is_warned or np.any(np.abs(found.indices - change) <= margin)
        assert right >= 8


def test_no_reading_is_left_out_on_request(rng):
    z = np.sin(np.arange(200) ** 2)
    z[50] = 1e9
    found = js.change_points(z, outliers=False)
    assert (found.indices.tolist(), found.outliers.any()) == ([50, 51], False)
    assert_allclose(found.signal.sum(), z.sum(), rtol=1e-12)


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        ([1, 2], {"loss": "l1"}, "loss"),
        ([1, -2], {"loss": "poisson"}, r"z\[1\] is -2"),
        ([1, 0.5], {"loss": "poisson"}, "whole counts"),
        ([1, 2], {"exposure": [1, 1]}, 'needs loss="poisson"'),
        ([1, 2], {"loss": "poisson", "exposure": [1, -1]}, r"exposure\[1\] is -1"),
        ([1, 2], {"loss": "poisson", "exposure": [1, 0]}, "its exposure is 0"),
        ([1, 2], {"loss": "poisson", "exposure": [1, 1, 1]}, "shape"),
        ([1, 2], {"loss": "poisson", "period": 7}, "give it as exposure"),
        ([1, 2], {"loss": "variance", "trend": True}, "subtract it"),
        ([1, 2], {"loss": "variance", "n": 1}, "Ask for fewer"),
        ([1, 2], {"outliers": "no"}, "True or False"),
    ],
)
def test_bad_input_is_named(z, options, message):
    with pytest.raises(ValueError, match=message):
        js.change_points(z, **options)
