"""Choosing lam for a linear model, down a warm-started grid that grows as far as it must."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxshape.regression.choosing import lam_grid
from jaxshape.regression.choosing.progress import show_progress
from jaxshape.regression.choosing.sweep import (
    Fits,
    LamChoice,
    Sweep,
    choose,
    first_sweep,
    with_fits,
)
from jaxshape.regression.knots.folds import FoldPath, suits_knots
from jaxshape.regression.knots.path import intercept_of
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.derivative import fit
from jaxshape.regression.solving.problem import (
    Folds,
    RegressionProblem,
    Separation,
    Solution,
    Start,
)
from jaxshape.regression.solving.separation import find_separation
from jaxshape.regression.solving.tall import reduced
from jaxshape.support import checks, driver, printing
from jaxshape.support.arrays import Data, Numbers, on_host, where

# Scores need far less accuracy than the final coefficients.
GRID_TOL = 1e-5


class CrossValidation(NamedTuple):
    """How `regress` chose lam: the `cv` of its result.

    Attributes:
        lams: The values scored. Unless they were given, 33 of them fall from a lam at which the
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
    problem: RegressionProblem, folds: Folds, search: SearchOptions, eps: float
) -> tuple[LamChoice, Separation, Solution]:
    """Score the search's falling lams, or else a grid of its own, and fit all rows at the choice.

    Results will be rounded by `eps`. The choice has no derivative, but the fit has.
    """
    fixed, folds, lams = given = lax.stop_gradient((problem, folds, search.lams))
    folds, lams = on_host((folds, lams))
    if search.rule == "1se" and checks.is_known(folds.test.any(axis=1).sum() < 2):
        raise ValueError('rule="1se" needs two folds or more, whose spread is the standard error.')
    is_growing = lams is None
    is_reduced = fixed.data.is_tall and fixed.data.loss.is_quadratic
    separations = driver.each(lambda rows: find_separation(fixed.on_rows(rows)), folds.train, given)
    # A fold is the weights of its rows, or else p rows that stand for them.
    parts = folds.train
    if is_reduced:
        parts = driver.each(lambda rows: reduced(fixed.on_rows(rows).data), folds.train, given)

    def problem_of(part: Array | DataTerm) -> RegressionProblem:
        return fixed._replace(data=part) if isinstance(part, DataTerm) else fixed.on_rows(part)

    def fit_folds(lam: Numbers, tol: Numbers, starts: Start) -> Solution:
        def fit_one(fold: tuple[Array | DataTerm, Separation, Start]) -> Solution:
            part, separation, start = fold
            return fit(problem_of(part).at(lam)._replace(tol=tol), separation, start)

        return driver.each(fit_one, (parts, separations, starts), given)

    def scored(sweep: Sweep, fits: Fits) -> Sweep:
        extended, score = with_fits(fixed, sweep, fits, eps, is_growing)
        if search.progress:
            show_progress(sweep.lam, "held-out loss {:.6g}", score)
        return extended

    def extend(state: tuple[Sweep, Start]) -> tuple[Sweep, Start]:
        sweep, starts = state
        found = fit_folds(sweep.lam, where(fixed.tol > GRID_TOL, fixed.tol, GRID_TOL), starts)
        fits = Fits(found.next_start.w, found.status, None if is_reduced else found.scores)
        return scored(sweep, fits), found.next_start

    starts = driver.each(lambda part: problem_of(part).cold_start, parts, given)
    paths = []
    tops = None
    if suits_knots(fixed, (problem, given)):
        each_part = (jax.tree.map(lambda a, i=i: a[i], parts) for i in range(len(folds.train)))
        started = [FoldPath.start(problem_of(part)) for part in each_part]
        paths = [path for path in started if path] if all(started) else []
    if is_growing and paths:
        tops = np.stack([on_host(path.piece.event.lam) for path in paths])
    elif is_growing:
        flat = fit_folds(np.asarray(np.inf, folds.train.dtype), fixed.tol, starts)
        find_top = functools.partial(lam_grid.least_flat_lam, fixed.penalty, fixed.metric)
        tops = driver.each(find_top, flat, given)
        starts = flat.next_start._replace(step_size=starts.step_size)

    sweep = first_sweep(fixed, folds, separations.is_found, lams, tops)
    passed: dict[int, FoldPath] = {}
    if paths:
        sweep, starts, passed = _along_knots(paths, sweep, starts, fixed.max_steps, scored)
    sweep, _ = driver.repeat(lambda state: state[0].goes_on, extend, (sweep, starts), given)

    choice = on_host(choose(sweep, is_growing, search.rule))
    separation = jax.tree.map(lambda a: a[-1], separations)
    start = problem.cold_start._replace(w=choice.w)
    zero = np.int32(0)
    # Reduced rows leave the last digits to Newton's method, which sees the true ones.
    if passed and not is_reduced and (path := passed.get(int(choice.slot))):
        w = path.polished(choice.lam, fixed.max_steps)
        if w is not None:
            found = Solution(w, intercept_of(problem.data, w), zero, zero, None, None, start)
            return choice, separation, found
    if isinstance(parts, DataTerm):  # The factor of all rows serves again.
        start = start._replace(factor=parts.X.columns[-1])
    return choice, separation, fit(problem.at(choice.valid_lam), separation, start)


def _along_knots(
    paths: list[FoldPath],
    sweep: Sweep,
    starts: Start,
    max_steps: Numbers,
    scored: Callable[[Sweep, Fits], Sweep],
) -> tuple[Sweep, Start, dict[int, FoldPath]]:
    """Extend the sweep for as long as every path can be followed. Newton's method does the rest.

    Also return the path of all rows as it stood in each slot.
    """
    passed = {}
    while sweep.goes_on:
        lam = on_host(sweep.lam)
        paths = [path.toward(lam, max_steps) for path in paths]
        paths = [path.widened(lam, max_steps) for path in paths]
        if not all(path.has_reached(lam) for path in paths):
            break
        ws = np.stack([path.piece.at(lam, path.squares.size) for path in paths])
        passed[int(sweep.end)] = paths[-1]
        sweep = scored(sweep, Fits(ws, np.zeros(len(ws), np.int32), None))
        starts = starts._replace(w=ws, lam=np.full_like(starts.lam, lam))
    return sweep, starts, passed
