import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxshape.kernels.sequences.sums import all_finite, run_means
from jaxshape.kernels.xla.platforms import in_parallel


@pytest.mark.parametrize("size", [1, 7, 19])
def test_one_infinity_is_seen_in_any_place(size):
    assert all_finite(np.full(size, 1e308))
    assert not any(all_finite(row) for row in np.where(np.eye(size), np.inf, 1.0))


@pytest.mark.parametrize(
    ("dtype", "parallel"), [("float32", False), ("float64", False), ("float32", True)]
)
def test_run_means_are_precise_and_keep_a_nan_in_its_run(dtype, parallel, rng):
    terms, is_start = (1e3 + rng.normal(size=5003)).astype(dtype), rng.random(5003) < 0.002
    terms[2500], is_start[[0, 1, -1]] = np.nan, True
    labels = np.cumsum(is_start) - 1
    expected = (np.bincount(labels, terms) / np.bincount(labels))[labels]
    with in_parallel(parallel):
        found = jax.jit(run_means)(terms, is_start)
    assert_allclose(found, expected, rtol=2e-7 if dtype == "float32" else 1e-14)
