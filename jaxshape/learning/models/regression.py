"""Linear models with coefficients that take few distinct values."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape import checks
from jaxshape.arrays import column_names, is_concrete, namespace, on_device, on_host
from jaxshape.learning.models import lam_grid
from jaxshape.learning.models.cross_validation import CrossValidation, cross_validate
from jaxshape.learning.models.derivative import fit
from jaxshape.learning.models.folds import Folds, read_folds
from jaxshape.learning.models.model import Regression
from jaxshape.learning.models.posing import Posed, posed
from jaxshape.learning.models.separation import advice, find_separation, no_minimum
from jaxshape.learning.stopping import MAX_STEPS
from jaxshape.proximal.problem import Bounds
from jaxshape.set_functions.balance import require_balanced
from jaxshape.set_functions.base import SetFunction
from jaxshape.status import Status


def regress(
    F: SetFunction,
    X: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike | None = None,
    *,
    l1: ArrayLike = 0.0,
    loss: str = "squared",
    intercept: bool = True,
    folds: Any = 5,
    key: Array | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    sample_weight: ArrayLike | None = None,
    bounds: Bounds | None = None,
    lams: ArrayLike | None = None,
    progress: bool = False,
) -> Regression:
    """Minimise the mean of loss(y, Xw + b), plus lam·f(w) + Σ l1ᵢ|wᵢ|.

    A y of shape (n, k) holds k tasks, which are fitted together with the squared loss: the data
    term is ‖Y − XW − b‖² / 2n, w has shape (p, k), and each task has its own intercept.

    It has derivatives of every order in X, y, lam, l1, the bounds and the weights of rows and F.

    Args:
        F: The set function, whose shape is that of w. For several tasks it may also be flat, and
            then reads w row by row.
        X: A row for each sample, flat or of F's shape. A sparse X is never made dense.
        y: The target of each row: a number, a count, or one of any two labels. For several
            tasks, a number for each.
        lam: The strength of the penalty. By default it is chosen by cross-validation.
        l1: The weight of an ℓ1 penalty, for all coefficients or for each.
        loss: "squared" for (y − η)² / 2, "logistic", or "poisson" for exp(η) − y·η.
        intercept: Whether the model has a b, which is not penalised.
        folds: A number of random folds, a scikit-learn splitter, or a list of (train, test) rows.
        key: The key that draws the random folds. By default, a fixed one.
        tol: The largest subgradient of the objective to accept, as a share of the loss's gradient.
        max_steps: The most Newton steps in one fit.
        sample_weight: The weight of each row in the mean.
        bounds: A pair (low, high) for all coefficients, either of which may be None.
        lams: The values among which cross-validation chooses, in place of its own grid.
        progress: Print a line for each lam that an eager cross-validation tries.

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
    model, concerns = fit_model(
        F,
        X,
        y,
        lam,
        l1=l1,
        loss=loss,
        intercept=intercept,
        folds=folds,
        key=key,
        tol=tol,
        max_steps=max_steps,
        sample_weight=sample_weight,
        bounds=bounds,
        lams=lams,
        progress=progress,
    )
    for concern in concerns:
        warnings.warn(concern, RuntimeWarning, stacklevel=2)
    return model


def fit_model(
    F: SetFunction,
    X: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike | None,
    *,
    loss: str,
    intercept: bool,
    folds: Any,
    lams: ArrayLike | None,
    key: Array | None = None,
    progress: bool = False,
    **options: Any,
) -> tuple[Regression, list[str]]:
    """`regress`, with its warnings as text, for a caller that gives them its own category."""
    if lam is not None and lams is not None:
        raise ValueError("Give lam or lams, not both: cross-validation chooses lam from lams.")
    if lam is not None and (count := checks.real("lam", lam).size) > 1:
        raise ValueError(
            f"lam must be a scalar, but has {count} values. To choose among them pass lams, and to "
            "fit each use regress_path."
        )
    with posed(
        F, X, y, others=(lam, lams, key), loss=loss, intercept=intercept, **options
    ) as problem:
        dtype, splits = problem.data.y.dtype, None
        if lam is not None:
            lam = checks.nonnegative("lam", lam, dtype=dtype, infinite=True)
            problem = problem._replace(penalty=problem.penalty._replace(lam=lam))
        else:
            if lams is None:
                require_balanced(problem.penalty.F)
            lams = None if lams is None else lam_grid.checked_lams(lams, dtype)
            splits = read_folds(folds, X, y, problem.y, loss == "logistic", key)
        (w, bias, chosen, steps, status, cv), concerns = _fit(problem, splits, lams, progress)
        w, bias, score = problem.restored(w, bias)
    if cv is not None:
        paths = cv.coefficients[:, : F.size].reshape(-1, *problem.shape)
        cv = CrossValidation(*(a.astype(w.dtype) for a in (*cv[:2], paths)), cv.converged)  # type: ignore[call-arg]
    fields: Any = jax.device_put((w, bias, chosen.astype(w.dtype), steps, status))
    model = Regression(
        *fields,
        classes=problem.classes,
        cv=on_device(cv),
        columns=column_names(X),
        _centre=on_device((problem.centre, score)) if intercept else None,
        _is_poisson=loss == "poisson",
        _has_tasks=problem.data.tasks > 1,
    )  # type: ignore[misc]
    return model, concerns


