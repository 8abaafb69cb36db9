"""Points and their clusters."""

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from jaxshape.clustering.convex_clustering import Clustering
from jaxshape.plot.canvas import as_floats, axes
from jaxshape.support import arrays, checks


def clusters(X: ArrayLike, found: Clustering, *, ax: Axes | None = None) -> Axes:
    """Draw points in the colours of their clusters, with a cross at each cluster's mean.

    Points with more than two coordinates are drawn along their first two principal components.

    Args:
        X: The points that were clustered.
        found: The result of `convex_clustering`.
        ax: The Axes to draw on. By default, those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> import jaxshape as js
        >>> X = [[0, 0], [0, 1], [1, 0], [8, 8], [8, 9], [9, 8]]
        >>> ax = js.plot.clusters(X, js.convex_clustering(X, 2))
    """
    if not isinstance(found, Clustering):
        raise TypeError(
            f"found must be the whole result of convex_clustering, not {type(found).__name__}. "
            "Call clusters(X, convex_clustering(X, ...))."
        )
    points = checks.real("X", X)
    points = as_floats("X", points.reshape(len(points), -1), 2)
    means = found.means
    checks.require_shape("X", points, (found.labels.size, means.shape[1]))
    names = arrays.column_names(X) or ("column 0", "column 1")
    if points.shape[1] == 1:
        points = np.c_[points, found.labels]
        means = np.c_[means, np.arange(len(means))]
        names = names[0], "cluster"
    elif points.shape[1] > 2:
        centre = points.mean(axis=0)
        _, eigenvectors = np.linalg.eigh(np.cov(points.T, bias=True))
        directions = eigenvectors[:, [-1, -2]]
        points = (points - centre) @ directions
        means = (means - centre) @ directions
        names = "first principal component", "second principal component"
    ax = axes(ax)
    size = 20 if len(points) <= 200 else 5
    colours = found.labels % 10
    ax.scatter(
        points[:, 0], points[:, 1], size, colours, linewidths=0, cmap="tab10", vmin=0, vmax=9
    )
    ax.scatter(*means.T, marker="x", color="black")
    ax.set(xlabel=str(names[0]), ylabel=str(names[1]))
    return ax
