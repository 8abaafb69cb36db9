"""The table of a chain's misfits and blocks, against one prox at each lam."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape.kernels.segments.chain_misfits import chain_misfits

P = 120
LAMS = np.pi * np.geomspace(1e-3, 1e3, 30)
SERIES = {
    "noise": lambda rng: rng.normal(size=P),
    "counts": lambda rng: 1.0 * rng.poisson(1, P),
    "zigzag": lambda rng: np.arange(P) % 2.0,
    "ramp": lambda rng: np.arange(P) / 8,
    "walk": lambda rng: rng.normal(size=P).cumsum(),
    "constant": lambda rng: np.ones(P),
}


@pytest.mark.parametrize("name", SERIES)
def test_the_table_agrees_with_the_prox(name, rng):
    z = SERIES[name](rng)
    gaps, lone = 1.0 * (rng.random(P) < 0.6), np.eye(P)[7]
    for weights in np.ones(P), gaps, gaps * np.exp(3 * rng.normal(size=P)), lone:
        fits = np.array([js.prox(js.chain(P), z, lam, sample_weight=weights) for lam in LAMS])
        misfits, blocks = jax.device_get(chain_misfits(z, weights, LAMS))
        assert_allclose(misfits, (z - fits) ** 2 @ weights, rtol=1e-8, atol=1e-20)
        assert_array_equal(blocks, 1 + (abs(np.diff(fits[:, weights > 0])) > 1e-12).sum(axis=1))
