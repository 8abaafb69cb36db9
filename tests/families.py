"""Every family, beside its definition in plain NumPy. A family listed here gets the contract tests.

Each maker takes `draw(n)`, which returns n weights. Shapes never depend on the draw, so new
instances reuse the compiled solvers.
"""

import functools
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxshape as js
from tests import reference

P = 6
CHAIN = [(i, i + 1) for i in range(P - 1)]
GRID = [(0, 3), (1, 4), (2, 5), (0, 1), (1, 2), (3, 4), (4, 5)]
GRAPH = [(0, 1), (1, 2), (2, 0), (2, 3), (4, 3), (5, 4), (1, 5), (0, 1), (3, 3), (3, 0)]
HYPEREDGES = [[0, 1, 2], [2, 3], [1, 3, 4, 5], [4], []]
# Nodes 6 to 9 are hidden, and the last has no edge.
HIDDEN_ARCS = [(0, 6), (6, 1), (1, 6), (6, 2), (2, 7), (7, 6), (6, 7), (7, 3), (3, 8), (8, 5)]
HIDDEN_ARCS += [(5, 7), (4, 5), (6, 0)]
COVERS = np.array([[1, 1, 0, 0, 0, 1], [0, 1, 1, 1, 0, 0], [1, 0, 0, 1, 1, 0], [0, 0, 1, 0, 1, 1]])


class Instance(NamedTuple):
    F: js.SetFunction
    table: list


def cut_of(edges, weights, directed=False):
    weights = reference.exact(np.broadcast_to(weights, len(edges)))

    def value(A):
        pairs = zip(edges, weights, strict=True)
        return sum(d for (i, j), d in pairs if A[i] != A[j] and (A[i] or not directed))

    return value


def noisy(inner, mismatch):
    masks = reference.all_masks(P)
    costs, price = [inner(B) for B in masks], Fraction(float(mismatch))
    return lambda A: min(
        c + price * int(n) for c, n in zip(costs, (masks != A).sum(1), strict=True)
    )


def coverage(weights, mask):
    return weights @ jnp.any((COVERS == 1) & mask[None], axis=1).astype(weights.dtype)


def _chain(draw):
    d = draw(1)[0]
    return js.chain(P, d), cut_of(CHAIN, d)


def _weighted_chain(draw):
    d = draw(P - 1)
    return js.chain(P, d), cut_of(CHAIN, d)


def _grid(draw):
    d = draw(len(GRID))
    return js.grid((2, 3), (d[:3].reshape(1, 3), d[3:].reshape(2, 2))), cut_of(GRID, d)


def _graph(draw, directed=False):
    d = draw(len(GRAPH))
    return js.cut(P, GRAPH, d, directed=directed), cut_of(GRAPH, d, directed)


def _hypergraph(draw):
    d = draw(len(HYPEREDGES))
    pairs = list(zip(HYPEREDGES, reference.exact(d), strict=True))
    return js.hypergraph_cut(P, HYPEREDGES, d), lambda A: sum(
        weight for e, weight in pairs if 0 < A[e].sum() < len(e)
    )


def _noisy(draw, inner):
    F, definition = inner(draw)
    mismatch = draw(1)[0]
    return js.noisy_cut(F, mismatch), noisy(definition, mismatch)


def _named(draw, factory, h):
    c = draw(1)[0]
    return c * factory(P), lambda A: Fraction(c) * h(int(A.sum()))


def _concave(draw):
    d = reference.exact(draw(P - 1))
    h = [sum(c * min(k * (P - j), j * (P - k)) for j, c in enumerate(d, 1)) for k in range(P + 1)]
    return js.cardinality(np.array(h, float)), lambda A: h[A.sum()]


def _coverage(draw):
    d = draw(len(COVERS))

    def covered(A):
        return sum(c for c, row in zip(reference.exact(d), COVERS, strict=True) if row[A].any())

    F = js.symmetrize(js.set_function(P, coverage, d))
    return F, lambda A: covered(A) + covered(~A) - covered(A | ~A)


def _gaussian(draw):
    K = np.diag(0.5 + np.tanh(draw(P))) + np.exp(-np.abs(np.arange(P) - np.arange(P)[:, None]) / 2)
    return K, lambda A: np.linalg.slogdet(K[np.ix_(A, A)])[1]


def _log_det(draw):
    K, log_det = _gaussian(draw)
    return js.log_det(K), log_det


def _mutual_information(draw):
    K, log_det = _gaussian(draw)
    return js.mutual_information(K), lambda A: (log_det(A) + log_det(~A) - log_det(A | ~A)) / 2


