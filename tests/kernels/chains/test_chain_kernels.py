import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.kernels.chains.chain_scan import scan
from jaxshape.kernels.chains.huber_chain import MAX_SIZE_WITHOUT_HEAP, huber_chain
from tests.kernels.shapes import SHAPES, SIZE


@pytest.mark.parametrize("size", [MAX_SIZE_WITHOUT_HEAP, MAX_SIZE_WITHOUT_HEAP + 1])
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


@pytest.mark.parametrize("shape", [name for name in SHAPES if name != "all scales"])
@pytest.mark.parametrize("weighted", [False, True])
def test_long_chains_meet_the_optimality_conditions(shape, weighted, rng):
    """Rough or weighted slopes outrun the scan's budget, and the taut string's first room."""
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


def slopes(rng):
    """Ramps, curves and stairs that meet at kinks and at jumps."""
    lengths = np.diff(np.sort(rng.integers(0, SIZE, 12)), prepend=0, append=SIZE)
    pieces = [
        rng.normal() * np.linspace(0, 1, length) ** rng.choice([0.5, 1, 2]) for length in lengths
    ]
    steps = np.concatenate([np.diff(piece, prepend=rng.choice([0, 0, 0.3])) for piece in pieces])
    return np.cumsum(steps).round(rng.choice([3, 15]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_slopes_get_the_answer_of_the_taut_string(dtype, rng):
    """Sample weights send a chain along the general route."""
    for _ in range(20):
        z, lam = slopes(rng).astype(dtype), 10 ** rng.uniform(-3, 1)
        F = js.chain(SIZE, rng.choice([1, 0, 0.3, 5], SIZE - 1, p=[0.9997, 1e-4, 1e-4, 1e-4]))
        found = np.asarray(js.prox(F, z, lam))
        expected = js.prox(F, z.astype(float), lam, sample_weight=np.ones(SIZE))
        assert_allclose(found, expected, rtol=0, atol=8 * np.finfo(dtype).eps * np.abs(z).max())
        assert np.all(np.diff(found)[np.diff(expected) == 0] == 0)


def test_the_scan_finishes_smooth_data_within_its_budget():
    t = np.linspace(0, 1, SIZE)
    for z in t, -t, np.sin(20 * t), np.exp(-t), t.round(4):
        assert scan(z, None, np.float64(0.5), None)[1].at == SIZE
