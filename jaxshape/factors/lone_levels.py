"""Levels that cross-validation cannot judge, since no fold both trains on them and tests them."""

import numpy as np

from jaxshape.factors.encoding import Encoded
from jaxshape.factors.terms import Factor
from jaxshape.regression.reading.totals import FoldsOfTotals, are_counts
from jaxshape.support.arrays import Data


def concerns_of_folds(
    table: list[Encoded], folds: Data, weights: np.ndarray, offset: np.ndarray | None
) -> list[str]:
    """A warning for each column with most of its weight in such levels."""
    cells = folds.cells if isinstance(folds, FoldsOfTotals) else None
    if cells is not None and are_counts(weights):
        return []
    # One row stands for all those that random folds keep together.
    has_weight = weights > 0
    units = np.flatnonzero(has_weight)
    if cells is not None:
        units = units[np.unique(cells[units], return_index=True)[1]]
    # Neighbours can vouch for a single reading, but not for the finer detail of a total.
    may_be_totals = offset is not None or np.ptp(weights[has_weight]) > 0
    concerns = []
    for term, places, _ in table:
        if not isinstance(term, Factor) or term.penalty == "free":
            continue
        if term.penalty != "pairwise" and not may_be_totals:
            continue
        is_lone = np.bincount(places[units], minlength=len(term.levels)) == 1
        if term.weights[is_lone].sum() > term.weights.sum() / 2:
            concerns.append(_warning(term, has_cells=cells is not None))
    return concerns


def _warning(factor: Factor, has_cells: bool) -> str:
    if has_cells:
        unit = "one cell of totals"
        mend = "Pass whole counts as sample_weight, which folds can divide, or pass lam."
    else:
        unit = "one row"
        mend = "Pass lam, or the single cases if rows are totals. Drop the column if it is an id."
    return (
        f"In column {factor.name!r}, most of the weight lies in levels that have {unit}. No fold "
        f"can both fit and test such a level, so cross-validation may merge too much. {mend}"
    )
