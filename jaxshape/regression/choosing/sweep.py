"""The held-out scores down a grid of lam: when they are enough, and which lam is best.

An eager sweep keeps its few numbers in NumPy, since compiling would take longer than small fits.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxshape.regression.choosing import lam_grid
from jaxshape.regression.choosing.fold_fits import Floor, FoldFits
from jaxshape.regression.choosing.lam_grid import GRID_SIZE, TOP, WINDOW
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers
from jaxshape.support.status import Status

# Each share below is one of the best score's distance from a perfect one.

# A fall of this share within the last WINDOW values is worth more values of lam.
SLIGHT = 1e-5
# A gain of this share is worth a warning, if it may have been missed.
NOTABLE = 1e-2
# After a rise of this share, no smaller lam is likely to do better.
TURNED_UP = 0.1
RULES = "min", "1se"


class Sweep(NamedTuple):
    """The fits so far, in the slots of the grid from `first` up to `end`."""

    lams: Numbers
    first: Numbers
    end: Numbers
    is_used: Numbers  # whether the training rows of each fold have a minimum
    shares: Numbers  # of the held-out weight, for each fold
    floor: Floor
    scores: Numbers
    errors: Numbers
    coefficients: Numbers
    statuses: Numbers
    unexplained: Numbers  # the training loss that a smaller lam could still remove

    @property
    def xp(self) -> ModuleType:
        return arrays.namespace(self.lams)

    @property
    def slots(self) -> Numbers:
        return self.xp.arange(self.lams.size, dtype=np.int32)

    @property
    def has_whole_grid(self) -> Numbers:
        return self.end >= TOP + GRID_SIZE

    def share_of_best(self, share: float) -> Numbers:
        return share * (self.scores.min() - self.floor.perfect.sum()) + self.floor.negligible

    @np.errstate(invalid="ignore")
    def could_gain(self, share: float) -> Numbers:
        """Whether the scores still fall by this share, or are level with much loss left to fit."""
        best = self.scores.min()
        earlier = self.xp.where(self.slots < self.end - WINDOW, self.scores, np.inf).min()
        is_falling = earlier - best > self.share_of_best(share)
        is_level = self.scores[self.end - 1] - best < self.share_of_best(TURNED_UP)
        return is_falling | (is_level & (self.unexplained > self.share_of_best(NOTABLE)))

    def goes_on(self, is_growing: bool) -> Numbers:
        """All of a grid is scored. Our own then grows for as long as that could gain."""
        has_room = self.is_used[-1] & (self.end < self.lams.size)
        if not is_growing:
            return has_room
        can_fit = ((self.slots >= self.end - WINDOW) & (self.statuses == 0)).any()
        return has_room & (~self.has_whole_grid | (can_fit & self.could_gain(SLIGHT)))


class LamChoice(NamedTuple):
    """The values of lam, the scores and the coefficients are NaN if no minimum exists."""

    lams: Numbers
    scores: Numbers
    errors: Numbers
    coefficients: Numbers
    converged: Numbers
    lam: Numbers
    w: Numbers  # the rough fit of all rows at `valid_lam`
    valid_lam: Numbers  # lam, but never NaN
    status: Numbers  # CONVERGED if all fits at that lam did
    is_cut_short: Numbers  # whether a lam beyond those that could be fitted may be notably better
    is_used: Numbers


def first_sweep(
    lams: Numbers, first: Numbers, is_used: Numbers, shares: Numbers, floor: Floor, size: int
) -> Sweep:
    """Before any fit, for `size` coefficients."""
    xp = arrays.namespace(lams, first, is_used, shares, *floor)
    return Sweep(
        lams=xp.asarray(lams),
        first=first,
        end=first,
        is_used=is_used,
        shares=shares,
        floor=floor,
        scores=xp.full(lams.size, np.inf, lams.dtype),
        errors=xp.zeros(lams.size, lams.dtype),
        coefficients=xp.zeros((lams.size, size), lams.dtype),
        statuses=xp.full(lams.size, Status.MAX_STEPS, np.int32),
        unexplained=xp.zeros((), lams.dtype),
    )


@np.errstate(invalid="ignore", over="ignore")
def with_fits(sweep: Sweep, fits: FoldFits) -> Sweep:
    """The sweep after the fits at its next lam."""
    xp = sweep.xp
    score = fits.held_out.sum()
    error = _standard_error(xp, fits.held_out - sweep.floor.perfect, sweep.shares)
    status = xp.where(sweep.is_used, fits.statuses, 0).max()
    is_here = sweep.slots == sweep.end
    return sweep._replace(
        end=sweep.end + 1,
        scores=xp.where(is_here & ~xp.isnan(score), score, sweep.scores),
        errors=xp.where(is_here, error, sweep.errors),
        coefficients=xp.where(is_here[:, None], fits.w[None], sweep.coefficients),
        statuses=xp.where(is_here, status, sweep.statuses),
    )


def _standard_error(xp: ModuleType, totals: Numbers, shares: Numbers) -> Numbers:
    """Of the mean of the folds' deviances, from each one's part in it and its share of the rows."""
    means = totals / xp.where(shares > 0, shares, 1)
    others = xp.maximum(xp.sum(shares > 0, dtype=totals.dtype) - 1, 1)
    return xp.sqrt(xp.sum(shares * (means - totals.sum()) ** 2) / others)


@np.errstate(invalid="ignore")
def choose(sweep: Sweep, is_growing: bool, rule: str) -> LamChoice:
    xp = sweep.xp
    converged = (sweep.statuses == 0) & (sweep.scores < np.inf)
    best = xp.argmin(xp.where(converged | ~converged.any(), sweep.scores, np.inf))
    best = xp.maximum(best.astype(np.int32), sweep.first)
    is_beaten = sweep.scores[best] - sweep.scores.min() > sweep.share_of_best(NOTABLE)
    chosen = best
    if rule == "1se":
        is_close = converged & (sweep.scores <= sweep.scores[best] + sweep.errors[best])
        chosen = xp.argmax(is_close | (sweep.slots == best)).astype(np.int32)
    shown = sweep.slots
    if is_growing:
        shown = lam_grid.reported_slots(sweep.first, chosen, best, sweep.end)
    blank = xp.where(sweep.is_used[-1], 0, np.nan).astype(sweep.lams.dtype)
    return LamChoice(
        lams=sweep.lams[shown] + blank,
        scores=sweep.scores[shown] + blank,
        errors=sweep.errors[shown] + blank,
        coefficients=sweep.coefficients[shown] + blank,
        converged=converged[shown],
        lam=sweep.lams[chosen] + blank,
        w=sweep.coefficients[chosen],
        valid_lam=sweep.lams[chosen],
        status=xp.where(sweep.shares.any(), sweep.statuses[chosen], np.int32(Status.DIVERGED)),
        is_cut_short=is_beaten | (is_growing & sweep.could_gain(NOTABLE)),
        is_used=sweep.is_used[:-1],
    )
