"""The effect of each level with its interval, from a fit or from the frame that `infer` gave."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxshape.factors.effects import ColumnEffects, TableEffects
from jaxshape.factors.terms import Slope, label_of
from jaxshape.support.arrays import Data, column_names, real


class LevelEstimates(NamedTuple):
    """An entry for each level of one term. What is not known is NaN."""

    column: ColumnEffects
    effects: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def fitted_estimates(fit: TableEffects, *, from_base: bool) -> list[LevelEstimates]:
    estimates = []
    for column in fit.columns:
        effects = column.effects
        if from_base and not isinstance(column.term, Slope):
            effects = effects - effects[column.heaviest_level()]
        unknown = np.full(effects.size, np.nan)
        estimates.append(LevelEstimates(column, effects, unknown, unknown))
    return estimates


def read_intervals(
    frame: Data, fits: list[TableEffects], classes: list[str]
) -> list[list[LevelEstimates]]:
    """For each fit and term. Names are compared as text, since the frame may come from a file."""
    needed = ["column", "group", "effect", "lower", "upper"] + ["class"] * bool(classes)
    if lacking := [name for name in needed if name not in (column_names(frame) or ())]:
        raise ValueError(
            f"intervals must be the frame from infer, but lacks the columns {lacking}."
        )
    numbers = np.stack([real("intervals", frame[name]) for name in ("effect", "lower", "upper")])
    owners = frame["class"] if classes else [""] * len(frame)
    rows: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
    for row, (owner, name, group) in enumerate(
        zip(owners, frame["column"], frame["group"], strict=True)
    ):
        rows[str(owner), str(name)][int(group)] = row

    def of_column(owner: str, column: ColumnEffects) -> LevelEstimates:
        name = label_of(column.term)
        row_of_group = rows[owner, str(name)]
        groups = column.numbers.tolist()
        if row_of_group.keys() != set(groups):
            raise ValueError(
                f"intervals has other groups in column {name!r} than the model has. Pass the whole "
                "frame from this model's infer."
            )
        return LevelEstimates(column, *numbers[:, [row_of_group[group] for group in groups]])

    pairs = zip(classes or [""], fits, strict=True)
    return [[of_column(owner, column) for column in fit.columns] for owner, fit in pairs]