def _fit(problem: Posed, folds: Folds | None, lams: Any, progress: bool) -> tuple[tuple, list[str]]:
    """The fit of the centred and padded data, and the warnings that it calls for."""
    (data, penalty, settings), start = problem[:3], problem.cold_start
    separation = None if data.loss == "squared" else on_host(find_separation(data, penalty))
    diverged = None if separation is None else _diverged(problem, separation, folds, lams)
    if separation is not None and _is_known(separation.is_found):
        return diverged, [f"regress stopped with DIVERGED. {no_minimum(data.loss)}"]  # type: ignore[return-value]
    if separation is not None and not problem.is_eager:
        settings = settings._replace(
            max_steps=jax.numpy.where(separation.is_found, 0, settings.max_steps)
        )

    cv, cv_status, concerns = None, np.int32(Status.CONVERGED), []
    if folds is not None:
        # A chosen lam is a constant to `jax.grad`.
        fixed: Any = data, penalty, settings, lams
        *fixed, lams = fixed if problem.is_eager else lax.stop_gradient(fixed)
        constant = problem._replace(**dict(zip(problem._fields, fixed, strict=False)))
        choice = cross_validate(constant, folds, lams, progress)
        cv, cv_status, start = choice.cv, choice.status, start._replace(w=choice.w)
        penalty = penalty._replace(lam=choice.lam)
        if _is_known(~choice.is_used.all()):
            concerns.append(
                f"Cross-validation left out {(~choice.is_used).sum()} of {choice.is_used.size} "
                "folds, whose training rows have no minimum because of separation. Pass lam, or "
                "l1 > 0."
            )
        if _is_known(choice.is_cut_short & (cv_status == 0)):
            concerns.append(
                f"Cross-validation chose lam = {choice.lam:.3g}, but a better one may lie beyond "
                f"the end of the grid that it could fit. {advice(data, penalty, choice.w)}"
            )
    found = on_host(fit(data, penalty, settings, start))
    xp = namespace(found.status)
    status = xp.where(found.status != 0, found.status, cv_status)
    if _is_known((status != 0) & (cv_status != Status.DIVERGED)):
        where = f"after {found.steps} steps" if found.status else "at every lam of the grid"
        cause = advice(data, penalty, found.w)
        concerns.append(f"regress stopped with {Status(int(status)).name} {where}. {cause}")
    fitted = found.w, found.intercept, on_host(penalty.lam), found.steps, status, cv
    if separation is not None and not problem.is_eager:
        is_found = separation.is_found & (found.status != Status.INVALID_INPUT)
        fitted = jax.tree.map(lambda a, b: xp.where(is_found, a, b), diverged, fitted)
    return fitted, concerns


def _diverged(problem: Posed, separation: Any, folds: Folds | None, lams: Any) -> tuple:
    """The fields of a fit that has no minimum at any lam."""
    lam, cv = on_host(problem.penalty.lam), None
    if folds is not None:
        blank: Any = np.full(lam_grid.GRID_SIZE if lams is None else len(lams), np.nan, lam.dtype)
        paths: Any = np.full((blank.size, separation.w.size), np.nan, lam.dtype)
        lam, cv = blank[0], CrossValidation(blank, blank, paths, blank == 0)
    return separation.w, separation.intercept, lam, np.int32(0), np.int32(Status.DIVERGED), cv


def _is_known(condition: Any) -> bool:
    return is_concrete(condition) and bool(condition)
