"""From a table of readings to its changes, their intervals, the signal and the outliers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxshape.changes import moves, seasons, second_look, segments, selection
from jaxshape.changes.cleaning import Channel, clean
from jaxshape.changes.constants import LEAST_READINGS, MAX_ROUNDS, MAX_SEASON_ROUNDS, OUTLIER_COST
from jaxshape.changes.models import FLAT, LINEAR
from jaxshape.changes.segments import NO_CHANGES, Series, segment
from jaxshape.changes.selection import Likelihood, ModelFit, SettledFit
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
    outliers: bool  # whether readings may be left out


class Analysis(NamedTuple):
    fit: ModelFit
    penalty: float
    intervals: np.ndarray
    signal: np.ndarray
    outliers: np.ndarray
    sigma: np.ndarray
    season: np.ndarray | None = None
    rate: np.ndarray | None = None
    spread: np.ndarray | None = None


class Search(NamedTuple):
    """What was asked for, as a function of the channels, and the penalty to report."""

    run: Callable[[list[Channel]], ModelFit]
    penalty: float


def analyse(table: np.ndarray, request: Request, period: float | None) -> Analysis:
    """`table` has a column for each channel, with NaN for a missing reading."""
    if period is None:
        return _analyse(_as_measured(table, request), request)
    # Closed hours say nothing about the level, and keep their own value whatever it does.
    closed = seasons.closed_values(table, period)
    is_open = np.isnan(closed)
    open_table = _as_measured(np.where(is_open, table, np.nan), request)
    found, season = _analyse_with_season(open_table, request, period)
    signal = np.where(is_open, found.signal + season, closed)
    return found._replace(signal=signal, season=np.where(is_open, season, closed - found.signal))


def too_many_changes(n: int, readings: int, min_size: int) -> ValueError:
    return ValueError(
        f"n is {n}, but {readings} readings do not hold that many changes between "
        f"segments of at least {min_size}. Ask for fewer."
    )


def _as_measured(table: np.ndarray, request: Request) -> np.ndarray:
    if None not in request.sigmas:
        return table
    return np.stack([as_measured(column) for column in table.T], axis=1)


def _analyse_with_season(
    table: np.ndarray, request: Request, period: float
) -> tuple[Analysis, np.ndarray]:
    """The analysis of what the season leaves, and the season."""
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
    return found, season


def _analyse(table: np.ndarray, request: Request) -> Analysis:
    channels = [
        clean(z, sigma, request.eps, request.outliers)
        for z, sigma in zip(table.T, request.sigmas, strict=True)
    ]
    likelihood = _likelihood(channels, request)
    if request.penalty is None or request.trend is None or None in request.sigmas:
        channels, likelihood, settled = _choose_model(channels, likelihood, request)
        search = _requested_search(channels, likelihood, settled, request)
    else:  # Nothing is left to choose.
        search = _stated_search(channels, likelihood, request, request.penalty)
    fit = search.run(channels)
    series = likelihood.series
    # The caller who sets the penalty or the count gets the best changes for all readings that stay.
    is_stated = request.penalty is not None or request.n is not None
    for _ in range(MAX_ROUNDS):
        cleared = _without_false_outliers(channels, series, fit)
        if cleared is None:
            break
        channels = cleared
        if not is_stated:
            break
        fit = search.run(channels)
        series = _series(channels, request.min_size)
    outliers = _stacked(channels, "excess") > 1
    weights = np.where(outliers, series.weights * OUTLIER_COST, _stacked(channels, "is_seen"))
    level = segments.fit_segments(series.values, weights, fit.changes, fit.model.slopes)
    signal = _stacked(channels, "centre") + _stacked(channels, "unit") * level
    sigma = _stacked(channels, "sigma")
    intervals = segments.intervals(series, fit.dynamics, fit.changes)
    return Analysis(fit, search.penalty, intervals, signal, outliers, sigma)


def _choose_model(
    channels: list[Channel], likelihood: Likelihood, request: Request
) -> tuple[list[Channel], Likelihood, SettledFit]:
    """The best model after a full search, with the channels as it sees them."""
    fits = selection.quick_fits(likelihood, request.trend)
    chosen = selection.select(likelihood, fits)
    revised, revised_likelihood, settled = _second_search(channels, likelihood, chosen, request)
    # A walk can explain any turn or collapse as chance, and to miss one is the worse error.
    if chosen.model.wanders and settled.fit.changes.size == 0:
        if lines := selection.clear_lines(likelihood, fits):
            found = _second_search(channels, likelihood, lines, request)
            if found[-1].fit.changes.size:
                return found
        settled = selection.turning_walk(revised_likelihood, settled.fit) or settled
    return revised, revised_likelihood, settled


def _second_search(
    channels: list[Channel], likelihood: Likelihood, fit: ModelFit, request: Request
) -> tuple[list[Channel], Likelihood, SettledFit]:
    revised = _revised_channels(channels, likelihood, fit, request)
    if revised is not None:
        channels = revised
        likelihood = _likelihood(channels, request)
        fit = likelihood.fit(fit.model, fit.changes)
    return channels, likelihood, selection.settle(likelihood, fit)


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
        if request.outliers and not fit.model.wanders and request.n is None:
            revised[i] = second_look.without_bursts(revised[i], level[:, i], fit.changes)
    if fit.model.wanders and (found := moves.find_moves(likelihood, fit)):
        revised = [moves.as_jumps(channel, found) for channel in revised]
    return None if all(a is b for a, b in zip(revised, channels, strict=True)) else revised


def _requested_search(
    channels: list[Channel], likelihood: Likelihood, settled: SettledFit, request: Request
) -> Search:
    """The search under the chosen model."""
    fit, dynamics, price = settled
    # The price is in long-run variances, and the penalty in sigma² of the least correlated channel.
    units = (1 + fit.ratio / 2) / dynamics.precision
    is_noisy = _stacked(channels, "sigma") > 0
    unit = float(units[is_noisy].min() if is_noisy.any() else units.min())

    def run(current: list[Channel]) -> ModelFit:
        if request.penalty is not None:
            series = _series(current, request.min_size)
            return likelihood.fit(
                fit.model, segment(series, dynamics, request.penalty / unit).changes
            )
        if request.n is not None:
            # With changes to spare, an outlier costs what a segment would, so a burst can be one.
            outlier_cost = 2 * price * unit if request.n > fit.changes.size else OUTLIER_COST
            series = _series(current, request.min_size, outlier_cost)
            return _with_count(likelihood, series, fit, request.n, request.trend)
        if likelihood.readings < LEAST_READINGS:
            return likelihood.fit(LINEAR if request.trend else FLAT, NO_CHANGES)
        return fit

    return Search(run, price * unit if request.penalty is None else request.penalty)


def _stated_search(
    channels: list[Channel], likelihood: Likelihood, request: Request, penalty: float
) -> Search:
    """Least squares, with the caller's trend, sigma and penalty."""
    model = LINEAR if request.trend else FLAT
    dynamics = segments.plain_dynamics(len(channels), model.slopes)

    def run(current: list[Channel]) -> ModelFit:
        series = likelihood.series if current is channels else _series(current, request.min_size)
        return likelihood.fit(model, segment(series, dynamics, penalty).changes)

    return Search(run, penalty)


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
        raise too_many_changes(n, likelihood.readings, series.min_size)
    return selection.best(fits)


