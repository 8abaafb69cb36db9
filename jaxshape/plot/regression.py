"""The choice of lam for a linear model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxshape.plot.canvas import axes
from jaxshape.regression.choosing.cross_validation import CrossValidation
from jaxshape.regression.model import Regression
from jaxshape.regression.path import RegressionPath
from jaxshape.support.arrays import Numbers

DISTINCT_COLOURS = 10  # in matplotlib's default cycle


def cross_validation(model: Any, *, ax: Axes | None = None) -> Axes:
    """The held-out loss against lam, with its standard error and the chosen lam.

    Args:
        model: A result of `regress` without `lam`, or an estimator that chose one lam.
        ax: Where to draw. By default, a new figure.

    Returns:
        The Axes.

    Example:
        >>> import jaxshape as js
        >>> X, y = [[0, 1], [1, 0], [2, 2], [3, 1]], [1, 2, 6, 7]
        >>> ax = js.plot.cross_validation(js.regress(js.chain(2), X, y, lams=[1.0, 0.1], folds=2))
    """
    cv, errors, lam = _choice_of(model)
    lams, scores, converged = map(np.asarray, (cv.lams, cv.scores, cv.converged))
    ax = axes(ax)
    ax.plot(lams, scores, ".-", color="C0")
    if errors is not None:
        ax.errorbar(lams, scores, np.asarray(errors), fmt="none", color="C0", linewidth=0.7)
    if not converged.all():
        ax.plot(lams[~converged], scores[~converged], "x", color="C3", label="stopped short")
    ax.axvline(lam, color="C1", linestyle="--", label=f"chosen: {lam:.3g}")
    is_steep = np.nanmax(scores) > 30 * np.nanmin(scores) > 0
    ax.set(
        xscale="log", yscale="log" if is_steep else "linear", xlabel="lam", ylabel="held-out loss"
    )
    ax.legend(fontsize="small")
    return ax


def _choice_of(model: Any) -> tuple[CrossValidation, Numbers | None, float]:
    if isinstance(model, Regression) and model.cv is not None:
        return model.cv, model.cv_errors, float(model.lam)
    cv = getattr(model, "cv_", None)
    if cv is None:
        raise ValueError("model has no cross-validation. Pass the result of regress without lam.")
    if np.ndim(model.lam_):
        raise ValueError("model chose a lam for each class or target, but this plot shows one.")
    errors = model._cv_errors and model._cv_errors[0]
    return cv[0] if isinstance(cv, list) else cv, errors, model.lam_


def coefficient_path(path: RegressionPath | Regression, ax: Axes | None) -> Axes:
    if isinstance(path, RegressionPath):
        lams = np.asarray(path.lams)
        coefficients = np.asarray(path.coefficients)
        has_tasks = np.ndim(path.intercepts) == 2
        names = None
    elif path.cv is None:
        raise ValueError("This model was fitted at one lam. Leave lam out, or use regress_path.")
    else:
        lams = np.asarray(path.cv.lams)
        coefficients = np.asarray(path.cv.coefficients)
        has_tasks = np.ndim(path.intercept) == 1
        names = path.columns
    ax = axes(ax)
    if not has_tasks:
        lines = ax.plot(lams, coefficients.reshape(lams.size, -1), linewidth=1)
        if names is not None and len(names) <= DISTINCT_COLOURS:
            ax.legend(lines, map(str, names), fontsize="small")
    else:
        for task in range(coefficients.shape[-1]):
            lines = ax.plot(lams, coefficients[..., task], color=f"C{task}", linewidth=1)
            lines[0].set_label(f"task {task}")
        if coefficients.shape[-1] <= DISTINCT_COLOURS:
            ax.legend(fontsize="small")
    if isinstance(path, Regression):
        ax.axvline(float(path.lam), color="0.4", linestyle="--", linewidth=1)
    ax.set(xscale="log" if lams.min() > 0 else "linear", xlabel="lam", ylabel="w")
    return ax
