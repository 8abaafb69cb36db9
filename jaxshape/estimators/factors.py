"""Estimators that take a data frame, and merge the levels that the data do not tell apart."""

import warnings
from collections.abc import Hashable

import jax
import numpy as np
from sklearn.utils import Tags, check_array, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxshape.estimators.base import Classifier, Regressor, ScoredModel, warn_of
from jaxshape.estimators.frames import as_frame
from jaxshape.factors.columns import codes_of, is_frame, names_of
from jaxshape.factors.effects import Group, TableEffects
from jaxshape.factors.encoding import Encoded, encode_new_rows, encode_table
from jaxshape.factors.fit_factors import fit_table
from jaxshape.factors.fusion import may_choose_groups
from jaxshape.factors.options import read_options
from jaxshape.factors.refit import refit_table
from jaxshape.factors.tariff.inference import inferred_table
from jaxshape.factors.tariff.rating import rating_table
from jaxshape.factors.tariff.row_sketch import RowSketch, row_hashes
from jaxshape.factors.terms import UNSEEN, label_of
from jaxshape.proximal.problem import checked_weights
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.labels import read_labels
from jaxshape.regression.losses.table import LOSSES, read_loss
from jaxshape.regression.reading.folds import is_random, with_totals
from jaxshape.regression.reading.problem import ModelOptions
from jaxshape.regression.reading.targets import read_offset
from jaxshape.support import checks
from jaxshape.support.arrays import Data, offers
from jaxshape.support.stopping import MAX_STEPS


