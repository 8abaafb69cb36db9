"""The rating table with intervals, from rows that had no part in choosing its groups."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxshape.factors.effects import ColumnEffects, TableEffects
from jaxshape.factors.encoding import Encoded, design
from jaxshape.factors.tariff.glm import Estimates, fit_glm
from jaxshape.factors.tariff.rating import Layout, effect_columns
from jaxshape.factors.terms import UNSEEN, Slope
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.solving.problem import Unsolved

# The normal quantile that leaves 2.5% on each side.
Z_95 = 1.959963984540054
NO_ROWS = "no rows"
NOT_FINITE = "no finite effect"
ALIASED = "implied by other groups"


class _Levels(NamedTuple):
    """What the new rows say of each level of one term."""

    effects: np.ndarray
    errors: np.ndarray
    notes: np.ndarray


def inferred_table(
    fit: TableEffects,
    table: list[Encoded],
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    loss: Loss,
) -> dict[str, list]:
    weights = weights * np.all([encoded.places != UNSEEN for encoded in table], axis=0)
    has_weight = weights > 0
    defect = loss.defect(y[has_weight]) if has_weight.any() else "no row with weight"
    if defect:
        raise ValueError(f"The rows given to infer hold {defect}, so no fit exists.")
    level_weights = [
        np.bincount(own.places[has_weight], weights[has_weight], len(own.term.levels))
        for own in table
    ]
    columns = []
    width = 0
    for column, encoded in zip(fit.columns, table, strict=True):
        base = _base_group(column, encoded.places[has_weight], y[has_weight], loss)
        ranks = column.groups - (column.groups > base) * (base >= 0)
        columns.append(np.where(column.groups == base, -1, width + ranks))
        width += column.groups.max() + 1 - (base >= 0)
    # The bases go to one more column, which is then dropped.
    with_bases = design(table, [own % (width + 1) for own in columns], width + 1)
    X = sparse.csr_array(with_bases, dtype=float)[:, :width]
    try:
        found = fit_glm(X, y, weights, offset, loss, _to_own_units(table, columns, width))
    except Unsolved:
        raise ValueError(
            "infer found no minimum. Raise lam or min_weight, to merge more."
        ) from None
    levels = [
        _levels(*parts, found) for parts in zip(fit.columns, columns, level_weights, strict=True)
    ]

    layout = Layout.of(fit)
    effects = np.array(layout.spread(found.coefficients[-1], [own.effects for own in levels]))
    errors = np.array(layout.spread(found.errors[-1], [own.errors for own in levels]))
    notes = layout.spread(NOT_FINITE * bool(found.is_infinite[-1]), [own.notes for own in levels])
    if any(notes):
        warnings.warn(
            f"{sum(map(bool, notes))} rows of the table have no interval. Its column `note` says "
            "why. A larger lam or min_weight leaves fewer small groups.",
            stacklevel=3,
        )
    intervals = {
        "se": errors.tolist(),
        "lower": (effects - Z_95 * errors).tolist(),
        "upper": (effects + Z_95 * errors).tolist(),
        "note": [str(note) for note in notes],
    }
    return (
        layout.columns(level_weights)
        | effect_columns(effects.tolist(), loss.link)
        | intervals
        | layout.sides()
    )


def _base_group(column: ColumnEffects, places: np.ndarray, y: np.ndarray, loss: Loss) -> int:
    """The heaviest in the fit that the new rows can measure. A slope has none, which is −1."""
    if isinstance(column.term, Slope):
        return -1
    by_weight = np.argsort(-np.bincount(column.groups, column.term.weights), kind="stable")
    of_rows = column.groups[places]
    for group in by_weight.tolist():
        if (own := y[of_rows == group]).size and not loss.defect(own):
            return group
    return int(by_weight[0])


def _to_own_units(table: list[Encoded], columns: list[np.ndarray], width: int) -> sparse.csr_array:
    """The map from the design's coefficients to the table's, whose slopes start from zero."""
    to_table = sparse.eye_array(width + 1, format="lil")
    for (term, _, _), own in zip(table, columns, strict=True):
        if isinstance(term, Slope):
            to_table[own[0], own[0]] = 1 / term.scale
            to_table[-1, own[0]] = -term.mean / term.scale
            for place in own[1:]:
                to_table[place, own[0]] = term.mean / term.scale
    return to_table.tocsr()


def _levels(
    column: ColumnEffects, places: np.ndarray, weights: np.ndarray, found: Estimates
) -> _Levels:
    """`places` are the levels' columns in the design, or −1 for the base."""
    is_base = places < 0
    is_empty = (np.bincount(column.groups, weights) == 0)[column.groups]
    cases = [is_empty, ~is_base & found.is_infinite[places], ~is_base & found.is_aliased[places]]
    effects = np.where(is_base, 0, found.coefficients[places])
    errors = np.where(is_base, 0, found.errors[places])
    effects[is_empty] = np.nan
    errors[is_empty] = np.nan
    return _Levels(effects, errors, np.select(cases, [NO_ROWS, NOT_FINITE, ALIASED], ""))
