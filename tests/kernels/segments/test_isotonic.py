import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

from jaxshape.kernels.segments.isotonic import isotonic
from tests.kernels.shapes import SIZE


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pooling_leaves_tied_data_as_they_are(dtype, rng):
    z = np.repeat(-np.sort(rng.normal(size=500)), rng.integers(1, 60, 500)).astype(dtype)
    assert_array_equal(isotonic(z, None, z), z)


def test_no_pool_spans_two_parts(rng):
    y, parts = rng.normal(size=SIZE), np.sort(rng.integers(0, 300, SIZE)).astype(np.int32)
    pieces = np.split(y, np.flatnonzero(np.diff(parts)) + 1)
    expected = np.concatenate([isotonic_regression(a, increasing=False).x for a in pieces])
    assert_allclose(isotonic(y, None, None, parts), expected, rtol=0, atol=1e-14)


def test_isotonic_matches_scipy(rng):
    y, mass = rng.normal(size=SIZE) - np.linspace(0, 9, SIZE), rng.uniform(0.1, 9, SIZE)
    expected = isotonic_regression(y, weights=mass, increasing=False).x
    assert_allclose(isotonic(mass * y, mass, None), expected, rtol=0, atol=1e-12)
