import jax
import numpy as np
import pandas as pd
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests import families, reference

P = 1000
CHAIN = js.chain(P)


def steps(rng):
    edges = np.sort(rng.choice(np.arange(20, P, 20), 9, replace=False))
    return (3 * rng.normal(size=10))[np.searchsorted(edges, np.arange(P), side="right")]


def error(estimate, truth):
    return np.mean((np.asarray(estimate) - truth) ** 2)


def best_error(F, z, truth, lams):
    return min(error(js.prox(F, z, lam), truth) for lam in lams)


def test_automatic_lam_is_near_the_best(rng):
    ratios = []
    for _ in range(20):
        truth = steps(rng)
        z = truth + rng.normal(size=P)
        fit = js.denoise(CHAIN, z)
        assert 0.85 < fit.sigma < 1.15
        ratios.append(
            error(fit.signal, truth) / best_error(CHAIN, z, truth, np.geomspace(1, 50, 60))
        )
    assert max(ratios) <= 1.3


@pytest.mark.slow
def test_automatic_lam_on_an_image(rng):
    truth = skimage.data.camera()[::6, ::6] / 255
    F, z = js.grid(truth.shape), truth + 0.1 * rng.normal(size=truth.shape)
    best = best_error(F, z, truth, np.geomspace(0.02, 0.3, 20))
    assert error(js.denoise(F, z).signal, truth) <= 1.3 * best


def test_robust_fit_ignores_and_flags_gross_errors(rng):
    ratios = []
    for _ in range(20):
        truth = steps(rng)
        clean, is_gross = truth + rng.normal(size=P), rng.permutation(P) < P // 20
        z = clean + is_gross * rng.choice([-1, 1], P) * rng.uniform(8, 30, P)
        fit = js.denoise(CHAIN, z, robust=True)
        ratios.append(
            error(fit.signal, truth) / best_error(CHAIN, clean, truth, np.geomspace(1, 50, 60))
        )
        assert fit.outliers[is_gross].mean() >= 0.9
        assert fit.outliers[~is_gross].sum() <= 3
    assert max(ratios) <= 2.5


