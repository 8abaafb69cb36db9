"""Convex clustering of points (Hocking, Joulin, Bach and Vert, 2011)."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxshape import checks
from jaxshape.arrays import Numbers, on_host
from jaxshape.kernels.xla.eager import eagerly
from jaxshape.learning.signals.fitters import ChannelFitter, SignalFit, SquaredLoss, fit_signal
from jaxshape.learning.signals.neighbour_graph import neighbour_graph
from jaxshape.learning.signals.readings import Readings, read_channels
from jaxshape.learning.signals.searches.block_count import Bisection, fit_by_count
from jaxshape.set_functions.families.cuts import cut

MAX_ENTRIES = 10**8
# Without n_clusters or lam, lam grows by this factor at a time, and a number of clusters must
# last for this many of its values.
GROWTH, LASTING = 2**0.5, 4


class Clustering(NamedTuple):
    """The result of `convex_clustering`, in NumPy.

    Attributes:
        labels: The cluster of each point, numbered by first appearance.
        centers: The fitted point of each cluster, as rows, so `centers[labels]` is the minimiser.
            The penalty draws these toward each other.
        lam: The given or chosen strength of the penalty.
        means: The plain mean of each cluster's points, as rows.
        edges: The pairs of neighbours, of shape (m, 2).
        weights: The weight of each pair. `cut(len(X), edges, weights)` is the penalty.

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


def convex_clustering(
    X: ArrayLike, n_clusters: int | None = None, lam: float | None = None, *, neighbors: int = 10
) -> Clustering:
    """Cluster points: minimise ½ Σ ‖wᵢ − xᵢ‖² + lam·Σ dᵢⱼ‖wᵢ − wⱼ‖₂ over pairs of neighbours.

    Points whose fitted rows are equal form a cluster, which need not be round. There is no random
    start. It runs eagerly and in float64. Distances are Euclidean, so give the columns one scale.

    Args:
        X: The points, as the rows of an (n, d) array or table. A vector is n points on a line.
        n_clusters: The number of clusters wanted. If several merge at once so that no lam gives
            it, there is a warning, and the next smaller number.
        lam: The strength of the penalty, in place of `n_clusters`. With neither, the number of
            clusters is the one that lasts over the widest range of log lam.
        neighbors: How many nearest neighbours each point is joined to. Further edges make the
            graph connected. The weights d fall with distance, from 1 to 0.05.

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
    edges, weights = neighbour_graph(points, neighbors)
    with eagerly(float64=True):
        readings = read_channels(cut(len(points), edges, weights), points, None)
        fit = on_host(_fit(readings, n_clusters, lam))
    if np.isnan(fit.signal).any():
        raise ValueError("The solver ran out of steps. More neighbors would shorten its paths.")
    _, firsts, sizes = np.unique(fit.labels, return_index=True, return_counts=True)
    if n_clusters is not None and sizes.size != n_clusters:
        warnings.warn(
            f"No lam gives {n_clusters} clusters, since points coincide or clusters merge at once. "
            f"This one gives {sizes.size}.",
            RuntimeWarning,
            stacklevel=2,
        )
    means = np.stack([np.bincount(fit.labels, column) / sizes for column in points.T], axis=1)
    dtype = given.dtype if given.dtype.kind == "f" else np.float64
    centers, means = fit.signal[firsts].astype(dtype), means.astype(dtype)
    return Clustering(np.array(fit.labels), centers, float(fit.lam), means, edges, weights)


def _fit(readings: Readings, n_clusters: int | None, lam: float | None) -> SignalFit:
    fitter = ChannelFitter.of(SquaredLoss(), readings.z)
    if n_clusters is not None:
        return fit_by_count(fitter, readings, n_clusters, is_monotone=False)
    if lam is None:
        lam = _most_lasting(fitter.for_trials(), readings)
    lam = checks.nonnegative("lam", lam, dtype=np.float64, infinite=True)
    return fit_signal(fitter, readings, lam)


def _most_lasting(fitter: ChannelFitter, readings: Readings) -> float:
    """The middle of the longest stretch of lam with one number of clusters, or else a lam for 1."""
    # Most points have yet to join a cluster where lam is a small share of the data's range.
    lam = Bisection.start(readings, 1).unit / len(readings.z) ** 0.5
    trials: list[tuple[int, Numbers]] = []
    while not trials or trials[-1][0] > 1:
        fit = on_host(fit_signal(fitter, readings, np.asarray(lam)))
        trials.append((0 if np.isnan(fit.misfit) else fit.labels.max() + 1, lam))
        lam = lam * GROWTH
    stretches = [list(same) for _, same in itertools.groupby(trials, lambda trial: trial[0])]
    lasting = [s for s in stretches if len(s) >= LASTING and 2 * s[0][0] <= len(readings.z)]
    longest = max(lasting, key=len, default=stretches[-1])
    return float(longest[len(longest) // 2][1])
