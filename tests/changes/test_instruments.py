"""Series as instruments record them, and the model that each calls for."""

import numpy as np
import pytest
from numpy import repeat
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js

pytestmark = pytest.mark.xdist_group("change points")
DRAWS = 30


def walk(rng, size=500):
    return np.cumsum(rng.normal(size=size))


def steps(rng, levels, lengths, sigma=1):
    return repeat(levels, lengths) + sigma * rng.normal(size=sum(lengths))


def filled_forward(rng, z):
    return z[np.maximum.accumulate(np.arange(z.size) * (rng.random(z.size) < 0.4))]


def wave(size, period, change):
    t = np.arange(size)
    return 3 * np.sin(2 * np.pi * t / period) + 2 * (t >= change)


def ramp(size, first, steps):
    return np.clip((np.arange(size) - first) / steps, 0, 1)


def peak(rng):
    return np.cumsum(repeat([1, -1.2], 27) + np.convolve(rng.normal(size=58), [0.2] * 5, "valid"))


def opening_hours(open_level):
    hours = np.arange(960) % 24
    return ((hours >= 8) & (hours < 18)) * open_level


def every_16_days(rng):
    t = np.arange(4383)
    z = 0.2 * np.sin(2 * np.pi * t / 365.25) - 0.15 * (t >= 2500) + 0.03 * rng.normal(size=t.size)
    return np.where(t % 16 == 0, z, np.nan)


def season_with_a_gap(rng):
    t = np.arange(208)
    z = 10 * np.sin(2 * np.pi * t / 52) + 0.05 * t + rng.normal(size=208)
    return np.where((t < 110) | (t > 134), z, np.nan)


# A series, its changes, how far off they may be, and options.
CASES = {
    "clipped": (lambda r: steps(r, [80, 110, 80], [80, 300, 80], 3).clip(0, 100), [80, 380], 0, {}),
    "padded": (lambda r: np.pad(steps(r, [9, 5], [50, 50]), 200), [200, 250, 300], 1, {}),
    "mostly zeros": (
        lambda r: (r.random(400) < repeat([0.05, 0.4], 200)) * r.poisson(20, 400),
        [200],
        30,
        {"n": 1},
    ),
    "held": (lambda r: repeat(steps(r, [0, 4], [30, 30]), 7), [210], 7, {}),
    "held counts": (lambda r: repeat(r.poisson(repeat([3, 12], 40)), 5), [200], 10, {}),
    "filled forward": (lambda r: filled_forward(r, steps(r, [0, 4], [200, 200])), [200], 9, {}),
    "running total": (lambda r: np.cumsum(r.poisson(repeat([5, 20], 150))), [150], 3, {}),
    "a move in a walk": (lambda r: walk(r, 200) + 20 * ramp(200, 99, 5), [102], 3, {}),
    "a collapse": (lambda r: 0.85 + 0.025 * walk(r, 200) - 0.5 * ramp(200, 105, 8), [109], 5, {}),
    "a smooth peak": (peak, [27], 3, {}),
    "closed hours": (
        lambda r: opening_hours(steps(r, [50, 70], [600, 360], 4)),
        [608],
        0,
        {"period": 24},
    ),
    "quiet hours": (
        lambda r: opening_hours(repeat([50, 70], [600, 360])) + 4 * r.normal(size=960),
        [608],
        0,
        {"period": 24},
    ),
    "sparse readings in a season": (every_16_days, [2512], 0, {"period": 365.25}),
    "a long gap in a season": (season_with_a_gap, [], 0, {"period": 52}),
    "walk with jumps": (lambda r: walk(r) + repeat([0, 15, 0], [200, 60, 240]), [200, 260], 0, {}),
    "a walk beside a step": (lambda r: np.c_[walk(r), steps(r, [0, 3], [90, 410])], [90], 2, {}),
    "pulse": (lambda r: steps(r, [0, 10, 0], [50, 4, 50], 0.5), [50, 54], 0, {"n": 2}),
    "spike": (lambda r: steps(r, [0, 10, 0], [50, 1, 50], 0.5), [50, 51], 0, {"n": 2}),
    "steps and a spike": (
        lambda r: steps(r, [0, 30, 0, 3, 0], [20, 1, 29, 50, 50], 0.5),
        [50, 100],
        0,
        {"n": 2},
    ),
    "louder": (lambda r: r.normal(size=400) * repeat([1, 10], [300, 100]), [], 0, {}),
    "season": (lambda r: wave(730, 60, 400) + r.normal(size=730), [400], 5, {"period": 60}),
    "odd season": (
        lambda r: wave(500, 52.18, 250) + r.normal(size=500),
        [250],
        5,
        {"period": 52.18},
    ),
    "season on a walk": (
        lambda r: 5 * wave(500, 12, 200) + walk(r),
        [200],
        0,
        {"period": 12},
    ),
}


