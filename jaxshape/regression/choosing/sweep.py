"""The held-out scores down a grid of lam: when they are enough, and which lam is best.

An eager sweep keeps its few numbers in NumPy, since compiling would take longer than small fits.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.regression.choosing import lam_grid
from jaxshape.regression.choosing.lam_grid import GRID_SIZE, TOP, WINDOW
from jaxshape.regression.solving.problem import Folds, RegressionProblem
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers, on_device, on_host
from jaxshape.support.status import Status

# Shares of the best score: a gain that is worth more values of lam, one worth a warning, and a rise
# after which no smaller lam is likely to do better.
SLIGHT = 1e-5
NOTABLE = 1e-2
TURNED_UP = 0.1
# A rise above the best score is clear at this many standard errors of their difference.
CLEAR_RISE = 2
# With a smaller X, the rest of the grid takes milliseconds, and completes the curve.
LEAST_COST_TO_STOP = 2**13
RULES = "min", "1se"


class Sweep(NamedTuple):
    """The fits so far, in the slots of the grid from `first` up to `end`."""

    lams: Array
    first: Array
    end: Array
    lam: Array  # the next one
    goes_on: Array
    is_used: Array  # whether the training rows of each fold have a minimum
    is_scored: Array  # whether those folds hold any weight out
    folds: Folds  # with test weights that sum to 1 over the folds in use
    perfect: Array  # the score of a perfect fit, against which gains are measured
    negligible: Array  # a gain that is none
    scores: Array
    errors: Array
    coefficients: Array
    statuses: Array
    best_losses: Array  # each row's part in the least score
    unexplained: Array  # the training loss that a smaller lam could still remove
    has_turned: Array  # whether the scores have clearly turned up

    @property
    def xp(self) -> ModuleType:
        return arrays.namespace(self.lams)

    @property
    def slots(self) -> Array:
        return self.xp.arange(self.lams.size, dtype=jnp.int32)

    def share_of_best(self, share: float) -> Array:
        return share * (self.scores.min() - self.perfect) + self.negligible

    def could_gain(self, share: float) -> Array:
        earlier = self.xp.where(self.slots < self.end - WINDOW, self.scores, jnp.inf).min()
        is_level = self.scores[self.end - 1] - self.scores.min() < self.share_of_best(TURNED_UP)
        is_falling = earlier - self.scores.min() > self.share_of_best(share)
        is_open = is_falling | (is_level & (self.unexplained > self.share_of_best(NOTABLE)))
        return is_open & ~self.has_turned


class Fits(NamedTuple):
    """Those of all folds at one lam."""

    ws: Numbers
    statuses: Numbers
    scores: Array | None  # on the true rows, if the solver saw them


class LamChoice(NamedTuple):
    """The values of lam, the scores and the coefficients are NaN if no minimum exists."""

    lams: Array
    scores: Array
    errors: Array
    coefficients: Array
    converged: Array
    lam: Array
    slot: Array
    w: Array  # the fit of all rows at `valid_lam`
    valid_lam: Array  # lam, but never NaN
    status: Array  # CONVERGED if all fits at that lam did
    is_cut_short: Array  # whether a lam beyond those that could be fitted may be notably better
    is_used: Array


class _Appraisal(NamedTuple):
    losses: Array  # each row's part in the score
    error: Array
    perfect: Array
    negligible: Array
    unexplained: Array
    by_chance: Array  # as much of that as could be noise


def first_sweep(
    problem: RegressionProblem, folds: Folds, is_separated: Array, lams: Numbers, tops: Numbers
) -> Sweep:
    """Over the given `lams`, or else down from the least lams at which the folds' fits are flat."""
    xp = arrays.namespace(folds.test, is_separated, lams, tops)
    first = xp.int32(0)
    if lams is None:
        lams, first = lam_grid.lay_out(xp.where(is_separated, 0, tops))
    test = xp.where(is_separated[:, None], 0, folds.test)
    zero = xp.zeros((), lams.dtype)
    return Sweep(
        lams=xp.asarray(lams),
        first=first,
        end=first,
        lam=lams[first],
        goes_on=~is_separated[-1],
        is_used=~is_separated,
        is_scored=test.any(),
        folds=on_device(folds._replace(test=test / xp.where(test.any(), test.sum(), 1))),
        perfect=zero,
        negligible=zero,
        scores=xp.full(lams.size, xp.inf, lams.dtype),
        errors=xp.zeros(lams.size, lams.dtype),
        coefficients=xp.zeros((lams.size, problem.penalty.F.size), lams.dtype),
        statuses=xp.full(lams.size, Status.MAX_STEPS, jnp.int32),
        best_losses=xp.zeros(test.shape[1], lams.dtype),
        unexplained=zero,
        has_turned=xp.bool(False),
    )


@functools.partial(jax.jit, static_argnames="eps")
@with_auto_axes
def _appraised(problem: RegressionProblem, folds: Folds, fits: Fits, eps: float) -> _Appraisal:
    def scores_of(weights: Array, w: Array) -> Array:
        return problem.on_rows(weights).data.with_intercept(w)[0]

    data = problem.data
    scores = jax.vmap(scores_of)(folds.train, fits.ws) if fits.scores is None else fits.scores
    losses = jax.vmap(data.row_losses)(scores, folds.test)
    perfect = dot(folds.test, data.loss.least_value(data.y).sum(axis=0))
    return _Appraisal(
        losses.sum(axis=0),
        _standard_error(losses.sum(axis=1) - perfect, folds.test.sum(axis=1)),
        perfect.sum(),
        jnp.asarray(data.tasks * data.loss.negligible_value(data.y, eps), data.y.dtype),
        *lam_grid.unexplained_loss(problem, fits.ws[-1], scores[-1]),
    )


