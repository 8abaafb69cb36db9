"""The data term in NumPy: the design with its column for the intercept, and the loss at one w."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from jaxshape.regression.direct import algebra
from jaxshape.regression.direct.algebra import Symmetric, inner
from jaxshape.regression.losses.base import Loss
from jaxshape.regression.losses.on_host import loss_terms, target_terms
from jaxshape.regression.solving.data_term import DataTerm
from jaxshape.regression.solving.matrices import DenseMatrix

# A Gram matrix is summed over stretches of rows with this many entries, which bounds its copies.
STRETCH = 2**21
# A Gram matrix stays sparse below this share of entries, since its factor is then cheaper too.
SPARSE_GRAM = 0.02
# The products of each row's entries are kept if they are at least this share of a dense Gram
# matrix, and take at most about 200 MB. Each Gram matrix then costs one pass over them.
LEAST_PAIRS = 0.1
MOST_PAIRS = 2**24


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """X, followed by a constant column: of ones, or of zeros if the model has no intercept."""

    X: np.ndarray | sparse.csr_array  # If dense, it is in Fortran's order.
    constant: float

    @property
    def width(self) -> int:
        return self.X.shape[1] + 1

    def times(self, w: np.ndarray) -> np.ndarray:
        """The scores of w, or a row of them for each row of w."""
        W = np.atleast_2d(w)
        if not isinstance(self.X, np.ndarray) or self.X.size == 0:
            scores = (self.X @ W[:, :-1].T).T
        elif w.ndim == 1:
            scores = blas.dgemv(1.0, self.X, w[:-1])[None]
        else:
            scores = blas.dgemm(1.0, self.X, W[:, :-1].T).T
        scores += self.constant * W[:, -1:]
        return scores.reshape(*w.shape[:-1], -1)

    def transposed_times(self, v: np.ndarray) -> np.ndarray:
        is_dense = isinstance(self.X, np.ndarray) and self.X.size > 0
        products = blas.dgemv(1.0, self.X, v, trans=1) if is_dense else v @ self.X
        return np.append(products, self.constant * v.sum())

    def whitened(self, curvatures: np.ndarray) -> np.ndarray:
        """A dense design's columns as rows, scaled so that their Gram matrix is the Hessian."""
        used = np.flatnonzero(curvatures)
        columns = np.vstack([self.X.T[:, used], np.full(used.size, self.constant)])
        return np.multiply(columns, np.sqrt(curvatures[used]), order="C")

    def gram(self, curvatures: np.ndarray) -> Symmetric:
        """The Hessian in w, given that in each score."""
        X = self.X
        border = self.transposed_times(self.constant * curvatures)
        if isinstance(X, np.ndarray):
            core = _dense_gram(X, curvatures)
        elif self._pair_products is not None:
            core = algebra.mirrored((curvatures @ self._pair_products).reshape(X.shape[1], -1))
        else:
            core = _sparse_gram(X, curvatures)
            if core.nnz < SPARSE_GRAM * X.shape[1] ** 2:
                parts = [[core, border[:-1, None]], [border[None, :-1], border[None, -1:]]]
                return sparse.block_array(parts, format="csc")
        whole = np.empty((self.width, self.width))
        whole[:-1, :-1] = algebra.dense(core)
        whole[-1] = whole[:, -1] = border
        return whole

    @functools.cached_property
    def _pair_products(self) -> sparse.csr_array | None:
        """For each row of a sparse X, its part in the flat lower triangle of the Gram matrix.

        None if that takes too much memory, or if the Gram matrix may be sparse.
        """
        X = sparse.csr_array(self.X)
        height, width = X.shape
        counts = np.diff(X.indptr).astype(np.int64)
        pairs = counts * (counts + 1) // 2
        if not LEAST_PAIRS * width**2 < pairs.sum() <= MOST_PAIRS or counts.max() < 3:
            return None
        X.sort_indices()
        # Each entry is paired with itself, and with those before it in its row.
        firsts = np.repeat(X.indptr[:-1], counts)
        partners = np.arange(1, X.nnz + 1) - firsts
        later = np.repeat(np.arange(X.nnz, dtype=np.int32), partners)
        earlier = np.arange(later.size) - (partners.cumsum() - partners - firsts)[later]
        places = X.indices[later] * width + X.indices[earlier]
        parts = X.data[later] * X.data[earlier], places, np.append(0, pairs.cumsum())
        return sparse.csr_array(parts, (height, width**2))

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        if isinstance(self.X, np.ndarray):
            squares = np.einsum("ij,ij,i->j", self.X, self.X, weights)
        else:
            X = self.X
            squares = weights @ sparse.csr_array((X.data**2, X.indices, X.indptr), X.shape)
        return np.append(squares, self.constant * weights.sum())


