import datetime

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_signal_marks_the_outliers():
    z = np.array([0.0, 9, 0])
    fit = js.Denoised(0 * z, np.zeros(3, int), 1.0, 1.0, z > 0)
    _, ax = plt.subplots()
    assert js.plot.signal(z, fit, ax=ax) is ax
    assert ax.lines[2].get_xydata().tolist() == [[1, 9]]


def test_signal_follows_the_index_of_a_series():
    series = pd.Series([1.0, 2, 3], index=pd.Index([10, 20, 40], name="depth"))
    ax = js.plot.signal(series, series)
    assert (ax.lines[1].get_xdata().tolist(), ax.get_xlabel()) == ([10, 20, 40], "depth")
    for index in (
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.period_range("2020", periods=3, freq="D"),
    ):
        days = js.plot.signal(series.set_axis(index), series).lines[0].get_xydata()[:, 0]
        assert days.tolist() == [18262, 18263, 18264]


def test_a_colour_image_is_outlined_where_any_channel_changes():
    ax = js.plot.image([[[255, 0, 0], [255, 0, 0], [255, 0, 51]]])
    assert_allclose(ax.images[0].get_array()[0, 2], [1, 0, 0.2])
    assert_allclose(ax.collections[0].get_segments(), [[(1.5, -0.5), (1.5, 0.5)]])


def test_dense_outlines_are_left_out_unless_asked_for(rng):
    noise = rng.normal(size=(30, 30))
    assert not js.plot.image(noise).collections
    assert js.plot.image(noise, outlines=True).collections


def test_image_outlines_each_border():
    segments = js.plot.image([[1, 0], [0, 0]]).collections[0].get_segments()
    assert_allclose(segments, [[(-0.5, 0.5), (0.5, 0.5)], [(0.5, -0.5), (0.5, 0.5)]])


def test_path_runs_through_its_knots():
    ax = js.plot.path(js.prox_path(js.chain(2), [0, 4]))
    assert_allclose(ax.lines[1].get_xydata(), [(0, 4), (2, 2), (2.2, 2)])


def test_hasse_puts_higher_blocks_above():
    ax = js.plot.hasse(js.lattice(js.chain(3), [1, 0, 1]))
    heights = {text.get_text(): text.get_position()[1] for text in ax.texts}
    assert heights["{0}"] == heights["{2}"] > heights["{1}"]


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match="p = 3"):
        js.plot.unit_ball(js.chain(4))
    with pytest.raises(ValueError, match="2 axes"):
        js.plot.image(np.zeros(4))


@pytest.mark.parametrize(
    ("index", "places", "label"),
    [
        (pd.to_timedelta([0, 10, 40], "min"), [0, 10, 40], "index (min)"),
        ([datetime.date(2020, 1, day) for day in (1, 2, 5)], [18262, 18263, 18266], "index"),
        ([datetime.time(hour) for hour in (1, 2, 5)], [1, 2, 5], "index (h)"),
        (pd.Index([9, 7, 1], "Int64", name="depth"), [9, 7, 1], "depth"),
        (pd.interval_range(0, 6, 3), [1, 3, 5], "index"),
        (["a", "b", "c"], [0, 1, 2], "position"),
        ([3, 1, 2], [0, 1, 2], "position"),
    ],
)
def test_signal_follows_any_ordered_index(index, places, label):
    table = pd.DataFrame({"level": [1.0, 2, 3]}, index=index)
    for z in table, table["level"]:
        ax = js.plot.signal(z, z)
        assert (ax.lines[1].get_xydata()[:, 0].tolist(), ax.get_xlabel()) == (places, label)


