"""The one way in for arrays: from data as people hold it to a plain NumPy or JAX array.

A missing entry (masked, NA or None) becomes NaN. Other numbers keep their type.
"""

import decimal
import functools
import itertools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.meshes import whole

_USUAL_FLOATS = np.dtype(np.float64), np.dtype(np.float32)
_NUMBERS = (numbers.Real, np.bool, decimal.Decimal)


def is_concrete(tree: Any) -> bool:
    if type(tree) is np.ndarray or tree is None:
        return True
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: Any) -> Any:
    """NumPy for NumPy's arrays, which it handles without compiling, and otherwise `jax.numpy`."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def on_host(tree: Any) -> Any:
    """A concrete tree in NumPy, and a traced one as it is."""
    return jax.tree.map(np.asarray, tree) if is_concrete(tree) else tree


def on_device(tree: Any) -> Any:
    """A tree of JAX arrays. `jnp.asarray` would compile a program for each new shape."""
    return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), tree)


def without_compiling(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run `function` on NumPy arrays if its arguments are concrete. It must use `namespace`."""

    @functools.wraps(function)
    def call(*trees: Any) -> Any:
        return on_device(function(*on_host(trees)))

    return call


def flat(array: Any) -> Any:
    """`array` as a vector, without compiling if it is concrete and not placed on a device."""
    if array.ndim == 1:
        return array
    is_free = is_concrete(array) and not getattr(array, "committed", False)
    return (np.asarray(array) if is_free else array).reshape(-1)


def real(name: str, value: Any) -> Any:
    """`value` as a JAX or NumPy array of real numbers."""
    if type(value) is np.ndarray and value.dtype in _USUAL_FLOATS:
        return value
    try:
        array = plain(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if _is_real(array.dtype):
        return array
    raise TypeError(f"{name} must hold real numbers, but {_what_it_holds(array, value)}.")


def square(name: str, matrix: Any) -> Any:
    """A real square matrix. The columns of a table are put in the order of its rows' labels."""
    if hasattr(matrix, "reindex") and hasattr(matrix, "columns"):
        rows, columns = matrix.index, matrix.columns
        if rows.is_unique and len(rows) == len(columns) and rows.isin(columns).all():
            matrix = matrix.reindex(columns=rows)
    array = real(name, matrix)
    require_square(name, array.shape)
    return array


def require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix, but has shape {shape}.")


def plain(value: Any) -> Any:
    """`value` as an array of any type that JAX can take, or else of the objects that it holds."""
    if isinstance(value, Array):
        return whole(value)
    if isinstance(value, list | tuple):
        return _from_sequence(value)
    if hasattr(value, "toarray"):  # SciPy's sparse matrices
        value = value.toarray()
    elif hasattr(value, "todense"):  # JAX's
        return plain(value.todense())
    elif hasattr(value, "isna") and hasattr(value, "to_numpy"):
        value = _from_pandas(value)
    elif isinstance(value, np.ma.MaskedArray):
        value = _from_masked(value)
    array = np.asarray(value)
    if array.dtype == object and value is not None:
        return _from_objects(array)
    if array.dtype.kind == "f" and array.itemsize > 8:
        return array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _is_real(dtype: Any) -> bool:
    kind = getattr(dtype, "kind", "key")
    # NumPy knows JAX's own number types, such as bfloat16, only as void.
    return kind in ("f", "i", "u", "b") or (kind == "V" and jnp.issubdtype(dtype, jnp.number))


def _from_sequence(items: list | tuple) -> Any:
    """Item by item where need be, since NumPy would drop the masks of the items."""
    types = set(map(type, items))
    if types <= {list, tuple}:
        types = set(map(type, itertools.chain.from_iterable(items)))
    if all(issubclass(kind, float | int | np.generic) for kind in types):
        return plain(np.asarray(items))
    rows = [np.nan if item is None else plain(item) for item in items]
    return plain(np.asarray(rows)) if is_concrete(rows) else jnp.asarray(rows)


def _from_pandas(table: Any) -> np.ndarray:
    if table.ndim == 2:
        types = set(table.dtypes)
        if len(types) <= 1 and all(isinstance(dtype, np.dtype) for dtype in types):
            return table.to_numpy()
        columns = [plain(column) for _, column in table.items()]
        if all(column.dtype.kind in "fiub" for column in columns):
            return np.stack(columns, axis=1)
        return table.to_numpy(object)
    dtype = getattr(table.dtype, "numpy_dtype", None)  # Nullable types have one.
    if dtype is None or dtype.kind not in "fiub":
        return table.to_numpy()
    if not table.isna().any():
        return table.to_numpy(dtype)
    return table.to_numpy(dtype if dtype.kind == "f" else float, na_value=np.nan)


def _from_masked(array: np.ma.MaskedArray) -> np.ndarray:
    if not np.ma.is_masked(array) or array.dtype.kind not in "fiubO":
        return array.data
    return np.ma.filled(array if array.dtype.kind in "fO" else array.astype(float), np.nan)


def _from_objects(array: np.ndarray) -> np.ndarray:
    entries = [np.nan if _is_missing(entry) else entry for entry in array.flat]
    if not all(_is_number(entry) for entry in entries):
        return array
    numeric = np.array(entries)
    return (numeric.astype(float) if numeric.dtype == object else numeric).reshape(array.shape)


def _is_missing(entry: Any) -> bool:
    return entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType"


def _is_number(entry: Any) -> bool:
    return isinstance(entry, _NUMBERS) and not isinstance(entry, np.timedelta64)


def _what_it_holds(array: Any, given: Any) -> str:
    if isinstance(array, Array):
        return f"has type {array.dtype}"
    if array.dtype.kind in "mM":
        return f"holds times ({array.dtype}). Put them in the index, or divide by a unit of time"
    if array.dtype.kind not in "OSU" or array.size == 0:
        return f"has type {array.dtype}"
    if isinstance(given, str):
        return f"is the text {given!r}"
    entries = array.ravel().tolist()
    index = next((i for i, x in enumerate(entries) if not _reads_as_number(x)), None)
    if index is None:
        entry = next((x for x in entries if isinstance(x, str | bytes)), None)
        if entry is None:
            return "is None"
        return f"holds the text {entry!r}. Convert it, as with `.astype(float)`"
    entry, place = entries[index], [int(i) for i in np.unravel_index(index, array.shape)]
    where = f"at {place} " if place else ""
    is_text, kind = isinstance(entry, str | bytes), type(entry).__name__
    found = f"{where}holds {entry!r}" if is_text else f"{where}holds a value of type {kind}"
    column = array[:, place[1]] if array.ndim == 2 else entries
    if is_text and 2 * sum(map(_reads_as_number, column)) > len(column):
        return f'{found}. To count it as missing, use `pd.to_numeric(..., errors="coerce")`'
    if array.ndim == 2 and hasattr(given, "columns"):
        label = given.columns[place[1]]
        return f"{found}. Drop the column {label!r}, or make it the index: `.set_index({label!r})`"
    return f"{found}. Encode labels as numbers, as in `labels == {entry!r}`" if is_text else found


def _reads_as_number(entry: Any) -> bool:
    if not isinstance(entry, str | bytes):
        return _is_number(entry) or _is_missing(entry)
    try:
        float(entry)
    except ValueError:
        return False
    return True
