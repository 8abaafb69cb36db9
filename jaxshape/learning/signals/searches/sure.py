"""Choosing lam from a grid by Stein's unbiased risk estimate (SURE).

Up to a constant, SURE is ‖residuals‖² / σ² + 2·blocks. With many blocks it is smooth, and a few
steps downhill find its least value. With few it is jagged, so the grid is scanned and smoothed.
"""

from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxshape import arrays
from jaxshape.learning.signals.fitters import Fitter, SignalFit
from jaxshape.learning.signals.readings import Readings
from jaxshape.learning.signals.searches.lam_search import run_search, select, typical_slope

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
KERNEL = np.exp(-(((GRID[:, None] - GRID) / SMOOTHING) ** 2) / 2)
SMOOTHER = KERNEL / KERNEL.sum(axis=1, keepdims=True)
# In deviations. A smaller offset rounds too little to matter, and the best trial is then the fit.
LARGE_OFFSET = 256


def fit_by_sure(fitter: Fitter, readings: Readings) -> SignalFit:
    z, sigma, slope = arrays.on_host((readings.z, readings.sigma, typical_slope(readings)))
    xp, dtype, loss = arrays.namespace(z, sigma, slope), sigma.dtype, fitter.loss
    unit = xp.where(sigma > 0, sigma, 1) / slope
    first = xp.where(sigma >= 0, unit * float(2 ** GRID[FIRST_PLACE]), np.nan)
    # Without noise, only outliers are left to remove, and a lam of rounding size does that.
    tiny = 16 * float(np.finfo(dtype).eps) * readings.magnitude() * unit if loss.is_robust else 0
    lam, is_done, place = xp.where(sigma == 0, tiny, first), ~(sigma > 0), xp.int32(FIRST_PLACE)
    price = xp.asarray(2 * loss.clipped_variance, dtype)
    untried = xp.full(GRID.size, np.inf, dtype)
    search = SureSearch(lam, is_done, place, unit, price, misfits=untried, blocks=untried)
    centre = fitter.centre(readings)
    centre = arrays.where(abs(centre) > LARGE_OFFSET * sigma, centre, dtype.type(0))
    return run_search(fitter, readings, search, centre, trials=fitter.for_trials())


class SureSearch(NamedTuple):
    lam: Array
    is_done: Array
    place: Array
    unit: Array  # the lam at 0 octaves
    price: Array  # of one block
    misfits: Array  # at each place, and infinite where it is untried
    blocks: Array

    def updated(self, xp: ModuleType, readings: Readings, fit: SignalFit) -> tuple[Self, Array]:
        trial = fit.misfit, fit.blocks.astype(fit.misfit.dtype)
        misfits, blocks = select(self.place == PLACES, trial, (self.misfits, self.blocks))
        is_tried = xp.isfinite(misfits)
        risks = xp.where(is_tried, misfits + self.price * blocks, xp.inf)
        best = _first(risks == risks.min())
        margin = NEAR_TIE * (self.price * xp.sqrt(blocks[best]))
        is_final = is_tried & ((misfits >= risks.min()) | (blocks <= 1))
        moves = _downhill(xp, is_tried, best), _scan(xp, risks, is_final, best, margin)
        place, is_done = select(blocks[best] >= FEW_BLOCKS, *moves)
        has_failed = ~xp.isfinite(fit.misfit)
        lam = xp.where(has_failed, xp.nan, self.unit * xp.asarray(2**GRID, risks.dtype)[place])
        search = self._replace(lam=lam, place=place, misfits=misfits, blocks=blocks)
        return search._replace(is_done=is_done | has_failed), best == self.place


def _downhill(xp: ModuleType, is_tried: Array, best: Array) -> tuple[Array, Array]:
    """The next place, until both neighbours of the best are tried. Smaller lam is cheaper."""
    below = xp.where(is_tried & (best > PLACES), PLACES, -1).max()
    above = _first(is_tried & (best < PLACES))
    is_lower = (best - below > 1) & ((below < 0) | (best - below >= above - best))
    gap = xp.where(is_lower, best - below, above - best)
    stride = xp.where(xp.sum(is_tried) > STRIDE, STRIDE, 1).astype(xp.int32)
    step = xp.minimum(gap // 2, stride)
    return best + xp.where(is_lower, -step, step), step == 0


def _scan(
    xp: ModuleType, risks: Array, is_final: Array, best: Array, margin: Array
) -> tuple[Array, Array]:
    """The next place up to the first final one, and then the choice.

    The misfit only grows with lam, so a place is final once its misfit exceeds the least risk.
    """
    last = xp.maximum(xp.minimum(_first(is_final), GRID.size - 1), best)
    covered = xp.clip(PLACES, xp.maximum(best - RUN_UP, 0), last)
    untried = _first((covered == PLACES) & xp.isinf(risks))
    excess = risks[covered] - risks.min()
    smooth = (xp.asarray(SMOOTHER, risks.dtype) * excess[None]).sum(axis=1)
    smooth = xp.where((excess <= margin) & (covered == PLACES), smooth, xp.inf)
    is_done = untried == GRID.size
    return xp.where(is_done, _first(smooth == smooth.min()), untried), is_done


def _first(holds: Array) -> Array:
    """The first place at which it holds, or else the number of places."""
    return arrays.where(holds, PLACES, GRID.size).min()
