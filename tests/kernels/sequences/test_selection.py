import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxshape.kernels.sequences.selection import median


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_median_matches_numpy(dtype, rng):
    for _ in range(200):
        values = (
            rng.normal(size=9) * 10.0 ** rng.integers(-9, 9)
            if rng.random() < 0.5
            else rng.integers(-2, 3, 9)
        )
        values = np.where(np.arange(9) < rng.integers(1, 10), values, np.nan).astype(dtype)
        rounding = np.finfo(dtype).eps * np.nanmax(np.abs(values))
        found = median(jax.device_put(values), ~np.isnan(values))
        assert_allclose(found, np.nanmedian(values), rtol=0, atol=rounding)
    for blank in np.full(9, np.nan, dtype), jax.numpy.full(9, np.nan, dtype):
        assert median(blank, np.zeros(9, bool)) == 0
