"""Minimum cuts of graphs that are large enough for the search trees."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

import jaxshape as js
from jaxshape.kernels.flows.edges import list_arcs
from jaxshape.kernels.flows.search_trees import augment

SIDE, P, EDGES, HUGE = 50, 2500, 5000, 10**6


def smallest_cut(ends, weights, z):
    """What the source reaches after SciPy's maximum flow, for whole numbers."""
    nodes, z = np.arange(P), np.clip(z, -HUGE // 10, HUGE // 10)
    tails = np.concatenate([ends[:, 0], np.full(P, P), nodes])
    heads = np.concatenate([ends[:, 1], nodes, np.full(P, P + 1)])
    room = np.concatenate([np.minimum(weights, HUGE), np.maximum(z, 0), np.maximum(-z, 0)])
    network = csr_matrix((room.astype(np.int32), (tails, heads)), (P + 2, P + 2))
    left = network - maximum_flow(network, P, P + 1).flow
    return np.isin(nodes, breadth_first_order(left > 0, P, return_predecessors=False))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_tied_cuts_with_hard_edges_and_seeds_match_scipy(dtype, rng):
    for reach in 3, SIDE, P:
        for heaviest in 2, 5, 40:
            tail = rng.integers(0, P, EDGES)
            ends = np.stack([tail, (tail + rng.integers(-reach, reach + 1, EDGES)) % P], axis=1)
            weights = np.where(rng.random(EDGES) < 0.02, np.inf, rng.integers(0, heaviest, EDGES))
            z = rng.integers(-3, 4, P) * (rng.random(P) < rng.choice([0.2, 1.0])).astype(dtype)
            free = np.setdiff1d(np.arange(P), ends[np.isinf(weights)])
            z[rng.choice(free, 6, replace=False)] = [np.inf, -np.inf] * 3
            mask, _ = js.minimize(js.cut(P, ends, weights, directed=True), z.astype(dtype))
            assert np.array_equal(mask, smallest_cut(ends, weights, z))


def test_a_flow_that_outruns_the_budget_is_finished_by_pushes():
    path = np.arange(P - 1)[:, None] + [0, 1]
    ends, weights = np.resize([path, path[:, ::-1]], (EDGES, 2)), np.full(EDGES, 5000.0)
    weights[[2000, 2000 + P - 1]] = 400
    z = np.where(np.arange(P) < 1000, 1.0, -1.0 * (np.arange(P) > 2000))
    z[0] = np.inf
    F = js.cut(P, ends, weights, directed=True)
    assert not augment(list_arcs(F.edges(), None, size=P)[0], np.minimum(z, 1)).is_maximal
    mask, _ = js.minimize(F, z)
    assert mask.sum() == 2001
    assert np.array_equal(mask, smallest_cut(ends, weights, z))
