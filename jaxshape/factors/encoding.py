"""From the columns of a table to terms and a sparse design."""

import warnings
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxshape.factors.columns import Column, few, read_column
from jaxshape.factors.levels import interaction_of, term_of
from jaxshape.factors.options import TableOptions
from jaxshape.factors.spelling import concerns_of_spelling
from jaxshape.factors.terms import UNSEEN, Interaction, Term
from jaxshape.support.arrays import Data


class Encoded(NamedTuple):
    """A row has one entry in each term: at `places` within it, of size `entries`, or else 1."""

    term: Term
    places: np.ndarray
    entries: np.ndarray | None


def encode_table(table: Data, options: TableOptions, weights: np.ndarray) -> list[Encoded]:
    """A term for each column, and then one for each interaction."""
    encoded = []
    interacting = {}
    for place, (name, own) in enumerate(options.columns.items()):
        column = read_column(table, place, name)
        for concern in concerns_of_spelling(column, own):
            warnings.warn(concern, stacklevel=4)
        term = term_of(column, own, weights)
        encoded.append(Encoded(term, *term.encode(column)))
        if any(name in pair for pair in options.interactions):
            interacting[name] = column, own, term
    for pair in options.interactions:
        columns, owns, terms = map(list, zip(*(interacting[name] for name in pair), strict=True))
        interaction = interaction_of(columns, owns, terms, weights)
        encoded.append(Encoded(interaction, *interaction.encode(*columns)))
    return encoded


def encode_new_rows(
    table: Data, terms: list[Term], places: list[int], outcome: str | None
) -> list[Encoded]:
    """`places` are those of the fit's columns.

    A level that the fit did not see gets a warning that ends with `outcome`, or else an error.
    """
    encoded = []
    columns: dict[Hashable, Column] = {}
    for term in terms:
        if isinstance(term, Interaction):
            encoded.append(Encoded(term, *term.encode(*(columns[name] for name in term.name))))
            continue
        column = read_column(table, places[len(columns)], term.name)
        columns[term.name] = column
        encoded.append(Encoded(term, *term.encode(column)))
        codes = np.unique(column.codes[encoded[-1].places == UNSEEN])
        if codes.size:
            levels = np.append(column.values.astype(object), [None])[codes].tolist()
            message = f"Column {term.name!r} has levels that the fit did not see: {few(levels)}."
            if outcome is None:
                raise ValueError(f'{message} Recode them, or pass unseen="warn".')
            warnings.warn(f"{message} {outcome}", stacklevel=5)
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
