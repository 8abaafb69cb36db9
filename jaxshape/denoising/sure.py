"""Choosing lam from a grid by Stein's unbiased risk estimate (SURE).

Up to a constant, SURE is ‖residuals‖² / σ² + 2·blocks. With many blocks it is smooth, and a few
steps downhill find its least value. With few it is jagged, so the grid is scanned and smoothed.

A traced search on a plain chain makes the same moves, but looks its trials up in a table that one
pass fills. An eager one does not, since that pass would take longer to compile than all its fits.
"""

from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.denoising.constants import (
    FEW_BLOCKS,
    FIRST_PLACE,
    HIGHEST_OCTAVE,
    LARGE_OFFSET,
    LONG_STEP,
    LONGEST_TABULATED,
    LOWEST_OCTAVE,
    NEAR_TIE,
    PLACES_BELOW_BEST,
    PLACES_PER_OCTAVE,
    SHORT_STEPS,
    SMOOTHING_OCTAVES,
)
from jaxshape.denoising.fitters import Fitter, SignalFit, fit_signal
from jaxshape.denoising.lam_search import (
    run_search,
    search_by_fits,
    select,
    typical_slope,
)
from jaxshape.denoising.readings import Readings
from jaxshape.kernels.flows.edges import capacity
from jaxshape.kernels.flows.group_flow import WarmStart
from jaxshape.kernels.segments.chain_misfits import chain_misfits
from jaxshape.kernels.sequences.sums import or_ones
from jaxshape.kernels.xla.platforms import on_accelerators
from jaxshape.set_functions.families.chain import Chain
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers

GRID = np.arange(LOWEST_OCTAVE, HIGHEST_OCTAVE, 1 / PLACES_PER_OCTAVE)
PLACES = np.arange(GRID.size, dtype=np.int32)
KERNEL = np.exp(-(((GRID[:, None] - GRID) / SMOOTHING_OCTAVES) ** 2) / 2)
SMOOTHER = KERNEL / KERNEL.sum(axis=1, keepdims=True)


def fit_by_sure(fitter: Fitter, readings: Readings) -> SignalFit:
    z, sigma, slope = arrays.on_host((readings.z, readings.sigma, typical_slope(readings)))
    xp = arrays.namespace(z, sigma, slope)
    assert sigma is not None
    dtype = sigma.dtype
    loss = fitter.loss
    unit = xp.where(sigma > 0, sigma, 1) / slope
    first = xp.where(sigma >= 0, unit * float(2 ** GRID[FIRST_PLACE]), np.nan)
    # Without noise, only outliers are left to remove, and a lam of rounding size does that.
    rounding = 16 * float(np.finfo(dtype).eps)
    noiseless_lam = rounding * readings.magnitude() * unit if loss.is_robust else 0
    lam = xp.where(sigma == 0, noiseless_lam, first)
    is_done = ~(sigma > 0)
    place = xp.int32(FIRST_PLACE)
    price = xp.asarray(2 * loss.clipped_variance, dtype)
    untried = xp.full(GRID.size, np.inf, dtype)
    search = SureSearch(lam, is_done, place, unit, price, misfits=untried, blocks=untried)
    centre = fitter.centre(readings)
    is_far = arrays.namespace(centre).abs(centre) > LARGE_OFFSET * sigma
    centre = arrays.where(is_far, centre, dtype.type(0))
    if arrays.is_concrete((readings, search)) or not _can_tabulate(fitter, readings):
        return run_search(fitter, readings, search, centre, trials=fitter.for_trials())
    lam, *_ = _search_by_table(fitter, readings._replace(z=readings.z - centre), search)
    return fit_signal(fitter, readings, lam)


