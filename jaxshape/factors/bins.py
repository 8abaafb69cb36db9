"""Cutting a column of numbers into bins."""

import numpy as np


def quantile_bins(
    values: np.ndarray, weights: np.ndarray, bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """The span and the weight of each quantile. Equal values stay together."""
    starts = np.arange(values.size)
    if values.size > bins:
        # By the middle of its weight, a common value gets a bin of its own.
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        starts = np.unique(np.minimum(middles * bins, bins - 1).astype(int), return_index=True)[1]
    ends = np.append(starts[1:], values.size) - 1
    return np.stack([values[starts], values[ends]], axis=1), np.add.reduceat(weights, starts)
