"""The one way in for arrays: from data as people hold it to a plain NumPy or JAX array.

A missing entry (masked, NA or None) becomes NaN. Other numbers keep their type.
"""

import decimal
import functools
import itertools
import numbers
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxshape.kernels.xla.eager import is_tracer
from jaxshape.support.forks import require_unforked
from jaxshape.support.meshes import replicated

# Data as people hold it: whatever `real` can read.
Data: TypeAlias = Any
# A NumPy array where the values are concrete and NumPy saves compiling, and otherwise JAX's.
Numbers: TypeAlias = Array | np.ndarray
# Nested containers of arrays, whose structure is the user's.
PyTree: TypeAlias = Any

T = TypeVar("T")
# For a function that returns NumPy's arrays for NumPy's, and JAX's for JAX's.
SameKind = TypeVar("SameKind", bound=Numbers)

_USUAL_FLOATS = np.dtype(np.float64), np.dtype(np.float32)
_NUMBERS = (numbers.Real, np.bool, decimal.Decimal)
# On a CPU, JAX uses the memory of a NumPy array in place if it starts at a multiple of this.
_ALIGNMENT = 64
# Aligning a copy of fewer bytes takes longer than the second copy that it saves.
_LEAST_ALIGNED = 2**16


class Axis(NamedTuple):
    """What a table or labelled array says about one of its axes. Either part may be None."""

    name: Hashable  # of an xarray dimension
    labels: Any  # a pandas index, or the list of a polars or Arrow table's columns


class Categories(NamedTuple):
    """The values that a column's type lists, whether or not any row has them."""

    values: list
    is_ordered: bool


def offers(value: object, name: str) -> bool:
    """Whether the type of `value` has this attribute.

    `hasattr` would also find a pandas column or label, or an xarray coordinate, of that name.
    """
    return hasattr(type(value), name)


def labelled_axes(value: Data) -> tuple[Axis, ...]:
    """The axes of a pandas object, polars or Arrow table, or `DataArray`. Others have none."""
    if value is None or type(value) in (np.ndarray, float):
        return ()
    if offers(value, "iloc"):
        return tuple(Axis(None, index) for index in value.axes)
    if offers(value, "get_columns"):
        return Axis(None, None), Axis(None, value.columns)
    if is_arrow_table(value):
        return Axis(None, None), Axis(None, value.column_names)
    if _is_data_array(value):
        # xarray calls the dimensions that nobody named dim_0, dim_1 and so on.
        return tuple(
            Axis(None if name == f"dim_{axis}" else name, value.indexes.get(name))
            for axis, name in enumerate(value.dims)
        )
    return ()


def column_names(table: Data) -> tuple | None:
    """The labels along the second of two axes, if there are any."""
    axes = labelled_axes(table)
    return tuple(axes[1].labels) if len(axes) == 2 and axes[1].labels is not None else None


def is_arrow_table(value: object) -> bool:
    return offers(value, "column_names") and offers(value, "schema")


def categories_of(column: Data) -> Categories | None:
    """Those of a pandas categorical, polars `Enum` or Arrow dictionary, or of a table's first."""
    if offers(column, "iloc") and column.ndim == 2:
        column = column.iloc[:, 0]
    elif offers(column, "get_columns") or is_arrow_table(column):
        column = column[labelled_axes(column)[1].labels[0]]
    dtype: Data = getattr(column, "dtype", None)
    if offers(dtype, "ordered"):
        return Categories(dtype.categories.tolist(), bool(dtype.ordered))
    if type(dtype).__name__ == "Enum":
        return Categories(dtype.categories.to_list(), True)
    if hasattr(dtype, "pyarrow_dtype"):
        array: Data = getattr(column, "array", column)
        column = array.__arrow_array__()
    if not (offers(column, "to_pylist") and offers(column.type, "ordered")):
        return None
    chunks = column.chunks if offers(column, "chunks") else [column]
    values = [value for chunk in chunks for value in chunk.dictionary.drop_null().to_pylist()]
    return Categories(list(dict.fromkeys(values)), column.type.ordered)


