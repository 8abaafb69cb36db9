"""Readings with several channels that share their blocks."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxshape import arrays, checks
from jaxshape.learning.signals.fits import Readings, SignalFit
from jaxshape.learning.signals.lam_search import magnitude, select, typical_slope
from jaxshape.proximal.group_prox import default_limits, entry_weights
from jaxshape.set_functions.base import SetFunction

# Duality gaps, as shares of the objective. Both leave errors far below the noise, and only a fit
# of more than LARGE entries would take long to reach the default of `group_prox`.
TRIAL_TOL, LARGE_TOL, LARGE = 1e-6, 1e-8, 2**14
# A search for a number of blocks moves by this factor until it has passed that number.
STRIDE, REACH, PRECISION = 4, 2.0**40, 1e-4


def channels_last(F: SetFunction, z: Any, sample_weight: Any, axis: Any) -> tuple[Any, Any]:
    """z and any weights, both of shape `(*F.shape, channels)`."""
    axis = checks.count("channel_axis", axis, -z.ndim)
    if axis >= z.ndim or np.delete(z.shape, axis).tolist() != list(F.shape) or z.size == 0:
        raise ValueError(
            f"z without its channel_axis {axis} must have F's shape {F.shape}, but z has shape "
            f"{z.shape}. Build F for one channel."
        )
    if sample_weight is not None:
        sample_weight = checks.shaped("sample_weight", sample_weight, (), F.shape, z.shape)
        if sample_weight.shape == z.shape:
            sample_weight = arrays.namespace(sample_weight).moveaxis(sample_weight, axis, -1)
    z = arrays.namespace(z).moveaxis(z, axis, -1)
    return z, sample_weight


def read_channels(F: SetFunction, z: Any, sample_weight: Any) -> Readings:
    """A row for each element, from z with its channels last."""
    z = arrays.on_host(checks.data("z", z))
    weights = arrays.on_host(
        entry_weights(1 if sample_weight is None else sample_weight, z, F.shape)
    )
    xp = arrays.namespace(z, weights)
    weights = xp.where(xp.isnan(z) | (weights == 0), 0, weights)
    z = xp.where(weights == 0, 0, z)
    checks.require("z", z, lambda a: ~np.isinf(a), "it must be finite, or NaN if it is missing")
    z, weights = (a.reshape(F.size, -1) for a in (z, weights))
    rule = "some reading must count"
    checks.require("The number of readings in channel ", (weights > 0).sum(axis=0), np.sign, rule)
    tol = np.asarray(LARGE_TOL, z.dtype) if z.size > LARGE else default_limits(z.dtype).tol
    return Readings(F, z, weights, np.asarray(z.size, np.int32), tol)  # type: ignore[arg-type]


def for_trials(readings: Readings) -> Readings:
    return readings._replace(tol=np.asarray(TRIAL_TOL, readings.z.dtype))  # type: ignore[arg-type]


class CountSearch(NamedTuple):
    """Bisection for a lam that leaves `target` blocks, or else the nearest number below.

    It does not seek the least such lam, since an iterative solver cannot tell blocks at a knot.
    """

    lam: Array
    is_done: Array
    target: Array
    unit: Array
    low: Array  # here there are too many blocks
    high: Array  # here there are few enough

    @staticmethod
    def start(readings: Readings, target: Any) -> "CountSearch":
        z, slope = arrays.on_host((readings.z, typical_slope(readings)))
        xp = arrays.namespace(z, slope)
        counts = xp.sum(readings.is_seen, axis=0, keepdims=True, dtype=z.dtype)
        unit = magnitude(readings, z.sum(axis=0, keepdims=True) / counts) / slope
        unit = xp.where(unit > 0, unit, 1)
        return CountSearch(unit, xp.bool(False), target, unit, 0 * unit, xp.inf * unit)

    def updated(self, readings: Readings, fit: SignalFit) -> tuple["CountSearch", Array]:
        xp, count = arrays.namespace(self.lam), fit.labels.max() + 1
        is_best = (count <= self.target) | (self.lam > REACH * self.unit)
        low, high = select(is_best, (self.low, self.lam), (self.lam, self.high))
        is_done = (count == self.target) | (high <= low * (1 + PRECISION)) | xp.isnan(fit.misfit)
        is_done |= (high < self.unit / REACH) | (self.lam > REACH * self.unit)
        between = xp.where(low > 0, xp.sqrt(low) * xp.sqrt(high), high / STRIDE)
        trial = xp.where(high == xp.inf, STRIDE * low, between)
        lam = xp.where(is_done, xp.where(high == xp.inf, self.lam, high), trial)
        return self._replace(lam=lam, is_done=is_done, low=low, high=high), is_best
