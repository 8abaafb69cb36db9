"""What an instrument does to its readings: it rounds them, or holds one until the next comes.

Either way neighbours tie, and the median of their differences no longer measures the noise.
"""

import numpy as np

from jaxshape.noise.constants import (
    EXCEPTION_SHARE,
    GAP_LAG,
    JITTER,
    LEAST_JITTER_SHARE,
    LEAST_OCCURRENCES,
    LEAST_RUNS,
    LONG_RUN,
    ONE_UNIT_LIMIT,
    SAMPLE_STEPS,
    SLOPE_SHARE,
    SMALLEST_STEP_SHARE,
)


def median(values: np.ndarray) -> float:
    """`np.median` of a vector without NaN, at a fraction of its overhead."""
    middle = values.size // 2
    parted = np.partition(values, middle)
    if values.size % 2:
        return float(parted[middle])
    return float((parted[:middle].max() + parted[middle]) / 2)


def subsample(values: np.ndarray, most: int) -> np.ndarray:
    """At most this many of the values, evenly spaced."""
    return values[:: values.size // most + 1]


def as_measured(z: np.ndarray) -> np.ndarray:
    """A series without the jitter of rounded readings, and with NaN where it holds an old one."""
    is_seen = ~np.isnan(z)
    given = z if is_seen.all() else z[is_seen]
    readings = given
    steps = np.diff(readings)
    if unit := jittered_unit(steps):
        is_move = np.abs(steps) > unit / 2
        last_move = np.maximum.accumulate(is_move * np.arange(1, readings.size))
        readings = readings[np.append(0, last_move)]
        steps = np.diff(readings)
    is_repeat = _repeats(readings, steps)
    if is_repeat is not None:
        readings = np.where(is_repeat, np.nan, readings)
    if readings is not given:
        z = z.copy()
        z[is_seen] = readings
    return z


def jittered_unit(steps: np.ndarray) -> float:
    """The unit to which readings were rounded before they were slightly disturbed, or 0."""
    sizes = np.sort(np.abs(subsample(steps, SAMPLE_STEPS)))
    # The steps of one unit come right after a wide gap in the sizes.
    gaps = np.flatnonzero(sizes[:-GAP_LAG] < JITTER * sizes[GAP_LAG:])
    if gaps.size == 0:
        return 0.0
    last_jitter = gaps[-1]
    if sizes[last_jitter] == 0 or last_jitter < LEAST_JITTER_SHARE * sizes.size:
        return 0.0
    moves = sizes[last_jitter + GAP_LAG :]
    unit = median(moves[moves < ONE_UNIT_LIMIT * moves[0]])
    multiples = sizes / unit
    is_fraction = np.abs(multiples - multiples.round()) > JITTER
    is_rounded = np.mean(is_fraction) < EXCEPTION_SHARE
    return unit if is_rounded and flickers(steps, unit / 2) else 0.0


def flickers(steps: np.ndarray, tie: float) -> bool:
    """Whether moves often follow each other at once, as in rounded noise and in no clean signal."""
    is_move = _new_moves(steps, tie)
    adjacent_moves = 2 * int(np.count_nonzero(is_move[1:] & is_move[:-1]))
    return adjacent_moves >= LEAST_OCCURRENCES


def is_rounded_slope(steps: np.ndarray, tie: float, unit: float) -> bool:
    """Whether most moves are of one unit, and keep their direction."""
    moves = steps[_new_moves(steps, tie)] / unit
    is_one_unit = np.abs(np.abs(moves[1:]) - 1) < JITTER
    keeps_direction = moves[1:] * moves[:-1] > 0
    stairs = int(np.count_nonzero(is_one_unit & keeps_direction))
    return stairs >= max(LEAST_RUNS, SLOPE_SHARE * moves.size)


def _repeats(z: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
    """Which readings only repeat an earlier one, as in a series that was filled forward."""
    is_move = steps != 0
    moves = np.abs(steps[is_move])
    ties = steps.size - moves.size
    if min(moves.size, ties) < LEAST_OCCURRENCES:
        return None
    run_starts = np.append(0, np.flatnonzero(is_move) + 1)
    run_lengths = np.diff(run_starts, append=z.size)
    # Ties at a floor, at a ceiling or at one usual value are real readings.
    tied = z[run_starts[run_lengths > 1]]
    held_runs = np.count_nonzero((tied != z.min()) & (tied != z.max()) & (tied != median(tied)))
    # A few long runs, or steps that are all alike, are a signal without noise.
    is_smallest = moves < ONE_UNIT_LIMIT * moves.min()
    has_few_runs = run_lengths.size < max(median(run_lengths), LEAST_RUNS)
    if has_few_runs or held_runs < LEAST_OCCURRENCES or is_smallest.all():
        return None
    # Rounding leaves many runs of one reading. It also makes the smallest step about as common as
    # a tie, or else the commonest step of all.
    lacks_single_readings = np.mean(run_lengths == 1) < EXCEPTION_SHARE
    is_fine = is_smallest.mean() < SMALLEST_STEP_SHARE and held_runs > 2 * is_smallest.sum()
    if not (lacks_single_readings or is_fine):
        return None
    # A run that far outlasts the others is a constant stretch, and keeps a reading now and then.
    longest_hold = int(LONG_RUN * median(run_lengths[run_lengths > 1]))
    place_in_run = np.arange(z.size) - np.repeat(run_starts, run_lengths)
    return place_in_run % longest_hold > 0


def _new_moves(steps: np.ndarray, tie: float) -> np.ndarray:
    """Which steps are no ties. A steady slope is one move, not many."""
    return (np.abs(steps) > tie) & (np.abs(np.diff(steps, prepend=np.inf)) > tie)
