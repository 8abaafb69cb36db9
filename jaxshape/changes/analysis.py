"""From a table of readings to its changes, their intervals, the signal and the outliers."""

from typing import NamedTuple

import numpy as np

from jaxshape.changes import seasons, second_look, segments, selection
from jaxshape.changes.cleaning import Channel, clean
from jaxshape.changes.constants import LEAST_READINGS, MAX_SEASON_ROUNDS, OUTLIER_COST
from jaxshape.changes.models import FLAT, LINEAR
from jaxshape.changes.segments import NO_CHANGES, Series, segment
from jaxshape.changes.selection import Likelihood, ModelFit
from jaxshape.noise.constants import OUTLIER_DEVIATIONS
from jaxshape.noise.recording import as_measured


class Request(NamedTuple):
    """The caller's options. None leaves a choice to the data."""

    n: int | None
    trend: bool | None
    penalty: float | None
    min_size: int
    sigmas: list[float | None]
    eps: float  # the relative precision of the readings' type


class Analysis(NamedTuple):
    fit: ModelFit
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
    for turn in range(MAX_SEASON_ROUNDS):
        before = found.fit
        inliers = np.where(found.outliers, np.nan, table)
        if turn > 0 and before.model.wanders:
            break
        # What the first guess got wrong may itself look like a walk, so flat segments get a try.
        plain = found.fit
        if before.model.wanders:
            plain = _analyse(table - season, request._replace(trend=before.model.slopes)).fit
        refitted = seasons.with_segments(inliers, period, plain.changes, plain.model.slopes)
        candidate = _analyse(table - refitted, request)
        if before.model.wanders and candidate.fit.model.wanders:
            break
        season = refitted
        found = candidate
        if np.array_equal(before.changes, found.fit.changes):
            break
    return found._replace(signal=found.signal + season, season=season)


def _analyse(table: np.ndarray, request: Request) -> Analysis:
    channels = [clean(z, s, request.eps) for z, s in zip(table.T, request.sigmas, strict=True)]
    likelihood = Likelihood(_series(channels, request.min_size), channels)
    if request.penalty is None or request.trend is None or None in request.sigmas:
        fit = selection.select(likelihood, request.trend)
        revised = _revised_channels(channels, likelihood, fit, request)
        if revised is not None:
            channels = revised
            likelihood = Likelihood(_series(revised, request.min_size), revised)
            fit = likelihood.fit(fit.model, fit.changes)
        fit, penalty = _as_requested(channels, likelihood, fit, request)
    else:  # Nothing is left to choose.
        series = likelihood.series
        penalty = request.penalty
        model = LINEAR if request.trend else FLAT
        dynamics = segments.plain_dynamics(series.channels, model.slopes)
        fit = likelihood.fit(model, segment(series, dynamics, penalty).changes)
    series = likelihood.series
    level, outliers, weights = _level_and_outliers(channels, series, fit)
    if request.n is not None:  # A burst that became a segment has sharp ends.
        series = Series(series.values, weights, series.step_variances, series.may_start)
    signal = _stacked(channels, "centre") + _stacked(channels, "unit") * level
    sigma = _stacked(channels, "sigma")
    intervals = segments.intervals(series, fit.dynamics, fit.changes)
    return Analysis(fit, penalty, intervals, signal, outliers, sigma)


def _revised_channels(
    channels: list[Channel], likelihood: Likelihood, fit: ModelFit, request: Request
) -> list[Channel] | None:
    """The channels with the noise that the fit reveals, or None if it reveals nothing new."""
    series = likelihood.series
    revised = list(channels)
    level = segments.fit_segments(series.values, series.weights, fit.changes, fit.model.slopes)
    for i, channel in enumerate(channels):
        if fit.ratio[i] >= 1:  # The walk outweighs the noise.
            revised[i] = second_look.as_a_walk(channel, likelihood.price(FLAT, 0))
        elif fit.ratio[i] == 0 and request.sigmas[i] is None:
            revised[i] = second_look.with_noise_by_level(channel, level[:, i])
        if not fit.model.wanders and request.n is None:
            revised[i] = second_look.without_bursts(revised[i], level[:, i], fit.changes)
    return None if all(a is b for a, b in zip(revised, channels, strict=True)) else revised


