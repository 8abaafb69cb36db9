"""A pattern that repeats at a known period."""

import math

import numpy as np

from jaxshape.changes.segments import fit_segments
from jaxshape.noise.recording import MEDIAN_DIFFERENCE, OUTLIER, median
from jaxshape.support import checks

# A period that is no whole number has this many phases for each row.
PHASES_PER_ROW = 64
# Rounds in which outliers lose their pull, and the most steps of conjugate gradients.
ROUNDS = 8
MAX_STEPS = 50


class Phases:
    """Where the rows fall in the season. A cycle is a value for each phase."""

    def __init__(self, rows: int, period: float) -> None:
        self.period = period
        self.count = int(period) if period.is_integer() else PHASES_PER_ROW * math.ceil(period)
        places = np.arange(rows) % period * (self.count / period)
        self.of_rows = places.round().astype(int) % self.count
        harmonics = np.arange(self.count // 2 + 1)
        self.is_harmonic = (harmonics > 0) & (harmonics <= period / 2)

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_rows, values, self.count)

    def keeping(self, cycle: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.fft.rfft(cycle) * is_kept, self.count)

    def clear_harmonics(self, cycle: np.ndarray, is_seen: np.ndarray, squares: float) -> np.ndarray:
        """Those that gain more than any would by chance, given the mean square of the residuals."""
        readings = np.count_nonzero(is_seen)
        harmonics = np.count_nonzero(self.is_harmonic)
        variance = squares * readings / max(readings - self.period, readings / 2)
        gains = 2 * readings * np.abs(np.fft.rfft(cycle) / self.count) ** 2
        return self.is_harmonic & (gains >= (2 * math.log(harmonics) + 2) * variance)


def checked_period(period: float, rows: int) -> float:
    length = float(checks.nonnegative("period", period, dtype=np.float64))
    if not 2 <= length <= rows / 2:
        raise ValueError(
            f"period is {length:g}, but a season must span at least 2 rows, and z's {rows} rows "
            "must hold at least two seasons."
        )
    return length


def _running_mean(table: np.ndarray, period: float) -> np.ndarray:
    """Over one period around each row, which cancels the season. It may be NaN at the ends."""
    rows = np.arange(len(table))
    level = np.full(table.shape, np.nan)
    edges = np.arange(len(table) + 1)
    middles = rows + 0.5
    inner = np.clip(middles, period / 2, len(table) - period / 2)
    # The ends borrow the nearest mean only if they are needed to see each phase twice.
    is_inside = (inner == middles) | (len(table) < 3 * period)
    for z, column in zip(table.T, level.T, strict=True):
        if (is_seen := ~np.isnan(z)).any():
            centre = median(z[is_seen])
            sums = np.append(0, np.cumsum(np.interp(rows, rows[is_seen], z[is_seen] - centre)))
            low, high = (np.interp(inner + side * period / 2, edges, sums) for side in (-1, 1))
            column[is_inside] = centre + (high - low)[is_inside] / period
    return level


def first_guess(table: np.ndarray, period: float) -> np.ndarray:
    """The season of each channel, from what a running mean leaves."""
    phases = Phases(len(table), period)
    residuals = table - _running_mean(table, period)
    return np.stack([_robust_cycle(z, phases)[phases.of_rows] for z in residuals.T], axis=1)


def with_segments(
    table: np.ndarray, period: float, changes: np.ndarray, linear: bool
) -> np.ndarray:
    """The season of each channel, by least squares together with the levels or lines."""
    phases = Phases(len(table), period)
    cycles = [_joint_cycle(z, phases, changes, linear) for z in table.T]
    return np.stack([cycle[phases.of_rows] for cycle in cycles], axis=1)


def _robust_cycle(z: np.ndarray, phases: Phases) -> np.ndarray:
    is_seen = ~np.isnan(z)
    cycle = np.zeros(phases.count)
    if not is_seen.any():
        return cycle
    seen = phases.totals(is_seen).astype(int)
    shares = np.count_nonzero(is_seen) / phases.count
    if is_whole := phases.count == phases.period:
        # The median of each phase ignores outliers, and what a large step left in the level.
        order = np.lexsort((z[is_seen], phases.of_rows[is_seen]))
        firsts = (np.cumsum(seen) - seen)[seen > 0]
        counts = seen[seen > 0]
        cycle[seen > 0] = sum(z[is_seen][order[firsts + (counts - i) // 2]] for i in (0, 1)) / 2
    for _ in range(ROUNDS):
        errors = np.where(is_seen, z - cycle[phases.of_rows], 0)
        sigma = 2**0.5 * median(np.abs(errors[is_seen])) / MEDIAN_DIFFERENCE
        pulls = phases.totals(np.clip(errors, -OUTLIER * sigma, OUTLIER * sigma))
        if is_whole:
            cycle += pulls / np.maximum(seen, 1)
        else:
            cycle += phases.keeping(pulls / shares, phases.is_harmonic)
    # A phase without a reading would spread over all harmonics.
    is_complete = seen.all() or not is_whole
    is_kept = (
        phases.clear_harmonics(cycle, is_seen, sigma**2) if is_complete else phases.is_harmonic
    )
    return phases.keeping(cycle, is_kept)


def _joint_cycle(z: np.ndarray, phases: Phases, changes: np.ndarray, linear: bool) -> np.ndarray:
    is_seen = ~np.isnan(z)
    if not is_seen.any() or (scale := np.ptp(z[is_seen])) == 0:
        return np.zeros(phases.count)
    z = np.where(is_seen, z - median(z[is_seen]), 0) / scale
    weights = is_seen[:, None] * 1.0

    def unexplained(values: np.ndarray) -> np.ndarray:
        return is_seen * (values - fit_segments(values[:, None], weights, changes, linear)[:, 0])

    def solve(is_kept: np.ndarray) -> np.ndarray:
        """By conjugate gradients. Fitting the two in turn is slow where segments are short."""
        cycle = np.zeros(phases.count)
        direction = residual = phases.keeping(phases.totals(unexplained(z)), is_kept)
        for _ in range(MAX_STEPS):
            if (size := residual @ residual) <= (np.finfo(float).eps * z.size) ** 2:
                break
            image = phases.keeping(phases.totals(unexplained(direction[phases.of_rows])), is_kept)
            if (curvature := direction @ image) <= 1e-9 * (direction @ direction):
                break
            cycle = cycle + size / curvature * direction
            residual = residual - size / curvature * image
            direction = residual + (residual @ residual) / size * direction
        return cycle

    cycle = solve(phases.is_harmonic)
    errors = unexplained(z - cycle[phases.of_rows])[is_seen]
    return scale * solve(phases.clear_harmonics(cycle, is_seen, float(np.mean(errors**2))))
