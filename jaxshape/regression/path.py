"""The coefficients of a linear model down a grid of lam."""

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshape.proximal.problem import Bounds
from jaxshape.regression.choosing import lam_grid
from jaxshape.regression.choosing.progress import show_progress
from jaxshape.regression.concerns import concerns_of_path
from jaxshape.regression.knots.path import knots
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.reading.problem import Layout, ModelOptions, read_problem
from jaxshape.regression.route import Route
from jaxshape.regression.solving.problem import Solution, Start
from jaxshape.set_functions.base import SetFunction
from jaxshape.support import arrays, checks, driver, printing
from jaxshape.support.arrays import Numbers, on_device, on_host, where
from jaxshape.support.stopping import MAX_STEPS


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

    @printing.summary(lams=1)
    def __repr__(self) -> str:
        return printing.lam_range(self.lams)


class KnotPath(RegressionPath):
    """A `RegressionPath` whose lams are all the knots, so that it is straight between them."""

    def at(self, lam: ArrayLike) -> Array:
        """The coefficients at any lam, with exact ties. It works under `jit`, `vmap` and `grad`."""
        return self._interpolated(self.coefficients, lam)

    def intercept_at(self, lam: ArrayLike) -> Array:
        """The intercept at any lam."""
        return self._interpolated(self.intercepts, lam)

    def _interpolated(self, rows: Array, lam: ArrayLike) -> Array:
        lam = checks.nonnegative("lam", lam, dtype=self.lams.dtype, infinite=True)
        lams, rows, lam = on_host((self.lams, rows, lam))
        xp = arrays.namespace(lams, rows, lam)
        lams = xp.asarray(lams)
        rows = xp.asarray(rows)
        # The indices of the knots on each side. Above the first knot, both are 0.
        below = xp.sum(lams > lam)
        above = xp.maximum(below - 1, 0)
        width = xp.where(below > 0, lams[above] - lams[below], 1)
        distance = xp.minimum(lam, lams[0]) - lams[below]
        share = xp.where(lam >= 0, distance, np.nan) / width
        return on_device(rows[below] + share * (rows[above] - rows[below]))


def regress_path(
    F: SetFunction,
    X: ArrayLike,
    y: ArrayLike,
    lams: ArrayLike | str | None = None,
    *,
    l1: ArrayLike = 0.0,
    loss: str | Loss = "squared",
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    bounds: Bounds | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool = False,
    offset: ArrayLike | None = None,
) -> RegressionPath:
    """Fit `regress` at each of many values of lam, each starting from the one before.

    Args:
        F: The set function, whose shape is that of w.
        X: The rows of the data, dense or sparse.
        y: The target of each row, or a column of them for each task.
        lams: The values of lam, in any order. By default, 33 that fall by four decades from the
            least one at which w is constant. "knots" takes every lam at which the path bends, down
            to 0. That runs eagerly, and needs the squared loss, no l1 or bounds, and a cut or a
            function of cardinality. `max_steps` then limits the merges and splits of blocks.
        l1, loss, intercept, sample_weight, bounds, tol, max_steps, progress, offset: As in
            `regress`.

    Returns:
        A `RegressionPath`, which `plot.path` draws. With "knots", its `at(lam)` and
        `intercept_at(lam)` give the exact fit at any lam.

    Example:
        >>> import numpy as np, jaxshape as js
        >>> path = js.regress_path(js.chain(2), np.eye(2), [0, 4], [0.5, 9], intercept=False)
        >>> np.asarray(path.coefficients).round(3).tolist()
        [[2.0, 2.0], [1.0, 3.0]]
        >>> exact = js.regress_path(js.chain(2), np.eye(2), [0, 4], "knots", intercept=False)
        >>> np.asarray(exact.lams).round(3).tolist(), np.asarray(exact.at(0.5)).round(3).tolist()
        ([1.0, 0.0], [1.0, 3.0])
    """
    options = ModelOptions(l1, loss, intercept, sample_weight, bounds, tol, max_steps, offset)
    with read_problem(F, X, y, options, lams) as (problem, layout):
        route = Route(problem, layout.plan)
        if lams is None or isinstance(lams, str):
            route.require_balanced()
        if isinstance(lams, str):
            checks.require_choice("lams", lams, ("knots",))
            grid, w, b = knots(problem)
            return KnotPath(*_laid_out(layout, grid, w, b, np.ones(grid.size, bool)))
        given = None if lams is None else lam_grid.checked_lams(lams, problem.data.y.dtype)
        grid, is_separated, fits = _fit_along(route, given, progress)
        for concern in concerns_of_path(problem, is_separated, fits):
            warnings.warn(concern, RuntimeWarning, stacklevel=2)
        w = where(is_separated[:, None], np.nan, fits.w)
        b = where(is_separated[:, None], np.nan, fits.intercept)
        return _laid_out(layout, grid, w, b, fits.status == 0)


def _laid_out(
    layout: Layout, lams: Numbers, w: Numbers, b: Numbers, converged: Numbers
) -> RegressionPath:
    """The solver's fits, in the user's shapes and precision."""
    intercepts, _ = layout.intercepts(w, b)
    return RegressionPath(
        lams=on_device(lams.astype(layout.dtype)),
        coefficients=on_device(layout.coefficients(w)),
        intercepts=on_device(intercepts),
        converged=on_device(converged),
    )


def _fit_along(
    route: Route, lams: Numbers | None, progress: bool
) -> tuple[Numbers, Numbers, Solution]:
    """The given or the default lams, whether each has no minimum, and the fit at each."""
    problem = route.problem
    start = problem.cold_start
    # Only lam > 0 and lam = 0 differ in their separation, so two tests serve all.
    penalised = on_host(route.separation(problem.penalty.lam))
    free = penalised
    if lams is not None and not checks.is_known(lams[-1] > 0):
        free = on_host(route.separation(np.zeros((), start.w.dtype)))

    def fit_at(start: Start, lam: Numbers) -> tuple[Start, Solution]:
        separation = jax.tree.map(functools.partial(where, lam > 0), penalised, free)
        found = route.fit(lam, separation, start)
        if progress:
            show_progress(lam, "{} steps", found.steps)
        return found.next_start, found

    if lams is None:
        _, flat = fit_at(start, np.asarray(np.inf, start.w.dtype))
        flat = lax.stop_gradient(flat)
        lams = lam_grid.default_lams(route.least_flat_lam(flat))
        start = start._replace(w=flat.next_start.w)
    is_separated = where(lams > 0, penalised.is_found, free.is_found)
    fits = driver.scan(fit_at, start, lams, (problem, penalised, free))
    return lams, is_separated, fits
