"""Convex clustering of points (Hocking, Joulin, Bach and Vert, 2011)."""

import math
import warnings
from typing import Literal, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxshape.clustering.certificate import certified
from jaxshape.clustering.choice import (
    ChosenLevel,
    most_lasting,
    on_true_path,
    with_count,
    without_strays,
)
from jaxshape.clustering.constants import (
    LARGE_FIT_ENTRIES,
    LARGE_FIT_TOL,
    LEAST_LIFETIME,
    MAX_ENTRIES,
    MAX_RANGE,
    STRAY_SHARE,
    STRAY_SHARE_OF_CLUSTER,
)
from jaxshape.clustering.neighbour_graph import neighbour_graph
from jaxshape.clustering.point_graph import PointGraph, totals
from jaxshape.clustering.sweep import Level, sweep
from jaxshape.kernels.xla.eager import eagerly
from jaxshape.support import checks, printing


class Clustering(NamedTuple):
    """The result of `convex_clustering`, in NumPy.

    Attributes:
        labels: The cluster of each point, numbered by first appearance.
        centers: The fitted point of each cluster, as rows, so `centers[labels]` is the minimiser.
            The penalty draws these toward each other.
        lam: The given or chosen strength of the penalty.
        means: The plain mean of each cluster's points, as rows.
        edges: The pairs of neighbours, of shape (m, 2).
        weights: The weight of each pair. `cut(len(X), edges, weights)` is the penalty. It
            includes the edges that tie duplicates together, and strays to their clusters.

    Example:
        >>> import jaxshape as js
        >>> X = [[0, 0], [0, 1], [1, 0], [8, 8], [8, 9], [9, 8]]
        >>> js.convex_clustering(X, 2).means.shape
        (2, 2)
    """

    labels: np.ndarray
    centers: np.ndarray
    lam: float
    means: np.ndarray
    edges: np.ndarray
    weights: np.ndarray

    @printing.summary(labels=1)
    def __repr__(self) -> str:
        sizes = np.sort(np.bincount(self.labels))[::-1]
        largest = ", ".join(f"{size:,}" for size in sizes[:10]) + ", …" * (len(sizes) > 10)
        return f"{printing.counted(len(sizes), 'cluster')} of {largest} points"


def convex_clustering(
    X: ArrayLike,
    n_clusters: int | None = None,
    lam: float | None = None,
    *,
    neighbors: int = 10,
    min_size: int | Literal["auto"] = "auto",
) -> Clustering:
    """Cluster points: minimise ½ Σ ‖wᵢ − xᵢ‖² + lam·Σ dᵢⱼ‖wᵢ − wⱼ‖₂ over pairs of neighbours.

    Points whose fitted rows are equal form a cluster, which need not be round. There is no random
    start. It runs eagerly and in float64. Distances are Euclidean, so give the columns one scale.

    Args:
        X: The points, as the rows of an (n, d) array or table. A vector is n points on a line.
        n_clusters: The number of clusters wanted. If several merge at once so that no lam gives
            it, there is a warning, and the next smaller number.
        lam: The strength of the penalty, in place of `n_clusters`. With neither, the number of
            clusters is the one that lasts over the widest range of log lam, and there is a warning
            if it does not last while lam doubles.
        neighbors: How many nearest neighbours each point is joined to. Further edges make the
            graph connected, and span chance gaps if the points lie on a curve. The weights d fall
            with distance, from 1 to 0.05. Duplicates count as one heavier point, with stronger
            edges.
        min_size: Where lam is chosen, smaller clusters are strays. They do not count, and join the
            cluster to which their edges tie them most. "auto" is 2% of the points, or another size
            if `n_clusters` needs it. With 1 there are no strays, and the result is that of a call
            with the lam returned.

    Returns:
        A `Clustering`, with the labels, the centres and lam.

    Raises:
        ValueError: If X has a missing value, or both `n_clusters` and `lam` are given.

    Example:
        >>> import jaxshape as js
        >>> X = [[0, 0], [0, 1], [1, 0], [8, 8], [8, 9], [9, 8]]
        >>> js.convex_clustering(X, 2).labels.tolist()
        [0, 0, 0, 1, 1, 1]
    """
    given = checks.real("X", X)
    checks.require_concrete("convex_clustering", (given, lam))
    if given.ndim not in (1, 2) or given.size == 0:
        raise ValueError(f"X must have a row for each point, but has shape {given.shape}.")
    points = np.asarray(given, np.float64).reshape(len(given), -1)
    checks.require("X", points, np.isfinite, "it must be finite. Drop or fill missing values")
    neighbors = min(checks.count("neighbors", neighbors), len(points))
    mend = "Use fewer neighbors, or fewer columns, as from a PCA."
    checks.require_size("n·d·neighbors", points.size * neighbors, MAX_ENTRIES, mend)
    if n_clusters is not None:
        if lam is not None:
            raise ValueError("Give n_clusters or lam, not both: n_clusters chooses lam.")
        n_clusters = checks.count("n_clusters", n_clusters)
        checks.require_size("n_clusters, for this X,", n_clusters, len(points), "Ask for fewer.")
    if isinstance(min_size, str) and min_size != "auto":
        raise ValueError(f'min_size is {min_size!r}, but it must be "auto" or a number of points.')
    given_min_size = None if isinstance(min_size, str) else checks.count("min_size", min_size)
    checks.require_size("min_size, for this X,", given_min_size or 1, len(points), "Ask for less.")

    # On a unit scale no square overflows, and an offset costs no precision.
    origin = np.median(points, axis=0)
    unit = _unit(np.abs(points - origin).max(axis=1))
    firsts, copy_of = _first_appearances(points)
    graph = _graph_of((points[firsts] - origin) / unit, np.bincount(copy_of), neighbors)
    tol = LARGE_FIT_TOL if points.size > LARGE_FIT_ENTRIES else None
    with eagerly(float64=True):
        if lam is None:
            w, blocks, lam, weights = _fit_with_choice(graph, n_clusters, given_min_size, tol)
            graph = graph._replace(weights=weights)
            lam = lam * unit
        else:
            lam = float(checks.nonnegative("lam", lam, dtype=np.float64, infinite=True))
            w, blocks = graph.solve(lam / unit, tol)
    leaders, labels = _first_appearances(blocks[copy_of])
    if n_clusters is not None and leaders.size != n_clusters:
        warnings.warn(
            f"No lam gives {n_clusters} clusters, since points coincide, clusters merge at once or "
            f"min_size is too large. This one gives {leaders.size}.",
            RuntimeWarning,
            stacklevel=2,
        )
    dtype = given.dtype if given.dtype.kind == "f" else np.float64
    centers = origin + unit * w[copy_of[leaders]] if lam > 0 else points[leaders]
    means = totals(labels, points, leaders.size) / np.bincount(labels)[:, None]
    penalty = _with_duplicates(graph, firsts, copy_of)
    return Clustering(
        labels.astype(np.int32), centers.astype(dtype), float(lam), means.astype(dtype), *penalty
    )


