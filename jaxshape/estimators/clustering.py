"""Convex clustering as an estimator."""

from typing import Literal

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxshape.clustering.convex_clustering import convex_clustering
from jaxshape.clustering.nearest import nearest
from jaxshape.estimators.base import unchanged_on_error
from jaxshape.estimators.frames import with_names
from jaxshape.support.arrays import Data


class ConvexClustering(ClusterMixin, BaseEstimator):
    """Clusters that need not be round, with no random start: `convex_clustering` as an estimator.

    Args:
        n_clusters: The number of clusters wanted.
        lam: The strength of the penalty, in place of `n_clusters`. With neither, the number of
            clusters is the one that lasts over the widest range of log lam.
        neighbors: How many nearest neighbours each point is joined to.
        min_size: Where lam is chosen, smaller clusters do not count, and join their nearest one.

    Attributes:
        labels_: The cluster of each point.
        cluster_centers_: The mean of each cluster's points, as rows.
        n_clusters_: The number of clusters found.
        lam_: The given or chosen lam.

    Example:
        >>> from jaxshape.estimators import ConvexClustering
        >>> X = [[0, 0], [0, 1], [1, 0], [8, 8], [8, 9], [9, 8]]
        >>> ConvexClustering(2).fit_predict(X).tolist()
        [0, 0, 0, 1, 1, 1]
    """

    # Estimators that were pickled without these attributes find them here.
    min_size: int | Literal["auto"] = "auto"
    _points: np.ndarray | None = None

    def __init__(
        self,
        n_clusters: int | None = None,
        lam: float | None = None,
        *,
        neighbors: int = 10,
        min_size: int | Literal["auto"] = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.lam = lam
        self.neighbors = neighbors
        self.min_size = min_size

    def fit(self, X: Data, y: object = None) -> "ConvexClustering":
        """Cluster the rows of X, and return the estimator. y is ignored."""
        with unchanged_on_error(self):
            X = validate_data(self, with_names(X), dtype=np.float64)
            found = convex_clustering(
                X, self.n_clusters, self.lam, neighbors=self.neighbors, min_size=self.min_size
            )
        self.labels_ = found.labels.astype(np.intp)
        self.cluster_centers_ = found.means
        self.n_clusters_ = len(found.means)
        self.lam_ = found.lam
        self._points = X.copy()
        return self

    def predict(self, X: Data) -> np.ndarray:
        """The cluster of the fitted point that is nearest to each row of X."""
        check_is_fitted(self)
        if self._points is None:
            raise NotFittedError("This estimator was saved without its points. Fit it again.")
        X = validate_data(self, with_names(X), dtype=np.float64, reset=False)
        return self.labels_[nearest(self._points, X, [1])[1][:, 0]]
