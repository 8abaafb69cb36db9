"""Estimating the noise from differences between neighbours."""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.kernels.sequences.selection import median
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.noise import recording
from jaxshape.noise.constant_regions import noisy_pairs, totals_at_ends
from jaxshape.noise.readings import Readings
from jaxshape.noise.recording import MEDIAN_DIFFERENCE
from jaxshape.set_functions.neighbours import neighbours
from jaxshape.set_functions.protocols import Pairs
from jaxshape.support import arrays
from jaxshape.support.driver import each

# An estimated sigma of 0 is suspect if this share of neighbours differ, and at least this many.
BUSY_SHARE = 0.1
BUSY_COUNT = 10
# Texture is taken to explain at most what lies above this share of the plain estimate.
LEAST_SHARE = 0.8
# A difference past this many deviations of the noise is a jump or an outlier.
JUMP = 5.0
# Faint texture correlates the channels by about this much, even where a picture is calm.
TEXTURE_CORRELATION = 0.15
# Only a sample of at least this many pairs is halved, to keep its calmer half.
AMPLE_PAIRS = 400
# The covariance is quadratic in the channels. With more than this many, they count as independent.
MOST_CHANNELS = 1024


class Noise(NamedTuple):
    """The noise of a reading of weight one. Its channels have covariance sigma²·`covariance`."""

    sigma: Array
    is_known: Array  # whether the readings say anything about sigma
    covariance: Array | None  # None for independent channels
    channel_sigmas: Array
    channel_pairs: Array  # how many differences each of those rests on
    coarse_sigma: Array | float  # of rounded or held readings, if their ties have misled `sigma`


def estimate_noise(readings: Readings) -> Noise | None:
    """The noise outside constant regions and channels, or None if F has no edges."""
    # Inside `jit`, even the neighbours of a constant F are traced.
    if arrays.is_concrete(readings) and arrays.is_concrete(pairs := _neighbours(readings.F)):
        return None if pairs is None else _noise(np, *arrays.on_host((readings, pairs)))
    return _traced_noise(readings)


_neighbours = jax.jit(with_auto_axes(neighbours))


@jax.jit
@with_auto_axes
def _traced_noise(readings: Readings) -> Noise | None:
    readings = lax.stop_gradient(readings)
    pairs = neighbours(readings.F)
    return None if pairs is None else _noise(jnp, readings, pairs)


