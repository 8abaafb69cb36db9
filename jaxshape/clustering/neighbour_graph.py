"""A connected, weighted graph of nearest neighbours."""

import numpy as np

from jaxshape.clustering.constants import LEAST_WEIGHT


def neighbour_graph(X: np.ndarray, neighbors: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges (i, j) with i < j, and Gaussian weights on the scale of each end's neighbourhood.

    The scale is that of Zelnik-Manor and Perona (2004), so the weights have no unit.
    """
    from scipy.spatial import KDTree  # SciPy is slow to import, so it waits until it is used.

    count = min(neighbors + 1, len(X))
    distances, nearest = KDTree(X).query(X, np.arange(1, count + 1), workers=-1)
    pairs = np.stack([np.repeat(np.arange(len(X)), count), nearest.ravel()], axis=1)
    while (bridges := _bridges(X, pairs)).size:
        pairs = np.concatenate([pairs, bridges])
    edges = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
    squares = np.sum((X[edges[:, 0]] - X[edges[:, 1]]) ** 2, axis=1)
    scales = 2 * distances[edges, -1].prod(axis=1)
    ratios = np.divide(squares, scales, out=np.where(squares > 0, np.inf, 0), where=scales > 0)
    return edges, np.maximum(np.exp(-ratios), LEAST_WEIGHT)


def _bridges(X: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each component, its closest pair of points with the one whose mean is nearest."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(X), len(X)))
    count, labels = connected_components(graph, directed=False)
    if count == 1:
        return pairs[:0]
    members = np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1])
    means = np.array([X[own].mean(axis=0) for own in members])
    bridges = []
    for index, (first, second) in enumerate(KDTree(means).query(means, 2)[1]):
        few, many = sorted([members[index], members[second if first == index else first]], key=len)
        distances, nearest = KDTree(X[many]).query(X[few])
        bridges.append((few[distances.argmin()], many[nearest[distances.argmin()]]))
    return np.array(bridges)