class SureSearch(NamedTuple):
    lam: Array
    is_done: Numbers
    place: Array
    unit: Array  # the lam at 0 octaves
    price: Array  # of one block
    misfits: Array  # at each place, and infinite where it is untried
    blocks: Array

    def updated(self, xp: ModuleType, readings: Readings, fit: SignalFit) -> tuple[Self, Array]:
        search = self.moved(xp, fit.misfit, fit.blocks).settled(xp)
        _, best = search.risks(xp)
        return search, best == self.place

    def risks(self, xp: ModuleType) -> tuple[Array, Array]:
        """SURE at each place, and the best place."""
        risks = xp.where(xp.isfinite(self.misfits), self.misfits + self.price * self.blocks, xp.inf)
        return risks, _first(risks == risks.min())

    def lams(self, xp: ModuleType) -> Array:
        return self.unit * xp.asarray(2**GRID, self.misfits.dtype)

    def moved(self, xp: ModuleType, misfit: Array, count: Array) -> Self:
        """The search at its next place, after a trial with this misfit and count of blocks."""
        trial = misfit, count.astype(misfit.dtype)
        misfits, blocks = select(self.place == PLACES, trial, (self.misfits, self.blocks))
        search = self._replace(misfits=misfits, blocks=blocks)
        risks, best = search.risks(xp)
        is_covered = search.covered(xp, risks, best) == PLACES
        untried = _first(is_covered & xp.isinf(risks))
        scan = untried, untried == GRID.size
        descent = _downhill(xp, xp.isfinite(misfits), best)
        place, is_done = select(blocks[best] >= FEW_BLOCKS, descent, scan)
        has_failed = ~xp.isfinite(misfit)
        lam = xp.where(has_failed, xp.nan, self.lams(xp)[xp.minimum(place, GRID.size - 1)])
        return search._replace(lam=lam, place=place, is_done=is_done | has_failed)

    def covered(self, xp: ModuleType, risks: Array, best: Array) -> Array:
        """The nearest place to each that a scan covers. It ends at the first final one.

        The misfit only grows with lam, so a place is final once its misfit exceeds the least risk.
        """
        is_final = xp.isfinite(self.misfits) & ((self.misfits >= risks.min()) | (self.blocks <= 1))
        last = xp.maximum(xp.minimum(_first(is_final), GRID.size - 1), best)
        return xp.clip(PLACES, xp.maximum(best - PLACES_BELOW_BEST, 0), last)

    def settled(self, xp: ModuleType) -> Self:
        """The search with its choice of lam, if a scan has run out of places."""
        has_ended = (self.place == GRID.size) & ~xp.isnan(self.lam)
        if xp is np and not has_ended:
            return self
        risks, best = self.risks(xp)
        covered = self.covered(xp, risks, best)
        margin = NEAR_TIE * (self.price * xp.sqrt(self.blocks[best]))
        excess = risks[covered] - risks.min()
        smooth = (xp.asarray(SMOOTHER, risks.dtype) * excess[None]).sum(axis=1)
        smooth = xp.where((excess <= margin) & (covered == PLACES), smooth, xp.inf)
        choice = self.lams(xp)[_first(smooth == smooth.min())]
        return self._replace(lam=xp.where(has_ended, choice, self.lam))


def _can_tabulate(fitter: Fitter, readings: Readings) -> bool:
    F = readings.F
    is_plain = fitter.is_exact and not fitter.loss.is_robust
    return is_plain and isinstance(F, Chain) and 1 < F.size <= LONGEST_TABULATED and F.only_merges()


@on_accelerators(search_by_fits)
def _search_by_table(
    fitter: Fitter, readings: Readings, search: SureSearch
) -> tuple[Numbers, SignalFit | None, WarmStart | None]:
    F = readings.F
    z = jnp.asarray(readings.z)
    sigma = readings.sigma
    assert isinstance(F, Chain)
    assert sigma is not None
    lams = capacity(F.weights.ravel()[0].astype(z.dtype), search.lams(jnp))
    misfits, blocks = chain_misfits(z / sigma, or_ones(readings.traced_weight, z), lams / sigma)
    is_valid = F.is_valid() & jnp.isfinite(z).all() & (blocks[0] > 0)
    misfits = jnp.where(is_valid, misfits, jnp.nan)

    def move(search: SureSearch) -> SureSearch:
        return search.moved(jnp, misfits[search.place], blocks[search.place])

    search = lax.while_loop(lambda search: ~search.is_done, move, search)
    return search.settled(jnp).lam, None, None


def _downhill(xp: ModuleType, is_tried: Array, best: Array) -> tuple[Array, Array]:
    """The next place, until both neighbours of the best are tried. Smaller lam is cheaper."""
    below = xp.where(is_tried & (best > PLACES), PLACES, -1).max()
    above = _first(is_tried & (best < PLACES))
    is_lower = (best - below > 1) & ((below < 0) | (best - below >= above - best))
    gap = xp.where(is_lower, best - below, above - best)
    stride = xp.where(xp.sum(is_tried) > SHORT_STEPS, LONG_STEP, 1).astype(xp.int32)
    step = xp.minimum(gap // 2, stride)
    return best + xp.where(is_lower, -step, step), step == 0


def _first(holds: Array) -> Array:
    """The first place at which it holds, or else the number of places."""
    return arrays.where(holds, PLACES, GRID.size).min()
