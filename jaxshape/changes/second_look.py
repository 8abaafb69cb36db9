"""What only a first fit can show about the noise and the outliers of one channel."""

import math

import numpy as np

from jaxshape.changes.cleaning import LEAST_SHARE, LONGEST_BURST, MILD, Channel
from jaxshape.noise.recording import HABIT, MEDIAN_DIFFERENCE, SAMPLE, median

# The degrees of freedom of Student's t that are tried for the steps of a walk.
TAILS = (2, 4, 8)


def without_bursts(channel: Channel, level: np.ndarray, changes: np.ndarray) -> Channel:
    """Outliers in a row drag the running median along, and then come back as a short segment."""
    firsts = np.append(0, changes)
    counts = np.add.reduceat(channel.is_inlier.astype(int), firsts)
    jumps = level[changes] - level[changes - 1]
    # A short segment that lies between its neighbours is part of a transition.
    turns = np.append(0, jumps) * np.append(jumps, 0) < 0
    is_burst = turns & (counts <= LONGEST_BURST)
    is_burst[[0, -1]] = counts[[0, -1]] <= LONGEST_BURST // 2
    if changes.size == 0 or not is_burst.any() or 2 * counts[is_burst].sum() > counts.sum():
        return channel
    rows = np.repeat(is_burst, np.diff(firsts, append=level.size)) & channel.is_inlier
    return channel._replace(excess=np.where(rows, MILD, channel.excess))


def with_noise_by_level(channel: Channel, level: np.ndarray) -> Channel:
    """The channel with a variance that is linear in the level, as for counts, if likelier."""
    rows = np.flatnonzero(channel.is_inlier & channel.is_noisy)
    rows = rows[:: rows.size // (8 * SAMPLE) + 1]
    if rows.size < 2 * HABIT or np.ptp(x := level[rows]) == 0:
        return channel
    squares = (channel.values[rows] - x) ** 2
    spreads = channel.spreads[rows]
    floor = max(LEAST_SHARE**2, channel.dither * float(spreads.min()))
    if squares.mean() <= floor:
        return channel
    # Without Akaike's gain from a first step, the rest is not worth taking.
    if (spreads == spreads[0]).all():
        x0 = x - x.mean()
        squares0 = squares / squares.mean() - 1
        if (x0 @ squares0) ** 2 < 4 * (x0 @ x0):
            return channel
    variances = spreads
    for _ in range(3):  # Fisher's scoring
        weights = variances**-2 / np.sum(variances**-2)
        centre = weights @ x
        mean = weights @ squares
        slope = (weights * (x - centre)) @ squares / (weights @ (x - centre) ** 2)
        variances = np.maximum(mean + slope * (x - centre), floor)

    def deviance(variances: np.ndarray) -> float:
        return float(rows.size * np.log(np.mean(squares / variances)) + np.log(variances).sum())

    # Each stretch of its own noise has a size and a place.
    parameters = 2 * np.count_nonzero(np.diff(spreads)) - 1
    if deviance(variances) >= deviance(spreads) + parameters * math.log(rows.size):
        return channel
    # The noise keeps the size that the steps gave it, since a poor fit inflates the residuals.
    revised = np.maximum(mean + slope * (level - centre), variances.min())
    revised *= np.exp(np.mean(np.log(spreads / variances)))
    excess = channel.excess * np.sqrt(np.minimum(channel.spreads / revised, 1))
    return channel._replace(spreads=revised, strides=revised, excess=excess)


def as_a_walk(channel: Channel, price: float) -> Channel:
    """A walk strays from its running median by itself, and its steps may have heavy tails."""
    channel = channel._replace(excess=channel.excess / MILD)
    rows = np.flatnonzero(channel.is_inlier & channel.is_noisy)
    gaps = np.diff(rows)
    steps = np.diff(channel.values[rows]) / gaps
    if steps.size < 2 * HABIT:
        return channel
    sizes = np.abs(steps - median(steps)) * np.sqrt(gaps / channel.spreads[rows[:-1]])
    if (factors := _step_variances(sizes, price)) is None:
        return channel
    strides = channel.spreads.copy()
    strides[rows[0] : rows[-1]] *= np.repeat(factors, gaps)
    return channel._replace(strides=strides)


def _step_variances(sizes: np.ndarray, price: float) -> np.ndarray | None:
    """A factor on the variance of each step, if Student's t suits them better than a Gaussian.

    That is a Gaussian whose variance is drawn anew at each step. A step that even t makes as
    unlikely as a change must be keeps its variance, and so remains a jump.
    """
    from scipy.special import ndtr, stdtrit  # Importing it takes a while.

    if (usual := median(sizes)) < LEAST_SHARE:  # The steps are coarse, or mostly drift.
        return None
    # In each case a step may instead be a jump, to anywhere within the range of the steps.
    jump = 2 * math.log(sizes.size * 2 * sizes.max())
    sigma = usual * 2**0.5 / MEDIAN_DIFFERENCE
    sigma = float(np.sqrt(np.mean(sizes[sizes < price**0.5 * sigma] ** 2)))
    least = np.minimum((sizes / sigma) ** 2 + math.log(2 * math.pi * sigma**2), jump).sum()
    factors = None
    for freedom in TAILS:
        scale = usual / stdtrit(freedom, 0.75)
        squares = (sizes / scale) ** 2
        log_beta = math.lgamma(freedom / 2) - math.lgamma((freedom + 1) / 2)
        constant = math.log(freedom * math.pi * scale**2) + 2 * log_beta
        deviance = np.minimum((freedom + 1) * np.log1p(squares / freedom) + constant, jump).sum()
        if deviance < least:
            least = deviance
            limit = stdtrit(freedom, ndtr(-(price**0.5))) ** 2
            factors = np.where(squares < limit, (freedom + squares) / (freedom + 1), 1)
    return factors
