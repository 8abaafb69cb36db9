"""The choice of lam warns where the noise is not white and of one size, and its mend works."""

import re

import jax
import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose
from scipy import ndimage, signal
from skimage.transform import resize

import jaxshape as js

SLOW = pytest.mark.slow
BOX = np.zeros((16, 24, 24))
BOX[4:12, 6:18, 6:18] = 1
SQUARES = np.zeros((64, 64))
SQUARES[8:36, 8:40], SQUARES[28:56, 30:58] = 1, 0.5
STEPS = np.repeat([0.0, 1, 0.3, 1, 0], 200)


def noisy(truth, deviation, rng):
    return truth + deviation * rng.normal(size=truth.shape)


def thick_slices(rng):
    return BOX, noisy(BOX, 0.3, rng)[::4].repeat(4, 0)


def interpolated_slices(rng):
    truth = BOX[..., ::3]
    return [ndimage.zoom(a, (1, 1, 3), order=1) for a in (truth, noisy(truth, 0.3, rng))]


def doubled_columns(rng):
    return SQUARES, noisy(SQUARES, 0.3, rng)[:, ::2].repeat(2, 1)


def sluggish_sensor(rng):
    return 4 * STEPS, 4 * STEPS + signal.lfilter([0.7], [1, -0.7], rng.normal(size=STEPS.size))


def photons(rng):
    return 1 + 60 * BOX, rng.poisson(1 + 60 * BOX)


def counts_in_a_series(rng):
    return 2 + 80 * STEPS, rng.poisson(2 + 80 * STEPS)


def speckle(rng):
    return 0.2 + SQUARES, (0.2 + SQUARES) * rng.gamma(10, 0.1, SQUARES.shape)


def noisy_corner(rng):
    return SQUARES, noisy(SQUARES, np.where((np.indices((64, 64)) < 30).all(0), 0.4, 0.1), rng)


def coloured_photons(rng):
    truth = 3 + SQUARES[::2, ::2, None] * [200, 150, 100]
    return truth, rng.poisson(truth)


def phantom(rng):
    truth = resize(skimage.data.shepp_logan_phantom(), (64, 64))
    return truth, truth + rng.laplace(0, 0.1, truth.shape)


def wires_among_hot_pixels(rng):
    truth = SQUARES + np.eye(64) + np.eye(64, k=20)
    truth[60] += 1
    return truth, noisy(truth, 0.1, rng) + 0.7 * (rng.random(truth.shape) < 0.005)


def error(fit, truth):
    return np.sqrt(np.mean((np.asarray(fit.signal) - truth) ** 2))


CASES = [
    (thick_slices, {}, "along axis 0"),
    (interpolated_slices, {}, "along axis 2"),
    (doubled_columns, {}, "along axis 1"),
    (sluggish_sensor, {}, "along axis 0"),
    (photons, {}, "with the level"),
    (counts_in_a_series, {}, "with the level|place to place"),
    (speckle, {}, "with the level"),
    (noisy_corner, {}, "place to place"),
    pytest.param(coloured_photons, {"channel_axis": -1}, "with the level", marks=SLOW),
    (phantom, {"robust": True}, "thin structures"),
    (wires_among_hot_pixels, {"robust": True}, "thin structures"),
]


@pytest.mark.parametrize(("draw", "options", "cause"), CASES)
def test_the_warning_names_the_cause_and_a_lam_near_the_best(draw, options, cause, rng):
    truth, z = draw(rng)
    F = js.grid(z.shape[: options.get("channel_axis")])
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        js.denoise(F, z, **options)
    lam = float(re.search(r"pass lam=(\S+)\.", str(caught[0].message))[1])
    errors = [error(js.denoise(F, z, lam * 2**k, **options), truth) for k in np.arange(-4, 5) / 2]
    assert min(errors) < min(errors[0], errors[-1])
    assert errors[4] <= 1.5 * min(errors)


@pytest.mark.parametrize("name", ["camera", "grass", "brick", "text"])
def test_texture_draws_no_warning(name, rng):
    truth = getattr(skimage.data, name)()[-64:, -64:] / 255
    for deviation in 0.005, 0.03, 0.2:
        fit = js.denoise(js.grid(truth.shape), noisy(truth, deviation, rng))
        assert fit.sigma > 0.9 * deviation


def test_waves_walks_and_short_steps_draw_no_warning(rng):
    waves = [5 * np.sin(2 * np.pi * np.arange(1000) / period) for period in (7, 12, 24, 40, 52)]
    for truth in *waves, rng.normal(size=1000).cumsum(), 3 * rng.normal(size=200).repeat(5):
        assert js.denoise(js.chain(1000), noisy(truth, 0.3, rng)).sigma > 0.25


def test_weights_or_a_given_sigma_answer_for_the_noise(rng):
    truth, z = counts_in_a_series(rng)
    F = js.chain(z.size)
    assert_allclose(js.denoise(F, z, sample_weight=1 / truth).sigma, 1, rtol=0.15)
    assert js.denoise(F, z, sigma=7.0).sigma == 7


@SLOW
def test_a_traced_call_gives_the_same_fit_without_a_warning(rng):
    _, z = sluggish_sensor(rng)
    z[300:320] = np.nan
    F = js.chain(z.size)
    with pytest.warns(RuntimeWarning, match="share their noise"):
        eager = js.denoise(F, z)
    assert_allclose(jax.jit(lambda z: js.denoise(F, z).lam)(z), eager.lam, rtol=1e-9)
