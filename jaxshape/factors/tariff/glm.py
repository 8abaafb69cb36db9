"""A generalised linear model without a penalty, with the standard error of each coefficient."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from jaxshape.regression.direct import algebra
from jaxshape.regression.direct.algebra import inner
from jaxshape.regression.direct.fitter import checked_numerics
from jaxshape.regression.direct.free_directions import first_point, newton_step
from jaxshape.regression.direct.rows import Design, Point, Rows, Targets
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.gamma import Gamma
from jaxshape.regression.losses.links import LINKS
from jaxshape.regression.losses.logistic import Logistic
from jaxshape.regression.losses.on_host import loss_terms, target_terms
from jaxshape.regression.losses.poisson import Poisson
from jaxshape.regression.losses.squared import Squared
from jaxshape.regression.solving.problem import Unsolved

# A column depends on earlier ones if they leave less than this share of its square unexplained.
DEPENDENT = 1e-9
# Newton's method ends once its step moves the scores by this share of their size.
SETTLED = 1e-11
MAX_STEPS = 200
# Where a minimum exists, the steps have long shrunk after this many. A score that is still moving
# by about 1 in each step, the way that costs it nothing, is running off.
PATIENCE = 20
RUNNING = 0.1


class Estimates(NamedTuple):
    """An entry for each column of X, and then one for the intercept."""

    coefficients: np.ndarray
    errors: np.ndarray
    is_aliased: np.ndarray  # Earlier columns imply it, so it is left out, and its coefficient is 0.
    is_infinite: np.ndarray  # Rows that are separated decide it, so its coefficient is NaN.


def fit_glm(
    X: sparse.csr_array,
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    loss: Loss,
    reported: sparse.csr_array,
) -> Estimates:
    """The estimates are `reported` times the coefficients.

    Where no minimum exists, the finite ones are the limit as the others run off.
    """
    targets = Targets(*target_terms(loss, y))

    def rows_of(is_used: np.ndarray, shares: np.ndarray) -> Rows:
        return Rows(Design(X[:, is_used[:-1]], 1.0), y, offset, shares, loss, targets)

    def independent(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _independent_columns(algebra.dense(Design(X, 1.0).gram(1.0 * (shares > 0))))

    shares = weights / weights.sum()
    is_used, relations = independent(shares)
    is_aliased = ~is_used
    with checked_numerics():
        while True:
            rows = rows_of(is_used, shares)
            point, is_running = _minimum(rows)
            if not is_running.any():
                break
            shares = np.where(is_running, 0, shares)
            if not shares.any():
                raise ValueError("The groups separate all of these rows, so no effect is finite.")
            is_used, relations = independent(shares)
        covariance = _covariance(rows, point, weights.sum())
    # A column is undecided if it takes part in a dependence that only the lost rows broke.
    is_infinite = ~is_aliased & relations[~is_used & ~is_aliased].any(axis=0)
    is_infinite = abs(reported) @ is_infinite > 0
    reported = reported[:, is_used]
    coefficients = reported @ point.w
    errors = np.sqrt((reported * (reported @ covariance)).sum(axis=1))
    errors[is_aliased] = np.nan
    coefficients[is_infinite] = np.nan
    errors[is_infinite] = np.nan
    return Estimates(coefficients, errors, is_aliased, is_infinite)


def _independent_columns(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that no earlier ones imply, where the intercept, which is last, counts as the first.

    Also a row for each other column, which marks it and those that imply it.
    """
    size = len(gram)
    scales = np.where(gram.diagonal() > 0, gram.diagonal(), 1) ** -0.5
    gram = gram * np.outer(scales, scales)
    kept: list[int] = []
    factor = np.zeros((size, size))
    relations = np.zeros((size, size), bool)
    for column in [size - 1, *range(size - 1)]:
        lower = factor[: len(kept), : len(kept)]
        row = (
            linalg.solve_triangular(lower, gram[kept, column], lower=True) if kept else np.zeros(0)
        )
        remainder = gram[column, column] - inner(row, row)
        if remainder > DEPENDENT:
            factor[len(kept), : len(kept) + 1] = [*row, remainder**0.5]
            kept.append(column)
        else:
            parts = linalg.solve_triangular(lower, row, lower=True, trans="T")
            relations[column, kept] = parts**2 > DEPENDENT
            relations[column, column] = True
    return np.isin(np.arange(size), kept), relations


def _minimum(rows: Rows) -> tuple[Point, np.ndarray]:
    """The last point, and the rows whose scores were running off there."""
    point = first_point(rows)
    for step in range(MAX_STEPS):
        point, change = newton_step(rows, point)
        size = np.abs(point.scores * rows.is_used).max()
        size += np.abs(rows.y).max() if rows.loss.link == "identity" else 1
        is_running = np.where(change > 0, rows.targets.may_rise, rows.targets.may_fall)
        is_running &= (np.abs(change) > RUNNING) & (step >= PATIENCE)
        if np.abs(change).max() <= SETTLED * size or is_running.any():
            return point, is_running
    raise Unsolved


def _covariance(rows: Rows, point: Point, total_weight: float) -> np.ndarray:
    """From the Fisher information, times Pearson's dispersion under every loss but the logistic.

    A loss of the user's own need not be a likelihood, so it gets the sandwich estimate.
    """
    loss = rows.loss
    degrees = rows.is_used.sum() - point.w.size
    correction = 1 / degrees if degrees > 0 else np.nan
    if not isinstance(loss, Squared | Poisson | Gamma | Logistic):
        bread = _inverse(rows, point.curvatures)
        meat = algebra.dense(rows.design.gram(point.slopes**2))
        return bread @ meat @ bread * rows.is_used.sum() * correction
    if isinstance(loss, Logistic):
        return _inverse(rows, point.curvatures) / total_weight
    # The curvature is affine in y, so its mean is its value at the mean of y.
    scores = point.scores * rows.is_used
    means = np.asarray(LINKS[loss.link].mean(scores))
    information = rows.weights * loss_terms(loss, scores, means)[2]
    pearson = np.sum(point.slopes[rows.is_used] ** 2 / information[rows.is_used])
    return _inverse(rows, information) * pearson * correction


def _inverse(rows: Rows, curvatures: np.ndarray) -> np.ndarray:
    gram = algebra.dense(rows.design.gram(curvatures))
    scales = np.outer(gram.diagonal(), gram.diagonal()) ** -0.5
    return scales * linalg.inv(scales * gram)