def test_rounding_does_not_choose_among_robust_fits(rng):
    """Between two levels, a low and a high outlier in a row fit equally well at any height."""
    z = np.repeat([4.0, -4.0], P // 2) + rng.normal(size=P).clip(-1, 1)
    z[P // 2 : P // 2 + 2] = -9, 17
    for lam in 8 + rng.random(50):
        signal = js.denoise(CHAIN, z, lam, robust=True).signal
        assert np.all(np.asarray(signal)[P // 2 : P // 2 + 2] < 0)


@pytest.mark.slow
def test_robust_image(rng):
    truth = np.kron([[0.0, 4], [4, 8]], np.ones((12, 12)))
    is_gross = rng.random(truth.shape) < 0.05
    fit = js.denoise(
        js.grid(truth.shape), truth + rng.normal(size=truth.shape) + 30 * is_gross, robust=True
    )
    assert_array_equal(fit.outliers, is_gross)
    assert error(fit.signal, truth) < 0.25


def test_a_number_of_blocks(rng):
    z = steps(rng) + rng.normal(size=P)
    for count in 1, 2, 10, 300, P:
        fit = js.denoise(CHAIN, z, n_blocks=count)
        assert fit.labels.max() + 1 == np.unique(fit.signal).size == count
    # The two ends of a ramp merge at once, so the count falls by twos.
    assert js.denoise(CHAIN, np.arange(P), n_blocks=501).labels.max() + 1 == 500


def test_the_least_lam_is_found_where_blocks_split_again():
    fit = js.denoise(js.chain(4, [3, 1, 2]), [6, -2, -1, -4], n_blocks=3)
    assert_allclose(fit.lam, 1 / 7, rtol=1e-6)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow) for n in ("grid", "weighted_chain")]
)
def test_no_smaller_lam_leaves_as_few_blocks(name, rng):
    solve_all = jax.jit(jax.vmap(lambda *problem: js.solve_prox(*problem).labels, (None, None, 0)))
    lams, dips = np.geomspace(1e-3, 30, 600), 0
    for _ in range(40):
        F, table = families.make(name, lambda n: 2.0 ** rng.integers(-3, 3, n))
        z = rng.normal(size=F.shape)
        counts = np.asarray(solve_all(F, z, lams)).reshape(lams.size, -1).max(axis=1) + 1
        dips += np.any(np.diff(counts) > 0)
        for target in range(1, F.size):
            lam = js.denoise(F, z, n_blocks=target).lam
            assert np.all(counts[lams < lam * (1 - 1e-5)] > target)
            assert np.unique(reference.prox(table, z, lam * (1 + 1e-9))).size <= target
    assert dips


@pytest.mark.slow
def test_too_few_blocks_flag_no_true_stretch(rng):
    z = np.repeat([0.0, 20, 0, 20, 0], P // 5) + rng.normal(size=P).clip(-3, 3)
    z[[50, 700]] += 15
    assert np.flatnonzero(js.denoise(CHAIN, z, n_blocks=1, robust=True).outliers).tolist() == [
        50,
        700,
    ]


@pytest.mark.slow
def test_an_offset_leaves_the_automatic_lam_alone_in_float32(rng):
    z = (steps(rng) + rng.normal(size=P) + 1e6).astype(np.float32)
    assert js.denoise(CHAIN, z).lam == js.denoise(CHAIN, z - np.float32(1e6)).lam


def test_data_that_float32_rounds_away_warns(rng, default_precision):
    z = 1e8 + steps(rng) + rng.normal(size=P)
    with pytest.warns(RuntimeWarning, match="Subtract the offset"):
        fit = js.denoise(CHAIN, z, n_blocks=4)
    assert fit.labels.max() < 4


def test_low_counts_warn_that_sigma_is_zero(rng):
    with pytest.warns(RuntimeWarning, match=r"pass sigma.*0\.[45]"):
        js.denoise(CHAIN, rng.poisson(0.25, P))


def test_missing_readings_under_jit_and_vmap(rng):
    truth = steps(rng)
    zs = np.where(rng.random((3, P)) < 0.3, np.nan, truth + 0.1 * rng.normal(size=(3, P)))
    zs[2] = np.nan
    fits = jax.jit(jax.vmap(lambda z: js.denoise(CHAIN, z)))(zs)
    assert np.isnan(fits.signal[2]).all()
    assert np.median(np.abs(fits.signal[:2] - truth)) < 0.03
    series = pd.Series(zs[0], index=np.arange(P)[::-1])
    for z in series, series.astype("Float64"), list(zs[0]), np.ma.masked_invalid(zs[0]):
        assert_allclose(
            js.denoise(CHAIN, z, fits.lam[0]).signal, fits.signal[0], rtol=0, atol=1e-12
        )


def test_a_traced_search_chooses_as_an_eager_one(rng):
    line = np.linspace(0, 1, P)
    truths = [steps(rng), 1e6 + steps(rng), 0 * line, 30 * line, 900 * line, 200 * np.sin(9 * line)]
    zs = np.repeat(truths, 3, axis=0) + rng.normal(size=(3 * len(truths), P))
    zs[0, 100:400], zs[3, :200], zs[6] = np.nan, 1e6, zs[6].round()
    weights = np.ones_like(zs)
    weights[1::3] = rng.exponential(size=P) * (rng.random(P) < 0.8)

    def choice(z, weights):
        fit = js.denoise(js.chain(P, 0.3), z, sample_weight=weights)
        return fit.lam, fit.sigma

    expected = [choice(*series) for series in zip(zs, weights, strict=True)]
    assert_allclose(np.transpose(jax.vmap(choice)(zs, weights)), expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_series_without_noise_come_back(robust, rng):
    for z in np.zeros(P), np.full(P, 0.1), steps(rng), np.array([7.0]):
        fit = js.denoise(js.chain(z.size), z, robust=robust)
        assert_allclose(fit.signal, z, rtol=0, atol=1e-13)
        assert fit.labels.max() + 1 == np.unique(z).size
        assert fit.sigma == 0
        assert not fit.outliers.any()


def test_a_spike_without_noise_is_an_outlier():
    z = np.where(np.arange(P) == 40, 9.0, 1.0)
    for lam in None, 1.0:
        fit = js.denoise(CHAIN, z, lam, robust=True)
        assert_allclose(fit.signal, 1, rtol=0, atol=1e-3)
        assert np.flatnonzero(fit.outliers).tolist() == [40]


def test_robust_labels_follow_the_signal_when_lam_is_zero():
    z = 1e3 + np.arange(P) % 2 * np.spacing(1e3)
    assert js.denoise(CHAIN, z, 0.0, robust=True).labels.tolist() == list(range(P))


@pytest.mark.slow
def test_a_family_without_edges_needs_sigma(rng):
    F, z = js.spread(30), rng.normal(size=30)
    with pytest.raises(ValueError, match="Pass sigma"):
        js.denoise(F, z)
    assert js.denoise(F, z, 1.0).sigma is None

    def sure(lam):
        found = js.solve_prox(F, z, lam)
        return np.sum((found.w - z) ** 2) + 2 * (found.labels.max() + 1)

    assert sure(js.denoise(F, z, sigma=1).lam) <= min(map(sure, np.geomspace(0.1, 30, 100))) + 2


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (np.full(P, np.nan), {}, "Every reading"),
        (np.full(P, np.inf), {}, r"z\[0\] is inf"),
        (np.zeros(P), {"lam": 1, "n_blocks": 2}, "not both"),
        (np.zeros(P), {"n_blocks": 0}, "at least 1"),
        (np.zeros(P), {"sigma": -1}, "sigma is -1"),
    ],
)
def test_bad_input_is_named(z, options, message):
    with pytest.raises(ValueError, match=message):
        js.denoise(CHAIN, z, **options)
