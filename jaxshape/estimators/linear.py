"""`regress` as estimators."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.sparse import issparse
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxshape.estimators.base import Classifier, Regressor, ScoredModel, unchanged_on_error, warn_of
from jaxshape.estimators.frames import with_names
from jaxshape.proximal.problem import Bounds, checked_weights
from jaxshape.regression.choosing.cross_validation import SearchOptions
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.reading.folds import is_random, with_totals
from jaxshape.regression.reading.problem import ModelOptions
from jaxshape.regression.reading.targets import read_offset, task_shape
from jaxshape.regression.regress import Regression, fit_model
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.cardinality import pairwise
from jaxshape.set_functions.families.chain import chain
from jaxshape.support import checks
from jaxshape.support.arrays import Data
from jaxshape.support.stopping import MAX_STEPS

PENALTIES = {"chain": chain, "pairwise": pairwise}
READING: dict[str, object] = {"accept_sparse": ("csr", "csc", "coo"), "dtype": np.float64}
PenaltyChoice = str | SetFunction | Callable[[int], SetFunction]


class _ShapeModel(ScoredModel):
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
        rule: str = "min",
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
        self.rule = rule

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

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
        self,
        F: SetFunction,
        X: Data,
        y: np.ndarray,
        offset: Data,
        loss: str | Loss,
        sample_weight: Data,
        search: SearchOptions,
    ) -> Regression:
        self._has_offset = offset is not None
        l1 = np.reshape(self.l1, F.shape) if np.shape(self.l1) == (F.size,) else self.l1
        options = ModelOptions(
            l1,
            loss,
            self.fit_intercept,
            sample_weight,
            self.bounds,
            self.tol,
            self.max_steps,
            offset,
        )
        with jax.enable_x64(True):
            model, concerns = fit_model(F, X, y, self.lam, options, search)
        warn_of(concerns)
        return jax.tree.map(np.array, model)

    def _keep_rows(self, models: list[Regression | None]) -> None:
        """Fits made in turn become the rows of the fitted attributes. None is never predicted."""
        self.coef_: np.ndarray = np.zeros((len(models), self.n_features_in_))
        self.intercept_: Data = np.full(len(models), -np.inf)
        for row, model in enumerate(models):
            if model is not None:
                self.coef_[row] = model.w.ravel()
                self.intercept_[row] = model.intercept
        self._keep_choices(models, as_lists=True)

    def _linear_scores(self, X: Data) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, with_names(X), reset=False, **READING)
        return X @ self.coef_.T + self.intercept_


class ShapeRegressor(Regressor, _ShapeModel):
    """A linear model whose coefficients take few values: `regress` as a scikit-learn estimator.

    If y has several columns, a penalty of shape (features, targets), or of that size, fits them
    together. A penalty on the features alone, such as "chain", fits each in turn.

    Args:
        penalty: "chain" to fuse neighbouring features, "pairwise" to cluster them in any order, a
            set function, or a function from the number of features to one.
        lam: The strength of the penalty. None chooses it by cross-validation.
        loss: "squared", "poisson", "gamma" or `tweedie(power)`.
        l1, bounds, lams, tol, max_steps, rule: As in `regress`.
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
        loss: str | Loss = "squared",
        l1: Data = 0.0,
        bounds: Bounds | None = None,
        fit_intercept: bool = True,
        lams: Data = None,
        cv: Data = 5,
        tol: float | None = None,
        max_steps: int = MAX_STEPS,
        rule: str = "min",
    ) -> None:
        options = {"fit_intercept": fit_intercept, "lams": lams, "cv": cv, "max_steps": max_steps}
        super().__init__(penalty, lam, l1=l1, bounds=bounds, tol=tol, rule=rule, **options)
        self.loss = loss

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(
        self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None, groups: Data = None
    ) -> "ShapeRegressor":
        """Fit to the rows of X, dense or sparse. The other arguments are as in `regress`."""
        with unchanged_on_error(self):
            loss = self._checked_loss()
            self._loss = loss
            checks.require_same_rows(X=X, offset=offset, groups=groups)
            least_rows = 1 + (self.lam is None)
            rules = {"y_numeric": True, "multi_output": True, **READING}
            X, y = validate_data(self, with_names(X), y, ensure_min_samples=least_rows, **rules)
            y = y.toarray() if issparse(y) else y
            tasks = task_shape(y)
            F = self._set_function(*tasks)
            y = y.reshape(len(y), *tasks)
            options = loss, sample_weight, self._search(X, y, groups, self.lams)
            if tasks and F.size == self.n_features_in_:
                offsets = read_offset(offset, len(y), tasks, np.dtype(np.float64))
                pairs = zip(y.T, [None] * y.shape[1] if offsets is None else offsets.T, strict=True)
                self._keep_rows([self._regress(F, X, one, own, *options) for one, own in pairs])
                return self
            model = self._regress(F, X, y, offset, *options)
            self.coef_ = np.reshape(model.w, (-1, *tasks)).T
            self.intercept_ = model.intercept if tasks else float(model.intercept)
            self._keep_choices([model], as_lists=False)
        return self


class ShapeClassifier(Classifier, _ShapeModel):
    """Logistic regression whose coefficients take few values. Many classes go one against the rest.

    Args:
        penalty, lam, l1, bounds, fit_intercept, lams, cv, tol, max_steps, rule: As in
            `ShapeRegressor`.

    Attributes:
        classes_: The labels, sorted.
        coef_: A row of coefficients for each class, or one row for two classes.
        intercept_: The intercept of each row. One of many classes without weight has −inf.
        lam_: The given or chosen lam: one number, or one for each of many classes.
        cv_: The `CrossValidation` of each row, or None if lam was given.

    Example:
        >>> from jaxshape.estimators import ShapeClassifier
        >>> X, y = [[0, 1], [1, 0], [2, 0], [0, 2]], ["no", "yes", "yes", "no"]
        >>> ShapeClassifier(lam=0.01).fit(X, y).predict([[3, 0]]).tolist()
        ['yes']
    """

    def fit(
        self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None, groups: Data = None
    ) -> "ShapeClassifier":
        """Fit to the rows of X, dense or sparse. The other arguments are as in `regress`."""
        with unchanged_on_error(self):
            checks.require_same_rows(X=X, offset=offset, groups=groups)
            X, y = validate_data(self, with_names(X), y, **READING)
            targets = self._one_against_the_rest(y, offset)
            F = self._set_function()
            search = self._search(X, y, groups, self.lams)
            is_drawn = self.lam is None and is_random(search.folds) and groups is None
            if is_drawn and sample_weight is not None and len(targets) > 1:
                # One class against the rest no longer shows that rows are totals.
                with jax.enable_x64(True):
                    weights = np.asarray(checked_weights(sample_weight, np.ones(len(y))))
                    search = search._replace(folds=with_totals(search.folds, X, y, weights, None))
            options = offset, "logistic", sample_weight, search
            models = []
            weightless = self._weightless_classes(targets, sample_weight)
            for target, is_weightless in zip(targets, weightless, strict=True):
                models.append(None if is_weightless else self._regress(F, X, target, *options))
            self._keep_rows(models)
        return self
