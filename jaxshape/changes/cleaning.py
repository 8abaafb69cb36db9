"""The noise and the outliers of one channel, before any change point is known."""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxshape.changes.segments import Series, plain_dynamics, segment
from jaxshape.noise import recording
from jaxshape.noise.constant_regions import noisy_pairs
from jaxshape.noise.recording import OUTLIER, SAMPLE, Scatter, median, scatter
from jaxshape.set_functions.protocols import Pairs

# A running median passes by this many outliers in a row, or half as many at an end.
LONGEST_BURST = 4
# Up to this many times the limit for an outlier, the running median may be the one at fault.
MILD = 2.0
# No stretch counts as quieter than this share of the typical noise, lest it decide everything.
LEAST_SHARE = 0.1
# Noise below this share of the data's range is the rounding of floats.
LEAST_NOISE = 1e-10
# Up to this many times that, the square of a reading is finite.
WILDEST = 1e100
# The variance of log |x| for Gaussian x.
LOG_VARIANCE = np.pi**2 / 8
# The noise of a long series may change at no more than this many evenly spaced places.
NOISE_PLACES = 2**15


class Channel(NamedTuple):
    """A series in units of its noise: `z = centre + unit·values`."""

    values: np.ndarray  # a missing reading is filled in
    is_seen: np.ndarray
    spreads: np.ndarray  # the variance of the noise around each reading
    strides: np.ndarray  # to which the variance of a walk's next step is proportional
    excess: np.ndarray  # its distance from the running median, which exceeds 1 for an outlier
    is_noisy: np.ndarray  # false within a constant stretch
    least_variance: float  # below which a fit has only traced the noise
    dither: float
    centre: float
    unit: float
    sigma: float  # the size of the unit, or 0 if there is no noise

    @property
    def is_inlier(self) -> np.ndarray:
        return self.is_seen & (self.excess <= 1)


