"""Newton's method on the loss, around a solver of its quadratic model plus the penalty.

Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions", 2014.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxshape.regression.direct.algebra import EPS, inner
from jaxshape.regression.direct.quadratic import Hessian, Minimum, Quadratic
from jaxshape.regression.direct.rows import Point, Rows
from jaxshape.regression.solving.problem import Unsolved
from jaxshape.support.status import Status

# From a model and the most steps, to the minimum of that model plus the penalty.
ModelSolver: TypeAlias = Callable[[Quadratic, int], Minimum]

# Newton's method takes a handful of steps, unless it runs off or rounding holds it up.
MAX_STEPS = 60
# A step must lower the objective by this share of what its slope promises (Armijo's rule).
SUFFICIENT_FALL = 0.1
MAX_HALVINGS = 40
# In eps times the size of the terms, the rounding of the gradient, and that of the loss.
GRADIENT_ROUNDING = 4
LOSS_ROUNDING = 64
# A step of this share of w's size has settled it, even along directions that the loss barely sees.
SETTLED = 1e-7
# An exact fit keeps its Hessian while the curvatures have changed by less than this share.
STALE = 0.03


class Fitted(NamedTuple):
    point: Point
    model: Quadratic
    steps: int
    status: Status


def model_at(rows: Rows, point: Point, hessian: Hessian | None = None) -> Quadratic:
    hessian = hessian or Hessian(rows.design, point.curvatures)
    return Quadratic(hessian, point.w, rows.design.transposed_times(point.slopes))


def unless_stale(hessian: Hessian, last: Point, point: Point, share: float) -> Hessian | None:
    """None if the curvatures are off by this share: in all, or in the rows that have just moved."""
    errors = np.abs(point.curvatures - hessian.curvatures)
    moves = np.where(point.curvatures > 0, point.scores - last.scores, 0) ** 2
    is_stale = errors.sum() > share * point.curvatures.sum()
    is_stale |= inner(errors, moves) > share * inner(point.curvatures, moves)
    return None if is_stale else hessian


def line_search(
    rows: Rows, point: Point, hessian: Hessian, target: np.ndarray
) -> tuple[Point, float]:
    """A point toward the model's minimum, and the model's curvature along the whole way.

    The objective's slope there is at most minus that curvature, so the penalty need not be known.
    """
    move = target - point.w
    change = rows.design.times(move)
    counted = change * rows.is_used
    slope = inner(point.slopes, counted)
    curvature = inner(hessian.curvatures * counted, counted)
    terms = abs(point.loss) + inner(np.abs(point.slopes), np.abs(point.scores))
    rounding = LOSS_ROUNDING * EPS * terms
    for length in 0.5 ** np.arange(MAX_HALVINGS):
        w = target if length == 1 else point.w + length * move
        trial = rows.at(w, point.scores + length * change)
        allowed = length * (slope + (1 - SUFFICIENT_FALL) * curvature) + rounding
        is_exact = rows.loss.is_quadratic and np.array_equal(hessian.curvatures, point.curvatures)
        if is_exact or trial.loss - point.loss <= allowed:
            return trial, curvature
    raise Unsolved


def exact_fit(
    rows: Rows,
    minimize: ModelSolver,
    start: np.ndarray,
    hessian: Hessian | None,
    tol: float,
    max_steps: int,
    normalised: Callable[[np.ndarray], np.ndarray],
) -> Fitted:
    """Raises `Unsolved` unless a subgradient on the true rows proves the answer, or steps run out.

    `normalised` picks one of the coefficients that give the same scores and the same penalty.
    """
    point = rows.at(start)
    model = model_at(rows, point, hessian)
    steps = 0
    for _ in range(MAX_STEPS):
        found = minimize(model, max_steps - steps)
        steps += found.steps
        target = normalised(found.w)
        last = point
        point, _ = line_search(rows, point, model.hessian, target)
        following = model_at(rows, point, unless_stale(model.hessian, last, point, STALE))
        if point.w is target and _is_optimal(
            rows, point, last, model.hessian, following.gradient, found.subgradient, tol
        ):
            return Fitted(point, following, steps, Status.CONVERGED)
        if steps >= max_steps:
            return Fitted(point, following, max_steps, Status.MAX_STEPS)
        if np.array_equal(point.w, last.w) or not np.isfinite(found.subgradient).all():
            break
        model = following
    raise Unsolved


def _is_optimal(
    rows: Rows,
    point: Point,
    last: Point,
    hessian: Hessian,
    gradient: np.ndarray,
    subgradient: np.ndarray,
    tol: float,
) -> bool:
    """Lengths are measured in units that give each column a curvature of 1."""
    roots = np.sqrt(hessian.diagonal)
    residual = np.linalg.norm((gradient + subgradient) / roots)
    if residual <= tol * np.linalg.norm(gradient / roots):
        return True
    # The scores may be sums that cancel, and their rounding reaches the gradient.
    size = np.linalg.norm(roots * point.w)
    size += inner(point.curvatures * point.scores, point.scores) ** 0.5
    size += inner(rows.weights, rows.targets.size) ** 0.5
    rounding = GRADIENT_ROUNDING * EPS * size * (roots.size + point.scores.size**0.5)
    # Where the penalty pulls less than rounding does, it has not decided the coefficients.
    pull = np.linalg.norm(subgradient / roots)
    is_undecided = 0 < pull < rounding and rows.is_used.sum() < roots.size
    is_settled = np.linalg.norm(roots * (point.w - last.w)) <= SETTLED * size
    return bool(residual <= rounding and is_settled and not is_undecided)
