"""Choosing the penalty for a change, and between flat and linear segments.

The penalty is Schwarz's, times the long-run variance of the residuals. Those depend on the changes
that are found, so the two are iterated until they agree.
"""

from typing import NamedTuple

import numpy as np

from jaxshape.learning.signals.changes.segments import Series, fit_segments, segment

# With k changes among n readings, one more costs 2·log(n / (k + 1)^DENSITY) + MARGIN variances.
# Where changes are common another is likelier, and the margin keeps false alarms near 2%.
DENSITY, MARGIN = 0.8, 2.5
# The first pass is lenient, since a missed change inflates the residuals and hides further ones.
FIRST_SHARE = 0.55
# Each fitted level or slope lowers the correlation of the residuals by about this many (1 + ρ) / n.
CORRELATION_BIAS = 2.25
# However correlated the noise, a change that explains this share of the series counts.
SURE_SHARE = 0.2
# Slopes within flat segments show a trend if noise would give them with a chance below exp(−this).
TREND_EVIDENCE = 4.0
# A stair of a slope gains six times its own tilt, so steps that gain this many penalties are none.
CLEAR_STEP = 8
HIGH_CORRELATION, LOW_CORRELATION = 0.6, 0.3
MAX_ROUNDS = 10


class Selection(NamedTuple):
    series: Series  # with each channel weighted by its long-run variance
    changes: np.ndarray
    penalty: float
    linear: bool
    correlation: float = 0.0  # of the residuals, in the channel where it is highest


def select(series: Series, trend: bool | None, least_variance: np.ndarray) -> Selection:
    """`trend` is None to let the data decide."""
    flat = _settle(series, bool(trend), least_variance)
    if trend is not None:
        return flat
    count, is_tilted = flat.changes.size, _is_tilted(series, flat.changes)
    is_misfit = flat.correlation > HIGH_CORRELATION
    looks_flat = not (is_tilted or is_misfit)
    if looks_flat and (count < 2 or _typical_gain(flat) > CLEAR_STEP * flat.penalty):
        return flat
    linear = _settle(series, True, least_variance)
    # Flat segments take a steep slope for correlated noise, and then find too few changes.
    if is_misfit and linear.correlation < LOW_CORRELATION:
        return linear
    saved = count - linear.changes.size
    if is_tilted:
        return linear if saved > 0 or linear.changes.size == 0 else flat
    # The stairs of a gentle slope hardly tilt, but far fewer lines then fit almost as well.
    costs = [np.sum(residuals(flat.series, s.changes, s.linear) ** 2) for s in (flat, linear)]
    return linear if 2 * saved > count and costs[1] - costs[0] < saved * flat.penalty / 2 else flat


def residuals(series: Series, changes: np.ndarray, linear: bool) -> np.ndarray:
    """In units of the noise, and 0 at outliers and missing readings."""
    errors = series.values - fit_segments(series, changes, linear)
    return np.where(series.is_inlier, errors * np.sqrt(series.weights), 0)


def variances(series: Series, errors: np.ndarray, changes: int, linear: bool) -> np.ndarray:
    """Of each channel, allowing for the levels, slopes and places that were fitted."""
    freedom = series.is_inlier.sum(axis=0) - (changes + 1) * (1 + linear) - changes
    return np.sum(errors**2, axis=0) / np.maximum(freedom, 1)


def _settle(series: Series, linear: bool, least_variance: np.ndarray) -> Selection:
    counts = np.maximum(series.is_inlier.sum(axis=0), 1)
    rows = int(np.count_nonzero(series.may_start)) + 1
    total = np.sum(residuals(series, np.zeros(0, np.intp), False) ** 2, axis=0)
    # The sums behind a slope round in proportion to the whole trend.
    least = np.maximum(least_variance, 1e-13 * total * linear)
    threshold = _threshold(rows, 0, np.ones((total > 0).sum() or 1), linear)
    lenient = np.maximum(least, FIRST_SHARE * (1 + series.rounding))
    found = _segmented(series, lenient, threshold, linear)
    for _ in range(MAX_ROUNDS):
        count, errors = found.changes.size, residuals(series, found.changes, linear)
        threshold = _threshold(rows, count, _principal_variances(errors), linear)
        variance = np.maximum(variances(series, errors, count, linear) + series.rounding, least)
        rho = _autocorrelation(series, errors)
        bias = CORRELATION_BIAS * (1 + rho) * (count + 1) * (1 + linear) / counts
        rho = np.clip(rho + bias, 0, 0.99)
        long_run = np.minimum(variance * (1 + rho) / (1 - rho), SURE_SHARE * total / threshold)
        before = found.changes
        found = _segmented(series, np.maximum(variance, long_run), threshold, linear)
        if np.array_equal(before, found.changes):
            break
    return found._replace(correlation=float(rho.max()))


def _segmented(series: Series, variance: np.ndarray, threshold: float, linear: bool) -> Selection:
    series = series._replace(weights=series.weights * (variance.max() / variance))
    penalty = float(threshold * variance.max())
    return Selection(series, segment(series, penalty, linear), penalty, linear)


def _threshold(rows: int, changes: int, principal: np.ndarray, linear: bool) -> float:
    """What a change must gain, in variances. Noise gains a weighted χ², which this bounds."""
    log = np.log(rows / (changes + 1) ** DENSITY)
    largest, *others = np.sort(np.repeat(principal, 1 + linear))[::-1]
    # A variance from few readings may be far too small, as Student's t allows for.
    freedom = max(rows - 3, 3)
    return float(
        largest * freedom * np.expm1((2 * log + MARGIN) / freedom)
        + np.sum(others)
        + 2 * np.sqrt(log * np.sum(np.square(others)))
    )


def _principal_variances(errors: np.ndarray) -> np.ndarray:
    """The eigenvalues of the channels' correlation, so that a copy of a channel adds nothing."""
    lengths = np.linalg.norm(errors, axis=0)
    scaled = errors[:, lengths > 0] / lengths[lengths > 0]
    return np.linalg.eigvalsh(scaled.T @ scaled) if scaled.shape[1] > 1 else np.ones(1)


def _autocorrelation(series: Series, errors: np.ndarray) -> np.ndarray:
    """Between each inlier and the next, in each channel."""
    kept = (error[is_inlier] for error, is_inlier in zip(errors.T, series.is_inlier.T, strict=True))
    return np.array([r[1:] @ r[:-1] / (r @ r or 1) for r in kept])


def _is_tilted(series: Series, changes: np.ndarray) -> bool:
    """Whether flat segments are the stairs of a slope: they tilt, or are too short to show it."""
    if np.median(np.diff(changes, prepend=0, append=len(series.values))) <= 2:
        return True
    flat, tilted = (residuals(series, changes, linear) for linear in (False, True))
    noise = np.maximum(variances(series, tilted, changes.size, True), 1e-6)
    gain, slopes = np.sum((flat**2 - tilted**2) / noise), (changes.size + 1) * noise.size
    return bool(gain > slopes + 2 * np.sqrt(slopes * TREND_EVIDENCE) + 2 * TREND_EVIDENCE)


def _typical_gain(flat: Selection) -> float:
    """The median, over the changes, of what joining the two segments would cost."""
    firsts = np.append(0, flat.changes)
    jumps = np.diff(fit_segments(flat.series, flat.changes, False)[firsts], axis=0)
    weights = np.add.reduceat(flat.series.weights, firsts) + 1e-200
    return float(np.median(np.sum(jumps**2 / (1 / weights[1:] + 1 / weights[:-1]), axis=1)))
