"""The coefficients that a column gets: one for each of its levels, or one slope.

A pair of columns may get one for each pair of their levels. Fields that have a default are absent
from older pickles, which find it in the class.
"""

import dataclasses
import functools
import itertools
from collections.abc import Hashable

import numpy as np

from jaxshape.factors.columns import Column

# The place of a level that the fit did not see. It adds nothing, which is its column's mean effect.
UNSEEN = -1


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """A coefficient for each of `levels`. Special codes come last, and then None for missing."""

    name: Hashable
    penalty: str  # one of `options.PENALTIES`, or "pairs"
    levels: list
    weights: np.ndarray  # of each level's rows
    pairs: np.ndarray | None = None  # the user's, as places in `levels`
    # For numbers in order: the least and the greatest in each bin, and the cuts between the bins.
    spans: np.ndarray | None = None
    cuts: np.ndarray | None = None
    special: tuple[float, ...] = ()  # the numbers that are codes, with rows or without
    # Ordered levels without rows: each with the place of the neighbour whose effect it takes.
    borrowers: tuple[tuple[Hashable, int], ...] = ()

    @property
    def present(self) -> int:
        """The number of levels that are neither special codes nor the missing value."""
        if self.spans is not None:
            return len(self.spans)
        return len(self.levels) - (self.levels[-1] is None)

    @property
    def has_order(self) -> bool:
        return self.penalty not in ("pairwise", "pairs", "free")

    @property
    def edges(self) -> np.ndarray:
        """Of numbers in order: bin i holds those above edges[i], up to and with edges[i + 1]."""
        assert self.spans is not None
        middles = self.spans[:-1, 1] / 2 + self.spans[1:, 0] / 2
        return np.r_[-np.inf, middles if self.cuts is None else self.cuts, np.inf]

    def encode(self, column: Column) -> tuple[np.ndarray, None]:
        """The level of each row. A new number takes the nearest one, if their order matters."""
        first = 0 if self.spans is None else self.present
        known = dict(zip(self.levels[first:], itertools.count(first))) | dict(self.borrowers)
        if self.spans is None:
            places = np.array([known.get(value, UNSEEN) for value in column.values.tolist()], int)
        else:
            numbers = column.as_numbers()
            places = np.full(numbers.size, UNSEEN)
            if self.present:
                places = np.searchsorted(self.edges[1:-1], numbers)
            for code in self.special:
                places[numbers == code] = known.get(code, UNSEEN)
        return np.append(places, known.get(None, UNSEEN)).astype(np.int32)[column.codes], None

    def describe(self, places: np.ndarray) -> list:
        """These levels, with each run of neighbouring bins as one range."""
        if self.spans is None or not isinstance(self.levels[0], str):
            return [self.levels[place] for place in places]
        runs = runs_of(places[places < self.present])
        spans = [span_label(self.spans[run[0], 0], self.spans[run[-1], 1]) for run in runs]
        return spans + [self.levels[place] for place in places[places >= self.present]]


@dataclasses.dataclass(frozen=True, eq=False)
class Slope:
    """A coefficient of the standardised column, and one for each special code and for missing."""

    name: Hashable
    levels: list  # "slope", the codes that have rows, and perhaps None
    weights: np.ndarray
    mean: float
    scale: float
    special: tuple[float, ...] = ()

    def encode(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient of each row, and the number that multiplies it."""
        known = {level: place for place, level in enumerate(self.levels)}
        numbers = column.as_numbers()
        places = np.append(np.zeros(numbers.size, np.int32), known.get(None, UNSEEN))
        for code in self.special:
            places[:-1][numbers == code] = known.get(code, UNSEEN)
        entries = np.where(places == 0, (np.append(numbers, 0) - self.mean) / self.scale, 1)
        return places.astype(np.int32)[column.codes], entries[column.codes]

    def describe(self, places: np.ndarray) -> list:
        return [self.levels[place] for place in places]


@dataclasses.dataclass(frozen=True, eq=False)
class Interaction:
    """A coefficient for each cell of the table of `first`'s levels by `second`'s, row by row."""

    first: Factor
    second: Factor
    weights: np.ndarray

    @property
    def name(self) -> tuple[Hashable, Hashable]:
        return self.first.name, self.second.name

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.first.levels), len(self.second.levels)

    @functools.cached_property
    def levels(self) -> list:
        return list(itertools.product(self.first.levels, self.second.levels))

    def encode(self, first: Column, second: Column) -> tuple[np.ndarray, None]:
        rows = self.first.encode(first)[0]
        columns = self.second.encode(second)[0]
        is_seen = (rows != UNSEEN) & (columns != UNSEEN)
        return np.where(is_seen, rows * self.shape[1] + columns, UNSEEN), None

    def describe(self, places: np.ndarray) -> list:
        return [self.levels[place] for place in places]


Term = Factor | Slope | Interaction


def label_of(term: Term) -> Hashable:
    """Its name in a frame, where an interaction is "a:b"."""
    return ":".join(map(str, term.name)) if isinstance(term, Interaction) else term.name


def runs_of(places: np.ndarray) -> list[np.ndarray]:
    """Rising places, split where they are not consecutive."""
    return np.split(places, np.flatnonzero(np.diff(places) > 1) + 1) if places.size else []


def span_label(low: float, high: float, digits: int = 6) -> str:
    """With more digits if those would hide the width."""
    ends = [f"{end:.0f}" if end % 1 == 0 else f"{end:.{digits}g}" for end in (low, high)]
    if low == high:
        return f"{low:.15g}"
    is_faithful = abs(float(ends[0]) - low) + abs(float(ends[1]) - high) < (high - low) / 100
    return " to ".join(ends) if is_faithful or digits > 16 else span_label(low, high, digits + 2)
