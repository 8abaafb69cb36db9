"""What an instrument does to its readings: it rounds them, or holds one until the next comes.

Either way neighbours tie, and the median of their differences no longer measures the noise.
"""

from typing import NamedTuple

import numpy as np

# The median of |x − y| for independent standard normal x and y.
MEDIAN_DIFFERENCE = 0.9538725524089398
# A Gaussian reading lies within this many deviations, but for 3 in 1,000.
OUTLIER = 3.0
# What happens this often is a habit of the instrument, and no longer a few events.
HABIT = 10
# Steps are whole numbers of a unit if all but this share of them lie within this share of one.
JITTER = 0.1
# This many steps are enough to find that unit.
SAMPLE = 4096


class Scatter(NamedTuple):
    sigma: float
    grain: float  # the usual size of a step that is no tie, if most steps are ties, or else 0
    # Rare steps are far from Gaussian. Noise of this variance would smooth them, as dither does.
    dither: float


def median(values: np.ndarray) -> float:
    """`np.median` of a vector without NaN, at a fraction of its overhead."""
    middle = values.size // 2
    parted = np.partition(values, middle)
    return float(
        parted[middle] if values.size % 2 else (parted[:middle].max() + parted[middle]) / 2
    )


def as_measured(z: np.ndarray) -> np.ndarray:
    """A series without the jitter of rounded readings, and with NaN where it holds an old one."""
    is_seen = ~np.isnan(z)
    readings = given = z if is_seen.all() else z[is_seen]
    steps = np.diff(readings)
    if unit := jittered_unit(steps):
        last_move = np.maximum.accumulate((np.abs(steps) > unit / 2) * np.arange(1, readings.size))
        readings = readings[np.append(0, last_move)]
        steps = np.diff(readings)
    if (is_repeat := _repeats(readings, steps)) is not None:
        readings = np.where(is_repeat, np.nan, readings)
    if readings is not given:
        z = z.copy()
        z[is_seen] = readings
    return z


def jittered_unit(steps: np.ndarray) -> float:
    """The unit to which readings were rounded before they were slightly disturbed, or 0."""
    sizes = np.sort(np.abs(steps[:: steps.size // SAMPLE + 1]))
    # The steps of one unit come right after a wide gap in the sizes.
    gaps = np.flatnonzero(sizes[:-HABIT] < JITTER * sizes[HABIT:])
    if gaps.size == 0 or sizes[gaps[-1]] == 0 or gaps[-1] < JITTER * sizes.size:
        return 0.0
    moves = sizes[gaps[-1] + HABIT :]
    unit = median(moves[moves < 1.5 * moves[0]])
    multiples = sizes / unit
    is_whole = np.mean(np.abs(multiples - multiples.round()) > JITTER) < JITTER
    # Rounded noise flickers to and fro, which equal steps of a quiet signal do not.
    return unit if is_whole and _is_restless(_new_moves(steps, unit / 2)) else 0.0


def scatter(steps: np.ndarray, tie: float) -> Scatter:
    """The noise, from the steps that are neither jumps nor outliers. Up to `tie`, a step is 0."""
    if steps.size == 0:
        return Scatter(0.0, 0.0, 0.0)
    steps = steps - median(steps)
    sizes = np.abs(steps)
    is_move = sizes > tie
    moves = sizes[is_move]
    is_coarse = 2 * moves.size < sizes.size
    if moves.size == 0:
        return Scatter(0.0, 0.0, 0.0)
    usual = median(moves)
    ties = sizes.size - moves.size
    if is_coarse and not _is_restless(is_new := _new_moves(steps, tie)):
        # There is no noise. But many equal steps that keep their direction are a slope, rounded.
        new = steps[is_new] / usual
        is_kept = (np.abs(np.abs(new[1:]) - 1) < JITTER) & (new[1:] * new[:-1] > 0)
        unit = usual * (np.count_nonzero(is_kept) >= max(2 * HABIT, 0.75 * new.size))
        return Scatter(unit / 12**0.5, unit, unit**2 / 12)
    kept = moves[moves <= OUTLIER * 2**0.5 * usual / MEDIAN_DIFFERENCE]
    sigma = float(np.sqrt(kept @ kept / (kept.size + ties) / 2))
    return Scatter(sigma, usual * is_coarse, ties / sizes.size * usual**2 / 12)


def _repeats(z: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
    """Which readings only repeat an earlier one, as in a series that was filled forward."""
    is_move = steps != 0
    if not HABIT <= np.count_nonzero(is_move) <= steps.size - HABIT:
        return None
    firsts = np.append(0, np.flatnonzero(is_move) + 1)
    lengths = np.diff(firsts, append=z.size)
    moves = np.abs(steps[is_move])
    # Ties at a floor, at a ceiling or at one usual value are real readings.
    tied = z[firsts[lengths > 1]]
    is_spread = (tied != z.min()) & (tied != z.max()) & (tied != median(tied))
    # A few long runs, or steps that are all alike, are a signal without noise.
    smallest = moves < 1.5 * moves.min()
    is_few = lengths.size < max(median(lengths), 2 * HABIT)
    if is_few or np.count_nonzero(is_spread) < HABIT or smallest.all():
        return None
    # Rounding leaves many runs of one reading. It also makes the smallest step about as common as
    # a tie, or else the commonest step of all.
    is_regular = np.mean(lengths == 1) < JITTER
    is_fine = smallest.mean() < 0.25 and np.count_nonzero(is_spread) > 2 * smallest.sum()
    if not (is_regular or is_fine):
        return None
    # A run that far outlasts the others is a constant stretch, and keeps a reading now and then.
    longest = int(OUTLIER * median(lengths[lengths > 1]))
    return (np.arange(z.size) - np.repeat(firsts, lengths)) % longest > 0


def _new_moves(steps: np.ndarray, tie: float) -> np.ndarray:
    """Which steps are no ties. A steady slope is one move, not many."""
    return (np.abs(steps) > tie) & (np.abs(np.diff(steps, prepend=np.inf)) > tie)


def _is_restless(is_move: np.ndarray) -> bool:
    """Whether moves often follow each other at once. In a signal without noise they stand alone."""
    return 2 * int(np.count_nonzero(is_move[1:] & is_move[:-1])) >= HABIT
