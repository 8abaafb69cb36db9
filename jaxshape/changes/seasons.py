"""A pattern that repeats at a known period."""

import math

import numpy as np

from jaxshape.changes.constants import (
    CG_TOLERANCE,
    CLOSED_ERRORS,
    CLOSED_RESPONSE,
    CLOSED_SHARE,
    FILLING_ROUNDS,
    HUBER_STEPS,
    MAX_CG_STEPS,
    PHASES_PER_ROW,
    SPARSE_READINGS,
)
from jaxshape.changes.segments import fit_segments
from jaxshape.noise.constants import MEDIAN_DIFFERENCE, OUTLIER_DEVIATIONS
from jaxshape.noise.recording import median
from jaxshape.support import checks


class Phases:
    """Where the rows fall in the season. A cycle is a value for each phase."""

    def __init__(self, is_seen: np.ndarray, period: float) -> None:
        self.period = period
        self.count = int(period) if period.is_integer() else PHASES_PER_ROW * math.ceil(period)
        places = np.arange(is_seen.size) % period * (self.count / period)
        self.of_rows = places.round().astype(int) % self.count
        harmonics = np.arange(self.count // 2 + 1)
        seen = np.flatnonzero(is_seen)
        # A few readings far apart cannot tell a fast wave from a slow one, or from their noise.
        self.spacing = median(np.diff(seen)) if 1 < seen.size < SPARSE_READINGS * period else 1
        self.is_harmonic = (harmonics > 0) & (harmonics <= max(period / self.spacing / 2, 1))
        # Whether each phase has a value of its own, free of the others.
        self.are_free = self.count == period and self.spacing == 1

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
        variance = squares * readings / max(readings - self.period / self.spacing, readings / 2)
        gains = 2 * readings * np.abs(np.fft.rfft(cycle) / self.count) ** 2
        return self.is_harmonic & (gains >= (2 * math.log(harmonics) + 2) * variance)


def checked_period(period: float, rows: int) -> float:
    if np.ndim(period) > 0:
        raise ValueError(
            f"period must be one number, but has shape {np.shape(period)}. Only one season is "
            "fitted. If the longer is a multiple of the shorter, as 168 is of 24, it holds both."
        )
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


def closed_values(table: np.ndarray, period: float) -> np.ndarray:
    """The usual reading at phases that take no part in the level, as at night, or else NaN."""
    closed = np.full(table.shape, np.nan)
    if not period.is_integer():
        return closed
    for z, result in zip(table.T, closed.T, strict=True):
        by_phase = _without_extremes(_by_phase(z, int(period)))
        tamed = by_phase.filled(np.nan).reshape(-1, 1)[: z.size]
        level = _by_phase(_running_mean(tamed, period)[:, 0], int(period))
        is_closed = _is_constant(by_phase) | _ignores_level(by_phase, level)
        means = np.where(is_closed, by_phase.mean(axis=0).filled(np.nan), np.nan)
        result[:] = np.resize(means, z.size)
    return closed


def _by_phase(z: np.ndarray, period: int) -> np.ma.MaskedArray:
    """A row for each season and a column for each phase."""
    padded = np.append(z, np.full(-z.size % period, np.nan))
    return np.ma.masked_invalid(padded.reshape(-1, period))


def _without_extremes(by_phase: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Each phase clipped to its middle readings, so that no gross error passes for the level."""
    ranked = np.sort(by_phase.filled(np.nan), axis=0)
    last = np.maximum(by_phase.count(axis=0) - 1, 0)
    clipped = np.ceil((1 - CLOSED_SHARE) * last).astype(int).clip(max=last // 2)
    phases = np.arange(last.size)
    low = ranked[clipped, phases]
    high = ranked[last - clipped, phases]
    return np.ma.masked_invalid(np.clip(by_phase.filled(np.nan), low[None], high[None]))


def _is_constant(by_phase: np.ma.MaskedArray) -> np.ndarray:
    """The phases that nearly always read the same, if others mostly do not."""
    counts = by_phase.count(axis=0)
    ties = np.ma.filled(by_phase == np.ma.median(by_phase, axis=0), False).sum(axis=0)
    others_vary = np.any(ties < counts / 2)
    return (ties >= CLOSED_SHARE * counts) & (counts >= SPARSE_READINGS) & others_vary


def _ignores_level(by_phase: np.ma.MaskedArray, level: np.ma.MaskedArray) -> np.ndarray:
    """The phases that stay put while the level moves, by a regression of each phase on it."""
    is_missing = np.ma.getmaskarray(by_phase) | np.ma.getmaskarray(level)
    unit = np.ma.filled(by_phase.max() - by_phase.min(), 0) or 1

    def centred(values: np.ma.MaskedArray) -> np.ma.MaskedArray:
        kept = np.ma.masked_array(values, is_missing) / unit
        return kept - kept.mean(axis=0)

    x = centred(level)
    y = centred(by_phase)
    variation = np.sum(x * x, axis=0)
    responses = np.sum(x * y, axis=0) / variation
    squares = np.sum((y - responses[None] * x) ** 2, axis=0)
    freedom = np.ma.masked_less(y.count(axis=0) - 2, SPARSE_READINGS)
    # The level is the mean of all phases, so their responses average 1.
    is_busy = np.ma.filled(responses >= 1, False)
    if not is_busy.any():
        return is_busy
    busy = np.ma.median(responses[is_busy])
    error = np.ma.median(np.ma.sqrt(squares / freedom / variation))
    is_still = (abs(responses) < CLOSED_RESPONSE * busy) & (
        busy - responses > CLOSED_ERRORS * error
    )
    return np.ma.filled(is_still, False)


def first_guess(table: np.ndarray, period: float) -> np.ndarray:
    """The season of each channel, from what a running mean leaves."""
    season = np.zeros(table.shape)
    phases = [Phases(~np.isnan(z), period) for z in table.T]
    # The running mean draws a line across a gap, which is only right once the season is taken out.
    for _ in range(FILLING_ROUNDS if np.isnan(table).any() else 1):
        residuals = table - _running_mean(table - season, period)
        cycles = [_robust_cycle(z, p)[p.of_rows] for z, p in zip(residuals.T, phases, strict=True)]
        season = np.stack(cycles, axis=1)
    return season


def with_segments(
    table: np.ndarray, period: float, changes: np.ndarray, linear: bool
) -> np.ndarray:
    """The season of each channel, by least squares together with the levels or lines."""
    season = np.empty(table.shape)
    for z, column in zip(table.T, season.T, strict=True):
        phases = Phases(~np.isnan(z), period)
        column[:] = _joint_cycle(z, phases, changes, linear)[phases.of_rows]
    return season


def _robust_cycle(z: np.ndarray, phases: Phases) -> np.ndarray:
    is_seen = ~np.isnan(z)
    cycle = np.zeros(phases.count)
    if not is_seen.any():
        return cycle
    seen = phases.totals(is_seen).astype(int)
    mean_count = np.count_nonzero(is_seen) / phases.count
    if phases.are_free:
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
        if phases.are_free:
            cycle += scores / np.maximum(seen, 1)
        else:
            cycle += phases.filtered(scores / mean_count, phases.is_harmonic)
    # A phase without a reading would spread over all harmonics.
    if phases.are_free and not seen.all():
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
    if phases.are_free and not phases.totals(is_seen).all():  # as in `_robust_cycle`
        return scale * cycle
    errors = unexplained(z - cycle[phases.of_rows])[is_seen]
    return scale * solve(phases.significant_harmonics(cycle, is_seen, float(np.mean(errors**2))))
