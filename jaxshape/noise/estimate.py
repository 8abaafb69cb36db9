"""The estimate of the noise, from differences between neighbours outside constant regions.

`estimate_noise` takes any graph, in NumPy or JAX, and gives the median absolute difference, scaled
to a Gaussian's deviation. `estimate_series_noise` takes one series in NumPy. It goes on from that
median to a trimmed root mean square, `scatter`, which also measures rounded readings. Where ties
have misled the median, `estimate_noise` reports that second figure too.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxshape.kernels.sequences.selection import median
from jaxshape.noise import recording
from jaxshape.noise.channels import noise_correlation
from jaxshape.noise.constant_regions import noisy_pairs
from jaxshape.noise.constants import (
    LEAST_NOISE_SHARE,
    LEAST_TIES,
    MEDIAN_DIFFERENCE,
    MOST_CHANNELS,
    OUTLIER_DEVIATIONS,
    SAMPLE_STEPS,
    SUSPECT_COUNT,
    SUSPECT_SHARE,
)
from jaxshape.set_functions.protocols import Pairs
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers
from jaxshape.support.driver import each


class Noise(NamedTuple):
    """The noise of a reading of weight one. Its channels have covariance sigma²·`covariance`."""

    sigma: Array
    is_known: Array  # whether the readings say anything about sigma
    covariance: Array | None  # None for independent channels
    channel_sigmas: Array
    channel_pairs: Array  # how many differences each of those rests on
    coarse_sigma: Array | float  # of rounded or held readings, if their ties have misled `sigma`


class Scatter(NamedTuple):
    """The noise of a series, which may be rounded."""

    sigma: float
    resolution: float  # the usual size of a step that is no tie, if most steps are ties, or else 0
    # Rare steps are far from Gaussian. Noise of this variance would smooth them, as dither does.
    dither: float


class SeriesNoise(NamedTuple):
    scatter: Scatter
    is_noisy: np.ndarray  # for each reading, and false within a constant stretch
    steps: np.ndarray  # the differences on which the estimate rests


NO_SCATTER = Scatter(0.0, 0.0, 0.0)


def estimate_noise(z: Numbers, is_seen: Numbers, weights: Numbers | None, pairs: Pairs) -> Noise:
    """The noise of z, which has a value or a row of channels for each element.

    `is_seen` and any weights have the shape of z. Constant channels are left out.
    """
    xp = arrays.namespace(z, is_seen, *pairs)
    size = len(z)

    def by_channel(array: Numbers) -> Array:
        return xp.reshape(array, (size, -1)).T

    values = by_channel(z)
    has_reading = by_channel(is_seen)
    tail, head, is_live = pairs
    is_live = is_live[None] & has_reading[:, tail] & has_reading[:, head]
    differences = values[:, tail] - values[:, head]
    if weights is not None:
        variances = 1 / xp.where(has_reading, by_channel(weights), 1)
        differences /= xp.sqrt((variances[:, tail] + variances[:, head]) / 2)

    def one_channel(rows: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        values, differences, is_live = rows
        is_used = xp.asarray(noisy_pairs(values, Pairs(tail, head, is_live)))
        return is_used, _deviation(xp, differences, is_used)

    is_used, sigmas = each(one_channel, (values, differences, is_live), pairs)
    is_used &= (sigmas > 0)[:, None]
    sigma = sigmas[0]
    covariance = None
    if len(values) > 1:
        sigma, covariance = _pooled(xp, differences, is_used, sigmas, pairs, size)
    has_one_reading = (xp.sum(has_reading, axis=1) == 1).all()
    is_known = is_live.any() | has_one_reading
    coarse = _coarse_sigma(values, differences, is_live, pairs, sigma) if xp is np else 0 * sigma
    return Noise(xp.asarray(sigma), is_known, covariance, sigmas, xp.sum(is_used, axis=1), coarse)


def estimate_series_noise(readings: np.ndarray, tie: float) -> SeriesNoise:
    """The noise of a series without missing readings. Up to `tie`, a step counts as 0."""
    steps = np.diff(readings)
    is_noisy = np.ones(readings.size, bool)
    if np.count_nonzero(steps == 0) >= LEAST_TIES:
        rows = np.arange(readings.size)
        chain = (rows[:-1], rows[1:], is_noisy[1:])
        is_used = np.asarray(noisy_pairs(readings, chain))
        is_noisy = np.append(is_used, False) | np.append(False, is_used)
        steps = steps[is_used]
    return SeriesNoise(scatter(steps, tie), is_noisy, steps)


def scatter(steps: np.ndarray, tie: float) -> Scatter:
    """The noise, from the steps that are neither jumps nor outliers. Up to `tie`, a step is 0."""
    if steps.size == 0:
        return NO_SCATTER
    steps = steps - recording.median(steps)
    sizes = np.abs(steps)
    moves = sizes[sizes > tie]
    if moves.size == 0:
        return NO_SCATTER
    usual_move = recording.median(moves)
    ties = sizes.size - moves.size
    is_coarse = ties > moves.size
    if is_coarse and not recording.flickers(steps, tie):
        # There is no noise but that of rounding, which is uniform over one unit.
        unit = usual_move if recording.is_rounded_slope(steps, tie, usual_move) else 0.0
        return Scatter(unit / 12**0.5, unit, unit**2 / 12)
    # A step is the difference of two readings, and so has twice their variance.
    largest_inlier = OUTLIER_DEVIATIONS * 2**0.5 * usual_move / MEDIAN_DIFFERENCE
    kept = moves[moves <= largest_inlier]
    mean_square = kept @ kept / (kept.size + ties)
    sigma = float(np.sqrt(mean_square / 2))
    resolution = usual_move if is_coarse else 0.0
    dither = ties / sizes.size * usual_move**2 / 12
    return Scatter(sigma, resolution, dither)


def _deviation(xp: ModuleType, differences: Array, is_used: Array) -> Array:
    return xp.asarray(median(abs(differences), is_used) / MEDIAN_DIFFERENCE)


def _coarse_sigma(
    z: Array, differences: Array, is_live: Array, pairs: Pairs, sigma: Array
) -> float:
    """The noise of rounded or held readings, or 0 unless it is over twice `sigma`."""
    sample = np.flatnonzero(is_live[0, :SAMPLE_STEPS])
    rows = pairs.tail[sample]
    steps = np.asarray(differences[0, sample], float)
    is_series = len(z) == 1 and np.all(np.abs(pairs.head[sample] - rows) == 1)
    series = recording.as_measured(np.asarray(z[0, rows], float)) if is_series else np.zeros(0)
    is_held = np.isnan(series)
    found = 0.0
    if is_held.any():
        found = scatter(np.diff(series[~is_held]), 0).sigma
    elif unit := recording.jittered_unit(steps):
        found = scatter(steps, unit / 2).sigma
    elif sigma == 0:
        is_varied = (is_live & (differences != 0)).any(axis=1)
        known = np.asarray(differences[is_live & is_varied[:, None]], float)
        if np.count_nonzero(known) > max(SUSPECT_COUNT, SUSPECT_SHARE * known.size):
            found = scatter(known, 0).sigma or float(known.std()) / 2**0.5
    return found if found > 2 * sigma else 0.0


def _pooled(
    xp: ModuleType, differences: Array, is_used: Array, sigmas: Array, pairs: Pairs, size: int
) -> tuple[Array, Array | None]:
    """One sigma for the channels that have noise, and their covariance in units of its square."""
    dtype = differences.dtype
    is_noisy = sigmas > 0
    plain = _deviation(xp, differences, is_used)
    # Each channel is compared with the last one before it that has noise.
    index = xp.arange(len(sigmas), dtype=np.int32)
    accumulate = np.maximum.accumulate if xp is np else lax.cummax
    before = accumulate(xp.where(is_noisy, index, 0))[:-1]
    is_compared = is_used[1:] & is_used[before]
    # Texture inflates the plain estimate, and cancels between channels. So does shared noise.
    own = _deviation(xp, differences[1:] - differences[before], is_compared) / 2**0.5
    shared = xp.zeros((), dtype)
    covariance = None
    if len(sigmas) <= MOST_CHANNELS:
        units = xp.where(is_noisy, sigmas, 1)[:, None]
        correlation = noise_correlation(xp, differences / units, is_used, pairs, size)
        counts = xp.sum(is_compared, axis=1, dtype=dtype)
        shared = xp.sum(counts * correlation[index[1:], before]) / xp.maximum(counts.sum(), 1)
        has_noise = (is_noisy | ~is_noisy.any()).astype(dtype)
        covariance = correlation * has_noise[:, None] * has_noise[None]
    own_share = own / xp.where(plain > 0, plain, 1)
    noise_share = xp.sqrt(own_share**2 + xp.maximum(shared, 0))
    noise_share = xp.clip(noise_share, LEAST_NOISE_SHARE, 1)
    return plain * xp.where(is_compared.any(), noise_share, 1), covariance
