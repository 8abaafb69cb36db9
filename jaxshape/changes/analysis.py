"""From a table of readings to its changes, their intervals, the signal and the outliers."""

from typing import NamedTuple

import numpy as np

from jaxshape.changes import seasons, second_look, segments, selection
from jaxshape.changes.cleaning import Channel, clean
from jaxshape.changes.models import FLAT, LINEAR
from jaxshape.changes.segments import NO_CHANGES, Series, segment
from jaxshape.changes.selection import Evidence, Fit
from jaxshape.noise.recording import OUTLIER, as_measured

# With fewer readings, a change cannot be told from noise.
LEAST_READINGS = 6
# An outlier costs this much, which only decides the side of a change on which it falls.
OUTLIER_COST = 1e-4


class Request(NamedTuple):
    """The caller's options. None leaves a choice to the data."""

    n: int | None
    trend: bool | None
    penalty: float | None
    min_size: int
    sigmas: list[float | None]
    eps: float  # the relative precision of the readings' type


class Analysis(NamedTuple):
    fit: Fit
    penalty: float
    intervals: np.ndarray
    signal: np.ndarray
    outliers: np.ndarray
    sigma: np.ndarray
    season: np.ndarray | None = None


def analyse(table: np.ndarray, request: Request, period: float | None) -> Analysis:
    """`table` has a column for each channel, with NaN for a missing reading."""
    if None in request.sigmas:
        table = np.stack([as_measured(column) for column in table.T], axis=1)
    if period is None:
        return _analyse(table, request)
    season = seasons.first_guess(table, period)
    found = _analyse(table - season, request)
    # Segments are a sharper level than a running mean, unless the level wanders within them.
    for turn in range(selection.MAX_ROUNDS):
        before = found.fit
        inliers = np.where(found.outliers, np.nan, table)
        if turn and before.model.wanders:
            break
        # What the first guess got wrong may itself look like a walk, so flat segments get a try.
        plain = found.fit
        if before.model.wanders:
            plain = _analyse(table - season, request._replace(trend=before.model.slopes)).fit
        refitted = seasons.with_segments(inliers, period, plain.changes, plain.model.slopes)
        again = _analyse(table - refitted, request)
        if before.model.wanders and again.fit.model.wanders:
            break
        season = refitted
        found = again
        if np.array_equal(before.changes, found.fit.changes):
            break
    return found._replace(signal=found.signal + season, season=season)


def _analyse(table: np.ndarray, request: Request) -> Analysis:
    channels = [clean(z, s, request.eps) for z, s in zip(table.T, request.sigmas, strict=True)]
    evidence = Evidence(_series(channels, request.min_size), channels)
    if request.penalty is None or request.trend is None or None in request.sigmas:
        fit = selection.select(evidence, request.trend)
        if (revised := _looked_again(channels, evidence, fit, request)) is not None:
            channels = revised
            evidence = Evidence(_series(revised, request.min_size), revised)
            fit = evidence.fit(fit.model, fit.changes)
        fit, penalty = _as_requested(channels, evidence, fit, request)
    else:  # Nothing is left to choose.
        series = evidence.series
        penalty = request.penalty
        model = LINEAR if request.trend else FLAT
        dynamics = segments.plain_dynamics(series.channels, model.slopes)
        fit = evidence.fit(model, segment(series, dynamics, penalty).changes)
    series = evidence.series
    level, outliers, weights = _level_and_outliers(channels, series, fit)
    if request.n is not None:  # A burst that became a segment has sharp ends.
        series = Series(series.values, weights, series.spreads, series.may_start)
    centres, units, sigma = (_stacked(channels, name) for name in ("centre", "unit", "sigma"))
    intervals = segments.intervals(series, fit.dynamics, fit.changes)
    return Analysis(fit, penalty, intervals, centres + units * level, outliers, sigma)


def _looked_again(
    channels: list[Channel], evidence: Evidence, fit: Fit, request: Request
) -> list[Channel] | None:
    """The channels with the noise that the fit reveals, or None if it reveals nothing new."""
    series = evidence.series
    revised = list(channels)
    level = segments.fit_segments(series.values, series.weights, fit.changes, fit.model.slopes)
    for i, channel in enumerate(channels):
        if fit.ratio[i] >= 1:  # The walk outweighs the noise.
            revised[i] = second_look.as_a_walk(channel, evidence.price(FLAT, 0))
        elif fit.ratio[i] == 0 and request.sigmas[i] is None:
            revised[i] = second_look.with_noise_by_level(channel, level[:, i])
        if not fit.model.wanders and request.n is None:
            revised[i] = second_look.without_bursts(revised[i], level[:, i], fit.changes)
    return None if all(a is b for a, b in zip(revised, channels, strict=True)) else revised


