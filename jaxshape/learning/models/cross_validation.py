"""Choosing lam for a linear model, down a warm-started grid that grows as far as it must."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.arrays import is_concrete, on_host
from jaxshape.kernels.xla.precision import dot
from jaxshape.kernels.xla.sharding import with_auto_axes
from jaxshape.learning.models import design, driving, lam_grid
from jaxshape.learning.models.datafit import DataTerm
from jaxshape.learning.models.derivative import fit
from jaxshape.learning.models.folds import Folds
from jaxshape.learning.models.lam_grid import GRID_SIZE, TOP, WINDOW
from jaxshape.learning.models.newton import Start
from jaxshape.learning.models.posing import Posed
from jaxshape.learning.models.separation import find_separation
from jaxshape.learning.models.tasks import for_each_task
from jaxshape.status import Status

# Scores need far less accuracy than the final coefficients.
GRID_TOL = 1e-5
# Shares of the best score: a gain that is worth more values of lam, one worth a warning, and a rise
# after which no smaller lam is likely to do better.
SLIGHT, NOTABLE, TURNED_UP = 1e-5, 1e-2, 0.1
# On classes that lie far apart, the logistic loss falls to zero with lam. This much of it is none.
NEGLIGIBLE_LOGISTIC_LOSS = 1e-4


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
    cv: CrossValidation  # with flat, padded coefficients
    lam: Any
    w: Any  # a rough fit at that lam
    status: Any  # CONVERGED if all fits at that lam did
    is_cut_short: Any  # whether a lam beyond those that could be fitted may be notably better
    is_used: Any  # whether the training rows of each fold have a minimum


class _Path(NamedTuple):
    end: Any  # the slot after the last one tried
    starts: Start  # of each fold, and then that of all rows
    scores: Any
    coefficients: Any
    statuses: Any
    unexplained: Any


def cross_validate(problem: Posed, folds: Folds, lams: Any, progress: bool) -> Choice:
    """Score the given falling `lams`, or else a grid of its own."""
    data, penalty, settings = problem[:3]
    is_eager, is_growing = problem.is_eager, lams is None
    xp: Any = np if is_eager else jnp
    train, test, is_used = _fold_weights(problem, folds, xp)
    tol = xp.maximum(on_host(settings.tol), GRID_TOL)
    most_steps = xp.where(is_used, on_host(settings.max_steps), 0)

    def fit_folds(lam: Any, starts: Start, tol: Any, then: Any) -> Any:
        def fit_one(fold: Any) -> Any:
            shares, most, start, *rest = fold
            rows, limits = (
                dataclasses.replace(data, shares=shares),
                settings._replace(tol=tol, max_steps=most),
            )
            found = fit(rows, penalty._replace(lam=lam), limits, start)
            return found.next_start, found.status, then(found, *rest)

        return driving.each(fit_one, (train, most_steps, starts, test), is_eager)

    starts = jax.tree.map(lambda a: xp.broadcast_to(a, (len(train), *a.shape)), problem.cold_start)
    first, least_end = xp.int32(0), TOP + GRID_SIZE if is_growing else len(lams)
    if is_growing:
        infinite = xp.asarray(np.inf, train.dtype)
        starts, _, tops = fit_folds(
            infinite,
            starts,
            settings.tol,
            lambda found, _: lam_grid.least_flat_lam(penalty, settings.metric, found),
        )
        lams, first = lam_grid.lay_out(xp.where(is_used, tops, 0))
        starts = starts._replace(step_size=0 * starts.step_size)
    slots = xp.arange(len(lams), dtype=np.int32)

    def extend(path: _Path) -> _Path:
        lam, is_here = lams[path.end], slots == path.end
        starts, statuses, losses = fit_folds(
            lam, path.starts, tol, lambda found, rows: _total_loss(data, found.scores, rows)
        )
        score, w = losses.sum(), starts.w[-1]
        if progress and is_eager:
            driving.show_progress(lam, f"held-out loss {score:.6g}")
        return _Path(
            end=path.end + 1,
            starts=starts,
            scores=xp.where(is_here & ~xp.isnan(score), score, path.scores),
            coefficients=xp.where(is_here[:, None], w[None], path.coefficients),
            statuses=xp.where(is_here, xp.where(is_used, statuses, 0).max(), path.statuses),
            unexplained=on_host(lam_grid.unexplained_loss(data, penalty, w))
            if is_growing
            else path.unexplained,
        )

    y = on_host(data.y)
    # Gains are measured against the loss that even a perfect fit has.
    saturated = y - y * xp.log(xp.where(y > 0, y, 1)) if data.loss == "poisson" else 0 * y
    perfect = dot(test.sum(axis=0), saturated)
    rounding = (100 * float(np.finfo(problem.dtype).eps)) ** 2 * xp.mean(y**2) * data.tasks
    floor = NEGLIGIBLE_LOGISTIC_LOSS if data.loss == "logistic" else rounding

    def share_of_best(path: _Path, share: float) -> Any:
        return share * (path.scores.min() - perfect) + floor

    def could_gain(path: _Path, share: float) -> Any:
        earlier, last = (
            xp.where(mask, path.scores, np.inf).min()
            for mask in (slots < path.end - WINDOW, slots == path.end - 1)
        )
        is_level = last - path.scores.min() < share_of_best(path, TURNED_UP)
        is_falling = earlier - path.scores.min() > share_of_best(path, share)
        return is_falling | (is_level & (path.unexplained > share_of_best(path, NOTABLE)))

    def goes_on(path: _Path) -> Any:
        can_fit = ((slots >= path.end - WINDOW) & (path.statuses == 0)).any()
        return (path.end < least_end) | (
            (path.end < len(lams)) & can_fit & could_gain(path, SLIGHT)
        )

    scores, statuses = (
        xp.full(len(lams), np.inf, train.dtype),
        xp.full(len(lams), Status.MAX_STEPS, np.int32),
    )
    coefficients = xp.zeros((len(lams), data.X.shape[1]), train.dtype)
    with np.errstate(invalid="ignore"):
        path = _Path(first, starts, scores, coefficients, statuses, xp.zeros((), train.dtype))
        path = driving.repeat(goes_on, extend, path, is_eager)
        converged = (path.statuses == 0) & (path.scores < np.inf)
        best = xp.argmin(xp.where(converged | ~converged.any(), path.scores, np.inf))
        best = xp.maximum(best.astype(np.int32), first)
        is_beaten = path.scores[best] - path.scores.min() > share_of_best(path, NOTABLE)
        is_cut_short = is_beaten | (is_growing & could_gain(path, NOTABLE))
    shown = lam_grid.reported_slots(first, best, path.end) if is_growing else slots
    return Choice(
        cv=CrossValidation(
            lams[shown], path.scores[shown], path.coefficients[shown], converged[shown]
        ),
        lam=lams[best],
        w=path.coefficients[best],
        status=xp.where(is_used[:-1].any(), path.statuses[best], np.int32(Status.DIVERGED)),
        is_cut_short=is_cut_short,
        is_used=is_used[:-1],
    )


def _fold_weights(problem: Posed, folds: Folds, xp: Any) -> tuple[Any, Any, Any]:
    """The rows' shares in each fit, their weights in the score, and which fits have a minimum.

    One more fold holds no row out, which gives the path on all the data.
    """
    tasks = problem.data.tasks
    shares = on_host(problem.data.shares)[: problem.data.y.size // tasks]
    train, test = (
        shares[None] * design.padded(counts.astype(shares.dtype), shares.size) for counts in folds
    )
    if is_concrete(train) and not (has_rows := train.any(axis=1)).all():
        raise ValueError(f"sample_weight is zero on all training rows of fold {has_rows.argmin()}.")
    train /= train.sum(axis=1, keepdims=True)

    def has_minimum(shares: Any) -> Any:
        rows = dataclasses.replace(problem.data, shares=shares)
        return ~on_host(find_separation(rows, problem.penalty).is_found)

    is_used = xp.ones(len(train), bool)
    if problem.data.loss != "squared":
        is_used = driving.each(has_minimum, train, problem.is_eager)
    test = xp.where(is_used[:, None], test, 0)
    if is_concrete(test) and is_used.any() and not test.any():
        raise ValueError("sample_weight is zero on the test rows of every fold.")
    test /= xp.where(test.any(), test.sum(), 1)
    train, test = xp.vstack([train, shares]), xp.vstack([test, 0 * shares])
    return for_each_task(train, tasks), for_each_task(test, tasks), xp.append(is_used, True)


@jax.jit
@with_auto_axes
def _total_loss(data: DataTerm, scores: Array, weights: Array) -> Array:
    return dot(weights, data.losses(jnp.where(weights > 0, scores, 0)))
