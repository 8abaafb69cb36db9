"""Linear models with coefficients that take few distinct values."""

import warnings

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape.proximal.problem import Bounds
from jaxshape.regression.choosing.cross_validation import (
    CrossValidation,
    SearchOptions,
    cross_validate,
)
from jaxshape.regression.choosing.lam_grid import checked_lams
from jaxshape.regression.choosing.sweep import RULES, LamChoice
from jaxshape.regression.concerns import concerns_of_fit
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.model import Regression
from jaxshape.regression.reading.folds import read_folds
from jaxshape.regression.reading.problem import Layout, ModelOptions, read_problem
from jaxshape.regression.route import Route
from jaxshape.set_functions.base import SetFunction
from jaxshape.support import checks
from jaxshape.support.arrays import Data, column_names, on_device, on_host, where
from jaxshape.support.stopping import MAX_STEPS


def regress(
    F: SetFunction,
    X: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike | None = None,
    *,
    l1: ArrayLike = 0.0,
    loss: str | Loss = "squared",
    intercept: bool = True,
    folds: Data = 5,
    key: Array | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    sample_weight: ArrayLike | None = None,
    bounds: Bounds | None = None,
    lams: ArrayLike | None = None,
    progress: bool = False,
    offset: ArrayLike | None = None,
    groups: Data = None,
    rule: str = "min",
) -> Regression:
    """Minimise the mean of loss(y, Xw + b + offset), plus lam·f(w) + Σ l1ᵢ|wᵢ|.

    A y of shape (n, k) holds k tasks, which are fitted together with the squared loss: the data
    term is ‖Y − XW − b‖² / 2n, w has shape (p, k), and each task has its own intercept.

    It has derivatives of every order in X, y, lam, l1, the bounds, the offset and all weights.

    Args:
        F: The set function, whose shape is that of w. For several tasks it may also be flat, and
            then reads w row by row.
        X: A row for each sample, flat or of F's shape. A sparse X is never made dense.
        y: The target of each row: a number, a count, or one of any two labels. For several
            tasks, a number for each.
        lam: The strength of the penalty. By default it is chosen by cross-validation.
        l1: The weight of an ℓ1 penalty, for all coefficients or for each.
        loss: "squared" for (y − η)² / 2, "logistic", "poisson" for exp(η) − y·η, "gamma", or
            `tweedie(power)`. The last three predict exp(η).
        intercept: Whether the model has a b, which is not penalised.
        folds: A number of random folds, a scikit-learn splitter, or a list of (train, test) rows.
        key: The key that draws the random folds. By default, a fixed one.
        tol: The largest subgradient of the objective to accept, as a share of the loss's gradient.
        max_steps: The most steps of the solver in one fit.
        sample_weight: The weight of each row in the mean.
        bounds: A pair (low, high) for all coefficients, either of which may be None.
        lams: The values among which cross-validation chooses, in place of its own grid.
        progress: Print a line for each lam that an eager cross-validation tries.
        offset: A known term of each row's η, such as the logarithm of its exposure.
        groups: A label for each row. Random folds keep each group whole, and a splitter gets them.
        rule: "min" chooses the lam with the least held-out loss. "1se" chooses the largest one
            within a standard error of that, which gives fewer blocks.

    Returns:
        A `Regression`. A fit that stops short says so in `status`, and outside jit with a warning.
        Where no minimum exists, the status is DIVERGED and w is a direction of descent.

    Raises:
        ValueError: If X or y is not finite, a weight or count is negative, or a fold is empty.
            If y has several columns and the loss is not "squared".

    Example:
        >>> import numpy as np, jaxshape as js
        >>> model = js.regress(js.chain(2), np.eye(2), [0, 4], 0.5, intercept=False)
        >>> np.asarray(model.w).round(3).tolist()
        [1.0, 3.0]
        >>> tasks = js.regress(js.grid((1, 2)), [[1.0]], [[0, 4]], 0.5, intercept=False)
        >>> np.asarray(tasks.w).round(3).tolist()
        [[0.5, 3.5]]
    """
    options = ModelOptions(l1, loss, intercept, sample_weight, bounds, tol, max_steps, offset)
    search = SearchOptions(folds, groups, key, lams, rule, progress)
    model, concerns = fit_model(F, X, y, lam, options, search)
    for concern in concerns:
        warnings.warn(concern, RuntimeWarning, stacklevel=2)
    return model


def fit_model(
    F: SetFunction, X: Data, y: Data, lam: Data, options: ModelOptions, search: SearchOptions
) -> tuple[Regression, list[str]]:
    """`regress`, with its warnings as text, for a caller that gives them its own category."""
    checks.require_choice("rule", search.rule, RULES)
    if lam is not None and search.lams is not None:
        raise ValueError("Give lam or lams, not both: cross-validation chooses lam from lams.")
    if lam is not None and (count := checks.real("lam", lam).size) > 1:
        raise ValueError(
            f"lam must be a scalar, but has {count} values. To choose among them pass lams, and to "
            "fit each use regress_path."
        )
    with read_problem(F, X, y, options, (lam, search.lams, search.key)) as (problem, layout):
        route = Route(problem, layout.plan)
        exact = problem.data.y.dtype
        choice = None
        if lam is not None:
            lam = checks.nonnegative("lam", lam, dtype=exact, infinite=True)
            problem = problem.at(lam)
            separation = route.separation(lam)
            found = route.fit(lam, separation, problem.cold_start)
        else:
            if search.lams is None:
                route.require_balanced()
            else:
                search = search._replace(lams=checked_lams(search.lams, exact))
            folds = read_folds(search.folds, search.groups, search.key, X, y, problem, layout)
            eps = float(np.finfo(layout.dtype).eps)
            choice, separation, found = cross_validate(route, folds, search, eps)
            lam = choice.lam
        found = on_host(found)
        concerns = concerns_of_fit(problem, separation, found, choice)
        intercept, score = layout.intercepts(found.w, found.intercept)
        status = found.status
        if choice is not None:
            status = where(status == 0, choice.status, status)
        w = layout.coefficients(found.w)
        lam = on_host(lam).astype(layout.dtype)
    model = Regression(
        on_device(w),
        on_device(intercept),
        on_device(lam),
        on_device(found.steps),
        on_device(status),
        classes=layout.classes,
        cv=None if choice is None else _report(choice, layout),
        cv_errors=None if choice is None else on_device(choice.errors.astype(layout.dtype)),
        columns=column_names(X),
        _centre=(on_device(layout.X_centre), on_device(score)) if options.intercept else None,
        _link=problem.data.loss.link,
        _has_tasks=bool(layout.tasks),
    )
    return model, concerns


def _report(choice: LamChoice, layout: Layout) -> CrossValidation:
    """The search, in the user's shapes and precision."""
    return CrossValidation(
        lams=on_device(choice.lams.astype(layout.dtype)),
        scores=on_device(choice.scores.astype(layout.dtype)),
        coefficients=on_device(layout.coefficients(choice.coefficients)),
        converged=on_device(choice.converged),
    )
