"""The rating table: a row for each level or merged band, with its effect measured from a base."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxshape.factors.columns import few, read_column
from jaxshape.factors.effects import ColumnEffects, TableEffects
from jaxshape.factors.terms import UNSEEN, Factor, Interaction, Slope, label_of, runs_of
from jaxshape.support.arrays import Data

INTERCEPT = "(intercept)"
MISSING = "(missing)"


class Band(NamedTuple):
    """A level, or the numbers above `low`, up to and with `high`."""

    level: str
    low: float = np.nan
    high: float = np.nan


class RatingRow(NamedTuple):
    term: int  # its place among the fit's columns
    level: int  # the place of a level whose effect it has
    counted: np.ndarray  # the places of the levels whose weight it holds
    bands: tuple[Band, ...]  # one for each column of the term


class Layout(NamedTuple):
    """The rows of a rating table, less the intercept's."""

    fit: TableEffects
    rows: list[RatingRow]

    @staticmethod
    def of(fit: TableEffects) -> "Layout":
        return Layout(fit, [row for i, own in enumerate(fit.columns) for row in _rows(i, own)])

    def spread(self, first: object, by_level: list[np.ndarray]) -> list:
        """A column of the table, from the intercept's entry and those of each term's levels."""
        return [first, *(by_level[row.term][row.level] for row in self.rows)]

    def columns(self, weights: list[np.ndarray]) -> dict[str, list]:
        """Those that come before the effects, given the weight of each term's levels."""
        terms = [self.fit.columns[row.term].term for row in self.rows]
        bands = [Band(INTERCEPT), *map(_as_one_band, self.rows)]
        totals = [float(weights[row.term][row.counted].sum()) for row in self.rows]
        return {
            "column": [INTERCEPT, *map(label_of, terms)],
            **{field: [getattr(band, field) for band in bands] for field in Band._fields},
            "group": [int(n) for n in self.spread(0, [c.numbers for c in self.fit.columns])],
            "weight": [float(weights[0].sum()), *totals],
        }

    def sides(self) -> dict[str, list]:
        """If there is an interaction, the columns that give the band on each side of its cells."""
        table: dict[str, list] = {}
        terms = [self.fit.columns[row.term].term for row in self.rows]
        if not any(isinstance(term, Interaction) for term in terms):
            return table
        for side in 0, 1:
            entries: list[tuple] = [(None, None, np.nan, np.nan)] * (1 + len(terms))
            for index, (term, row) in enumerate(zip(terms, self.rows, strict=True), 1):
                if isinstance(term, Interaction):
                    entries[index] = term.name[side], *row.bands[side]
            for place, field in enumerate(("column", *Band._fields)):
                table[f"{field}_{side + 1}"] = [entry[place] for entry in entries]
        return table


def rating_table(fit: TableEffects, base: Data, link: str) -> dict[str, list]:
    layout = Layout.of(fit)
    intercept = fit.intercept
    effects = []
    for column, level in zip(fit.columns, _base_levels(fit, base), strict=True):
        at_base = 0.0 if level is None else float(column.effects[level])
        effects.append(column.effects - at_base)
        intercept += at_base
    table = layout.columns([column.term.weights for column in fit.columns])
    return table | effect_columns(layout.spread(intercept, effects), link) | layout.sides()


def effect_columns(effects: list, link: str) -> dict[str, list]:
    if link == "identity":
        return {"effect": effects}
    with np.errstate(over="ignore"):
        return {"effect": effects, "relativity": np.exp(effects).tolist()}


def _base_levels(fit: TableEffects, base: Data) -> list[int | None]:
    """A level of each column's base group. A slope has none."""
    if base is not None and not isinstance(base, Mapping):
        raise TypeError(f"base must be a dict from columns to levels, not {type(base).__name__}.")
    terms = [column.term for column in fit.columns]
    places = {label_of(term): place for place, term in enumerate(terms)}
    places |= {term.name: place for place, term in enumerate(terms)}
    levels = [None if isinstance(c.term, Slope) else c.heaviest_level() for c in fit.columns]
    for name, level in (base or {}).items():
        if name not in places:
            names = few([term.name for term in terms])
            raise ValueError(f"base names {name!r}, which is no column of the model: {names}.")
        term = terms[places[name]]
        if isinstance(term, Slope):
            raise ValueError(f"base names {name!r}, which is linear, and so measured from 0.")
        if isinstance(term, Factor):
            levels[places[name]] = _place_of(term, level)
        elif isinstance(level, tuple | list) and len(level) == 2:
            row, column = map(_place_of, (term.first, term.second), level)
            levels[places[name]] = row * term.shape[1] + column
        else:
            raise ValueError(f"The base of the interaction {name!r} must be a pair of levels.")
    return levels


def _place_of(factor: Factor, level: Hashable) -> int:
    if level in factor.levels:
        return factor.levels.index(level)
    place = UNSEEN
    if factor.spans is None or not isinstance(level, str):
        entries = np.empty((1, 1), object)
        entries[0, 0] = level
        place = int(factor.encode(read_column(entries, 0, factor.name))[0][0])
    if place == UNSEEN:
        raise ValueError(
            f"The base of column {factor.name!r} is {level!r}, which is not among its levels: "
            f"{few(factor.levels)}."
        )
    return place


def _rows(index: int, column: ColumnEffects) -> Iterator[RatingRow]:
    term = column.term
    if isinstance(term, Slope):
        for place, level in enumerate(term.levels):
            yield RatingRow(index, place, np.array([place]), (Band(_code_text(level)),))
    elif isinstance(term, Factor):
        for place, counted, band in _bands(term, column.numbers):
            yield RatingRow(index, place, counted, (band,))
    else:
        width = term.shape[1]
        cells = column.groups.reshape(term.shape)
        # Bins are joined where their whole rows, or columns, of cells are alike.
        down = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        across = np.unique(cells, axis=1, return_inverse=True)[1].ravel()
        for row, rows, first in _bands(term.first, down):
            for place, places, second in _bands(term.second, across):
                counted = (width * rows[:, None] + places).ravel()
                yield RatingRow(index, width * row + place, counted, (first, second))


def _bands(factor: Factor, groups: np.ndarray) -> list[tuple[int, np.ndarray, Band]]:
    """Each with a level whose effect it has, and the levels whose weight it holds."""
    if factor.spans is None:
        order = np.arange(groups.size) if factor.has_order else np.argsort(groups, kind="stable")
        bands = []
        for place in order.tolist():
            bands.append((place, np.array([place]), Band(_text(factor.levels[place]))))
            borrowers = (level for level, lender in factor.borrowers if lender == place)
            bands += [(place, np.zeros(0, int), Band(_text(level))) for level in borrowers]
        return bands
    bins = groups[: factor.present]
    runs = [run for group in np.unique(bins) for run in runs_of(np.flatnonzero(bins == group))]
    bands = []
    for run in sorted(runs, key=lambda run: run[0]):
        low, high = factor.edges[[run[0], run[-1] + 1]].tolist()
        bands.append((int(run[0]), run, Band(f"({low:.12g}, {high:.12g}]", low, high)))
    for place in range(factor.present, groups.size):
        bands.append((place, np.array([place]), Band(_code_text(factor.levels[place]))))
    return bands


def _as_one_band(row: RatingRow) -> Band:
    return row.bands[0] if len(row.bands) == 1 else Band(":".join(b.level for b in row.bands))


def _text(level: object) -> str:
    return MISSING if level is None else str(level)


def _code_text(level: object) -> str:
    return f"{level:.15g}" if isinstance(level, float) else _text(level)
