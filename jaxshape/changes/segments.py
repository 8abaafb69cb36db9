"""The segments of a cleaned series: finding them, fitting them, and placing their ends."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxshape.changes.constants import (
    BLOCK_ROWS,
    EXACT_LENGTH,
    FILL_WEIGHT,
    LEAST_PER_OCTAVE,
    LEAST_TIME_VARIANCE,
    MAX_LAYERED,
    PLAUSIBLE,
)
from jaxshape.kernels.segments.functional_pruning import Parabola, best_flat_partitions
from jaxshape.kernels.segments.level_filter import TINY, Dynamics, Table, plausible_places
from jaxshape.kernels.segments.partition import best_partitions, pack_rules
from jaxshape.support.arrays import Numbers
from jaxshape.support.padding import pad, shared_size

NO_CHANGES = np.zeros(0, np.intp)


class Series:
    """Arrays of shape (rows, channels), and where segments may start."""

    def __init__(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        step_variances: np.ndarray,
        may_start: np.ndarray,
        min_size: int = 1,
        loss: str = "squared",
    ) -> None:
        self.values = values
        self.weights = weights
        self.step_variances = step_variances
        self.may_start = may_start
        self.min_size = min_size
        self.loss = loss
        self.rows, self.channels = values.shape
        self.size = shared_size(self.rows)

    @functools.cached_property
    def table(self) -> Table:
        columns = self.values, self.weights, self.step_variances
        table = Table(*(pad(column.ravel(), self.size * self.channels) for column in columns))
        # Each search would copy a long table anew. A short one costs less to copy than to place.
        return jax.device_put(table) if self.rows > EXACT_LENGTH else table

    @functools.cached_property
    def ahead(self) -> Parabola | None:
        """The cost of the `min_size` − 1 rows after each row, in the first channel."""
        width = self.min_size - 1
        if width == 0:
            return None
        blocks = self.rows // width + 2
        z = pad(self.values[1:, 0], blocks * width).reshape(blocks, width)
        weights = pad(self.weights[1:, 0], blocks * width).reshape(blocks, width)
        # A window is the end of one block and the start of the next. Sums from a reading within
        # it keep their precision.
        origin = z[:-1, -1:]

        def window_moment(power: int) -> np.ndarray:
            this_block = weights[:-1] * (z[:-1] - origin) ** power
            next_block = weights[1:] * (z[1:] - origin) ** power
            total = np.cumsum(this_block[:, ::-1], axis=1)[:, ::-1]
            total[:, 1:] += np.cumsum(next_block[:, :-1], axis=1)
            return total

        weight = window_moment(0)
        first_moment = window_moment(1)
        shift = first_moment / np.maximum(weight, TINY)
        cost = np.maximum(window_moment(2) - shift * first_moment, 0)
        fields = weight, origin + shift, cost
        return Parabola(*(pad(field.ravel()[: self.rows], self.size) for field in fields))


class Partition(NamedTuple):
    changes: np.ndarray
    cost: float  # without the penalties


def after_first(is_seen: np.ndarray) -> np.ndarray:
    """The rows at which segments may start: those with a reading, and another before it."""
    may_start = np.asarray(is_seen.any(axis=1))
    may_start[may_start.argmax()] = False
    return may_start


def plain_dynamics(channels: int, linear: bool = False) -> Dynamics:
    """Those of least squares."""
    return Dynamics(np.ones(channels), np.zeros(channels), np.array(linear, float))


def segment(
    series: Series, dynamics: Dynamics, penalty: float, among: np.ndarray | None = None
) -> Partition:
    """The change points that minimise the loss plus `penalty` for each.

    With `among`, a quick search that considers only those rows.
    """
    entry = np.full(series.size, np.inf)
    if among is None:
        entry[: series.rows][series.may_start] = penalty
    else:
        entry[among] = penalty
    entry[0] = 0
    least, starts = _best_prefixes(
        series, dynamics, entry, is_chained=True, is_quick=among is not None
    )
    # Follow the starts of the segments back from the end.
    changes = [series.rows]
    while changes[-1] > 0:
        changes.append(int(starts[changes[-1] - 1]))
    found = np.array(changes[-2:0:-1], np.intp)
    return Partition(found, float(least[-1] - entry[found].sum()))


def rough_changes(series: Series, penalty: float) -> np.ndarray:
    """Flat segments. A long series is searched in blocks of rows, and then near their changes."""
    dynamics = plain_dynamics(series.channels)
    if series.rows <= BLOCK_ROWS * EXACT_LENGTH:
        return segment(series, dynamics, penalty).changes
    firsts = np.arange(0, series.rows, BLOCK_ROWS)
    weights = np.add.reduceat(series.weights, firsts)
    means = np.add.reduceat(series.weights * series.values, firsts) / np.maximum(weights, TINY)
    blocks = Series(means, weights, weights, np.logical_or.reduceat(series.may_start, firsts))
    is_near = np.zeros(firsts.size, bool)
    is_near[segment(blocks, dynamics, penalty).changes] = True
    is_near[:-1] |= is_near[1:]
    near = np.flatnonzero(is_near.repeat(BLOCK_ROWS)[: series.rows] & series.may_start)
    return segment(series, dynamics, penalty, near).changes if near.size else near


def segment_into(series: Series, dynamics: Dynamics, count: int) -> np.ndarray | None:
    """The best `count` change points, or None if they do not fit."""
    if count * series.rows > MAX_LAYERED:
        return _through_penalty(series, dynamics, count)
    entry = pad(np.zeros(1), series.size, np.inf)
    layers = []
    for _ in range(count + 1):
        least, starts = _best_prefixes(series, dynamics, entry, is_chained=False)
        entry = np.where(series.may_start, np.append(np.inf, least[:-1]), np.inf)
        entry = pad(entry, series.size, np.inf)
        layers.append(starts)
    if np.isinf(least[-1]):
        return None
    changes = [series.rows]
    for starts in layers[:0:-1]:
        changes.append(int(starts[changes[-1] - 1]))
    return np.array(changes[:0:-1], np.intp)


def intervals(series: Series, dynamics: Dynamics, changes: np.ndarray) -> np.ndarray:
    """The first and last plausible row of each change, for errors of unit long-run variance."""
    if changes.size == 0:
        return np.zeros((0, 2), np.intp)
    ends = pad(np.append(0, changes).astype(np.int32), series.size + 1, series.rows)
    count = np.array(changes.size, np.int32)
    margin = np.array(PLAUSIBLE)
    found = plausible_places(
        series.table, dynamics, ends, count, margin, channels=series.channels, loss=series.loss
    )
    return np.stack([np.asarray(side)[: changes.size] for side in found], axis=1).astype(np.intp)


def fit_segments(
    values: np.ndarray, weights: np.ndarray, changes: np.ndarray, linear: bool
) -> np.ndarray:
    """The weighted mean or line of each segment."""
    firsts = np.append(0, changes)
    lengths = np.diff(firsts, append=len(values))
    # A segment in which a channel has no reading takes the values that were filled in.
    weights = weights + FILL_WEIGHT

    def total(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(weights * terms, firsts)

    def repeated(per_segment: np.ndarray) -> np.ndarray:
        return np.repeat(per_segment, lengths, axis=0)

    weight = np.add.reduceat(weights, firsts)
    fit = repeated(total(values) / weight)
    if linear:
        t = np.arange(len(fit), dtype=float)[:, None]
        t = t - repeated(total(t) / weight)
        variation = total(t * t)
        has_slope = variation > LEAST_TIME_VARIANCE * weight
        slopes = total(t * (values - fit)) / np.where(has_slope, variation, np.inf)
        fit += t * repeated(slopes)
    return fit


def _best_prefixes(
    series: Series, dynamics: Dynamics, entry: Numbers, is_chained: bool, is_quick: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the least cost of the series up to it, and where its last segment starts."""
    rows = series.rows
    table = series.table
    if is_quick:
        affordable = 0
    elif rows <= EXACT_LENGTH:
        affordable = rows
    else:
        affordable = EXACT_LENGTH**2 // (2 * rows * rows.bit_length())
    per_octave = max(LEAST_PER_OCTAVE, affordable)
    rules = pack_rules(rows, series.min_size, per_octave, is_chained)
    is_least_squares = series.loss == "squared" and not dynamics.wander[0]
    if series.channels == 1 and is_least_squares and not (dynamics.slopes or is_quick):
        scale = float(dynamics.precision[0])
        found = best_flat_partitions(
            table.values, table.weights, series.ahead, entry / scale, rules
        )
        least, starts = (np.asarray(result)[:rows] for result in found)
        if starts[-1] >= 0:
            return least * scale, starts
    found = best_partitions(
        table, dynamics, entry, rules, channels=series.channels, loss=series.loss
    )
    return np.asarray(found[0])[:rows], np.asarray(found[1])[:rows]


