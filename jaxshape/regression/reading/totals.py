"""Tables of totals, in which a row's weight counts the cases of one cell with one outcome.

Folds of whole rows would hold out a cell's successes and train on its failures. Every effect would
then seem to do harm.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxshape.regression.reading.design import read_design
from jaxshape.regression.solving.matrices import SparseMatrix
from jaxshape.support.arrays import Data, Numbers

# Outcomes that are tallied, such as classes or numbers of claims, take at most this many values.
MOST_OUTCOMES = 32
# A dense table is hashed this many entries at a time, so that it is not copied whole.
HASHED_AT_ONCE = 2**16


class FoldsOfTotals(NamedTuple):
    """A number of folds, from a caller that saw the cells before bins or classes were pooled."""

    folds: Data
    cells: np.ndarray


def cells_of_totals(
    X: Data, features: tuple[int, ...], y: Numbers, weights: Numbers, offset: Numbers | None
) -> np.ndarray | None:
    """If the rows are totals, a label for each, which rows with the same X and offset share."""
    rows = len(weights)
    has_weight = np.asarray(weights) > 0
    weights = np.asarray(weights)[has_weight]
    y = np.asarray(y, float).reshape(rows, -1)[has_weight]
    if np.ptp(weights) == 0 or (y % 1).any():
        return None
    outcomes = _labels(_row_hashes(y))
    count = outcomes.max() + 1
    if count > MOST_OUTCOMES:
        return None
    # Weights that follow from y alone balance the classes, and count nothing.
    if all(np.ptp(weights[outcomes == outcome]) == 0 for outcome in range(count)):
        return None

    hashes = _row_hashes(read_design(X, features))
    if offset is not None:
        hashes = _mixed(hashes) + _row_hashes(offset.reshape(rows, -1))
    cells = _labels(hashes[has_weight])
    has_repeats = np.unique(cells * count + outcomes).size < cells.size
    has_company = np.bincount(cells)[cells] > 1
    if has_repeats or weights[has_company].sum() <= weights.sum() / 2:
        return None
    # Rows without weight join the first cell, where they change nothing.
    labels = np.full(rows, cells[0])
    labels[has_weight] = cells
    return labels


def are_counts(weights: Numbers) -> bool:
    """Whether the weights are whole numbers, and small enough for that to mean something."""
    return bool((weights % 1 == 0).all() and weights.max() < 2.0**53)


def _labels(hashes: np.ndarray) -> np.ndarray:
    return np.unique(hashes, return_inverse=True)[1]


def _row_hashes(X: Numbers | SparseMatrix) -> np.ndarray:
    """64 bits for each row. Unlike a sum of floats, they lose no entry beside a large one."""
    if isinstance(X, SparseMatrix):
        table = sparse.coo_array((X.entries.astype(float), (X.rows, X.columns)), X.shape).tocsr()
        hashes = np.zeros(X.shape[0], np.uint64)
        rows = np.repeat(np.arange(X.shape[0]), np.diff(table.indptr))
        np.add.at(hashes, rows, _entry_hashes(table.data, table.indices))
        return hashes
    columns = np.arange(X.shape[1])
    parts = np.array_split(np.asarray(X), 1 + X.size // HASHED_AT_ONCE)
    return np.concatenate([_entry_hashes(part, columns).sum(axis=1) for part in parts])


def _entry_hashes(entries: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A zero gets 0, whether it is stored or not."""
    bits = entries.astype(np.float64).view(np.uint64)
    hashes = _mixed(bits ^ _mixed(columns.astype(np.uint64) + np.uint64(1)))
    return np.where(entries == 0, np.uint64(0), hashes)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The last step of SplitMix64 (Steele, Lea and Flood, 2014), in which each bit moves all."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)
