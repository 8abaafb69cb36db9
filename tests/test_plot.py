import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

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