def _without_false_outliers(
    channels: list[Channel], series: Series, fit: ModelFit
) -> list[Channel] | None:
    """The channels with the suspect readings that fit their segment restored, or None."""
    if not any((channel.excess > 1).any() for channel in channels):
        return None
    level = segments.fit_segments(series.values, series.weights, fit.changes, fit.model.slopes)
    cleared = list(channels)
    for i, channel in enumerate(channels):
        if fit.ratio[i] > 0:  # The mean of a segment says little about where a walk was.
            continue
        rows = np.flatnonzero(channel.excess > 1)
        variances = channel.noise_variances[rows] * max(fit.variance[i], 1)
        fits = (channel.values[rows] - level[rows, i]) ** 2 <= OUTLIER_DEVIATIONS**2 * variances
        if fits.any():
            excess = channel.excess.copy()
            excess[rows[fits]] = 1
            cleared[i] = channel._replace(excess=excess)
    return None if all(a is b for a, b in zip(cleared, channels, strict=True)) else cleared


def _likelihood(channels: list[Channel], request: Request) -> Likelihood:
    return Likelihood(_series(channels, request.min_size), channels)


def _stacked(channels: list[Channel], field: str) -> np.ndarray:
    columns = [np.asarray(getattr(channel, field)) for channel in channels]
    return columns[0][..., None] if len(columns) == 1 else np.stack(columns, axis=-1)


def _series(channels: list[Channel], min_size: int, outlier_cost: float = OUTLIER_COST) -> Series:
    values = _stacked(channels, "values")
    noise_variances = _stacked(channels, "noise_variances")
    excess = _stacked(channels, "excess")
    may_start = segments.after_first(_stacked(channels, "may_start"))
    weights = _stacked(channels, "is_searched") / noise_variances
    is_outlier = excess > 1
    squared_errors = (OUTLIER_DEVIATIONS * excess[is_outlier]) ** 2
    weights[is_outlier] *= np.minimum(outlier_cost / squared_errors, 1)
    return Series(values, weights, _stacked(channels, "step_variances"), may_start, min_size)
