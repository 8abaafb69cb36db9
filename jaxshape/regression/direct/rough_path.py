"""One fold's fits down a grid of lam, each only as exact as its held-out score needs."""

import numpy as np

from jaxshape.regression.direct.active_set import minimize_on_chain
from jaxshape.regression.direct.admm import Admm
from jaxshape.regression.direct.algebra import EPS, inner
from jaxshape.regression.direct.fitter import DirectFitter
from jaxshape.regression.direct.proximal_newton import line_search, model_at, unless_stale
from jaxshape.regression.direct.quadratic import Hessian, Minimum
from jaxshape.regression.direct.rows import Rows
from jaxshape.support.status import Status

# Shares of the fold's deviance. A model's solver ends once it gains less than the first in a round,
# and Newton's method once a step gains about the second, which leaves an error of its square.
LEAST_GAIN = 2e-7
LEAST_NEWTON_GAIN = 1e-4
# The Hessian is kept while the curvatures have changed by less than this share.
STALE = 0.2
MAX_NEWTON_STEPS = 50
# The tolerance of the exact solver, where it stands in for ADMM.
STAND_IN_TOL = 1e-4


class RoughPath:
    def __init__(self, fitter: DirectFitter, rows: Rows, whole: Hessian | None = None) -> None:
        self.fitter = fitter
        self.rows = rows
        self.max_steps = int(fitter.problem.max_steps)
        self.model = fitter.flat_model(rows, whole)
        self.point = rows.at(self.model.origin)
        self.deviance = rows.deviance(self.point)
        self.least_deviance = EPS * self.deviance
        self.admm = None if fitter.by_active_set else Admm(fitter.graph, self._typical_jump())

    @property
    def w(self) -> np.ndarray:
        return self.model.origin

    def advance(self, lam: float) -> Status:
        """Move to the fit at a lam below the last."""
        if self.rows.loss.is_quadratic:  # The model is exact, so the rows need not be read.
            last = self.model
            found = self._minimum(lam, self.max_steps)
            self.model = last.moved_to(found.w)
            self.deviance += inner(last.gradient + self.model.gradient, found.w - last.origin) / 2
            return Status.CONVERGED if found.steps < self.max_steps else Status.MAX_STEPS
        steps = 0
        for _ in range(MAX_NEWTON_STEPS):
            last_point = self.point
            found = self._minimum(lam, self.max_steps - steps)
            steps += found.steps
            self.point, curvature = line_search(self.rows, last_point, self.model.hessian, found.w)
            hessian = unless_stale(self.model.hessian, last_point, self.point, STALE)
            self.model = model_at(self.rows, self.point, hessian)
            self.deviance = self.rows.deviance(self.point)
            if steps >= self.max_steps:
                return Status.MAX_STEPS
            if curvature <= LEAST_NEWTON_GAIN * max(self.deviance, self.least_deviance):
                return Status.CONVERGED
        return Status.STALLED

    def unexplained_loss(self) -> float:
        """How much a smaller lam could still lower the loss, by a whole Newton step."""
        edges = self.fitter.graph.edges
        is_hard = np.maximum(edges.forward, edges.backward) == np.inf
        labels = edges.chosen(is_hard).components(self.w.size)
        step = self.model.hessian.block_step(labels, self.model.gradient)
        return -inner(self.model.gradient, step) / 2

    def _minimum(self, lam: float, most_steps: int) -> Minimum:
        deviance = max(self.deviance, self.least_deviance)
        if self.admm is None:
            capacities = self.fitter.graph.chain_capacities(lam)
            return minimize_on_chain(self.model, capacities, most_steps, LEAST_GAIN * deviance)
        if 0 < lam < np.inf and (
            found := self.admm.minimize(self.model, lam, LEAST_GAIN * deviance)
        ):
            return found
        return self.fitter.model_solver(lam, STAND_IN_TOL)(self.model, most_steps)

    def _typical_jump(self) -> float:
        """The jump that moves a row's score by the spread of the working residuals."""
        point = self.point
        shares = np.where(self.rows.is_used, self.rows.weights, 1)
        spread = inner(point.slopes / shares, point.slopes) ** 0.5 / point.curvatures.sum()
        return (spread or 1.0) / self.fitter.typical_entry
