"""The coefficients that a column gets: one for each of its levels, or one slope."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from jaxshape.factors.columns import Column

# The place of a level that the fit did not see. It adds nothing, which is its column's mean effect.
UNSEEN = -1


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """A coefficient for each of `levels`. The missing value is the last one, and is None."""

    name: Hashable
    penalty: str  # one of `encoding.PENALTIES`, or "pairs"
    levels: list
    weights: np.ndarray  # of each level's rows
    pairs: np.ndarray | None = None  # the user's, as places in `levels`
    # For numbers in order: the least and the greatest in each level.
    spans: np.ndarray | None = None

    @property
    def present(self) -> int:
        """The number of levels that are not the missing value."""
        return len(self.levels) - (self.levels[-1] is None)

    @property
    def has_order(self) -> bool:
        return self.penalty not in ("pairwise", "pairs")

    def encode(self, column: Column) -> tuple[np.ndarray, None]:
        """The level of each row. A new number takes the nearest one, if their order matters."""
        known = {level: place for place, level in enumerate(self.levels)}
        if self.spans is None:
            places = [known.get(value, UNSEEN) for value in column.values.tolist()]
        else:
            cuts = self.spans[:-1, 1] / 2 + self.spans[1:, 0] / 2
            places = np.searchsorted(cuts, column.as_numbers()).tolist()
        return np.array([*places, known.get(None, UNSEEN)], np.int32)[column.codes], None

    def describe(self, places: np.ndarray) -> list:
        """These levels, with each run of neighbouring bins as one range."""
        if self.spans is None or not isinstance(self.levels[0], str):
            return [self.levels[place] for place in places]
        bins = places[places < self.present]
        runs = np.split(bins, np.flatnonzero(np.diff(bins) > 1) + 1) if bins.size else []
        spans = [span_label(self.spans[run[0], 0], self.spans[run[-1], 1]) for run in runs]
        return spans + [None] * (places.size - bins.size)


@dataclasses.dataclass(frozen=True, eq=False)
class Slope:
    """A coefficient of the standardised column, and another for its missing values, if any."""

    name: Hashable
    levels: list  # "slope", and perhaps None
    weights: np.ndarray
    mean: float
    scale: float

    def encode(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient of each row, and the number that multiplies it."""
        missing = 1 if len(self.levels) > 1 else UNSEEN
        entries = np.append((column.as_numbers() - self.mean) / self.scale, 1)[column.codes]
        return np.where(column.codes < 0, missing, 0).astype(np.int32), entries

    def describe(self, places: np.ndarray) -> list:
        return [self.levels[place] for place in places]


Term = Factor | Slope


def span_label(low: float, high: float, digits: int = 6) -> str:
    """With more digits if those would hide the width."""
    ends = [f"{end:.0f}" if end % 1 == 0 else f"{end:.{digits}g}" for end in (low, high)]
    if low == high:
        return f"{low:.15g}"
    is_faithful = abs(float(ends[0]) - low) + abs(float(ends[1]) - high) < (high - low) / 100
    return " to ".join(ends) if is_faithful or digits > 16 else span_label(low, high, digits + 2)
