"""The fitted effects of a table's columns, and their table of merged groups."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxshape.factors.encoding import Encoded
from jaxshape.factors.terms import Factor, Slope, Term


class Group(NamedTuple):
    """A row of the summary."""

    column: object
    levels: list
    effect: float
    weight: float


class ColumnEffects(NamedTuple):
    term: Term
    coefficients: np.ndarray  # Over the rows of the fit, a factor's have a mean of zero.
    groups: np.ndarray

    @property
    def effects(self) -> np.ndarray:
        """The coefficients in the column's own units, with a slope that starts from zero."""
        if not isinstance(self.term, Slope):
            return self.coefficients
        slope = self.coefficients[0] / self.term.scale
        return np.append(slope, self.coefficients[1:] + slope * self.term.mean)

    @property
    def numbers(self) -> np.ndarray:
        """Each level's group, counted in the levels' order, or by effect if they have none."""
        firsts = np.sort(np.unique(self.groups, return_index=True)[1])
        if isinstance(self.term, Factor) and self.term.spans is None and not self.term.has_order:
            firsts = firsts[np.argsort(self.effects[firsts], kind="stable")]
        return np.argsort(self.groups[firsts])[self.groups]

    def heaviest_level(self) -> int:
        """The first level of the group with the most weight."""
        return int(np.argmax(self.groups == np.bincount(self.groups, self.term.weights).argmax()))

    def merged(self) -> Iterator[Group]:
        term = self.term
        effects = self.effects
        numbers = self.numbers
        for number in range(numbers.max() + 1):
            places = np.flatnonzero(numbers == number)
            weight = float(term.weights[places].sum())
            yield Group(term.name, term.describe(places), float(effects[places[0]]), weight)


class TableEffects(NamedTuple):
    columns: list[ColumnEffects]
    mean_score: float  # that of a row with the mean effect in every column

    @property
    def intercept(self) -> float:
        """The score to which each column's `effects` add."""
        slopes = [(c.term, c.effects[0]) for c in self.columns if isinstance(c.term, Slope)]
        return float(self.mean_score - sum(term.mean * slope for term, slope in slopes))

    def scores(self, table: list[Encoded]) -> np.ndarray:
        scores = np.full(table[0].places.size, self.mean_score)
        for column, (_, places, entries) in zip(self.columns, table, strict=True):
            own = np.append(column.coefficients, 0)[places]
            scores += own if entries is None else own * entries
        return scores


def centred_effects(
    terms: list[Term], coefficients: list[np.ndarray], groups: list[np.ndarray], intercept: float
) -> TableEffects:
    """The data decide only the differences within a factor, so its mean goes to the intercept."""
    columns = []
    for term, w, labels in zip(terms, coefficients, groups, strict=True):
        mean = 0.0
        if not isinstance(term, Slope):
            mean = w[0] + np.average(w - w[0], weights=term.weights)
        columns.append(ColumnEffects(term, w - mean, labels))
        intercept += mean
    return TableEffects(columns, intercept)
