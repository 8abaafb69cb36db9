"""The stretches of a series in which the noise has a size of its own."""

from typing import NamedTuple

import numpy as np

from jaxshape.changes.constants import (
    LEAST_LOCAL_NOISE,
    LOG_VARIANCE,
    NOISE_PLACES,
    SHORTEST_NOISE_STRETCH,
    VARIANCE_SAMPLE,
)
from jaxshape.changes.segments import Series, plain_dynamics, segment
from jaxshape.noise.estimate import SeriesNoise, scatter


class LocalNoise(NamedTuple):
    """The fields of a `Scatter`, for the whole series or for each reading."""

    sigma: float | np.ndarray
    resolution: float | np.ndarray
    dither: float | np.ndarray


def local_noise(estimate: SeriesNoise, tie: float) -> tuple[LocalNoise, float]:
    """The noise at each reading, and the least share of its variance that a fit may leave."""
    overall, is_noisy, steps = estimate
    if overall.sigma == 0 or steps.size < 2:
        return LocalNoise(*overall), 1.0
    # Slopes that differ pass for noise in the steps, but not in the second differences.
    # Dividing those by √3 gives them the variance of a step.
    second_differences = np.diff(steps) / 3**0.5
    detrended_sigma = scatter(second_differences[:VARIANCE_SAMPLE], tie).sigma
    detrended_share = min(max(detrended_sigma, tie) / overall.sigma, 1)
    least_variance = (detrended_share / 2) ** 2

    least_size = max(LEAST_LOCAL_NOISE * detrended_sigma, overall.resolution / 4, tie)
    starts = _noise_changes(second_differences, least_size) + 1
    if starts.size == 0:
        return LocalNoise(*overall), least_variance
    stretches = [scatter(part, tie) for part in np.split(steps, starts)]
    sigma, resolution, dither = np.array(stretches).T
    # In a stretch of ties, the noise is what the rounding hides.
    is_tied = sigma == 0
    resolution[is_tied] = overall.resolution
    dither[is_tied] = overall.dither
    least_sigma = max(LEAST_LOCAL_NOISE * overall.sigma, overall.dither**0.5)
    sigma = np.maximum(sigma, least_sigma)
    stretch = np.searchsorted(starts, np.cumsum(is_noisy) - 1, side="right")
    return LocalNoise(sigma[stretch], resolution[stretch], dither[stretch]), least_variance


def _noise_changes(differences: np.ndarray, least_size: float) -> np.ndarray:
    """Where the noise changes its size: the change points of log |difference|."""
    width = differences.size // NOISE_PLACES + 1
    blocks = differences.size // width
    sizes = np.maximum(np.abs(differences[: blocks * width]), least_size)
    mean_logs = np.log(sizes).reshape(blocks, width).mean(axis=1, keepdims=True)
    ones = np.ones_like(mean_logs)
    series = Series(
        mean_logs, weights=ones * width, step_variances=ones, may_start=np.ones(blocks, bool)
    )
    penalty = 3 * np.log(differences.size + 1) * LOG_VARIANCE
    changes = segment(series, plain_dynamics(1), penalty).changes * width
    # A short stretch joins the long one before it, or at the start the one after it.
    lengths = np.diff(changes, prepend=0, append=differences.size)
    is_long = lengths >= SHORTEST_NOISE_STRETCH
    follows_a_long_one = np.cumsum(is_long)[:-1] > 0
    return changes[is_long[1:] & follows_a_long_one]
