"""Choosing lam from a grid by Stein's unbiased risk estimate (SURE).

Up to a constant, SURE is ‖residuals‖² / σ² + 2·blocks. With many blocks it is smooth, and a few
steps downhill find its least value. With few it is jagged, so the grid is scanned and smoothed.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxshape.arrays import namespace, on_host
from jaxshape.learning.signals.fits import CLIPPED_VARIANCE, Readings, SignalFit
from jaxshape.learning.signals.lam_search import magnitude, select, typical_slope

# In octaves from the lam that moves an element by one deviation.
GRID = np.arange(-3, 30, 1 / 3)
PLACES = np.arange(GRID.size, dtype=np.int32)
# The first trial is at twice that lam, near which most noise has merged.
FIRST_PLACE = 12
# Steps downhill span this many places, once this many trials have not turned up.
STRIDE = 3
FEW_BLOCKS = 256
# A scan covers this many places below the best one.
RUN_UP = 12
# Among values within NEAR_TIE of SURE's own deviations of the least, the lowest point of a curve
# smoothed over SMOOTHING octaves is the better choice.
NEAR_TIE, SMOOTHING = 2.0, 0.8


class SureSearch(NamedTuple):
    lam: Array
    is_done: Array
    place: Array
    unit: Array  # the lam at 0 octaves
    price: Array  # of one block
    misfits: Array  # at each place, and infinite where it is untried
    blocks: Array

    @staticmethod
    def start(readings: Readings, sigma: Any, robust: bool) -> "SureSearch":
        z, sigma, slope = on_host((readings.z, sigma, typical_slope(readings)))
        xp, dtype = namespace(z, sigma, slope), sigma.dtype
        unit = xp.where(sigma > 0, sigma, 1) / slope
        lam = xp.where(sigma >= 0, unit * float(2 ** GRID[FIRST_PLACE]), np.nan)
        # Without noise, only outliers are left to remove, and a lam of rounding size does that.
        noiseless = 16 * float(np.finfo(dtype).eps) * magnitude(readings) * unit if robust else 0
        first = xp.where(sigma == 0, noiseless, lam), ~(sigma > 0), xp.int32(FIRST_PLACE)
        price = xp.asarray(2 * (CLIPPED_VARIANCE if robust else 1), dtype)
        untried = xp.full(GRID.size, np.inf, dtype)
        return SureSearch(*first, unit, price, untried, untried)

    def updated(self, readings: Readings, fit: SignalFit) -> tuple["SureSearch", Array]:
        xp, misfit = namespace(self.lam), fit.misfit
        trial = misfit, fit.blocks.astype(misfit.dtype)
        misfits, blocks = select(self.place == PLACES, trial, (self.misfits, self.blocks))
        is_tried = xp.isfinite(misfits)
        risks = xp.where(is_tried, misfits + self.price * blocks, xp.inf)
        best = _first(risks == risks.min())
        deviation = self.price * xp.sqrt(blocks[best])
        place, is_done = select(
            blocks[best] >= FEW_BLOCKS,
            _downhill(is_tried, best),
            _scan(risks, is_tried & ((misfits >= risks.min()) | (blocks <= 1)), best, deviation),
        )
        lam = self.unit * xp.asarray(2**GRID, misfit.dtype)[place]
        has_failed = ~xp.isfinite(misfit)
        search = self._replace(
            lam=xp.where(has_failed, xp.nan, lam),
            is_done=is_done | has_failed,
            place=place,
            misfits=misfits,
            blocks=blocks,
        )
        return search, best == self.place


def _downhill(is_tried: Array, best: Array) -> tuple[Array, Array]:
    """The next place, until both neighbours of the best are tried. Smaller lam is cheaper."""
    xp = namespace(best)
    below = xp.where(is_tried & (best > PLACES), PLACES, -1).max()
    above = _first(is_tried & (best < PLACES))
    is_lower = (best - below > 1) & ((below < 0) | (best - below >= above - best))
    gap = xp.where(is_lower, best - below, above - best)
    stride = xp.where(xp.sum(is_tried) > STRIDE, STRIDE, 1).astype(xp.int32)
    step = xp.minimum(gap // 2, stride)
    return best + xp.where(is_lower, -step, step), step == 0


def _scan(risks: Array, is_final: Array, best: Array, deviation: Array) -> tuple[Array, Array]:
    """The next place up to the first final one, and then the choice.

    The misfit only grows with lam, so a place is final once its misfit exceeds the least risk.
    """
    xp = namespace(best)
    last = xp.maximum(xp.minimum(_first(is_final), GRID.size - 1), best)
    covered = xp.clip(PLACES, xp.maximum(best - RUN_UP, 0), last)
    untried = _first((covered == PLACES) & xp.isinf(risks))
    excess = risks[covered] - risks.min()
    smooth = (xp.asarray(_smoother(), risks.dtype) * excess[None]).sum(axis=1)
    smooth = xp.where((excess <= NEAR_TIE * deviation) & (covered == PLACES), smooth, xp.inf)
    is_done = untried == GRID.size
    return xp.where(is_done, _first(smooth == smooth.min()), untried), is_done


@functools.cache
def _smoother() -> np.ndarray:
    kernel = np.exp(-(((GRID[:, None] - GRID) / SMOOTHING) ** 2) / 2)
    return kernel / kernel.sum(axis=1, keepdims=True)


def _first(holds: Array) -> Array:
    """The first place at which it holds, or else the number of places."""
    return namespace(holds).where(holds, PLACES, GRID.size).min()
