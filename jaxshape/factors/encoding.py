"""From the columns of a table and the user's `penalties` to terms and a sparse design."""

import warnings
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxshape.factors.bins import quantile_bins
from jaxshape.factors.columns import Column, names_of, read_column
from jaxshape.factors.terms import UNSEEN, Factor, Slope, Term, span_label
from jaxshape.support import checks
from jaxshape.support.arrays import Data, offers

ORDERED = "chain", "cycle", "increasing", "decreasing"
PENALTIES = *ORDERED, "pairwise", "linear"
# Each fold holds a dense matrix of levels by levels.
MAX_LEVELS = 2000


class Encoded(NamedTuple):
    """A row has one entry in each term: at `places` within it, of size `entries`, or else 1."""

    term: Term
    places: np.ndarray
    entries: np.ndarray | None


def encode_table(table: Data, penalties: Data, bins: int, weights: np.ndarray) -> list[Encoded]:
    """Rows without weight bring no level."""
    names = names_of(table)
    bins = checks.count("bins", bins, least=2)
    checks.require_size("bins", bins, MAX_LEVELS, "Take fewer.")
    penalties = {} if penalties is None else penalties
    if not isinstance(penalties, Mapping):
        raise TypeError(
            "penalties must be a dict from columns to penalties, such as {'month': 'cycle'}, "
            f"not {type(penalties).__name__}."
        )
    for name in penalties:
        if name not in names:
            raise ValueError(f"penalties names {name!r}, which is no column of X: {_few(names)}.")
    encoded = []
    for place, name in enumerate(names):
        column = read_column(table, place, name)
        term = _term(column, penalties.get(name), bins, weights)
        encoded.append(Encoded(term, *term.encode(column)))
    return encoded


def encode_new_rows(table: Data, terms: list[Term], places: list[int]) -> list[Encoded]:
    """With a warning for the levels that the fit did not see. `places` are those of the columns."""
    encoded = []
    for term, place in zip(terms, places, strict=True):
        column = read_column(table, place, term.name)
        encoded.append(Encoded(term, *term.encode(column)))
        if (codes := np.unique(column.codes[encoded[-1].places == UNSEEN])).size:
            levels = np.append(column.values.astype(object), [None])[codes].tolist()
            warnings.warn(
                f"Column {term.name!r} has levels that the fit did not see: {_few(levels)}. They "
                "get the column's mean effect.",
                stacklevel=4,
            )
    return encoded


def design(table: list[Encoded], columns: list[np.ndarray], width: int) -> sparse.coo_array:
    """`columns` holds, for each term, the column of the design that each coefficient goes to."""
    shape = table[0].places.size, len(table)
    are_ones = all(encoded.entries is None for encoded in table)
    places = np.empty(shape, np.int32)
    entries = np.empty(shape, np.int8 if are_ones else float)
    for index, (encoded, own) in enumerate(zip(table, columns, strict=True)):
        size = 1 if encoded.entries is None else encoded.entries
        places[:, index] = own[encoded.places]
        entries[:, index] = size * (encoded.places != UNSEEN)
    rows = np.repeat(np.arange(shape[0], dtype=np.int32), shape[1])
    return sparse.coo_array((entries.ravel(), (rows, places.ravel())), (shape[0], width))


def _term(column: Column, penalty: Data, bins: int, row_weights: np.ndarray) -> Term:
    name = column.name
    weights, missing = column.weights(row_weights)
    if penalty is None:
        penalty = "chain" if column.kind in ("numbers", "ordered") else "pairwise"
    is_named = isinstance(penalty, str)
    if is_named and penalty not in PENALTIES:
        raise ValueError(
            f"The penalty of column {name!r} is {penalty!r}, but it must be one of "
            f"{', '.join(PENALTIES)}, or a list of pairs of levels."
        )
    is_kept = weights > 0
    pairs = None
    spans = None
    if not is_named:
        pairs = _read_pairs(column, penalty)
        penalty = "pairs"
        # A category without rows can take its effect from its neighbours.
        is_kept[pairs] = True
        pairs = (np.cumsum(is_kept) - 1)[pairs]
    column = column._replace(values=column.values[is_kept])
    weights = weights[is_kept]
    if penalty == "linear":
        return _slope(column, weights, missing)
    levels = column.values.tolist()
    if penalty in ORDERED and column.kind == "numbers" and levels:
        spans, weights = quantile_bins(column.as_numbers(), weights, bins)
        levels = levels if len(spans) == len(levels) else [span_label(*span) for span in spans]
    elif penalty in ORDERED and column.kind == "text" and len(levels) > 2:
        warnings.warn(
            f"Column {name!r} holds text, so its levels are taken in alphabetical order: "
            f"{_few(levels)}. Make it an ordered categorical to set their order.",
            stacklevel=5,
        )
    remedy = "Drop it if it is an id, or join its rare levels into one."
    checks.require_size(f"The number of levels of column {name!r}", len(levels), MAX_LEVELS, remedy)
    if missing > 0:
        levels = [*levels, None]
        weights = np.append(weights, missing)
    return Factor(name, penalty, levels, weights, pairs, spans)


def _slope(column: Column, weights: np.ndarray, missing: float) -> Slope:
    values = column.as_numbers()
    mean = 0.0
    scale = 1.0
    if values.size:
        mean = values[0] + np.average(values - values[0], weights=weights)
        scale = np.average((values - mean) ** 2, weights=weights) ** 0.5 or 1.0
    if missing > 0:
        return Slope(column.name, ["slope", None], np.array([weights.sum(), missing]), mean, scale)
    return Slope(column.name, ["slope"], np.array([weights.sum()]), mean, scale)


def _read_pairs(column: Column, given: Data) -> np.ndarray:
    """Each distinct pair once, as places among the column's values."""
    name = column.name
    given = given.to_numpy() if offers(given, "to_numpy") else given
    try:
        ends = [end for pair in given for end in _two(pair)]
    except (TypeError, ValueError):
        raise ValueError(
            f"The penalty of column {name!r} must be a name, or a list or table of pairs of levels."
        ) from None
    places: dict[Hashable, int] = {value: i for i, value in enumerate(column.values.tolist())}
    for end in ends:
        if end not in places:
            shown = end.item() if isinstance(end, np.generic) else end
            raise ValueError(
                f"A pair of column {name!r} has the level {shown!r}, which is not among "
                f"{_few(list(places))}. If it only lacks rows here, make the column a categorical "
                "that lists it."
            )
    pairs = np.sort(np.array([places[end] for end in ends], int).reshape(-1, 2), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def _two(pair: Data) -> tuple:
    first, second = [pair] if isinstance(pair, str) else pair
    return first, second


def _few(items: list, most: int = 8) -> str:
    return ", ".join(map(repr, items[:most])) + (", …" if len(items) > most else "")
