"""Signs that no model fits a series, so that its change points may mean little."""

import numpy as np

from jaxshape.changes.analysis import Analysis
from jaxshape.changes.constants import (
    CURVE_CORRELATION,
    LEAKAGE,
    LEAST_AMPLITUDE,
    LEAST_READINGS_TO_WARN,
    LONGEST_BURST,
    MOST_LOST_EVENTS,
    MOST_OUTLIER_SHARE,
    PEAK_POWER,
    SPECTRUM_ROWS,
    SPECTRUM_WINDOW,
    STRONG_CORRELATION,
    TOLERATED_COUNT,
)
from jaxshape.changes.selection import change_price


def misfit(table: np.ndarray, found: Analysis, period: float | None) -> str | None:
    """Why the result is in doubt, and what to do about it."""
    fit = found.fit
    counts = np.count_nonzero(~np.isnan(table), axis=0)
    if counts.max() < LEAST_READINGS_TO_WARN:
        return None
    if found.spread is not None:
        return _moving_level(found)
    if found.rate is not None:
        return None
    if _has_low_counts(table, found):
        return (
            "z looks like counts that are mostly 0, whose events can pass for outliers and whose "
            'changes can be missed. Pass loss="poisson".'
        )
    if length := _unfitted_cycle(table, found, period):
        advice = "Check period" if period else "If it is a season, pass its length as period"
        return (
            f"z has a cycle of about {length:.3g} rows, which can hide changes or pass for "
            f"them. {advice}."
        )
    outliers = np.count_nonzero(found.outliers, axis=0)
    is_noisy = found.sigma > 0
    has_smooth_steps = is_noisy.any() and np.all(fit.correlation[is_noisy] > CURVE_CORRELATION)
    if np.any(outliers > np.maximum(MOST_OUTLIER_SHARE * counts, TOLERATED_COUNT)):
        share = np.max(outliers / np.maximum(counts, 1))
        cause = f"{share:.0%} of its readings are outliers, or peaks of a season"
    elif fit.changes.size > max(counts.max() / LONGEST_BURST, TOLERATED_COUNT):
        cause = "it changes at every few readings"
    elif fit.model.wanders and has_smooth_steps:
        cause = "it follows a smooth curve"
    else:
        return None
    return (
        f"No model fits z well: {cause}. Its change points may mean little, so look at "
        "plot.signal(z, found). A logarithm or differences of z may suit, or pass n or penalty."
    )


def _moving_level(found: Analysis) -> str | None:
    if found.fit.correlation.max() <= STRONG_CORRELATION:
        return None
    return (
        'loss="variance" takes the level of z as constant, but it seems to move, which can hide '
        "changes or pass for them. Pass the differences of z, or z - change_points(z).signal."
    )


def _has_low_counts(table: np.ndarray, found: Analysis) -> bool:
    """Whether a channel holds rare events, and has lost many as outliers or hides a step."""
    for z, outliers in zip(table.T, found.outliers.T, strict=True):
        if np.count_nonzero(z == 0) > np.count_nonzero(z > 0) > TOLERATED_COUNT:
            counts = z[~np.isnan(z)]
            are_counts = np.all(counts == np.abs(counts).round())
            loses_events = z[outliers].sum() > MOST_LOST_EVENTS * counts.sum()
            if are_counts and (loses_events or _hides_a_step(counts, found)):
                return True
    return False


def _hides_a_step(counts: np.ndarray, found: Analysis) -> bool:
    """Whether no change was found, though a score test of one Poisson rate rejects it."""
    if found.fit.changes.size:
        return False
    before = np.arange(1, counts.size)
    surplus = np.cumsum(counts - counts.mean())[:-1]
    scores = surplus**2 / (counts.mean() * before * (1 - before / counts.size))
    return bool(scores.max() > change_price([1.0], counts.size, 0))


def _unfitted_cycle(table: np.ndarray, found: Analysis, period: float | None) -> float:
    """The length of a cycle in the residuals of the first channel that has one, or 0."""
    for channel, sigma in enumerate(found.sigma):
        cells = slice(SPECTRUM_ROWS), channel
        inliers = np.where(found.outliers[cells], np.nan, table[cells])
        residuals = inliers - found.signal[cells]
        # A sine of amplitude A has the mean square A² / 2, so smaller residuals hide none.
        least_squares = LEAST_AMPLITUDE**2 / 2 * np.count_nonzero(~np.isnan(table[cells]))
        may_hide_one = sigma > 0 and np.nansum((residuals / sigma) ** 2) > least_squares
        length = _longest_cycle(residuals, sigma) if may_hide_one else 0.0
        if length and period is None:
            # Segments may have traced the season, and left only a harmonic.
            return max(length, _longest_cycle(inliers, sigma))
        if length:
            return length
    return 0.0


def _longest_cycle(z: np.ndarray, sigma: float) -> float:
    """The longest period that stands out from the spectrum around it, or 0."""
    rows = np.arange(z.size)
    is_seen = ~np.isnan(z)
    if np.count_nonzero(is_seen) <= 2 * (2 * SPECTRUM_WINDOW + 1):  # The window would not fit.
        return 0.0
    # Differences keep a walk or a trend from swamping the spectrum.
    filled = z if is_seen.all() else np.interp(rows, rows[is_seen], z[is_seen])
    steps = np.diff(filled) / sigma
    power = np.abs(np.fft.rfft(steps)[1:]) ** 2
    window = np.ones(2 * SPECTRUM_WINDOW + 1)
    window[SPECTRUM_WINDOW - LEAKAGE : SPECTRUM_WINDOW + LEAKAGE + 1] = 0
    around = np.convolve(power, window, "same") / np.convolve(np.ones(power.size), window, "same")
    cycles = np.flatnonzero(power > PEAK_POWER * around) + 1
    amplitudes = np.sqrt(power[cycles - 1]) / (steps.size * np.sin(np.pi * cycles / steps.size))
    is_clear = (amplitudes > LEAST_AMPLITUDE) & (cycles > LEAKAGE)
    if not is_clear.any():
        return 0.0
    # The peak lies between two frequencies, in proportion to their amplitudes.
    first = cycles[is_clear][0]
    below, peak, above = np.sqrt(np.append(power, 0)[first - 2 : first + 1])
    if above > below:
        frequency = first + above / (peak + above)
    else:
        frequency = first - 1 + peak / (below + peak)
    return float(steps.size / frequency)