def _through_penalty(series: Series, dynamics: Dynamics, count: int) -> np.ndarray | None:
    """The fewest changes, not under `count`, that any penalty gives, less the weakest of them."""
    few = segment(series, dynamics, np.inf, NO_CHANGES)
    many = segment(series, dynamics, 0.0)
    if many.changes.size < count:
        return None
    while many.changes.size > count:
        # The penalty at which these two tie gives a partition between them, if any does.
        tie = (few.cost - many.cost) / (many.changes.size - few.changes.size)
        found = segment(series, dynamics, max(tie, 0.0))
        if not few.changes.size < found.changes.size < many.changes.size:
            break
        if found.changes.size < count:
            few = found
        else:
            many = found

    def gain(first: int, change: int, stop: int) -> float:
        def cost(rows: slice) -> float:
            part = Series(
                series.values[rows],
                series.weights[rows],
                series.step_variances[rows],
                series.may_start[rows],
                loss=series.loss,
            )
            return segment(part, dynamics, 0, NO_CHANGES).cost

        return cost(slice(first, stop)) - cost(slice(first, change)) - cost(slice(change, stop))

    if many.changes.size == count:
        return many.changes
    ends = [0, *many.changes.tolist(), series.rows]
    gains = [gain(*ends[i : i + 3]) for i in range(many.changes.size)]
    while len(gains) > count:
        weakest = int(np.argmin(gains))
        del gains[weakest]
        del ends[weakest + 1]
        for i in range(max(weakest - 1, 0), min(weakest + 1, len(gains))):
            gains[i] = gain(*ends[i : i + 3])
    return np.array(ends[1:-1], np.intp)
