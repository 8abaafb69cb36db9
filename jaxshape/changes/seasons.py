"""A pattern that repeats at a known period."""

import math

import numpy as np

from jaxshape.changes.constants import CG_TOLERANCE, HUBER_STEPS, MAX_CG_STEPS, PHASES_PER_ROW
from jaxshape.changes.segments import fit_segments
from jaxshape.noise.constants import MEDIAN_DIFFERENCE, OUTLIER_DEVIATIONS
from jaxshape.noise.recording import median
from jaxshape.support import checks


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

    def filtered(self, cycle: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.fft.rfft(cycle) * is_kept, self.count)

    def significant_harmonics(
        self, cycle: np.ndarray, is_seen: np.ndarray, squares: float
    ) -> np.ndarray:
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
            low = np.interp(inner - period / 2, edges, sums)
            high = np.interp(inner + period / 2, edges, sums)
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
    mean_count = np.count_nonzero(is_seen) / phases.count
    is_whole = phases.count == phases.period
    if is_whole:
        # The median of each phase ignores outliers, and what a large step left in the level.
        order = np.lexsort((z[is_seen], phases.of_rows[is_seen]))
        firsts = (np.cumsum(seen) - seen)[seen > 0]
        counts = seen[seen > 0]
        ranked = z[is_seen][order]
        lower_middle = ranked[firsts + (counts - 1) // 2]
        upper_middle = ranked[firsts + counts // 2]
        cycle[seen > 0] = (lower_middle + upper_middle) / 2
    for _ in range(HUBER_STEPS):
        errors = np.where(is_seen, z - cycle[phases.of_rows], 0)
        sigma = 2**0.5 * median(np.abs(errors[is_seen])) / MEDIAN_DIFFERENCE
        scores = phases.totals(
            np.clip(errors, -OUTLIER_DEVIATIONS * sigma, OUTLIER_DEVIATIONS * sigma)
        )
        if is_whole:
            cycle += scores / np.maximum(seen, 1)
        else:
            cycle += phases.filtered(scores / mean_count, phases.is_harmonic)
    # A phase without a reading would spread over all harmonics.
    if is_whole and not seen.all():
        return phases.filtered(cycle, phases.is_harmonic)
    return phases.filtered(cycle, phases.significant_harmonics(cycle, is_seen, sigma**2))


def _joint_cycle(z: np.ndarray, phases: Phases, changes: np.ndarray, linear: bool) -> np.ndarray:
    from scipy.sparse.linalg import LinearOperator, cg  # Importing it takes a while.

    is_seen = ~np.isnan(z)
    scale = np.ptp(z[is_seen]) if is_seen.any() else 0
    if scale == 0:
        return np.zeros(phases.count)
    z = np.where(is_seen, z - median(z[is_seen]), 0) / scale
    weights = is_seen[:, None] * 1.0

    def unexplained(values: np.ndarray) -> np.ndarray:
        return is_seen * (values - fit_segments(values[:, None], weights, changes, linear)[:, 0])

    def solve(is_kept: np.ndarray) -> np.ndarray:
        """The normal equations. Fitting season and segments in turn is slow if those are short."""

        def normal_side(values: np.ndarray) -> np.ndarray:
            return phases.filtered(phases.totals(unexplained(values)), is_kept)

        matrix = LinearOperator(
            (phases.count, phases.count),
            matvec=lambda cycle: normal_side(cycle[phases.of_rows]),
            dtype=float,
        )
        rounding = np.finfo(float).eps * z.size
        cycle, _ = cg(
            matrix, normal_side(z), rtol=CG_TOLERANCE, atol=rounding, maxiter=MAX_CG_STEPS
        )
        return cycle

    cycle = solve(phases.is_harmonic)
    errors = unexplained(z - cycle[phases.of_rows])[is_seen]
    return scale * solve(phases.significant_harmonics(cycle, is_seen, float(np.mean(errors**2))))
