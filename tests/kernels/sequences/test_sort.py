import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxshape.kernels.sequences.sort import descending_order, sort_descending
from tests.kernels.shapes import SHAPES, SIZE


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
def test_sorting_is_stable_and_descending(dtype, rng):
    parts = rng.integers(0, 50, SIZE).astype(np.int32)
    for make in SHAPES.values():
        values = (make(rng).clip(-1e9, 1e9) if dtype is np.int32 else make(rng)).astype(dtype)
        assert_array_equal(descending_order(values), np.argsort(-values, kind="stable"))
        assert_array_equal(jax.jit(descending_order)(values, parts), np.lexsort((-values, parts)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("size", [33, 5003, 70_001])
def test_sorting_spans_the_whole_range_of_a_type(dtype, size, rng):
    if dtype is np.int32:
        edges = [np.iinfo(dtype).min, np.iinfo(dtype).max, 0, -1]
    else:
        edges = [np.inf, -np.inf, np.nan, 0.0, -0.0, np.finfo(dtype).max, np.finfo(dtype).tiny]
    mixed = np.where(rng.random(size) < 0.5, rng.choice(edges, size), 99 * rng.normal(size=size))
    one_out_of_place = [np.roll(sign * np.arange(size), by) for sign in (1, -1) for by in (1, -1)]
    for values in mixed, *one_out_of_place:
        expected = np.argsort(-values.astype(dtype).astype(float), kind="stable")
        ranked, order = sort_descending(values.astype(dtype))
        assert_array_equal(order, expected)
        assert_array_equal(ranked, values.astype(dtype)[expected])
