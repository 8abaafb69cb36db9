"""scikit-learn estimators, which the `sklearn` extra installs. They compute in float64."""

import warnings
from collections.abc import Callable
from typing import Literal

import jax
import numpy as np

from jaxshape.arrays import Data
from jaxshape.learning.losses.links import LINKS
from jaxshape.learning.losses.table import LOSSES
from jaxshape.learning.models.reading.problem import ModelOptions
from jaxshape.learning.models.reading.targets import task_shape
from jaxshape.learning.models.regression import Regression, fit_model
from jaxshape.learning.signals.clustering import convex_clustering
from jaxshape.learning.stopping import MAX_STEPS
from jaxshape.proximal.problem import Bounds
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.cardinality import pairwise
from jaxshape.set_functions.families.chain import chain

try:
    from scipy.sparse import issparse
    from scipy.spatial import KDTree
    from scipy.special import expit, log_expit, softmax
    from sklearn.base import BaseEstimator, ClassifierMixin, ClusterMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning, NotFittedError
    from sklearn.model_selection import check_cv
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'jaxshape.estimators needs the sklearn extra: pip install "scikit-learn>=1.6".'
    ) from error

__all__ = ["ConvexClustering", "ShapeClassifier", "ShapeRegressor"]

TARGET_LOSSES = tuple(name for name, loss in LOSSES.items() if not loss.is_classifier)
PENALTIES = {"chain": chain, "pairwise": pairwise}
READING: dict[str, object] = {"accept_sparse": ("csr", "csc", "coo"), "dtype": np.float64}
PenaltyChoice = str | SetFunction | Callable[[int], SetFunction]


class _ShapeModel(BaseEstimator):
    def __init__(
        self,
        penalty: PenaltyChoice = "chain",
        lam: float | None = None,
        *,
        l1: Data = 0.0,
        bounds: Bounds | None = None,
        fit_intercept: bool = True,
        lams: Data = None,
        cv: Data = 5,
        tol: float | None = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.penalty = penalty
        self.lam = lam
        self.l1 = l1
        self.bounds = bounds
        self.fit_intercept = fit_intercept
        self.lams = lams
        self.cv = cv
        self.tol = tol
        self.max_steps = max_steps

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _folds(self, X: Data, y: np.ndarray) -> Data:
        """A number, or else a list, since a generator would serve one class only."""
        if self.lam is not None or self.cv is None or isinstance(self.cv, int | np.integer):
            return self.cv or 5
        return list(check_cv(self.cv).split(X, y))

    def _set_function(self, tasks: int = 1) -> SetFunction:
        F = PENALTIES.get(self.penalty) if isinstance(self.penalty, str) else self.penalty
        if callable(F) and not isinstance(F, SetFunction):
            with jax.enable_x64(True):
                F = F(self.n_features_in_)
        if not isinstance(F, SetFunction):
            raise ValueError(
                f'penalty is {self.penalty!r}, but it must be "chain", "pairwise", a set function, '
                "or a function from the number of features to one."
            )
        if F.size not in (self.n_features_in_, self.n_features_in_ * tasks):
            targets = f" and y has {tasks} targets" if tasks > 1 else ""
            raise ValueError(
                f"penalty has {F.size} elements, but X has {self.n_features_in_} features{targets}."
            )
        return F

    def _regress(
        self, F: SetFunction, X: Data, y: np.ndarray, loss: str, sample_weight: Data, folds: Data
    ) -> Regression:
        l1 = np.reshape(self.l1, F.shape) if np.shape(self.l1) == (F.size,) else self.l1
        options = ModelOptions(
            l1, loss, self.fit_intercept, sample_weight, self.bounds, self.tol, self.max_steps
        )
        with jax.enable_x64(True):
            model, concerns = fit_model(F, X, y, self.lam, options, folds, self.lams)
        for concern in concerns:
            warnings.warn(concern, ConvergenceWarning, stacklevel=3)
        return jax.tree.map(np.array, model)

    def _keep_rows(self, models: list[Regression]) -> None:
        """Fits made in turn become the rows of the fitted attributes."""
        self.coef_ = np.stack([model.w.ravel() for model in models])
        self.intercept_: Data = np.stack([model.intercept for model in models])
        lams = np.stack([model.lam for model in models])
        self.lam_ = float(lams[0]) if len(models) == 1 else lams
        self.cv_: object = [model.cv for model in models] if self.lam is None else None

    def _scores(self, X: Data) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **READING) @ self.coef_.T + self.intercept_