def is_concrete(tree: object) -> bool:
    if type(tree) is np.ndarray or tree is None:
        return True
    return not any(is_tracer(leaf) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: object) -> ModuleType:
    """NumPy for NumPy's arrays, which it handles without compiling, and otherwise `jax.numpy`."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def where(condition: ArrayLike, if_true: ArrayLike, if_false: ArrayLike) -> Numbers:
    return namespace(condition, if_true, if_false).where(condition, if_true, if_false)


def broadcast_to(array: SameKind, shape: tuple[int, ...]) -> SameKind:
    return namespace(array).broadcast_to(array, shape)


def on_host(tree: T) -> T:
    """A concrete tree in NumPy, and a traced one as it is."""
    return jax.tree.map(np.asarray, tree) if is_concrete(tree) else tree


@overload
def on_device(tree: Numbers) -> Array: ...
@overload
def on_device(tree: T) -> T: ...
def on_device(tree: object) -> object:
    """A tree of JAX arrays. `jnp.asarray` would compile a program for each new shape.

    The result may share the memory of `tree`, so the caller's own arrays need a `private_copy`.
    """
    return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), tree)


def private_copy(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """A copy that the caller cannot overwrite.

    JAX may keep the memory of a NumPy array, or read it only after a call has returned. A large
    copy is aligned, so that JAX need not make a second one.
    """
    dtype = array.dtype if dtype is None else np.dtype(dtype)
    size = array.size * dtype.itemsize
    if size < _LEAST_ALIGNED:
        return np.array(array, dtype, order="C")
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + size].view(dtype).reshape(array.shape)
    copy[...] = array
    return copy


@overload
def without_compiling(function: Callable[..., Numbers]) -> Callable[..., Array]: ...
@overload
def without_compiling(function: Callable[..., T]) -> Callable[..., T]: ...
def without_compiling(function: Callable[..., object]) -> Callable[..., object]:
    """Run `function` on NumPy arrays if its arguments are concrete. It must use `namespace`."""

    @functools.wraps(function)
    def call(*trees: object) -> object:
        return on_device(function(*on_host(trees)))

    return call


def flat(array: Numbers) -> Numbers:
    """`array` as a vector, without compiling if it is concrete and not placed on a device."""
    if array.ndim == 1:
        return array
    is_free = is_concrete(array) and not (isinstance(array, Array) and array.committed)
    return (np.asarray(array) if is_free else array).reshape(-1)


def real(name: str, value: Data) -> Numbers:
    """`value` as a JAX or NumPy array of real numbers."""
    require_unforked()
    if type(value) is np.ndarray and value.dtype in _USUAL_FLOATS:
        return value
    try:
        array = plain(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if _is_real(array.dtype):
        return array
    raise TypeError(f"{name} must hold real numbers, but {_what_it_holds(array, value)}.")


def square(name: str, matrix: Data) -> Numbers:
    """A real square matrix. The columns of a table are put in the order of its rows' labels."""
    array = real(name, matrix)
    require_square(name, array.shape)
    indexes = [axis.labels for axis in labelled_axes(matrix) if axis.labels is not None]
    if len(indexes) == 2:
        rows, columns = indexes
        if rows.is_unique and rows.isin(columns).all():
            return array[:, columns.get_indexer(rows)]
    return array


def require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix, but has shape {shape}.")


def plain(value: Data) -> Numbers:
    """`value` as an array of any type that JAX can take, or else of the objects that it holds."""
    if isinstance(value, Array):
        return replicated(value)
    if isinstance(value, list | tuple):
        return _from_sequence(value)
    if offers(value, "toarray"):  # SciPy's sparse matrices
        value = value.toarray()
    elif offers(value, "todense"):  # JAX's
        return plain(value.todense())
    elif offers(value, "isna") and offers(value, "to_numpy"):
        value = _from_pandas(value)
    elif _is_polars(value):
        value = _from_polars(value)
    elif is_arrow_table(value):
        value = _from_columns(value.columns, value.shape)
    elif _is_data_array(value):
        return plain(value.data if isinstance(value.data, Array) else value.to_numpy())
    elif isinstance(value, np.ma.MaskedArray):
        value = _from_masked(value)
    array = np.asarray(value)
    if array.dtype == object and value is not None:
        return _from_objects(array)
    if array.dtype.kind == "f" and array.itemsize > 8:
        return array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _is_polars(value: object) -> bool:
    is_series = offers(value, "to_frame") and offers(value, "is_null")
    return is_series or offers(value, "get_columns")


def _is_data_array(value: object) -> bool:
    return offers(value, "coords") and offers(value, "to_numpy")


def _is_real(dtype: np.dtype) -> bool:
    kind = getattr(dtype, "kind", "key")
    # NumPy knows JAX's own number types, such as bfloat16, only as void.
    return kind in ("f", "i", "u", "b") or (kind == "V" and jnp.issubdtype(dtype, jnp.number))


