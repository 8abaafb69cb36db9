"""Least-squares segments of a cleaned series: finding them, and fitting them."""

from typing import Any, NamedTuple

import numpy as np

from jaxshape.kernels.segments.partition import Rules, best_partitions
from jaxshape.padding import pad, shared_size

# Up to this length every start stays open. Longer series get about as much work, but never fewer
# starts than this for each octave of age.
EXACT_LENGTH, LEAST_PER_OCTAVE = 2048, 3
# Past this product of changes and rows, a fixed number of changes is found through the penalty.
MAX_LAYERED = 10**7


class Series(NamedTuple):
    """Arrays of shape (rows, channels)."""

    values: np.ndarray
    weights: np.ndarray
    is_inlier: np.ndarray
    rounding: np.ndarray  # the variance that coarse readings add in each channel
    may_start: np.ndarray  # whether a segment may start at each row
    min_size: int


def segment(series: Series, penalty: float, linear: bool) -> np.ndarray:
    """The change points that minimise the weighted squared residuals plus `penalty` for each."""
    entry = np.where(series.may_start, penalty, np.inf)
    entry[0] = 0
    starts = _run(series, entry, True, linear)[1]
    changes = [len(entry)]
    while changes[-1] > 0:
        changes.append(int(starts[changes[-1] - 1]))
    return np.array(changes[-2:0:-1], np.intp)


def segment_into(series: Series, count: int, linear: bool) -> np.ndarray | None:
    """The best `count` change points, or None if they do not fit."""
    rows = len(series.values)
    if count * rows > MAX_LAYERED:
        return _thinned(series, count, linear)
    entry, layers = np.where(np.arange(rows) == 0, 0, np.inf), []
    for _ in range(count + 1):
        least, starts = _run(series, entry, False, linear)
        entry = np.where(series.may_start, np.append(np.inf, least[:-1]), np.inf)
        layers.append(starts)
    if np.isinf(least[-1]):
        return None
    changes = [rows]
    for starts in layers[:0:-1]:
        changes.append(int(starts[changes[-1] - 1]))
    return np.array(changes[:0:-1], np.intp)


def fit_segments(series: Series, changes: np.ndarray, linear: bool) -> np.ndarray:
    """The weighted mean or line of each segment."""
    firsts = np.append(0, changes)
    lengths = np.diff(firsts, append=len(series.values))
    # A segment in which a channel has no reading takes the values that were filled in.
    weights = series.weights + 1e-200

    def total(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(weights * terms, firsts)

    def spread(per_segment: np.ndarray) -> np.ndarray:
        return np.repeat(per_segment, lengths, axis=0)

    weight = total(np.ones(1))
    fit = spread(total(series.values) / weight)
    if linear:
        t = np.arange(len(fit), dtype=float)[:, None]
        t = t - spread(total(t) / weight)
        variation = total(t * t)
        has_slope = variation > 1e-12 * weight
        fit += t * spread(total(t * (series.values - fit)) / np.where(has_slope, variation, np.inf))
    return fit


def _run(series: Series, entry: np.ndarray, is_chained: bool, linear: bool) -> list[np.ndarray]:
    rows, channels = series.values.shape
    size = shared_size(rows)
    share = EXACT_LENGTH**2 // (2 * rows * rows.bit_length())
    per_octave = rows if rows <= EXACT_LENGTH else max(share, LEAST_PER_OCTAVE)
    numbers: Any = *np.array([rows, series.min_size, per_octave], np.int32), np.bool(is_chained)
    tables = [pad(table.ravel(), size * channels) for table in (series.values, series.weights)]
    inputs: Any = *tables, pad(entry, size), Rules(*numbers)
    results = best_partitions(*inputs, channels=channels, linear=linear)
    return [np.asarray(result)[:rows] for result in results]


def _thinned(series: Series, count: int, linear: bool) -> np.ndarray | None:
    """The fewest changes, not under `count`, that any penalty gives, less the weakest of them."""

    def cost(changes: np.ndarray, part: Series = series) -> float:
        errors = part.values - fit_segments(part, changes, linear)
        return float(np.sum(part.weights * errors**2))

    few, many = np.zeros(0, np.intp), segment(series, 0.0, linear)
    if many.size < count:
        return None
    while many.size > count:
        # The penalty at which these two tie gives a partition between them, if any does.
        found = segment(series, (cost(few) - cost(many)) / (many.size - few.size), linear)
        if not few.size < found.size < many.size:
            break
        few, many = (found, many) if found.size < count else (few, found)

    def gain(first: int, change: int, stop: int) -> float:
        part = series._replace(values=series.values[first:stop], weights=series.weights[first:stop])
        return cost(few[:0], part) - cost(np.array([change - first]), part)

    ends = [0, *many.tolist(), len(series.values)]
    gains = [gain(*ends[i : i + 3]) for i in range(many.size)]
    while len(gains) > count:
        weakest = int(np.argmin(gains))
        del gains[weakest], ends[weakest + 1]
        for i in range(max(weakest - 1, 0), min(weakest + 1, len(gains))):
            gains[i] = gain(*ends[i : i + 3])
    return np.array(ends[1:-1], np.intp)
