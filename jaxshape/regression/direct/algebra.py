"""Symmetric matrices that may be singular. Each is stored whole, dense or sparse."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from jaxshape.regression.solving.problem import Unsolved

Symmetric: TypeAlias = np.ndarray | sparse.csc_array
Solver: TypeAlias = Callable[[np.ndarray], np.ndarray]

EPS = float(np.finfo(np.float64).eps)
# In eps·√size times the diagonal, the ridge that outweighs the rounding of a singular Gram matrix.
RIDGE = 8
# The ridge grows by this factor for as long as a factorisation fails all the same.
RIDGE_GROWTH = 100
MAX_ATTEMPTS = 6
# The ridge that outweighs the rounding of a 32-bit matrix whose diagonal is 1.
SINGLE_RIDGE = 1e-4
# Up to this side, plain work on every entry takes less time than arranging to save some of it.
SMALL_SIDE = 128


def inner(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.einsum("i,i", a, b))


def times(matrix: Symmetric, v: np.ndarray) -> np.ndarray:
    return blas.dsymv(1.0, matrix.T, v) if isinstance(matrix, np.ndarray) else matrix @ v


def dense(matrix: Symmetric) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def gram_of_rows(rows: np.ndarray) -> np.ndarray:
    """rows @ rows.T."""
    if rows.size == 0:
        return np.zeros((len(rows), len(rows)))
    if len(rows) <= SMALL_SIDE:
        return blas.dgemm(1.0, rows.T, rows.T, trans_a=1).T
    return mirrored(blas.dsyrk(1.0, rows.T, trans=1).T)


def mirrored(lower: np.ndarray) -> np.ndarray:
    """The symmetric matrix with this lower triangle. The upper one must hold zeros."""
    whole = lower + lower.T
    np.fill_diagonal(whole, lower.diagonal())
    return whole


def summing(labels: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that sums the rows with each label."""
    places = np.argsort(labels, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(labels, minlength=count)))
    return sparse.csr_array((np.ones(labels.size), places, starts), (count, labels.size))


def block_sums(matrix: Symmetric, labels: np.ndarray) -> Symmetric:
    """The sum of the entries for each pair of labels, which are numbered as they first appear."""
    count = labels.max() + 1
    if count == labels.size:
        return matrix
    if isinstance(matrix, np.ndarray) and labels.size <= SMALL_SIDE:
        pairs = count * labels[:, None] + labels
        return np.bincount(pairs.ravel(), matrix.ravel()).reshape(count, count)
    sums = summing(labels, count)
    return sums @ (sums @ matrix).T


def solve_blocks(gram: Symmetric, sizes: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """`sizes` are the sums of the blocks' diagonals, whose rounding stays where columns cancel."""
    return factored(gram, least_ridge(np.maximum(sizes, gram.diagonal())))(forces)


def least_ridge(diagonal: np.ndarray) -> np.ndarray:
    return RIDGE * EPS * diagonal.size**0.5 * diagonal


def plus_sparse(matrix: Symmetric, addend: sparse.sparray) -> Symmetric:
    if not isinstance(matrix, np.ndarray):
        return sparse.csc_array(matrix + addend)
    total = matrix.copy()
    entries = sparse.coo_array(addend)
    np.add.at(total, (entries.row, entries.col), entries.data)
    return total


def factored(matrix: Symmetric, ridge: np.ndarray) -> Solver:
    """A function that solves with the matrix plus a positive `ridge` on its diagonal."""
    if isinstance(matrix, np.ndarray):
        factor = _cholesky(matrix, ridge)
        return lambda v: lapack.dpotrs(factor, v, lower=1)[0]
    whole = sparse.csc_array(matrix + sparse.diags_array(ridge))
    options = {"SymmetricMode": True}
    try:
        return splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    except RuntimeError as error:
        raise Unsolved from error


def inverted(matrix: Symmetric, ridge: np.ndarray, *, is_single: bool) -> Solver:
    """As `factored`, for many solves: a dense matrix is inverted, which halves each of them."""
    if not isinstance(matrix, np.ndarray):
        return factored(matrix, ridge)
    if not is_single:
        inverse = lapack.dpotri(_cholesky(matrix, ridge), lower=1, overwrite_c=1)[0]
        return lambda v: blas.dsymv(1.0, inverse, v, lower=1)
    scales = (matrix.diagonal() + ridge) ** -0.5
    scaled = np.multiply(matrix, scales[:, None], dtype=np.float32)
    scaled *= scales.astype(np.float32)
    factor = _cholesky(scaled, ridge * scales**2 + SINGLE_RIDGE)
    inverse = lapack.spotri(factor, lower=1, overwrite_c=1)[0]
    return lambda v: scales * blas.ssymv(1.0, inverse, scales * v, lower=1)


def _cholesky(matrix: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    factorise = lapack.dpotrf if matrix.dtype == np.float64 else lapack.spotrf
    for attempt in range(MAX_ATTEMPTS):
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] += RIDGE_GROWTH**attempt * ridge
        factor, failure = factorise(shifted.T, lower=1, clean=0, overwrite_a=1)
        if not failure and np.isfinite(factor[-1, -1]):
            return factor
    raise Unsolved
