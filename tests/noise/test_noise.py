"""The noise of data with constant regions, constant channels, and channels that share it."""

import jax
import numpy as np
import pandas as pd
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js

pytestmark = pytest.mark.xdist_group("vectors")
SLOW = pytest.mark.slow
GRID = js.grid((40, 40))
COLOURS = np.full((40, 40, 3), 128.0)
COLOURS[5:20, 5:22], COLOURS[22:35, 15:35] = (200, 60, 50), (50, 90, 210)
GREY = COLOURS[..., 0]
DISC = np.hypot(*(np.indices(GREY.shape) - 19.5)) < 15
N = 120
CHAIN = js.chain(N)
LEVELS = np.repeat([0, 4.0, 1], N // 3)


def error(fit, truth, where=...):
    return np.sqrt(np.mean((np.asarray(fit.signal)[where] - truth) ** 2))


def sigma_of(F, z, **options):
    return js.denoise(F, z, 0.0, **options).sigma


@pytest.mark.parametrize("fill", [0, 255, -1000])
def test_a_masked_scan_has_the_noise_of_its_inside_and_nearly_the_best_lam(fill, rng):
    z = GREY + 15 * rng.normal(size=GREY.shape)
    masked, missing = (js.denoise(GRID, np.where(DISC, z, value)) for value in (fill, np.nan))
    assert_allclose(masked.sigma, missing.sigma, rtol=1e-12)
    others = (js.denoise(GRID, np.where(DISC, z, fill), lam) for lam in np.geomspace(4, 40, 11))
    best = min(error(other, GREY[DISC], DISC) for other in others)
    assert error(masked, GREY[DISC], DISC) < min(1.1 * best, 6)


def test_padding_saturation_and_gaps_leave_the_noise_of_a_series(rng):
    z = LEVELS + rng.normal(size=N)
    z[30:33] = np.nan
    alone = sigma_of(CHAIN, z)
    assert_allclose(sigma_of(js.chain(N + 700), np.pad(z, 350, constant_values=-1)), alone)
    weights = np.pad(np.full(N, 4.0), 350, constant_values=1)
    assert_allclose(sigma_of(js.chain(N + 700), np.pad(z, 350), sample_weight=weights), 2 * alone)
    clipped = np.minimum(np.repeat([80, 120, 80], [150, 600, 150]) + 3 * rng.normal(size=900), 100)
    assert_allclose(sigma_of(js.chain(900), clipped), 3, rtol=0.15)


@SLOW
def test_masks_in_a_volume_and_on_a_graph(rng):
    z = np.pad(rng.normal(size=(8, 8, 8)), 2)
    assert_allclose(sigma_of(js.grid(z.shape), z), 1, rtol=0.15)
    ring = [(i, (i + step) % 600) for i in range(600) for step in (1, 2, 3)]
    assert_allclose(sigma_of(js.cut(600, ring), np.pad(rng.normal(size=200), 200)), 1, rtol=0.15)


def test_drawings_without_noise_have_none():
    lines = np.where(np.eye(40) + np.eye(40, k=9) > 0, np.arange(40), GREY)
    tiles = np.pad(np.kron(np.arange(100).reshape(10, 10), np.ones((3, 3))), 5)
    for z in GREY, GREY * DISC, lines, tiles, skimage.data.shepp_logan_phantom()[::10, ::10]:
        assert sigma_of(GRID, z) == 0


@pytest.mark.parametrize("mean", [0.02, 0.1, 0.25, 1, 3])
def test_chance_ties_of_low_counts_are_no_constant_regions(mean, rng):
    for _ in range(10):
        z = rng.poisson(mean, 1000)
        plain = np.median(np.abs(np.diff(z))) / 0.95387255
        assert_allclose(sigma_of(js.chain(1000), z), plain, rtol=1e-6)


@SLOW
def test_alpha_and_copies_of_a_channel_change_little_in_a_picture(rng):
    truth = COLOURS[::3, ::3]
    F, z = js.grid(truth.shape[:2]), truth + 15 * rng.normal(size=truth.shape)
    plain = js.denoise(F, z, channel_axis=-1)
    opaque = js.denoise(F, np.dstack([z, np.full(F.shape, 255)]), channel_axis=-1)
    assert_allclose(opaque.sigma, plain.sigma, rtol=1e-12)
    assert error(opaque, truth, np.s_[..., :3]) < 1.1 * error(plain, truth)
    grey, copies = js.denoise(F, z[..., 0]), js.denoise(F, z[..., [0] * 3], channel_axis=-1)
    assert_allclose(copies.sigma, grey.sigma, rtol=1e-6)
    assert error(copies, truth[..., 0], np.s_[..., 0]) < 1.1 * error(grey, truth[..., 0])


@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": 1.0}, *(pytest.param({n: True}, marks=SLOW) for n in ("robust", "concave"))],
)
def test_copies_and_constant_channels_fit_as_one_channel_does(options, rng):
    errors = []
    for _ in range(6):
        z, one = LEVELS + rng.normal(size=N), np.ones(N)
        tables = np.c_[z, z, z], np.c_[z, one, -z], np.c_[z, one, 7 * one]
        fits = [js.denoise(CHAIN, table, channel_axis=1, **options) for table in tables]
        alone = js.denoise(CHAIN, z, **options)
        assert_allclose([fit.sigma for fit in fits], alone.sigma, rtol=1e-6)
        errors.append([error(alone, LEVELS), *(error(fit, LEVELS, np.s_[:, 0]) for fit in fits)])
    alone, *others = np.mean(errors, axis=0)
    assert max(others) < 1.15 * alone