def _as_requested(
    channels: list[Channel], evidence: Evidence, fit: Fit, request: Request
) -> tuple[Fit, float]:
    """The full search under the chosen model: its fit and its penalty."""
    series = evidence.series
    fit, dynamics, price = selection.settle(evidence, fit)
    # The price is in long-run variances, and the penalty in sigma² of the least correlated channel.
    units = (1 + fit.ratio / 2) / dynamics.precision
    is_noisy = _stacked(channels, "sigma") > 0
    unit = float(units[is_noisy].min() if is_noisy.any() else units.min())
    if request.penalty is not None:
        changes = segment(series, dynamics, request.penalty / unit).changes
        return evidence.fit(fit.model, changes), request.penalty
    if request.n is not None:
        if request.n > fit.changes.size:
            # An outlier now costs what a segment of its own would, so that a burst can be one.
            series = _series(channels, request.min_size, 2 * price * unit)
        fit = _with_count(evidence, series, fit, request.n, request.trend)
    elif evidence.readings < LEAST_READINGS:
        fit = evidence.fit(LINEAR if request.trend else FLAT, NO_CHANGES)
    return fit, price * unit


def _with_count(evidence: Evidence, series: Series, chosen: Fit, n: int, trend: bool | None) -> Fit:
    """The best `n` changes. Small steps can pass for a slope or a walk until they are counted."""
    starts = [chosen]
    fits = []
    if trend is None and chosen.model is not FLAT:
        starts.append(evidence.fit(FLAT, chosen.changes))
    for start in starts if n < min(evidence.readings, series.rows // series.min_size) else ():
        if (changes := segments.segment_into(series, start.dynamics, n)) is not None:
            fits.append(evidence.fit(start.model, changes))
    if not fits:
        raise ValueError(
            f"n is {n}, but {evidence.readings} readings do not hold that many changes between "
            f"segments of at least {series.min_size}. Ask for fewer."
        )
    return selection.best(fits)


def _level_and_outliers(
    channels: list[Channel], series: Series, fit: Fit
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """And the weights. A reading that the running median passed by is no outlier if it fits."""
    level = segments.fit_segments(series.values, series.weights, fit.changes, fit.model.slopes)
    outliers = _stacked(channels, "excess") > 1
    cells = np.unravel_index(np.flatnonzero(outliers), outliers.shape)
    spreads = _stacked(channels, "spreads")[cells]
    limits = OUTLIER**2 * spreads * np.maximum(fit.variance, 1)[cells[1]]
    # The mean of a segment says little about where a walk was.
    is_far = ((series.values[cells] - level[cells]) ** 2 > limits) | (fit.ratio[cells[1]] > 0)
    weights = series.weights
    if not is_far.all():
        outliers[cells] = is_far
        weights = series.weights.copy()
        weights[cells] = np.where(is_far, weights[cells], 1 / spreads)
        level = segments.fit_segments(series.values, weights, fit.changes, fit.model.slopes)
    return level, outliers, weights


def _stacked(channels: list[Channel], field: str) -> np.ndarray:
    columns = [np.asarray(getattr(channel, field)) for channel in channels]
    return columns[0][..., None] if len(columns) == 1 else np.stack(columns, axis=-1)


def _series(channels: list[Channel], min_size: int, outlier_cost: float = OUTLIER_COST) -> Series:
    names = "values", "is_seen", "spreads", "excess"
    values, is_seen, spreads, excess = (_stacked(channels, name) for name in names)
    # A change needs a reading at its own row, and one before it.
    may_start = np.asarray(is_seen.any(axis=1))
    may_start[may_start.argmax()] = False
    weights = is_seen / spreads
    is_outlier = excess > 1
    weights[is_outlier] *= np.minimum(outlier_cost / (OUTLIER * excess[is_outlier]) ** 2, 1)
    return Series(values, weights, _stacked(channels, "strides"), may_start, min_size)
