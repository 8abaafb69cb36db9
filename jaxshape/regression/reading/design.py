"""Reading the matrix X of a linear model, and laying it out for the solver."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxshape.kernels.xla.precision import dot
from jaxshape.regression.solving.matrices import (
    DenseMatrix,
    Matrix,
    SparseMatrix,
)
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Data, Numbers, offers, on_device, on_host, where
from jaxshape.support.padding import shared_size

# Columns whose mean squares lie within this ratio gain less from a metric than its prox costs.
EVEN_SCALES = 1e4


def read_design(X: Data, shape: tuple[int, ...]) -> Numbers | SparseMatrix:
    """X with flat rows, in the precision in which it was given."""
    is_sparse = offers(X, "tocoo") or offers(X, "nse")
    size = math.prod(shape)
    X = X if is_sparse else checks.real("X", X)
    if X.shape[1:] not in (shape, (size,)):
        wanted = ", ".join(map(str, shape))
        raise ValueError(
            f"X must have shape (n, {wanted}), a row for each sample and a column for each of F's "
            f"{size} elements, but has {X.shape}."
        )
    if is_sparse:
        return _read_sparse(X, size)
    checks.require_finite("X", X, checks.working_type(X))
    return on_host(X).reshape(len(X), size)


def _read_sparse(X: Data, size: int) -> SparseMatrix:
    """From SciPy's formats, or JAX's in any layout."""
    if offers(X, "tocoo"):
        X = X.tocoo()
        rows, *places = X.coords if X.ndim > 2 else (X.row, X.col)
    else:
        X = X.to_bcoo() if offers(X, "to_bcoo") else X
        X = X.update_layout(n_batch=0, n_dense=0) if X.n_batch or X.n_dense else X
        rows, *places = on_host(X.indices).T
    # BCOO marks its own padding by places beyond the shape.
    columns = (0 * rows).astype(np.int32)
    is_inside = rows < X.shape[0]
    for place, side in zip(places, X.shape[1:], strict=True):
        columns = columns * side + place.astype(np.int32)
        is_inside = is_inside & (place < side)
    parts = rows.astype(np.int32, copy=False), columns, on_host(checks.real("X", X.data))
    if not checks.is_known(is_inside.all()):
        parts = jax.tree.map(lambda part: where(is_inside, part, np.zeros((), part.dtype)), parts)
    rows, columns, entries = parts
    rounded = on_host(checks.floats("X", entries))
    is_bad = ~arrays.namespace(rounded).isfinite(rounded)
    if checks.is_known(is_bad.any()):
        at = is_bad.argmax()
        raise ValueError(f"X[{rows[at]}, {columns[at]}] is {entries[at]}, but it must be finite.")
    return SparseMatrix(rows, columns, entries, (int(X.shape[0]), size))


def as_sparse(X: Numbers | SparseMatrix) -> SparseMatrix:
    if isinstance(X, SparseMatrix):
        return X
    rows, columns = (places.astype(np.int32) for places in np.nonzero(X))
    height, width = X.shape
    return SparseMatrix(rows, columns, X[rows, columns], (height, width), was_dense=True)


def column_metric(X: Numbers | SparseMatrix, weights: Numbers, width: int) -> Numbers | None:
    """The mean square of each column, which makes steps indifferent to the columns' units."""
    if not isinstance(X, SparseMatrix):
        squares: Numbers = dot(weights, X**2)
    elif arrays.is_concrete((X, weights)):
        squares = np.bincount(X.columns, weights[X.rows] * X.entries**2, X.shape[1]).astype(X.dtype)
    else:
        squares = X.column_squares(jnp.asarray(weights)[None])[:, 0]
    # Centring leaves a constant column exactly zero. It takes the least weight of the others.
    least = where(squares > 0, squares, np.inf).min()
    largest = squares.max()
    if checks.is_known(largest <= EVEN_SCALES * least):
        return None
    least = where(largest > 0, least, 1)
    largest = where(largest > 0, largest, 1)
    # Weights on both sides of one have room for dates in nanoseconds, even in float32.
    return padded(squares, (width,)).clip(least) / (least**0.5 * largest**0.5)


def shared_side(side: int) -> int:
    """A fit's time grows with the padding, so this takes every rung of the ladder of sizes."""
    return shared_size(side, smallest=16, coarse_until=0)


def padded(array: Numbers, shape: tuple[int, ...], value: int = 0) -> Numbers:
    widths = [(0, wanted - side) for wanted, side in zip(shape, array.shape, strict=True)]
    return arrays.namespace(array).pad(array, widths, constant_values=value)


def as_matrix(X: Numbers | SparseMatrix, height: int, width: int, is_constant: bool) -> Matrix:
    if not isinstance(X, SparseMatrix):
        return DenseMatrix(on_device(padded(X.T, (width, height))))
    count = shared_side(X.entries.size)
    rows, columns, entries = (padded(part, (count,)) for part in (X.rows, X.columns, X.entries))
    return SparseMatrix(rows, columns, entries, (height, width), X.was_dense, is_constant)
