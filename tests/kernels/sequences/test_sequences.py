import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

import jaxshape as js
from jaxshape.kernels.chains.huber_chain import SHORT, huber_chain
from jaxshape.kernels.segments.isotonic import isotonic
from jaxshape.kernels.sequences.sort import descending_order, sort_descending
from jaxshape.kernels.sequences.sums import all_finite

SIZE = 40_000
SHAPES = {
    "noise": lambda rng: rng.normal(size=SIZE),
    "sorted": lambda rng: np.linspace(0, 1, SIZE),
    "reversed": lambda rng: np.linspace(1, 0, SIZE),
    "stairs": lambda rng: np.arange(SIZE) // 3 / SIZE,
    "concave": lambda rng: -(np.linspace(-1, 1, SIZE) ** 2),
    "constant": lambda rng: np.full(SIZE, 0.1),
    "alternating": lambda rng: (-1.0) ** np.arange(SIZE),
    "tied": lambda rng: rng.integers(-1, 2, SIZE) * rng.choice([-1.0, 1.0], SIZE),
    "near ties": lambda rng: np.append(1 + 1e-13 * rng.normal(size=SIZE - 2), [-1e9, 1e9]),
    "all scales": lambda rng: rng.normal(size=SIZE) * 10.0 ** rng.integers(-20, 20, SIZE),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
def test_sorting_is_stable_and_descending(dtype, rng):
    parts = rng.integers(0, 50, SIZE).astype(np.int32)
    for make in SHAPES.values():
        values = (make(rng).clip(-1e9, 1e9) if dtype is np.int32 else make(rng)).astype(dtype)
        assert_array_equal(descending_order(values), np.argsort(-values, kind="stable"))
        assert_array_equal(jax.jit(descending_order)(values, parts), np.lexsort((-values, parts)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("size", [33, 5003])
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


@pytest.mark.parametrize("size", [1, 7, 19])
def test_one_infinity_is_seen_in_any_place(size):
    assert all_finite(np.full(size, 1e308))
    assert not any(all_finite(row) for row in np.where(np.eye(size), np.inf, 1.0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pooling_leaves_tied_data_as_they_are(dtype, rng):
    z = np.repeat(-np.sort(rng.normal(size=500)), rng.integers(1, 60, 500)).astype(dtype)
    assert_array_equal(isotonic(z, None, z), z)


def test_no_pool_spans_two_parts(rng):
    y, parts = rng.normal(size=SIZE), np.sort(rng.integers(0, 300, SIZE)).astype(np.int32)
    pieces = np.split(y, np.flatnonzero(np.diff(parts)) + 1)
    expected = np.concatenate([isotonic_regression(a, increasing=False).x for a in pieces])
    assert_allclose(isotonic(y, None, None, parts), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", [SHORT, SHORT + 1])
def test_robust_chains_meet_the_optimality_conditions_with_either_queue(size, rng):
    """A small threshold keeps many kinks alive, which sends the longer chain to the heap."""
    shapes = rng.normal(size=size), np.linspace(0, 9, size), rng.integers(-3, 4, size) / 2
    for z in shapes:
        for lam, threshold in (2.0, 0.5), (2.0, 0.005), (200.0, 0.5):
            u = np.asarray(huber_chain(z, None, np.float64(lam), np.float64(threshold)))
            flow, drop = np.cumsum(np.clip(z - u, -threshold, threshold)), u[:-1] - u[1:]
            rounding = 1e-15 * (np.abs(z).sum() + size * lam)
            assert abs(flow[-1]) <= rounding
            assert np.abs(flow).max() <= lam + rounding
            assert np.abs(flow[:-1] - lam * np.sign(drop))[drop != 0].max(initial=0) <= rounding


def test_isotonic_matches_scipy(rng):
    y, mass = rng.normal(size=SIZE) - np.linspace(0, 9, SIZE), rng.uniform(0.1, 9, SIZE)
    expected = isotonic_regression(y, weights=mass, increasing=False).x
    assert_allclose(isotonic(mass * y, mass, None), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("shape", [name for name in SHAPES if name != "all scales"])
@pytest.mark.parametrize("weighted", [False, True])
def test_long_chains_meet_the_optimality_conditions(shape, weighted, rng):
    """Smooth shapes outrun the scan's budget, and the first room of the taut string."""
    z, mass = SHAPES[shape](rng), rng.uniform(0.1, 1, SIZE) if weighted else None
    for lam in 1e-3, 2.0, 500.0:
        w = np.asarray(js.prox(js.chain(SIZE), z, lam, sample_weight=mass))
        flow, drop = (
            np.cumsum((z - w) * (mass if weighted else 1), dtype=np.longdouble),
            w[:-1] - w[1:],
        )
        rounding = 1e-15 * (np.abs(z).sum() + SIZE * lam)
        assert abs(flow[-1]) <= rounding
        assert np.abs(flow).max() <= lam + rounding
        assert np.abs(flow[:-1] - lam * np.sign(drop))[drop != 0].max(initial=0) <= rounding


@pytest.mark.parametrize(("family", "lam"), [(js.chain, 5.0), (js.pairwise, 1.5e-6)])
def test_float32_survives_an_offset_at_a_million_elements(family, lam, rng):
    z = (1e4 + rng.normal(size=10**6)).astype(np.float32)
    single, double = (
        js.prox(family(z.size), data, np.float32(lam)) for data in (z, z.astype(float))
    )
    assert single.dtype == np.float32
    assert np.abs(np.asarray(single) - np.asarray(double)).max() <= 3 * np.spacing(np.float32(1e4))


@pytest.mark.parametrize(("size", "mismatch"), [(2**27, None), (2**29, 0.5)])
def test_a_problem_past_32_bit_indices_is_refused_while_tracing(size, mismatch):
    def trace(p):
        F = js.chain(p) if mismatch is None else js.noisy_cut(js.chain(p), mismatch)
        return jax.eval_shape(lambda z: js.prox(F, z, 1.0), jax.ShapeDtypeStruct((p,), "float32"))

    assert trace(10**8).shape == (10**8,)
    with pytest.raises(ValueError, match="32-bit indices"):
        trace(size)


@pytest.mark.parametrize(("dtype", "weight"), [(np.float64, 2.0**-50), (np.float32, 2.0**-22)])
def test_a_light_element_with_a_far_datum_costs_its_block_no_precision(dtype, weight):
    z, mass = np.array([0.25 / weight, 0.3, 0.4, -3.0], dtype), np.array([weight, 1, 1, 1], dtype)
    w = js.prox(js.chain(4), z, 1.0, sample_weight=mass)
    level = (0.25 + 0.3 + 0.4 - 1) / (2 + weight)
    assert_allclose(w, [level, level, level, -2], rtol=0, atol=2 * np.finfo(dtype).eps)
