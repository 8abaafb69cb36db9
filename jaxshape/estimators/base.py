"""What the estimators of linear models share: the choice of lam, and predictions from scores."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import check_cv
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.multiclass import check_classification_targets

from jaxshape.proximal.problem import checked_weights
from jaxshape.regression.choosing.cross_validation import SearchOptions
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.links import LINKS
from jaxshape.regression.losses.table import LOSSES
from jaxshape.regression.model import Regression
from jaxshape.regression.reading.targets import read_offset
from jaxshape.support import checks
from jaxshape.support.arrays import Data, offers
from jaxshape.support.forks import in_numpy_alone

TARGET_LOSSES = {name: loss for name, loss in LOSSES.items() if not loss.is_classifier}


class ScoredModel(BaseEstimator):
    lam: float | None
    cv: Data
    # Estimators that were pickled without these attributes find them here.
    rule: str = "min"
    _cv_errors: Data = None
    _has_offset = False

    def get_metadata_routing(self) -> MetadataRequest:
        """scikit-learn's routing. Unless told otherwise, `fit` asks for groups if it uses them."""
        routing = super().get_metadata_routing()
        if routing.fit.requests.get("groups", False) is None:
            routing.fit.add_request(param="groups", alias=self._uses_groups())
        return routing

    def _uses_folds(self) -> bool:
        return self.lam is None

    def _uses_groups(self) -> bool:
        if not self._uses_folds():
            return False
        if offers(self.cv, "get_metadata_routing"):
            return bool(get_routing_for_object(self.cv).consumes("split", ["groups"]))
        is_list_of_folds = offers(self.cv, "__iter__") and not offers(self.cv, "split")
        return not is_list_of_folds

    def _search(self, X: Data, y: np.ndarray, groups: Data, lams: Data = None) -> SearchOptions:
        """With a number of folds, or else a list, since a generator would serve one class only."""
        if self.cv is None or not self._uses_folds():
            return SearchOptions(5, groups, lams=lams, rule=self.rule)
        if isinstance(self.cv, int | np.integer):
            count = checks.count("cv", self.cv, least=2)
            return SearchOptions(count, groups, lams=lams, rule=self.rule)
        splitter = check_cv(self.cv)
        folds = splitter.split(X, y) if groups is None else splitter.split(X, y, groups)
        return SearchOptions(list(folds), lams=lams, rule=self.rule)

    def _keep_choices(self, models: Sequence[Regression | None], *, as_lists: bool) -> None:
        """A class without weight has no model, and no lam is chosen for it."""
        given = np.nan if self.lam is None else self.lam
        lams = np.array([given if model is None else model.lam for model in models], float)
        self.lam_ = float(lams[0]) if len(models) == 1 else lams
        cvs = [None if model is None else model.cv for model in models]
        errors = [None if model is None else model.cv_errors for model in models]
        self.cv_: Data = None if self.lam is not None else cvs if as_lists else cvs[0]
        self._cv_errors = errors

    def _predict_to_score(self, X: Data, offset: Data) -> np.ndarray:
        if offset is not None:
            return self.predict(X, offset)
        if self._has_offset:
            warnings.warn(
                "This model was fitted with an offset, but is scored without one. Route it, with "
                "set_fit_request(offset=True) and set_score_request(offset=True).",
                stacklevel=3,
            )
        return self.predict(X)

    def _linear_scores(self, X: Data) -> np.ndarray:
        raise NotImplementedError

    def _scores(self, X: Data, offset: Data) -> np.ndarray:
        scores = self._linear_scores(X)
        if offset is None:
            return scores
        checks.require_same_rows(X=X, offset=offset)
        with in_numpy_alone():
            offset = read_offset(offset, len(scores), scores.shape[1:], scores.dtype)
        return scores + np.reshape(offset, scores.shape)


class Regressor(RegressorMixin, ScoredModel):
    loss: str | Loss
    _loss: Loss | None = None  # that of the fit

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        # Older pickles lack the loss of the fit.
        if self._loss is None and "intercept_" in state:
            self._loss = self._find_loss()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = getattr(self._find_loss(), "link", None) == "log"
        return tags

    def _find_loss(self) -> Loss | None:
        if isinstance(self.loss, str):
            return TARGET_LOSSES.get(self.loss)
        return self.loss if isinstance(self.loss, Loss) else None

    def _checked_loss(self) -> Loss:
        if (loss := self._find_loss()) is None:
            names = ", ".join(f'"{name}"' for name in TARGET_LOSSES)
            raise ValueError(f"loss is {self.loss!r}, but it must be {names} or tweedie(power).")
        return loss

    def _fitted_loss(self) -> Loss:
        return self._loss or self._checked_loss()

    def predict(self, X: Data, offset: Data = None) -> np.ndarray:
        """The expected target of each row. No offset means 0, or a unit of exposure."""
        scores: Data = self._scores(X, offset)
        return np.asarray(LINKS[self._fitted_loss().link].mean(scores))

    def score(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> float:
        """R² of the predictions."""
        return r2_score(y, self._predict_to_score(X, offset), sample_weight=sample_weight)


class Classifier(ClassifierMixin, ScoredModel):
    def _one_against_the_rest(self, y: np.ndarray, offset: Data) -> list[np.ndarray]:
        """Set `classes_`, and return the target of each fit."""
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if self.classes_.size < 2:
            raise ValueError("y holds one class only, but a classifier needs two.")
        self._require_two_classes(offset)
        return [y == label for label in self.classes_[self.classes_.size == 2 :]]

    def _weightless_classes(self, targets: list[np.ndarray], sample_weight: Data) -> list[bool]:
        """For each target, whether its class has no weight, and so the probability 0."""
        if sample_weight is None or len(targets) == 1:
            return [False] * len(targets)
        with jax.enable_x64(True):
            weights = np.asarray(checked_weights(sample_weight, np.ones(targets[0].size)))
        return [not weights[target].any() for target in targets]

    def _require_two_classes(self, offset: Data) -> None:
        if offset is not None and (count := self.classes_.size) > 2:
            raise ValueError(f"offset adds to the log odds of two classes, but y holds {count}.")

    def decision_function(self, X: Data, offset: Data = None) -> np.ndarray:
        """The log odds of each class against the rest, or of the second of two."""
        scores = self._scores(X, offset)
        self._require_two_classes(offset)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Data, offset: Data = None) -> np.ndarray:
        """The probability of each class, with a sum of 1 in each row."""
        scores = self._decisions(X, offset)
        if scores.ndim == 1:
            return expit(np.stack([-scores, scores], axis=1))
        return softmax(log_expit(scores), axis=1)

    def predict(self, X: Data, offset: Data = None) -> np.ndarray:
        """The likeliest label of each row."""
        scores = self._decisions(X, offset)
        chosen = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[chosen]

    def score(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> float:
        """The share of labels that are predicted right."""
        return accuracy_score(y, self._predict_to_score(X, offset), sample_weight=sample_weight)

    def _decisions(self, X: Data, offset: Data) -> np.ndarray:
        """A subclass may have replaced `decision_function` with one that takes no offset."""
        return self.decision_function(X) if offset is None else self.decision_function(X, offset)


@contextlib.contextmanager
def unchanged_on_error(estimator: BaseEstimator) -> Iterator[None]:
    """A fit that raises, or is interrupted, leaves the estimator as it was."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(before)
        raise


def warn_of(concerns: list[str]) -> None:
    for concern in concerns:
        warnings.warn(concern, ConvergenceWarning, stacklevel=4)
