"""Changes in a rate of counts or in a spread, which the caller names as the loss.

Each is a change in the mean of non-negative values: counts over their exposure, or squared
deviations. The search minimises their deviance, divided by a dispersion that comes from
neighbours. That is a quasi-likelihood (Wedderburn, 1974), so counts need not be Poisson's, nor
the noise Gaussian.
"""

from typing import NamedTuple

import numpy as np

from jaxshape.changes import segments
from jaxshape.changes.analysis import Analysis, Request, too_many_changes
from jaxshape.changes.constants import (
    FLOAT_NOISE,
    GROSS_SIZE,
    LEAST_READINGS,
    LONGEST_BURST,
    SIZE_WINDOW,
)
from jaxshape.changes.models import FLAT
from jaxshape.changes.segments import NO_CHANGES, Series, fit_segments, plain_dynamics
from jaxshape.changes.selection import ModelFit, change_price, principal_variances
from jaxshape.kernels.segments.level_filter import TINY
from jaxshape.noise.recording import median


class _Found(NamedTuple):
    changes: np.ndarray
    penalty: float
    intervals: np.ndarray


def analyse_counts(table: np.ndarray, exposure: np.ndarray, request: Request) -> Analysis:
    """`exposure` has the shape of `table`. A row without any counts as missing."""
    is_seen = ~np.isnan(table) & (exposure > 0)
    counts = np.where(is_seen, table, 0)
    exposed = np.where(is_seen, exposure, 0)
    overall_rate = _ratio(counts.sum(axis=0), exposed.sum(axis=0))
    expected = exposed * overall_rate
    relative_rates = _ratio(counts, expected)

    def series(changes: np.ndarray) -> Series:
        dispersion = _count_dispersion(counts, expected, changes)
        return _series(relative_rates, expected / dispersion, is_seen, request.min_size, "poisson")

    # Large steps pass for dispersion until a first search has found them.
    first = series(NO_CHANGES)
    steps = segments.segment(first, plain_dynamics(first.channels), _price(first)).changes
    found = _search(series(steps), request, None if steps.size else NO_CHANGES)
    rate = overall_rate * _segment_means(relative_rates, expected, found.changes)
    rate[:, ~is_seen.any(axis=0)] = np.nan
    signal = rate * exposure
    squares = np.where(is_seen, counts - signal, 0) ** 2
    sigma = np.sqrt(_ratio(squares.sum(axis=0), is_seen.sum(axis=0)))
    no_outliers = np.zeros(table.shape, bool)
    return _analysis(found, signal, no_outliers, sigma, 0 * sigma)._replace(rate=rate)


def analyse_spread(table: np.ndarray, request: Request) -> Analysis:
    """The search takes the level of each channel to be its median throughout."""
    is_seen = ~np.isnan(table)
    centre = np.array(
        [median(z[~np.isnan(z)]) if not np.isnan(z).all() else np.nan for z in table.T]
    )
    deviations = np.where(is_seen, table - centre, 0)
    outliers = np.zeros(table.shape, bool)
    if request.outliers:
        for sizes, seen, flags in zip(np.abs(deviations).T, is_seen.T, outliers.T, strict=True):
            flags[seen] = _is_gross(sizes[seen])
    is_inlier = is_seen & ~outliers
    deviations[outliers] = 0
    unit = np.abs(deviations).max(axis=0)  # in which no square overflows or vanishes
    deviations = _ratio(deviations, unit)

    # A few readings that equal the centre would otherwise prove a spread of 0.
    squares = deviations**2 + [_rounding_variance(column) for column in deviations.T]
    squares /= _segment_means(squares, is_inlier, NO_CHANGES)
    products = np.sum(deviations[1:] * deviations[:-1], axis=0)
    correlation = _ratio(products, np.sum(deviations**2, axis=0))
    # The squares of a Gaussian autoregression have the square of its correlation.
    long_run = (1 + correlation**2) / (1 - correlation**2)
    weights = is_inlier / (_square_dispersion(squares, is_inlier) * long_run)
    min_size = min(max(request.min_size, LONGEST_BURST + 1), len(table))
    found = _search(_series(squares, weights, is_seen, min_size, "variance"), request)

    level = _segment_means(deviations, is_inlier, found.changes)
    errors = (deviations - level) ** 2
    spread = unit * np.sqrt(_segment_means(errors, is_inlier, found.changes))
    spread[:, np.isnan(centre)] = np.nan
    sigma = unit * np.sqrt(_segment_means(errors, is_inlier, NO_CHANGES)[0])
    signal = centre + unit * level
    return _analysis(found, signal, outliers, sigma, correlation)._replace(spread=spread)


