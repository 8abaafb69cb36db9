import jax
import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose

import jaxshape as js

P = 600
CHAIN, TRUTH = js.chain(P), np.repeat([0.0, 4, -2, 5, 0, 3], 100)


def error(fit, truth=TRUTH):
    return np.mean((np.asarray(fit.signal) - truth) ** 2)


def test_weighted_readings(rng):
    weights = rng.choice([0, 0.1, 1, 10], P)
    z = TRUTH + rng.normal(size=P) / np.sqrt(np.where(weights > 0, weights, 1e-12))
    fit = js.denoise(CHAIN, z, sample_weight=weights)
    draws = TRUTH + rng.normal(size=(20, P)) / np.sqrt(np.where(weights > 0, weights, 1e-12))
    sigmas = [js.denoise(CHAIN, draw, 1.0, sample_weight=weights).sigma for draw in draws]
    assert_allclose(np.mean(sigmas), 1, rtol=0.05)
    assert_allclose(
        fit.signal, js.prox(CHAIN, z, fit.lam, sample_weight=weights), rtol=0, atol=1e-12
    )
    assert error(fit) < error(js.denoise(CHAIN, np.where(weights > 0, z, np.nan)))
    with pytest.raises(ValueError, match=r"sample_weight\[0\] is -1"):
        js.denoise(CHAIN, z, sample_weight=-np.ones(P))


@pytest.mark.parametrize("robust", [False, True])
def test_the_unit_of_the_weights_does_not_matter(robust, rng):
    weights = rng.uniform(0.5, 2, P)
    z = TRUTH + rng.normal(size=P) / np.sqrt(weights) + 20 * (np.arange(P) == 50)
    one, other = (js.denoise(CHAIN, z, sample_weight=c * weights, robust=robust) for c in (1, 64))
    assert_allclose(other.signal, one.signal, rtol=0, atol=1e-12)
    assert_allclose([other.lam, other.sigma], [64 * one.lam, 8 * one.sigma], rtol=1e-12)
    assert one.outliers[50] == other.outliers[50] == robust


def test_concave_rounds_keep_jumps_and_leave_few_blocks(rng):
    ratios = []
    for _ in range(20):
        z = TRUTH + rng.normal(size=P)
        plain, concave = (js.denoise(CHAIN, z, concave=concave) for concave in (False, True))
        ratios.append([error(concave) / error(plain), concave.labels.max() / plain.labels.max()])
    assert np.all(np.median(ratios, axis=0) < 0.5)
    assert_allclose(
        js.denoise(CHAIN, z, concave.lam, concave=True).signal, concave.signal, rtol=1e-12
    )
    assert js.denoise(CHAIN, z, n_blocks=6, concave=True).labels.max() == 5
    assert_allclose(js.denoise(CHAIN, TRUTH, concave=True).signal, TRUTH, rtol=0, atol=1e-12)
    with pytest.raises(TypeError, match="needs a cut"):
        js.denoise(js.pairwise(P), z, sigma=1, concave=True)


@pytest.mark.slow
def test_concave_rounds_under_jit_and_grad(rng):
    z, direction = TRUTH + rng.normal(size=P), rng.normal(size=P)
    z[[30, 200]] = 40, np.nan

    def fit(z):
        return js.denoise(CHAIN, z, sigma=1.0, concave=True, robust=True).signal

    signal, change = jax.jit(lambda z: jax.jvp(fit, (z,), (direction,)))(z)
    assert_allclose(signal, fit(z), rtol=0, atol=1e-10)
    assert abs(signal[30]) < 1
    assert_allclose(
        change, (fit(z + 1e-7 * direction) - fit(z - 1e-7 * direction)) / 2e-7, rtol=0, atol=1e-6
    )


@pytest.mark.slow
def test_concave_rounds_on_images(rng):
    phantom = skimage.data.shepp_logan_phantom()[::2, ::2]
    for truth, least_gain in (phantom, 3), (skimage.data.camera()[::2, ::2] / 255, 0):
        F, z = js.grid(truth.shape), truth + 0.1 * rng.normal(size=truth.shape)
        plain, concave = (
            error(js.denoise(F, z, concave=concave), truth) for concave in (False, True)
        )
        assert 10 * np.log10(plain / concave) >= least_gain


@pytest.mark.parametrize(
    "make", [lambda: js.grid((2, 2)), lambda: js.chain(4) + js.hypergraph_cut(4, [[0, 1, 3]])]
)
def test_reweighting_divides_each_term_by_its_jump(make):
    F, w = make(), np.array([4.0, 0, 3, 1])
    terms = js.lovasz(F.reweighted(w, lambda jump: 1 / abs(jump)), w.reshape(F.shape))
    assert_allclose(terms, 4, rtol=1e-15)