def _partial_minimum(draw):
    d, e = draw(len(HIDDEN_ARCS)), draw(1)[0]
    G = js.cut(P + 4, HIDDEN_ARCS, d, directed=True) + js.hypergraph_cut(P + 4, [[0, 4, 8]], e)
    arcs = cut_of(HIDDEN_ARCS, d, directed=True)

    def whole(A):
        return arcs(A) + Fraction(e) * int(0 < A[[0, 4, 8]].sum() < 3)

    hidden = reference.all_masks(4)
    return js.partial_minimum(G, P), lambda A: min(whole(np.append(A, B)) for B in hidden)


def _trace_power(draw):
    K, _ = _gaussian(draw)
    power = 0.25 + np.tanh(draw(1)[0]) / 2
    return js.trace_power(K, power), lambda A: np.sum(np.linalg.eigvalsh(K[np.ix_(A, A)]) ** power)


def _sum(draw, makers):
    (F, f), (G, g) = (make(draw) for make in makers)
    return F + G, lambda A: f(A) + g(A)


def _concatenation(draw):
    """Its first part has hidden nodes, and its second no edges."""
    d, e, c = draw(3)
    F = js.concatenate([js.hypergraph_cut(3, [[0, 1, 2], [1, 2]], [d, e]), c * js.pairwise(3)])
    d, e, c = reference.exact(np.array([d, e, c]))
    return (
        F,
        lambda A: (
            d * int(0 < A[:3].sum() < 3) + e * int(A[1] != A[2]) + 2 * c * int(0 < A[3:].sum() < 3)
        ),
    )


def _tile(draw):
    """Each column of a 3 × 2 array has hidden nodes."""
    d, e = draw(2)
    F = js.tile(js.hypergraph_cut(3, [[0, 1, 2], [1, 2]], [d, e]), 2, axis=-1)
    d, e = reference.exact(np.array([d, e]))
    return F, lambda A: sum(
        d * int(0 < B.sum() < 3) + e * int(B[1] != B[2]) for B in A.reshape(3, 2).T
    )


_pairwise = functools.partial(_named, factory=js.pairwise, h=lambda k: k * (P - k))
MAKERS = {
    "chain": _chain,
    "weighted_chain": _weighted_chain,
    "pairwise": _pairwise,
    "spread": functools.partial(_named, factory=js.spread, h=lambda k: int(0 < k < P)),
    "median": functools.partial(_named, factory=js.median_deviation, h=lambda k: min(k, P - k)),
    "concave": _concave,
    "grid": _grid,
    "graph": _graph,
    "directed": functools.partial(_graph, directed=True),
    "hypergraph": _hypergraph,
    "noisy_chain": functools.partial(_noisy, inner=_weighted_chain),
    "noisy_graph": functools.partial(_noisy, inner=_graph),
    "sum_of_cuts": functools.partial(_sum, makers=(_chain, _hypergraph)),
    "mixed_sum": functools.partial(_sum, makers=(_chain, _pairwise)),
    "concatenation": _concatenation,
    "tile": _tile,
    "partial_minimum": _partial_minimum,
    "trace_power": _trace_power,
    "coverage": _coverage,
    "log_det": _log_det,
    "mutual_information": _mutual_information,
}
ALL = list(MAKERS)
# Each family takes half a minute to compile, and these mostly recombine the others.
SLOW = {
    "weighted_chain",
    "hypergraph",
    "noisy_graph",
    "sum_of_cuts",
    "mixed_sum",
    "concatenation",
    "tile",
    "coverage",
    "partial_minimum",
    "trace_power",
    "log_det",
    "mutual_information",
}
# All but these have a solver of whole-array steps.
GENERIC = ("trace_power", "coverage", "log_det", "mutual_information")
PARALLEL = [name for name in ALL if name not in GENERIC]
# Non-negative and zero on the whole set, as the theory demands.
BALANCED = [name for name in ALL if name not in ("log_det", "trace_power")]
# Of these, the elements of each part that no lam can tie to another.
COMPONENTS = {"concatenation": np.arange(P).reshape(2, 3), "tile": np.arange(P).reshape(3, 2).T}


def grouped(names):
    """Parameters that keep the families of one pytree structure in one test process."""
    twins = {"spread": "pairwise", "median": "pairwise", "concave": "pairwise", "directed": "graph"}
    return [
        pytest.param(
            n, marks=[pytest.mark.xdist_group(twins.get(n, n))] + [pytest.mark.slow] * (n in SLOW)
        )
        for n in names
    ]


def make(name, draw):
    F, definition = MAKERS[name](draw)
    return Instance(F, reference.tabulate(P, definition))


def instance(name, rng):
    """Weights that are multiples of 1/64, so that their sums are exact in both precisions."""
    return make(name, lambda n: rng.integers(16, 96, n) / 64)