def _as_requested(
    channels: list[Channel], likelihood: Likelihood, fit: ModelFit, request: Request
) -> tuple[ModelFit, float]:
    """The full search under the chosen model: its fit and its penalty."""
    series = likelihood.series
    fit, dynamics, price = selection.settle(likelihood, fit)
    # The price is in long-run variances, and the penalty in sigma² of the least correlated channel.
    units = (1 + fit.ratio / 2) / dynamics.precision
    is_noisy = _stacked(channels, "sigma") > 0
    unit = float(units[is_noisy].min() if is_noisy.any() else units.min())
    if request.penalty is not None:
        changes = segment(series, dynamics, request.penalty / unit).changes
        return likelihood.fit(fit.model, changes), request.penalty
    if request.n is not None:
        if request.n > fit.changes.size:
            # An outlier now costs what a segment of its own would, so that a burst can be one.
            series = _series(channels, request.min_size, 2 * price * unit)
        fit = _with_count(likelihood, series, fit, request.n, request.trend)
    elif likelihood.readings < LEAST_READINGS:
        fit = likelihood.fit(LINEAR if request.trend else FLAT, NO_CHANGES)
    return fit, price * unit


def _with_count(
    likelihood: Likelihood, series: Series, chosen: ModelFit, n: int, trend: bool | None
) -> ModelFit:
    """The best `n` changes. Small steps can pass for a slope or a walk until they are counted."""
    starts = [chosen]
    fits = []
    if trend is None and chosen.model is not FLAT:
        starts.append(likelihood.fit(FLAT, chosen.changes))
    if n < min(likelihood.readings, series.rows // series.min_size):
        for start in starts:
            changes = segments.segment_into(series, start.dynamics, n)
            if changes is not None:
                fits.append(likelihood.fit(start.model, changes))
    if not fits:
        raise ValueError(
            f"n is {n}, but {likelihood.readings} readings do not hold that many changes between "
            f"segments of at least {series.min_size}. Ask for fewer."
        )
    return selection.best(fits)


def _level_and_outliers(
    channels: list[Channel], series: Series, fit: ModelFit
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The level, the outliers and the weights. A suspect reading is no outlier if it fits."""
    level = segments.fit_segments(series.values, series.weights, fit.changes, fit.model.slopes)
    outliers = _stacked(channels, "excess") > 1
    cells = np.unravel_index(np.flatnonzero(outliers), outliers.shape)
    _, their_channels = cells
    noise_variances = _stacked(channels, "noise_variances")[cells]
    limits = OUTLIER_DEVIATIONS**2 * noise_variances * np.maximum(fit.variance, 1)[their_channels]
    # The mean of a segment says little about where a walk was.
    is_walk = fit.ratio[their_channels] > 0
    squared_errors = (series.values[cells] - level[cells]) ** 2
    is_far = (squared_errors > limits) | is_walk
    weights = series.weights
    if not is_far.all():
        outliers[cells] = is_far
        weights = series.weights.copy()
        weights[cells] = np.where(is_far, weights[cells], 1 / noise_variances)
        level = segments.fit_segments(series.values, weights, fit.changes, fit.model.slopes)
    return level, outliers, weights


def _stacked(channels: list[Channel], field: str) -> np.ndarray:
    columns = [np.asarray(getattr(channel, field)) for channel in channels]
    return columns[0][..., None] if len(columns) == 1 else np.stack(columns, axis=-1)


def _series(channels: list[Channel], min_size: int, outlier_cost: float = OUTLIER_COST) -> Series:
    values = _stacked(channels, "values")
    is_seen = _stacked(channels, "is_seen")
    noise_variances = _stacked(channels, "noise_variances")
    excess = _stacked(channels, "excess")
    # A change needs a reading at its own row, and one before it.
    may_start = np.asarray(is_seen.any(axis=1))
    may_start[may_start.argmax()] = False
    weights = is_seen / noise_variances
    is_outlier = excess > 1
    squared_errors = (OUTLIER_DEVIATIONS * excess[is_outlier]) ** 2
    weights[is_outlier] *= np.minimum(outlier_cost / squared_errors, 1)
    return Series(values, weights, _stacked(channels, "step_variances"), may_start, min_size)
