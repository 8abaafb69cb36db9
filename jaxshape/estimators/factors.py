"""Estimators that take a data frame, and merge the levels that the data do not tell apart."""

from collections.abc import Hashable

import numpy as np

from jaxshape.estimators.base import Classifier, Regressor, unchanged_on_error
from jaxshape.estimators.tariff import TariffModel
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.labels import read_labels
from jaxshape.regression.losses.table import LOSSES
from jaxshape.support import checks
from jaxshape.support.arrays import Data, offers
from jaxshape.support.stopping import MAX_STEPS


class FactorRegressor(Regressor, TariffModel):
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
        """Fit to a data frame or an array. The other arguments are as in `regress`."""
        loss = self._checked_loss()
        name = _name_of(y)
        by_row = {"sample_weight": sample_weight, "offset": offset, "groups": groups}
        with unchanged_on_error(self):
            X, y = self._read(X, y, **by_row)
            y = _amounts(name, y, X.shape[0], loss)
            self._fit(X, y, [y], loss, **by_row)
        self._loss = loss
        return self

    def _targets_to_infer(self, y: Data, rows: int, offset: Data) -> list[np.ndarray]:
        return [_amounts("y", y, rows, self._fitted_loss())]

    def _linear_scores(self, X: Data) -> np.ndarray:
        return self._class_scores(X)[:, 0]


class FactorClassifier(Classifier, TariffModel):
    """`FactorRegressor` for labels, by logistic regression. Many classes go one against the rest.

    Args:
        penalties, lam, bins, cv, rule, refit, adaptive, max_steps: As in `FactorRegressor`.
        special, min_weight, unseen, verbose: Likewise.

    Attributes:
        classes_: The labels, sorted.
        effects_, intercept_, lam_, cv_: As in `FactorRegressor`, for the log odds of the second
            class. With more than two classes, each has an entry for every class. A class without
            weight then has the intercept −inf.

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
        """Fit to a data frame or an array. The other arguments are as in `regress`."""
        name = _name_of(y)
        by_row = {"sample_weight": sample_weight, "offset": offset, "groups": groups}
        with unchanged_on_error(self):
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


def _amounts(name: str, y: np.ndarray, rows: int, loss: Loss) -> np.ndarray:
    y = np.asarray(checks.shaped(name, y, (rows,)), np.float64)
    checks.require(name, y, np.isfinite, "a target must be neither NaN nor inf")
    checks.require(name, y, loss.is_legal, loss.rule)
    return y


def _name_of(y: Data) -> str:
    return str(y.name) if offers(y, "name") and y.name else "y"