@pytest.mark.parametrize("shared", [0.5, 0.9])
def test_partly_shared_noise_gets_nearly_the_best_lam(shared, rng):
    truth, ratios, sigmas = LEVELS[:, None] * [1, -1, 0.5], [], []
    for _ in range(6):
        common, own = rng.normal(size=(N, 1)), rng.normal(size=(N, 3))
        z = truth + shared**0.5 * common + (1 - shared) ** 0.5 * own
        fit = js.denoise(CHAIN, z, channel_axis=1)
        others = (js.denoise(CHAIN, z, lam, channel_axis=1) for lam in np.geomspace(2, 20, 6))
        ratios.append(error(fit, truth) / min(error(other, truth) for other in others))
        sigmas.append(fit.sigma)
    assert_allclose(np.mean(sigmas), 1, rtol=0.1)
    assert np.mean(ratios) < 1.15


@SLOW
def test_a_traced_batch_finds_the_same_noise(rng):
    z = (LEVELS + rng.normal(size=N))[:, None] + 0.3 * rng.normal(size=(3, N, 3))
    z[0, :, 1], z[1, 50:], z[2, 5, 0] = 1, 0, np.nan
    fits = jax.jit(jax.vmap(lambda z: js.denoise(CHAIN, z, channel_axis=1)))(z)
    for table, sigma, lam in zip(z, fits.sigma, fits.lam, strict=True):
        alone = js.denoise(CHAIN, table, channel_axis=1)
        assert_allclose([sigma, lam], [alone.sigma, alone.lam], rtol=1e-9)


@SLOW
def test_a_traced_number_of_blocks_needs_no_sigma(rng):
    z = LEVELS[:, None] + rng.normal(size=(N, 2))
    z[::2, 0] = z[1::2, 1] = np.nan

    def fit(z):
        return js.denoise(CHAIN, z, n_blocks=12, channel_axis=1)

    traced = jax.jit(fit)(z)
    assert np.isnan(traced.sigma)
    assert_allclose(traced.lam, fit(z).lam, rtol=1e-9)


def test_constant_data_inside_jit_has_the_same_noise(rng):
    z = np.pad(rng.normal(size=40), 40)
    found = jax.jit(lambda lam: js.denoise(CHAIN, z, lam).sigma)(1.0)
    assert_allclose(found, sigma_of(js.chain(40), z[40:80]), rtol=1e-12)


def test_equal_rows_are_one_region():
    flat, steps = np.tile([0.1, 0.7, 0.3], (N, 1)), LEVELS[:, None] * [1, 2, 3]
    for z, labels in (flat, np.zeros(N)), (steps, np.arange(N) // 40):
        assert_array_equal(js.denoise(CHAIN, z, channel_axis=1).labels, labels)
        for lam in 0.0, 0.5:
            assert_array_equal(js.solve_group_prox(CHAIN, z, lam).labels, labels)


@SLOW
def test_a_constant_colour_picture_is_one_region():
    z = np.broadcast_to(COLOURS[10, 10], COLOURS.shape)
    fit = js.denoise(GRID, z, channel_axis=-1)
    assert fit.labels.max() == 0
    assert_array_equal(fit.signal, z)


@SLOW
def test_weights_have_derivatives_except_at_missing_readings(rng):
    z, weights = 10 + rng.normal(size=N), 1.0 * (np.arange(N) % 7 > 0)
    found = jax.grad(lambda m: js.denoise(CHAIN, z, 3.0, sample_weight=m).signal[8])(weights)
    slopes = jax.grad(lambda m: js.prox(CHAIN, z, 3.0, sample_weight=m)[8])(weights)
    assert_allclose(found, np.where(weights > 0, slopes, 0), rtol=0, atol=1e-12)


def test_weights_in_another_order_are_refused(rng):
    z = pd.Series(rng.normal(size=N))
    weights = pd.Series(1 + rng.random(N))[::-1]
    with pytest.raises(ValueError, match="different indexes"):
        js.denoise(CHAIN, z, sample_weight=weights)
    with pytest.raises(ValueError, match="different indexes"):
        js.denoise(CHAIN, pd.concat([z, z], axis=1), sample_weight=weights, channel_axis=1)
