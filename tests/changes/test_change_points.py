import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jaxshape as js

pytestmark = pytest.mark.xdist_group("change points")
N, CHANGES = 400, [100, 180, 300]
LEVELS = np.repeat([0.0, 3, -1, 2], np.diff([0, *CHANGES, N]))
NOISES = {
    "white": lambda rng, level: level + rng.normal(size=N),
    "outliers": lambda rng, level: level + rng.normal(size=N) + 15 * (rng.random(N) < 0.05),
    "heavy tails": lambda rng, level: level + rng.standard_t(2, N) / 2,
    "correlated": lambda rng, level: level + lfilter([0.7], [1, -0.4], rng.normal(size=N)),
    "missing": lambda rng, level: np.where(rng.random(N) < 0.3, np.nan, level + rng.normal(size=N)),
    "rounded": lambda rng, level: np.round(level + 0.3 * rng.normal(size=N)),
    "counts": lambda rng, level: rng.poisson(3 * np.exp(level)),
    "low counts": lambda rng, level: rng.poisson(0.1 + 1.5 * (level > 1)),
    "yes or no": lambda rng, level: rng.random(N) < 0.1 + 0.8 * (level > 1),
}


def is_near(found, expected, margin=8):
    return len(found) == len(expected) and np.all(np.abs(found - np.array(expected)) <= margin)


@pytest.mark.filterwarnings("ignore:z looks like counts")
@pytest.mark.parametrize("noise", NOISES)
def test_changes_are_found_and_noise_alone_gives_none(noise, rng):
    hits = [
        is_near(js.change_points(NOISES[noise](rng, LEVELS)).indices, CHANGES) for _ in range(40)
    ]
    alarms = [js.change_points(NOISES[noise](rng, 0 * LEVELS)).indices.size > 0 for _ in range(40)]
    assert np.mean(hits) >= 0.8
    assert np.mean(alarms) <= 0.1


@pytest.mark.filterwarnings("ignore:z looks like counts")
@pytest.mark.parametrize("noise", NOISES)
def test_shifting_or_scaling_changes_no_index(noise, rng, default_precision):
    for _ in range(5):
        z = NOISES[noise](rng, LEVELS / 2).astype(float)
        found = js.change_points(z)
        for scale, shift in (1e-9, 0), (-3.7, 1e6), (1e30, 1e31):
            moved = js.change_points(scale * z + shift)
            assert_array_equal(moved.indices, found.indices)
            assert_allclose(moved.sigma, abs(scale) * found.sigma, rtol=1e-6)
    assert not jax.config.jax_enable_x64


def test_levels_are_unshrunk_means_without_the_outliers(rng):
    z = LEVELS + rng.normal(size=N).clip(-2, 2) / 3
    z[[0, 50, 51, 52, 250]] += 30
    found = js.change_points(z)
    assert (found.indices.tolist(), found.trend) == (CHANGES, False)
    assert np.flatnonzero(found.outliers).tolist() == [0, 50, 51, 52, 250]
    means = pd.Series(z).mask(found.outliers).groupby(LEVELS).transform("mean")
    assert_allclose(found.signal, means, rtol=0, atol=1e-6)


@pytest.mark.parametrize("noise", [0, 1e-3, 1])
def test_trends_are_not_taken_for_steps(noise, rng):
    t = np.arange(N)
    for truth, expected in (
        (0.05 * t, []),
        (0.2 * abs(t - 150), [150]),
        (0.1 * t - 9 * (t >= 250), [250]),
        (0.3 * np.maximum(t, 300), [300]),
    ):
        fits = [js.change_points(truth + noise * rng.normal(size=N)) for _ in range(10)]
        assert sum(found.trend and is_near(found.indices, expected) for found in fits) >= 8
        assert np.median([np.abs(found.signal - truth) for found in fits]) <= 0.3 * noise + 1e-9
    assert js.change_points(0.05 * t + rng.normal(size=N), trend=False).indices.size > 3


def test_jumps_on_a_steep_slope(rng):
    t = np.arange(N)
    for truth, expected in (
        (2 * LEVELS + 0.5 * t, CHANGES),
        (2 * LEVELS + 5 * t, CHANGES),
        (t % 100 * 0.3, [100, 200, 300]),
    ):
        fits = [js.change_points(truth + rng.normal(size=N)) for _ in range(10)]
        assert sum(found.trend and is_near(found.indices, expected, 2) for found in fits) >= 8


def test_a_stretch_without_noise_beside_a_noisy_one(rng):
    for draw in lambda: rng.poisson(20, 100), lambda: rng.normal(10, 2, 100):
        fits = [js.change_points(np.append(np.zeros(200), draw())) for _ in range(20)]
        assert sum(found.indices.tolist() == [200] for found in fits) >= 16


