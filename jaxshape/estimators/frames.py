"""Results as data frames, of the library that the user's own came from."""

import importlib
from collections.abc import Hashable, Mapping

from jaxshape.support.arrays import Data


def as_frame(columns: Mapping[Hashable, Data], *, is_polars: bool, index: Data = None) -> Data:
    if not is_polars:
        return importlib.import_module("pandas").DataFrame(columns, index)
    named = {str(name): column for name, column in columns.items()}
    return importlib.import_module("polars").DataFrame(named)
