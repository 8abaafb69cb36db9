"""Estimators that take a data frame, and merge the levels that the data do not tell apart."""

import importlib
from collections.abc import Hashable

import jax
import numpy as np
from sklearn.utils import Tags, check_array, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxshape.estimators.base import Classifier, Regressor, ScoredModel, warn_of
from jaxshape.factors.columns import codes_of, is_frame, names_of
from jaxshape.factors.effects import Group, TableEffects
from jaxshape.factors.encoding import encode_new_rows, encode_table
from jaxshape.factors.fit_factors import fit_table, refit_table
from jaxshape.proximal.problem import checked_weights
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.labels import read_labels
from jaxshape.regression.reading.folds import is_random, with_totals
from jaxshape.regression.reading.problem import ModelOptions
from jaxshape.regression.reading.targets import read_offset
from jaxshape.support import checks
from jaxshape.support.arrays import Data, offers
from jaxshape.support.stopping import MAX_STEPS


class _FactorModel(ScoredModel):
    def __init__(
        self,
        penalties: dict[Hashable, Data] | None = None,
        lam: float | None = None,
        *,
        bins: int = 32,
        cv: Data = 5,
        rule: str = "min",
        refit: bool = False,
        adaptive: bool | None = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.penalties = penalties
        self.lam = lam
        self.bins = bins
        self.cv = cv
        self.rule = rule
        self.refit = refit
        self.adaptive = adaptive
        self.max_steps = max_steps

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _read(self, X: Data, y: Data, **by_row: Data) -> tuple[Data, np.ndarray]:
        """X as a frame or an array, and y as a vector."""
        checks.require_same_rows(X=X, y=y, **by_row)
        X = _as_table(X)
        if X.shape[0] < 1 + (self.lam is None):
            raise ValueError(f"X has {X.shape[0]} sample(s), which is too few rows for this fit.")
        names = names_of(X)
        validate_data(self, X, y, skip_check_array=True)
        self._names = names if is_frame(X) else None
        self._is_polars = offers(X, "get_columns")
        return X, column_or_1d(np.ma.filled(y, np.nan) if np.ma.is_masked(y) else y, warn=True)

    def _fit(
        self, X: Data, y: np.ndarray, targets: list[np.ndarray], loss: str | Loss, **by_row: Data
    ) -> None:
        weights = np.ones(X.shape[0])
        models = []
        self._fits = []
        with jax.enable_x64(True):
            if by_row["sample_weight"] is not None:
                weights = np.asarray(checked_weights(by_row["sample_weight"], weights))
            offset = read_offset(by_row["offset"], weights.size, (), weights.dtype)
            offset = None if offset is None else offset[:, 0]
            self._has_offset = offset is not None
            options = ModelOptions(0.0, loss, True, weights, None, None, self.max_steps, offset)
            table = encode_table(X, self.penalties, self.bins, weights)
            is_default = self.rule == "1se" and self.lam is None
            adaptive = is_default if self.adaptive is None else bool(self.adaptive)
            search = self._search(X, y, by_row["groups"], is_needed=adaptive)
            is_drawn = (self.lam is None or adaptive) and is_random(search.folds)
            if is_drawn and search.groups is None and np.ptp(weights) > 0:
                folds = with_totals(search.folds, codes_of(X), y, weights, offset)
                search = search._replace(folds=folds)
            for target in targets:
                effects, model, concerns = fit_table(
                    table, target, self.lam, options, search, adaptive
                )
                warn_of(concerns)
                if self.refit:
                    effects, concerns = refit_table(table, target, effects, options)
                    warn_of(concerns)
                self._fits.append(effects)
                models.append(model)
        self._keep_choices(models, as_lists=len(models) > 1)
        self.lam_ = self.lam_ if self.lam is None else float(self.lam)
        levels = [*map(_by_level, self._fits)]
        intercepts = [f.intercept for f in self._fits]
        self.effects_: Data = levels if len(models) > 1 else levels[0]
        self.intercept_: Data = np.array(intercepts) if len(models) > 1 else intercepts[0]

    def _class_scores(self, X: Data) -> np.ndarray:
        """With a column for each fit. A frame's columns are found by name."""
        check_is_fitted(self, "effects_")
        X = _as_table(X)
        places = list(range(self.n_features_in_))
        if is_frame(X) and self._names is not None:
            names = names_of(X)
            if lacking := [name for name in self._names if name not in names]:
                raise ValueError(f"X lacks the columns {lacking}, which the fit had.")
            places = [names.index(name) for name in self._names]
        else:
            validate_data(self, X, reset=False, skip_check_array=True)
        table = encode_new_rows(X, [column.term for column in self._fits[0].columns], places)
        return np.stack([effects.scores(table) for effects in self._fits], axis=1)

    def summary(self) -> Data:
        """A data frame with a row for each group of merged levels.

        Its columns are `column`, `levels` (a list, in which None is the missing value), `effect`
        and `weight` (the rows' total). More than two classes add `class`. It is a polars frame,
        with levels as text, if X was one, and otherwise a pandas frame.
        """
        check_is_fitted(self, "effects_")
        groups = [[g for column in fit.columns for g in column.merged()] for fit in self._fits]
        rows = [group for own in groups for group in own]
        table = {field: [getattr(row, field) for row in rows] for field in Group._fields}
        if len(groups) > 1:
            table = {"class": np.repeat(self.classes_, [*map(len, groups)]).tolist(), **table}
        if self._is_polars:
            table["levels"] = [[x if x is None else str(x) for x in row.levels] for row in rows]
        return importlib.import_module("polars" if self._is_polars else "pandas").DataFrame(table)


class FactorRegressor(Regressor, _FactorModel):
    """A generalised linear model with an effect for each level of each column, merged where alike.

    Args:
        penalties: A dict from columns to the levels that may merge. "chain" means neighbours, and
            is the default for numbers and ordered categoricals. "pairwise" means any, and is the
            default for the rest. "cycle" also joins the last level to the first. "increasing" and
            "decreasing" are monotone chains. A list or table of pairs of levels joins those.
            "linear" gives one unpenalised slope. A factor has at most 2,000 levels.
        lam: The strength of the penalty. None chooses it by cross-validation.
        loss: "squared", "poisson", "gamma" or `tweedie(power)`. All but the first have the log
            link, so exp(effect) multiplies the mean.
        bins: Numbers in order are cut into at most this many quantiles.
        cv: The folds that choose lam: a number, a splitter, or pairs of indices.
        rule: "min" takes the lam that predicts best. "1se" takes the largest one within a standard
            error of that, and merges more.
        refit: Whether to estimate the merged levels again, without the penalty.
        adaptive: Whether to fit twice, and penalise least the differences that the first fit, with
            rule "min", found largest. That finds true groups far more often, but makes `cv_`
            optimistic. By default it is on if rule "1se" chooses lam.
        max_steps: The most Newton steps in one fit.

    Attributes:
        effects_: A dict from columns to dicts from levels to effects. A factor's effects have a
            weighted mean of zero, which is also the effect of a level first seen in `predict`.
        intercept_: The score to which the effects add.
        lam_: The given or chosen lam.
        cv_: The `CrossValidation`, or None if lam was given.

    Example:
        >>> import pandas as pd
        >>> from jaxshape.estimators import FactorRegressor
        >>> flats = pd.DataFrame({"rooms": [1, 1, 2, 2, 3, 3]})
        >>> model = FactorRegressor(lam=0.3, refit=True).fit(flats, [4, 6, 5, 5.5, 9, 11])
        >>> model.summary().round(3)
          column  levels  effect  weight
        0  rooms  [1, 2]  -1.625     4.0
        1  rooms     [3]   3.250     2.0
    """

    def __init__(
        self,
        penalties: dict[Hashable, Data] | None = None,
        lam: float | None = None,
        *,
        loss: str | Loss = "squared",
        bins: int = 32,
        cv: Data = 5,
        rule: str = "min",
        refit: bool = False,
        adaptive: bool | None = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        super().__init__(
            penalties,
            lam,
            bins=bins,
            cv=cv,
            rule=rule,
            refit=refit,
            adaptive=adaptive,
            max_steps=max_steps,
        )
        self.loss = loss

    def fit(
        self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None, groups: Data = None
    ) -> "FactorRegressor":
        """Fit to a pandas or polars frame, or an array. The other arguments are as in `regress`."""
        loss = self._checked_loss()
        name = _name_of(y)
        by_row = {"sample_weight": sample_weight, "offset": offset, "groups": groups}
        X, y = self._read(X, y, **by_row)
        y = np.asarray(checks.shaped(name, y, X.shape[:1]), np.float64)
        checks.require(name, y, np.isfinite, "a target must be neither NaN nor inf")
        checks.require(name, y, loss.is_legal, loss.rule)
        self._fit(X, y, [y], loss, **by_row)
        return self

    def _linear_scores(self, X: Data) -> np.ndarray:
        return self._class_scores(X)[:, 0]


class FactorClassifier(Classifier, _FactorModel):
    """`FactorRegressor` for labels, by logistic regression. Many classes go one against the rest.

    Args:
        penalties, lam, bins, cv, rule, refit, adaptive, max_steps: As in `FactorRegressor`.

    Attributes:
        classes_: The labels, sorted.
        effects_, intercept_, lam_, cv_: As in `FactorRegressor`, for the log odds of the second
            class. With more than two classes, each has an entry for every class.

    Example:
        >>> import pandas as pd
        >>> from jaxshape.estimators import FactorClassifier
        >>> people = pd.DataFrame({"age": [20, 20, 30, 30, 60, 60]})
        >>> model = FactorClassifier(lam=0.05).fit(people, ["no"] * 4 + ["yes"] * 2)
        >>> model.predict(pd.DataFrame({"age": [25, 70]})).tolist()
        ['no', 'yes']
    """

    def fit(
        self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None, groups: Data = None
    ) -> "FactorClassifier":
        """Fit to a pandas or polars frame, or an array. The other arguments are as in `regress`."""
        name = _name_of(y)
        by_row = {"sample_weight": sample_weight, "offset": offset, "groups": groups}
        X, y = self._read(X, y, **by_row)
        read_labels(name, y, X.shape[0])
        self._fit(X, y, self._one_against_the_rest(y, offset), "logistic", **by_row)
        return self

    def _linear_scores(self, X: Data) -> np.ndarray:
        return self._class_scores(X)


def _as_table(X: Data) -> Data:
    if is_frame(X) and X.shape[1] > 0:
        return X
    if isinstance(X, list | tuple) or np.ma.isMaskedArray(X):
        # NumPy would turn the numbers beside text into text, and forget a mask.
        X = np.array(X.tolist() if np.ma.isMaskedArray(X) else X, object)
    return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")


def _name_of(y: Data) -> str:
    return str(y.name) if offers(y, "name") and y.name else "y"


def _by_level(fit: TableEffects) -> dict[Hashable, dict[Hashable, float]]:
    return {
        column.term.name: dict(zip(column.term.levels, column.effects.tolist(), strict=True))
        for column in fit.columns
    }