def test_channels_share_changes_whatever_their_units(rng):
    first, second = (
        1e6 * (3 * (np.arange(N) >= 100) + rng.normal(size=N)),
        3.0 * (np.arange(N) >= 300),
    )
    z = np.stack(
        [first, 1e-4 * (second + rng.normal(size=N)), np.ones(N), np.full(N, np.nan)], axis=1
    )
    z[40:160, 1] = np.nan
    found = js.change_points(z)
    assert is_near(found.indices, [100, 300], 2)
    assert found.signal.shape == found.outliers.shape == z.shape
    assert_allclose(found.sigma, [1e6, 1e-4, 0, np.nan], rtol=0.2)
    assert_array_equal(js.change_points(z, penalty=found.penalty).indices, found.indices)
    copies = [np.repeat(rng.normal(size=(N, 1)), 4, axis=1) for _ in range(20)]
    assert sum(js.change_points(z).indices.size > 0 for z in copies) <= 2


def test_options(rng):
    z = LEVELS + 0.5 * rng.normal(size=N)
    found = js.change_points(z)
    assert_array_equal(js.change_points(z, penalty=found.penalty).indices, found.indices)
    assert_array_equal(js.change_points(z, n=3).indices, CHANGES)
    assert [js.change_points(z, n=n).indices.size for n in (0, 1, 12)] == [0, 1, 12]
    assert (
        js.change_points(z, penalty=np.inf).indices.size
        == js.change_points(z, sigma=50).indices.size
        == 0
    )
    assert np.diff([0, *js.change_points(z, penalty=0, min_size=90).indices, N]).min() >= 90


def test_series_without_noise_or_length(rng):
    for z in [7], [0, 9], [0, 0, 5, 5], [1, np.nan, 9, 2, 4], np.zeros(50), np.full(50, 0.1):
        found = js.change_points(z)
        assert found.indices.tolist() == []
        assert np.isfinite(found.signal).all()
    assert sum(js.change_points(rng.normal(size=n)).indices.size > 0 for n in range(6, 46)) <= 4
    found = js.change_points(np.where(np.arange(N) == 40, 9, LEVELS))
    assert (found.indices.tolist(), found.sigma, found.outliers.sum()) == (CHANGES, 0, 1)
    assert_allclose(found.signal, LEVELS, rtol=0, atol=1e-12)


def test_a_change_in_a_gap_falls_on_the_next_reading():
    found = js.change_points(np.repeat([np.nan, 0, np.nan, 5], 20))
    assert (found.indices.tolist(), found.intervals.tolist()) == ([60], [[40, 60]])


def test_a_long_series(rng):
    changes = np.arange(1, 30) * 1000 + rng.integers(-300, 300, 29)
    z = np.searchsorted(changes, np.arange(30_000), side="right") % 2 * 1.5 + rng.normal(
        size=30_000
    )
    assert is_near(js.change_points(z).indices, changes, 20)


def test_times_that_mislead_are_warned_of(rng):
    days = pd.date_range("2023", periods=N)
    ramp = pd.Series(0.5 * np.arange(N) + rng.normal(size=N), days)
    with pytest.warns(RuntimeWarning, match="2023-04-21.* follows a gap"):
        js.change_points(ramp.drop(days[90:110]))
    assert js.change_points(ramp.drop(days[90:110]).asfreq("D")).indices.size == 0
    steps = pd.Series(LEVELS + 0.2 * rng.normal(size=N), days)
    with pytest.warns(RuntimeWarning, match="out of order"):
        js.change_points(steps.sample(frac=1, random_state=0))
    # Neither falling times nor a gap between flat segments misleads.
    assert js.change_points(steps.drop(days[90:110])[::-1]).indices.size == 3


def test_a_table_prints_and_draws_by_its_index(rng):
    days = pd.date_range("2020-01-01", periods=N, name="day")
    z = pd.Series(LEVELS + 0.2 * rng.normal(size=N).clip(-2, 2), days, "Float64")
    z.iloc[[5, 9]] = pd.NA, 50
    found = pickle.loads(pickle.dumps(js.change_points(z)))
    assert found.times.equals(days[CHANGES])
    assert str(found).startswith(
        "3 change points in 400 readings: 2020-04-10, 2020-06-29, 2020-10-27\n"
        "Flat segments, 1 outlier,"
    )
    assert "\n95% intervals: 2020-04-10 to 2020-04-10, 2020-06-29 to" in str(found)
    ax = js.plot.signal(z, found)
    assert [line[0, 0] for line in ax.collections[0].get_segments()] == [
        18262 + day for day in CHANGES
    ]
    bands = [path.vertices[:, 0] for path in ax.collections[1].get_paths()]
    assert_array_equal([[x.min() + 1, x.max()] for x in bands], 18262 + found.intervals)
    rows = found.table()
    assert (rows["start"].tolist(), rows["stop"].tolist()) == ([0, *CHANGES], [*CHANGES, N])
    assert rows["last"].tolist() == days[[99, 179, 299, 399]].tolist()
    assert rows["outliers"].tolist() == [1, 0, 0, 0]
    means = z.mask(found.outliers).groupby(LEVELS, sort=False).mean()
    assert_allclose(rows["mean"], means.astype(float), rtol=0, atol=1e-6)
    table = pd.DataFrame({"flow": z, "depth": -100 * z})
    ax = js.plot.signal(table, js.change_points(table))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["flow", "depth"]
    lines = js.change_points(table.add(np.arange(N), axis=0), trend=True).table()
    assert_allclose(lines["slope_flow"], 1, rtol=0, atol=0.01)
    plt.close("all")


