"""What only a first fit can show about the noise and the outliers of one channel."""

import math

import numpy as np

from jaxshape.changes.cleaning import Channel
from jaxshape.changes.constants import (
    BURST_EXCESS,
    LEAST_LOCAL_NOISE,
    LEAST_SHAPE_SAMPLE,
    LEAST_WALK_STEP,
    LONGEST_BURST,
    SCORING_STEPS,
    STUDENT_FREEDOMS,
    VARIANCE_SAMPLE,
    WALK_ALLOWANCE,
)
from jaxshape.noise.constants import MEDIAN_DIFFERENCE
from jaxshape.noise.recording import median, subsample


def without_bursts(channel: Channel, level: np.ndarray, changes: np.ndarray) -> Channel:
    """Outliers in a row drag the running median along, and then come back as a short segment."""
    firsts = np.append(0, changes)
    counts = np.add.reduceat(channel.is_inlier.astype(int), firsts)
    jumps = level[changes] - level[changes - 1]
    # A short segment that lies between its neighbours is part of a transition.
    reverses = np.append(0, jumps) * np.append(jumps, 0) < 0
    is_burst = reverses & (counts <= LONGEST_BURST)
    is_burst[[0, -1]] = counts[[0, -1]] <= LONGEST_BURST // 2
    if changes.size == 0 or not is_burst.any() or 2 * counts[is_burst].sum() > counts.sum():
        return channel
    rows = np.repeat(is_burst, np.diff(firsts, append=level.size)) & channel.is_inlier
    return channel._replace(excess=np.where(rows, BURST_EXCESS, channel.excess))


def with_noise_by_level(channel: Channel, level: np.ndarray) -> Channel:
    """The channel with a variance that is linear in the level, as for counts, if likelier."""
    rows = np.flatnonzero(channel.is_inlier & channel.is_noisy)
    rows = subsample(rows, VARIANCE_SAMPLE)
    levels = level[rows]
    if rows.size < LEAST_SHAPE_SAMPLE or np.ptp(levels) == 0:
        return channel
    squares = (channel.values[rows] - levels) ** 2
    noise_variances = channel.noise_variances[rows]
    floor = max(LEAST_LOCAL_NOISE**2, channel.dither * float(noise_variances.min()))
    if squares.mean() <= floor:
        return channel
    # Breusch and Pagan's score test: go on only if a slope would lower Akaike's criterion.
    if (noise_variances == noise_variances[0]).all():
        centred_levels = levels - levels.mean()
        relative_squares = squares / squares.mean() - 1
        if (centred_levels @ relative_squares) ** 2 < 4 * (centred_levels @ centred_levels):
            return channel
    variances = noise_variances
    for _ in range(SCORING_STEPS):  # Fisher's scoring
        weights = variances**-2 / np.sum(variances**-2)
        centre = weights @ levels
        mean = weights @ squares
        slope = (weights * (levels - centre)) @ squares / (weights @ (levels - centre) ** 2)
        variances = np.maximum(mean + slope * (levels - centre), floor)

    def deviance(variances: np.ndarray) -> float:
        return float(rows.size * np.log(np.mean(squares / variances)) + np.log(variances).sum())

    # Each stretch of its own noise has a size and a place.
    parameters = 2 * np.count_nonzero(np.diff(noise_variances)) - 1
    if deviance(variances) >= deviance(noise_variances) + parameters * math.log(rows.size):
        return channel
    # The noise keeps the size that the steps gave it, since a poor fit inflates the residuals.
    revised = np.maximum(mean + slope * (level - centre), variances.min())
    revised *= np.exp(np.mean(np.log(noise_variances / variances)))
    excess = channel.excess * np.sqrt(np.minimum(channel.noise_variances / revised, 1))
    return channel._replace(noise_variances=revised, step_variances=revised, excess=excess)


def as_a_walk(channel: Channel, price: float) -> Channel:
    """A walk strays from its running median by itself, and its steps may have heavy tails."""
    channel = channel._replace(excess=channel.excess / WALK_ALLOWANCE)
    rows = np.flatnonzero(channel.is_inlier & channel.is_noisy)
    gaps = np.diff(rows)
    steps = np.diff(channel.values[rows]) / gaps
    if steps.size < LEAST_SHAPE_SAMPLE:
        return channel
    sizes = np.abs(steps - median(steps)) * np.sqrt(gaps / channel.noise_variances[rows[:-1]])
    factors = _step_variances(sizes, price)
    if factors is None:
        return channel
    step_variances = channel.noise_variances.copy()
    step_variances[rows[0] : rows[-1]] *= np.repeat(factors, gaps)
    return channel._replace(step_variances=step_variances)


def _step_variances(sizes: np.ndarray, price: float) -> np.ndarray | None:
    """A factor on the variance of each step, if Student's t suits them better than a Gaussian.

    That is a Gaussian whose variance is drawn anew at each step. A step that even t makes as
    unlikely as a change must be keeps its variance, and so remains a jump.
    """
    from scipy.special import ndtr, stdtrit  # Importing it takes a while.

    usual = median(sizes)
    if usual < LEAST_WALK_STEP:
        return None
    # In each case a step may instead be a jump, to anywhere within the range of the steps.
    jump_deviance = 2 * math.log(sizes.size * 2 * sizes.max())
    sigma = usual * 2**0.5 / MEDIAN_DIFFERENCE
    sigma = float(np.sqrt(np.mean(sizes[sizes < price**0.5 * sigma] ** 2)))
    gaussian = (sizes / sigma) ** 2 + math.log(2 * math.pi * sigma**2)
    least_deviance = np.minimum(gaussian, jump_deviance).sum()
    factors = None
    for freedom in STUDENT_FREEDOMS:
        scale = usual / stdtrit(freedom, 0.75)
        squares = (sizes / scale) ** 2
        log_beta = math.lgamma(freedom / 2) - math.lgamma((freedom + 1) / 2)
        constant = math.log(freedom * math.pi * scale**2) + 2 * log_beta
        student = (freedom + 1) * np.log1p(squares / freedom) + constant
        deviance = np.minimum(student, jump_deviance).sum()
        if deviance < least_deviance:
            least_deviance = deviance
            limit = stdtrit(freedom, ndtr(-(price**0.5))) ** 2
            factors = np.where(squares < limit, (freedom + squares) / (freedom + 1), 1)
    return factors
