"""Reading the matrix X of a linear model, and centring data before it is rounded."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape import checks
from jaxshape.arrays import namespace, offers, on_host
from jaxshape.kernels.xla.precision import dot
from jaxshape.learning.models.matrices import DenseMatrix, SparseMatrix

SMALLEST_SIDE = 16


def read_design(X: Any, shape: tuple[int, ...]) -> Any:
    """X with flat rows, in the precision in which it was given."""
    is_sparse, size = offers(X, "tocoo") or offers(X, "nse"), math.prod(shape)
    X = X if is_sparse else checks.real("X", X)
    if X.shape[1:] not in (shape, (size,)):
        wanted = ", ".join(map(str, shape))
        raise ValueError(
            f"X must have shape (n, {wanted}), a row for each sample and a column for each of F's "
            f"{size} elements, but has {X.shape}."
        )
    if is_sparse:
        return _read_sparse(X, size)
    require_finite("X", X, checks.working_type(X))
    return (np.asarray(X) if checks.is_concrete(X) else X).reshape(len(X), size)


def _read_sparse(X: Any, size: int) -> SparseMatrix:
    """From SciPy's formats, or JAX's in any layout."""
    if offers(X, "tocoo"):
        X = X.tocoo()
        rows, *places = X.coords if X.ndim > 2 else (X.row, X.col)
    else:
        X = X.to_bcoo() if offers(X, "to_bcoo") else X
        X = X.update_layout(n_batch=0, n_dense=0) if X.n_batch or X.n_dense else X
        rows, *places = on_host(X.indices).T
    entries, shape = on_host(checks.real("X", X.data)), (int(X.shape[0]), size)
    # BCOO marks its own padding by places beyond the shape.
    columns, is_inside = (0 * rows).astype(np.int32), rows < shape[0]
    for place, side in zip(places, X.shape[1:], strict=True):
        columns, is_inside = columns * side + place.astype(np.int32), is_inside & (place < side)
    if checks.is_concrete((rows, entries)):
        is_bad = ~np.isfinite(checks.floats("X", entries))
        if is_bad.any():
            first = is_bad.argmax()
            raise ValueError(
                f"X[{rows[first]}, {columns[first]}] is {entries[first]}, but it must be finite."
            )
    xp = namespace(rows, entries)
    rows, columns = (xp.where(is_inside, a, 0).astype(np.int32) for a in (rows, columns))
    return SparseMatrix(
        rows, columns, xp.where(is_inside, entries, xp.zeros((), entries.dtype)), shape
    )


def require_finite(name: str, array: Any, dtype: np.dtype) -> None:
    rule = f"it must be finite in {dtype}: drop or fill in missing values"
    checks.require(name, array, lambda a: np.isfinite(checks.floats(name, a, dtype)), rule)


def centred(array: Any, dtype: np.dtype, exact: np.dtype, is_wanted: bool) -> tuple[Any, Any]:
    """`array` less the mean of its rows in `exact`, and that mean as the sum of two in `dtype`.

    The second term is what rounding takes from the first. Centring keeps a large offset from
    drowning the data in rounding. A sparse matrix keeps its zeros.
    """
    nothing = np.zeros((2, *array.shape[1:]), dtype)
    if isinstance(array, SparseMatrix):
        entries, centre = array.entries, nothing
        if is_wanted and checks.is_concrete(array):
            entries, places = entries.astype(np.float64), _places_of_full_columns(array)
            full = array.columns[places[0]]
            entries[places], centre[:, full] = centred(entries[places], dtype, exact, True)
        return dataclasses.replace(array, entries=entries.astype(exact)), centre
    if not is_wanted:
        return array.astype(exact), nothing
    array = _widened(array, dtype)
    # Measured from its first row, a constant column is exactly zero.
    first = array[:1]
    shifted = array - first
    rest = shifted.mean(axis=0, keepdims=True)
    high = (first + rest).astype(dtype)
    low = ((first - high.astype(array.dtype)) + rest).astype(dtype)
    return (shifted - rest).astype(exact, copy=False), namespace(high).concatenate([high, low])


def _places_of_full_columns(X: SparseMatrix) -> np.ndarray:
    """Where the entries are, as (rows, columns), of the columns with no zero, such as dates."""
    height, is_stored = X.shape[0], X.entries != 0
    is_full = np.bincount(X.columns[is_stored], minlength=X.shape[1]) == height
    chosen = np.flatnonzero(is_stored & is_full[X.columns])
    places = chosen[np.lexsort((X.rows[chosen], X.columns[chosen]))].reshape(-1, height)
    return places[(X.rows[places] == np.arange(height)).all(axis=1)].T


def mean_squares(X: Any, shares: Any) -> Any:
    if not isinstance(X, SparseMatrix):
        return dot(shares, X**2)
    terms = namespace(X.rows, shares).asarray(shares)[X.rows] * X.entries**2
    if checks.is_concrete(terms):
        return np.bincount(X.columns, terms, X.shape[1]).astype(terms.dtype)
    return jnp.zeros(X.shape[1], terms.dtype).at[X.columns].add(terms)


def shared_side(side: int) -> int:
    """Sides come four to an octave, since a fit's time grows with the padding."""
    unit = max(1 << max((side - 1).bit_length() - 3, 0), SMALLEST_SIDE)
    return -(-side // unit) * unit


def padded(array: Any, size: int) -> Any:
    """With zeros along the last axis."""
    widths = [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])]
    return array if array.shape[-1] == size else namespace(array).pad(array, widths)


def as_matrix(X: Any, height: int, width: int) -> DenseMatrix | SparseMatrix:
    if isinstance(X, SparseMatrix):
        count = shared_side(max(X.entries.size, 1))
        rows, columns, entries = (padded(a, count) for a in (X.rows, X.columns, X.entries))
        return SparseMatrix(rows, columns, entries, (height, width))
    return DenseMatrix(namespace(X).pad(X.T, [(0, width - X.shape[1]), (0, height - len(X))]))


def measured_from(centre: Array, X: Any) -> Array:
    """X less a mean that `centred` returned, in the type of that mean."""
    X, dtype = _widened(X, centre.dtype), centre.dtype
    if checks.is_concrete(X):
        # The centre may be traced, and then only what is near zero can be rounded.
        high = X.astype(dtype)
        return (jnp.asarray(high) - centre[:1]) + ((X - high).astype(dtype) - centre[1:])
    return (X - centre[:1].astype(X.dtype)).astype(dtype) - centre[1:]


def _widened(array: Any, dtype: np.dtype) -> Any:
    if checks.is_concrete(array):
        array = np.asarray(array)
        return array.astype(np.float64, copy=False)
    return array.astype(np.promote_types(checks.working_type(array), dtype))
