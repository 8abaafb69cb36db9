"""Choosing lam for a linear model, down a warm-started grid that grows as far as it must."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.arrays import Numbers, on_host, where
from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.learning import driver
from jaxshape.learning.models.choosing import lam_grid
from jaxshape.learning.models.choosing.lam_grid import GRID_SIZE, TOP, WINDOW
from jaxshape.learning.models.choosing.progress import show_progress
from jaxshape.learning.models.solving.derivative import fit
from jaxshape.learning.models.solving.problem import (
    Folds,
    RegressionProblem,
    Separation,
    Solution,
    Start,
)
from jaxshape.learning.models.solving.separation import find_separation
from jaxshape.status import Status

# Scores need far less accuracy than the final coefficients.
GRID_TOL = 1e-5
# Shares of the best score: a gain that is worth more values of lam, one worth a warning, and a rise
# after which no smaller lam is likely to do better.
SLIGHT, NOTABLE, TURNED_UP = 1e-5, 1e-2, 0.1


class CrossValidation(NamedTuple):
    """How `regress` chose lam: the `cv` of its result.

    Attributes:
        lams: The values tried. Unless they were given, 33 of them fall from a lam at which the
            coefficients are constant.
        scores: The mean held-out loss at each lam.
        coefficients: The coefficients fitted on all rows, at each lam.
        converged: Whether all the fits at each lam converged.

    Example:
        >>> import jaxshape as js
        >>> X, y = [[0, 1], [1, 0], [2, 2], [3, 1]], [1, 2, 6, 7]
        >>> js.regress(js.chain(2), X, y, lams=[1.0, 0.1], folds=2).cv.scores.shape
        (2,)
    """

    lams: Array
    scores: Array
    coefficients: Array
    converged: Array


class Choice(NamedTuple):
    """The values of lam, the scores and the coefficients are NaN if no minimum exists."""

    cv: CrossValidation  # with the solver's flat coefficients
    lam: Array
    start: Start  # a rough fit at that lam
    status: Array  # CONVERGED if all fits at that lam did
    is_cut_short: Array  # whether a lam beyond those that could be fitted may be notably better
    is_used: Array  # whether the training rows of each fold have a minimum


class _Sweep(NamedTuple):
    """The fits so far, in the slots of the grid from `first` up to `end`."""

    lams: Array
    first: Array
    end: Array
    lam: Array  # the next one
    goes_on: Array
    starts: Start  # of each fold
    is_used: Array
    test: Array  # the weights of the held-out rows, with a sum of 1 over the folds in use
    perfect: Array  # the score of a perfect fit, against which gains are measured
    negligible: Array  # a gain that is none
    scores: Array
    coefficients: Array
    statuses: Array
    unexplained: Array  # the training loss that a smaller lam could still remove

    @property
    def slots(self) -> Array:
        return jnp.arange(self.lams.size, dtype=jnp.int32)

    def share_of_best(self, share: float) -> Array:
        return share * (self.scores.min() - self.perfect) + self.negligible

    def could_gain(self, share: float) -> Array:
        earlier = jnp.where(self.slots < self.end - WINDOW, self.scores, jnp.inf).min()
        is_level = self.scores[self.end - 1] - self.scores.min() < self.share_of_best(TURNED_UP)
        is_falling = earlier - self.scores.min() > self.share_of_best(share)
        return is_falling | (is_level & (self.unexplained > self.share_of_best(NOTABLE)))


def cross_validate(
    problem: RegressionProblem, folds: Folds, lams: Numbers | None, eps: float, progress: bool
) -> tuple[Choice, Separation]:
    """Score the given falling `lams`, or else a grid of its own. Results will be rounded by `eps`.

    The choice has no derivative. The separation is that of all rows.
    """
    problem, folds, lams = given = lax.stop_gradient((problem, folds, lams))
    separations = driver.each(
        lambda rows: find_separation(problem.on_rows(rows)), folds.train, given
    )

    def fit_folds(problem: RegressionProblem, starts: Start) -> Solution:
        def fit_one(fold: tuple[Array, Separation, Start]) -> Solution:
            weights, separation, start = fold
            return fit(problem.on_rows(weights), separation, start)

        return driver.each(fit_one, (folds.train, separations, starts), given)

    starts, tops = driver.each(lambda _: problem.cold_start, folds.train, given), None
    if is_growing := lams is None:
        flat = fit_folds(problem.at(np.asarray(np.inf, folds.train.dtype)), starts)
        find_top = functools.partial(lam_grid.least_flat_lam, problem.penalty, problem.metric)
        starts, tops = flat.next_start, driver.each(find_top, flat, given)
    rough = problem._replace(tol=where(problem.tol > GRID_TOL, problem.tol, GRID_TOL))

    def extend(sweep: _Sweep) -> _Sweep:
        fits = fit_folds(rough.at(sweep.lam), sweep.starts)
        extended, score = _with_fits(problem, sweep, fits, is_growing)
        if progress:
            show_progress(sweep.lam, "held-out loss {:.6g}", score)
        return extended

    sweep = _first_sweep(problem, folds.test, separations.is_found, lams, tops, starts, eps)
    sweep = driver.repeat(lambda sweep: sweep.goes_on, extend, sweep, given)
    return on_host(_choose(sweep, is_growing)), jax.tree.map(lambda a: a[-1], separations)


@functools.partial(jax.jit, static_argnames="eps")
@with_auto_axes
def _first_sweep(
    problem: RegressionProblem,
    test: Array,
    is_separated: Array,
    lams: Array | None,
    tops: Array,
    starts: Start,
    eps: float,
) -> _Sweep:
    data, first = problem.data, jnp.int32(0)
    if lams is None:
        lams, first = lam_grid.lay_out(jnp.where(is_separated, 0, tops))
    test = jnp.where(is_separated[:, None], 0, test)
    test /= jnp.where(test.any(), test.sum(), 1)
    return _Sweep(
        lams=lams,
        first=first,
        end=first,
        lam=lams[first],
        goes_on=~is_separated[-1],
        starts=starts._replace(step_size=0 * starts.step_size),
        is_used=~is_separated,
        test=test,
        perfect=dot(data.loss.least_value(data.y), test.sum(axis=0)).sum(),
        negligible=jnp.asarray(data.tasks * data.loss.negligible_value(data.y, eps), lams.dtype),
        scores=jnp.full_like(lams, jnp.inf),
        coefficients=jnp.zeros((lams.size, problem.penalty.F.size), lams.dtype),
        statuses=jnp.full(lams.size, Status.MAX_STEPS, jnp.int32),
        unexplained=jnp.zeros((), lams.dtype),
    )


@functools.partial(jax.jit, static_argnames="is_growing")
@with_auto_axes
def _with_fits(
    problem: RegressionProblem, sweep: _Sweep, fits: Solution, is_growing: bool
) -> tuple[_Sweep, Array]:
    """The sweep after the folds' fits at its next lam, and their score."""
    score = jax.vmap(problem.data.mean_loss)(fits.scores, sweep.test).sum()
    w, at, end = fits.next_start.w[-1], sweep.end, sweep.end + 1
    sweep = sweep._replace(
        end=end,
        lam=sweep.lams[end],
        starts=fits.next_start,
        scores=sweep.scores.at[at].set(jnp.where(jnp.isnan(score), jnp.inf, score)),
        coefficients=sweep.coefficients.at[at].set(w),
        statuses=sweep.statuses.at[at].set(jnp.where(sweep.is_used, fits.status, 0).max()),
    )
    goes_on = end < sweep.lams.size
    if is_growing:
        sweep = sweep._replace(
            unexplained=lam_grid.unexplained_loss(problem.data, problem.penalty, w)
        )
        can_fit = ((sweep.slots >= end - WINDOW) & (sweep.statuses == 0)).any()
        goes_on &= (end < TOP + GRID_SIZE) | (can_fit & sweep.could_gain(SLIGHT))
    return sweep._replace(goes_on=goes_on), score


