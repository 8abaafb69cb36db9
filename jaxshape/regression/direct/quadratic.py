"""The quadratic model of the loss, which each direct method minimises together with the penalty."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from jaxshape.regression.direct import algebra
from jaxshape.regression.direct.algebra import Symmetric
from jaxshape.regression.direct.rows import Design

# A difference of two Gram matrices serves if this share of each diagonal entry is left.
LEAST_REMAINDER = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Hessian:
    """The matrix itself or, for few rows of a dense design, the columns whose Gram matrix it is."""

    design: Design
    curvatures: np.ndarray
    # Under a quadratic loss, a fold's matrix is that of all rows less that of the few held out.
    whole: "Hessian | None" = None

    @functools.cached_property
    def matrix(self) -> Symmetric:
        if self.whole is None or not isinstance(self.whole.matrix, np.ndarray):
            return self.design.gram(self.curvatures)
        is_used = self.whole.curvatures > 0
        scale = (self.curvatures[is_used] / self.whole.curvatures[is_used]).max()
        surplus = scale * self.whole.curvatures - self.curvatures
        surplus[surplus <= 8 * algebra.EPS * self.curvatures] = 0
        matrix = scale * self.whole.matrix - algebra.dense(self.design.gram(surplus))
        is_accurate = matrix.diagonal() >= LEAST_REMAINDER * scale * self.whole.matrix.diagonal()
        return matrix if is_accurate.all() else self.design.gram(self.curvatures)

    @functools.cached_property
    def columns(self) -> np.ndarray | None:
        height, width = self.design.X.shape
        is_wide = isinstance(self.design.X, np.ndarray) and 2 * height < width
        return self.design.whitened(self.curvatures) if is_wide else None

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """Positive throughout: a coefficient without data takes the least entry of the others."""
        if self.columns is None:
            diagonal = self.matrix.diagonal()
        else:
            diagonal = np.einsum("ij,ij->i", self.columns, self.columns)
        has_data = diagonal > 0
        return np.where(has_data, diagonal, diagonal[has_data].min() if has_data.any() else 1)

    def times(self, v: np.ndarray) -> np.ndarray:
        if self.columns is None or self.columns.size == 0:
            return algebra.times(self.matrix, v)
        scores = blas.dgemv(1.0, self.columns.T, v)
        return blas.dgemv(1.0, self.columns.T, scores, trans=1)

    def block_step(self, labels: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Newton's step for each coefficient, if those with one label must move together."""
        if self.columns is None:
            gram = algebra.block_sums(self.matrix, labels)
        else:
            gram = algebra.gram_of_rows(algebra.summing(labels, labels.max() + 1) @ self.columns)
        sizes = np.bincount(labels, self.diagonal)
        return -algebra.solve_blocks(gram, sizes, np.bincount(labels, gradient))[labels]

    def gram_of_stretches(self, starts: np.ndarray) -> np.ndarray:
        """The Hessian in the values of consecutive blocks that start there."""
        if self.columns is None:
            labels = np.bincount(starts, minlength=self.design.width).cumsum() - 1
            return algebra.dense(algebra.block_sums(self.matrix, labels))
        totals = self._running_sums[np.append(starts, self.design.width)]
        return algebra.gram_of_rows(totals[1:] - totals[:-1])

    @functools.cached_property
    def _running_sums(self) -> np.ndarray:
        """Of the columns, from none to all."""
        assert self.columns is not None
        return np.pad(self.columns, [(1, 0), (0, 0)]).cumsum(axis=0)


class Quadratic(NamedTuple):
    """gradient·d + ½ d·hessian·d, where d = w − origin."""

    hessian: Hessian
    origin: np.ndarray
    gradient: np.ndarray

    def gradient_at(self, w: np.ndarray) -> np.ndarray:
        return self.gradient + self.hessian.times(w - self.origin)

    def moved_to(self, found: "Minimum") -> "Quadratic":
        gradient = self.gradient_at(found.w) if found.gradient is None else found.gradient
        return Quadratic(self.hessian, found.w, gradient)


class Minimum(NamedTuple):
    """A w, and a subgradient of the penalty there that nearly balances the model."""

    w: np.ndarray
    subgradient: np.ndarray
    steps: int  # the systems that were factored
    gradient: np.ndarray | None = None  # the model's at w, if the solver has it at hand
