"""What the estimators of factors share: their options, the fit, and the scores of new rows."""

from collections.abc import Hashable

import jax
import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxshape.estimators.base import ScoredModel, warn_of
from jaxshape.estimators.frames import as_table, as_vector, is_in_model_selection
from jaxshape.factors.columns import codes_of, is_frame, names_of
from jaxshape.factors.effects import ColumnEffects, TableEffects
from jaxshape.factors.encoding import Encoded, encode_new_rows, encode_table
from jaxshape.factors.fit_factors import fit_table
from jaxshape.factors.fusion import may_choose_groups, merged_groups
from jaxshape.factors.options import read_options
from jaxshape.factors.refit import refit_table
from jaxshape.factors.tariff.row_sketch import RowSketch, row_hashes
from jaxshape.proximal.problem import checked_weights
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.model import Regression
from jaxshape.regression.reading.folds import is_random, with_totals
from jaxshape.regression.reading.problem import ModelOptions
from jaxshape.regression.reading.targets import read_offset
from jaxshape.support import checks
from jaxshape.support.arrays import Data, offers
from jaxshape.support.stopping import MAX_STEPS


class FactorModel(ScoredModel):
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

    def _is_adaptive(self) -> bool:
        if self.adaptive is None:
            return self.rule == "1se" and self.lam is None
        return bool(self.adaptive)

    def _uses_folds(self) -> bool:
        return self.lam is None or self._is_adaptive()

    def _read(self, X: Data, y: Data, **by_row: Data) -> tuple[Data, np.ndarray]:
        """X as a frame or an array, and y as a vector."""
        checks.require_same_rows(X=X, y=None if is_in_model_selection() else y, **by_row)
        X = as_table(X)
        if X.shape[0] < 1 + (self.lam is None):
            raise ValueError(f"X has {X.shape[0]} sample(s), which is too few rows for this fit.")
        names = names_of(X)
        validate_data(self, X, y, skip_check_array=True)
        self._names = names if is_frame(X) else None
        self._is_polars = offers(X, "get_columns")
        return X, as_vector(y)

    def _fit(
        self, X: Data, y: np.ndarray, targets: list[np.ndarray], loss: str | Loss, **by_row: Data
    ) -> None:
        checks.require_choice("unseen", self.unseen, ("warn", "error"))
        column_options = read_options(names_of(X), self.penalties, self.bins, self.special)
        models: list[Regression | None] = []
        self._fits = []
        with jax.enable_x64(True):
            min_weight = float(checks.nonnegative("min_weight", self.min_weight))
            weights, offset = weights_and_offset(X, by_row["sample_weight"], by_row["offset"])
            self._has_offset = offset is not None
            options = ModelOptions(0.0, loss, True, weights, None, None, self.max_steps, offset)
            table = encode_table(X, column_options, weights)
            adaptive = self._is_adaptive()
            search = self._search(X, y, by_row["groups"])
            search = search._replace(progress=bool(self.verbose))
            is_drawn = self._uses_folds() and is_random(search.folds)
            if is_drawn and search.groups is None and np.ptp(weights) > 0:
                folds = with_totals(search.folds, codes_of(X), y, weights, offset)
                search = search._replace(folds=folds)
            for target in targets:
                if len(targets) > 1 and not weights[target].any():
                    self._fits.append(_never_predicted(table))
                    models.append(None)
                    continue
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
        X = as_table(X)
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


def weights_and_offset(
    X: Data, sample_weight: Data, offset: Data
) -> tuple[np.ndarray, np.ndarray | None]:
    weights = np.ones(X.shape[0])
    if sample_weight is not None:
        weights = np.asarray(checked_weights(sample_weight, weights))
    offset = read_offset(offset, weights.size, (), weights.dtype)
    return weights, None if offset is None else np.asarray(offset[:, 0])


def _never_predicted(table: list[Encoded]) -> TableEffects:
    """The fit for a class without weight."""
    columns = []
    for term, _, _ in table:
        zeros = np.zeros(len(term.levels))
        columns.append(ColumnEffects(term, zeros, merged_groups(term, zeros)))
    return TableEffects(columns, -np.inf)


def _by_level(fit: TableEffects) -> dict[Hashable, dict[Hashable, float]]:
    return {
        column.term.name: dict(zip(column.term.levels, column.effects.tolist(), strict=True))
        for column in fit.columns
    }
