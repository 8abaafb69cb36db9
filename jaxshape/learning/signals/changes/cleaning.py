"""The noise level and the outliers of one channel, before any change point is known."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshape.learning.signals.fitters import HUBER_THRESHOLD
from jaxshape.learning.signals.noise import MEDIAN_DIFFERENCE
from jaxshape.proximal.derivative import exact_solve
from jaxshape.proximal.problem import Problem, padded
from jaxshape.set_functions.families.chain import chain
from jaxshape.set_functions.families.noisy_cut import noisy_cut

# A reading is an outlier past this many deviations from a robust fit.
OUTLIER = 3.0
# The robust fit passes by this many outliers in a row, or half as many at an end.
LONGEST_BURST = 4
# Data is coarse, like low counts, if at least this many steps have the smallest size.
COARSE_STEPS = 10
# The noise depends on the level if it differs this much between groups of readings of this size.
UNEVEN, GROUP_SIZE, MOST_GROUPS = 2.0, 40, 8
# No group counts as quieter than this share of the typical noise.
LEAST_SHARE = 0.1
# Even noise may prove this much smaller, in variance, than the differences suggested.
LEAST_VARIANCE = 0.25
# Noise below this share of the data's range is taken for rounding.
LEAST_NOISE = 1e-10


class Channel(NamedTuple):
    """A series in units of its noise: `z = centre + unit·values`."""

    values: np.ndarray  # a missing reading is filled in
    weights: np.ndarray  # the inverse variance of each reading, and 0 if it is missing
    excess: np.ndarray  # its distance from the robust fit, which exceeds 1 for an outlier
    least_variance: float  # of the residuals, which a stretch without noise would lower
    # Rare steps of one unit are far from Gaussian. Dithering would mend that, at this variance.
    rounding: float
    centre: float
    unit: float
    sigma: float  # the size of the unit, or 0 if there is no noise


def clean(z: np.ndarray, sigma: float | None) -> Channel:
    """`z` has NaN for a missing reading."""
    is_seen = ~np.isnan(z)
    values, weights, excess = np.zeros((3, z.size))
    if not is_seen.any():
        return Channel(values, weights, excess, 1, rounding=0, centre=np.nan, unit=1, sigma=np.nan)
    readings = z[is_seen]
    centre = float(np.median(readings))
    readings = readings - centre
    steps = np.diff(readings)
    floor = LEAST_NOISE * float(np.quantile(np.abs(readings), 0.9) or np.abs(readings).max() or 1)
    resolution = _resolution(steps, floor)
    # The first move is made upward, and coarse data whole, so that no tie depends on the units.
    scale = (resolution or 1) * float(np.sign(next(iter(steps[np.abs(steps) > floor][:1]), 1)))
    readings, floor, resolution = readings / scale, floor / abs(scale), float(resolution > 0)
    halves = np.round(2 * readings)  # The median may lie between two values.
    if resolution and np.allclose(halves, 2 * readings, rtol=0, atol=1e-3):
        readings = halves / 2
    noise = _noise(np.diff(readings), resolution) if sigma is None else sigma / abs(scale)
    unit = max(noise, floor)
    readings, resolution = readings / unit, resolution / unit
    scales, fit = np.ones_like(readings), _robust_fit(readings, None)
    is_calibrated = sigma is not None
    # The first fit follows the noise wherever that is high, so the second finds the levels better.
    for _ in range(2 if sigma is None else 0):
        if (uneven := _noise_by_level(readings, fit, resolution)) is None:
            break
        scales, fit, is_calibrated = uneven, _robust_fit(readings, uneven), True
    least = 1.0 if is_calibrated else LEAST_VARIANCE
    values[~is_seen] = np.interp(np.flatnonzero(~is_seen), np.flatnonzero(is_seen), fit)
    values[is_seen], weights[is_seen] = readings, scales**-2
    excess[is_seen] = np.abs(readings - fit) / np.maximum(OUTLIER * scales, 1.5 * resolution)
    rounding = float(np.mean(scales**-2)) * resolution**2 / 12
    unit, sigma = scale * unit, abs(scale) * noise
    return Channel(values, weights, excess, least, rounding, centre, unit, sigma)


def _resolution(steps: np.ndarray, floor: float) -> float:
    """The unit to which the readings are rounded, or 0."""
    sizes = np.abs(steps[np.abs(steps) > floor])
    smallest = float(sizes.min(initial=np.inf))
    is_coarse = np.count_nonzero(sizes < 1.01 * smallest) >= COARSE_STEPS
    return smallest if is_coarse and sizes.size < steps.size else 0.0


def _noise(steps: np.ndarray, resolution: float) -> float:
    """The deviation of the noise, from the steps that are neither jumps nor outliers.

    The median alone would be 0 on low counts, and wastes half the data.
    """
    if steps.size == 0:
        return 0.0
    sizes = np.abs(steps - np.median(steps))
    rough = np.median(sizes) / MEDIAN_DIFFERENCE
    kept = sizes[sizes <= max(OUTLIER * 2**0.5 * rough, 3.25 * resolution)]
    return float(np.sqrt(np.mean(kept**2) / 2))


def _noise_by_level(readings: np.ndarray, fit: np.ndarray, resolution: float) -> np.ndarray | None:
    """The deviation of each reading, if it varies with the level, as that of counts does."""
    steps, levels = np.diff(readings), (fit[1:] + fit[:-1]) / 2
    count = min(steps.size // GROUP_SIZE, MOST_GROUPS)
    if count < 2:
        return None
    groups = np.array_split(np.argsort(levels.round(6), kind="stable"), count)
    # Slopes that differ would pass for uneven noise, so second differences must show it too.
    for differences in np.diff(steps, append=steps[-2]) / 3**0.5, steps:
        noises = np.array([_noise(differences[group], resolution) for group in groups])
        noises = np.maximum(np.sqrt(noises**2 + resolution**2 / 12), LEAST_SHARE)
        if noises.max() <= UNEVEN * noises.min():
            return None
    return np.interp(fit, [np.median(levels[group]) for group in groups], noises)


def _robust_fit(readings: np.ndarray, scales: np.ndarray | None) -> np.ndarray:
    """Total variation under Huber's loss."""
    lam = HUBER_THRESHOLD * (LONGEST_BURST + 0.5) / 2
    F = noisy_cut(chain(readings.size), HUBER_THRESHOLD / lam)
    terms: Any = readings, np.asarray(lam), None if scales is None else 1 / scales
    problem = padded(Problem(F, *terms))
    return np.asarray(_solve(problem))[problem.z.size :][: readings.size]


_solve = jax.jit(exact_solve)