def _count_dispersion(counts: np.ndarray, expected: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The variance of a count over its mean, from neighbours within a segment, and at least 1.

    Pairs weigh as their counts do, since the highest counts are usually the most dispersed.
    """
    dispersions = []
    for count, mean in zip(counts.T, expected.T, strict=True):
        left, right = _neighbours(mean > 0, changes)
        odds = np.sqrt(mean[right] / mean[left])
        # If both have the same rate, Poisson's law gives this contrast the variance of their sum.
        contrasts = count[left] * odds - count[right] / odds
        dispersions.append(contrasts @ contrasts / max(np.sum(count[left] + count[right]), 1))
    return np.maximum(dispersions, 1)


def _square_dispersion(squares: np.ndarray, is_inlier: np.ndarray) -> np.ndarray:
    """Half the variance of a square over its squared mean, and at least the Gaussian's 1."""
    dispersions = []
    for square, is_used in zip(squares.T, is_inlier.T, strict=True):
        left, right = _neighbours(is_used, NO_CHANGES)
        variance = np.sum((square[left] - square[right]) ** 2) / 2
        dispersions.append(variance / max(2 * square[left] @ square[right], TINY))
    return np.maximum(dispersions, 1)


def _neighbours(is_used: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of successive readings that no change parts."""
    rows = np.flatnonzero(is_used)
    is_pair = np.diff(np.searchsorted(changes, rows, side="right")) == 0
    return rows[:-1][is_pair], rows[1:][is_pair]


def _is_gross(sizes: np.ndarray) -> np.ndarray:
    """Which deviations far exceed all but a burst of those around them."""
    from scipy.ndimage import rank_filter  # Importing it takes a while.

    if sizes.size < SIZE_WINDOW:
        return np.zeros(sizes.size, bool)
    large = rank_filter(sizes, -LONGEST_BURST - 1, SIZE_WINDOW, mode="mirror")
    return (sizes > GROSS_SIZE * large) & (large > 0)


def _rounding_variance(deviations: np.ndarray) -> float:
    """That of rounding to the size of the smallest deviation."""
    sizes = np.abs(deviations)
    smallest = np.min(sizes, where=sizes > FLOAT_NOISE, initial=1)
    return float(smallest**2 / 12)


def _series(
    values: np.ndarray, weights: np.ndarray, is_seen: np.ndarray, min_size: int, loss: str
) -> Series:
    may_start = segments.after_first(is_seen)
    return Series(values, weights, np.zeros_like(values), may_start, min_size, loss)


def _price(series: Series) -> float:
    readings = int(np.count_nonzero(series.may_start)) + 1
    return change_price(principal_variances(series), readings, 0)


def _search(series: Series, request: Request, known: np.ndarray | None = None) -> _Found:
    """The requested changes. `known` holds those at the usual price, if a search has found them."""
    dynamics = plain_dynamics(series.channels)
    readings = int(np.count_nonzero(series.may_start)) + 1
    penalty = _price(series) if request.penalty is None else request.penalty
    changes = known if request.penalty is None else None
    if request.n is not None:
        may_fit = request.n < min(readings, series.rows // series.min_size)
        changes = segments.segment_into(series, dynamics, request.n) if may_fit else None
        if changes is None:
            raise too_many_changes(request.n, readings, series.min_size)
    elif request.penalty is None and readings < LEAST_READINGS:
        changes = NO_CHANGES
    elif changes is None:
        changes = segments.segment(series, dynamics, penalty).changes
    return _Found(changes, penalty, segments.intervals(series, dynamics, changes))


def _analysis(
    found: _Found,
    signal: np.ndarray,
    outliers: np.ndarray,
    sigma: np.ndarray,
    correlation: np.ndarray,
) -> Analysis:
    no_walk = np.zeros(sigma.size)
    fit = ModelFit(FLAT, found.changes, no_walk, np.ones(sigma.size), correlation, np.nan)
    return Analysis(fit, found.penalty, found.intervals, signal, outliers, sigma)


def _segment_means(values: np.ndarray, weights: np.ndarray, changes: np.ndarray) -> np.ndarray:
    return fit_segments(values, weights, changes, linear=False)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """0 where there is nothing to divide by."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
