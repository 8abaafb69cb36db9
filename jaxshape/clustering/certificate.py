"""Centres for given clusters, and edge weights for which they are the minimiser.

The centres solve the contracted problem, and fix the flow between clusters. They solve the whole
problem if a flow within each cluster carries every point to its centre and overfills no edge. Where
the flow found does overfill one, as at a stray, that edge gets the weight that it needs.
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxshape.clustering.constants import (
    FLOW_TRIES,
    GRADIENT_STEPS_PER_POINT,
    IMBALANCE_TOL,
    LAM_BACKOFF,
    LEAST_CONDUCTANCE,
    ROUNDS_PER_TRY,
    STRAY_STRENGTH,
    WEIGHT_MARGIN,
)
from jaxshape.clustering.point_graph import PointGraph, lengths

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def certified(
    graph: PointGraph, labels: np.ndarray, is_stray: np.ndarray, lam: float, *, keep_apart: bool
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """The minimiser, its blocks, lam and the weights. Each given cluster must be connected.

    Clusters may fuse at this lam, as once strays have joined them. `keep_apart` then lowers it.
    """
    clusters, _ = graph.contracted(labels, np.zeros((len(graph.edges), 1)))
    centres, blocks = clusters.solve(lam)
    # Clusters with one mean are fused at every lam.
    apart = clusters.components(lengths(clusters.drops(clusters.points)) == 0).max()
    least = lam * np.finfo(float).eps
    backoff = LAM_BACKOFF
    while keep_apart and blocks.max() < apart and lam > least:
        lam = lam / backoff
        backoff = backoff * LAM_BACKOFF
        centres, blocks = clusters.solve(lam)
    w = centres[labels]
    labels = blocks[labels]
    is_inner = graph.drops(labels) == 0
    if not is_inner.any():
        return w, labels, lam, graph.weights

    outer_flow = lam * graph.weights[:, None] * graph.directions(w)
    offsets = graph.points - w - graph.divergence(outer_flow) / graph.masses[:, None]
    inner = PointGraph(offsets, graph.masses, graph.edges[is_inner], graph.weights[is_inner])
    needed = _needed_weights(inner, labels, is_stray[inner.edges].any(axis=1), lam)
    weights = graph.weights.copy()
    weights[is_inner] = np.where(needed > inner.weights, WEIGHT_MARGIN * needed, inner.weights)
    return w, labels, lam, weights


def _needed_weights(
    graph: PointGraph, labels: np.ndarray, is_free: np.ndarray, lam: float
) -> np.ndarray:
    """The lengths, over lam, of a flow that takes all points to 0 and overfills little."""
    relaxed = graph._replace(weights=np.where(is_free, STRAY_STRENGTH, 1) * graph.weights)
    flow = np.zeros((len(graph.edges), graph.points.shape[1]))
    for attempt in range(FLOW_TRIES):
        if attempt:
            flow = relaxed.improved(flow, lam, ROUNDS_PER_TRY)
        slack = relaxed.weights - lengths(flow) / lam
        conductance = slack.clip(LEAST_CONDUCTANCE * graph.weights, graph.weights)
        flow = flow + _electrical_flow(graph, labels, conductance, flow)
        needed = lengths(flow) / lam
        if (needed <= relaxed.weights).all():
            break
    return needed


def _electrical_flow(
    graph: PointGraph, labels: np.ndarray, conductance: np.ndarray, flow: np.ndarray
) -> np.ndarray:
    """The addition to `flow`, of least energy, that takes all points to 0."""
    from scipy.sparse import coo_array, diags_array  # SciPy is slow to import.

    supply = graph.masses[:, None] * graph.points
    links = coo_array((conductance, tuple(graph.edges.T)), shape=(labels.size, labels.size))
    degree = graph.at_both_ends(conductance)
    laplacian = (diags_array(degree) - links - links.T).tocsr()
    scaling = 1 / np.where(degree > 0, degree, 1)
    potentials = []
    typical_square = np.sum(supply**2) / supply.shape[1]
    for imbalance in (supply - graph.divergence(flow)).T:
        # What the centres' own error leaves in a cluster has nowhere to go.
        balanced = imbalance - (np.bincount(labels, imbalance) / np.bincount(labels))[labels]
        allowed = IMBALANCE_TOL**2 * max(typical_square, _inner(balanced, balanced))
        potentials.append(_conjugate_gradients(laplacian, balanced, scaling, allowed))
    return conductance[:, None] * graph.drops(np.stack(potentials, axis=1))


def _conjugate_gradients(
    matrix: "csr_array", target: np.ndarray, scaling: np.ndarray, allowed: float
) -> np.ndarray:
    """Solve matrix·x = target, until the residual's squared length is `allowed`."""
    solution = np.zeros_like(target)
    residual = target.copy()
    direction = scaling * residual
    energy = _inner(residual, direction)
    for _ in range(GRADIENT_STEPS_PER_POINT * target.size):
        if _inner(residual, residual) <= allowed:
            break
        image = matrix @ direction
        curvature = _inner(direction, image)
        if curvature <= 0:  # Only rounding is left.
            break
        solution += energy / curvature * direction
        residual -= energy / curvature * image
        scaled = scaling * residual
        previous = energy
        energy = _inner(residual, scaled)
        direction = scaled + energy / previous * direction
    return solution


def _inner(one: np.ndarray, other: np.ndarray) -> float:
    """Without BLAS, which SciPy's `cg` uses: on busy cores, each product waits for its threads."""
    return float(np.einsum("i,i->", one, other))