def _float_error(readings: np.ndarray) -> float:
    """The size below which a difference between these readings means nothing."""
    sample = readings[:: readings.size // SAMPLE + 1]
    sizes = np.sort(np.abs(sample - (centre := median(sample))))
    spread = sizes[9 * sizes.size // 10] or np.abs(readings - centre).max() or abs(centre) or 1
    return float(max(LEAST_NOISE * spread, 8 * np.spacing(abs(centre))))


def clean(z: np.ndarray, sigma: float | None, eps: float) -> Channel:
    """`z` has NaN for a missing reading, and was stored with the relative precision `eps`."""
    is_seen = ~np.isnan(z)
    if not is_seen.any():
        zeros = np.zeros(z.size)
        ones = np.ones(z.size)
        return Channel(zeros, is_seen, ones, ones, zeros, is_seen, 1, 0, np.nan, 1, np.nan)
    readings = z if is_seen.all() else z[is_seen]
    # In units of the floats' error, no square overflows or vanishes.
    floor = _float_error(readings)
    centre = median(readings[:: readings.size // SAMPLE + 1])
    readings = np.clip(readings - centre, -WILDEST * floor, WILDEST * floor) / floor
    is_noisy = np.ones(readings.size, bool)
    least = 1.0
    if sigma is None:
        is_noisy, noise, local, least = _noise(readings)
    else:
        noise = local = Scatter(sigma / floor, 0.0, 0.0)
    # A type shorter than float64 rounds a clean line by more at one end than at the other.
    stored = max(eps * (abs(centre) / floor + min(np.abs(readings).max(), 1 / LEAST_NOISE)), 1)
    finest = stored if sigma is None else 1.0
    unit, least = (noise.sigma, least) if noise.sigma > finest else (finest, 1.0)
    readings /= unit
    scales = np.maximum(local.sigma, finest) / unit
    fit = _running_median(readings)
    # A coarse reading may well lie one step from its neighbours.
    excess = _excess(readings, fit, np.maximum(OUTLIER * scales, 1.5 * local.grain / unit))
    # A wild reading such as 1e30 would wipe out the digits of the others.
    low = fit.min()
    high = fit.max()
    reach = high - low + LEAST_NOISE**-0.5
    values = np.clip(readings, low - reach, high + reach)
    spreads = np.full(fit.size, scales**2)
    if readings.size < z.size:
        seen = np.flatnonzero(is_seen)
        rows = np.arange(z.size)
        spreads = np.interp(rows, seen, spreads)
        filled = np.interp(rows, seen, fit), np.zeros(z.size), np.zeros(z.size, bool)
        for full, part in zip(filled, (values, excess, is_noisy), strict=True):
            full[seen] = part
        values, excess, is_noisy = filled
    dither = float(np.mean(local.dither / unit / unit / scales**2))
    sizes = centre, unit * floor, noise.sigma * floor if sigma is None else sigma
    return Channel(values, is_seen, spreads, spreads, excess, is_noisy, least, dither, *sizes)


def _excess(readings: np.ndarray, fit: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Next to a step the median leans to the other side, so the level on either side counts too."""
    excess = np.abs(readings - fit) / limits
    limits = np.broadcast_to(limits, fit.shape)
    rows = np.flatnonzero((excess > 1) & (excess < MILD))
    for side in -LONGEST_BURST - 1, LONGEST_BURST + 1:
        distances = np.abs(readings[rows] - fit.take(rows + side, mode="clip"))
        excess[rows] = np.minimum(excess[rows], distances / limits[rows])
    return excess


def _noise(readings: np.ndarray) -> tuple[np.ndarray, Scatter, Scatter, float]:
    """Which readings have noise, its size overall and at each one, and the least variance."""
    steps = np.diff(readings)
    is_noisy = np.ones(readings.size, bool)
    tie = 1.0  # the error of floats
    if np.count_nonzero(steps == 0) >= LONGEST_BURST:
        ends = np.arange(readings.size)
        series, *pairs = cast("list[Array]", [readings, ends[:-1], ends[1:], is_noisy[1:]])
        is_used = np.asarray(noisy_pairs(series, Pairs(*pairs)))
        is_noisy = np.append(is_used, False) | np.append(False, is_used)
        steps = steps[is_used]
    noise = scatter(steps, tie)
    if noise.sigma == 0 or steps.size < 2:
        return is_noisy, noise, noise, 1.0
    # Slopes that differ pass for noise in the steps, but not in their differences.
    bends = np.diff(steps) / 3**0.5
    sample = scatter(bends[:NOISE_PLACES], tie).sigma
    least = min(max(sample, 1) / noise.sigma / 2, 0.5) ** 2
    firsts = _noise_changes(bends, max(LEAST_SHARE * sample, noise.grain / 4, tie))
    if firsts.size == 0:
        return is_noisy, noise, noise, least
    parts = np.array([scatter(part, tie) for part in np.split(steps, firsts + 1)])
    # In a stretch of ties, the noise is what the rounding hides.
    quiet = parts[:, 0] == 0
    parts[quiet, 1:] = noise.grain, noise.dither
    parts[:, 0] = np.maximum(parts[:, 0], max(LEAST_SHARE * noise.sigma, noise.dither**0.5))
    stretch = np.searchsorted(firsts + 1, np.cumsum(is_noisy) - 1, side="right")
    return is_noisy, noise, Scatter(*parts.T[:, stretch]), least


def _noise_changes(bends: np.ndarray, least: float) -> np.ndarray:
    """Where the noise changes its size: the change points of the logarithms of the bends."""
    width = bends.size // NOISE_PLACES + 1
    logs = np.log(np.maximum(np.abs(bends[: bends.size // width * width]), least))
    logs = logs.reshape(-1, width).mean(axis=1, keepdims=True)
    ones = np.ones_like(logs)
    series = Series(logs, ones * width, ones, np.ones(len(logs), bool))
    penalty = 3 * np.log(bends.size + 1) * LOG_VARIANCE
    found = segment(series, plain_dynamics(1), penalty).changes * width
    # A burst of outliers is no stretch of its own.
    lengths = np.diff(found, prepend=0, append=bends.size)
    is_long = lengths >= 2 * recording.HABIT
    return found[is_long[:-1] & is_long[1:] | is_long[1:] & (np.cumsum(is_long)[:-1] > 0)]


def _running_median(readings: np.ndarray) -> np.ndarray:
    """It keeps steps and slopes as they are."""
    from scipy.ndimage import median_filter  # Importing it takes a while.

    return median_filter(readings, 2 * min(LONGEST_BURST, readings.size // 3) + 1, mode="reflect")
