"""From the user's arguments to the arrays that the solver takes, and from its w back."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshape import checks
from jaxshape.arrays import flat, is_concrete, namespace, on_device, on_host
from jaxshape.kernels.xla.precision import dot
from jaxshape.learning.models import design, labels
from jaxshape.learning.models.datafit import LOSSES, DataTerm
from jaxshape.learning.models.newton import Settings, Start
from jaxshape.learning.models.tasks import as_matrix, coefficient_shape, count_tasks, for_each_task
from jaxshape.learning.penalty import Penalty
from jaxshape.learning.stopping import checked_tol
from jaxshape.proximal.problem import checked_bounds, checked_l1, checked_weights
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.set_functions.protocols import Paddable
from jaxshape.set_functions.pytrees import is_float

# Columns whose mean squares lie within this ratio gain less from a metric than its prox costs.
EVEN_SCALES = 1e4


class Posed(NamedTuple):
    """An eager problem is padded with rows of no weight and free columns of zeros."""

    data: DataTerm
    penalty: Penalty
    settings: Settings
    is_eager: bool
    y: Any  # without padding, in NumPy if it is concrete
    shape: tuple[int, ...]  # of w: that of F, or (features, tasks)
    dtype: np.dtype  # of the results
    classes: Any
    centre: Any  # what was taken from X, as the sum of two rows
    offset: Any  # and from y

    @property
    def cold_start(self) -> Start:
        zeros: Any = np.zeros(self.data.X.shape[1], self.data.y.dtype)
        return Start(zeros, zeros[0], zeros[0])

    def restored(self, w: Any, intercept: Any) -> tuple[Any, Any, Any]:
        """The user's w and intercept, and the score at the centre. Leading axes are kept."""
        w, intercept = on_host((w, intercept))
        w = w[..., : math.prod(self.shape)].astype(self.dtype)
        centre, offset, exact = (a.astype(intercept.dtype) for a in (self.centre, self.offset, w))
        if self.data.tasks > 1:
            exact = exact.reshape(*w.shape[:-1], *self.shape).swapaxes(-1, -2)
        high, low = (offset[part] - dot(exact, centre[part]) for part in (0, 1))
        whole = high + (low + intercept)
        score = offset[0] + (offset[1] + intercept)
        return (
            w.reshape(*w.shape[:-1], *self.shape),
            whole.astype(self.dtype),
            score.astype(self.dtype),
        )


@contextlib.contextmanager
def posed(
    F: SetFunction,
    X: Any,
    y: Any,
    *,
    others: Any,
    loss: str,
    intercept: bool,
    sample_weight: Any,
    l1: Any,
    bounds: Any,
    tol: Any,
    max_steps: int,
) -> Iterator[Posed]:
    """The problem at lam = 1. Within this block, an eager one on a CPU is solved in float64.

    `others` are the caller's further arguments, which may be traced.
    """
    require_set_function(F)
    checks.require_choice("loss", loss, LOSSES)
    checks.require_same_rows(X=X, y=y, sample_weight=sample_weight)
    tasks = count_tasks(y)
    shape = F.shape if tasks == 1 else coefficient_shape(F, X, y, loss)
    X = design.read_design(X, shape if tasks == 1 else shape[:1])
    dtype, rows = checks.working_type(X), checks.count("The number of rows of X", X.shape[0])
    classes, y = (
        labels.encode(y, rows, dtype)
        if loss == "logistic"
        else (None, _targets(y, (rows,) if tasks == 1 else (rows, tasks), loss, dtype))
    )
    is_eager = is_concrete((F, X, y, sample_weight, l1, bounds, tol, others))
    with contextlib.ExitStack() as context:
        if is_eager:
            context.enter_context(jax.core.eval_context())
        if is_eager and jax.default_backend() == "cpu":
            context.enter_context(jax.enable_x64(True))
        exact = jax.dtypes.canonicalize_dtype(np.float64) if is_eager else dtype
        shares = _shares(sample_weight, y, loss, exact)
        X, centre = design.centred(X, dtype, exact, intercept)
        y, offset = design.centred(y, dtype, exact, intercept and loss == "squared")

        shared = (
            F.padded(design.shared_side(F.size)) if is_eager and isinstance(F, Paddable) else None
        )
        height, width = design.shared_side(rows) if is_eager else rows, (shared or F).size
        is_like_w = tasks > 1 and checks.real("l1", l1).shape != F.shape
        thresholds = checked_l1(l1, shape if is_like_w else F.shape, exact)
        if thresholds is not None and thresholds.ndim:
            thresholds = design.padded(thresholds, width)
        cast = jax.tree.map(lambda x: x.astype(exact) if is_float(x) else x, on_host(shared or F))
        penalty = Penalty(cast, np.ones((), exact), thresholds, checked_bounds(bounds, exact))  # type: ignore[arg-type]
        limits: Any = checked_tol(tol, exact), np.int32(checks.step_limit(max_steps))
        squares = design.mean_squares(X, shares)
        metric = _metric(squares if tasks == 1 else squares.repeat(tasks), width)
        settings = Settings(*limits, metric, np.int32(F.size))  # type: ignore[call-arg, arg-type]
        data = DataTerm(
            as_matrix(X, height, width, tasks),
            design.padded(y.T, height).reshape(-1),
            for_each_task(design.padded(shares, height), tasks),
            loss=loss,
            has_intercept=bool(intercept),
        )
        yield Posed(
            *on_device((data, penalty, settings)),
            is_eager,
            y,
            shape,
            dtype,
            classes,
            centre,
            offset,
        )  # type: ignore[call-arg, arg-type]


def _targets(y: Any, shape: tuple[int, ...], loss: str, dtype: np.dtype) -> Any:
    y = on_host(checks.shaped("y", y, shape))
    design.require_finite("y", y, dtype)
    if loss != "poisson":
        return y
    checks.require("y", y, lambda counts: counts >= 0, "a count must be zero or positive")
    return namespace(y).where(y >= 0, y, np.nan)


def _shares(sample_weight: Any, y: Any, loss: str, dtype: np.dtype) -> Any:
    """The weights of the rows, with a sum of 1, or NaN if a traced one is bad."""
    weights: Any = np.ones(len(y), dtype)
    if sample_weight is not None:
        weights = on_host(flat(checked_weights(sample_weight, weights)))
    if loss != "squared" and is_concrete((y, weights)):
        counted = y[weights > 0]
        if not counted.any() or (loss == "logistic" and counted.all()):
            kind = "one class only" if loss == "logistic" else "no positive count"
            raise ValueError(f"y holds {kind} in the rows that have weight, so no fit exists.")
    return namespace(weights).where(weights >= 0, weights, np.nan) / weights.sum()


def _metric(squares: Any, width: int) -> Any:
    """The mean square of each column, which makes steps indifferent to the columns' units."""
    xp, largest = namespace(squares), squares.max()
    # Centring leaves a constant column exactly zero. It takes the least weight of the others.
    least = xp.where(squares > 0, squares, np.inf).min()
    if is_concrete(squares) and largest <= EVEN_SCALES * least:
        return None
    least, largest = (xp.where(largest > 0, end, 1) for end in (least, largest))
    # Weights on both sides of one have room for dates in nanoseconds, even in float32.
    return xp.maximum(design.padded(squares, width), least) / (xp.sqrt(least) * xp.sqrt(largest))