def _standard_error(totals: Array, shares: Array) -> Array:
    """Of the mean of the folds' deviances, from each one's part in it and its share of the rows."""
    means = totals / jnp.where(shares > 0, shares, 1)
    others = jnp.maximum(jnp.sum(shares > 0, dtype=totals.dtype) - 1, 1)
    return jnp.sqrt(dot(shares, (means - totals.sum()) ** 2) / others)


@np.errstate(invalid="ignore")
def with_fits(
    problem: RegressionProblem, sweep: Sweep, fits: Fits, eps: float, is_growing: bool
) -> tuple[Sweep, Array]:
    """The sweep after the fits at its next lam, and their score. `eps` is that of the results."""
    xp = sweep.xp
    found = on_host(_appraised(problem.at(sweep.lam), sweep.folds, fits, eps))
    score = found.losses.sum()
    is_here = sweep.slots == sweep.end
    end = sweep.end + 1
    status = xp.where(sweep.is_used, fits.statuses, 0).max()
    sweep = sweep._replace(
        end=end,
        lam=sweep.lams[xp.minimum(end, sweep.lams.size - 1)],
        goes_on=end < sweep.lams.size,
        perfect=found.perfect,
        negligible=found.negligible,
        scores=xp.where(is_here & ~xp.isnan(score), score, sweep.scores),
        errors=xp.where(is_here, found.error, sweep.errors),
        coefficients=xp.where(is_here[:, None], fits.ws[-1:], sweep.coefficients),
        statuses=xp.where(is_here, status, sweep.statuses),
        best_losses=xp.where(score < sweep.scores.min(), found.losses, sweep.best_losses),
        unexplained=found.unexplained,
    )
    if not is_growing:
        return sweep, score
    # A rise is final only if what is left to fit could be noise. Otherwise the scores may fall
    # again, when columns of a smaller scale come in.
    is_final = (found.unexplained <= found.by_chance) & (end > TOP)
    is_final &= problem.data.X.product_cost >= LEAST_COST_TO_STOP
    sweep = sweep._replace(has_turned=is_final & _has_risen(sweep, found.losses))
    can_fit = ((sweep.slots >= end - WINDOW) & (sweep.statuses == 0)).any()
    is_short = (end < TOP + GRID_SIZE) & ~sweep.has_turned
    goes_on = sweep.goes_on & (is_short | (can_fit & sweep.could_gain(SLIGHT)))
    return sweep._replace(goes_on=goes_on), score


def _has_risen(sweep: Sweep, losses: Array) -> Array:
    """Whether the last WINDOW scores rose one after another, to clearly above the best."""
    is_recent = (sweep.slots >= sweep.end - WINDOW) & (sweep.slots < sweep.end)
    is_rise = (sweep.scores > sweep.xp.roll(sweep.scores, 1)) & (sweep.statuses == 0)
    rises = losses - sweep.best_losses
    is_clear = rises.sum() > CLEAR_RISE * (rises**2).sum() ** 0.5 + sweep.negligible
    return is_clear & (is_rise | ~is_recent).all()


@np.errstate(invalid="ignore")
def choose(sweep: Sweep, is_growing: bool, rule: str) -> LamChoice:
    xp = sweep.xp
    converged = (sweep.statuses == 0) & (sweep.scores < xp.inf)
    best = xp.argmin(xp.where(converged | ~converged.any(), sweep.scores, xp.inf))
    best = xp.maximum(best.astype(xp.int32), sweep.first)
    is_beaten = sweep.scores[best] - sweep.scores.min() > sweep.share_of_best(NOTABLE)
    least = best
    if rule == "1se":
        is_close = converged & (sweep.scores <= sweep.scores[best] + sweep.errors[best])
        best = xp.argmax(is_close | (sweep.slots == best)).astype(xp.int32)
    shown = sweep.slots
    if is_growing:
        shown = lam_grid.reported_slots(sweep.first, best, least, sweep.end)
    # Above the first slot, every fold has the flat fit that it has there.
    fitted = xp.maximum(shown, sweep.first)
    blank = xp.where(sweep.is_used[-1], 0, xp.nan).astype(sweep.lams.dtype)
    return LamChoice(
        lams=sweep.lams[shown] + blank,
        scores=sweep.scores[fitted] + blank,
        errors=sweep.errors[fitted] + blank,
        coefficients=sweep.coefficients[fitted] + blank,
        converged=converged[fitted],
        lam=sweep.lams[best] + blank,
        slot=best,
        w=sweep.coefficients[best],
        valid_lam=sweep.lams[best],
        status=xp.where(sweep.is_scored, sweep.statuses[best], xp.int32(Status.DIVERGED)),
        is_cut_short=is_beaten | (is_growing & sweep.could_gain(NOTABLE)),
        is_used=sweep.is_used[:-1],
    )
