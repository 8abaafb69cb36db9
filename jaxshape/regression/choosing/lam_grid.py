"""The values of lam that are tried: where they start, and which of them are reported."""

import numpy as np

from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers, on_host, where

# The grid has this many values in each power of ten.
PER_DECADE = 8
# At least this many values are scored, from the slot TOP down, and this many are reported.
GRID_SIZE = 33
# The slot of the least lam whose fit on all rows is flat. Those above it are for the folds.
TOP = 4 * PER_DECADE
# The grid can grow to fill this many slots.
SLOTS = 28 * PER_DECADE + 1
# The lam of each slot, as a multiple of that at TOP.
RATIOS = 10 ** ((TOP - np.arange(SLOTS)) / PER_DECADE)
# A trend in the scores is measured over this many values.
WINDOW = PER_DECADE // 2


def checked_lams(lams: Data, dtype: np.dtype) -> Numbers:
    """The user's own grid, falling."""
    lams = checks.real("lams", lams)
    if lams.size == 0 or lams.shape not in ((lams.size,), (lams.size, 1)):
        raise ValueError(f"lams must list at least one value of lam, but has shape {lams.shape}.")
    lams = on_host(checks.nonnegative("lams", lams, (lams.size,), dtype=dtype, infinite=True))
    return -arrays.namespace(lams).sort(-lams)


def default_lams(top: Numbers) -> Numbers:
    """The grid of a path, from `least_flat_lam`."""
    return where(top > 0, top, 1) * RATIOS[TOP : TOP + GRID_SIZE].astype(top.dtype)


def lay_out(tops: Numbers) -> tuple[Numbers, Numbers]:
    """The lam of every slot, and the first slot to try, from `least_flat_lam` of each fit.

    The last of `tops` is that of all rows, and goes to the slot TOP. A fold's can be higher.
    """
    xp = arrays.namespace(tops)
    highest = xp.where(tops.max() > 0, tops.max(), 1)
    lams = xp.where(tops[-1] > 0, tops[-1], highest) * RATIOS.astype(tops.dtype)
    return lams, xp.maximum(xp.sum(lams >= highest, dtype=np.int32) - 2, 0)


def reported_slots(first: Numbers, chosen: Numbers, best: Numbers, end: Numbers) -> Numbers:
    """GRID_SIZE slots that span those tried, so that no shape varies.

    They include the chosen one and the best, which is the same or a later one.
    """
    xp = arrays.namespace(first, chosen, best, end)
    first = xp.where(chosen > TOP, TOP, first)
    places = xp.arange(GRID_SIZE, dtype=np.int32)
    slots = first + places * (end - 1 - first) // (GRID_SIZE - 1)
    for wanted in best, chosen:
        is_kept = (places == 0) | (places == GRID_SIZE - 1) | (slots == best)
        nearest = xp.argmin(xp.where(is_kept, SLOTS, xp.abs(slots - wanted))).astype(np.int32)
        slots = xp.where((places == nearest) & ~(slots == wanted).any(), wanted, slots)
    return xp.sort(slots)
