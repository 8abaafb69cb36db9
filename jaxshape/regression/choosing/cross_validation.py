"""Choosing lam for a linear model: score a grid roughly, and solve exactly once."""

import contextlib
import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxshape.regression.choosing import lam_grid
from jaxshape.regression.choosing.fold_fits import FoldFitter
from jaxshape.regression.choosing.loose_fits import LooseFits
from jaxshape.regression.choosing.progress import show_progress
from jaxshape.regression.choosing.sweep import LamChoice, Sweep, choose, first_sweep, with_fits
from jaxshape.regression.route import Route
from jaxshape.regression.solving.problem import (
    Folds,
    RegressionProblem,
    Separation,
    Solution,
    Unsolved,
)
from jaxshape.support import checks, driver, printing
from jaxshape.support.arrays import Data, Numbers, on_host, where


class CrossValidation(NamedTuple):
    """How `regress` chose lam: the `cv` of its result.

    Attributes:
        lams: The values scored. Unless they were given, 33 of them fall from a lam at which the
            coefficients are constant.
        scores: The mean held-out loss at each lam, from rough fits: usually within 0.1%.
        coefficients: The coefficients fitted on all rows, at each lam. Only those at the chosen
            lam are exact. The others are rough, and may lack exact ties: `regress_path` has those.
        converged: Whether all the rough fits at each lam converged.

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

    @printing.summary(lams=1)
    def __repr__(self) -> str:
        best = np.asarray(self.lams)[np.nanargmin(np.asarray(self.scores))]
        return f"{printing.lam_range(self.lams)}, with the least held-out loss at {best:.3g}"


class SearchOptions(NamedTuple):
    """The arguments of `regress` that choose lam."""

    folds: Data
    groups: Data = None
    key: Array | None = None
    lams: Data = None
    rule: str = "min"
    progress: bool = False


def cross_validate(
    route: Route, folds: Folds, search: SearchOptions, eps: float
) -> tuple[LamChoice, Separation, Solution]:
    """Score the search's falling lams, or else a grid of its own, and fit all rows at the choice.

    Results will be rounded by `eps`. The choice has no derivative, but the fit has.
    """
    given = lax.stop_gradient((route.problem, folds, search.lams))
    fixed, folds, lams = given
    folds = on_host(folds)
    search = search._replace(lams=on_host(lams))
    if search.rule == "1se" and checks.is_known(folds.test.any(axis=1).sum() < 2):
        raise ValueError('rule="1se" needs two folds or more, whose spread is the standard error.')
    separation_of = functools.partial(route.separation, fixed.penalty.lam)
    separations = driver.each(separation_of, folds.train, given)
    test = where(separations.is_found[:, None], 0, folds.test)
    folds = folds._replace(test=test / where(test.any(), test.sum(), 1))

    def choice_by(fitter: FoldFitter) -> LamChoice:
        return _choice(fitter, fixed, folds, ~separations.is_found, search, eps)

    choice = None
    start = fixed.cold_start
    if route.plan.search != "loose fits" and not separations.is_found[-1]:
        from jaxshape.regression.choosing.rough_fits import RoughFits  # SciPy is slow to import.

        with contextlib.suppress(Unsolved):
            rough = RoughFits(route.direct, folds, separations.is_found)
            choice = choice_by(rough)
            rough.hand_over(choice.valid_lam)
            del rough  # Its matrices would outlive their use.
    if choice is None:
        loose = LooseFits(fixed, folds, separations)
        choice = choice_by(loose)
        start = loose.final_start(choice.w)
    separation = jax.tree.map(lambda leaf: leaf[-1], separations)
    found = route.fit(choice.valid_lam, separation, start)
    return _with_exact_row(choice, lax.stop_gradient(found.w)), separation, found


def _choice(
    fitter: FoldFitter,
    problem: RegressionProblem,
    folds: Folds,
    is_used: Numbers,
    search: SearchOptions,
    eps: float,
) -> LamChoice:
    is_growing = search.lams is None
    state, tops = fitter.begin(finds_tops=is_growing)
    lams = search.lams
    first: Numbers = np.zeros((), np.int32)
    if tops is not None:
        lams, first = lam_grid.lay_out(where(is_used, tops, 0))

    def extend(carry: tuple[Sweep, object]) -> tuple[Sweep, object]:
        sweep, state = carry
        lam = sweep.lams[sweep.end]
        state, fits = fitter.advance(state, lam)
        sweep = with_fits(sweep, fits)
        if is_growing:
            unexplained = fitter.unexplained_loss(state, lam, sweep.has_whole_grid)
            sweep = sweep._replace(unexplained=unexplained)
        if search.progress:
            show_progress(lam, "held-out loss {:.6g}", fits.held_out.sum())
        return sweep, state

    shares = folds.test.sum(axis=1)
    sweep = first_sweep(lams, first, is_used, shares, fitter.floor(eps), problem.penalty.F.size)
    sweep, _ = driver.repeat(
        lambda carry: carry[0].goes_on(is_growing), extend, (sweep, state), (problem, folds)
    )
    return on_host(choose(sweep, is_growing, search.rule))


def _with_exact_row(choice: LamChoice, w: Numbers) -> LamChoice:
    is_chosen = choice.lams == choice.lam
    coefficients = where(is_chosen[:, None], on_host(w)[None], choice.coefficients)
    return choice._replace(coefficients=coefficients)
