"""The data frames that a fitted model of factors gives: its groups, rates and intervals."""

import warnings
from collections.abc import Hashable

import jax
import numpy as np
from sklearn.utils.validation import check_is_fitted

from jaxshape.estimators.factor_model import FactorModel, weights_and_offset
from jaxshape.estimators.frames import as_frame, as_vector
from jaxshape.factors.columns import is_frame
from jaxshape.factors.effects import Group
from jaxshape.factors.tariff.inference import inferred_table
from jaxshape.factors.tariff.rating import rating_table
from jaxshape.factors.tariff.row_sketch import row_hashes
from jaxshape.factors.terms import UNSEEN, label_of
from jaxshape.regression.losses.base import Loss
from jaxshape.support import checks
from jaxshape.support.arrays import Data, offers


class TariffModel(FactorModel):
    def _fitted_loss(self) -> Loss:
        raise NotImplementedError

    def _targets_to_infer(self, y: Data, rows: int, offset: Data) -> list[np.ndarray]:
        raise NotImplementedError

    def _frame(self, tables: list[dict[str, list]]) -> Data:
        """One table for each fit, below each other. Several get a first column for their class."""
        columns: dict[Hashable, list] = {}
        for name in tables[0]:
            columns[name] = [x for table in tables for x in table[name]]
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
                labels = {column.term.name: label_of(column.term) for column in fit.columns}
                table["column"] = [labels[name] for name in table["column"]]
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
        rows = X.index if offers(X, "iloc") else None
        return as_frame(columns, is_polars=is_polars, index=rows)

    def infer(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> Data:
        """`table()`, with the groups' effects fitted again on other rows, and their intervals.

        The fit has no penalty, and keeps no monotone order. The standard errors allow for the
        dispersion, which Pearson's statistic estimates, under every loss but the logistic.

        Args:
            X, y, sample_weight, offset: As in `fit`, but rows that had no part in it. On the rows
                that chose the groups, differences look larger and surer than they are.

        Returns:
            The frame of `table`, with these rows' `weight`. `se` is the standard error of `effect`,
            and 0 for a base. `lower` and `upper` are the 95% interval of `effect`, so their
            exponentials are that of `relativity`. A group without an interval has NaN there, and
            `note` says why.

        Raises:
            ValueError: If the rows are recognised as those of the fit.
        """
        checks.require_same_rows(X=X, y=y, sample_weight=sample_weight, offset=offset)
        table = self._encoded(X, "Their rows are left out.")
        rows = table[0].places.size
        targets = self._targets_to_infer(as_vector(y), rows, offset)
        if self._has_offset and offset is None:
            warnings.warn("This model was fitted with an offset, but infer got none.", stacklevel=2)
        with jax.enable_x64(True):
            weights, offset = weights_and_offset(table[0].places, sample_weight, offset)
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
