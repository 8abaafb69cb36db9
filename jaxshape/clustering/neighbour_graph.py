"""A connected, weighted graph of nearest neighbours."""

import numpy as np

from jaxshape.clustering.constants import (
    CURVE_DIMENSIONS,
    CURVE_RANKS,
    CURVE_SAMPLE,
    LEAST_ALIGNMENT,
    LEAST_WEIGHT,
    MOST_RANK_SHARE,
)
from jaxshape.clustering.nearest import nearest
from jaxshape.clustering.point_graph import lengths


def neighbour_graph(X: np.ndarray, neighbors: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges (i, j) with i < j, and Gaussian weights on the scale of each end's neighbourhood.

    The scale is that of Zelnik-Manor and Perona (2004), so the weights have no unit.
    """
    count = min(neighbors + 1, len(X))
    distances, others = nearest(X, X, np.arange(1, count + 1))
    radii = distances[:, -1]
    pairs = np.stack([np.repeat(np.arange(len(X)), count), others.ravel()], axis=1)
    while (bridges := _bridges(X, pairs)).size:
        pairs = np.concatenate([pairs, bridges])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    weights = np.maximum(_gaussian(X, pairs, radii), LEAST_WEIGHT)
    multiples = [m for m in CURVE_RANKS if m * neighbors <= MOST_RANK_SHARE * len(X)]
    if multiples and _lie_on_curves(X, neighbors):
        tangents = X[others[:, -1]] - X
        for multiple in multiples:
            far_pairs = _pairs_along(X, tangents, multiple * neighbors)
            # On a curve the distance grows as the rank does, unless a true gap lies between.
            far_weights = _gaussian(X, far_pairs, multiple * radii)
            is_kept = far_weights > LEAST_WEIGHT
            pairs = np.concatenate([pairs, far_pairs[is_kept]])
            weights = np.concatenate([weights, far_weights[is_kept]])
    edges, firsts = np.unique(np.sort(pairs, axis=1), axis=0, return_index=True)
    return edges, weights[firsts]


def _gaussian(X: np.ndarray, pairs: np.ndarray, radii: np.ndarray) -> np.ndarray:
    squares = np.sum((X[pairs[:, 0]] - X[pairs[:, 1]]) ** 2, axis=1)
    scales = 2 * radii[pairs].prod(axis=1)
    ratios = np.divide(squares, scales, out=np.where(squares > 0, np.inf, 0), where=scales > 0)
    return np.exp(-ratios)


def _lie_on_curves(X: np.ndarray, neighbors: int) -> bool:
    """Whether the points have about one dimension, by how distance grows with a neighbour's rank.

    One gap then severs the graph, and among thousands of points chance makes such gaps.
    """
    growth = 4
    sample = X[np.argsort(X.sum(axis=1))[:: max(len(X) // CURVE_SAMPLE, 1)]]
    near, far = nearest(X, sample, [neighbors + 1, growth * neighbors + 1])[0].T
    ratio = np.median(np.divide(far, near, out=np.ones_like(far), where=near > 0))
    least, most = CURVE_DIMENSIONS
    return bool(growth ** (1 / most) < ratio < growth ** (1 / least))


def _pairs_along(X: np.ndarray, tangents: np.ndarray, rank: int) -> np.ndarray:
    """Each point with its neighbour of this rank, unless that is on another stretch of curve."""
    others = nearest(X, X, [rank + 1])[1][:, 0]
    chords = X[others] - X
    is_along = np.ones(len(X), bool)
    for tangent in tangents, tangents[others]:
        products = np.abs(np.einsum("ij,ij->i", chords, tangent))
        is_along &= products > LEAST_ALIGNMENT * lengths(chords) * lengths(tangent)
    return np.stack([np.flatnonzero(is_along), others[is_along]], axis=1)


def _bridges(X: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each component, its closest pair of points with the one whose mean is nearest."""
    from scipy.sparse import coo_array  # SciPy is slow to import.
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(X), len(X)))
    count, labels = connected_components(graph, directed=False)
    if count == 1:
        return pairs[:0]
    members = np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1])
    means = np.array([X[own].mean(axis=0) for own in members])
    bridges = []
    for index, (first, second) in enumerate(nearest(means, means, [1, 2])[1]):
        few, many = sorted([members[index], members[second if first == index else first]], key=len)
        distances, others = nearest(X[many], X[few], [1])
        bridges.append((few[distances.argmin()], many[others[distances.argmin(), 0]]))
    return np.array(bridges)
