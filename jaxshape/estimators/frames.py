"""Data frames on their way into an estimator, and results as frames of the user's library."""

import importlib
import traceback
from collections.abc import Hashable, Mapping

import numpy as np
from sklearn.utils import check_array, column_or_1d

from jaxshape.factors.columns import is_frame
from jaxshape.support.arrays import Data, column_names, offers


def with_names(X: Data) -> Data:
    """An xarray table that names its columns as a pandas frame, whose names scikit-learn reads."""
    is_named_array = offers(X, "coords") and column_names(X) is not None
    is_dataset = offers(X, "data_vars") and len(X.sizes) == 1
    return X.to_pandas() if is_named_array or is_dataset else X


def as_table(X: Data) -> Data:
    X = with_names(X)
    if is_frame(X) and X.shape[1] > 0:
        return X
    if isinstance(X, list | tuple) or np.ma.isMaskedArray(X):
        # NumPy would turn the numbers beside text into text, and forget a mask.
        X = np.array(X.tolist() if np.ma.isMaskedArray(X) else X, object)
    return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")


def as_vector(y: Data) -> np.ndarray:
    if offers(y, "to_pylist") and not is_frame(y) and y.null_count:
        y = np.array(y.to_pylist(), object)
    return column_or_1d(np.ma.filled(y, np.nan) if np.ma.is_masked(y) else y, warn=True)


def is_in_model_selection() -> bool:
    """Whether one of scikit-learn's searches or validations is the caller.

    They have paired the rows by position, and a permutation test shuffles y with its index. The
    data alone cannot tell that from a slip, since both may leave the same labels in another order.
    """
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("sklearn.model_selection.") for module in modules)


def as_frame(columns: Mapping[Hashable, Data], *, is_polars: bool, index: Data = None) -> Data:
    if not is_polars:
        return importlib.import_module("pandas").DataFrame(columns, index)
    named = {str(name): column for name, column in columns.items()}
    return importlib.import_module("polars").DataFrame(named)