def test_a_result_that_was_stored_without_intervals():
    old = object.__new__(js.ChangePoints)
    signal, flags = np.repeat([0.0, 5], 20), np.zeros(40, bool)
    vars(old).update(indices=np.array([20]), times=np.array([20]), signal=signal, outliers=flags)
    vars(old).update(sigma=1.0, penalty=9.0, trend=False)
    found = pickle.loads(pickle.dumps(old))
    assert str(found).endswith("Flat segments, 0 outliers, sigma 1, penalty 9")
    assert found.intervals is None
    assert found.table()["mean"].tolist() == [0, 5]
    assert len(js.plot.signal(signal, found).collections) == 1
    plt.close("all")


def test_intervals_hold_the_truth(rng):
    fits = [js.change_points(np.repeat([0, 1], 100) + rng.normal(size=200)) for _ in range(200)]
    holds = [np.any((fit.intervals[:, 0] <= 100) & (fit.intervals[:, 1] >= 100)) for fit in fits]
    assert np.mean(holds) >= 0.9
    assert np.median([high - low for fit in fits for low, high in fit.intervals]) <= 30
    assert js.change_points(np.zeros(50)).intervals.shape == (0, 2)


@pytest.mark.parametrize(
    ("z", "options", "error", "message"),
    [
        ([0, np.inf, 1], {}, ValueError, r"z\[1\] is inf"),
        (["low", "high"], {}, TypeError, "holds 'low'"),
        ([], {}, ValueError, r"shape \(0,\)"),
        ([np.nan] * 9, {}, ValueError, "Every reading"),
        (np.zeros((2, 50)), {}, ValueError, "Transpose"),
        (LEVELS, {"n": 2, "penalty": 1}, ValueError, "not both"),
        (LEVELS, {"n": 4, "min_size": 100}, ValueError, "Ask for fewer"),
        (LEVELS, {"n": -1}, ValueError, "at least 0"),
        (LEVELS, {"trend": "linear"}, ValueError, "True or False"),
        (LEVELS, {"sigma": 0}, ValueError, "must be positive"),
        (LEVELS, {"period": 1}, ValueError, "at least 2 rows"),
        (LEVELS, {"period": 201}, ValueError, "two seasons"),
        (LEVELS, {"period": np.nan}, ValueError, "period is nan"),
        (LEVELS, {"period": [7, 30.5]}, ValueError, "Only one season"),
        (LEVELS, {"sigma": -1}, ValueError, "sigma is -1"),
    ],
)
def test_bad_input_is_named(z, options, error, message):
    with pytest.raises(error, match=message):
        js.change_points(z, **options)


def test_the_signal_is_the_plain_mean_however_the_noise_varies():
    z = np.random.default_rng(25).poisson(np.repeat([4, 1], 50))
    assert_allclose(js.change_points(z).signal, np.repeat([z[:50].mean(), z[50:].mean()], 50))


def test_readings_that_are_no_outliers_count_in_the_search():
    z = 8 * np.sin(0.45 * np.arange(20))
    least = [-5.0]
    for stop in range(1, 21):
        least.append(min(least[s] + 5 + (stop - s) * z[s:stop].var() for s in range(stop)))
    for outliers in True, False:
        found = js.change_points(z, sigma=1, penalty=5, trend=False, outliers=outliers)
        assert not found.outliers.any()
        assert_allclose(np.sum((z - found.signal) ** 2) + 5 * found.indices.size, least[-1])


def test_uneven_dates_give_a_line_no_change_or_a_warning(rng):
    days = np.append(np.arange(0, 300, 3), np.arange(300, 400))
    z = pd.Series(0.3 * days + rng.normal(size=200), pd.date_range("2020", periods=400)[days])
    with pytest.warns(RuntimeWarning, match="unevenly spaced"):
        js.change_points(z)
    assert js.change_points(z.asfreq("D")).indices.size == 0


def test_a_signalling_nan_is_missing_like_any_other(rng):
    for dtype, bits in (
        (np.float64, np.uint64(0x7FF00000000007A2)),
        (np.float32, np.uint32(0x7F8007A2)),
    ):
        z = (LEVELS + 0.2 * rng.normal(size=N)).astype(dtype)
        z.view(bits.dtype)[7] = bits
        found = js.change_points(z)
        assert found.indices.tolist() == CHANGES
        js.plot.signal(z, found)
    plt.close("all")


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="runs eagerly"):
        jax.jit(js.change_points)(LEVELS)


def test_absent_dates_that_shift_a_season_warn_and_intervals_come_as_dates(rng):
    t, days = np.arange(300), pd.bdate_range("2024", periods=300)
    z = pd.Series(3.0 * (t % 5 == 0) + 4 * (t >= 150) + rng.normal(size=300), days)
    table = js.change_points(z, period=5).table()
    assert table.first_low[1] <= days[150] <= table.first_high[1] == days[table.start_high[1]]
    with pytest.warns(RuntimeWarning, match="shifts its season"):
        js.change_points(z.drop(days[[40, 97, 203]]), period=5, n=1)
