"""A pattern that repeats at a known period."""

import math

import numpy as np

from jaxshape import checks
from jaxshape.learning.signals.recording import MEDIAN_DIFFERENCE, OUTLIER, median

# A period that is no whole number has this many phases for each row.
PHASES_PER_ROW = 64
# Rounds of refitting, in which outliers lose their pull and unevenly seen phases even out.
ROUNDS = 8


def checked_period(period: float, rows: int) -> float:
    length = float(checks.nonnegative("period", period, dtype=np.float64))
    if not 2 <= length <= rows / 2:
        raise ValueError(
            f"period is {length:g}, but a season must span at least 2 rows, and z's {rows} rows "
            "must hold at least two seasons."
        )
    return length


def running_mean(table: np.ndarray, period: float) -> np.ndarray:
    """Over one period around each row, which cancels the season. It is NaN near the ends."""
    rows, level = np.arange(len(table)), np.full(table.shape, np.nan)
    edges, middles = np.arange(len(table) + 1), rows + 0.5
    is_inside = (middles >= period / 2) & (middles <= len(table) - period / 2)
    for z, column in zip(table.T, level.T, strict=True):
        if (is_seen := ~np.isnan(z)).any():
            centre = median(z[is_seen])
            sums = np.append(0, np.cumsum(np.interp(rows, rows[is_seen], z[is_seen] - centre)))
            low, high = (np.interp(middles + side * period / 2, edges, sums) for side in (-1, 1))
            column[is_inside] = centre + (high - low)[is_inside] / period
    return level


def pattern(residuals: np.ndarray, period: float) -> np.ndarray:
    """The season of each channel, with mean 0, from what its level leaves."""
    count = int(period) if period.is_integer() else PHASES_PER_ROW * math.ceil(period)
    phases = np.round(np.arange(len(residuals)) % period * (count / period)).astype(int) % count
    return np.stack([_cycle(z, phases, count, period)[phases] for z in residuals.T], axis=1)


def _cycle(z: np.ndarray, phases: np.ndarray, count: int, period: float) -> np.ndarray:
    """A value for each phase, made of the harmonics that stand out from the noise."""
    is_seen, cycle = ~np.isnan(z), np.zeros(count)
    if not is_seen.any():
        return cycle
    z, phases = z[is_seen], phases[is_seen]
    seen = np.bincount(phases, minlength=count)
    if count == period:
        # The median of each phase ignores outliers, and what a large step left in the level.
        ordered, firsts = z[np.lexsort((z, phases))], (np.cumsum(seen) - seen)[seen > 0]
        middles = (firsts + (seen[seen > 0] - i) // 2 for i in (0, 1))
        cycle[seen > 0] = sum(ordered[middle] for middle in middles) / 2
    for _ in range(ROUNDS):
        errors = z - cycle[phases]
        sigma = 2**0.5 * median(np.abs(errors)) / MEDIAN_DIFFERENCE
        sums = np.bincount(phases, np.clip(errors, -OUTLIER * sigma, OUTLIER * sigma), count)
        cycle += sums / (np.maximum(seen, 1) if count == period else z.size / count)
        if count != period:
            cycle = np.fft.irfft(np.fft.rfft(cycle)[: int(period / 2) + 1], count)
    spectrum = np.fft.rfft(cycle)
    if count != period or seen.all():
        # Akaike's rule: a harmonic has two coefficients, and must gain 2 variances for each.
        gains = 2 * z.size * np.abs(spectrum / count) ** 2
        spectrum[gains < 4 * sigma**2] = 0
    spectrum[0] = 0
    return np.fft.irfft(spectrum, count)
