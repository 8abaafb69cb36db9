"""Functions of cardinality with sample weights, on inputs that are hard for their solver."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests import families, reference

P = 600
RANKS = np.arange(P + 1)


@pytest.mark.parametrize("method", ["auto", "parallel"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_light_elements_keep_their_precision_beside_heavy_ones(dtype, method, rng):
    for name in ["pairwise", "spread", "median", "concave"] * 8:
        F, table = families.make(name, lambda n: rng.integers(16, 96, n) / 64)
        z, lam = rng.normal(size=F.size).astype(dtype), dtype(10 ** rng.uniform(-2, 0))
        weights = (rng.uniform(0.5, 2, F.size) * 1e30 ** (rng.random(F.size) < 0.3)).astype(dtype)
        w = js.prox(F, z, lam, sample_weight=weights, method=method)
        truth = reference.prox(table, z, lam, weights)
        assert_allclose(w, truth, rtol=0, atol=64 * np.finfo(dtype).eps)
        assert np.unique(w).size == np.unique(truth).size


@pytest.mark.parametrize("h", [RANKS * (P - RANKS) / P, np.sqrt(RANKS), np.minimum(RANKS, 40)])
@pytest.mark.parametrize("lam", [0.01, 1.0, 30.0])
def test_it_agrees_with_the_decomposition(h, lam, rng):
    F, z, weights = js.cardinality(h), rng.normal(size=P).round(1), rng.lognormal(size=P)
    found = js.solve_prox(F, z, lam, sample_weight=weights)
    expected = js.solve_prox(F, z, lam, sample_weight=weights, method="decomposition")
    assert_allclose(found.w, expected.w, rtol=1e-12, atol=1e-12)
    assert found.labels.max() == expected.labels.max()
    assert found.gap < 1e-8


def test_means_that_peel_off_one_element_at_a_time(rng):
    z, weights = rng.permutation(3.0 ** (np.arange(P) - 300)), rng.uniform(1, 2, P)
    lam, increments = 1e-160, P - 1 - 2 * np.argsort(np.argsort(-z))
    w = js.solve_prox(js.pairwise(P), z, lam, sample_weight=weights).w
    assert_allclose(w, z - lam * increments / weights, rtol=1e-14)


def test_an_infinite_lam_gives_the_weighted_mean_unless_nothing_is_penalised(rng):
    z, weights = rng.normal(size=P), rng.integers(0, 3, P).astype(float)
    w = js.solve_prox(0.1 * js.pairwise(P), z, np.inf, sample_weight=weights).w
    assert np.unique(w).size == 1
    assert_allclose(w, np.average(z, weights=weights), rtol=1e-14)
    free = js.solve_prox(js.cardinality(0 * RANKS), z, np.inf, sample_weight=weights + 1).w
    assert_allclose(free, z, rtol=1e-15)


def test_a_missing_reading_that_can_fall_for_ever_diverges(rng):
    weights = np.append(0, np.ones(P - 1))
    solve = jax.jit(lambda F: js.solve_prox(F, rng.normal(size=P), 1.0, sample_weight=weights))
    assert solve(js.cardinality(np.sqrt(RANKS))).status == js.Status.DIVERGED
    assert solve(js.cardinality(np.minimum(RANKS, 40.0))).converged


def assert_optimal(increments, z, weights, lam, w, tolerance):
    """Each block's residuals must fit under the sums of its increments, and meet their total."""
    z, weights, w = (np.asarray(a, np.float64) for a in (z, weights, w))
    residual = weights * (z - w)
    order = np.lexsort((-residual, -w))
    starts = np.flatnonzero(np.diff(w[order], prepend=np.inf))
    sizes = np.diff(starts, append=w.size)

    def within_blocks(terms):
        sums = np.cumsum(terms, dtype=np.longdouble)
        return sums - np.repeat((sums - terms)[starts], sizes)

    scale = (weights * (np.abs(z) + np.abs(w)))[order] + lam * np.abs(increments)
    room = tolerance * np.repeat(np.add.reduceat(scale, starts), sizes)
    excess = within_blocks(residual[order] - lam * increments) / room
    assert excess.max() < 1
    assert excess[starts + sizes - 1].min() > -1


@pytest.mark.parametrize("p", [2, 77, P])
def test_the_padding_of_an_eager_call_takes_no_part(p, rng):
    z, weights, h = rng.normal(size=p) - 5, rng.lognormal(size=p), np.sqrt(np.arange(p + 1))
    for lam in 0.1, 3.0, 100.0:
        w = js.prox(js.cardinality(h), z, lam, sample_weight=weights)
        assert_optimal(np.diff(h), z, weights, lam, w, 1e-13)


def test_float32_is_optimal_to_rounding_at_a_large_size(rng):
    p = 200_000
    z, weights = (a.astype(np.float32) for a in (rng.normal(size=p), rng.lognormal(size=p)))
    for lam in np.float32([0.1, 0.5, 1, 2]) / p:
        w = js.prox(js.pairwise(p), z, lam, sample_weight=weights)
        assert w.dtype == np.float32
        assert_optimal(p - 1.0 - 2 * np.arange(p), z, weights, lam, w, 4 * np.finfo(w.dtype).eps)
