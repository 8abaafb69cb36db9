"""Estimating the noise from differences between neighbours."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.arrays import is_concrete, namespace, on_host
from jaxshape.kernels.sequences.selection import median
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.learning.signals.fits import Readings
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.neighbours import at_edges

# The median of |x − y| for independent standard normal x and y.
MEDIAN_DIFFERENCE = 0.9538725524089398
# An estimated sigma of 0 is suspect if this share of neighbours differ, and at least this many.
BUSY_SHARE, BUSY_COUNT = 0.1, 10
# Channels share one sigma, which misleads if their own differ by this factor, over this many edges.
UNEVEN_RATIO, UNEVEN_COUNT = 4, 50
LEAST_CONTRAST = 0.8


def estimate_sigma(readings: Readings, *, is_needed: bool) -> Any:
    """The median absolute difference along edges, as a Gaussian deviation.

    Without any such difference it raises if sigma `is_needed`, and otherwise gives None.
    """
    differences = on_host(_differences(readings))
    sigma = None
    if differences is not None:
        xp = namespace(differences)
        estimate = median(xp.abs(differences)) / MEDIAN_DIFFERENCE
        if differences.ndim == 2:
            # Texture inflates the estimate, and cancels between channels. So would noise that they
            # share, hence the floor.
            contrast = median(xp.abs(xp.diff(differences, axis=0))) / (2**0.5 * MEDIAN_DIFFERENCE)
            estimate = xp.fmin(estimate, xp.maximum(contrast, LEAST_CONTRAST * estimate))
        count = xp.sum(readings.is_real & ~xp.isnan(readings.z))
        sigma = xp.where(count > readings.z.size // len(readings.z), estimate, 0)
    if sigma is None or (is_concrete(sigma) and np.isnan(sigma)):
        if not is_needed:
            return None
        cause = "F has no edges" if sigma is None else "no edge of F joins two readings"
        raise ValueError(
            f"The noise is estimated from differences between neighbours, but {cause}. "
            "Pass sigma, the standard deviation of the noise."
        )
    if is_needed and is_concrete(sigma) and sigma == 0:
        _warn_if_coarse(differences[~np.isnan(differences)].astype(np.float64))
    if is_needed and is_concrete(sigma) and differences.ndim == 2:
        _warn_if_uneven(differences)
    return sigma


@jax.jit
@with_auto_axes
def _differences(readings: Readings) -> Array | None:
    """As they would be between readings of weight one."""
    F, z, weights, *_ = lax.stop_gradient(readings)
    differences = functools.partial(_channel_differences, F)
    return (differences if z.ndim == 1 else jax.vmap(differences, 1))(z, weights)


def _channel_differences(F: SetFunction, z: Array, weights: Array | None) -> Array | None:
    if (ends := at_edges(F, z)) is None:
        return None
    variances = None if weights is None else at_edges(F, 1 / weights)
    return (ends[0] - ends[1]) / (1 if variances is None else jnp.sqrt(variances.mean(axis=0)))


def _warn_if_coarse(differences: np.ndarray) -> None:
    """Low counts and rounded data tie most neighbours, as a signal without noise does."""
    if np.count_nonzero(differences) > max(BUSY_COUNT, BUSY_SHARE * differences.size):
        warnings.warn(
            "Most neighbours in z are equal, so the noise is estimated as 0. If z holds low "
            f"counts or rounded values, pass sigma, perhaps {differences.std() / 2**0.5:.2g}.",
            RuntimeWarning,
            stacklevel=4,
        )


def _warn_if_uneven(differences: np.ndarray) -> None:
    known = [np.abs(channel[~np.isnan(channel)]) for channel in differences]
    sigmas = [np.median(d) / MEDIAN_DIFFERENCE for d in known if d.size >= UNEVEN_COUNT and d.any()]
    if sigmas and max(sigmas) > UNEVEN_RATIO * min(sigmas):
        warnings.warn(
            f"The noise of the channels ranges from {min(sigmas):.2g} to {max(sigmas):.2g}, but "
            "they share one sigma. Divide each channel by its own noise first.",
            RuntimeWarning,
            stacklevel=4,
        )