@functools.partial(jax.jit, static_argnames="is_growing")
@with_auto_axes
def _choose(sweep: _Sweep, is_growing: bool) -> Choice:
    converged = (sweep.statuses == 0) & (sweep.scores < jnp.inf)
    best = jnp.argmin(jnp.where(converged | ~converged.any(), sweep.scores, jnp.inf))
    best = jnp.maximum(best.astype(jnp.int32), sweep.first)
    is_beaten = sweep.scores[best] - sweep.scores.min() > sweep.share_of_best(NOTABLE)
    shown = lam_grid.reported_slots(sweep.first, best, sweep.end) if is_growing else sweep.slots
    blank = jnp.where(sweep.is_used[-1], 0, jnp.nan).astype(sweep.lams.dtype)
    lams, scores, ws = (a[shown] + blank for a in (sweep.lams, sweep.scores, sweep.coefficients))
    return Choice(
        cv=CrossValidation(lams, scores, ws, converged[shown]),
        lam=sweep.lams[best] + blank,
        start=Start(sweep.coefficients[best], jnp.zeros_like(blank), sweep.lams[best]),
        status=jnp.where(sweep.test.any(), sweep.statuses[best], Status.DIVERGED),
        is_cut_short=is_beaten | (is_growing & sweep.could_gain(NOTABLE)),
        is_used=sweep.is_used[:-1],
    )
