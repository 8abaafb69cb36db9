"""The boundary of the solver: the user's arguments go in centred and padded, and w comes back.

Padding adds rows without weight, and columns of zeros that F leaves free.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxshape.kernels.xla.eager import eagerly
from jaxshape.kernels.xla.precision import dot
from jaxshape.proximal.penalty import Penalty, adds_nothing
from jaxshape.proximal.problem import Bounds, checked_bounds, checked_l1
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.squared import Squared
from jaxshape.regression.losses.table import read_loss
from jaxshape.regression.plan import Plan, plan_regression
from jaxshape.regression.reading import design, targets
from jaxshape.regression.reading.centring import blanked, centred, centred_design, less_offset
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.problem import RegressionProblem
from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.set_functions.protocols import Paddable
from jaxshape.set_functions.pytrees import is_float
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers, on_device, on_host
from jaxshape.support.stopping import checked_tol


class ModelOptions(NamedTuple):
    """The arguments that `regress`, `regress_path` and the estimators share."""

    l1: Data
    loss: str | Loss
    intercept: bool
    sample_weight: Data
    bounds: Bounds | None
    tol: Data
    max_steps: int
    offset: Data


class Layout(NamedTuple):
    """The problem as the user gave it. Its methods keep leading axes."""

    y: Numbers  # (rows, tasks)
    weights: Numbers
    classes: Numbers | None
    features: tuple[int, ...]  # the shape of a row of X
    tasks: tuple[int, ...]  # the shape of the intercept
    dtype: np.dtype  # of the results
    X_centre: Numbers
    y_centre: Numbers
    sample_weight: Numbers  # as given, whereas `weights` have a sum of 1
    offset: Numbers | None  # (rows, tasks)
    plan: Plan

    def coefficients(self, w: Numbers) -> Numbers:
        shape = self.features + self.tasks
        return on_host(w)[..., : math.prod(shape)].astype(self.dtype).reshape(w.shape[:-1] + shape)

    def intercepts(self, w: Numbers, intercept: Numbers) -> tuple[Numbers, Numbers]:
        """The score at zero, for w as it is rounded for the user, and that at X's centre."""
        b = on_host(intercept)
        leading = intercept.shape[:-1]
        W = self.coefficients(w).astype(b.dtype).reshape(*leading, -1, b.shape[-1])
        X_centre = self.X_centre.astype(b.dtype)
        y_centre = self.y_centre.astype(b.dtype)
        y_high, y_low = (part.reshape((1,) * len(leading) + (-1,)) for part in y_centre)
        at_zero = (y_high - dot(X_centre[0], W)) + (y_low - dot(X_centre[1], W) + b)
        at_centre = y_high + (y_low + b)
        shape = leading + self.tasks
        at_zero = at_zero.astype(self.dtype).reshape(shape)
        at_centre = at_centre.astype(self.dtype).reshape(shape)
        return at_zero, at_centre


@contextlib.contextmanager
def read_problem(
    F: SetFunction, X: Data, y: Data, options: ModelOptions, others: object
) -> Iterator[tuple[RegressionProblem, Layout]]:
    """The problem at lam = 1. `others` are the caller's further arguments.

    If nothing is traced, the problem is padded, and within this block a CPU works in float64.
    """
    require_set_function(F)
    loss = read_loss(options.loss)
    has_intercept = bool(options.intercept)
    checks.require_same_rows(X=X, y=y, sample_weight=options.sample_weight, offset=options.offset)
    features = targets.feature_shape(F, X, y, loss)
    tasks = targets.task_shape(y)
    X = design.read_design(X, features)
    dtype = checks.working_type(X)
    rows = checks.count("The number of rows of X", X.shape[0])
    y, classes = loss.read(y, (rows, *tasks), dtype)
    y = y.reshape(rows, -1)
    k = math.prod(tasks)
    given_offset = targets.read_offset(options.offset, rows, tasks, dtype)
    with contextlib.ExitStack() as context:
        exact = dtype
        height = rows
        G = F
        if is_eager := arrays.is_concrete((F, X, y, options, others)):
            context.enter_context(eagerly(float64=jax.default_backend() == "cpu"))
            exact = jax.dtypes.canonicalize_dtype(np.float64)
            height = design.shared_side(rows)
            if isinstance(F, Paddable):
                G = F.padded(design.shared_side(F.size // k) * k) or F
        sample_weight = targets.row_weights(options.sample_weight, y, loss, exact)
        # A traced weight that is negative stays so, for the solver to refuse.
        weights = sample_weight / abs(sample_weight.sum())
        is_like_f = checks.real("l1", options.l1).shape == F.shape
        l1 = checked_l1(options.l1, F.shape if is_like_f else features + tasks, exact)
        bounds = checked_bounds(options.bounds, exact)
        is_plain = is_eager and adds_nothing(l1, bounds)
        plan = plan_regression(F, X, weights, tasks=k, is_plain=is_plain, is_eager=is_eager)
        if plan.storage == "sparse":
            X = design.as_sparse(X)
        X, X_centre = centred_design(X, weights, dtype, exact, has_intercept)
        # Under the squared loss, y can take the offset, and its centre only moves the intercept.
        shifted = y
        offset = None
        is_squared = isinstance(loss, Squared)
        if given_offset is not None and is_squared:
            shifted = less_offset(y, given_offset, dtype)
        elif given_offset is not None:
            offset = blanked(given_offset.astype(exact), weights[:, None])
        shifted, y_centre = centred(shifted, weights, dtype, exact, has_intercept and is_squared)
        data = DataTerm(
            design.as_matrix(X, height, G.size // k, is_eager),
            on_device(design.padded(shifted.T, (k, height))),
            on_device(design.padded(weights, (height,))),
            loss,
            has_intercept,
            None if offset is None else on_device(design.padded(offset.T, (k, height))),
        )
        if l1 is not None and l1.ndim > 0:
            l1 = design.padded(l1, (G.size,))
        penalty = Penalty(
            jax.tree.map(lambda x: x.astype(exact) if is_float(x) else x, on_host(G)),
            on_device(np.ones((), exact)),
            None if l1 is None else on_device(l1),
            None if bounds is None else (on_device(bounds[0]), on_device(bounds[1])),
        )
        metric = design.column_metric(X, weights, G.size // k)
        problem = RegressionProblem(
            on_device(data),
            on_device(penalty),
            on_host(checked_tol(options.tol, exact)),
            np.asarray(checks.step_limit(options.max_steps), np.int32),
            None if metric is None else on_device(metric.repeat(k)),
            solver=plan.compiled,
        )
        del X  # The problem has its own copy, and this one would outlive the fit.
        layout = Layout(
            y,
            weights,
            classes,
            features,
            tasks,
            dtype,
            X_centre,
            y_centre,
            sample_weight,
            given_offset,
            plan,
        )
        yield problem, layout