def _dense_gram(X: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    height, width = X.shape
    upper = np.zeros((width, width), order="F")
    if width == 0:
        return upper
    roots = np.sqrt(curvatures)[:, None]
    step = max(STRETCH // width, 1024)
    for start in range(0, height, step):
        stretch = slice(start, start + step)
        used = np.flatnonzero(roots[stretch])
        # Leaving rows out costs a copy, which pays only if most of them go.
        if 2 * used.size < roots[stretch].size:
            scaled = X[stretch].T.take(used, axis=1).T * roots[stretch][used]
        else:
            scaled = X[stretch] * roots[stretch]
        if not used.size:
            continue
        upper = blas.dsyrk(1.0, scaled, 1.0, upper, trans=1, overwrite_c=1)
    return algebra.mirrored(upper.T)


def _sparse_gram(X: sparse.csr_array, curvatures: np.ndarray) -> sparse.csc_array:
    total = sparse.csr_array((X.shape[1], X.shape[1]))
    used = np.flatnonzero(curvatures)
    # Short stretches keep the product's random reads in the cache.
    for rows in np.array_split(used, 1 + 8 * X.nnz // STRETCH):
        scaled = X[rows]
        scaled.data *= np.repeat(np.sqrt(curvatures[rows]), np.diff(scaled.indptr))
        total += scaled.T.tocsr() @ scaled
    return total.tocsc()


class Targets(NamedTuple):
    """What the loss says of each target: see `target_terms`."""

    least: np.ndarray
    size: np.ndarray
    may_rise: np.ndarray
    may_fall: np.ndarray


class Point(NamedTuple):
    """The data term at one w. Slopes and curvatures are in the scores, and include the weights."""

    w: np.ndarray
    scores: np.ndarray
    loss: float
    slopes: np.ndarray
    curvatures: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """The weighted mean loss of one task. The rows of the solver's padding have no weight."""

    design: Design
    y: np.ndarray
    offset: np.ndarray | float
    weights: np.ndarray
    loss: Loss
    targets: Targets

    @staticmethod
    def of(data: DataTerm, width: int) -> "Rows":
        """From a concrete data term, of whose columns only the first `width` are not padding."""
        if isinstance(data.X, DenseMatrix):
            X = np.asarray(data.X.columns)[:width].T
        else:
            places = np.asarray(data.X.rows), np.asarray(data.X.columns)
            X = sparse.csr_array((np.asarray(data.X.entries), places), (data.X.shape[0], width))
            X.eliminate_zeros()
        y = np.asarray(data.y)[0]
        offset = 0.0 if data.offset is None else np.asarray(data.offset)[0]
        design = Design(X, float(data.has_intercept))
        targets = Targets(*target_terms(data.loss, y))
        return Rows(design, y, offset, np.asarray(data.weights), data.loss, targets)

    def weighted(self, weights: np.ndarray) -> "Rows":
        return dataclasses.replace(self, weights=weights)

    @functools.cached_property
    def is_used(self) -> np.ndarray:
        return self.weights > 0

    def at(self, w: np.ndarray, scores: np.ndarray | None = None) -> Point:
        scores = self.design.times(w) + self.offset if scores is None else scores
        # A row without weight may overflow, and must still count for nothing.
        values, slopes, curvatures = loss_terms(self.loss, scores * self.is_used, self.y)
        loss = inner(self.weights, values)
        return Point(w, scores, loss, self.weights * slopes, self.weights * curvatures)

    def deviance(self, point: Point) -> float:
        """The loss above that of a perfect fit."""
        return max(point.loss - inner(self.weights, self.targets.least), 0.0)