@pytest.mark.filterwarnings("ignore:.*(smooth curve|cycle of about 1)")  # as a peak may
@pytest.mark.parametrize("case", CASES)
def test_the_changes_are_found_and_no_others(case, rng):
    draw, expected, margin, options = CASES[case]
    fits = [js.change_points(draw(rng), **options).indices for _ in range(DRAWS)]
    right = [len(f) == len(expected) and np.all(np.abs(f - expected) <= margin) for f in fits]
    assert np.mean(right) >= 0.8


def test_most_walks_get_no_change_and_say_so(rng):
    for draw, least in (
        (lambda: walk(rng), 75),
        (lambda: walk(rng) / 2 + rng.normal(size=500), 65),
        (lambda: np.cumsum(rng.standard_t(3, 500)), 65),
    ):
        fits = [js.change_points(draw()) for _ in range(100)]
        still = [found for found in fits if found.indices.size == 0]
        assert len(still) >= least
        assert "random walk" in str(still[0])
        assert "trend=True" in str(still[0])


def test_a_walk_as_short_as_the_window_of_its_spectrum(rng):
    for size in range(47, 53):
        z = np.arange(size) ** 2 + walk(rng, size)
        assert js.change_points(z, trend=False, min_size=size).indices.size == 0


def test_the_result_names_its_model_and_its_penalty_gives_it_again(rng):
    jump, t = 12 * (np.arange(500) >= 200), np.arange(500)
    for model, z in {
        "flat": rng.normal(size=500),
        "linear": 0.1 * t + rng.normal(size=500),
        "wandering": walk(rng),
        "drifting": 2 * t + walk(rng),
    }.items():
        found = js.change_points(z + jump)
        assert (found.model, found.trend) == (model, model in ("linear", "drifting"))
        assert 200 in found.indices
        assert_array_equal(js.change_points(z + jump, penalty=found.penalty).indices, found.indices)


@pytest.mark.parametrize(("size", "decimals"), [(300, 1), (300, 2), (300, 3), (1000, 1)])
def test_a_rounded_line_has_no_change(size, decimals):
    line = np.linspace(0, 10, size)
    for z in line.round(decimals), line.astype(np.float32):
        assert js.change_points(z).indices.size == 0


def test_steps_without_noise_are_neither_held_nor_rounded(rng):
    for levels in np.arange(15), np.arange(60) % 2, rng.normal(size=12):
        found = js.change_points(repeat(levels, 10))
        assert (found.model, found.indices.tolist()) == (
            "flat",
            list(range(10, 10 * len(levels), 10)),
        )


def test_jitter_does_not_hide_rounding(rng):
    whole = steps(rng, [32, 30], [300, 300], 0.35).round()
    exact, found = (js.change_points(whole + s * rng.normal(size=600)) for s in (0, 0.003))
    assert_allclose(found.sigma, exact.sigma, rtol=0.01)
    assert_allclose(exact.sigma, np.std(whole[:300]), rtol=0.15)
    assert (found.indices.tolist(), found.outliers.any()) == (exact.indices.tolist(), False)


def test_denoise_suggests_the_same_sigma(rng):
    whole = steps(rng, [32, 30], [300, 300], 0.3).round()
    for z in whole, whole + 0.003 * rng.normal(size=600), repeat(rng.normal(size=100), 6):
        with pytest.warns(RuntimeWarning, match="pass sigma") as caught:
            js.denoise(js.chain(600), z)
        suggested = float(str(caught[0].message).split()[-1][:-1])
        assert_allclose(suggested, js.change_points(z).sigma, rtol=0.1)


def test_the_season_is_part_of_the_signal(rng):
    week, level = np.tile([1, 2, 2, 4, 0, 9, -18], 60), repeat([0, 5], 210)
    z = week + level + 0.3 * rng.normal(size=420)
    z[rng.random(420) < 0.1], z[50] = np.nan, 1e9
    found = js.change_points(z, period=7)
    assert found.outliers[50]
    assert_allclose(found.season, week, rtol=0, atol=0.2)
    assert_allclose(found.table()["mean"], [0, 5], rtol=0, atol=0.1)
    assert_allclose(np.delete(found.signal - week - level, range(208, 213)), 0, rtol=0, atol=0.2)


def test_a_series_that_no_model_fits_is_warned_of(rng):
    with pytest.warns(RuntimeWarning, match=r"cycle of about (59|60).*period"):
        js.change_points(wave(730, 60, 400) + rng.normal(size=730))
    with pytest.warns(RuntimeWarning, match="smooth curve"):
        js.change_points(np.arange(400.0) ** 2)
    with pytest.warns(RuntimeWarning, match="are outliers"):
        js.change_points(np.tile([0, 0, 0, 0, 0, 12, 12], 60) + rng.normal(size=420))