def _noise(xp: ModuleType, readings: Readings, pairs: Pairs) -> Noise:
    size = len(readings.z)
    # From here on, each channel is a row.
    z, is_seen = (a.reshape(size, -1).T for a in (readings.z, readings.is_seen))
    tail, head, is_live = pairs
    is_live = is_live[None] & is_seen[:, tail] & is_seen[:, head]
    differences = z[:, tail] - z[:, head]
    if readings.sample_weight is not None:
        variances = 1 / xp.where(is_seen, readings.sample_weight.reshape(size, -1).T, 1)
        differences /= xp.sqrt((variances[:, tail] + variances[:, head]) / 2)

    def one_channel(rows: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        z, differences, is_live = rows
        is_used = noisy_pairs(z, Pairs(tail, head, is_live))
        return is_used, _deviation(differences, is_used)

    is_used, sigmas = each(one_channel, (z, differences, is_live), pairs)
    is_used &= (sigmas > 0)[:, None]
    sigma = sigmas[0]
    covariance = None
    if len(z) > 1:
        sigma, covariance = _pooled(xp, differences, is_used, sigmas, pairs, size)
    is_known = is_live.any() | (xp.sum(is_seen, axis=1) == 1).all()
    coarse = _coarse_sigma(z, differences, is_live, pairs, sigma) if xp is np else 0 * sigma
    return Noise(xp.asarray(sigma), is_known, covariance, sigmas, xp.sum(is_used, axis=1), coarse)


def _deviation(differences: Array, is_used: Array) -> Array:
    return median(abs(differences), is_used) / MEDIAN_DIFFERENCE


def _coarse_sigma(
    z: Array, differences: Array, is_live: Array, pairs: Pairs, sigma: Array
) -> float:
    """Rounded and held readings tie most neighbours, as a signal without noise does."""
    first = slice(recording.SAMPLE)
    rows = pairs.tail[first][is_live[0, first]]
    steps = differences[0, first][is_live[0, first]]
    is_series = len(z) == 1 and np.all(np.abs(pairs.head[first][is_live[0, first]] - rows) == 1)
    found = 0.0
    if is_series and np.isnan(series := recording.as_measured(np.asarray(z[0, rows], float))).any():
        found = recording.scatter(np.diff(series[~np.isnan(series)]), 0).sigma
    elif unit := recording.jittered_unit(np.asarray(steps, float)):
        found = recording.scatter(np.asarray(steps, float), unit / 2).sigma
    elif sigma == 0:
        is_varied = (is_live & (differences != 0)).any(axis=1)
        known = np.asarray(differences[is_live & is_varied[:, None]], float)
        if np.count_nonzero(known) > max(BUSY_COUNT, BUSY_SHARE * known.size):
            found = recording.scatter(known, 0).sigma or float(known.std()) / 2**0.5
    return found if found > 2 * sigma else 0.0


def _pooled(
    xp: ModuleType, differences: Array, is_used: Array, sigmas: Array, pairs: Pairs, size: int
) -> tuple[Array, Array | None]:
    """One sigma for the channels that have noise, and their covariance in units of its square."""
    dtype = differences.dtype
    is_noisy = sigmas > 0
    plain = _deviation(differences, is_used)
    # Each channel is compared with the last one before it that has noise.
    index = xp.arange(len(sigmas), dtype=np.int32)
    accumulate = np.maximum.accumulate if xp is np else lax.cummax
    before = accumulate(xp.where(is_noisy, index, 0))[:-1]
    is_compared = is_used[1:] & is_used[before]
    # Texture inflates the plain estimate, and cancels between channels. So does shared noise.
    own = _deviation(differences[1:] - differences[before], is_compared) / 2**0.5
    shared = xp.zeros((), dtype)
    covariance = None
    if len(sigmas) <= MOST_CHANNELS:
        units = xp.where(is_noisy, sigmas, 1)[:, None]
        correlation = _correlation(xp, differences / units, is_used, pairs, size)
        counts = xp.sum(is_compared, axis=1, dtype=dtype)
        shared = xp.sum(counts * correlation[index[1:], before]) / xp.maximum(counts.sum(), 1)
        has_noise = (is_noisy | ~is_noisy.any()).astype(dtype)
        covariance = correlation * has_noise[:, None] * has_noise[None]
    share = xp.sqrt((own / xp.where(plain > 0, plain, 1)) ** 2 + xp.maximum(shared, 0))
    return plain * xp.where(is_compared.any(), xp.clip(share, LEAST_SHARE, 1), 1), covariance


def _correlation(xp: ModuleType, scores: Array, is_used: Array, pairs: Pairs, size: int) -> Array:
    """Of the channels' noise, from differences in deviations.

    Texture is correlated too, but comes in patches. So only the quarter of the pairs with the
    calmest surroundings counts.
    """
    dtype = scores.dtype
    product = np.matmul if xp is np else functools.partial(jnp.matmul, precision="highest")
    scores = xp.where(is_used, xp.clip(scores, -JUMP, JUMP), 0)
    channels = xp.sum(is_used, axis=0, dtype=dtype)
    energy = xp.sum(scores**2, axis=0) / xp.maximum(channels, 1)
    around = _total_around(xp.minimum(channels, 1), pairs, size)
    activity = _total_around(energy, pairs, size) / xp.maximum(around, 1)
    is_calm = channels > 0
    for _ in range(2):
        is_ample = xp.sum(is_calm) >= AMPLE_PAIRS
        is_calm &= (activity <= median(activity, is_calm)) | ~is_ample

    def among(is_chosen: Array) -> tuple[Array, Array]:
        """The correlations and counts. Two channels are compared on the pairs that both have."""
        is_kept = (is_used & is_chosen[None] & (abs(scores) < JUMP)).astype(dtype)
        kept = scores * is_kept
        squares = product(kept**2, is_kept.T)
        lengths = xp.sqrt(squares * squares.T)
        return product(kept, kept.T) / xp.where(lengths > 0, lengths, 1), product(
            is_kept, is_kept.T
        )

    found, counts = among(is_calm)
    # Noise is correlated alike everywhere. What busier pairs add shows the strength of the texture.
    texture = xp.maximum(among((channels > 0) & ~is_calm)[0] - found, TEXTURE_CORRELATION)
    # What texture or chance would give counts as 0, and twice as much counts in full.
    doubt = xp.minimum(texture + 1 / xp.sqrt(xp.maximum(counts, 1)), 0.5)
    shrunk = xp.sign(found) * xp.clip(2 * (abs(found) - doubt), 0, abs(found))
    return xp.where(xp.eye(len(scores), dtype=bool), 1, shrunk)


def _total_around(values: Array, pairs: Pairs, size: int) -> Array:
    """The sum over the pairs that lie one edge away from each pair.

    On a chain or a grid they share no element with it, and so none of its noise.
    """
    tail, head, is_live = pairs
    live = is_live.astype(values.dtype)
    near = totals_at_ends(pairs, values, values, size)
    past_tail = live * (near[tail] - values)
    past_head = live * (near[head] - values)
    far = totals_at_ends(pairs, past_head, past_tail, size)
    return far[tail] - past_head + far[head] - past_tail
