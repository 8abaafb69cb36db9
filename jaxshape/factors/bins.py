"""Cutting a column of numbers into bins.

Bins hold about equal weights, and equal values stay together. If common values leave half of the
bins unused that way, the other values share them. A value that stands out near an end is seldom
like its neighbours: it is a code, or a zero for "none". So it gets a bin of its own, and no bin
spans a wide gap.
"""

import numpy as np

# A spike has this many times the median weight of the values around it, so many on each side.
SPIKE_RATIO = 10
SPIKE_NEIGHBOURS = 5
# No less than this share of the weight is set apart for a spike or a gap.
LEAST_SHARE = 0.002
# Nor is less than so many times the rarest value's, which in a small table is one stray row.
LEAST_VALUES = 3
# A cut has at most this many digits, if they are enough. Every CSV reader then gets it back.
CUT_DIGITS = 12


def first_values(values: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    """The place of each bin's first value. The values are distinct, and in order."""
    if values.size <= bins:
        return np.arange(values.size)
    starts = _quantiles(weights, bins)
    if 2 * starts.size <= bins:
        starts = _around_common_values(weights, bins)
    spikes = np.flatnonzero(_is_spike(weights))
    wanted = [*_after_wide_gaps(values, weights, bins), *spikes, *(spikes + 1)]
    # Half of the bins are kept, so that the other values can be told apart too.
    forced = [start for start in dict.fromkeys(wanted) if 0 < start < values.size][: bins // 2]
    for start in np.setdiff1d(forced, starts):
        if starts.size == bins:
            movable = np.setdiff1d(starts[1:], forced)
            starts = np.setdiff1d(starts, movable[np.abs(movable - start).argmin()])
        starts = np.union1d(starts, start)
    return starts


def cuts_between(spans: np.ndarray) -> np.ndarray:
    """Halfway between each bin's greatest value and the next one's least."""
    lower = spans[:-1, 1]
    upper = spans[1:, 0]
    middles = lower / 2 + upper / 2
    short = np.array([float(f"{middle:.{CUT_DIGITS}g}") for middle in middles])
    middles = np.where(middles < upper, middles, lower)
    return np.where((lower <= short) & (short < upper), short, middles)


def _quantiles(weights: np.ndarray, bins: int) -> np.ndarray:
    """Each value goes to the bin that holds the middle of its weight."""
    if weights.size <= bins:
        return np.arange(weights.size)
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    return np.unique(np.minimum(middles * bins, bins - 1).astype(int), return_index=True)[1]


def _around_common_values(weights: np.ndarray, bins: int) -> np.ndarray:
    """A bin for each common value, and quantiles within each stretch of values between them."""
    common = np.flatnonzero(_is_common(weights, bins))
    common = common[np.argsort(-weights[common], kind="stable")][: (bins - 1) // 2]
    starts = np.setdiff1d(np.r_[0, common, common + 1], weights.size)
    totals = np.add.reduceat(weights, starts)
    sizes = np.diff(starts, append=weights.size)
    counts = np.ones(starts.size, int)
    for _ in range(bins - starts.size):
        counts[np.argmax(totals / counts * (counts < sizes))] += 1
    stretches = zip(starts, sizes, counts, strict=True)
    return np.concatenate([a + _quantiles(weights[a : a + size], n) for a, size, n in stretches])


def _is_common(weights: np.ndarray, bins: int) -> np.ndarray:
    """Whether a value alone fills a bin, once the more common ones have taken theirs."""
    falling = np.sort(weights)[::-1]
    rest = falling[::-1].cumsum()[::-1][:bins]
    fills = falling[:bins] * np.arange(bins, 0, -1) >= rest
    return weights > falling[np.argmin(np.append(fills, False))]


def _is_spike(weights: np.ndarray) -> np.ndarray:
    """Only near an end, where codes lie. Elsewhere a spike is a number that people round to."""
    is_spike = np.zeros(weights.size, bool)
    places = np.arange(weights.size)
    is_near_end = np.minimum(places, places[::-1]) < SPIKE_NEIGHBOURS
    for place in np.flatnonzero(is_near_end & (weights >= LEAST_SHARE * weights.sum())):
        around = weights[max(place - SPIKE_NEIGHBOURS, 0) : place + SPIKE_NEIGHBOURS + 1]
        is_spike[place] = weights[place] >= SPIKE_RATIO * np.median(around)
    return is_spike


def _after_wide_gaps(values: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    """A gap is wide if it exceeds the width of a bin on either side of it."""
    shares = np.cumsum(weights) / weights.sum()
    below = shares[:-1]
    gaps = np.diff(values)
    least = max(LEAST_SHARE, LEAST_VALUES * weights.min() / weights.sum())
    is_inside = np.minimum(below, 1 - below) >= least
    lowest = values[np.searchsorted(shares, below - 1 / bins)]
    highest = values[np.searchsorted(shares, below + 1 / bins).clip(max=values.size - 1)]
    widths = np.maximum(values[:-1] - lowest, highest - values[1:])
    wide = np.flatnonzero(is_inside & (gaps > widths) & (gaps > SPIKE_RATIO * np.median(gaps)))
    return 1 + wide[np.argsort(-gaps[wide], kind="stable")]
