"""Sums with a function of cardinality, at sizes that the minimum-norm point refuses."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests import campaign, families, reference

P = 5000


def pairs(w):
    return np.sort(w) @ (2 * np.arange(w.size) - w.size + 1)


def test_a_large_nested_sum_closes_its_duality_gap(rng):
    z, c = np.repeat(rng.normal(size=10), P // 10) + rng.normal(size=P), 0.25 / P
    F = 2 * (c * js.pairwise(P) + js.chain(P, 0.5)) + (js.spread(P) + js.chain(P))
    w, s, labels, gap, steps, _ = map(np.asarray, js.solve_prox(F, z, 0.5))
    f = 2 * abs(np.diff(w)).sum() + 2 * c * pairs(w) + np.ptp(w)
    assert_allclose([s @ w, (z - w) @ w / 0.5], f, rtol=1e-11)
    # s is in the base polyhedron: a flow along the chain leaves a rest that no set can exceed.
    rest = s - (z - np.asarray(js.prox(js.chain(P), z, 1.0))) / 0.5
    k = np.arange(1, P)
    assert abs(np.cumsum(s - rest)).max() < 2 + 1e-9
    assert np.all(np.cumsum(-np.sort(-rest))[:-1] < 2 * c * k * (P - k) + 1 + 1e-9)
    assert (steps, labels.max() + 1) == (1, np.unique(w).size)
    assert gap < 1e-9


@pytest.mark.slow
def test_large_sums_take_weights_and_have_a_least_constant_lam(rng):
    F, z = js.chain(P) + 20 * js.spread(P), np.cumsum(rng.normal(size=P)) / 20 + rng.normal(size=P)
    weights, x = rng.integers(0, 3, P), cp.Variable(P)
    f = cp.norm1(cp.diff(x)) + 20 * (cp.max(x) - cp.min(x))
    least = reference.conic_minimum(weights @ (x - z) ** 2 / 2 + 2 * f)
    expected, x.value = x.value, np.asarray(js.prox(F, z, 2.0, sample_weight=weights))
    assert_allclose(x.value[weights > 0], expected[weights > 0], rtol=0, atol=1e-5)
    assert_allclose(weights @ (x.value - z) ** 2 / 2 + 2 * f.value, least, rtol=1e-10)

    assert_array_equal(js.minimize(F, z - z.mean(), 2.0)[0], js.prox(F, z, 2.0) > z.mean())
    lam = js.lambda_max(F, z)
    assert np.ptp(js.prox(F, z, lam * (1 + 1e-9))) == 0 < np.ptp(js.prox(F, z, lam * (1 - 1e-9)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["noisy_graph", "coverage"])
def test_any_first_term_matches_brute_force(name, rng):
    size = families.P
    counts = reference.tabulate(size, lambda A: int(A.sum() * (size - A.sum())))
    for _ in range(10):
        G, table = families.instance(name, rng)
        F, table = js.pairwise(size) + G, [a + b for a, b in zip(table, counts, strict=True)]
        z, weights = 3 * rng.normal(size=size), rng.integers(1, 4, size)
        found = js.solve_prox(F, z, 0.25)
        assert_allclose(found.w, reference.prox(table, z, 0.25), rtol=0, atol=1e-12)
        assert reference.infeasibility(table, found.dual) < 1e-12
        if name in families.PARALLEL:  # Weights send the others to the generic methods.
            w = js.prox(F, z, 0.25, sample_weight=weights)
            assert_allclose(w, reference.prox(table, z, 0.25, weights), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_the_parallel_method_takes_a_mixed_sum():
    for seed in range(20):
        assert campaign.check_small("mixed_sum", np.float64, False, seed, "parallel") == []


@pytest.mark.slow
def test_a_large_noisy_sum_has_derivatives(rng):
    F = js.noisy_cut(js.chain(P), 0.7) + js.median_deviation(P) * 0.1
    z, u = rng.normal(size=(2, P))
    both = jax.jit(jax.value_and_grad(lambda lam: js.prox(F, z, lam) @ u))
    assert_allclose(both(1.0)[1], (both(1 + 1e-8)[0] - both(1 - 1e-8)[0]) / 2e-8, rtol=1e-4)


@pytest.mark.slow
def test_rounding_in_h_does_not_cut_a_hard_edge(rng):
    k = np.arange(P + 1)
    F = js.chain(P, np.where(k[2:] % 5, np.inf, 0)) + js.cardinality(0.1 * np.minimum(k, P - k))
    assert js.lovasz(F, js.prox(F, rng.normal(size=P), 1.0)) < np.inf


@pytest.mark.slow
def test_hard_edges_do_not_drown_weighted_data_in_float32(rng):
    """Equal weights of 2 halve lam, which the two proxes solve by another route."""
    F = js.chain(P, np.where(np.arange(P - 1) % 7, 1, np.inf)) + (0.1 / P) * js.pairwise(P)
    z = (np.repeat(rng.normal(size=10), P // 10) + rng.normal(size=P)).astype(np.float32)
    w = js.prox(F, z, 2.0, sample_weight=np.full(P, 2.0))
    assert_allclose(w, js.prox(F, z.astype(float), 1.0), rtol=0, atol=1e-5)
