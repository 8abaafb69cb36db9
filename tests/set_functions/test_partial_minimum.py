"""Hidden nodes that the user draws. The contract tests hold the rest."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape.set_functions import hidden_nodes
from tests import reference


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="sample_weight of 0"):
        js.partial_minimum(js.chain(4) + js.pairwise(4), 2)
    with pytest.raises(ValueError, match="only 4 elements"):
        js.partial_minimum(js.chain(4), 5)
    with pytest.raises(ValueError, match="p"):
        js.partial_minimum(js.chain(4), 0)
    assert js.partial_minimum(js.grid((2, 2)), 4).shape == (4,)


@pytest.mark.slow
def test_a_large_hidden_graph_matches_a_conic_solver(rng):
    p, size = 40, 70
    arcs, groups = rng.integers(0, size - 3, (150, 2)), rng.integers(0, size - 3, (6, 4))
    weights, is_hard = rng.uniform(0.2, 1, 150), np.arange(150) < 12
    G = js.cut(size, arcs, np.where(is_hard, np.inf, weights), directed=True)
    F, z = js.partial_minimum(G + js.hypergraph_cut(size, groups), p), 2 * rng.normal(size=p)

    x = cp.Variable(size)
    drops = x[arcs[:, 0]] - x[arcs[:, 1]]
    g = (weights * ~is_hard) @ cp.pos(drops) + sum(cp.max(x[e]) - cp.min(x[e]) for e in groups)
    reference.conic_minimum(cp.sum_squares(x[:p] - z) / 2 + 0.5 * g, [drops[is_hard] <= 0])
    w = js.prox(F, z, 0.5)
    assert_allclose(w, x.value[:p], rtol=0, atol=1e-6)
    assert_allclose([js.lovasz(F, w), js.greedy(F, w) @ w], g.value, rtol=1e-7)


@pytest.mark.slow
def test_hard_edges_through_a_hidden_node():
    F = js.partial_minimum(js.cut(4, [(0, 3), (3, 1), (3, 2)], [np.inf, np.inf, 2]), 3)
    assert [F(A) for A in ([1, 0, 0], [1, 1, 0], [1, 1, 1])] == [np.inf, 2, 0]
    assert js.lovasz(F, [3.0, 3.0, 1.0]) == js.greedy(F, [3.0, 3.0, 1.0]) @ np.array([3, 3, 1]) == 4
    assert js.lovasz(F, [3.0, 2.0, 1.0]) == np.inf


@pytest.mark.slow
def test_a_drawn_noisy_cut_denoises_like_the_built_in_one(rng):
    p, nodes = 60, np.arange(60)
    edges = np.concatenate([np.c_[nodes, nodes + p], np.c_[nodes[:-1], nodes[1:]] + p])
    drawn = js.partial_minimum(js.cut(2 * p, edges, np.r_[np.full(p, 0.7), np.ones(p - 1)]), p)
    z = np.repeat([0.0, 3.0, 1.0], 20) + 0.3 * rng.normal(size=p)
    found = js.denoise(drawn, z)
    assert_allclose(found.sigma, np.median(abs(np.diff(z))) / 0.95387255, rtol=1e-7)
    expected = js.prox(js.noisy_cut(js.chain(p), 0.7), z, found.lam)
    assert_allclose(found.signal, expected, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_blocks_of_a_large_network_are_exact_on_ties(rng, monkeypatch):
    monkeypatch.setattr(hidden_nodes, "MAX_SIZE_FOR_ARCS", 0)
    blocks, hidden = jax.jit(lambda F, w: F.blocks(w)), reference.all_masks(3)
    for _ in range(60):
        arcs, weights = rng.integers(0, 8, (12, 2)), rng.integers(0, 3, 12)

        def least_cut(A, arcs=arcs, weights=weights):
            x = np.c_[np.tile(A, (8, 1)), hidden]
            return int(((x[:, arcs[:, 0]] & ~x[:, arcs[:, 1]]) @ weights).min())

        F = js.partial_minimum(js.cut(8, arcs, weights, directed=True), 5)
        w = rng.integers(0, 2, 5).astype(float)
        assert_array_equal(blocks(F, w), reference.blocks(reference.tabulate(5, least_cut), w))