def _unit(distances: np.ndarray) -> float:
    """A power of two near the largest of the points' distances from their middle."""
    typical = np.quantile(distances[distances > 0], 0.5, method="lower") if distances.any() else 0
    if distances.max() / MAX_RANGE > typical:
        raise ValueError(
            f"X[{distances.argmax()}] lies over {MAX_RANGE:.0e} times as far out as a typical "
            "point, which float64 cannot resolve. If it codes a missing value, drop or fill it."
        )
    return 2.0 ** np.frexp(distances.max())[1]


def _first_appearances(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place at which each distinct row first appears, and which of those each row equals."""
    _, firsts, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.unique(firsts[inverse.ravel()], return_inverse=True)


def _graph_of(points: np.ndarray, copies: np.ndarray, neighbors: int) -> PointGraph:
    edges, weights = neighbour_graph(points, neighbors)
    return PointGraph(points, 1.0 * copies, edges, weights * np.sqrt(copies[edges].prod(axis=1)))


def _with_duplicates(
    graph: PointGraph, firsts: np.ndarray, copy_of: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The edges and weights on all rows. Each duplicate hangs on its first appearance."""
    duplicates = np.setdiff1d(np.arange(copy_of.size), firsts)
    # A duplicate takes its share of the pull on the point, so this weight holds it at every lam.
    tie_weights = 1 + graph.at_both_ends(graph.weights) / graph.masses
    ties = np.stack([firsts[copy_of[duplicates]], duplicates], axis=1)
    return np.r_[firsts[graph.edges], ties], np.r_[graph.weights, tie_weights[copy_of[duplicates]]]


def _fit_with_choice(
    graph: PointGraph, n_clusters: int | None, min_size: int | None, tol: float | None
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """The minimiser, its blocks, lam and the weights, which change only if there are strays."""
    levels = sweep(graph)
    choice = _choose(levels, n_clusters, min_size)
    labels, is_stray = without_strays(choice)
    keep_apart = min_size is None or bool(is_stray.any())
    w, blocks, lam, weights = certified(
        graph, labels, is_stray, choice.level.lam, keep_apart=keep_apart
    )
    has_count = blocks.max() + 1 == min(n_clusters or choice.number, len(graph.points))
    if is_stray.any() or (has_count and np.array_equal(weights, graph.weights)):
        return w, blocks, lam, weights

    # The sweep misjudged a merge, or skipped the count, so exact solves must decide.
    choice = on_true_path(levels, choice, n_clusters, tol, may_raise=min_size is None)
    labels, is_stray = without_strays(choice)
    if is_stray.any():
        return certified(graph, labels, is_stray, choice.level.lam, keep_apart=True)
    return *graph.solve(choice.level.lam, tol), choice.level.lam, graph.weights


def _choose(levels: list[Level], n_clusters: int | None, min_size: int | None) -> ChosenLevel:
    points = levels[0].graph.masses.sum()
    if n_clusters is not None:
        share = min(STRAY_SHARE, STRAY_SHARE_OF_CLUSTER / n_clusters)
        if min_size is not None:
            return with_count(levels, min_size, n_clusters, may_raise=False)
        choice = with_count(levels, math.ceil(share * points), n_clusters, may_raise=True)
        while choice.min_size > 1 and choice.number != n_clusters:
            choice = with_count(levels, choice.min_size // 2, n_clusters, may_raise=True)
        return choice
    min_size = min_size or max(math.ceil(STRAY_SHARE * points), 2)
    choice = most_lasting(levels, min_size) or ChosenLevel(levels[-1], min_size, 1.0)
    if choice.lifetime < LEAST_LIFETIME and len(levels) > 1:
        warnings.warn(
            "No number of clusters stands out, so the points may form one group, or groups that "
            "overlap. These are the clusters that last longest. Give n_clusters if you know it.",
            RuntimeWarning,
            stacklevel=4,
        )
    return choice
