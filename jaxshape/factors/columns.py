"""The columns of a pandas, polars or Arrow table, or of an array, as distinct values and codes."""

import datetime
import decimal
import numbers
from collections.abc import Hashable
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from jaxshape.regression.losses.labels import is_missing
from jaxshape.support.arrays import Data, categories_of, column_names, is_arrow_table, offers

MISSING = -1
NUMBERS = numbers.Real, decimal.Decimal
TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


class Column(NamedTuple):
    name: Hashable
    # Categories come in an order that the user chose, but only "ordered" says that it matters.
    kind: Literal["numbers", "text", "categories", "ordered"]
    values: np.ndarray  # distinct and in order. Categories may be unused.
    codes: np.ndarray  # the place of each row's value, or MISSING

    def weights(self, row_weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The total for each value, and that of the missing ones."""
        totals = np.bincount(self.codes + 1, row_weights, self.values.size + 1)
        return totals[1:], totals[0]

    def as_numbers(self) -> np.ndarray:
        """The values as floats."""
        if self.kind != "numbers":
            for value in self.values:
                if not isinstance(value, (*NUMBERS, np.bool)):
                    raise ValueError(f"Column {self.name!r} must hold numbers, not {value!r}.")
        return self.values.astype(np.float64)


def is_frame(table: Data) -> bool:
    is_pandas = offers(table, "iloc") and table.ndim == 2
    return is_pandas or offers(table, "get_columns") or is_arrow_table(table)


def names_of(table: Data) -> list[Hashable]:
    """The columns of an array are known by their numbers."""
    names = list(column_names(table) or range(table.shape[1]))
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"X has several columns named {name!r}. Rename or drop them.")
    return names


def read_column(table: Data, place: int, name: Hashable) -> Column:
    if offers(table, "iloc"):
        return _from_pandas(name, table.iloc[:, place])
    if offers(table, "get_columns"):
        return _from_polars(name, table.to_series(place))
    if is_arrow_table(table):
        return _from_arrow(name, table.column(place))
    return _from_array(name, table[:, place])


def codes_of(table: Data) -> np.ndarray:
    """The table as whole numbers, which are equal where its entries are."""
    columns = [read_column(table, place, name) for place, name in enumerate(names_of(table))]
    return np.stack([column.codes for column in columns], axis=1)


def _from_pandas(name: Hashable, series: Data) -> Column:
    dtype = series.dtype
    if hasattr(dtype, "categories"):
        kind: Data = "ordered" if dtype.ordered else "categories"
        codes = series.cat.codes.to_numpy(np.int32)
        return Column(name, kind, _objects(dtype.categories.tolist()), codes)
    if hasattr(dtype, "pyarrow_dtype"):
        return _from_arrow(name, series.array.__arrow_array__())
    if dtype.kind in "mM" or dtype.name.startswith("period"):
        _refuse_times(name)
    is_plain = isinstance(dtype, np.dtype)
    return _from_array(name, series.to_numpy()) if is_plain else _from_list(name, series.tolist())


def _from_polars(name: Hashable, series: Data) -> Column:
    dtype = series.dtype
    if type(dtype).__name__ == "Enum":
        codes = series.to_physical().cast(int).fill_null(MISSING).to_numpy().astype(np.int32)
        return Column(name, "ordered", _objects(dtype.categories.to_list()), codes)
    if dtype.is_temporal():
        _refuse_times(name)
    if dtype.is_numeric() and not series.has_nulls():
        return _from_array(name, series.to_numpy())
    return _from_list(name, series.to_list())


def _from_arrow(name: Hashable, array: Data) -> Column:
    entries = array.to_pylist()
    if (categories := categories_of(array)) is None:
        return _from_list(name, entries)
    places = {value: place for place, value in enumerate(categories.values)}
    codes = np.fromiter((places.get(entry, MISSING) for entry in entries), np.int32)
    kind: Data = "ordered" if categories.is_ordered else "categories"
    return Column(name, kind, _objects(categories.values), codes)


def _from_array(name: Hashable, array: np.ndarray) -> Column:
    if array.dtype.kind in "mM":
        _refuse_times(name)
    if array.dtype.kind not in "fiu" or np.ma.is_masked(array):
        return _from_list(name, array.tolist())
    if np.isinf(array).any():
        raise ValueError(
            f"Column {name!r} is infinite in row {np.isinf(array).argmax()}. Use NaN for a missing "
            "value, or clip it."
        )
    is_present = array == array
    codes = np.full(array.size, MISSING, np.int32)
    values, codes[is_present] = np.unique(np.asarray(array[is_present]), return_inverse=True)
    return Column(name, "numbers", values, codes)


def _from_list(name: Hashable, entries: list) -> Column:
    seen: dict[Hashable, int] = {}
    try:
        codes = np.fromiter((seen.setdefault(e, len(seen)) for e in entries), np.int32)
    except TypeError as error:
        raise TypeError(
            f"Column {name!r} holds an {error}, but each entry of this argument must be a string, "
            "a boolean or a number."
        ) from None
    values: list = [value for value in seen if not is_missing(value)]
    if any(isinstance(value, TIMES) for value in values):
        _refuse_times(name)
    kind: Data = "text"
    if values and all(isinstance(value, bool | np.bool) for value in values):
        kind = "categories"
    elif all(isinstance(value, NUMBERS) for value in values):
        kind = "numbers"
    values.sort(key=str if kind == "text" else None)
    places = np.full(len(seen), MISSING, np.int32)
    places[[seen[value] for value in values]] = np.arange(len(values))
    column = Column(name, kind, _objects(values), places[codes])
    if kind != "numbers":
        return column
    if not np.isfinite(column.as_numbers()).all():
        return _from_array(name, np.append(column.as_numbers(), np.nan)[column.codes])
    return column


def _objects(values: list) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def _refuse_times(name: Hashable) -> NoReturn:
    raise ValueError(
        f"Column {name!r} holds dates or times. Drop it, or turn it into what matters, such as "
        "the year, the month or a number of days."
    )


def few(items: list, most: int = 8) -> str:
    """The first items, for a message."""
    return ", ".join(map(repr, items[:most])) + (", …" if len(items) > most else "")