@pytest.mark.parametrize(
    ("white", "dtype"), [(65535, "uint16"), (4095, ">u2"), (255, float), (1, float), (1e-6, float)]
)
def test_colours_of_any_depth_show(white, dtype, rng):
    picture = rng.integers(0, 16, (12, 12, 3)) / 15
    given = (np.round(white * picture) if white > 1 else white * picture).astype(dtype)
    assert_allclose(js.plot.image(given).images[0].get_array(), picture, rtol=0, atol=1e-12)
    if dtype is float:
        given[0, 0, 1] = np.nan
        shown = js.plot.image(given).images[0].get_array()
        assert_allclose(shown[1:, :, :3], picture[1:], rtol=0, atol=1e-12)
        assert shown[0, :2, 3].tolist() == [0, 1]


def test_one_hot_pixel_does_not_darken_a_picture(rng):
    picture = rng.uniform(size=(12, 12, 3))
    picture[0, 0] = 40
    assert_allclose(js.plot.image(picture).images[0].get_array()[1:], picture[1:], rtol=1e-12)


def test_the_path_of_a_model_names_its_columns(rng):
    X = pd.DataFrame(rng.normal(size=(15, 4)), columns=list("abcd"))
    model = js.regress(js.chain(4), X, X.a + X.b, lams=[1.0, 0.1, 0.01])
    ax = js.plot.path(model)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list("abcd")
    assert_array_equal(ax.lines[2].get_ydata(), model.cv.coefficients[:, 2])
    assert "cv=" not in repr(model)
    with pytest.raises(TypeError, match="not CrossValidation"):
        js.plot.path(model.cv)
    with pytest.raises(ValueError, match="at one lam"):
        js.plot.path(js.regress(js.chain(4), X, X.a, 0.1))
    with pytest.raises(ValueError, match="pass lams"):
        js.regress(js.chain(4), X, X.a, [1.0, 0.1])


def test_a_recovery_map_puts_each_cell_at_its_lam_and_sigma():
    lams, sigmas = np.array([1, 0.01, 0.1]), np.array([0, 0.1, 0.2, 0.3])
    shares = lams[:, None] * (1 - sigmas)
    result = js.RecoveryProbability(shares, shares / 2, shares, 100 * shares)
    ax = js.plot.recovery_map(lams, sigmas, result, bound=shares / 2)
    mesh, line = ax.collections
    assert_array_equal(mesh.get_array(), shares[[1, 2, 0]].T)
    np.testing.assert_allclose(mesh.get_coordinates()[0, :, 0], np.logspace(-2.5, 0.5, 4))
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    lam, sigma = line.get_paths()[0].vertices.T
    np.testing.assert_allclose(lam * (1 - sigma) / 2, 0.1)
    assert js.plot.recovery_map([1.0], [0.0], [[0.5]], [[0.2]]).get_legend() is None


@pytest.mark.parametrize(
    ("lams", "result", "bound", "message"),
    [
        ([1, 2], np.zeros((3, 2)), None, r"result must have shape \(2, 3\).*lams outermost"),
        ([1, 2], np.zeros((2, 3)), np.zeros(3), r"bound must have shape \(2, 3\)"),
        ([[1, 2]], np.zeros((2, 3)), None, "lams must have 1 ax"),
        ([1, 1], np.zeros((2, 3)), None, "none twice"),
        ([1, np.inf], np.zeros((2, 3)), None, "finite"),
    ],
)
def test_a_recovery_map_refuses_what_it_cannot_place(lams, result, bound, message):
    with pytest.raises(ValueError, match=message):
        js.plot.recovery_map(lams, [1, 2, 3], result, bound)


def test_recovery_takes_a_list_of_results():
    sigmas, problem = [0.05, 0.2], (jax.random.key(0), js.chain(6), [0, 0, 1, 1, 0, 0], 0.25)
    found = [js.recovery_probability(*problem, sigma, 1000) for sigma in sigmas]
    line = js.plot.recovery(sigmas, found).lines[0]
    assert_array_equal(line.get_ydata(), [result.estimate for result in found])
    with pytest.raises(TypeError, match="whole result"):
        js.plot.recovery(sigmas, line.get_ydata())
