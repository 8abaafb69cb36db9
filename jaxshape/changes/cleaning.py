"""One channel in units of its noise, with its outliers marked, before any change point is known."""

from typing import NamedTuple

import numpy as np

from jaxshape.changes.constants import (
    CLIPPING_DISTANCE,
    FLOAT_NOISE,
    LARGEST_READING,
    LEAST_OUTLIER_UNITS,
    LONGEST_BURST,
    MILD_EXCESS,
    RANGE_SAMPLE,
)
from jaxshape.changes.local_noise import LocalNoise, local_noise
from jaxshape.noise.constants import OUTLIER_DEVIATIONS
from jaxshape.noise.estimate import estimate_series_noise
from jaxshape.noise.recording import median, subsample


class Channel(NamedTuple):
    """A series in units of its noise: `z = centre + unit·values`."""

    values: np.ndarray  # a missing reading is filled in
    is_seen: np.ndarray
    is_searched: np.ndarray  # seen, and not within a move
    may_start: np.ndarray  # whether this channel lets a segment start here
    noise_variances: np.ndarray  # the variance of the noise around each reading
    step_variances: np.ndarray  # to which the variance of a walk's next step is proportional
    excess: np.ndarray  # its distance from the running median, which exceeds 1 for an outlier
    is_noisy: np.ndarray  # false within a constant stretch
    least_variance: float  # below which a fit has only traced the noise
    dither: float  # the variance that rounding adds, relative to that of the noise
    centre: float
    unit: float
    sigma: float  # the size of the unit, or 0 if there is no noise

    @property
    def is_inlier(self) -> np.ndarray:
        return self.is_searched & (self.excess <= 1)


def clean(z: np.ndarray, sigma: float | None, eps: float, outliers: bool) -> Channel:
    """`z` has NaN for a missing reading, and was stored with the relative precision `eps`."""
    is_seen = ~np.isnan(z)
    if not is_seen.any():
        return _empty_channel(z.size)
    readings = z if is_seen.all() else z[is_seen]
    centre = median(subsample(readings, RANGE_SAMPLE))
    # In units of the floats' error, no square overflows or vanishes.
    float_error = _float_error(readings, centre)
    largest = LARGEST_READING * float_error
    readings = np.clip(readings - centre, -largest, largest) / float_error

    if sigma is None:
        estimate = estimate_series_noise(readings, tie=1.0)
        is_noisy = estimate.is_noisy
        overall = estimate.scatter.sigma
        local, least_variance = local_noise(estimate, tie=1.0)
        least_sigma = _storage_error(readings, centre / float_error, eps)
        sigma = overall * float_error
    else:
        is_noisy = np.ones(readings.size, bool)
        overall = sigma / float_error
        local = LocalNoise(overall, resolution=0.0, dither=0.0)
        least_variance = 1.0
        least_sigma = 1.0
    if overall <= least_sigma:
        least_variance = 1.0
    unit = max(overall, least_sigma)
    readings /= unit
    deviations = np.maximum(local.sigma, least_sigma) / unit

    level = _running_median(readings) if outliers else readings
    rounding_limit = LEAST_OUTLIER_UNITS * local.resolution / unit
    limits = np.maximum(OUTLIER_DEVIATIONS * deviations, rounding_limit)
    excess = _excess(readings, level, limits)
    reach = np.ptp(level) + CLIPPING_DISTANCE
    values = np.clip(readings, level.min() - reach, level.max() + reach)
    noise_variances = np.full(level.size, deviations**2)

    if readings.size < z.size:
        seen = np.flatnonzero(is_seen)
        rows = np.arange(z.size)
        noise_variances = np.interp(rows, seen, noise_variances)
        values = _placed(values, seen, np.interp(rows, seen, level))
        excess = _placed(excess, seen, np.zeros(z.size))
        is_noisy = _placed(is_noisy, seen, np.zeros(z.size, bool))
    return Channel(
        values=values,
        is_seen=is_seen,
        is_searched=is_seen,
        may_start=is_seen,
        noise_variances=noise_variances,
        step_variances=noise_variances,
        excess=excess,
        is_noisy=is_noisy,
        least_variance=least_variance,
        dither=float(np.mean(local.dither / unit / unit / deviations**2)),
        centre=centre,
        unit=unit * float_error,
        sigma=sigma,
    )


def _empty_channel(rows: int) -> Channel:
    return Channel(
        values=np.zeros(rows),
        is_seen=np.zeros(rows, bool),
        is_searched=np.zeros(rows, bool),
        may_start=np.zeros(rows, bool),
        noise_variances=np.ones(rows),
        step_variances=np.ones(rows),
        excess=np.zeros(rows),
        is_noisy=np.zeros(rows, bool),
        least_variance=1,
        dither=0,
        centre=np.nan,
        unit=1,
        sigma=np.nan,
    )


def _float_error(readings: np.ndarray, centre: float) -> float:
    """The size below which a difference between these readings means nothing."""
    distances = np.sort(np.abs(subsample(readings, RANGE_SAMPLE) - centre))
    ninth_decile = distances[9 * distances.size // 10]
    # The first of these measures of scale that is not 0.
    scale = ninth_decile or np.abs(readings - centre).max() or abs(centre) or 1
    return float(max(FLOAT_NOISE * scale, 8 * np.spacing(abs(centre))))


def _storage_error(centred: np.ndarray, centre: float, eps: float) -> float:
    """The most that the readings' own type has rounded them. All is in units of the floats' error.

    A type shorter than float64 rounds a clean line by more at one end than at the other.
    """
    range_without_outliers = 1 / FLOAT_NOISE
    farthest = min(np.abs(centred).max(), range_without_outliers)
    magnitude = abs(centre) + farthest
    return max(eps * magnitude, 1)


def _placed(values: np.ndarray, rows: np.ndarray, background: np.ndarray) -> np.ndarray:
    background[rows] = values
    return background


def _excess(readings: np.ndarray, fit: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Next to a step the median leans to the other side, so the level on either side counts too."""
    excess = np.abs(readings - fit) / limits
    limits = np.broadcast_to(limits, fit.shape)
    rows = np.flatnonzero((excess > 1) & (excess < MILD_EXCESS))
    for side in -LONGEST_BURST - 1, LONGEST_BURST + 1:
        distances = np.abs(readings[rows] - fit.take(rows + side, mode="clip"))
        excess[rows] = np.minimum(excess[rows], distances / limits[rows])
    return excess


def _running_median(readings: np.ndarray) -> np.ndarray:
    """A level that ignores short bursts, and keeps steps and slopes as they are."""
    from scipy.ndimage import median_filter  # Importing it takes a while.

    radius = min(LONGEST_BURST, readings.size // 3)
    return median_filter(readings, 2 * radius + 1, mode="reflect")
