"""One fold's fits down a grid of lam, each only as exact as its held-out score needs."""

import numpy as np

from jaxshape.regression.direct.active_set import minimize_on_chain
from jaxshape.regression.direct.admm import Admm, AdmmSystem
from jaxshape.regression.direct.algebra import EPS, inner
from jaxshape.regression.direct.fitter import DirectFitter
from jaxshape.regression.direct.proximal_newton import line_search, model_at, unless_stale
from jaxshape.regression.direct.quadratic import Minimum, Quadratic
from jaxshape.regression.direct.rows import Rows
from jaxshape.support.status import Status

# Shares of the fold's deviance. A model's solver ends once it gains less than the first in a round,
# and Newton's method once a step gains about the second, which leaves an error of its square.
LEAST_GAIN = 2e-7
LEAST_NEWTON_GAIN = 1e-5
# The Hessian is kept while the curvatures have changed by less than this share.
STALE = 0.2
MAX_NEWTON_STEPS = 50
# The tolerance of the exact solver, where it stands in for ADMM.
STAND_IN_TOL = 1e-4
# With more coefficients than this, a sparse table's time goes to factoring.
WIDE = 512
# There, a score that lies more than this share above the best may be rougher, up to so many times.
CLEAR_EXCESS = 0.01
MOST_LOOSENESS = 10


class RoughPath:
    """A fold's path is given the `leader`, which is the path of all rows, and moves after it."""

    def __init__(self, fitter: DirectFitter, rows: Rows, leader: "RoughPath | None") -> None:
        self.fitter = fitter
        self.rows = rows
        self.max_steps = int(fitter.problem.max_steps)
        is_dense = isinstance(rows.design.X, np.ndarray)
        self.is_wide = not (fitter.by_active_set or is_dense) and fitter.graph.size > WIDE
        # In a wide table, the folds take their steps with the leader's Hessian and its factor.
        self.leader = leader if self.is_wide else None
        whole = leader.model.hessian if leader and rows.loss.is_quadratic and is_dense else None
        self.model: Quadratic = fitter.flat_model(rows, whole)
        self.point = rows.at(self.model.origin)
        self.deviance = rows.deviance(self.point)
        self.least_deviance = EPS * self.deviance
        self.rounding = rows.design.width * EPS * inner(rows.weights, rows.targets.size)
        self.admm: Admm | None = None
        if self.leader and self.leader.admm:
            self.admm = Admm(self.leader.admm.system)
            self.model = self.model._replace(hessian=self.leader.model.hessian)
        elif not fitter.by_active_set:
            self.admm = Admm(AdmmSystem(fitter.graph, self._typical_jump(), is_single=self.is_wide))

    @property
    def w(self) -> np.ndarray:
        return self.model.origin

    def advance(self, lam: float, excess: float) -> Status:
        """Move to the fit at a lam below the last, whose score was `excess` above the best."""
        # A score's error grows as the root of the gain that is left, and may grow with the excess.
        looseness = np.clip(excess / CLEAR_EXCESS, 1, MOST_LOOSENESS) if self.is_wide else 1.0
        least_gain = looseness**2 * LEAST_GAIN
        if self.rows.loss.is_quadratic and self.leader is None:
            # The model is exact, so the rows need not be read, and `point` is left behind.
            last = self.model
            found = self._minimum(lam, least_gain, self.max_steps)
            model = last.moved_to(found)
            change = inner(last.gradient + model.gradient, found.w - last.origin) / 2
            deviance = self.deviance + change
            # The loss falls with lam, unless rounding has led the solver astray.
            if not -self.rounding <= deviance <= 2 * self.deviance + self.rounding:
                return Status.STALLED
            self.model = model
            self.deviance = deviance
            return Status.CONVERGED if found.steps < self.max_steps else Status.MAX_STEPS
        if self.leader:
            self.model = self.model._replace(hessian=self.leader.model.hessian)
        steps = 0
        for _ in range(MAX_NEWTON_STEPS):
            found = self._minimum(lam, least_gain, self.max_steps - steps)
            steps += found.steps
            curvature = self._step_toward(found.w, looseness * STALE)
            if steps >= self.max_steps:
                return Status.MAX_STEPS
            deviance = max(self.deviance, self.least_deviance)
            if curvature <= looseness**2 * LEAST_NEWTON_GAIN * deviance:
                return Status.CONVERGED
        return Status.STALLED

    def _step_toward(self, target: np.ndarray, stale_share: float) -> float:
        """Return the model's curvature along the way."""
        last = self.point
        hessian = self.model.hessian
        self.point, curvature = line_search(self.rows, last, hessian, target)
        kept = hessian if self.leader else unless_stale(hessian, last, self.point, stale_share)
        self.model = model_at(self.rows, self.point, kept)
        self.deviance = self.rows.deviance(self.point)
        return curvature

    def unexplained_loss(self) -> float:
        """How much a smaller lam could still lower the loss, by a whole Newton step."""
        edges = self.fitter.graph.edges
        is_hard = np.maximum(edges.forward, edges.backward) == np.inf
        labels = edges.chosen(is_hard).components(self.w.size)
        step = self.model.hessian.block_step(labels, self.model.gradient)
        return -inner(self.model.gradient, step) / 2

    def _minimum(self, lam: float, gain_share: float, most_steps: int) -> Minimum:
        least_gain = gain_share * max(self.deviance, self.least_deviance)
        if self.admm is None:
            capacities = self.fitter.graph.chain_capacities(lam)
            return minimize_on_chain(self.model, capacities, most_steps, least_gain)
        found = self.admm.minimize(self.model, lam, least_gain) if 0 < lam < np.inf else None
        return found or self.fitter.model_solver(lam, STAND_IN_TOL)(self.model, most_steps)

    def _typical_jump(self) -> float:
        """The jump that moves a row's score by the spread of the working residuals."""
        point = self.point
        shares = np.where(self.rows.is_used, self.rows.weights, 1)
        spread = inner(point.slopes / shares, point.slopes) ** 0.5 / point.curvatures.sum()
        return (spread or 1.0) / self.fitter.typical_entry
