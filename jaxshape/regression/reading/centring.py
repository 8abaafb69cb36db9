"""Centring data before it is rounded, which keeps a large offset from drowning it.

A centre is two rows in the type of the results. The second is what rounding takes from the first.
Rows without weight may hold anything, so they have no say in a centre, and are blanked.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxshape.regression.solving.matrices import SparseMatrix
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Numbers, where

# Beyond this power of the largest float, sums of squares overflow, and 0 times those is NaN.
OVERFLOW_POWER = 0.4


def centred(
    array: Numbers, weights: Numbers, dtype: np.dtype, exact: np.dtype, is_wanted: bool
) -> tuple[Numbers, Numbers]:
    """`array` less the mean of its rows that have weight, in `exact`, and that centre."""
    weights = weights[:, None]
    has_weight = weights != 0
    if not is_wanted:
        return blanked(array.astype(exact), weights), np.zeros((2, array.shape[1]), dtype)
    array = _widened(array, dtype)
    # Measured from one of its own rows, a constant column is exactly zero.
    row = has_weight.argmax()
    if isinstance(array, np.ndarray) and not arrays.is_concrete(weights):
        # JAX may lack float64, so it gets the rounded array and what rounding took from it.
        rounded = jnp.asarray(array.astype(dtype))
        lost = jnp.asarray((array - array.astype(dtype)).astype(dtype))
        origin = rounded[row][None]
        origin_lost: Numbers | float = lost[row][None]
        shifted: Numbers = (rounded - origin) + (lost - origin_lost)
    else:
        origin = array[row][None]
        origin_lost = 0.0
        shifted = array - origin
    if checks.is_known(has_weight.all()):
        mean = shifted.mean(axis=0, keepdims=True)
    else:
        mean = shifted.mean(axis=0, keepdims=True, where=has_weight)
    high = (origin + mean).astype(dtype)
    low = ((origin - high.astype(origin.dtype)) + mean + origin_lost).astype(dtype)
    centre = arrays.namespace(high).concatenate([high, low])
    return blanked((shifted - mean).astype(exact, copy=False), weights), centre


def centred_design(
    X: Numbers | SparseMatrix,
    weights: Numbers,
    dtype: np.dtype,
    exact: np.dtype,
    is_wanted: bool,
) -> tuple[Numbers | SparseMatrix, Numbers]:
    """As `centred`. Of a sparse X, only the columns without a zero are, so that it stays sparse."""
    if not isinstance(X, SparseMatrix):
        return centred(X, weights, dtype, exact, is_wanted)
    entries = X.entries.astype(exact)
    centre: Numbers = np.zeros((2, X.shape[1]), dtype)
    if is_wanted and arrays.is_concrete(X):
        rows = np.flatnonzero(weights if arrays.is_concrete(weights) else np.ones(X.shape[0]))
        places = _places_of_full_columns(X, rows)
        if places.size:
            full, own_centre = centred(X.entries[places], weights[rows], dtype, exact, True)
            entries = _with_entries(entries, places, full)
            centre = _with_entries(centre, np.s_[:, X.columns[places[0]]], own_centre)
    if not checks.is_known((weights != 0).all()):
        entries = blanked(entries, arrays.namespace(weights, X.rows).take(weights, X.rows))
    return dataclasses.replace(X, entries=entries), centre


def blanked(array: Numbers, weights: Numbers) -> Numbers:
    """With zeros in the rows without weight, as in the padding.

    The derivative in a traced weight of 0 needs its row, which then loses only what would overflow.
    """
    is_kept = weights != 0
    if checks.is_known(is_kept.all()):
        return array
    if not arrays.is_concrete(weights):
        is_kept = is_kept | (jnp.abs(array) <= np.finfo(array.dtype).max ** OVERFLOW_POWER)
    return where(is_kept, array, np.zeros((), array.dtype))


def less_offset(y: Numbers, offset: Numbers, dtype: np.dtype) -> Numbers:
    y = _widened(y, dtype)
    offset = _widened(offset, dtype)
    return y - offset if arrays.is_concrete((y, offset)) else y.astype(dtype) - offset.astype(dtype)


def measured_from(centre: Numbers, X: Numbers) -> Numbers:
    """X less a centre, in the type of that centre."""
    X = _widened(X, centre.dtype)
    dtype = centre.dtype
    if not isinstance(X, np.ndarray):
        return (X - centre[:1].astype(X.dtype)).astype(dtype) - centre[1:]
    # The centre may be traced, and then only what is near zero can be rounded.
    high = X.astype(dtype)
    return (high - centre[:1]) + ((X - high).astype(dtype) - centre[1:])


def _places_of_full_columns(X: SparseMatrix, rows: np.ndarray) -> np.ndarray:
    """Where the entries are, as (rows, columns), of the columns with no zero in these rows."""
    is_counted = np.zeros(X.shape[0], bool)
    is_counted[rows] = True
    is_stored = (X.entries != 0) & is_counted[X.rows]
    is_full = np.bincount(X.columns[is_stored], minlength=X.shape[1]) == rows.size
    chosen = np.flatnonzero(is_stored & is_full[X.columns])
    by_column = np.lexsort((X.rows[chosen], X.columns[chosen]))
    places = chosen[by_column].reshape(-1, rows.size)
    # A column with repeated places can have as many entries, and still lack a row.
    has_each_row = (X.rows[places] == rows).all(axis=1)
    return places[has_each_row].T


def _with_entries(array: Numbers, places: np.ndarray | tuple, values: Numbers) -> Numbers:
    """A NumPy `array` is overwritten."""
    if isinstance(array, np.ndarray) and isinstance(values, np.ndarray):
        array[places] = values
        return array
    return jnp.asarray(array).at[places].set(values)


def _widened(array: Numbers, dtype: np.dtype) -> Numbers:
    """Only NumPy is sure to have float64."""
    if isinstance(array, np.ndarray):
        return array.astype(np.float64, copy=False)
    return array.astype(np.promote_types(checks.working_type(array), dtype))
