"""Recognising the rows of a fit when they come again, without keeping them."""

from typing import NamedTuple

import numpy as np

from jaxshape.factors.encoding import Encoded

SAMPLE = 256
# If this share of the rows occur once, most rows of another table are new, however large it is.
MOSTLY_SINGLE = 0.9
# Rows are taken for the same if this share of a sample of the single ones comes again.
REPEATED = 0.95
# Fewer rows could all come again by chance.
LEAST_ROWS = 30
# An odd number near 2⁶⁴ over the golden ratio, which spreads each bit over the higher ones.
MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class RowSketch(NamedTuple):
    total: int  # the sum of the rows' hashes
    sample: np.ndarray  # the least hashes of the rows that occur once, if most do

    @staticmethod
    def of(hashes: np.ndarray) -> "RowSketch":
        distinct, counts = np.unique(hashes, return_counts=True)
        single = distinct[counts == 1]
        is_telling = single.size >= max(MOSTLY_SINGLE * hashes.size, LEAST_ROWS)
        return RowSketch(int(hashes.sum()), single[: SAMPLE if is_telling else 0])

    def is_among(self, hashes: np.ndarray) -> bool:
        """Whether these rows are the fit's, in any order, or include them."""
        is_included = self.sample.size > 0 and np.isin(self.sample, hashes).mean() >= REPEATED
        return bool(is_included) or int(hashes.sum()) == self.total


def row_hashes(table: list[Encoded], y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the rows that have weight, from their levels, their target and that weight."""
    hashes = np.zeros(y.size, np.uint64)
    for column in [*(encoded.places for encoded in table), y, weights]:
        hashes = (hashes ^ column.astype(np.float64).view(np.uint64)) * MULTIPLIER
        hashes ^= hashes >> np.uint64(32)
    return hashes[weights > 0]
