"""Centring data before it is rounded, which keeps a large offset from drowning it.

A centre is two rows in the type of the results. The second is what rounding takes from the first.
"""

import dataclasses
from typing import TypeVar

import numpy as np

from jaxshape.regression.solving.matrices import SparseMatrix
from jaxshape.support import arrays, checks
from jaxshape.support.arrays import Numbers

Rows = TypeVar("Rows", Numbers, SparseMatrix)


def centred(array: Rows, dtype: np.dtype, exact: np.dtype, is_wanted: bool) -> tuple[Rows, Numbers]:
    """`array` less the mean of its rows, in `exact`, and that centre."""
    centre = np.zeros((2, array.shape[1]), dtype)
    if isinstance(array, SparseMatrix):
        entries = array.entries
        if is_wanted and arrays.is_concrete(array):
            entries = entries.astype(np.float64)
            places = _places_of_full_columns(array)
            full = array.columns[places[0]]
            entries[places], centre[:, full] = centred(entries[places], dtype, exact, True)
        return dataclasses.replace(array, entries=entries.astype(exact, copy=False)), centre
    if not is_wanted:
        return array.astype(exact), centre
    array = _widened(array, dtype)
    # Measured from its first row, a constant column is exactly zero.
    first = array[:1]
    shifted = array - first
    rest = shifted.mean(axis=0, keepdims=True)
    high = (first + rest).astype(dtype)
    low = ((first - high.astype(array.dtype)) + rest).astype(dtype)
    centre = arrays.namespace(high).concatenate([high, low])
    return (shifted - rest).astype(exact, copy=False), centre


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


def _places_of_full_columns(X: SparseMatrix) -> np.ndarray:
    """Where the entries are, as (rows, columns), of the columns with no zero, such as dates."""
    height = X.shape[0]
    is_stored = X.entries != 0
    is_full = np.bincount(X.columns[is_stored], minlength=X.shape[1]) == height
    chosen = np.flatnonzero(is_stored & is_full[X.columns])
    places = chosen[np.lexsort((X.rows[chosen], X.columns[chosen]))].reshape(-1, height)
    return places[(X.rows[places] == np.arange(height)).all(axis=1)].T


def _widened(array: Numbers, dtype: np.dtype) -> Numbers:
    """Only NumPy is sure to have float64."""
    if isinstance(array, np.ndarray):
        return array.astype(np.float64, copy=False)
    return array.astype(np.promote_types(checks.working_type(array), dtype))