class _FactorModel(ScoredModel):
    # Estimators that were pickled without these attributes find them here.
    special: dict[Hashable, Data] | None = None
    min_weight: float = 0.0
    unseen: str = "warn"
    verbose: bool = False
    _sketch: RowSketch | None = None  # of the rows that chose the groups

    def __init__(
        self,
        penalties: dict[Hashable, Data] | None = None,
        lam: float | None = None,
        *,
        bins: int | dict[Hashable, Data] = 32,
        cv: Data = 5,
        rule: str = "min",
        refit: bool = False,
        adaptive: bool | None = None,
        max_steps: int = MAX_STEPS,
        special: dict[Hashable, Data] | None = None,
        min_weight: float = 0.0,
        unseen: str = "warn",
        verbose: bool = False,
    ) -> None:
        self.penalties = penalties
        self.lam = lam
        self.bins = bins
        self.cv = cv
        self.rule = rule
        self.refit = refit
        self.adaptive = adaptive
        self.max_steps = max_steps
        self.special = special
        self.min_weight = min_weight
        self.unseen = unseen
        self.verbose = verbose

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
        return X, _as_vector(y)

    def _fit(
        self, X: Data, y: np.ndarray, targets: list[np.ndarray], loss: str | Loss, **by_row: Data
    ) -> None:
        checks.require_choice("unseen", self.unseen, ("warn", "error"))
        column_options = read_options(names_of(X), self.penalties, self.bins, self.special)
        models = []
        self._fits = []
        with jax.enable_x64(True):
            min_weight = float(checks.nonnegative("min_weight", self.min_weight))
            weights, offset = _weights_and_offset(X, by_row["sample_weight"], by_row["offset"])
            self._has_offset = offset is not None
            options = ModelOptions(0.0, loss, True, weights, None, None, self.max_steps, offset)
            table = encode_table(X, column_options, weights)
            is_default = self.rule == "1se" and self.lam is None
            adaptive = is_default if self.adaptive is None else bool(self.adaptive)
            search = self._search(X, y, by_row["groups"], is_needed=adaptive)
            search = search._replace(progress=bool(self.verbose))
            is_drawn = (self.lam is None or adaptive) and is_random(search.folds)
            if is_drawn and search.groups is None and np.ptp(weights) > 0:
                folds = with_totals(search.folds, codes_of(X), y, weights, offset)
                search = search._replace(folds=folds)
            for target in targets:
                effects, model, concerns = fit_table(
                    table, target, self.lam, options, search, adaptive, min_weight
                )
                warn_of(concerns)
                if self.refit:
                    effects, concerns = refit_table(table, target, effects, options)
                    warn_of(concerns)
                self._fits.append(effects)
                models.append(model)
        self._keep_choices(models, as_lists=len(models) > 1)
        self.lam_ = self.lam_ if self.lam is None else float(self.lam)
        has_chosen = np.any(self.lam_) and any(may_choose_groups(encoded.term) for encoded in table)
        self._sketch = RowSketch.of(row_hashes(table, targets[0], weights)) if has_chosen else None
        levels = [*map(_by_level, self._fits)]
        intercepts = [f.intercept for f in self._fits]
        self.effects_: Data = levels if len(models) > 1 else levels[0]
        self.intercept_: Data = np.array(intercepts) if len(models) > 1 else intercepts[0]

    def _encoded(self, X: Data, outcome: str) -> list[Encoded]:
        """A frame's columns are found by name. `outcome` is what becomes of an unseen level."""
        check_is_fitted(self, "effects_")
        checks.require_choice("unseen", self.unseen, ("warn", "error"))
        X = _as_table(X)
        places = list(range(self.n_features_in_))
        if is_frame(X) and self._names is not None:
            names = names_of(X)
            if lacking := [name for name in self._names if name not in names]:
                raise ValueError(f"X lacks the columns {lacking}, which the fit had.")
            places = [names.index(name) for name in self._names]
        else:
            validate_data(self, X, reset=False, skip_check_array=True)
        terms = [column.term for column in self._fits[0].columns]
        return encode_new_rows(X, terms, places, outcome if self.unseen == "warn" else None)

    def _class_scores(self, X: Data) -> np.ndarray:
        """With a column for each fit."""
        table = self._encoded(X, "They get the column's mean effect.")
        return np.stack([effects.scores(table) for effects in self._fits], axis=1)

    def _fitted_loss(self) -> Loss:
        raise NotImplementedError

    def _targets_to_infer(self, y: Data, rows: int, offset: Data) -> list[np.ndarray]:
        raise NotImplementedError

    def _frame(self, tables: list[dict[str, list]]) -> Data:
        """One table for each fit, below each other. Several get a first column for their class."""
        columns = {name: [x for table in tables for x in table[name]] for name in tables[0]}
        if len(tables) > 1:
            sizes = [len(table["column"]) for table in tables]
            columns = {"class": np.repeat(self.classes_, sizes).tolist(), **columns}
        return as_frame(columns, is_polars=self._is_polars)

    def summary(self) -> Data:
        """A data frame with a row for each group of merged levels.

        Its columns are `column`, `levels` (a list, in which None is the missing value), `effect`
        and `weight` (the rows' total). More than two classes add `class`. It is a polars frame,
        with levels as text, if X was one, and otherwise a pandas frame.
        """
        check_is_fitted(self, "effects_")
        tables = []
        for fit in self._fits:
            rows = [group for column in fit.columns for group in column.merged()]
            table = {field: [getattr(row, field) for row in rows] for field in Group._fields}
            if self._is_polars:
                table["levels"] = [[x if x is None else str(x) for x in row.levels] for row in rows]
                table["column"] = [
                    ":".join(x) if isinstance(x, tuple) else x for x in table["column"]
                ]
            tables.append(table)
        return self._frame(tables)

    def table(self, base: dict[Hashable, Data] | None = None) -> Data:
        """The rating table, which is all that is needed to price a row.

        A row's score is the intercept's `effect`, plus that of its level in each column. A special
        code goes before the band that holds it, and a "slope" is multiplied by the row's number.

        Args:
            base: A dict from columns to the level, or any number, whose group has the effect 0. By
                default, that is each column's heaviest group.

        Returns:
            A frame like `summary`'s, with a row for each level and for each merged band of numbers.
            `level` is text, and "(missing)" for a missing value. A band holds the numbers above
            `low`, up to and with `high`. `group` numbers the merged groups of each `column`, and
            `weight` is the row's own. Under a log or logit link, `relativity` is exp(`effect`).
            The first row, "(intercept)", holds the score at the bases. An interaction's `column`
            is "a:b", and its two sides are in `column_1`, `level_1`, `low_1`, `high_1`, and so on.
        """
        check_is_fitted(self, "effects_")
        link = self._fitted_loss().link
        return self._frame([rating_table(fit, base, link) for fit in self._fits])

    def apply(self, X: Data) -> Data:
        """The `group` of each row in each column, as `table` numbers them.

        Args:
            X: Rows with the columns of the fit.

        Returns:
            A frame of integers, with -1 for a level that the fit did not see. With more than two
            classes, each has its own columns, such as "age[low]".
        """
        table = self._encoded(X, "They get the group -1.")
        columns = {}
        for index, fit in enumerate(self._fits):
            for column, encoded in zip(fit.columns, table, strict=True):
                name = label_of(column.term)
                name = f"{name}[{self.classes_[index]}]" if len(self._fits) > 1 else name
                columns[name] = np.append(column.numbers, UNSEEN)[encoded.places]
        is_polars = offers(X, "get_columns") or (self._is_polars and not is_frame(X))
        index = X.index if offers(X, "iloc") else None
        return as_frame(columns, is_polars=is_polars, index=index)

    def infer(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> Data:
        """`table()`, with the groups' effects fitted again on other rows, and their intervals.

        The fit has no penalty, and keeps no monotone order. The standard errors allow for the
        dispersion, which Pearson's statistic estimates, under every loss but the logistic.

        Args:
            X, y, sample_weight, offset: As in `fit`, but rows that had no part in it. On the rows
                that chose the groups, differences look larger and surer than they are.

        Returns:
            The frame of `table`, with these rows' `weight`. `se` is the standard error of `effect`,
            and 0 for a base. `lower` and `upper` are the 95% interval of `effect`. A group without
            an interval has NaN there, and `note` says why.

        Raises:
            ValueError: If the rows are recognised as those of the fit.
        """
        checks.require_same_rows(X=X, y=y, sample_weight=sample_weight, offset=offset)
        table = self._encoded(X, "Their rows are left out.")
        rows = table[0].places.size
        targets = self._targets_to_infer(_as_vector(y), rows, offset)
        if self._has_offset and offset is None:
            warnings.warn("This model was fitted with an offset, but infer got none.", stacklevel=2)
        with jax.enable_x64(True):
            weights, offset = _weights_and_offset(table[0].places, sample_weight, offset)
            if self._sketch and self._sketch.is_among(row_hashes(table, targets[0], weights)):
                raise ValueError(
                    "infer was given the rows that chose the groups, on which intervals are far "
                    "too sure. Split the rows: fit on one part, and infer on the other."
                )
            offset = np.zeros(rows) if offset is None else np.where(weights > 0, offset, 0)
            loss = self._fitted_loss()
            tables = []
            for fit, target in zip(self._fits, targets, strict=True):
                tables.append(inferred_table(fit, table, target, weights, offset, loss))
        return self._frame(tables)


class FactorRegressor(Regressor, _FactorModel):
    """A generalised linear model with an effect for each level of each column, merged where alike.

    Args:
        penalties: A dict from columns to the levels that may merge. "chain" means neighbours, and
            is the default for numbers and ordered categoricals. "pairwise" means any, and is the
            default for the rest. "cycle" also joins the last level to the first. "increasing" and
            "decreasing" are monotone chains. A list or table of pairs of levels joins those.
            "linear" gives one unpenalised slope, and the levels of a "free" factor never merge.
            None means the default. A pair of columns with the value "interaction" adds an effect
            for each pair of their levels. A factor or an interaction has at most 2,000 levels.
        lam: The strength of the penalty. None chooses it by cross-validation.
        loss: "squared", "poisson", "gamma" or `tweedie(power)`. All but the first have the log
            link, so exp(effect) multiplies the mean.
        bins: Numbers in order are cut into at most this many bins of similar weight. A dict gives
            columns their own count, or their inner edges. A bin includes its upper edge.
        cv: The folds that choose lam: a number, a splitter, or pairs of indices.
        rule: "min" takes the lam that predicts best. "1se" takes the largest one within a standard
            error of that, and merges more.
        refit: Whether to estimate the merged levels again, without the penalty.
        adaptive: Whether to fit twice, and penalise least the differences that the first fit, with
            rule "min", found largest. That finds true groups far more often, but makes `cv_`
            optimistic. By default it is on if rule "1se" chooses lam.
        max_steps: The most steps of the solver in one fit.
        special: A dict from columns to lists of numbers that are codes, such as -999. Each is a
            level outside the order, as a missing value is.
        min_weight: No group has less total weight than this. Once lam is chosen, a lighter one is
            tied to the neighbour that is most like it, and the model is fitted again.
        unseen: "warn" gives a level that the fit did not see its column's mean effect. "error"
            refuses it.
        verbose: Whether to print the held-out loss at each lam, as cross-validation goes on.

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
        bins: int | dict[Hashable, Data] = 32,
        cv: Data = 5,
        rule: str = "min",
        refit: bool = False,
        adaptive: bool | None = None,
        max_steps: int = MAX_STEPS,
        special: dict[Hashable, Data] | None = None,
        min_weight: float = 0.0,
        unseen: str = "warn",
        verbose: bool = False,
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
            special=special,
            min_weight=min_weight,
            unseen=unseen,
            verbose=verbose,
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
        y = _amounts(name, y, X.shape[0], loss)
        self._fit(X, y, [y], loss, **by_row)
        self._loss = read_loss(loss)
        return self

    def _targets_to_infer(self, y: Data, rows: int, offset: Data) -> list[np.ndarray]:
        return [_amounts("y", y, rows, self._fitted_loss())]

    def _linear_scores(self, X: Data) -> np.ndarray:
        return self._class_scores(X)[:, 0]


class FactorClassifier(Classifier, _FactorModel):
    """`FactorRegressor` for labels, by logistic regression. Many classes go one against the rest.

    Args:
        penalties, lam, bins, cv, rule, refit, adaptive, max_steps: As in `FactorRegressor`.
        special, min_weight, unseen, verbose: Likewise.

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

    def _fitted_loss(self) -> Loss:
        return LOSSES["logistic"]

    def _targets_to_infer(self, y: Data, rows: int, offset: Data) -> list[np.ndarray]:
        self._require_two_classes(offset)
        labels = read_labels("y", y, rows)
        is_class = [labels == label for label in self.classes_]
        if not (is_known := np.any(is_class, axis=0)).all():
            raise ValueError(
                f"y holds {labels.tolist()[is_known.argmin()]!r}, which is no class of the fit."
            )
        return [1.0 * own for own in is_class[self.classes_.size == 2 :]]

    def _linear_scores(self, X: Data) -> np.ndarray:
        return self._class_scores(X)


def _as_table(X: Data) -> Data:
    if is_frame(X) and X.shape[1] > 0:
        return X
    if isinstance(X, list | tuple) or np.ma.isMaskedArray(X):
        # NumPy would turn the numbers beside text into text, and forget a mask.
        X = np.array(X.tolist() if np.ma.isMaskedArray(X) else X, object)
    return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")


def _as_vector(y: Data) -> np.ndarray:
    return column_or_1d(np.ma.filled(y, np.nan) if np.ma.is_masked(y) else y, warn=True)


def _amounts(name: str, y: np.ndarray, rows: int, loss: Loss) -> np.ndarray:
    y = np.asarray(checks.shaped(name, y, (rows,)), np.float64)
    checks.require(name, y, np.isfinite, "a target must be neither NaN nor inf")
    checks.require(name, y, loss.is_legal, loss.rule)
    return y


def _weights_and_offset(
    X: Data, sample_weight: Data, offset: Data
) -> tuple[np.ndarray, np.ndarray | None]:
    weights = np.ones(X.shape[0])
    if sample_weight is not None:
        weights = np.asarray(checked_weights(sample_weight, weights))
    offset = read_offset(offset, weights.size, (), weights.dtype)
    return weights, None if offset is None else np.asarray(offset[:, 0])


def _name_of(y: Data) -> str:
    return str(y.name) if offers(y, "name") and y.name else "y"


def _by_level(fit: TableEffects) -> dict[Hashable, dict[Hashable, float]]:
    return {
        column.term.name: dict(zip(column.term.levels, column.effects.tolist(), strict=True))
        for column in fit.columns
    }