def _from_sequence(items: list | tuple) -> Numbers:
    """Item by item where need be, since NumPy would drop the masks of the items."""
    types = set(map(type, items))
    if types <= {list, tuple}:
        types = set(map(type, itertools.chain.from_iterable(items)))
    if all(issubclass(kind, float | int | np.generic) for kind in types):
        return plain(np.asarray(items))
    rows = [np.nan if item is None else plain(item) for item in items]
    return plain(np.asarray(rows)) if is_concrete(rows) else jnp.asarray(rows)


def _from_pandas(table: Data) -> np.ndarray:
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


def _from_polars(table: Data) -> np.ndarray:
    if not offers(table, "get_columns"):
        is_struct = hasattr(table.dtype, "fields")
        return _from_polars(table.struct.unnest()) if is_struct else table.to_numpy()
    return _from_columns(table.get_columns(), table.shape)


def _from_columns(given: list, shape: tuple[int, int]) -> np.ndarray:
    """One by one, since polars would turn dates into numbers to give them all one type."""
    columns = [plain(column) for column in given]
    if columns and all(column.ndim == 1 and column.dtype.kind in "fiub" for column in columns):
        return np.stack(columns, axis=1)
    entries = np.empty(shape, object)
    for place, column in enumerate(given):
        values = column.to_pylist() if offers(column, "to_pylist") else column.to_list()
        entries[:, place] = np.fromiter(values, object)
    return entries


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


def _is_missing(entry: object) -> bool:
    return entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType"


def _is_number(entry: object) -> bool:
    return isinstance(entry, _NUMBERS) and not isinstance(entry, np.timedelta64)


def _what_it_holds(array: Numbers, given: Data) -> str:
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        return (
            f"has type {array.dtype}. Stack its real and imaginary parts along a last axis, for "
            "group_prox to penalise them together, or tile(F, 2, axis=-1) apart"
        )
    if isinstance(array, Array):
        return f"has type {array.dtype}"
    if array.dtype.kind in "mM":
        remedy = "Leave them out" if _is_polars(given) else "Put them in the index"
        return f"holds times ({array.dtype}). {remedy}, or divide by a unit of time"
    if array.dtype.kind not in "OSU" or array.size == 0:
        return f"has type {array.dtype}"
    if isinstance(given, str):
        return f"is the text {given!r}"
    entries = array.ravel().tolist()
    is_polars = _is_polars(given)
    index = next((i for i, x in enumerate(entries) if not _reads_as_number(x)), None)
    if index is None:
        entry = next((x for x in entries if isinstance(x, str | bytes)), None)
        if entry is None:
            return "is None"
        remedy = ".cast(pl.Float64)" if is_polars else ".astype(float)"
        return f"holds the text {entry!r}. Convert it, as with `{remedy}`"
    entry = entries[index]
    place = [int(i) for i in np.unravel_index(index, array.shape)]
    where = f"at {place} " if place else ""
    is_text = isinstance(entry, str | bytes)
    kind = type(entry).__name__
    found = f"{where}holds {entry!r}" if is_text else f"{where}holds a value of type {kind}"
    column = array[:, place[1]] if array.ndim == 2 else entries
    if is_text and 2 * sum(map(_reads_as_number, column)) > len(column):
        remedy = 'pd.to_numeric(..., errors="coerce")'
        remedy = ".cast(pl.Float64, strict=False)" if is_polars else remedy
        return f"{found}. To count it as missing, use `{remedy}`"
    if (names := column_names(given)) is not None:
        label = names[place[1]]
        as_index = f", or make it the index: `.set_index({label!r})`"
        return f"{found}. Drop the column {label!r}{as_index if offers(given, 'iloc') else ''}"
    return f"{found}. Encode labels as numbers, as in `labels == {entry!r}`" if is_text else found


def _reads_as_number(entry: object) -> bool:
    if not isinstance(entry, str | bytes):
        return _is_number(entry) or _is_missing(entry)
    try:
        float(entry)
    except ValueError:
        return False
    return True


def host_floats(array: Numbers) -> np.ndarray:
    """In float64, with quiet NaNs. R writes signalling ones, at which NumPy's operations warn."""
    with np.errstate(invalid="ignore"):
        floats = np.asarray(array, np.float64)
        is_missing = np.isnan(floats)
    return np.where(is_missing, np.nan, floats) if is_missing.any() else floats
