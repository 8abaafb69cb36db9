"""The choice of lam for a linear model."""

import numpy as np
from matplotlib.axes import Axes

from jaxshape.learning.models.model import Regression
from jaxshape.learning.models.path import RegressionPath
from jaxshape.plot.canvas import axes

DISTINCT_COLOURS = 10  # in matplotlib's default cycle


def cross_validation(model: Regression, *, ax: Axes | None = None) -> Axes:
    """The held-out loss against lam, with the chosen lam and any fits that stopped short.

    Args:
        model: A result of `regress` without `lam`.
        ax: Where to draw. By default, a new figure.

    Returns:
        The Axes.

    Example:
        >>> import jaxshape as js
        >>> X, y = [[0, 1], [1, 0], [2, 2], [3, 1]], [1, 2, 6, 7]
        >>> ax = js.plot.cross_validation(js.regress(js.chain(2), X, y, lams=[1.0, 0.1], folds=2))
    """
    if (cv := getattr(model, "cv", None)) is None:
        raise ValueError("model has no cross-validation. Pass the result of regress without lam.")
    lams, scores, converged = map(np.asarray, (cv.lams, cv.scores, cv.converged))
    ax = axes(ax)
    ax.plot(lams, scores, ".-", color="C0")
    if not converged.all():
        ax.plot(lams[~converged], scores[~converged], "x", color="C3", label="stopped short")
    ax.axvline(float(model.lam), color="C1", linestyle="--", label=f"chosen: {model.lam:.3g}")
    is_steep = np.nanmax(scores) > 30 * np.nanmin(scores) > 0
    ax.set(
        xscale="log", yscale="log" if is_steep else "linear", xlabel="lam", ylabel="held-out loss"
    )
    ax.legend(fontsize="small")
    return ax


def coefficient_path(path: RegressionPath | Regression, ax: Axes | None) -> Axes:
    if isinstance(path, RegressionPath):
        lams, coefficients = np.asarray(path.lams), np.asarray(path.coefficients)
        has_tasks, names = np.ndim(path.intercepts) == 2, None
    elif path.cv is None:
        raise ValueError("This model was fitted at one lam. Leave lam out, or use regress_path.")
    else:
        lams, coefficients = np.asarray(path.cv.lams), np.asarray(path.cv.coefficients)
        has_tasks, names = np.ndim(path.intercept) == 1, path.columns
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
