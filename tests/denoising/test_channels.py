"""Denoising several channels together."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests import reference

pytestmark = pytest.mark.xdist_group("vectors")
SLOW = pytest.mark.slow
N = 120
PATH = np.c_[np.arange(N - 1), np.arange(1, N)]
TRUTH = np.repeat([[0, 0, 0], [2, -2, 1], [0, 1, 3.0]], N // 3, axis=0)


def test_a_given_lam_fills_missing_entries_along_any_axis(rng):
    z, is_seen = TRUTH + rng.normal(size=TRUTH.shape), rng.random(TRUTH.shape) < 0.8
    truth, _ = reference.group_prox(PATH, np.full(N - 1, 4.0), z, 1.0 * is_seen)
    fit = js.denoise(js.chain(N), np.where(is_seen, z, np.nan).T, 4.0, channel_axis=0)
    assert (fit.labels.shape, fit.outliers.shape) == ((N,), (3, N))
    assert_allclose(fit.signal.T[is_seen], truth[is_seen], rtol=0, atol=1e-5)
    assert np.isfinite(fit.signal).all()


def test_the_chosen_lam_is_near_the_best_and_a_count_is_met(rng):
    F, z = js.chain(N), pd.DataFrame(TRUTH + rng.normal(size=TRUTH.shape))

    def error(lam):
        return np.mean((js.denoise(F, z, lam, channel_axis=-1).signal - TRUTH) ** 2)

    assert error(None) < 1.3 * min(map(error, np.geomspace(1, 40, 12)))
    labels = js.denoise(F, z, n_blocks=3, channel_axis=-1).labels
    assert_allclose(np.flatnonzero(np.diff(labels)) + 1, [40, 80], rtol=0, atol=1)


@SLOW
def test_robust_matches_a_conic_solver_and_flags_each_entry(rng):
    is_outlier = rng.random(TRUTH.shape) < 0.04
    z = TRUTH + 0.5 * rng.normal(size=TRUTH.shape) + 1000 * is_outlier
    fit = js.denoise(js.chain(N), z, 4.0, sigma=0.5, robust=True, channel_axis=1)
    truth, _ = reference.group_prox(PATH, np.full(N - 1, 4.0), z, np.ones_like(z), 1.345 * 0.5)
    assert_allclose(fit.signal, truth, rtol=0, atol=1e-4)
    assert_array_equal(fit.outliers, np.abs(z - truth) > 3.5 * 0.5)
    assert fit.outliers[is_outlier].all()


@SLOW
def test_a_traced_batch_agrees_with_eager_calls(rng):
    F, z = js.chain(N), TRUTH + rng.normal(size=(2, *TRUTH.shape))
    fits = jax.jit(jax.vmap(lambda z: js.denoise(F, z, channel_axis=-1)))(z)
    alone = js.denoise(F, z[1], channel_axis=-1)
    assert_allclose(fits.lam[1], alone.lam, rtol=1e-12)
    assert_allclose(fits.signal[1], alone.signal, rtol=0, atol=1e-5)


@SLOW
def test_one_channel_is_plain_denoising(rng):
    F, z = js.chain(N), TRUTH[:, :1] + rng.normal(size=(N, 1))
    assert_array_equal(js.denoise(F, z.T, channel_axis=0).signal[0], js.denoise(F, z).signal)


def painted_shapes():
    """A disc and a rectangle on a plain ground, in 8 bits."""
    rows, columns = np.mgrid[:32, :40]
    regions = 1 * ((rows - 12) ** 2 + (columns - 11) ** 2 < 60)
    regions[18:29, 22:36] = 2
    colours = np.array([[30, 60, 200], [220, 40, 40], [40, 190, 70]])[regions]
    noise = np.random.default_rng(2).normal(0, 12, 4 * regions.size)[regions.size :]
    return regions, colours, (colours + noise.reshape(colours.shape)).clip(0, 255).astype(np.uint8)


@SLOW
def test_concave_rounds_find_the_regions_of_a_colour_image(default_precision):
    regions, colours, z = painted_shapes()
    fit = functools.partial(js.denoise, js.grid(regions.shape), z, channel_axis=-1)
    assert_array_equal(fit(concave=True, n_blocks=3).labels, regions)
    plain, sharp = (np.std(fit(concave=on).signal - colours) for on in (False, True))
    assert sharp < plain / 2


@SLOW
def test_concave_rounds_treat_a_chain_and_its_graph_alike_and_have_derivatives(rng):
    z = TRUTH + 0.3 * rng.normal(size=TRUTH.shape)
    z[7, 1] = np.nan

    def fit(F, lam):
        return js.denoise(F, z, lam, sigma=0.3, concave=True, channel_axis=-1).signal

    assert_allclose(fit(js.chain(N), 3.0), fit(js.cut(N, PATH), 3.0), rtol=0, atol=1e-4)
    slope = jax.grad(lambda lam: fit(js.chain(N), lam)[60, 0])(3.0)
    ends = [fit(js.chain(N), 3.0 + step)[60, 0] for step in (-0.01, 0.01)]
    assert_allclose(slope, (ends[1] - ends[0]) / 0.02, rtol=1e-2)


@SLOW
def test_float32_ends_where_rounding_costs_the_momentum():
    regions, _, z = painted_shapes()
    solve = functools.partial(js.solve_group_prox, js.grid(regions.shape), lam=663.56329)
    found = solve(z.astype(np.float32), sample_weight=np.ones(z.shape))
    assert found.converged
    assert found.steps < 100_000
    assert_allclose(found.w, solve(z.astype(float)).w, rtol=0, atol=0.02)


def test_channels_of_unequal_noise_are_warned_of(rng):
    with pytest.warns(RuntimeWarning, match="Divide each channel"):
        js.denoise(js.chain(N), rng.normal(size=(N, 3)) * [1, 1, 9], channel_axis=1)


@pytest.mark.parametrize(
    ("error", "message", "F", "options"),
    [
        (ValueError, "Build F for one channel", lambda: js.grid((N, 3)), {"channel_axis": 1}),
        (ValueError, "channel_axis 2", lambda: js.chain(N), {"channel_axis": 2}),
        (TypeError, "no form for vectors", lambda: js.pairwise(N), {"channel_axis": 1}),
        (ValueError, "channel_axis=-1", lambda: js.chain(N), {}),
    ],
)
def test_bad_channels_are_named(error, message, F, options):
    with pytest.raises(error, match=message):
        js.denoise(F(), TRUTH, 1.0, **options)
