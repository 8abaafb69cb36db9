"""The coefficients of a linear model down a grid of lam."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshape.arrays import is_concrete, namespace, on_device, on_host
from jaxshape.learning.models import driving, lam_grid
from jaxshape.learning.models.derivative import fit
from jaxshape.learning.models.newton import Start
from jaxshape.learning.models.posing import Posed, posed
from jaxshape.learning.models.separation import advice, find_separation, no_minimum
from jaxshape.learning.stopping import MAX_STEPS
from jaxshape.proximal.problem import Bounds
from jaxshape.set_functions.balance import require_balanced
from jaxshape.set_functions.base import SetFunction


class RegressionPath(NamedTuple):
    """The result of `regress_path`.

    Attributes:
        lams: The values of lam, falling.
        coefficients: The w at each, of shape `(len(lams), *F.shape)`, or `(len(lams), p, k)` for
            k tasks.
        intercepts: The intercept at each, with a column for each of several tasks.
        converged: Whether each fit did. Where no minimum exists, its numbers are NaN.

    Example:
        >>> import jaxshape as js
        >>> path = js.regress_path(js.chain(2), [[0, 1], [1, 0], [2, 2]], [1, 2, 6], [1.0, 0.1])
        >>> path.coefficients.shape
        (2, 2)
    """

    lams: Array
    coefficients: Array
    intercepts: Array
    converged: Array


def regress_path(
    F: SetFunction,
    X: ArrayLike,
    y: ArrayLike,
    lams: ArrayLike | None = None,
    *,
    l1: ArrayLike = 0.0,
    loss: str = "squared",
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    bounds: Bounds | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool = False,
) -> RegressionPath:
    """Fit `regress` at each of many values of lam, each starting from the one before.

    Args:
        F: The set function, whose shape is that of w.
        X: The rows of the data, dense or sparse.
        y: The target of each row, or a column of them for each task.
        lams: The values of lam, in any order. By default, 33 that fall by four decades from the
            least one at which w is constant.
        l1, loss, intercept, sample_weight, bounds, tol, max_steps, progress: As in `regress`.

    Returns:
        A `RegressionPath`, which `plot.path` draws.

    Example:
        >>> import numpy as np, jaxshape as js
        >>> path = js.regress_path(js.chain(2), np.eye(2), [0, 4], [0.5, 9], intercept=False)
        >>> np.asarray(path.coefficients).round(3).tolist()
        [[2.0, 2.0], [1.0, 3.0]]
    """
    with posed(
        F,
        X,
        y,
        others=lams,
        loss=loss,
        intercept=intercept,
        sample_weight=sample_weight,
        l1=l1,
        bounds=bounds,
        tol=tol,
        max_steps=max_steps,
    ) as problem:
        data, penalty, settings = problem[:3]

        def fit_at(start: Start, point: Any) -> tuple[Start, Any]:
            lam, is_separated = point
            most = namespace(is_separated, on_host(settings.max_steps)).where(
                is_separated, 0, settings.max_steps
            )
            found = fit(data, penalty._replace(lam=lam), settings._replace(max_steps=most), start)
            if progress and problem.is_eager:
                driving.show_progress(lam, f"{found.steps} steps")
            return found.next_start, found

        start = problem.cold_start
        if lams is None:
            require_balanced(penalty.F)
            infinite = np.full(1, np.inf, start.w.dtype)
            is_separated = _are_separated(problem, infinite).repeat(lam_grid.GRID_SIZE)
            flat = on_host(fit_at(start, (infinite[0], is_separated[0]))[1])
            top = on_host(lam_grid.least_flat_lam(penalty, settings.metric, flat))
            grid = lam_grid.lay_out(top[None])[0][lam_grid.TOP :][: lam_grid.GRID_SIZE]
            start = start._replace(w=jax.lax.stop_gradient(flat.next_start.w))
        else:
            grid = lam_grid.checked_lams(lams, start.w.dtype)
            is_separated = _are_separated(problem, grid)
        fits = driving.scan(fit_at, start, (grid, is_separated), problem.is_eager)
        blank = namespace(is_separated).where(is_separated, np.nan, 0).astype(fits.w.dtype)
        intercepts = fits.intercept + (blank if data.tasks == 1 else blank[:, None])
        w, intercepts, _ = problem.restored(fits.w + blank[:, None], intercepts)
        converged = fits.status == 0
        if is_concrete(converged) and not converged.all():
            last = fits.w[converged.argmin()]
            cause = no_minimum(loss) if is_separated.any() else advice(data, penalty, last)
            count = f"{np.sum(~converged)} of {len(grid)}"
            message = f"regress_path stopped short at {count} values of lam. {cause}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return on_device(RegressionPath(grid.astype(problem.dtype), w, intercepts, converged))


def _are_separated(problem: Posed, lams: Any) -> Any:
    """Whether each lam has no minimum. Only lam > 0 and lam = 0 differ, so two tests serve all."""
    data, penalty = problem[:2]
    if data.loss == "squared":
        return np.zeros(len(lams), bool)
    is_positive = lams > 0
    ends = namespace(lams).stack([is_positive.all(), is_positive.any()]).astype(lams.dtype)
    found = driving.each(
        lambda lam: find_separation(data, penalty._replace(lam=lam)).is_found,
        np.unique(ends) if is_concrete(ends) else ends,
        problem.is_eager,
    )
    return namespace(found, lams).where(is_positive, found[-1], found[0])
