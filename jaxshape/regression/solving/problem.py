"""What the solver of a linear model is given, and what it returns."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxshape.proximal.penalty import Penalty
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.support.arrays import Numbers


class Unsolved(ArithmeticError):
    """A direct method has lost its way to rounding or overflow, and leaves the fit to JAX's."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class CompiledSolver:
    """The parts that the plan has added to Newton's method."""

    is_tall: bool = False
    warms_up: bool = False


class Separation(NamedTuple):
    """If found, the scores Xw + intercept put no row on the wrong side, with a mean margin of 1."""

    is_found: Numbers
    w: Numbers
    intercept: Numbers


class Start(NamedTuple):
    w: Numbers
    # Those of the fit that gave w, or 0 for a cold start.
    step_size: Numbers
    lam: Numbers
    factor: Numbers | None = None  # for tall data, that of an earlier Hessian, or else zeros


class RegressionProblem(NamedTuple):
    data: DataTerm
    penalty: Penalty
    tol: Numbers
    max_steps: Numbers
    metric: Array | None  # positive weights of the coefficients, in which the prox is taken
    # A gradient this short counts as zero, in a model of the loss.
    least_slope: Array | None = None
    solver: CompiledSolver = CompiledSolver()

    def at(self, lam: Numbers) -> "RegressionProblem":
        return self._replace(penalty=self.penalty._replace(lam=lam))

    def on_rows(self, weights: Numbers) -> "RegressionProblem":
        return self._replace(data=self.data.weighted(weights))

    @property
    def cold_start(self) -> Start:
        zeros = np.zeros(self.penalty.F.size, self.data.y.dtype)
        width = self.data.X.shape[1]
        factor = np.zeros((width, width), zeros.dtype) if self.solver.is_tall else None
        return Start(w=zeros, step_size=zeros[0], lam=zeros[0], factor=factor)


class Folds(NamedTuple):
    """The weights of the rows for training and for testing, with a row for each fold.

    The last fold holds no row out, which gives the path on all the data.
    """

    train: Numbers
    test: Numbers


class Solution(NamedTuple):
    w: Numbers
    intercept: Numbers
    steps: Numbers
    status: Numbers
    scores: Numbers
    gradient: Numbers
    next_start: Start  # for a problem close by
