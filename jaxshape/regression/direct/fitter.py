"""Exact fits of one concrete problem by a direct method, at any lam."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from jaxshape.regression.direct.active_set import minimize_on_chain
from jaxshape.regression.direct.flat_lam import least_flat_lam
from jaxshape.regression.direct.free_directions import FreeDirections, first_point
from jaxshape.regression.direct.graph import PenaltyGraph
from jaxshape.regression.direct.interior_point import GraphSolver
from jaxshape.regression.direct.proximal_newton import ModelSolver, exact_fit, model_at
from jaxshape.regression.direct.quadratic import Hessian, Quadratic
from jaxshape.regression.direct.rows import Rows
from jaxshape.regression.solving.problem import RegressionProblem, Solution, Unsolved
from jaxshape.support.padding import pad

# Part of the tolerance is kept for the last step in the intercept.
TOL_SHARE = 0.25
# A model's minimum must be this much closer than the fit's, which adds the model's error to it.
MODEL_TOL_SHARE = 0.1


class DirectFitter:
    """Each fit starts from the last. Any method may raise `Unsolved`."""

    def __init__(
        self, problem: RegressionProblem, graph: PenaltyGraph, by_active_set: bool
    ) -> None:
        self.problem = problem
        self.graph = graph
        self.by_active_set = by_active_set
        self.rows = Rows.of(problem.data, graph.size - 1)
        self.start: np.ndarray | None = None
        self.hessian: Hessian | None = None

    def free_directions(self, lam: float) -> FreeDirections:
        return self._unpenalised_directions if lam == 0 else self._free_directions

    @functools.cached_property
    def _free_directions(self) -> FreeDirections:
        return FreeDirections(self.rows, self.graph.free_groups(1.0))

    @functools.cached_property
    def _unpenalised_directions(self) -> FreeDirections:
        return FreeDirections(self.rows, self.graph.free_groups(0.0))

    @functools.cached_property
    def typical_entry(self) -> float:
        """The size of X's entries that are not zero, in its median column."""
        X = self.rows.design.X
        if isinstance(X, np.ndarray):
            sizes = np.ptp(X, axis=0) / 2
        else:
            sizes = np.ravel(abs(X).max(axis=0).toarray())
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    def has_minimum(self, lam: float, weights: np.ndarray) -> bool:
        """True is a proof, and False says nothing."""
        with contextlib.suppress(Unsolved), checked_numerics():
            return self.free_directions(lam).has_minimum(weights)
        return False

    def normalised(self, w: np.ndarray, lam: float) -> np.ndarray:
        """The shortest coefficients with the scores of w, and its differences within components."""
        is_whole = lam == 0 or self.graph.is_two_way
        return (self.free_directions(lam) if is_whole else self._components).normalised(w)

    @functools.cached_property
    def _components(self) -> FreeDirections:
        return FreeDirections(self.rows, self.graph.spanning_edges().components(self.graph.size))

    def model_solver(self, lam: float, tol: float) -> ModelSolver:
        if self.by_active_set:
            capacities = self.graph.chain_capacities(lam)
            return lambda model, most_steps: minimize_on_chain(model, capacities, most_steps)
        return GraphSolver(self.graph.all_edges().scaled(lam), MODEL_TOL_SHARE * tol)

    def flat_model(self, rows: Rows, whole: Hessian | None = None) -> Quadratic:
        """The loss around the fit at an infinite lam. `whole` is as in `Hessian`."""
        with checked_numerics():
            point = rows.at(self._free_directions.flat_fit(rows.weights))
            hessian = Hessian(rows.design, point.curvatures, whole)
            return model_at(rows, point, hessian)

    def least_flat_lam(self, flat: Quadratic) -> float:
        with checked_numerics():
            return least_flat_lam(self.graph, flat.gradient, flat.hessian.diagonal)

    def fit(self, lam: float) -> Solution:
        problem = self.problem
        tol = TOL_SHARE * float(problem.tol)
        with checked_numerics():
            start = first_point(self.rows).w if self.start is None else self.start
            found = exact_fit(
                self.rows,
                self.model_solver(lam, tol),
                start,
                self.hessian,
                tol,
                int(problem.max_steps),
                lambda w: self.normalised(w, lam),
            )
        self.start = found.point.w
        self.hessian = found.model.hessian
        w = self.padded(found.point.w)
        # One more step in the intercept alone makes the residuals sum to zero.
        point = found.point
        total = point.curvatures.sum()
        shift = self.rows.design.constant * point.slopes.sum() / total if total > 0 else 0.0
        return Solution(
            w,
            point.w[-1:] - shift,
            np.asarray(found.steps, np.int32),
            np.asarray(found.status, np.int32),
            point.scores[None] - shift,
            self.padded(found.model.gradient),
            problem.cold_start._replace(w=w),
        )

    def padded(self, w: np.ndarray) -> np.ndarray:
        """Without the intercept, and with the padding of the compiled solver."""
        return pad(w[:-1], self.problem.penalty.F.size)


@contextlib.contextmanager
def checked_numerics() -> Iterator[None]:
    """The direct methods test their own results, and a trial step may overflow.

    Python's own floats raise where NumPy's give an infinity.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError) as error:
        raise Unsolved from error
