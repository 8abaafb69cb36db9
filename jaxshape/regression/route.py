"""Carrying out a plan: each step by its direct method if it has one, and otherwise in JAX."""

import contextlib
import functools
from typing import TYPE_CHECKING

import numpy as np

from jaxshape.regression.losses.on_host import target_terms
from jaxshape.regression.plan import MAX_FREE_DIRECTIONS, Plan
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.derivative import fit
from jaxshape.regression.solving.flat_lam import least_flat_lam
from jaxshape.regression.solving.problem import (
    RegressionProblem,
    Separation,
    Solution,
    Start,
    Unsolved,
)
from jaxshape.regression.solving.separation import find_separation, no_separation
from jaxshape.set_functions.balance import require_balanced
from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers, on_host

if TYPE_CHECKING:
    from jaxshape.regression.direct.fitter import DirectFitter


class Route:
    """For one problem, whose lam is given to each method."""

    def __init__(self, problem: RegressionProblem, plan: Plan) -> None:
        self.problem = problem
        self.plan = plan
        self.is_direct = plan.solver in ("active set", "interior point")

    @functools.cached_property
    def direct(self) -> "DirectFitter":
        from jaxshape.regression.direct.fitter import DirectFitter  # SciPy is slow to import.

        assert self.plan.graph is not None
        return DirectFitter(self.problem, self.plan.graph, self.plan.solver == "active set")

    def separation(self, lam: Numbers, weights: Numbers | None = None) -> Separation:
        """Among the rows with these weights. JAX's search is compiled only if a fit may run off."""
        problem = self.problem.at(lam)
        problem = problem if weights is None else problem.on_rows(weights)
        if problem.data.loss.separates is not None and self._has_minimum(problem):
            return no_separation(problem)
        return find_separation(problem)

    def fit(self, lam: Numbers, separation: Separation, start: Start) -> Solution:
        """A direct method keeps its own last fit, so `start` is for the compiled one."""
        if self.is_direct and not separation.is_found:
            with contextlib.suppress(Unsolved):
                return self.direct.fit(float(lam))
        return fit(self.problem.at(lam), separation, start)

    def least_flat_lam(self, flat: Solution) -> Numbers:
        """The least lam whose fit is `flat`, the fit at an infinite lam."""
        if self.is_direct and self.direct.graph.is_two_way and flat.status == 0:
            with contextlib.suppress(Unsolved):
                model = self.direct.flat_model(self.direct.rows)
                return np.asarray(self.direct.least_flat_lam(model))
        return on_host(least_flat_lam(self.problem.penalty, self.problem.metric, flat))

    def require_balanced(self) -> None:
        """A graph is balanced, which saves compiling the test."""
        if self.plan.graph is None:
            require_balanced(self.problem.penalty.F)

    def _has_minimum(self, problem: RegressionProblem) -> bool:
        """True is a proof, and False says nothing."""
        if not arrays.is_concrete(problem):
            return False
        _, lam, l1, bounds = on_host(problem.penalty)
        has_l1_on_all = l1 is not None and np.ndim(l1) == 0 and l1 > 0
        is_boxed = bounds is not None and np.isfinite(bounds).all()
        if has_l1_on_all or is_boxed:
            return not _has_runaway_intercept(problem.data)
        if self.plan.graph is None:
            return False
        is_small = self.plan.graph.free_groups(float(lam)).max() <= MAX_FREE_DIRECTIONS
        weights = np.asarray(problem.data.weights)
        return (self.is_direct or is_small) and self.direct.has_minimum(float(lam), weights)


def _has_runaway_intercept(data: DataTerm) -> bool:
    """Whether all scores may move one way for ever, as in a fold with one class."""
    if not data.has_intercept:
        return False
    y = np.asarray(data.y)[0, np.asarray(data.weights) > 0]
    _, _, may_rise, may_fall = target_terms(data.loss, y)
    return bool(may_rise.all() or may_fall.all())