class ShapeRegressor(RegressorMixin, _ShapeModel):
    """A linear model whose coefficients take few values: `regress` as a scikit-learn estimator.

    If y has several columns, a penalty of shape (features, targets), or of that size, fits them
    together. A penalty on the features alone, such as "chain", fits each in turn.

    Args:
        penalty: "chain" to fuse neighbouring features, "pairwise" to cluster them in any order, a
            set function, or a function from the number of features to one.
        lam: The strength of the penalty. None chooses it by cross-validation.
        loss: "squared" or "poisson".
        l1, bounds, lams, tol, max_steps: As in `regress`.
        fit_intercept: Whether the model has an intercept, which is not penalised.
        cv: The folds that choose lam: a number, a splitter, or pairs of indices.

    Attributes:
        coef_: The coefficients, with exact ties. Several targets have a row each.
        intercept_: The intercept, or one for each of several targets.
        lam_: The given or chosen lam, or one for each target that was fitted in turn.
        cv_: The `CrossValidation`, or a list of them likewise, or None if lam was given.

    Example:
        >>> import numpy as np
        >>> from jaxshape.estimators import ShapeRegressor
        >>> model = ShapeRegressor(lam=0.5, fit_intercept=False).fit(np.eye(2), [0, 4])
        >>> model.coef_.round(3).tolist()
        [1.0, 3.0]
    """

    def __init__(
        self,
        penalty: PenaltyChoice = "chain",
        lam: float | None = None,
        *,
        loss: str = "squared",
        l1: Data = 0.0,
        bounds: Bounds | None = None,
        fit_intercept: bool = True,
        lams: Data = None,
        cv: Data = 5,
        tol: float | None = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        options = {"fit_intercept": fit_intercept, "lams": lams, "cv": cv, "max_steps": max_steps}
        super().__init__(penalty, lam, l1=l1, bounds=bounds, tol=tol, **options)
        self.loss = loss

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = (
            self.loss in TARGET_LOSSES and LOSSES[self.loss].link == "log"
        )
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> "ShapeRegressor":
        """Fit to the rows of X, dense or sparse, and return the estimator."""
        if self.loss not in TARGET_LOSSES:
            names = " or ".join(f'"{name}"' for name in TARGET_LOSSES)
            raise ValueError(f"loss is {self.loss!r}, but it must be {names}.")
        rules = {"y_numeric": True, "multi_output": True, **READING}
        X, y = validate_data(self, X, y, ensure_min_samples=1 + (self.lam is None), **rules)
        y = y.toarray() if issparse(y) else y
        tasks = task_shape(y)
        F, y = self._set_function(*tasks), y.reshape(len(y), *tasks)
        options = self.loss, sample_weight, self._folds(X, y)
        if tasks and F.size == self.n_features_in_:
            self._keep_rows([self._regress(F, X, column, *options) for column in y.T])
            return self
        model = self._regress(F, X, y, *options)
        self.coef_ = np.reshape(model.w, (-1, *tasks)).T
        self.intercept_ = model.intercept if tasks else float(model.intercept)
        self.lam_, self.cv_ = float(model.lam), model.cv
        return self

    def predict(self, X: Data) -> np.ndarray:
        """The expected target of each row."""
        scores: Data = self._scores(X)
        return np.asarray(LINKS[LOSSES[self.loss].link].mean(scores))


class ShapeClassifier(ClassifierMixin, _ShapeModel):
    """Logistic regression whose coefficients take few values. Many classes go one against the rest.

    Args:
        penalty, lam, l1, bounds, fit_intercept, lams, cv, tol, max_steps: As in `ShapeRegressor`.

    Attributes:
        classes_: The labels, sorted.
        coef_: A row of coefficients for each class, or one row for two classes.
        intercept_: The intercept of each row.
        lam_: The given or chosen lam: one number, or one for each of many classes.
        cv_: The `CrossValidation` of each row, or None if lam was given.

    Example:
        >>> from jaxshape.estimators import ShapeClassifier
        >>> X, y = [[0, 1], [1, 0], [2, 0], [0, 2]], ["no", "yes", "yes", "no"]
        >>> ShapeClassifier(lam=0.01).fit(X, y).predict([[3, 0]]).tolist()
        ['yes']
    """

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> "ShapeClassifier":
        """Fit to the rows of X, dense or sparse, and return the estimator."""
        X, y = validate_data(self, X, y, **READING)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if self.classes_.size < 2:
            raise ValueError("y holds one class only, but a classifier needs two.")
        options = "logistic", sample_weight, self._folds(X, y)
        F, is_binary = self._set_function(), self.classes_.size == 2
        self._keep_rows(
            [self._regress(F, X, y == label, *options) for label in self.classes_[is_binary:]]
        )
        return self

    def decision_function(self, X: Data) -> np.ndarray:
        """The log odds of each class against the rest, or of the second of two."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Data) -> np.ndarray:
        """The probability of each class, with a sum of 1 in each row."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return expit(np.stack([-scores, scores], axis=1))
        return softmax(log_expit(scores), axis=1)

    def predict(self, X: Data) -> np.ndarray:
        """The likeliest label of each row."""
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]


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
        X = validate_data(self, X, dtype=np.float64)
        found = convex_clustering(
            X, self.n_clusters, self.lam, neighbors=self.neighbors, min_size=self.min_size
        )
        self.labels_, self.cluster_centers_ = found.labels.astype(np.intp), found.means
        self.n_clusters_, self.lam_ = len(found.means), found.lam
        self._points = X.copy()
        return self

    def predict(self, X: Data) -> np.ndarray:
        """The cluster of the fitted point that is nearest to each row of X."""
        check_is_fitted(self)
        if self._points is None:
            raise NotFittedError("This estimator was saved without its points. Fit it again.")
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return self.labels_[KDTree(self._points).query(X)[1]]
